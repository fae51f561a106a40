"""Regularised least squares within bounds and constraints."""

from functools import cached_property
from itertools import islice

import numpy as np
from scipy import linalg

from skinv._core.arguments import check_fits_in_memory
from skinv._core.typing import Array
from skinv._linear.direct.low_rank import leading_rows
from skinv._linear.problem.box import Box
from skinv._linear.problem.matrices import to_dense
from skinv._linear.problem.problem import LinearProblem

from .active_set import bounded_least_squares
from .constrained import constrained_least_squares
from .first_order import conjugate_gradients
from .interior import interior_point

# The most parameters for the active-set method, whose cost grows with their cube or faster.
_MOST_FOR_ACTIVE_SET = 1500
# With upper bounds it has no compiled start, so the interior-point method takes over sooner.
_MOST_WITH_TWO_SIDES = 150
# For conjugate gradients. An ill-posed kernel has a small gradient far from the minimum.
_MAX_STEPS = 50_000
_TOL = 1e-11
# A step of an outer iteration need only reduce the gradient by this much.
_IMPROVEMENT = 3e-3
_MOST_IMPROVING_STEPS = 500
# Squared singular values below this share of the penalty's own do not move the model.
_NEGLIGIBLE = 1e-7


class BoundedSolver:
    """By active sets if small, by an interior point if the rank is low, or else by products."""

    def __init__(self, problem: LinearProblem, dense: bool):
        self.problem = problem
        self.dense = dense
        self.converged = True
        # The low-rank form of the kernel, and the least alpha for which it is accurate.
        self._rows: Array | None = None
        self._rows_alpha = np.inf

    @cached_property
    def _qr(self) -> tuple[Array, Array]:
        return linalg.qr(to_dense(self.problem.matrix), mode="economic")

    def _dense_system(self, target: Array, alpha: float) -> tuple[Array, Array]:
        rotation, triangle = self._qr
        stacked = np.vstack([triangle, np.sqrt(alpha) * to_dense(self.problem.regulariser.matrix)])
        return stacked, np.r_[rotation.T @ target, np.zeros(len(stacked) - len(triangle))]

    def _by_active_set(self, target: Array, alpha: float, guess: Array, box: Box) -> Array:
        x, self.converged = bounded_least_squares(*self._dense_system(target, alpha), box, guess)
        return x

    def _under_constraints(self, target: Array, alpha: float, shift: Array) -> Array:
        problem = self.problem
        assert problem.offset_constraints is not None
        size = len(shift)
        remedy = "Use bounds alone, or a coarser grid."
        check_fits_in_memory("The matrices for constraints", (10 * size, size), remedy)
        limits = problem.offset_constraints.shifted_by(shift)
        box = problem.box and problem.box.shifted_by(shift)
        x, self.converged = constrained_least_squares(
            *self._dense_system(target, alpha), limits.with_bounds(*box) if box else limits
        )
        return box.snap(x, 1e-10 * np.abs(x).max()) if box else x

    def _leading_rows(self, alpha: float) -> Array | None:
        """A few rows R with R.T R near enough to A.T A at this alpha, if there are such."""
        if alpha < self._rows_alpha:
            regulariser = self.problem.regulariser
            # A penalty on derivatives is weakest on the smoothest model that it still sees.
            order = 1 if regulariser.order is None else regulariser.order
            weakest = abs(regulariser.matrix).max() ** 2 / max(regulariser.shape) ** (2 * order)
            self._rows = leading_rows(self.problem, _NEGLIGIBLE * alpha * weakest)
            # The threshold leaves a margin, so that a search over alpha can reuse the rows.
            self._rows_alpha = alpha / 100
        return self._rows

    def _by_conjugate_gradients(
        self, target: Array, alpha: float, guess: Array, box: Box, tol: float
    ) -> Array:
        matrix = self.problem.stacked(alpha)
        right = self.problem.padded(target, alpha)
        goal = tol * np.linalg.norm(matrix.T @ right)
        states = conjugate_gradients(matrix, right, box.clip(guess), box)
        for x, _, gradient in islice(states, _MAX_STEPS):
            if np.linalg.norm(gradient) <= goal:
                return x
        self.converged = False
        return x

    def improve(self, target: Array, alpha: float, guess: Array, box: Box | None) -> Array:
        """A rough solve from a good guess, by products alone. There need be no bounds."""
        problem = self.problem
        right = problem.padded(target, alpha)
        start = box.clip(guess) if box else guess
        states = conjugate_gradients(problem.stacked(alpha), right, start, box)
        x, _, first = next(states)
        for x, _, gradient in islice(states, _MOST_IMPROVING_STEPS):
            if np.linalg.norm(gradient) <= _IMPROVEMENT * np.linalg.norm(first):
                return x
        return x

    def solve(
        self,
        target: Array,
        alpha: float,
        guess: Array,
        shift: Array | None = None,
        tol: float | None = _TOL,
    ) -> Array:
        """From `guess`. With a `shift`, the limits hold for the result plus that.

        Where only products will do, a `tol` of None asks for no more than `improve` gives.
        """
        problem = self.problem
        shift = np.zeros(len(guess)) if shift is None else shift
        if problem.constraints:
            return self._under_constraints(target, alpha, shift)
        assert problem.box is not None
        box = problem.box.shifted_by(shift)
        self.converged = True
        most = _MOST_FOR_ACTIVE_SET if box.is_floor or not alpha else _MOST_WITH_TWO_SIDES
        if self.dense and len(guess) <= most:
            return self._by_active_set(target, alpha, guess, box)
        rows = self._leading_rows(alpha) if alpha else None
        if rows is not None:
            penalty = problem.regulariser.matrix
            linear_term = problem.operator.T @ target
            guess, converged = interior_point(
                rows, alpha * (penalty.T @ penalty), linear_term, box, guess
            )
            if converged:
                return guess
        if self.dense and len(guess) <= _MOST_FOR_ACTIVE_SET:
            return self._by_active_set(target, alpha, guess, box)
        if tol is None:
            return self.improve(target, alpha, guess, box)
        return self._by_conjugate_gradients(target, alpha, guess, box, tol)
