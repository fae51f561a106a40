"""What the global searches share: a finite box, a polish, and surviving Ctrl-C."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from skinv._core.arguments import check_option
from skinv._core.model.parameters import WIDE_RATIO
from skinv._core.progress import Progress
from skinv._core.typing import Array
from skinv._core.warnings import list_names
from skinv._nonlinear.local.checks import linear_mask
from skinv._nonlinear.local.fitting import fit
from skinv._nonlinear.local.solution import Settings, Solution, Status
from skinv._nonlinear.local.watch import follow
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.errors import Uncertainty
from skinv._nonlinear.results.single import NonlinearFit, read_settings

from .landscape import Landscape
from .multistart import run_from

_SPREAD_POINTS = 24


class SearchOptions(Protocol):
    """The arguments that every global search has."""

    p0: Any
    polish: bool
    max_iter: int
    tol: float | None


def open_sides(problem: Problem, linear: Array) -> Array:
    """Which of the parameters to be searched lack a finite bound."""
    lower, upper = problem.space.box
    return ~np.isfinite(upper - lower)[:, 0] & ~linear


def run_search(
    estimator: SearchOptions,
    problem: Problem,
    progress: Progress,
    explore: Callable[[Problem, Landscape], None],
    review: Callable[[NonlinearFit], None] | None = None,
) -> NonlinearFit:
    """`explore` covers the landscape, and `review` may add notices to the polished result."""
    check_option("polish", estimator.polish, (True, False))
    settings = read_settings(estimator.max_iter, estimator.tol)
    space, model = problem.space, problem.model
    linear = linear_mask(problem)
    if (unbounded := open_sides(problem, linear)).any():
        names = list_names([space.names[index] for index in space.free], unbounded)
        raise ValueError(
            f"{type(estimator).__name__} needs finite bounds on what it searches, but has none for "
            f"{names}. Pass bounds (above zero for log_params), or use fixed or linear_params."
        )
    given_logs = space.is_log
    if model.integrates and not space.constraints:
        # The rates of an ODE that are known only to within decades are best sought as logarithms.
        is_wide = (space.lower > 0) & (space.upper >= WIDE_RATIO * space.lower)
        is_wide[space.free[linear]] = False
        space = replace(space, is_log=given_logs | is_wide)
        problem = replace(problem, space=space)
    follow(progress, problem)
    start = None if estimator.p0 is None else problem.start
    landscape = Landscape(problem.objective(), problem.start, linear, progress, start)
    landscape.interrupted = lambda: model.interrupted
    result = NonlinearFit(problem, landscape.best, landscape.fitted)

    def cover() -> None:
        if landscape.size:
            explore(problem, landscape)
        else:
            landscape.at_theta(np.empty((0, 1)))
            landscape.count_iteration()
        if estimator.polish and landscape.candidates is not None:
            run_from(landscape, landscape.candidates, settings)

    try:
        model.absorbs_interrupts = True
        if model.has_solver(space.start):
            # Most of a box is absurd for a solver, which would spend its time there.
            with model.exploring(space.start):
                cover()
        if landscape.best.cost[0] == np.inf:
            cover()
        if landscape.best.cost[0] == np.inf:
            raise ValueError(
                "The misfit is NaN or inf at every point tried. Check the model, and give "
                "bounds inside which it is finite."
            )
        result.visited = space.to_params(_visited(landscape))
        _hold_integers(result)
        if estimator.polish:
            result.solution = _polished(result, settings)
        _restore_logs(result, given_logs)
        if model.interrupted:
            raise KeyboardInterrupt
        if review is not None:
            review(result)
    except KeyboardInterrupt:
        if result.solution.cost[0] == np.inf:
            raise
        _restore_logs(result, given_logs)
        _mark_interrupted(result, problem)
    finally:
        model.absorbs_interrupts = False
    return result


def _restore_logs(result: NonlinearFit, is_log: Array) -> None:
    """Go back to the user's coordinates, in which the errors are stated."""
    searched, solution = result.problem.space, result.solution
    if (searched.is_log == is_log).all():
        return
    space = replace(searched, is_log=is_log)
    points = space.to_theta(searched.to_params(np.column_stack([*solution.path, solution.theta])))
    solution.path, solution.theta = list(points.T[:-1]), points[:, -1:]
    solution.root[:] = np.nan
    result.problem = replace(result.problem, space=space)


def _mark_interrupted(result: NonlinearFit, problem: Problem) -> None:
    """Keep the best point so far, and spend no more evaluations on its errors."""
    problem.model.interrupted = True
    solution = result.solution
    solution.status[0] = Status.INTERRUPTED
    misfit = solution.cost - problem.penalty(result.problem.space.to_params(solution.theta))
    result.errors = Uncertainty.unknown(result.problem, misfit)


def _visited(landscape: Landscape) -> Array:
    """Points from all over the box, at which batched evaluation can be confirmed."""
    theta = landscape.visited
    if theta is None:
        theta = landscape.to_theta(
            np.random.default_rng(0).random((landscape.size, _SPREAD_POINTS))
        )
    whole = np.repeat(landscape.best.theta, theta.shape[1], axis=1)
    whole[~landscape.linear] = theta
    return whole


def _hold_integers(result: NonlinearFit) -> None:
    """From here on, integer parameters count as fixed at their best values."""
    problem, solution = result.problem, result.solution
    if not (held := problem.model.convention.integers):
        return
    space = problem.space
    params = space.to_params(solution.theta)[:, 0]
    result.fitted["path_"] = space.to_params(np.array(solution.path).T).T
    result.fitted["history_"] = np.array(solution.history)
    lower, upper = space.lower.copy(), space.upper.copy()
    lower[held] = upper[held] = params[held]
    result.problem = replace(problem, space=replace(space, start=params, lower=lower, upper=upper))
    result.solution = Solution.at(result.problem.start, solution.cost, n_iter=solution.n_iter[0])


def _polished(result: NonlinearFit, settings: Settings) -> Solution:
    found = result.solution
    polished = fit(result.problem.objective(), found.theta, settings)
    # The engine goes uphill by rounding errors at most, but a smoothed loss may go further.
    smoothed = result.problem.loss.has_corner
    if smoothed and not polished.cost[0] <= found.cost[0] + 1e-9 * abs(found.cost[0]):
        return found
    barely_moved = np.allclose(polished.theta, found.theta, rtol=1e-9, atol=0)
    if barely_moved and found.cost[0] < polished.cost[0]:
        polished.theta, polished.cost = found.theta.copy(), found.cost.copy()
    # n_iter_ counts the steps of the search alone.
    polished.n_iter[0] = 0
    found.continue_with(slice(None), polished)
    return found
