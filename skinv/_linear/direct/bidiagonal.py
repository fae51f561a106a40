"""Golub-Kahan bidiagonalisation, and the small problem that it leaves."""

import math
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import linalg

from skinv._core.typing import EPS, Array

# At most 256 MB of vectors are stored, and no more than can be reorthogonalised cheaply.
_MOST_STORED_VALUES = 32_000_000
_MOST_STORED_VECTORS = 1000
# Vectors up to this length are cheap enough to reorthogonalise on both sides.
_SHORT = 2000
# From this many steps, the tridiagonal eigensolver is faster than a dense SVD.
_LEAST_FOR_TRIDIAGONAL = 100


def _orthogonalise(vector: Array, basis: Array) -> None:
    """Gram-Schmidt in place, twice if most of the vector cancels, which leaves mostly rounding."""
    along = basis @ vector
    vector -= along @ basis
    if along @ along > vector @ vector:
        vector -= (basis @ vector) @ basis


class Bidiagonal:
    """A V = U B, where B is lower bidiagonal and the first column of U is along `start`.

    `entries` runs down B: a diagonal entry, the one below it, the next diagonal entry, and so on.
    `left` and `right` hold the first columns of U and V as rows, as far as memory allows, and new
    ones are made orthogonal to them. Without `for_models`, a side is stored only if that needs it.
    Without `stores`, nothing is stored.
    """

    def __init__(self, matrix: Any, start: Array, for_models: bool = True, stores: bool = True):
        self.matrix = matrix
        self.start = start
        self.length = float(np.linalg.norm(start))
        rows, columns = matrix.shape
        affordable = min(_MOST_STORED_VALUES // (rows + columns), _MOST_STORED_VECTORS)
        room = min(affordable, rows + 1, columns + 1) if stores else 0
        # Keeping one side orthogonal is enough, and the shorter is cheaper.
        self._on_left = rows <= max(columns, _SHORT)
        self._on_right = columns < max(rows, _SHORT)
        self.left = np.empty((room if for_models or self._on_left else 0, rows))
        self.right = np.empty((room if for_models or self._on_right else 0, columns))
        self.entries: list[float] = []
        self.exhausted = False
        # The generator gets a weak proxy, since a reference cycle would keep the vectors alive.
        self._steps = Bidiagonal._run(weakref.proxy(self), self.entries)
        next(self._steps, None)

    @property
    def size(self) -> int:
        """The number of steps taken, which is the number of columns of B."""
        return len(self.entries) // 2

    def _run(self, entries: list[float]) -> Iterator[Array]:
        """Yield each column of V. `entries` then ends with the diagonal entry after B."""
        matrix = self.matrix
        adjoint = matrix.T
        u = self.start.copy()
        v = np.zeros(matrix.shape[1])
        below = self.length
        largest = 0.0
        index = 0
        # An entry at the level of rounding means that the Krylov space is exhausted.
        while below > 10 * EPS * largest:
            u /= below
            # The slice is empty once the store is full.
            self.left[index : index + 1] = u
            v = adjoint @ u - below * v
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
            below = float(np.linalg.norm(u))
            index += 1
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
        if size < _LEAST_FOR_TRIDIAGONAL:
            small = np.zeros((size + 1, size))
            small.flat[:: size + 1] = self.entries[:-1:2]
            small.flat[size :: size + 1] = self.entries[1::2]
            left, values, right = np.linalg.svd(small, full_matrices=False)
            right = right.T
        else:
            # The eigenvalues of this Golub-Kahan matrix are plus and minus the singular values,
            # and each eigenvector interleaves a left and a right singular vector.
            values, vectors = linalg.eigh_tridiagonal(np.zeros(2 * size + 1), self.entries[:-1])
            values = values[:size:-1]
            vectors = np.sqrt(2) * vectors[:, :size:-1]
            left, right = vectors[::2], vectors[1::2]
        kept = values > 100 * EPS * values[0]
        return values[kept], left[:, kept], right[:, kept]

    def solve(self, alpha: float) -> tuple[Array, float]:
        """The regularised solution in V's coordinates, and a bound on its relative error."""
        size = self.size
        if not size:
            return np.empty(0), 0.0
        entries = self.entries
        damping = math.sqrt(alpha)
        # As in LSQR, Givens rotations reduce B above the damping to upper bidiagonal form.
        bands = np.zeros((2, size + 1))
        right = np.empty(size)
        pivot = entries[0]
        rest = self.length
        for index in range(size):
            # The first rotation removes the damping.
            damped = math.hypot(pivot, damping) or EPS * entries[0]
            rest *= pivot / damped
            # The second removes the entry below the diagonal.
            below = entries[2 * index + 1]
            following = entries[2 * index + 2]
            length = math.hypot(damped, below)
            cosine, sine = damped / length, below / length
            bands[1, index] = length
            bands[0, index + 1] = sine * following
            pivot = -cosine * following
            right[index] = cosine * rest
            rest *= sine
        z = linalg.solve_banded((0, 1), bands[:, :-1], right, check_finite=False)
        # The error is at most the gradient over the least eigenvalue of the normal equations.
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
