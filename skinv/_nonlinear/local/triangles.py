"""Many small normal equations, each stored as its lower triangle, row by row.

The last row holds the right-hand side, and then the squared residual.
"""

from functools import cache

import numpy as np

from skinv._core.reductions import column_dot
from skinv._core.typing import Array


@cache
def diagonal_of(size: int) -> Array:
    return np.arange(1, size + 1).cumsum() - 1


def times(triangle: Array, vector: Array) -> Array:
    """The product of each symmetric matrix with its vector."""
    low, high = np.sort(np.indices((len(vector),) * 2), axis=0)
    return np.einsum("ijb,jb->ib", triangle[high * (high + 1) // 2 + low], vector)


def holding(sums: Array, held: Array) -> Array:
    """The equations, changed so that their solution is `held` wherever that is not NaN."""
    is_held = ~np.isnan(held)
    if not is_held.any():
        return sums
    row, column = np.tril_indices(len(held))
    matrix, gradient = sums[: len(row)], sums[len(row) : -1]
    gradient = np.where(is_held, held, gradient - times(matrix, np.nan_to_num(held)))
    matrix = np.where(is_held[row] | is_held[column], (row == column)[:, None], matrix)
    return np.vstack([matrix, gradient, sums[-1:]])


class Cholesky:
    """As L D L.T, which takes no roots. `gain` is the fall in cost that the step predicts."""

    def __init__(self, sums: Array, size: int):
        self.lower = lower = np.empty((size + 1, size, sums.shape[1]))
        self.pivots = np.empty((size, sums.shape[1]))
        for row in range(size + 1):
            first = row * (row + 1) // 2
            scaled = sums[first : first + row].copy()
            for column in range(1, row):
                scaled[column] -= column_dot(scaled[:column], lower[column, :column])
            np.divide(scaled, self.pivots[:row], out=lower[row, :row])
            self.gain = column_dot(scaled, lower[row, :row])
            if row < size:
                np.subtract(sums[first + row], self.gain, out=self.pivots[row])

    def step(self) -> Array:
        step = self.lower[-1].copy()
        for row in range(len(step) - 1, 0, -1):
            step[:row] -= self.lower[row, :row] * step[row]
        return step

    def root(self, rows: Array) -> Array:
        """For some problems: an upper triangle whose product with its transpose is the inverse."""
        size = len(self.pivots)
        root = np.zeros((size, size, len(rows)))
        root[range(size), range(size)] = 1 / np.sqrt(self.pivots.take(rows, 1))
        for row in range(size - 1, 0, -1):
            root[:row, row:] -= self.lower[row, :row].take(rows, 1)[:, None] * root[row, row:]
        return root
