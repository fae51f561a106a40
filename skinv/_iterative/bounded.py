"""Regularised least squares within bounds."""

from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.optimize import lsq_linear, nnls

from .._data.matrices import to_dense
from .._linear.box import Box
from .._linear.problem import LinearProblem
from .._spectral.low_rank import leading_rows
from .._typing import Array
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

    def _by_active_set(self, target: Array, alpha: float, box: Box) -> Array:
        rotation, triangle = self._reduced
        stacked = np.vstack([triangle, np.sqrt(alpha) * to_dense(self.problem.regulariser.matrix)])
        corner = np.where(np.isfinite(box.lower), box.lower, 0)
        right = np.r_[rotation.T @ target, np.zeros(len(stacked) - len(triangle))]
        right -= stacked @ corner
        # These solvers have absolute tolerances.
        lengths, size = np.linalg.norm(stacked, axis=0), np.linalg.norm(right) or 1.0
        lengths[lengths == 0] = 1
        stacked, right, steps = stacked / lengths, right / size, 50 * len(corner)
        if _is_floor(box):
            return nnls(stacked, right, maxiter=steps)[0] * size / lengths + corner
        low, high = (side * lengths / size for side in box.less(corner))
        free, x = low < high, low.copy()
        if free.any():
            right = right - stacked[:, ~free] @ low[~free]
            sides = low[free], high[free]
            x[free] = lsq_linear(stacked[:, free], right, sides, "bvls", 1e-15, max_iter=steps).x
        x = np.where(
            x >= high, box.upper, np.where(x <= low, box.lower, x * size / lengths + corner)
        )
        return box.clip(x)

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
        most = _MOST_FOR_ACTIVE_SET if _is_floor(box) or not alpha else _MOST_WITH_TWO_SIDES
        if self.dense and len(guess) <= most:
            return self._by_active_set(target, alpha, box)
        if alpha and (rows := self._leading_rows(alpha)) is not None:
            penalty = problem.regulariser.matrix
            pull = problem.operator.T @ target
            guess, done = interior_point(rows, alpha * (penalty.T @ penalty), pull, box, guess)
            if done:
                return guess
        matrix, right = problem.stacked(alpha), problem.padded(target, alpha)
        goal = self.tol * np.linalg.norm(matrix.T @ right)
        steps = conjugate_gradients(matrix, right, box.clip(guess), box)
        for _, (x, _, gradient) in zip(range(_MAX_STEPS), steps):  # noqa: B007
            self.converged = bool(np.linalg.norm(gradient) <= goal)
            if self.converged:
                break
        return x


def _is_floor(box: Box) -> bool:
    return bool(np.isfinite(box.lower).all() and np.isinf(box.upper).all())
