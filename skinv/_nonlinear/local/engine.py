"""The Newton engine: an opening for the easy problems, and then the passes for the others."""

from dataclasses import replace
from typing import Any

import numpy as np

from skinv._core.trace.compiled_loop import compiles_always
from skinv._core.typing import EPS, Array
from skinv._nonlinear.problem.calculus import Squares
from skinv._nonlinear.problem.objective import Objective

from .differences import (
    squares_by_differences,
)
from .gauss_newton import suits_full_steps, take_full_steps
from .passes import run_passes
from .quick_steps import take_quick_steps
from .solution import Settings, Solution

_INTEGRATED_TOL, _LEAST_FOR_COMPARISON = 1e-5, 200


def minimise(
    objective: Objective, start: Array, settings: Settings, pinned: Array | None = None
) -> Solution:
    """`start` has a column for each problem, or one for all. `pinned` parameters stay there."""
    careful = settings.damping or settings.short_steps or settings.full_hessian
    opening = None
    if not careful and pinned is None:
        small = suits_full_steps(objective, start)
        if (not small or compiles_always()) and (
            opened := _open_quickly(objective, start, settings)
        ):
            return opened
        if small:
            opening = take_full_steps(
                objective, start, settings.max_iter, settings.tol, settings.progress
            )
            if opening.converged[0] or opening.n_iter[0] >= settings.max_iter:
                return opening
    if settings.looped_tol and _is_lone_and_looped(objective, start):
        settings = replace(
            settings, tol=settings.looped_tol, looped_tol=None, thrifty=settings.exact
        )
    if opening is None:
        return run_passes(objective, start, settings, pinned)
    rest = replace(settings, max_iter=settings.max_iter - int(opening.n_iter[0]))
    opening.continue_with(slice(None), run_passes(objective, opening.theta, rest, None))
    return opening


def is_past_help(solution: Solution, settings: Settings) -> Array:
    """Among many problems, those that fit as well as the rest, but have no minimum to settle in.

    Noise does that, and no other attempt would mend it.
    """
    sound = solution.converged & ~solution.degenerate
    if settings.exact or sound.sum() < max(len(sound) / 2, _LEAST_FOR_COMPARISON) or sound.all():
        return np.zeros(len(sound), dtype=bool)
    return ~sound & (solution.cost <= np.quantile(solution.cost[sound], 0.999))


def _open_quickly(objective: Objective, start: Array, settings: Settings) -> Solution | None:
    """The easy problems need only their normal equations. The others are then taken together."""
    count = max(start.shape[1], len(objective.target))
    work = count * objective.n_data
    if not objective.exact or not len(start) or settings.scouting:
        return None
    tol, most = settings.tol, max(settings.max_iter, settings.max_quick_iter)
    squares: Any = objective.precision == EPS and objective.exact.squares(objective, start, work)
    if objective.exact.model.integrates and objective.loss.is_squared:
        squares, tol = squares_by_differences(objective, start), max(tol, _INTEGRATED_TOL)
    if not squares:
        return None
    solution = take_quick_steps(objective, squares, start, most, tol, settings.progress)
    if isinstance(squares, Squares) and not squares.confirm(objective, solution.theta):
        return _open_quickly(objective, start, settings)
    wanted = (~solution.converged | solution.degenerate) & (solution.n_iter < settings.max_iter)
    if (rows := np.flatnonzero(wanted & ~is_past_help(solution, settings))).size:
        rest = replace(settings, max_iter=settings.max_iter - int(solution.n_iter[rows].max()))
        later = run_passes(objective.take(rows), solution.theta[:, rows], rest, None)
        solution.continue_with(rows, later)
    return solution


def _is_lone_and_looped(objective: Objective, start: Array) -> bool:
    lone = start.shape[1] == len(objective.target) == 1 and objective.jacobian is None
    if not lone or not len(start) or not objective.batches:
        return False
    nearby = start + 1e-5 * np.arange(3) * np.where(start == 0, 1, start)
    return not objective.batches(np.clip(nearby, objective.lower, objective.upper))
