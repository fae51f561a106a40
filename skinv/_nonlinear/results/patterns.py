"""Whether residuals follow a pattern: throughout, by the correlation of neighbours, or locally."""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.spatial import KDTree

from skinv._core.losses.scale import robust_std
from skinv._core.reductions import row_dot, row_mean, rows_with_any
from skinv._core.typing import Array
from skinv._nonlinear.problem.objective import Objective
from skinv._nonlinear.problem.problem import Problem


class Strength(NamedTuple):
    """How much of a pattern is asked for. What a false alarm would cost sets the level."""

    significance: float  # in standard deviations of the correlation of white noise
    correlation: float


# Enough to look for a better start, which costs only time.
FAINT = Strength(2.0, -1.0)
# Enough for a remark in the summary, as the errors are a fifth too small. Chance: 1 in 400.
CLEAR = Strength(2.8, 0.2)
# Enough for a warning: the pattern is over half of the residuals. Chance: 1 in 30,000.
STRONG = Strength(4.0, 0.5)
_SAMPLED_NEIGHBOURS = 5000
# A local feature has this many standard deviations. Fewer neighbours than these may be outliers,
# and fewer stretches than these do not show what is usual.
_FEATURE = 10.0
_NARROWEST = 5
_LEAST_STRETCHES = 12
LEAST_FOR_FEATURES = _NARROWEST * _LEAST_STRETCHES


def serial_correlation(residual: Array) -> Array:
    return np.nan_to_num(row_dot(residual[:, 1:], residual[:, :-1]) / row_dot(residual, residual))


def has_pattern(
    residual: Array, n_params: int, strength: Strength, n_used: Array | None = None
) -> Array:
    """For each row of residuals, which are in order. `n_used` counts those that are no padding."""
    count = residual.shape[1] if n_used is None else n_used
    # Fitting takes slow variation out of white noise, and leaves it this correlation.
    expected = -n_params / count
    limit = np.maximum(expected + strength.significance / np.sqrt(count), strength.correlation)
    return serial_correlation(residual) > limit


def residuals_in_order(problem: Problem, objective: Objective, theta: Array) -> Array:
    """Standardised, and tamed by a robust loss; each response along x, or else along the rows."""
    loss, weight = objective.loss, objective.weight
    y = objective.target[:, : objective.n_data]
    f = objective.quick_values(theta)[:, : objective.n_data]
    if loss.is_robust:
        # Two standard deviations of Gaussian noise.
        limit = 3 * np.median(np.abs(y - f), axis=1, keepdims=True)
        residual = np.clip(y - f, -limit, limit)
    else:
        residual = loss.standardised(y, f, loss.scale_at(y, f, weight, objective.scale))
        if weight is not None:
            residual = np.where(weight > 0, np.sqrt(weight) * residual, 0)
    has_data_as_stated = len(problem.data.values) == objective.n_data
    return problem.data.in_order(residual) if has_data_as_stated else residual


def follows_x(problem: Problem, residual: Array) -> Array:
    """Whether the nearest neighbours in X share the residuals, which are in order.

    A table that is sorted by subject has a pattern along its rows, which no parameters can remove.
    """
    data = problem.data
    order = data.order_of_values
    if data.X.shape[1] == 1 or len(order) != residual.shape[1] or problem.group_rows is not None:
        return np.ones(len(residual), dtype=bool)
    points = stats.rankdata(data.X[data.row_of_value[order]], axis=0)
    if data.response_of_value is not None:
        points = np.column_stack([points, len(order) * data.response_of_value[order]])
    sample = np.arange(0, len(order), len(order) // _SAMPLED_NEIGHBOURS + 1)
    pairs = KDTree(points).query(points[sample], 2)[1]
    nearest = np.where(pairs[:, 0] == sample, pairs[:, 1], pairs[:, 0])
    own = residual[:, sample]
    return row_dot(own, residual[:, nearest]) > STRONG.correlation * row_dot(own, own)


def has_local_feature(residual: Array) -> Array:
    """Whether a stretch of neighbours lies far off to one side, as where a line is not fitted.

    Its sum must stand out from those of the other stretches, from the noise beside it, and from the
    scatter within it. Outliers, and noise that is correlated or uneven, each fail one of these.
    """
    count = residual.shape[1]
    found = np.zeros(len(residual), dtype=bool)
    # Only a row whose largest residual is beyond that of white noise is looked at.
    largest = (np.sqrt(2 * np.log(count)) + 0.5) * np.sqrt(row_dot(residual, residual) / count)
    rows = rows_with_any(np.abs(residual) > largest[:, None])
    residual = residual[rows]
    totals = np.zeros((len(rows), count + 1))
    np.cumsum(residual, axis=1, out=totals[:, 1:])
    width = _NARROWEST
    while rows.size and count >= _LEAST_STRETCHES * width:
        found[rows[_has_feature_of(width, residual, totals)]] = True
        width *= 2
    return found


def _has_feature_of(width: int, residual: Array, totals: Array) -> Array:
    """The rows with a feature of this width. `totals` are their running sums."""
    count = residual.shape[1]
    sums = totals[:, width:] - totals[:, :-width]
    rows = np.arange(len(sums))
    first = np.abs(sums).argmax(axis=1)

    def stretch(offsets: Array) -> Array:
        return residual[rows[:, None], (first[rows, None] + offsets) % count]

    sides = np.r_[-3 * width : -width, 2 * width : 4 * width]
    beside = np.sqrt(row_mean(stretch(sides) ** 2))
    # Few rows stand out from the noise beside them, and only those need the slower tests.
    rows = rows[np.abs(sums[rows, first]) > _FEATURE * np.sqrt(width) * beside]
    if not rows.size:
        return rows
    within = stretch(np.arange(width))
    others = robust_std(sums[rows, :: width // 2 + count // 2000])[:, 0] / np.sqrt(width)
    scatter = np.sqrt(row_mean(np.diff(within) ** 2) / 2)
    size = np.sqrt(width) * np.minimum(np.abs(row_mean(within)), np.abs(np.median(within, axis=1)))
    return rows[size > _FEATURE * np.maximum.reduce([beside[rows], others, scatter / 2])]
