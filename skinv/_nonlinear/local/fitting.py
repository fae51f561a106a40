"""A whole local fit: the engine, second attempts where it fails, and the stages a loss needs."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skinv._core.losses import PILOT_LOSS, SQUARED
from skinv._core.losses.scale import median_size, robust_std
from skinv._core.reductions import row_mean
from skinv._core.typing import Array
from skinv._nonlinear.problem.objective import Objective

from .corners import confirm_minima
from .engine import is_past_help, is_worth_retrying, minimise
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
_RETRIES = (
    _Retry(_amplitudes_first, _FAILURES, restarts=True),
    # Without either of the next two, 3 of the 105 runs of More, Garbow and Hillstrom end higher.
    _Retry(_short_steps, _FAILURES, restarts=True),
    _Retry(_with_curvature, (Status.MAX_ITER, Status.STALLED), restarts=False),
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
    hopeful = ~is_past_help(solution, settings) | (not objective.loss.is_squared)
    hopeful |= (solution.status == Status.MAX_ITER) & (solution.n_iter <= _attempt_length(settings))
    hopeful &= solution.status != Status.BAD_START
    for retry in _RETRIES:
        wanted = np.isin(solution.status, retry.statuses)
        wanted |= is_worth_retrying(objective, solution) & retry.restarts
        rows = np.flatnonzero(wanted & hopeful & (solution.n_iter < settings.max_iter))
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


def _residuals(objective: Objective, theta: Array) -> dict[str, Any]:
    """As the measures of their size take them."""
    data = slice(objective.n_data)
    return {
        "residual": (objective.target - objective.values(theta))[:, data],
        "weight": 1.0 if objective.weight is None else objective.weight,
        "data_size": row_mean(np.abs(objective.target[:, data])),
    }


def typical_residual(objective: Objective, theta: Array, n_exact: int = 0) -> Array:
    return median_size(**_residuals(objective, theta), n_exact=n_exact)


def _minimise_absolute(
    objective: Objective, start: Array, settings: Settings, pinned: Array | None, method: Method
) -> Solution:
    """Smooth the corner of |r| less and less, until that no longer matters."""
    count = max(start.shape[1], len(objective.target))
    theta = np.repeat(start, count // start.shape[1], axis=1)
    solution = Solution.at(theta, np.full(count, np.inf))
    # The smoothing ends at this share of a typical residual.
    finest = 1e-3 if objective.loss is PILOT_LOSS else 1e-8
    if objective.loss is PILOT_LOSS and method is minimise:
        settings = replace(settings, tol=1e-6, exact=False)
    scale = typical_residual(objective, theta)
    rows = np.arange(count)
    resolution = np.broadcast_to(np.abs(objective.target).mean(axis=1), count)
    typical = scale[:, 0].copy()
    least = np.zeros(count)
    while rows.size:
        some = replace(objective.take(rows), scale=scale[rows])
        left = replace(settings, max_iter=settings.max_iter - int(solution.n_iter[rows].min()))
        if method is minimise and (scale[rows, 0] > _NARROWING * least).all():
            # This stage only prepares the next. Its steps are small beside the whole residual.
            tol = 0.01 * np.sqrt(np.min(scale[rows, 0] / typical))
            left = replace(left, tol=float(np.clip(tol, settings.tol, 0.01)), exact=False)
        held = None if pinned is None else pinned[:, rows]
        stage = method(some, solution.theta[:, rows], left, held)
        solution.continue_with(rows, stage)
        typical = typical_residual(some, stage.theta, len(theta))[:, 0]
        least = np.maximum(finest * typical, 1e3 * objective.precision * resolution[rows])
        unfinished = (scale[rows, 0] > least) & np.isfinite(stage.cost)
        spent = solution.n_iter[rows] >= settings.max_iter
        solution.status[rows[unfinished & spent]] = Status.MAX_ITER
        rows, typical, least = (part[unfinished & ~spent] for part in (rows, typical, least))
        scale[rows] /= _NARROWING
    if count == 1 or objective.loss is not PILOT_LOSS:
        solution.cost = objective.energy(solution.theta)
    return solution


def _from_least_squares(
    objective: Objective, start: Array, settings: Settings, solution: Solution
) -> None:
    """Far from the data a robust loss is nearly flat, and squares find the way better."""
    wanted = ~solution.converged | solution.degenerate
    if not (rows := np.flatnonzero(wanted & (solution.status != Status.BAD_START))).size:
        return
    some = objective.take(rows)
    origin = np.broadcast_to(start, solution.theta.shape)[:, rows]
    squares = replace(some, loss=SQUARED, weight=None)
    near = fit(squares, origin, replace(settings, exact=False)).theta
    other = fit(some, near, settings, persist=False)
    better = np.flatnonzero(other.cost < solution.cost[rows] * (1 - _SAME_COST))
    if better.size:
        solution.n_iter[rows[better]] = 0
        solution.continue_with(rows[better], other.take(better))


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
        if linear is not None and linear.any():
            start = np.repeat(start, max(len(objective.target) // start.shape[1], 1), axis=1)
            start = Projected.of(objective, start[:, :1], linear).complete(start[~linear])
        solution = _minimise_absolute(objective, start, settings, pinned, method)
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
    return robust_std(**_residuals(objective, theta), n_exact=n_exact)


def fit_pilot(
    objective: Objective, start: Array, settings: Settings, **options: Any
) -> tuple[Array, Array]:
    """Least absolute deviations need no scale, so they give a robust loss its start and scale."""
    pilot = replace(objective, loss=PILOT_LOSS, scale=np.zeros((1, 1)))
    theta = fit(pilot, start, settings, **options).theta
    return theta, robust_scale(pilot, theta)
