"""The normal equations for `quick_steps` by forward differences, where there is no trace."""

from collections.abc import Callable

import numpy as np

from skinv._core.model.patience import is_exploring
from skinv._core.parallel import split
from skinv._core.reductions import row_dot, row_norm
from skinv._core.typing import EPS, Array
from skinv._nonlinear.problem.objective import Objective

from .differences import FIRST_GOAL, USABLE_ERROR, Scales, amplitude_of, best_slopes, forward_points
from .quick_steps import SOUND_PIVOT, NormalSums
from .triangles import diagonal_of

# Jacobian entries in one piece: enough to hide Python's cost, and few enough to stay in the cache.
_PIECE_VALUES = 300_000
# With this relative error in the slopes, the step of any sound factor is still usable.
_MOST_ERROR = USABLE_ERROR * SOUND_PIVOT**0.5

# From some problems and their theta: the change of the values for each parameter, and last the
# values themselves; and the steps that made those changes.
Differences = Callable[[Objective, Array], tuple[Array, Array]]


def _forward(objective: Objective, theta: Array, moved: Array, which: Array) -> Array:
    """The first result of `Differences`, with the parameters in `which` at `moved` in turn."""
    is_moved = np.eye(len(theta), len(theta) + 1, dtype=bool)[:, np.append(which, True), None]
    found = objective.values(np.where(is_moved, moved[:, None], theta[:, None]))
    found[:-1] -= found[-1]
    return found


def _sums_by(objective: Objective, differences: Differences, piece_size: int) -> NormalSums:
    def of_piece(some: Objective, theta: Array, out: Array) -> None:
        shares_start = len(some.target) > 1 and (theta == theta[:, :1]).all()
        if shares_start and (common := some.common()):
            found, step = differences(common, theta[:, :1])
            found = found if some.factor is None else found * some.factor
        else:
            found, step = differences(some, theta)
        columns = [*found[:-1], some.target - found[-1]]
        inverse = [*(1 / step), 1.0]
        entries = ((i, j) for i in range(len(columns)) for j in range(i + 1))
        for total, (i, j) in zip(out, entries):
            total[:] = row_dot(columns[i], columns[j]) * inverse[i] * inverse[j]

    def sums(theta: Array, rows: Array | None) -> Array:
        size, count = theta.shape
        out = np.empty(((size + 1) * (size + 2) // 2, count))
        for part in split(count, piece_size):
            some = objective.take(part if rows is None else rows[part])
            of_piece(some, theta[:, part], out[:, part])
        return out

    return sums


def sums_of_batched(objective: Objective, start: Array) -> NormalSums | None:
    """For problems that share the `start`. None if the model is too rough for such differences.

    Precise differences there find the scale of each parameter, and must agree with the forward
    ones. Where a later slope is lost in rounding, all sums but the cost are NaN.
    """
    first = objective.common() or objective.take(slice(1))
    values = first.values(start)
    scales = Scales.guess(start, objective.precision)
    precise = best_slopes(first, start, values, scales, FIRST_GOAL)
    reach = row_norm(values) / precise.norm
    data_norm = row_norm(objective.target)

    def differences(some: Objective, theta: Array) -> tuple[Array, Array]:
        moved = forward_points(objective, theta, scales, reach)
        return _forward(some, theta, moved, np.ones(len(theta), bool)), moved - theta

    changes, step = differences(first, start)
    error = row_norm(changes[:-1] / step[..., None] - precise.columns) / precise.norm
    if not (error < _MOST_ERROR).all():
        return None
    unchecked = _sums_by(objective, differences, _PIECE_VALUES // len(start) // objective.n_data)

    def sums(theta: Array, rows: Array | None) -> Array:
        found = unchecked(theta, rows)
        norm = np.sqrt(found[diagonal_of(len(theta))])
        change = norm * np.abs(forward_points(objective, theta, scales, reach) - theta)
        noise = EPS * amplitude_of(theta, data_norm if rows is None else data_norm[rows], norm)
        found[:-1, (noise > _MOST_ERROR * change).any(axis=0)] = np.nan
        return found

    return sums


def sums_of_integrated(objective: Objective, start: Array) -> NormalSums:
    """For an ODE: one call gives the points and their neighbours.

    A slope that is lost in the solver's noise, even with a longer step, counts as zero.
    """
    size = len(start)
    least = np.median(np.abs(start), axis=1, keepdims=True) / 10
    least = np.where(least > 0, least, 1)

    def slopes_of(some: Objective, theta: Array, step: Array, moved: Array, margin: float) -> Array:
        """The values come last, after their slopes. A change must be `margin` times the noise."""
        points = theta + np.where(theta + step > objective.upper, -step, step)
        found = _forward(some, theta, points, moved)
        is_lost = row_norm(found[:-1]) <= margin * objective.precision * row_norm(found[-1])
        found[:-1] /= np.where(is_lost, np.inf, (points - theta)[moved])[:, :, None]
        return found

    def differences(some: Objective, theta: Array) -> tuple[Array, Array]:
        step = np.sqrt(objective.precision) * np.maximum(np.abs(theta), least)
        found = slopes_of(some, theta, step, np.ones(size, bool), 100)
        slopes = found[:-1]
        is_lost = row_norm(slopes) == 0
        if (moved := np.asarray(is_lost.any(axis=1))).any() and not is_exploring.get():
            # A rough slope still leads a parameter with little effect the right way.
            longer = slopes_of(some, theta, 100 * step, moved, 3)[:-1]
            slopes[is_lost] = longer[is_lost[moved]]
        # Near zero a parameter's size is no guide to its step, and `passes` must find one.
        slopes[~slopes.any(axis=2) & (np.abs(theta) < least)] = np.nan
        return found, np.ones(size)

    return _sums_by(objective, differences, max(start.shape[1], len(objective.target)))
