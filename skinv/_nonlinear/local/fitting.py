"""A whole local fit: the engine, second attempts where it fails, and the stages a loss needs."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skinv._core.losses import ABSOLUTE, PILOT_LOSS, SQUARED
from skinv._core.losses.scale import MAD_TO_STD, median_size
from skinv._core.reductions import row_mean
from skinv._core.typing import Array
from skinv._nonlinear.problem.objective import Objective

from .corners import confirm_minima
from .engine import fails_by_noise, is_past_help, is_worth_retrying, minimise
from .projection import Projected, find_linear
from .solution import Settings, Solution, Status

# Retries whose cost grows as the square of the number of parameters are skipped beyond this.
_MOST_FOR_QUADRATIC_WORK = 30
# The probes of all stalled problems are held at once.
_MOST_PROBED_VALUES = 20_000_000
_ATTEMPT_ITERATIONS = 200
_BATCH_ATTEMPT_ITERATIONS = 40
# Differences that assume this precision are long enough to measure a model's true noise.
_NOISY_PRECISION = 1e-5
# Costs that differ by less than this share belong to the same minimum.
_SAME_COST = 1e-6
# Each stage of a fit by absolute deviations narrows the smoothing by this factor.
_NARROWING = 20
# A fit that hops between two minima would widen and narrow its smoothing for ever.
_MOST_WIDENINGS = 3
# How near the smoothing must come to where it should end, as a share of a typical residual.
_CORNER_TOL = 1e-8
_PILOT_TOL = 1e-4

# The Newton engine, or another way downhill with its signature.
Method = Callable[[Objective, Array, Settings, Array | None], Solution]


def minimise_projected(
    objective: Objective, start: Array, settings: Settings, linear: Array, method: Method = minimise
) -> Solution:
    """Search the other parameters alone, then finish with all of them."""
    projected = Projected.of(objective, start[:, :1], linear)
    first = method(projected, start[~linear], replace(settings, exact=False), None)
    solution = Solution.at(projected.complete(first.theta), first.cost)
    solution.n_iter = np.minimum(first.n_iter, settings.max_iter - 1)
    if first.path:
        solution.path = list(projected.complete(np.array(first.path).T).T)
        solution.history = first.history
    left = replace(settings, max_iter=settings.max_iter - int(solution.n_iter.min()))
    solution.continue_with(slice(None), method(objective, solution.theta, left, None))
    return solution


def _amplitudes_first(objective: Objective, start: Array, settings: Settings) -> Solution | None:
    """A start whose amplitudes are far off sends the other parameters astray."""
    if len(start) > _MOST_FOR_QUADRATIC_WORK:
        return None
    linear = find_linear(objective, start[:, :1], wanted=np.ones(len(start), dtype=bool))
    careful = replace(settings, short_steps=True)
    return minimise_projected(objective, start, careful, linear) if linear.any() else None


def _short_steps(objective: Objective, start: Array, settings: Settings) -> Solution:
    return minimise(objective, start, replace(settings, short_steps=True, damping=1.0))


def _with_curvature(objective: Objective, start: Array, settings: Settings) -> Solution | None:
    """Gauss-Newton leaves out the model's curvature, which matters where residuals are large."""
    if len(start) > _MOST_FOR_QUADRATIC_WORK or settings.full_hessian:
        return None
    return minimise(objective, start, replace(settings, full_hessian=True, short_steps=False))


def _on_a_corner(objective: Objective, start: Array, settings: Settings) -> Solution | None:
    size = len(start)
    if (
        size > _MOST_FOR_QUADRATIC_WORK
        or start.size * size * objective.n_data > _MOST_PROBED_VALUES
    ):
        return None
    return confirm_minima(objective, start, settings)


def _noisy_model(objective: Objective, start: Array, settings: Settings) -> Solution:
    """Noise in the model's own values, as from a simulation, swamps the usual short differences."""
    noisy = replace(objective, precision=max(objective.precision, _NOISY_PRECISION))
    return minimise(noisy, start, settings)


class _Retry(NamedTuple):
    """Another way to minimise, and the failures that it is for."""

    run: Callable[[Objective, Array, Settings], Solution | None]
    statuses: tuple[Status, ...]
    restarts: bool  # from the start, which may also cure a degenerate fit


_FAILURES = (Status.MAX_ITER, Status.STALLED, Status.UNRESPONSIVE)
_WITH_CURVATURE = _Retry(_with_curvature, (Status.MAX_ITER, Status.STALLED), restarts=False)
_RETRIES = (
    _Retry(_amplitudes_first, _FAILURES, restarts=True),
    # Without either of the next two, 3 of the 105 runs of More, Garbow and Hillstrom end higher.
    _Retry(_short_steps, _FAILURES, restarts=True),
    _WITH_CURVATURE,
    # The first attempt was cut short to leave room for the others. This one gets all that is left.
    _Retry(minimise, (Status.MAX_ITER,), restarts=False),
    _Retry(_noisy_model, (Status.STALLED, Status.UNRESPONSIVE), restarts=False),
    _Retry(_on_a_corner, (Status.STALLED, Status.UNRESPONSIVE), restarts=False),
)


