"""Golub-Kahan bidiagonalisation, and the small problem that it leaves."""

import math
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import linalg

from skinv._core.typing import EPS, Array

_MOST_STORED_VALUES, _MOST_STORED_VECTORS = 32_000_000, 1000
_SHORT = 2000


def _orthogonalise(vector: Array, basis: Array) -> None:
    vector -= (basis @ vector) @ basis


class Bidiagonal:
    """A V = U B, with U starting from `start`. `entries` runs down B: diagonal, below, diagonal...

    The first vectors are stored, as memory allows, and new ones are made orthogonal to them.
    Without `for_models`, only those are stored that this needs; without `stores`, none.
    """

    def __init__(self, matrix: Any, start: Array, for_models: bool = True, stores: bool = True):
        self.matrix, self.start, self.length = matrix, start, float(np.linalg.norm(start))
        rows, columns = matrix.shape
        room = min(
            _MOST_STORED_VALUES // (rows + columns), _MOST_STORED_VECTORS, rows + 1, columns + 1
        )
        room *= stores
        # Keeping one side orthogonal is enough, and the shorter is cheaper.
        self._on_left, self._on_right = rows <= max(columns, _SHORT), columns < max(rows, _SHORT)
        self.left = np.empty((room * (for_models or self._on_left), rows))
        self.right = np.empty((room * (for_models or self._on_right), columns))
        self.entries: list[float] = []
        self.exhausted = False
        # Through a proxy, or the cycle would keep the vectors alive until the next collection.
        self._steps = Bidiagonal._run(weakref.proxy(self), self.entries)
        next(self._steps, None)

    @property
    def size(self) -> int:
        return len(self.entries) // 2

    def _run(self, entries: list[float]) -> Iterator[Array]:
        """Yield each column of V. `entries` then ends with the diagonal entry after B."""
        matrix, flipped = self.matrix, self.matrix.T
        u, v = self.start.copy(), np.zeros(matrix.shape[1])
        below, largest, index = self.length, 0.0, 0
        while below > 10 * EPS * largest:
            u /= below
            self.left[index : index + 1] = u
            v = flipped @ u - below * v
            if self._on_right:
                _orthogonalise(v, self.right[:index])
            diagonal = float(np.linalg.norm(v))
            if diagonal <= 10 * EPS * largest:
                break
            v /= diagonal
            self.right[index : index + 1] = v
            entries.append(diagonal)
            yield v
            u = matrix @ v - diagonal * u
            if self._on_left:
                _orthogonalise(u, self.left[: index + 1])
            below, index = float(np.linalg.norm(u)), index + 1
            largest = max(largest, diagonal, below)
            entries.append(below)
        entries.append(0.0)
        self.exhausted = True

    def grow(self, size: int) -> None:
        while self.size < size and next(self._steps, None) is not None:
            pass

    def singular(self) -> tuple[Array, Array, Array]:
        """B's singular values, largest first, with its left and right vectors as columns."""
        size = self.size
        if not size:
            return np.empty(0), np.empty((1, 0)), np.empty((0, 0))
        if size < 100:
            small = np.zeros((size + 1, size))
            small.flat[:: size + 1], small.flat[size :: size + 1] = (
                self.entries[:-1:2],
                self.entries[1::2],
            )
            left, values, right = np.linalg.svd(small, full_matrices=False)
            right = right.T
        else:
            # The same, from the tridiagonal matrix whose eigenvalues are plus and minus them.
            values, vectors = linalg.eigh_tridiagonal(np.zeros(2 * size + 1), self.entries[:-1])
            values, vectors = values[:size:-1], np.sqrt(2) * vectors[:, :size:-1]
            left, right = vectors[::2], vectors[1::2]
        kept = values > 100 * EPS * values[0]
        return values[kept], left[:, kept], right[:, kept]

    def solve(self, alpha: float) -> tuple[Array, float]:
        """The regularised solution in V's coordinates, and a bound on its relative error."""
        size, entries, damping = self.size, self.entries, math.sqrt(alpha)
        if not size:
            return np.empty(0), 0.0
        # Givens rotations, as in LSQR.
        bands, right = np.zeros((2, size + 1)), np.empty(size)
        pivot, rest = entries[0], self.length
        for index in range(size):
            below, following = entries[2 * index + 1], entries[2 * index + 2]
            damped = math.hypot(pivot, damping) or EPS * entries[0]
            rest *= pivot / damped
            bands[1, index] = length = math.hypot(damped, below)
            cosine, sine = damped / length, below / length
            bands[0, index + 1], pivot = sine * following, -cosine * following
            right[index], rest = cosine * rest, sine * rest
        z = linalg.solve_banded((0, 1), bands[:, :-1], right, check_finite=False)
        gradient = abs(entries[-1] * entries[-2] * z[-1])
        least = linalg.eigvalsh_tridiagonal(
            np.zeros(2 * size + 1), entries[:-1], select="i", select_range=(size + 1, size + 1)
        )[0]
        return z, gradient / ((alpha + least**2) * np.linalg.norm(z) or 1.0)

    @property
    def is_stored(self) -> bool:
        return self.size <= len(self.right)

    def expand(self, z: Array) -> Array:
        """V @ z. Columns of V that did not fit in memory are computed again."""
        if len(z) <= len(self.right):
            return self.right[: len(z)].T @ z
        total = np.zeros((self.matrix.shape[1], z.shape[1]))
        for row, v in zip(z, self._run([])):
            total += v[:, None] * row
        return total
