"""The size of the noise, from residuals: robustly, and for each of several responses."""

import numpy as np
from scipy import special

from skinv._core.reductions import row_dot, row_mean, sorted_with_totals
from skinv._core.typing import Array

# The standard deviation of a Gaussian over its median absolute deviation.
MAD_TO_STD = 1.482602218505602
# The median of Gaussian residuals is as sure as the mean square of this share of them.
MEDIAN_EFFICIENCY = 0.37
# How often responses with the same noise may be taken to differ.
_FALSE_ALARM = 0.005


def median_size(
    residual: Array, weight: Array | float = 1.0, n_exact: int = 0, data_size: Array | float = 0.0
) -> Array:
    """The weighted median of each row's absolute residuals, as a column.

    The `n_exact` least are left out, since a fit by least absolute deviations passes through as
    many data as it has parameters. The result is never below the rounding in data of `data_size`.
    """
    weight = np.atleast_2d(weight)
    is_used = weight > 0
    size = np.abs(residual) if is_used.all() else np.where(is_used, np.abs(residual), np.inf)
    size, below = sorted_with_totals(size, weight)
    if n_exact := min(n_exact, size.shape[1] - 1):
        size, below = size[:, n_exact:], below[:, n_exact:] - below[:, n_exact - 1, None]
    if not is_used.all():
        size[size == np.inf] = 0
    half = below[:, -1:] / 2
    rows = np.arange(len(size))
    # Sums of equal weights may miss the half by rounding.
    middle = ((below >= half * (1 - 1e-12)).argmax(1), (below > half * (1 + 1e-12)).argmax(1))
    median = (size[rows, middle[0]] + size[rows, middle[1]]) / 2
    # Where most residuals vanish, the scale still must not.
    least = np.maximum(1e-9 * row_mean(size), 1e-14 * data_size)
    return np.fmax(np.fmax(median, least), 1e-100)[:, None]


def robust_std(
    residual: Array, weight: Array | float = 1.0, n_exact: int = 0, data_size: Array | float = 0.0
) -> Array:
    """The noise level that outliers do not move. It is the automatic scale of every robust loss."""
    return MAD_TO_STD * median_size(residual, weight, n_exact, data_size)


def relative_levels(variance: Array, dof: Array) -> Array:
    """Each column's noise over the pooled one; 1 unless Bartlett's test shows a difference."""
    seen = (dof > 0) & (variance > 0)
    dof = np.where(seen, dof, 0)
    variance = np.where(seen, variance, 1)
    total = dof.sum(axis=1)
    n_seen = seen.sum(axis=1)
    ratio = variance / (row_dot(dof, variance) / total)[:, None]
    correction = 1 + (np.where(seen, 1 / dof, 0).sum(axis=1) - 1 / total) / (3 * (n_seen - 1))
    statistic = -row_dot(dof, np.log(ratio)) / correction
    limits = special.chdtri(np.arange(seen.shape[1] + 1) - 1, _FALSE_ALARM)
    differ = (n_seen > 1) & (statistic > limits[n_seen])
    return np.where(differ[:, None] & seen, np.sqrt(ratio), 1.0)
