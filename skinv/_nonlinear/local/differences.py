"""Jacobians by finite differences, with steps that suit the model whatever its units."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from skinv._core.arguments import check_fits_in_memory
from skinv._core.parallel import split
from skinv._core.reductions import row_norm
from skinv._core.typing import EPS, Array
from skinv._nonlinear.problem.objective import Objective

# A column with a larger relative error than this says nothing, and is set to zero.
_USELESS = 0.3
# With a larger error than this, a cheap column is not used for a step.
USABLE_ERROR = 1e-3
# Relative errors to aim for: at the start of a fit, at its end, and for an ill-conditioned one.
FIRST_GOAL = 1e-7
DEFAULT_GOAL = 1e-9
TIGHTEST_GOAL = 1e-14
# The arms are unequal, so that an odd function does not pass for a straight one.
FAR_ARM = -0.75
# The relative error of a traced slope, and the least effect on the values that counts as one.
_EXACT_ERROR = 1e-14
FAINT_EFFECT = 1e-12
# The search for a step has this many rounds. The step grows by so much in one, and in all.
_MAX_ROUNDS = 12
_BLIND_GROWTH = 1e4
_MAX_GROWTH = 1e20


class Slopes(NamedTuple):
    """The derivative by theta[j] is `columns[j] / unit[j]`, and `norm[j]` is its length."""

    columns: Array  # (n_free, n_problems, size)
    unit: Array | float
    norm: Array
    error: Array  # relative, of each column
    noise: Array  # the rounding error in the values, as a norm


@dataclass
class Scales:
    """What differencing has learnt about each parameter; shape (n_free, n_problems)."""

    step: Array  # for precise differences
    length: Array  # over which the slope changes
    shrink: Array  # below 1 where that length is less than the parameter's size
    plateau: Array  # no slope here, but the model responds further away
    precision: Array  # of the model's values, one for each problem

    @classmethod
    def guess(cls, theta: Array, precision: float) -> Self:
        size = np.where(theta == 0, 1.0, np.abs(theta))
        return cls(
            step=size * precision ** (1 / 3),
            length=size,
            shrink=np.ones_like(size),
            plateau=np.zeros(size.shape, dtype=bool),
            precision=np.full(theta.shape[1], precision),
        )

    def take(self, rows: Array) -> Self:
        return type(self)(*(part.take(rows, -1) for part in vars(self).values()))


def is_unresponsive(plateau: Array, responsive: Array, size: Array, noise: Array) -> Array:
    """Which problems have no slope to follow, although their residual is well above rounding."""
    return (plateau.any(axis=0) | ~responsive.any(axis=0)) & (size > 100 * noise**2)


def check_jacobian_fits(objective: Objective, size: int) -> None:
    remedy = "Use GradientInverter with an adjoint, or a linear estimator with a sparse kernel."
    check_fits_in_memory("A Jacobian", (max(objective.target.shape[1], size), size), remedy)


def _shifted(objective: Objective, theta: Array, indices: Array, moved: Array) -> Array:
    """The values with each of these parameters in turn at its entry in `moved`."""
    points = np.repeat(theta[:, None], len(indices), axis=1)
    points[indices, np.arange(len(indices))] = moved
    return objective.values(points)


def amplitude_of(theta: Array, size: Array, norm: Array) -> Array:
    """The size of the terms that make up the values, which may cancel."""
    return size + (np.abs(theta) * norm).sum(axis=0)


def forward_points(objective: Objective, theta: Array, scales: Scales, reach: Array) -> Array:
    """Where each parameter is moved to. `reach` is the norm of the values over that of a slope."""
    magnitude = np.abs(theta)
    # A parameter near zero may act on a far larger scale than its own size.
    scale = np.fmax(magnitude * scales.shrink, np.fmin(reach, scales.length))
    step = np.maximum(
        np.sqrt(scales.precision) * np.where(scale > 0, scale, scales.length), 8 * EPS * magnitude
    )
    moved = theta + step
    if objective.is_bounded:
        moved = np.where(moved > objective.upper, np.maximum(theta - step, objective.lower), moved)
    return moved


def rough_slopes(
    objective: Objective, theta: Array, values: Array, scales: Scales, last_norm: Array
) -> Slopes:
    """Forward differences: one evaluation a parameter, good to half the digits."""
    size = row_norm(values)
    moved = forward_points(objective, theta, scales, size / last_norm)
    indices = np.arange(len(theta))
    columns = np.empty((len(theta), *values.shape))
    for group in split(len(theta), objective.points_per_call(values)):
        shifted = _shifted(objective, theta, indices[group], moved[group])
        np.subtract(shifted, values, out=columns[group])
        del shifted
    unit = moved - theta
    change = row_norm(columns)
    norm = change / np.abs(unit)
    noise = scales.precision * amplitude_of(theta, size, norm)
    return Slopes(columns, unit, norm, noise / change + np.sqrt(scales.precision), noise)


def _three_point(
    objective: Objective, theta: Array, values: Array, indices: Array, step: Array
) -> tuple[Array, Array, Array]:
    """Second-order slopes, with the sizes of the linear and quadratic changes over the step."""
    here = theta[indices]
    near, far = step, FAR_ARM * step
    if objective.is_bounded:
        lower, upper = objective.lower[indices], objective.upper[indices]
        near = np.where(here + step > upper, -step, step)
        opposite = here + FAR_ARM * near
        far = np.where((opposite >= lower) & (opposite <= upper), FAR_ARM, 2) * near
    near, far = (here + near) - here, (here + far) - here
    columns = np.empty((len(indices), *values.shape))
    quadratic = np.empty(here.shape)
    per_call = objective.points_per_call(values)
    for group in split(len(indices), per_call // 2):
        a, b = near[group], far[group]
        moving = indices[group]
        if per_call > 1:
            moved = np.concatenate([here[group] + a, here[group] + b])
            both = _shifted(objective, theta, np.concatenate([moving, moving]), moved)
            first = np.subtract(both[: len(a)], values, out=columns[group])
            second = both[len(a) :]
        else:
            first = columns[group]
            np.subtract(_shifted(objective, theta, moving, here[group] + a), values, out=first)
            second = _shifted(objective, theta, moving, here[group] + b)
        first /= a[..., None]
        second -= values
        second /= b[..., None]
        if not np.isfinite(first.sum() + second.sum()):
            # At the edge of the model's domain, one arm has to do.
            np.copyto(first, second, where=~np.isfinite(first))
            np.copyto(second, first, where=~np.isfinite(second))
        # Extrapolate the two one-sided slopes to a step of zero, in place to save memory.
        second -= first
        second *= (a / (a - b))[..., None]
        first += second
        quadratic[group] = row_norm(second) * np.abs(a)
        second = both = np.empty(0)
    return columns, row_norm(columns) * step, quadratic


def _errors_of(
    linear: Array, quadratic: Array, noise: Array, precision: Array
) -> tuple[Array, Array]:
    """The relative rounding error of a difference, and how far the step is from straight."""
    change = np.hypot(linear, quadratic)
    rounding = np.fmin(noise / change + precision, 1.0)
    curved = np.where(change == 0, 0, np.fmin(np.maximum(quadratic - 2 * noise, 0) / change, 1.0))
    return np.where(np.isfinite(change), rounding, precision), curved


def precise_slopes(
    objective: Objective, theta: Array, values: Array, scales: Scales, goal: Array | float
) -> Slopes:
    """Three-point differences, with steps adapted until their error meets `goal` or is least.

    The relative error is rounding + curved**2. The first term goes as 1 / step and the second as
    step**2, which gives the best step. A bracket on the step keeps the search from cycling.
    `scales` is updated, so that the next call starts from good steps.
    """
    shortest = 8 * EPS * np.abs(theta)
    widest = (objective.upper - objective.lower) / 4
    step = np.minimum(np.maximum(scales.step, shortest), widest)
    columns, linear, quadratic = _three_point(objective, theta, values, np.arange(len(theta)), step)
    norm = linear / step
    amplitude = amplitude_of(theta, row_norm(values), np.where(linear > quadratic, norm, 0))
    rounding, curved = _errors_of(linear, quadratic, scales.precision * amplitude, scales.precision)
    error = rounding + curved**2
    best = step
    length = step / np.maximum(curved, rounding)
    scales.plateau = np.zeros(theta.shape, dtype=bool)

    if (error > goal).any():
        too_short, too_long = shortest, np.minimum(widest, _MAX_GROWTH * step)
        best = step.copy()
        for _ in range(_MAX_ROUNDS):
            scales.plateau |= (curved > 0) & np.isfinite(linear)
            wanted = np.maximum(goal, 30 * scales.precision)
            balanced = (rounding / (2 * curved**2)) ** (1 / 3)
            growth = np.minimum(balanced, np.maximum(10 * rounding / wanted, 1))
            growth = np.clip(growth, 1 / _BLIND_GROWTH, _BLIND_GROWTH)
            too_short = np.where(growth > 1, step, too_short)
            too_long = np.where(growth < 1, step, too_long)
            trial = np.clip(step * growth, too_short, too_long)
            revisits = scales.plateau & ((trial == too_short) | (trial == too_long))
            trial = np.where(revisits & (too_short > 0), np.sqrt(too_short * too_long), trial)
            redo = (error > wanted) & (np.abs(np.log(trial / step)) > 1)
            if not redo.any():
                break
            indices, rows = np.flatnonzero(redo.any(axis=1)), np.flatnonzero(redo.any(axis=0))
            block = np.ix_(indices, rows)
            last_step, last_quadratic, last_curved = step, quadratic, curved
            step = np.where(redo, trial, step)
            linear, quadratic = linear.copy(), quadratic.copy()
            fresh, linear[block], quadratic[block] = _three_point(
                objective.take(rows), theta[:, rows], values[rows], indices, step[block]
            )
            rounding, curved = _errors_of(
                linear, quadratic, scales.precision * amplitude, scales.precision
            )
            # A smooth model gets straighter over a shorter step; a noisy one does not.
            noisy = (step < last_step) & (last_curved < _USELESS) & np.isfinite(linear)
            noisy &= (curved > 2 * last_curved) | (linear == 0)
            if noisy.any():
                level = np.where(noisy, last_quadratic, 0).max(axis=0) / amplitude
                scales.precision = np.fmax(scales.precision, np.fmin(level, 1e-3))
                error = np.where(noisy, np.maximum(error, last_curved), error)
                too_long = np.where(noisy, np.minimum(widest, _MAX_GROWTH * step), too_long)
                rounding, curved = _errors_of(
                    linear, quadratic, scales.precision * amplitude, scales.precision
                )
            better = redo & (rounding + curved**2 < error)
            columns[better] = fresh[better[block]]
            best[better], norm[better] = step[better], (linear / step)[better]
            length[better] = (step / np.maximum(curved, rounding))[better]
            error[better] = (rounding + curved**2)[better]

    useless = error > _USELESS
    if useless.any():
        columns[useless], norm[useless], error[useless] = 0, 0, 0
        guess = Scales.guess(theta, objective.precision)
        best, length = np.where(useless, guess.step, best), np.where(useless, guess.length, length)
    scales.plateau &= useless
    scales.step, scales.length = best, length
    scales.shrink = np.fmin(length / np.abs(theta), 1.0)
    return Slopes(columns, 1.0, norm, error, scales.precision * amplitude)


def given_slopes(objective: Objective, theta: Array, values: Array) -> Slopes:
    """From the user's Jacobian."""
    columns = objective.given_columns(theta)
    columns[~np.isfinite(columns)] = 0
    norm = row_norm(columns)
    noise = objective.precision * amplitude_of(theta, row_norm(values), norm)
    return Slopes(columns, 1.0, norm, np.full(theta.shape, objective.precision), noise)


