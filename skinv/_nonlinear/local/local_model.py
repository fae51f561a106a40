"""Many small linear least-squares problems, solved together."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from skinv._core.reductions import column_dot
from skinv._core.typing import EPS, Array
from skinv._nonlinear.problem.objective import Objective

# Normal equations lose the square of the condition number. Beyond this, J itself is factorised.
_MAX_CHOLESKY_CONDITION = 3e3


class Factor(NamedTuple):
    """`root @ root.T` inverts the normal matrix, without the directions that are lost in noise."""

    root: Array  # (n_free, n_free, n_problems)
    condition: Array  # about the condition number: one over the least singular value
    null: Array | None  # like root, with the lost directions as columns; None if there are none

    def solve(self, gradient: Array) -> tuple[Array, Array]:
        """The step, and its product with the gradient."""
        # Applying the root twice keeps the digits that the explicit inverse would lose.
        half = np.einsum("ijb,ib->jb", self.root, gradient)
        return np.einsum("ijb,jb->ib", self.root, half), column_dot(half, half)

    @property
    def deficient(self) -> Array:
        if self.null is None:
            return np.zeros(len(self.condition), dtype=bool)
        return np.asarray(self.null.any(axis=(0, 1)))


def _inverse_cholesky(gram: Array) -> Array:
    """Upper triangular W with W @ W.T the inverse of gram, and NaN where that fails."""
    size, count = gram.shape[1:]
    if count <= size or size > 16:
        root = np.empty_like(gram)
        for index in range(count):
            upper, failed = lapack.dpotrf(gram[:, :, index])
            root[:, :, index] = np.nan if failed else lapack.dtrtri(upper)[0]
        return root
    # For many small matrices, eliminate in all at once; the identity beside them becomes W.T.
    work = np.zeros((size, 2 * size, count))
    work[:, :size] = gram
    work[np.arange(size), size + np.arange(size)] = 1
    for k in range(size):
        row = work[k, k : size + k + 1]
        row /= np.sqrt(row[0])
        work[k + 1 :, k + 1 : size + k + 1] -= row[1 : size - k, None] * row[1:]
    return work[:, size:].transpose(1, 0, 2)


@dataclass
class LocalModel:
    """||residual - sum(u[j] * columns[j] * inverse_length[j])||^2, in which columns have length 1.

    `norm` turns a change in theta into u. `curvature`, if any, is added to the normal matrix
    wherever that stays positive definite.
    """

    columns: Array
    residual: Array
    inverse_length: Array
    norm: Array
    error: Array
    gram: Array
    gradient: Array
    curvature: Array | None = None

    @classmethod
    def build(cls, columns: Array, unit: Array | float, residual: Array, error: Array) -> Self:
        """For the derivatives `columns / unit`, which have these relative errors."""
        size, count = columns.shape[:2]
        # Matrix products are quicker, except for many problems with few parameters.
        if count <= size or size > 5:
            stacked = columns.transpose(1, 0, 2)
            gram = np.ascontiguousarray((stacked @ stacked.transpose(0, 2, 1)).transpose(1, 2, 0))
        else:
            gram = np.empty((size, size, count))
            for row in range(size):
                products = np.einsum("jbn,bn->jb", columns[: row + 1], columns[row])
                gram[row, : row + 1] = gram[: row + 1, row] = products
        length = np.sqrt(gram.diagonal().T)
        inverse = np.where(length > 0, np.sign(unit) / length, 0)
        gram *= inverse
        gram *= inverse[:, None]
        gradient = np.einsum("jbn,bn->jb", columns, residual) * inverse
        return cls(columns, residual, inverse, length / np.abs(unit), error, gram, gradient)

    def take(self, rows: Array) -> Self:
        if len(rows) == len(self.residual):
            return self
        small = (self.inverse_length, self.norm, self.error, self.gram, self.gradient)
        inverse_length, norm, error, gram, gradient = (part.take(rows, -1) for part in small)
        curvature = None if self.curvature is None else self.curvature[..., rows]
        columns, residual = self.columns.take(rows, 1), self.residual.take(rows, 0)
        return type(self)(columns, residual, inverse_length, norm, error, gram, gradient, curvature)

    @property
    def nonzero_norm(self) -> Array:
        """`norm`, with 1 for a parameter that has no effect, so that one can divide by it."""
        return np.where(self.norm > 0, self.norm, 1)

    def movable(self, theta: Array, objective: Objective) -> Array:
        """The parameters that the model responds to, and that are not pressed against a bound."""
        free = self.norm > 0
        if objective.is_bounded:
            free &= (theta > objective.lower) | (self.gradient > 0)
            free &= (theta < objective.upper) | (self.gradient < 0)
        return free

    def change(self, step: Array) -> Array:
        """The change in the values that a step predicts."""
        return np.einsum("jbn,jb->bn", self.columns, step * self.inverse_length)

    def project(self, vector: Array) -> Array:
        """The transposed Jacobian times a vector like the residual."""
        return np.einsum("jbn,bn->jb", self.columns, vector) * self.inverse_length

    def factor(self, free: Array, damping: Array | None = None) -> Factor:
        """For steps in the `free` parameters, with `damping` added to the diagonal."""
        gram = self.gram
        all_free = free.all()
        if damping is not None or not all_free:
            gram = gram.copy() if all_free else gram * (free & free[:, None])
            added = np.where(free, 0.0 if damping is None else damping, 1.0)
            gram[np.arange(len(gram)), np.arange(len(gram))] += added
        root = _inverse_cholesky(gram)
        if self.curvature is not None:
            full = _inverse_cholesky(gram + self.curvature * (free & free[:, None]))
            root = np.where(np.abs(full).max(axis=(0, 1)) < _MAX_CHOLESKY_CONDITION, full, root)
        if not all_free:
            root *= free[:, None]
        condition = np.abs(root).max(axis=(0, 1))
        # Cholesky's factor will do if the weakest direction is well above the slopes' errors.
        least = np.maximum(30 * self.error.max(axis=0), 1 / _MAX_CHOLESKY_CONDITION)
        trusted = condition * least < 1
        if trusted.all():
            return Factor(root, condition, None)
        rows = np.flatnonzero(~trusted)
        added = np.where(free, 0.0 if damping is None else damping, 1.0)[:, rows]
        root[..., rows], lost = self.take(rows)._factor_by_svd(free[:, rows], added)
        condition[rows] = np.abs(root[..., rows]).max(axis=(0, 1))
        if not lost.any():
            return Factor(root, condition, None)
        null = np.zeros(root.shape)
        null[..., rows] = lost
        return Factor(root, condition, null)

    def _factor_by_svd(self, free: Array, added: Array) -> tuple[Array, Array]:
        """A root of the pseudo-inverse, and the directions that the slopes' errors hide."""
        size = len(free)
        triangle: Any = np.linalg.qr(self.columns.transpose(1, 2, 0), mode="r")
        triangle = triangle * (self.inverse_length * free).T[:, None]
        stacked = np.concatenate([triangle, np.sqrt(added).T[:, None] * np.eye(size)], axis=1)
        stacked[~np.isfinite(stacked)] = 0
        _, singular, directions = np.linalg.svd(stacked, full_matrices=False)
        directions = directions.transpose(2, 1, 0) * free[:, None]
        uncertainty = np.sqrt(np.einsum("ijb,ib->jb", directions**2, self.error**2))
        kept = 3 * uncertainty + 8 * size * EPS < singular.T
        return np.where(kept, directions / singular.T, 0), np.where(kept, 0, directions)

    def solve_in_box(
        self, step: Array, low: Array, high: Array, free: Array, damping: Array | None = None
    ) -> Array:
        """The least-squares step between `low` and `high`, from the unbounded `step`.

        Parameters that cross a bound are held there, and let go if the others then draw them back.
        """
        below, above = step < low, step > high
        for _ in range(2 + min(len(step), 4)):
            held = np.where(below, low, np.where(above, high, 0))
            gradient = self.gradient - np.einsum("ijb,jb->ib", self.gram, held)
            step = held + self.factor(free & ~below & ~above, damping).solve(gradient)[0]
            downhill = self.gradient - np.einsum("ijb,jb->ib", self.gram, step)
            if damping is not None:
                downhill -= damping * step
            now_below = (step < low) | (below & (downhill <= 0))
            now_above = (step > high) | (above & (downhill >= 0))
            if (now_below == below).all() and (now_above == above).all():
                break
            below, above = now_below, now_above
        return np.clip(step, low, high)
