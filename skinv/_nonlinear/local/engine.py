"""The Newton engine: a shortcut for the easy problems, and then `passes` for the others.

`gauss_newton` is the shortcut for one small problem, and `quick_steps` that for traced models,
ODEs and large batches. Problems with constraints have a loop of their own. All follow `rules`.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from skinv._core.model.patience import is_exploring
from skinv._core.progress import Progress
from skinv._core.trace.compiled_loop import compiles_always
from skinv._core.typing import EPS, Array
from skinv._nonlinear.problem.objective import Objective

from .constrained import minimise_under_constraints
from .differenced_sums import sums_of_batched, sums_of_integrated
from .gauss_newton import suits_full_steps, take_full_steps
from .passes import run_passes
from .quick_steps import NormalSums, take_quick_steps
from .solution import Settings, Solution, Status

# An integrator's own errors make a tighter tolerance pointless.
_INTEGRATED_TOL = 1e-5
# With a hundred data, this leaves a thousandth of a standard error.
_INTEGRATED_BATCH_TOL = 1e-4
# In data values.
_LEAST_WORK = 20_000
# It takes this many sound fits to tell what cost is usual.
_LEAST_FOR_COMPARISON = 200


def minimise(
    objective: Objective, start: Array, settings: Settings, pinned: Array | None = None
) -> Solution:
    """`start` has a column for each problem, or one for all. `pinned` parameters stay there."""
    if objective.constraints and len(start):
        return _minimise_each_within_constraints(objective, start, settings, pinned)
    needs_passes = settings.damping or settings.short_steps or settings.full_hessian
    first = None
    if not needs_passes and pinned is None:
        small = suits_full_steps(objective, start)
        if not small or compiles_always():
            solution = _minimise_by_quick_steps(objective, start, settings)
            if solution is not None:
                return solution
        if small:
            first = take_full_steps(
                objective, start, settings.max_iter, settings.tol, settings.progress
            )
            if first.converged[0] or first.n_iter[0] >= settings.max_iter:
                return first
    if settings.looped_tol and _is_lone_and_looped(objective, start):
        settings = replace(
            settings, tol=settings.looped_tol, looped_tol=None, defer_precision=settings.exact
        )
    if first is None:
        return run_passes(objective, start, settings, pinned)
    rest = replace(settings, max_iter=settings.max_iter - int(first.n_iter[0]))
    first.continue_with(slice(None), run_passes(objective, first.theta, rest, None))
    return first


def _minimise_each_within_constraints(
    objective: Objective, start: Array, settings: Settings, pinned: Array | None
) -> Solution:
    """Many problems first run together without inequalities, which may never come into play."""
    constraints = objective.constraints
    assert constraints is not None
    count = max(start.shape[1], len(objective.target))
    starts = np.broadcast_to(start, (len(start), count))
    held = np.zeros(starts.shape, dtype=bool) if pinned is None else pinned
    if count == 1:
        return minimise_under_constraints(objective, starts[:, 0], settings, held[:, 0])
    if constraints.is_equality.any():
        solution = Solution.at(starts, np.full(count, np.inf), Status.BAD_START)
    else:
        solution = minimise(replace(objective, constraints=None), start, settings, pinned)
    is_done = solution.converged & ~solution.degenerate & constraints.hold_at(solution.theta)
    silent = replace(settings, progress=Progress())
    for row in np.flatnonzero(~is_done)[:, None]:
        solution.n_iter[row] = 0
        given = starts[:, row[0]], silent, held[:, row[0]]
        solution.continue_with(row, minimise_under_constraints(objective.take(row), *given))
    return solution


def fails_by_noise(solution: Solution, settings: Settings) -> Array:
    """Among many problems, those that fit as well as the rest, but have no minimum to settle in.

    Noise does that, and no other start would help. Sparing them halves a noisy batch's work.
    """
    sound = solution.converged & ~solution.degenerate
    if settings.exact or sound.sum() < max(len(sound) / 2, _LEAST_FOR_COMPARISON) or sound.all():
        return np.zeros(len(sound), dtype=bool)
    usual, high = np.quantile(solution.cost[sound], [0.5, 0.999])
    # Among thousands of such problems some lie above any quantile, by chance.
    return ~sound & (solution.cost <= high + (high - usual) / 2)


def is_past_help(objective: Objective, solution: Solution, settings: Settings) -> Array:
    # Under another loss, a fit that has not converged may only need its true curvature.
    has_ended = (solution.converged & objective.loss.is_deviance) | objective.loss.is_squared
    return has_ended & fails_by_noise(solution, settings)


def is_worth_retrying(objective: Objective, solution: Solution) -> Array:
    """The degenerate fits, except those of an ODE, which would take 30 times as long."""
    return solution.degenerate & (not objective.integrates)


def _minimise_by_quick_steps(
    objective: Objective, start: Array, settings: Settings
) -> Solution | None:
    """Quick steps, and then `passes` for the problems left over; None if they do not apply."""
    count = max(start.shape[1], len(objective.target))
    work = count * objective.n_data
    if not objective.exact or not len(start):
        return None
    # A trace does not repay a small search, nor a small single fit that has more than squares.
    is_plain = objective.loss.is_squared and not objective.has_prior
    is_small = work < _LEAST_WORK and not objective.integrates and not compiles_always()
    if is_small and (settings.rough_only or (count == 1 and not is_plain)):
        return None
    max_iter = max(settings.max_iter, settings.max_quick_iter)
    is_unsure: Array | bool = False
    if objective.integrates and objective.loss.is_squared:
        tol = max(settings.tol, _INTEGRATED_TOL if settings.exact else _INTEGRATED_BATCH_TOL)
        by_differences = sums_of_integrated(objective, start)
        solution = take_quick_steps(
            objective, by_differences, start, max_iter, tol, settings.progress
        )
    elif objective.precision == EPS and (sums := objective.exact.sums(objective, start, work)):
        cost_of = None
        # A lone fit has a path and a callback, which need Python.
        if sums.loop and count > 1:
            from .compiled_steps import compiled_cost, take_compiled_steps

            solution = take_compiled_steps(objective, sums, start, max_iter, settings.tol)
            cost_of = partial(compiled_cost, objective, sums)
        else:
            solution = take_quick_steps(
                objective, sums, start, max_iter, settings.tol, settings.progress
            )
        if not sums.confirm(objective, solution.theta, cost_of):
            # The shortcut was wrong, and is now switched off.
            return _minimise_by_quick_steps(objective, start, settings)
    elif not is_small and (rough := _by_rough_differences(objective, start, settings)):
        # Only a sound factor shows that such slopes were good enough. Without one, a problem goes
        # on to `passes`, which keeps half of the steps.
        half = settings.max_iter // 2
        solution = take_quick_steps(objective, rough, start, half, settings.tol, settings.progress)
        is_unsure = np.isnan(solution.root[0, 0])
    else:
        return None
    rows = np.flatnonzero(_needs_passes(objective, solution, settings, is_unsure))
    if rows.size:
        rest = replace(settings, max_iter=settings.max_iter - int(solution.n_iter[rows].max()))
        later = run_passes(objective.take(rows), solution.theta[:, rows], rest, None)
        solution.continue_with(rows, later)
    return solution


def _by_rough_differences(
    objective: Objective, start: Array, settings: Settings
) -> NormalSums | None:
    """For least squares from one start, if a batch's digits will do and the model is batched."""
    is_batch = start.shape[1] == 1 < len(objective.target) and objective.sets is None
    is_smooth = objective.loss.is_squared and objective.precision == EPS
    is_quick = objective.exact and objective.exact.model.vectorized
    suits = is_batch and is_smooth and is_quick and not settings.exact
    return sums_of_batched(objective, start) if suits else None


def _needs_passes(
    objective: Objective, solution: Solution, settings: Settings, is_unsure: Array | bool
) -> Array:
    """Which problems go on after quick steps. Those marked `is_unsure` always do."""
    has_steps_left = solution.n_iter < settings.max_iter
    if objective.integrates and is_exploring.get():
        return np.zeros_like(has_steps_left)
    if settings.rough_only:
        return solution.status == Status.BAD_START
    if objective.loss.has_corner and not objective.loss.rounding:
        # Along an edge of the cost, quick steps get so short that they seem to have converged.
        return has_steps_left
    wanted = ~solution.converged | is_worth_retrying(objective, solution)
    return (wanted & ~is_past_help(objective, solution, settings) | is_unsure) & has_steps_left


def _is_lone_and_looped(objective: Objective, start: Array) -> bool:
    """Whether there is one problem, whose model takes a call for each point."""
    lone = start.shape[1] == len(objective.target) == 1 and objective.jacobian is None
    if not lone or not len(start) or not objective.batches:
        return False
    nearby = start + 1e-5 * np.arange(3) * np.where(start == 0, 1, start)
    return not objective.batches(np.clip(nearby, objective.lower, objective.upper))
