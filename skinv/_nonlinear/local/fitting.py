"""A whole local fit: the engine, second attempts where it fails, and the stages a loss needs."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from skinv._core.losses import PILOT_LOSS, SQUARED
from skinv._core.losses.scale import median_size, robust_std
from skinv._core.typing import Array
from skinv._nonlinear.problem.objective import Objective

from .engine import is_past_help, minimise
from .projection import Projected, find_linear
from .solution import Settings, Solution, Status

_MOST_FOR_QUADRATIC_WORK = 30
_ATTEMPT_ITERATIONS, _BATCH_ATTEMPT_ITERATIONS = 200, 40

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
    linear = find_linear(objective.take(slice(1)), start[:, :1])
    careful = replace(settings, short_steps=True)
    return minimise_projected(objective, start, careful, linear) if linear.any() else None


def _short_steps(objective: Objective, start: Array, settings: Settings) -> Solution:
    return minimise(objective, start, replace(settings, short_steps=True, damping=1.0))


def _with_curvature(objective: Objective, start: Array, settings: Settings) -> Solution | None:
    """Gauss-Newton leaves out the model's own bend, which rules where residuals are large."""
    if len(start) > _MOST_FOR_QUADRATIC_WORK or settings.full_hessian:
        return None
    return minimise(objective, start, replace(settings, full_hessian=True, short_steps=False))


def _carry_on(objective: Objective, start: Array, settings: Settings) -> Solution:
    return minimise(objective, start, settings)


def _noisy_model(objective: Objective, start: Array, settings: Settings) -> Solution:
    return minimise(replace(objective, precision=max(objective.precision, 1e-5)), start, settings)


def _attempt_length(settings: Settings) -> int:
    # In a batch, a few hopeless problems must not hold up thousands of easy ones.
    return _ATTEMPT_ITERATIONS if settings.exact else _BATCH_ATTEMPT_ITERATIONS


def _persist(objective: Objective, start: Array, settings: Settings, solution: Solution) -> None:
    """Try other ways on problems that crawl, stall or degenerate, and keep what is better."""
    hopeful = ~is_past_help(solution, settings) | (not objective.loss.is_squared)
    hopeful |= (solution.status == Status.MAX_ITER) & (solution.n_iter <= _attempt_length(settings))
    for attempt in (_amplitudes_first, _short_steps, _with_curvature, _carry_on, _noisy_model):
        status, afresh = solution.status, attempt in (_amplitudes_first, _short_steps)
        if afresh:
            wanted = (status != Status.CONVERGED) | solution.degenerate
        elif attempt is _with_curvature:
            wanted = (status == Status.MAX_ITER) | (status == Status.STALLED)
        elif attempt is _carry_on:
            wanted = status == Status.MAX_ITER
        else:
            wanted = (status == Status.STALLED) | (status == Status.UNRESPONSIVE)
        wanted &= hopeful & (status != Status.BAD_START) & (solution.n_iter < settings.max_iter)
        rows = np.flatnonzero(wanted)
        if not rows.size:
            continue
        origin = np.broadcast_to(start, solution.theta.shape) if afresh else solution.theta
        budget = settings.max_iter - int(solution.n_iter[rows].max())
        budget = budget if attempt is _carry_on else min(budget, _attempt_length(settings))
        other = attempt(objective.take(rows), origin[:, rows], replace(settings, max_iter=budget))
        if other is None:
            continue
        cost, margin = solution.cost[rows], 1e-6 * np.abs(solution.cost[rows])
        sounder = other.converged & ~other.degenerate & ~solution.converged[rows]
        better = (other.cost < cost - margin) | (sounder & (other.cost <= cost + margin))
        better |= attempt is _carry_on
        if better.any():
            solution.continue_with(rows[better], other.take(np.flatnonzero(better)))


def _residuals(objective: Objective, theta: Array) -> dict[str, Any]:
    """As the measures of their size take them."""
    data = slice(objective.n_data)
    return {
        "residual": (objective.target - objective.values(theta))[:, data],
        "weight": 1.0 if objective.weight is None else objective.weight,
        "data_size": np.abs(objective.target[:, data]).mean(axis=1),
    }


def typical_residual(objective: Objective, theta: Array, n_exact: int = 0) -> Array:
    return median_size(**_residuals(objective, theta), n_exact=n_exact)


def _minimise_absolute(
    objective: Objective, start: Array, settings: Settings, pinned: Array | None, method: Method
) -> Solution:
    """Round the corner of |r| less and less, until that no longer matters."""
    count = max(start.shape[1], len(objective.target))
    theta = np.repeat(start, count // start.shape[1], axis=1)
    solution = Solution.at(theta, np.full(count, np.inf))
    # The rounding ends at this share of a typical residual.
    finest = 1e-3 if objective.loss is PILOT_LOSS else 1e-8
    if objective.loss is PILOT_LOSS and method is minimise:
        settings = replace(settings, tol=1e-6, exact=False)
    scale, rows = typical_residual(objective, theta), np.arange(count)
    resolution = np.broadcast_to(np.abs(objective.target).mean(axis=1), count)
    typical, least = scale[:, 0].copy(), np.zeros(count)
    while rows.size:
        some = replace(objective.take(rows), scale=scale[rows])
        left = replace(settings, max_iter=settings.max_iter - int(solution.n_iter[rows].min()))
        if method is minimise and (scale[rows, 0] > 20 * least).all():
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
        scale[rows] /= 20
    solution.cost = objective.energy(solution.theta)
    return solution


def _from_least_squares(
    objective: Objective, start: Array, settings: Settings, solution: Solution
) -> None:
    """Far from the data a robust loss is nearly flat, and squares find the way better."""
    wanted = ~solution.converged | solution.degenerate
    if not (rows := np.flatnonzero(wanted & (solution.status != Status.BAD_START))).size:
        return
    some, origin = objective.take(rows), np.broadcast_to(start, solution.theta.shape)[:, rows]
    near = fit(
        replace(some, loss=SQUARED, weight=None), origin, replace(settings, exact=False)
    ).theta
    other = fit(some, near, settings, persist=False)
    better = np.flatnonzero(other.cost < solution.cost[rows] * (1 - 1e-6))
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
