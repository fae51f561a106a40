"""Regularised least squares with no negative parameter."""

from functools import cached_property

import numpy as np
from scipy.optimize import nnls

from .._data.matrices import to_dense
from .._linear.problem import LinearProblem
from .._typing import Array
from .first_order import conjugate_gradients

_MOST_FOR_ACTIVE_SET = 1500
_MAX_STEPS, _TOL = 50_000, 1e-11


class NonNegativeSolver:
    """Solves for the offset from the prior mean, whose floor is minus that mean."""

    def __init__(self, problem: LinearProblem, dense: bool):
        self.problem, self.converged = problem, True
        self.direct = dense and len(problem.mean) <= _MOST_FOR_ACTIVE_SET

    @cached_property
    def _reduced(self) -> tuple[Array, Array]:
        return np.linalg.qr(to_dense(self.problem.matrix))

    def solve(self, target: Array, alpha: float, guess: Array) -> Array:
        mean = self.problem.mean
        if self.direct:
            rotation, triangle = self._reduced
            stacked = np.vstack(
                [triangle, np.sqrt(alpha) * to_dense(self.problem.regulariser.matrix)]
            )
            right = (
                np.r_[rotation.T @ target, np.zeros(len(stacked) - len(triangle))] + stacked @ mean
            )
            # Some versions of nnls have absolute tolerances.
            lengths, size = np.linalg.norm(stacked, axis=0), np.linalg.norm(right) or 1.0
            lengths[lengths == 0] = 1
            return (
                nnls(stacked / lengths, right / size, maxiter=50 * len(mean))[0] * size / lengths
                - mean
            )
        matrix = self.problem.stacked(alpha)
        right = self.problem.padded(target, alpha)
        goal = _TOL * np.linalg.norm(matrix.T @ right)
        steps = conjugate_gradients(matrix, right, np.maximum(guess, -mean), -mean)
        for _, (x, _, gradient) in zip(range(_MAX_STEPS), steps):  # noqa: B007
            self.converged = bool(np.linalg.norm(gradient) <= goal)
            if self.converged:
                break
        return x