def exact_slopes(
    objective: Objective, theta: Array, values: Array, scales: Scales, goal: Array | float | None
) -> Slopes | None:
    """From the trace. Differences take over where a slope is not finite, or is zero throughout:
    they may yet find a step, or a response further away. Without a `goal` they are rough.
    """
    if not objective.exact or objective.precision != EPS:
        return None
    if (columns := objective.exact.columns(theta, objective.sets_of(theta))) is None:
        return None
    norm = row_norm(objective.weigh_columns(columns))
    amplitude = amplitude_of(theta, row_norm(values), norm)
    # A change that rounding would hide from the values is no use to a fit.
    usable = (norm < np.inf) & (
        norm * np.maximum(np.abs(theta), scales.length) > FAINT_EFFECT * amplitude
    )
    slopes = Slopes(columns, 1.0, norm, np.full(theta.shape, _EXACT_ERROR), EPS * amplitude)
    scales.plateau = np.zeros(theta.shape, dtype=bool)
    if (rows := np.flatnonzero(~usable.all(axis=0))).size:
        own = scales.take(rows)
        if isinstance(goal, np.ndarray):
            goal = goal[rows]
        given = objective.take(rows), theta[:, rows], values[rows], own
        found = (
            rough_slopes(*given, norm[:, rows]) if goal is None else precise_slopes(*given, goal)
        )
        columns[:, rows] = found.columns / np.asarray(found.unit)[..., None]
        norm[:, rows], slopes.noise[rows] = found.norm, found.noise
        slopes.error[:, rows] = found.error
        for name, part in vars(own).items():
            getattr(scales, name)[..., rows] = part
    return slopes


