"""A local fit from the user's start, or from the best start that can be found."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skinv._core.model.parameters import Origin
from skinv._core.progress import Progress
from skinv._core.reasons import Reason
from skinv._core.typing import Array
from skinv._core.warnings import Notice, silenced
from skinv._nonlinear.local.engine import minimise
from skinv._nonlinear.local.fitting import Method, fit
from skinv._nonlinear.local.solution import Settings, Solution, Status
from skinv._nonlinear.problem.objective import cost_of_rounding
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.patterns import (
    FAINT,
    STRONG,
    Strength,
    has_pattern,
    residuals_in_order,
)
from skinv._nonlinear.results.single import NonlinearFit, descend
from skinv._nonlinear.results.verdict import OF_RESIDUALS, judge

from .peaks import has_peaks, peaks_of, place_peaks
from .poles import POLE_PENALTY, has_pole
from .search import LOOPED_BUDGET, StartSearch
from .surrogate import in_natural_units, is_exact, made_feasible, on_fewer_rows
from .twins import conventional_twins, plainest_twins, refitted_twins

# Random draws find nothing among more free parameters than this.
MOST_SEARCHED = 30
# With fewer values, a batched search costs so little that it always runs.
_MANY_VALUES = 600
# After this many iterations, a phase may have drifted by whole turns.
_MANY_ITERATIONS = 100
# For a model that cannot be batched: the evaluations allowed for a probe, and for finding twins.
_PROBE_BUDGET = 10
_TWIN_BUDGET = 80
_UNSETTLED = (
    "The search for a start did not settle, and the residuals follow a pattern, so a better fit "
    "may exist. Pass p0, or bounds to MultiStartInverter; else the model may lack a term."
)


# A local fit from the problem's start.
Descent = Callable[[Problem], NonlinearFit]


def _is_flawed(solution: Solution) -> bool:
    return bool(solution.status[0] or solution.degenerate[0])


def _params_of(result: NonlinearFit) -> Array:
    return result.problem.space.to_params(result.solution.theta)


def _started_at(problem: Problem, params: Array) -> Problem:
    return replace(problem, space=problem.space.started_at(params))


def _leaves_pattern(result: NonlinearFit, strength: Strength) -> bool:
    problem, theta = result.problem, result.solution.theta
    residual = residuals_in_order(problem, problem.objective(), theta)
    return bool(has_pattern(residual, len(theta), strength)[0])


def is_doubtful(result: NonlinearFit) -> bool:
    """Whether another start might do better."""
    problem, solution = result.problem, result.solution
    if _is_flawed(solution):
        return True
    objective = problem.objective()
    if objective.loss.is_squared and is_exact(solution.cost, objective.target)[0]:
        return False
    dof = np.array([objective.n_data - len(solution.theta)])
    if judge(problem, objective, solution.theta, solution.cost, dof)[0]:
        return True
    return _leaves_pattern(result, FAINT)


class Starts(NamedTuple):
    """Parameters to start from, best first, and whether a search can be said to have settled."""

    params: list[Array]
    settled: bool


def search_starts(problem: Problem, open_: Array, known: Array | None) -> Starts:
    """Search the `open_` parameters. `known` is a minimum to beat, and is not returned."""
    natural = in_natural_units(problem)
    space = natural.space
    others = [other.start for other in space.other_starts()[:2]]
    probes = np.column_stack(
        [space.generic_point(), *others, space.start if known is None else known]
    )
    with problem.model.exploring(space.start, _PROBE_BUDGET):
        natural = on_fewer_rows(natural, probes)
    model = natural.model
    if model.layout is None:
        with model.exploring(space.start, _PROBE_BUDGET):
            model.probe(probes)
    with model.exploring(space.start, LOOPED_BUDGET - _TWIN_BUDGET - 2 * _PROBE_BUDGET):
        search = StartSearch(natural, natural.objective(), open_)
        given = None if known is None else space.to_theta(known[:, None])
        # The search ranks by squares, so under another loss the runner-up may be the best.
        n_kept = 1 if problem.loss.is_squared else 2
        found = search.run(given)[:, :n_kept]
    if given is not None:
        found = found[:, (found != given).any(axis=0)]
    if found.size:
        with model.exploring(space.start, _TWIN_BUDGET):
            found = plainest_twins(search.objective, found, open_)
            if model.vectorized and problem.has_curve:
                found = refitted_twins(search.objective, found, open_, search.linear, search.X)
                found = plainest_twins(search.objective, found, open_)
            found = made_feasible(natural.objective(), found, search.linear)
    if model is not problem.model:
        problem.model.n_evaluations += model.n_evaluations
    return Starts(list(space.to_params(found).T), search.settled)


def _penalised_cost(result: NonlinearFit) -> float:
    problem = result.problem
    cost = float(result.solution.cost[0])
    with silenced():
        pole = 0 < cost < np.inf and has_pole(problem.model, problem.data.X, _params_of(result))[0]
    return cost * (POLE_PENALTY if pole else 1)


def _is_better(other: NonlinearFit, result: NonlinearFit) -> bool:
    """Whether `other` is clearly better. Of two twins, the one found first stays."""
    theirs, ours = other.solution, result.solution
    margin = 1e-6 * abs(theirs.cost[0]) + cost_of_rounding(other.problem.objective())
    if abs(theirs.cost[0] - ours.cost[0]) <= margin:
        return _is_flawed(ours) and not _is_flawed(theirs)
    return _penalised_cost(other) < _penalised_cost(result)


def _improve(
    result: NonlinearFit, problem: Problem, open_: Array, descent: Descent
) -> NonlinearFit:
    """The better of this result and the fits from the starts that a search finds."""
    sound = result.solution.cost[0] < np.inf and not _is_flawed(result.solution)
    starts = search_starts(problem, open_, _params_of(result)[:, 0] if sound else None)
    for start in starts.params:
        other = descent(_started_at(problem, start))
        if _is_better(other, result):
            result = other
    if not starts.settled and not result.solution.status[0] and _leaves_pattern(result, STRONG):
        result.notices = [Notice(_UNSETTLED)]
    return result


def _in_plainest_form(
    result: NonlinearFit, problem: Problem, open_: Array, descent: Descent
) -> NonlinearFit:
    """The sign of a width is chance without a start, and so is a phase after many iterations."""
    solution, space = result.solution, result.problem.space
    by_chance = (solution.theta[open_] < 0).any() or solution.n_iter[0] > _MANY_ITERATIONS
    if not by_chance or _is_flawed(solution):
        return result
    with problem.model.exploring(space.to_params(solution.theta)[:, 0], _TWIN_BUDGET):
        twin = plainest_twins(result.problem.objective(), solution.theta, open_)
    if (twin == solution.theta).all():
        return result
    return descent(replace(problem, space=space.started_at(space.to_params(twin)[:, 0])))


def _from_plain_start(problem: Problem, descent: Descent) -> NonlinearFit:
    """The user did not choose this start, so a model that fails there is no error yet."""
    if problem.jac is None or problem.objective().energy(problem.start)[0] < np.inf:
        return descent(problem)
    return NonlinearFit(problem, Solution.at(problem.start, np.full(1, np.inf), Status.BAD_START))


def _from_peaks(problem: Problem, descent: Descent) -> NonlinearFit:
    """The general search adds little to such a start, unless there is only one peak."""
    space = problem.space
    result = descent(_started_at(problem, place_peaks(problem)))
    if len(peaks_of(problem)) == 1 and is_doubtful(result):
        return _improve(result, problem, space.not_given(), descent)
    return result


def _with_search(problem: Problem, descent: Descent) -> NonlinearFit:
    """First from the plain start, whose result stays unless a search finds a better one."""
    guessed = problem.space.not_given(Origin.GUESSED)
    result = _in_plainest_form(_from_plain_start(problem, descent), problem, guessed, descent)
    is_cheap = problem.model.vectorized and problem.model.size < _MANY_VALUES
    if guessed.any() and (is_cheap or is_doubtful(result)):
        result = _improve(result, problem, guessed, descent)
    # A default in the signature is the user's start too, as long as it works.
    with_defaults = problem.space.not_given()
    if (with_defaults != guessed).any() and is_doubtful(result):
        result = _improve(result, problem, with_defaults, descent)
    return result


def _in_conventional_form(result: NonlinearFit, problem: Problem, descent: Descent) -> NonlinearFit:
    theta = problem.space.to_theta(_params_of(result))
    twin = conventional_twins(problem, problem.objective(), theta)
    if (twin == theta).all():
        return result
    return descent(_started_at(problem, problem.space.to_params(twin)[:, 0]))


def fit_locally(
    problem: Problem, settings: Settings, progress: Progress, method: Method = minimise
) -> NonlinearFit:
    """Descend by `method`, with a search for whatever part of the start the user left open."""
    descent = partial(descend, settings=replace(settings, progress=progress), method=method)
    has_start = problem.space.origin is None
    if not has_start and has_peaks(problem):
        result = _from_peaks(problem, descent)
    elif not has_start and len(problem.space.free) <= MOST_SEARCHED:
        result = _with_search(problem, descent)
    else:
        result = descent(problem)
    if result.solution.cost[0] == np.inf:
        problem.check_start()
    if not has_start and hasattr(problem.model.function, "_conventional"):
        result = _in_conventional_form(result, problem, descent)
    return result


def find_rival(result: NonlinearFit) -> tuple[Array, float] | None:
    """For a doubtful fit from the user's start: parameters that fit far better, and their cost."""
    problem, solution, errors = result.problem, result.solution, result.errors
    assert errors is not None
    doubts = OF_RESIDUALS | Reason.STALLED | Reason.UNRESPONSIVE | Reason.UNDETERMINED
    if not result.reasons & doubts:
        return None
    if not problem.model.vectorized or not 0 < len(solution.theta) <= MOST_SEARCHED:
        return None
    objective = problem.objective()
    evaluations = problem.model.n_evaluations
    starts = search_starts(problem, np.ones(len(solution.theta), dtype=bool), None).params
    if not starts:
        return None
    start = problem.space.to_theta(starts[0][:, None])
    with problem.model.exploring(starts[0], LOOPED_BUDGET):
        other = fit(objective, start, Settings(max_iter=50, exact=False), persist=False)
    problem.model.n_evaluations = evaluations
    gain = solution.cost[0] - other.cost[0]
    # Twenty units of chi-square, at the rival's noise level, are far beyond chance.
    if gain > 20 * abs(other.cost[0]) / max(errors.dof[0], 1) + cost_of_rounding(objective):
        return problem.space.to_params(other.theta)[:, 0], float(other.cost[0])
    return None
