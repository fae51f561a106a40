"""Regularised least squares within bounds."""

from functools import cached_property

import numpy as np
from scipy import linalg

from skinv._core.typing import Array
from skinv._linear.direct.low_rank import leading_rows
from skinv._linear.problem.box import Box
from skinv._linear.problem.matrices import to_dense
from skinv._linear.problem.problem import LinearProblem

from .active_set import bounded_least_squares
from .first_order import conjugate_gradients
from .interior import interior_point

_MOST_FOR_ACTIVE_SET, _MOST_WITH_TWO_SIDES = 1500, 150
_MAX_STEPS, _TOL = 50_000, 1e-11
# Squared singular values below this share of the penalty's own do not move the model.
_NEGLIGIBLE = 1e-7


class BoundedSolver:
    """By active sets if small, by an interior point if the rank is low, or else by products."""

    def __init__(self, problem: LinearProblem, dense: bool, tol: float = _TOL):
        self.problem, self.dense, self.tol, self.converged = problem, dense, tol, True
        self._rows: tuple[float, Array | None] = (np.inf, None)

    @cached_property
    def _reduced(self) -> tuple[Array, Array]:
        return linalg.qr(to_dense(self.problem.matrix), mode="economic")

    def _by_active_set(self, target: Array, alpha: float, guess: Array, box: Box) -> Array:
        rotation, triangle = self._reduced
        stacked = np.vstack([triangle, np.sqrt(alpha) * to_dense(self.problem.regulariser.matrix)])
        right = np.r_[rotation.T @ target, np.zeros(len(stacked) - len(triangle))]
        x, self.converged = bounded_least_squares(stacked, right, box, guess)
        return x

    def _leading_rows(self, alpha: float) -> Array | None:
        if alpha < self._rows[0]:
            regulariser = self.problem.regulariser
            # The smoothest model that a penalty on derivatives still holds is far cheaper.
            weakest = abs(regulariser.matrix).max() ** 2
            weakest /= max(regulariser.shape) ** (
                2 if regulariser.order is None else 2 * regulariser.order
            )
            self._rows = alpha / 100, leading_rows(self.problem, _NEGLIGIBLE * alpha * weakest)
        return self._rows[1]

    def solve(self, target: Array, alpha: float, guess: Array, box: Box | None = None) -> Array:
        """From `guess`, and by default within the problem's own box."""
        problem, box = self.problem, box or self.problem.box
        assert box is not None
        self.converged = True
        most = _MOST_FOR_ACTIVE_SET if box.is_floor or not alpha else _MOST_WITH_TWO_SIDES
        if self.dense and len(guess) <= most:
            return self._by_active_set(target, alpha, guess, box)
        if alpha and (rows := self._leading_rows(alpha)) is not None:
            penalty = problem.regulariser.matrix
            pull = problem.operator.T @ target
            guess, done = interior_point(rows, alpha * (penalty.T @ penalty), pull, box, guess)
            if done:
                return guess
        if self.dense and len(guess) <= _MOST_FOR_ACTIVE_SET:
            return self._by_active_set(target, alpha, guess, box)
        matrix, right = problem.stacked(alpha), problem.padded(target, alpha)
        goal = self.tol * np.linalg.norm(matrix.T @ right)
        steps = conjugate_gradients(matrix, right, box.clip(guess), box)
        for _, (x, _, gradient) in zip(range(_MAX_STEPS), steps):  # noqa: B007
            self.converged = bool(np.linalg.norm(gradient) <= goal)
            if self.converged:
                break
        return x
