"""One linearisation of a large problem: steps, and the errors of chosen parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from skinv._core.data.noise import Noise
from skinv._core.typing import Array
from skinv._linear.iterative.normal import NormalEquations
from skinv._linear.problem.matrices import column_squares, is_operator, whiten_kernel, with_threads

_MOST_STEPS, _MOST_STEPS_FOR_ERRORS = 2000, 20_000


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
        self.residual, self.rows, self.offset = residual, rows, offset
        self.normal = NormalEquations(
            with_threads(self.matrix, n_jobs), factorise=not is_operator(matrix)
        )
        self.own, self.bend = column_squares(self.matrix), sparse.csr_array(rows.T @ rows)
        self.metric = self.own  # what damping is relative to
        self.pull, self.push = self.normal.flipped @ residual, rows.T @ offset

    def _solver(
        self, alpha: float, free: Array, damping: float, reduction: float, most: int
    ) -> Callable[[Array], Array]:
        diagonal = self.own + alpha * self.bend.diagonal()
        free = free & (diagonal > 0)
        scale = np.where(free, diagonal, np.inf) ** -0.5
        added = sparse.diags(
            np.where(free, damping * np.maximum(self.metric * scale**2, 1) + 1e-14, 1.0),
            format="csr",
        )
        if self.bend.nnz:
            added = added + sparse.diags(alpha * scale) @ self.bend @ sparse.diags(scale)
        solve = self.normal.solver(added, reduction, most, scale, self.own)
        return lambda right: scale * solve(scale * right)

    def gain(self, step: Array, alpha: float) -> float:
        change, moved = self.matrix @ step, self.rows @ step
        return float(
            change @ (2 * self.residual - change) - alpha * moved @ (2 * self.offset + moved)
        )

    def step(
        self, alpha: float, low: Array, high: Array, damping: float, reduction: float
    ) -> Array:
        """Between `low` and `high`. Parameters that would cross them are held there."""
        downhill = self.pull - alpha * self.push
        free = ((low < 0) | (downhill > 0)) & ((high > 0) | (downhill < 0))
        step = self._solver(alpha, free, damping, reduction, _MOST_STEPS)(downhill)
        for _ in range(3 if self.normal.gram is None else 8):
            inside = np.clip(step, low, high)
            if (inside == step).all() or self.gain(inside, alpha) > 0.8 * self.gain(step, alpha):
                break
            free &= inside == step
            left = downhill - self.normal.apply(inside) - alpha * (self.bend @ inside)
            step = inside + self._solver(alpha, free, damping, reduction, _MOST_STEPS)(left)
        return np.clip(step, low, high)

    def inverse_columns(self, alpha: float, right: Array, reduction: float = 1e-7) -> Array:
        """The inverse normal matrix times each row of `right`; inf where that has no solution."""
        solve = self._solver(
            alpha, np.ones(len(self.own), dtype=bool), 0.0, reduction, _MOST_STEPS_FOR_ERRORS
        )
        columns = np.array([solve(row) for row in right])
        scale = np.maximum(self.own + alpha * self.bend.diagonal(), 1e-300) ** -0.5
        for column, row in zip(columns, right):
            left = scale * (row - self.normal.apply(column) - alpha * (self.bend @ column))
            if not np.linalg.norm(left) <= max(100 * reduction, 1e-3) * np.linalg.norm(scale * row):
                column[:] = np.inf
        return columns

    def leverage(self, alpha: float) -> Array:
        """The diagonal of the hat matrix, by Hutchinson's random probes. Only sums are close."""
        rng = np.random.default_rng(0)
        n_data = len(self.residual)
        # The error of the trace goes as one over the root of the number of random signs.
        probes = rng.choice([-1.0, 1.0], (int(np.clip(3000 // n_data, 1, 8)), n_data))
        solve = self._solver(alpha, np.ones(len(self.own), dtype=bool), 0.0, 0.03, _MOST_STEPS)
        fitted = [self.matrix @ solve(self.normal.flipped @ probe) for probe in probes]
        return np.mean(probes * fitted, axis=0)
