"""Updates that multiply each parameter by a ratio, and so keep signs and zeros.

Each step minimises a bound on the cost that separates the parameters, so the cost never rises.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from skinv._core.typing import Array
from skinv._linear.problem.box import Box
from skinv._linear.problem.problem import LinearProblem

from .first_order import State


def _ratio(numerator: Array, denominator: Array, otherwise: float) -> Array:
    """The quotient where the denominator is positive, and `otherwise` elsewhere."""
    out = np.full(numerator.shape, otherwise, float)
    return np.divide(numerator, denominator, out=out, where=denominator > 0)


# From a model and its fitted data: the next model, and the downhill gradient.
Update = Callable[[Array, Array], tuple[Array, Array]]


class Multiplicative:
    """With `counts`, the misfit is the Poisson deviance of `counts` times the standardised data."""

    def __init__(self, problem: LinearProblem, alpha: float, counts: Array | None):
        self.matrix = problem.operator
        self.transpose = self.matrix.T
        self.mean = problem.mean
        self.counts = counts
        known = problem.background
        self.background = 0.0 if known is None else problem.noise.whiten(known[0])
        if alpha:
            self.penalty = np.sqrt(alpha) * problem.regulariser.matrix
        else:
            self.penalty = sparse.csr_array((0, len(self.mean)))
        self.hessian = self.penalty.T @ self.penalty
        self.abs_hessian = abs(self.hessian)

    def _least_squares_update(self, data: Array) -> Update:
        """The image space reconstruction algorithm (ISRA), with a penalty.

        The gradient is split into two parts that are never negative, and their ratio is the factor.
        """
        linear_term = self.transpose @ data + self.hessian @ self.mean

        def update(m: Array, fitted: Array) -> tuple[Array, Array]:
            penalty_bound = self.abs_hessian @ m
            up = np.maximum(linear_term, 0) + penalty_bound - self.hessian @ m
            down = self.transpose @ fitted + penalty_bound + np.maximum(-linear_term, 0)
            return m * _ratio(up, down, 1), up - down

        return update

    def _poisson_update(self, data: Array, counts: Array) -> Update:
        """Richardson-Lucy, with De Pierro's separable bound on the penalty."""
        sensitivity = self.transpose @ counts
        measured = np.maximum(data + self.background, 0)
        curvature = self.abs_hessian @ np.ones(len(self.mean))

        def update(m: Array, fitted: Array) -> tuple[Array, Array]:
            up = self.transpose @ (counts * _ratio(measured, fitted + self.background, 0))
            down = sensitivity + self.hessian @ (m - self.mean)
            # The next model is the positive root u of curvature u^2 + linear u = up m. Each sign
            # of `linear` has its own formula that is free of cancellation.
            linear = down - curvature * m
            root = np.sqrt(linear**2 + 4 * curvature * up * m)
            if_positive = _ratio(2 * up * m, linear + root, 0)
            # Zeros stay zero, and a cell that neither the data nor the penalty see stays as it is.
            if_negative = _ratio(root - linear, 2 * curvature, 1) * np.where(
                curvature > 0, m > 0, m
            )
            # The test of convergence expects a gradient in the units of least squares.
            relative = _ratio(up - down, sensitivity + curvature * m, 0)
            gradient = relative * (self.transpose @ fitted)
            return np.where(linear > 0, if_positive, if_negative), gradient

        return update

    def __call__(self, target: Array, x: Array, box: Box | None) -> Iterator[State]:
        matrix = self.matrix
        mean = self.mean
        data = target[: matrix.shape[0]] + matrix @ mean
        if self.counts is None:
            update = self._least_squares_update(data)
        else:
            update = self._poisson_update(data, self.counts)
        m = x + mean
        while True:
            fitted = matrix @ m
            following, gradient = update(m, fitted)
            residual = np.concatenate([data - fitted, self.penalty @ (mean - m)])
            # A cell at zero has converged whatever its gradient, so each is weighted by its value.
            yield m - mean, residual, gradient * m / (m.max() or 1)
            # Products by FFT can round to just below zero.
            m = np.maximum(following, 0)
