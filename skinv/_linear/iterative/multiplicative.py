"""Updates that multiply each parameter by a ratio, and so keep signs and zeros.

Each step minimises a bound on the cost that separates the parameters, so the cost never rises.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from skinv._core.typing import Array
from skinv._linear.problem.box import Box
from skinv._linear.problem.problem import LinearProblem

from .first_order import State


def _ratio(top: Array, bottom: Array, otherwise: float) -> Array:
    return np.divide(top, bottom, out=np.full(top.shape, otherwise, float), where=bottom > 0)


class Multiplicative:
    """With `counts`, the misfit is the Poisson deviance of `counts` times the standardised data."""

    def __init__(self, problem: LinearProblem, alpha: float, counts: Array | None):
        self.matrix, self.mean, self.counts = problem.operator, problem.mean, counts
        size = len(self.mean)
        self.root: Any = (
            np.sqrt(alpha) * problem.regulariser.matrix if alpha else sparse.csr_array((0, size))
        )
        self.normal = self.root.T @ self.root
        self.magnitude = abs(self.normal)

    def __call__(self, target: Array, x: Array, box: Box | None) -> Iterator[State]:
        matrix, flipped, mean = self.matrix, self.matrix.T, self.mean
        data, m = target[: matrix.shape[0]] + matrix @ mean, x + mean
        pull = flipped @ (data if self.counts is None else self.counts) + self.normal @ mean * (
            self.counts is None
        )
        stiffness = self.magnitude @ np.ones(len(m))
        while True:
            fitted = matrix @ m
            if self.counts is None:
                bend = self.magnitude @ m
                top = np.maximum(pull, 0) + bend - self.normal @ m
                bottom = flipped @ fitted + bend + np.maximum(-pull, 0)
                gradient, following = top - bottom, m * _ratio(top, bottom, 1)
            else:
                gain = flipped @ (self.counts * _ratio(np.maximum(data, 0), fitted, 0))
                loss = pull + self.normal @ (m - mean)
                gradient, linear = gain - loss, loss - stiffness * m
                # The positive root u of stiffness u^2 + linear u = gain m, without cancellation.
                root = np.sqrt(linear**2 + 4 * stiffness * gain * m)
                other = _ratio(root - linear, 2 * stiffness, 1) * np.where(stiffness > 0, m > 0, m)
                following = np.where(linear > 0, _ratio(2 * gain * m, linear + root, 0), other)
                gradient = _ratio(gradient, pull + stiffness * m, 0) * (flipped @ fitted)
            residual = np.concatenate([data - fitted, self.root @ (mean - m)])
            yield m - mean, residual, gradient * m / (m.max() or 1)
            # Products by FFT can round to just below zero.
            m = np.maximum(following, 0)
