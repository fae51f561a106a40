"""Backus-Gilbert averages: combinations of the data whose kernels are local, with unit area.

The kernel is given by its SVD, without the left vectors; each row of a result holds one
average's coefficients along those.
"""

import numpy as np
from scipy import linalg

from skinv._core.typing import EPS, Array

# With this factor, the spread of a boxcar is its width.
SPREAD_FACTOR = 12.0


def least_spread(values: Array, right: Array, points: Array, alpha: float) -> Array:
    """Minimise 12 * sum(distance^2 * kernel^2) + alpha * variance at each point."""
    area = right.sum(axis=1)
    centred = points - points.mean(axis=0)
    # The squared distance from any point expands into these moments, so they are computed once.
    first = [(right * axis) @ right.T for axis in centred.T]
    second = (right * np.sum(centred**2, axis=1)) @ right.T
    # The terms after the variance keep the matrix positive definite in spite of rounding.
    diagonal = alpha / SPREAD_FACTOR / values**2 + 10 * EPS * np.trace(second) + 1e-300
    rows = np.empty((len(points), len(values)))
    for row, point in zip(rows, centred):
        matrix = second - 2 * sum(place * moment for place, moment in zip(point, first))
        matrix.flat[:: len(matrix) + 1] += point @ point + diagonal
        row[:] = linalg.cho_solve(linalg.cho_factor(matrix, check_finite=False), area)
    return rows / (rows @ area)[:, None] / values


def nearest_to_targets(values: Array, right: Array, targets: Array, alpha: float) -> Array:
    """Minimise ||kernel - target||^2 + alpha * variance for each row of `targets`."""
    area = values * right.sum(axis=1)
    inverse = 1 / (values**2 + alpha)
    rows = targets @ right.T * (values * inverse)
    # A Lagrange multiplier for each row gives its kernel unit area.
    return rows + np.outer((1 - rows @ area) / (area**2 @ inverse), area * inverse)