def _attempt_length(settings: Settings) -> int:
    # In a batch, a few hopeless problems must not hold up thousands of easy ones.
    return _ATTEMPT_ITERATIONS if settings.exact else _BATCH_ATTEMPT_ITERATIONS


def _persist(objective: Objective, start: Array, settings: Settings, solution: Solution) -> None:
    """Try other ways on the problems that failed or are degenerate, and keep what is better."""
    hopeful = ~is_past_help(objective, solution, settings)
    hopeful |= (solution.status == Status.MAX_ITER) & (solution.n_iter <= _attempt_length(settings))
    hopeful &= solution.status != Status.BAD_START
    # A fit that is as good as the rest of its batch seldom needs a new start, which is slow.
    attempts = [(_WITH_CURVATURE, hopeful & fails_by_noise(solution, settings))]
    attempts += [(retry, hopeful) for retry in _RETRIES]
    for retry, eligible in attempts:
        wanted = np.isin(solution.status, retry.statuses)
        wanted |= is_worth_retrying(objective, solution) & retry.restarts
        rows = np.flatnonzero(wanted & eligible & (solution.n_iter < settings.max_iter))
        if not rows.size:
            continue
        origin = np.broadcast_to(start, solution.theta.shape) if retry.restarts else solution.theta
        carries_on = retry.run is minimise
        budget = settings.max_iter - int(solution.n_iter[rows].max())
        if not carries_on:
            budget = min(budget, _attempt_length(settings))
        other = retry.run(objective.take(rows), origin[:, rows], replace(settings, max_iter=budget))
        if other is None:
            continue
        cost = solution.cost[rows]
        margin = _SAME_COST * np.abs(cost)
        sounder = other.converged & ~other.degenerate & ~solution.converged[rows]
        better = (other.cost < cost - margin) | (sounder & (other.cost <= cost + margin))
        better |= carries_on
        if better.any():
            solution.continue_with(rows[better], other.take(np.flatnonzero(better)))


def _data_size(objective: Objective) -> Array:
    return row_mean(np.abs(objective.target[:, : objective.n_data]))


def typical_residual(objective: Objective, theta: Array, n_exact: int, data_size: Array) -> Array:
    """As a column. See `median_size`."""
    values = objective.quick_values(theta)
    residual = (objective.target - values)[:, : objective.n_data]
    weight = 1.0 if objective.weight is None else objective.weight
    return median_size(residual, weight, n_exact, data_size)