def best_slopes(
    objective: Objective,
    theta: Array,
    values: Array,
    scales: Scales | None = None,
    goal: Array | float = DEFAULT_GOAL,
) -> Slopes:
    """From the user's Jacobian, or else from the trace, or else from precise differences."""
    check_jacobian_fits(objective, len(theta))
    if objective.jacobian is not None:
        return given_slopes(objective, theta, values)
    scales = scales or Scales.guess(theta, objective.precision)
    if (exact := exact_slopes(objective, theta, values, scales, goal)) is not None:
        return exact
    return precise_slopes(objective.near(theta, values), theta, values, scales, goal)


def second_derivatives(
    objective: Objective, theta: Array, values: Array, score: Array, step: Array
) -> Array:
    """The Hessian of `score . values` by theta, of shape (n_free, n_free, n_problems)."""
    count = len(theta)
    step = np.minimum(step, (objective.upper - objective.lower) / 4)
    step = (theta + np.where(theta + 2 * step > objective.upper, -step, step)) - theta
    single = _shifted(objective, theta, np.arange(count), theta + step) - values
    hessian = np.empty((count, *theta.shape))
    for row in range(count):
        moved = theta.copy()
        others = np.arange(row + 1)
        moved[row] += step[row]
        double = _shifted(objective, moved, others, moved[others] + step[others]) - values
        change = np.einsum("jbn,bn->jb", double - single[others] - single[row], score)
        hessian[row, others] = hessian[others, row] = change / (step[row] * step[others])
    return hessian
