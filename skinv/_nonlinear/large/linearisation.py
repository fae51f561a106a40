"""One linearisation of a large problem: steps, and the errors of chosen parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from skinv._core.data.noise import Noise
from skinv._core.typing import Array
from skinv._linear.iterative.normal import NormalEquations
from skinv._linear.problem.matrices import column_squares, is_operator, whiten_kernel, with_threads

# Of conjugate gradients. A step may be rough, but an error must be right.
_MOST_STEPS = 2000
_MOST_STEPS_FOR_ERRORS = 20_000


def _scale_rows(matrix: Any, root: Array) -> Any:
    return whiten_kernel(matrix, Noise(False, weight=root**2))


class LargeModel:
    """||residual - matrix @ step||^2 + alpha * ||offset + rows @ step||^2."""

    def __init__(
        self,
        matrix: Any,
        residual: Array,
        root: Array | None,
        rows: sparse.csr_array,
        offset: Array,
        n_jobs: int | None,
    ):
        self.matrix = matrix if root is None else _scale_rows(matrix, root)
        self.residual = residual
        self.rows = rows
        self.offset = offset
        self.misfit = float(residual @ residual)
        self.normal = NormalEquations(
            with_threads(self.matrix, n_jobs), factorise=not is_operator(matrix)
        )
        self.column_squares = column_squares(self.matrix)
        self.squared_metric = self.column_squares  # what damping is relative to
        self._prior_normal = sparse.csr_array(rows.T @ rows)
        self._data_downhill = self.normal.transpose @ residual
        self._prior_uphill = rows.T @ offset

    def _diagonal(self, alpha: float) -> Array:
        return self.column_squares + alpha * self._prior_normal.diagonal()

    def _remainder(self, right: Array, solution: Array, alpha: float) -> Array:
        """What `solution` leaves of the undamped normal equations."""
        return right - self.normal.apply(solution) - alpha * (self._prior_normal @ solution)

    def _solver(
        self, alpha: float, free: Array, damping: float, reduction: float, most: int
    ) -> Callable[[Array], Array]:
        """For the normal equations of the `free` parameters, scaled to a diagonal of ones."""
        diagonal = self._diagonal(alpha)
        free = free & (diagonal > 0)
        scale = np.where(free, diagonal, np.inf) ** -0.5
        # A trace of damping lets a singular matrix be factorised.
        damped = damping * np.maximum(self.squared_metric * scale**2, 1) + 1e-14
        added = sparse.diags(np.where(free, damped, 1.0), format="csr")
        if self._prior_normal.nnz:
            added = added + sparse.diags(alpha * scale) @ self._prior_normal @ sparse.diags(scale)
        solve = self.normal.solver(added, reduction, most, scale, self.column_squares)
        return lambda right: scale * solve(scale * right)

    def squared_length(self, step: Array, alpha: float) -> float:
        """In the metric of the damping."""
        return np.maximum(self.squared_metric, self._diagonal(alpha)) @ step**2

    def gain(self, step: Array, alpha: float) -> float:
        """The fall in cost that this model predicts."""
        change = self.matrix @ step
        moved = self.rows @ step
        return float(
            change @ (2 * self.residual - change) - alpha * moved @ (2 * self.offset + moved)
        )

    def step(
        self, alpha: float, low: Array, high: Array, damping: float, reduction: float
    ) -> Array:
        """Between `low` and `high`. Parameters that would cross them are held there."""
        downhill = self._data_downhill - alpha * self._prior_uphill
        free = ((low < 0) | (downhill > 0)) & ((high > 0) | (downhill < 0))
        step = self._solver(alpha, free, damping, reduction, _MOST_STEPS)(downhill)
        # Solve again while clipping loses much of the gain; more often where solves are cheap.
        for _ in range(3 if self.normal.gram is None else 8):
            inside = np.clip(step, low, high)
            if (inside == step).all() or self.gain(inside, alpha) > 0.8 * self.gain(step, alpha):
                break
            free &= inside == step
            left = self._remainder(downhill, inside, alpha)
            step = inside + self._solver(alpha, free, damping, reduction, _MOST_STEPS)(left)
        return np.clip(step, low, high)

    def inverse_columns(self, alpha: float, right: Array, reduction: float = 1e-7) -> Array:
        """The inverse normal matrix times each row of `right`; inf where that has no solution."""
        solve = self._solver(
            alpha, np.ones(self.matrix.shape[1], dtype=bool), 0.0, reduction, _MOST_STEPS_FOR_ERRORS
        )
        columns = np.array([solve(row) for row in right])
        scale = np.maximum(self._diagonal(alpha), 1e-300) ** -0.5
        for column, row in zip(columns, right):
            left = scale * self._remainder(row, column, alpha)
            if not np.linalg.norm(left) <= max(100 * reduction, 1e-3) * np.linalg.norm(scale * row):
                column[:] = np.inf
        return columns

    def leverage(self, alpha: float) -> Array:
        """The diagonal of the hat matrix, by Hutchinson's random probes. Only sums are close."""
        rng = np.random.default_rng(0)
        n_data = len(self.residual)
        # The error of the trace goes as one over the root of the number of random signs.
        probes = rng.choice([-1.0, 1.0], (int(np.clip(3000 // n_data, 1, 8)), n_data))
        solve = self._solver(
            alpha, np.ones(self.matrix.shape[1], dtype=bool), 0.0, 0.03, _MOST_STEPS
        )
        fitted = [self.matrix @ solve(self.normal.transpose @ probe) for probe in probes]
        return np.mean(probes * fitted, axis=0)