def _minimise_absolute(
    objective: Objective, start: Array, settings: Settings, pinned: Array | None, method: Method
) -> tuple[Solution, Array]:
    """Smooth the corner of |r| less and less, down to the loss's own `rounding`.

    Returns the typical residuals at the end too.
    """
    loss = objective.loss
    count = max(start.shape[1], len(objective.target))
    theta = np.repeat(start, count // start.shape[1], axis=1)
    solution = Solution.at(theta, np.full(count, np.inf))
    last_typical = np.empty(count)
    closeness = _PILOT_TOL if loss.rounding else _CORNER_TOL
    if loss.rounding and method is minimise:
        settings = replace(settings, tol=closeness / 20, exact=False)

    # These are of the problems that are still running.
    rows: Array = np.arange(count)
    some = objective
    data_size = np.broadcast_to(_data_size(objective), count)
    scale = typical = typical_residual(objective, theta, 0, data_size)[:, 0]
    n_widenings = np.zeros(count, int)
    is_first = is_early = True
    while rows.size:
        stage = replace(some, scale=scale[:, None])
        left = replace(settings, max_iter=settings.max_iter - int(solution.n_iter[rows].min()))
        if method is minimise and is_early:
            # This stage only prepares the next. Its steps are small beside the whole residual.
            tol = 0.01 * np.sqrt(np.min(scale / typical))
            left = replace(left, tol=float(np.clip(tol, settings.tol, 0.01)), exact=False)
            if is_first and loss.rounding:
                # Far from the data, only the safe weights of this loss keep to the way.
                stage, left = replace(stage, loss=ABSOLUTE), replace(left, rough_only=True)
        found = method(stage, theta, left, None if pinned is None else pinned[:, rows])
        solution.continue_with(slice(None) if len(rows) == count else rows, found)

        typical = typical_residual(stage, found.theta, objective.n_params(theta), data_size)[:, 0]
        last_typical[rows] = typical
        wanted = loss.rounding * typical
        margin = np.maximum(closeness * typical, 1e3 * objective.precision * data_size)
        n_widenings += scale < wanted
        unfinished = (np.abs(scale - wanted) > margin) & (n_widenings <= _MOST_WIDENINGS)
        unfinished |= is_early and loss.rounding > 0
        unfinished &= np.isfinite(found.cost)
        spent = solution.n_iter[rows] >= settings.max_iter
        solution.status[rows[unfinished & spent]] = Status.MAX_ITER

        scale = wanted if loss.rounding else scale / _NARROWING
        theta = found.theta
        on = np.flatnonzero(unfinished & ~spent)
        is_wide = (scale - wanted > _NARROWING * margin)[on].all()
        # The first stage is too rough to tell where a rounded loss should end.
        is_first, is_early = False, is_wide or (is_first and loss.rounding > 0)
        if len(on) < len(rows):
            some, theta = some.take(on), theta[:, on]
            rows, data_size, n_widenings = rows[on], data_size[on], n_widenings[on]
            scale, typical = scale[on], typical[on]
    if count == 1 or not loss.rounding:
        solution.cost = objective.energy(solution.theta)
    return solution, last_typical


def _from_least_squares(
    objective: Objective, start: Array, settings: Settings, solution: Solution
) -> Array:
    """Far from the data a robust loss is nearly flat, and squares find the way better.

    Returns the problems that it has improved.
    """
    wanted = ~solution.converged | solution.degenerate
    wanted &= ~is_past_help(objective, solution, settings)
    if not (rows := np.flatnonzero(wanted & (solution.status != Status.BAD_START))).size:
        return rows
    some = objective.take(rows)
    origin = np.broadcast_to(start, solution.theta.shape)[:, rows]
    squares = replace(some, loss=SQUARED, weight=None)
    near = fit(squares, origin, replace(settings, exact=False)).theta
    other = fit(some, near, settings, persist=False)
    better = np.flatnonzero(other.cost < solution.cost[rows] * (1 - _SAME_COST))
    if better.size:
        solution.n_iter[rows[better]] = 0
        solution.continue_with(rows[better], other.take(better))
    return rows[better]


def _with_best_amplitudes(objective: Objective, start: Array, linear: Array | None) -> Array:
    if linear is None or not linear.any():
        return start
    start = np.repeat(start, max(len(objective.target) // start.shape[1], 1), axis=1)
    return Projected.of(objective, start[:, :1], linear).complete(start[~linear])


def fit(
    objective: Objective,
    start: Array,
    settings: Settings,
    *,
    linear: Array | None = None,
    pinned: Array | None = None,
    method: Method = minimise,
    persist: bool = True,
) -> Solution:
    """Minimise from `start`. With `persist`, failures are tried again in other ways."""
    if objective.loss.has_corner:
        start = _with_best_amplitudes(objective, start, linear)
        solution = _minimise_absolute(objective, start, settings, pinned, method)[0]
        if persist:
            _from_least_squares(objective, start, settings, solution)
        return solution
    first = settings
    length = _attempt_length(settings)
    if persist and settings.max_iter > 2 * length:
        # A fit that is this slow does better to try other ways before it carries on.
        first = replace(settings, max_iter=length, max_quick_iter=settings.max_iter)
    if linear is not None and linear.any():
        solution = minimise_projected(objective, start, first, linear, method)
    else:
        solution = method(objective, start, first, pinned)
    if persist and (solution.status.any() or solution.degenerate.any()):
        _persist(objective, start, settings, solution)
        if objective.loss.has_scale:
            _from_least_squares(objective, start, settings, solution)
    return solution


def robust_scale(objective: Objective, theta: Array, n_exact: int | None = None) -> Array:
    """The noise level of each problem, as a column: the automatic scale of a robust loss.

    `theta` passes through `n_exact` of the data; by default it is a fit by least absolute
    deviations, which passes through one for each parameter.
    """
    n_exact = objective.n_params(theta) if n_exact is None else n_exact
    return MAD_TO_STD * typical_residual(objective, theta, n_exact, _data_size(objective))


def fit_pilot(
    objective: Objective,
    start: Array,
    settings: Settings,
    linear: Array | None = None,
    persist: bool = True,
) -> tuple[Array, Array]:
    """Least absolute deviations need no scale, so they give a robust loss its start and scale."""
    pilot = replace(objective, loss=PILOT_LOSS, scale=np.zeros((1, 1)))
    start = _with_best_amplitudes(pilot, start, linear)
    solution, typical = _minimise_absolute(pilot, start, settings, None, minimise)
    scale = MAD_TO_STD * typical[:, None]
    if persist and (rows := _from_least_squares(pilot, start, settings, solution)).size:
        scale[rows] = robust_scale(pilot.take(rows), solution.theta[:, rows])
    return solution.theta, scale
