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
from skinv._nonlinear.results.patterns import residuals_in_order, serial_correlation
from skinv._nonlinear.results.single import NonlinearFit, descend
from skinv._nonlinear.results.verdict import OF_RESIDUALS, judge

from .finishing import conventional_twins, made_feasible, plainest_twins, refitted_twins
from .peaks import has_peaks, peaks_of, place_peaks
from .poles import has_pole
from .search import LOOPED_BUDGET, POLE_PENALTY, StartSearch
from .surrogate import in_natural_units, on_fewer_rows

MOST_SEARCHED = 30
_MANY_VALUES, _LONG_WALK = 600, 100
_UNSETTLED = (
    "The search for a start did not settle, and the residuals follow a pattern, so a better fit "
    "may exist. Pass p0, or bounds to MultiStartInverter; else the model may lack a term."
)


def is_doubtful(result: NonlinearFit, strictly: bool = False) -> bool:
    """Whether another start might do better. `strictly` counts a fainter pattern in residuals."""
    problem, solution = result.problem, result.solution
    if solution.status[0] or solution.degenerate[0]:
        return True
    objective, theta = problem.objective(), solution.theta
    count = objective.n_data
    if solution.cost[0] <= 1e-20 * np.sum(objective.target**2) and objective.loss.is_squared:
        return False
    if judge(problem, objective, theta, solution.cost, np.array([count - len(theta)]))[0]:
        return True
    correlation = serial_correlation(residuals_in_order(problem, objective, theta))[0]
    return bool(correlation > (1.5 if strictly else 2.0) / np.sqrt(count) - len(theta) / count)


class Starts(NamedTuple):
    """Parameters to start from, best first, and whether a search can be said to have settled."""

    params: list[Array]
    settled: bool


def search_starts(problem: Problem, open_: Array, known: Array | None) -> Starts:
    """`known` is a minimum to beat."""
    natural = in_natural_units(problem)
    space = natural.space
    others = [other.start for other in space.other_starts()[:2]]
    probes = np.column_stack(
        [space.generic_point(), *others, space.start if known is None else known]
    )
    with problem.model.exploring(space.start, 10):
        natural = on_fewer_rows(natural, probes)
    model = natural.model
    if model.layout is None:
        with model.exploring(space.start, 10):
            model.probe(probes)
    with model.exploring(space.start, LOOPED_BUDGET - 100):
        search = StartSearch(natural, natural.objective(), open_)
        given = None if known is None else space.to_theta(known[:, None])
        found = search.run(given)[:, : 1 if problem.loss.is_squared else 2]
    if given is not None:
        found = found[:, (found != given).any(axis=0)]
    if found.size:
        with model.exploring(space.start, 80):
            found = plainest_twins(search.objective, found, open_)
            if model.vectorized and problem.has_curve:
                found = refitted_twins(search.objective, found, open_, search.linear, search.X)
                found = plainest_twins(search.objective, found, open_)
            found = made_feasible(natural.objective(), found, search.linear)
    if model is not problem.model:
        problem.model.n_evaluations += model.n_evaluations
    return Starts(list(space.to_params(found).T), search.settled)


def _handicapped_cost(result: NonlinearFit) -> float:
    problem, cost = result.problem, float(result.solution.cost[0])
    params = problem.space.to_params(result.solution.theta)
    with silenced():
        pole = 0 < cost < np.inf and has_pole(problem.model, problem.data.X, params)[0]
    return cost * (POLE_PENALTY if pole else 1)


def _is_better(other: NonlinearFit, result: NonlinearFit) -> bool:
    """Clearly so: of twins, such as a width of either sign, the first stays."""
    theirs, ours = other.solution, result.solution
    margin = 1e-6 * abs(theirs.cost[0]) + cost_of_rounding(other.problem.objective())
    if abs(theirs.cost[0] - ours.cost[0]) <= margin:
        flawed = [bool(each.status[0] or each.degenerate[0]) for each in (theirs, ours)]
        return flawed[0] < flawed[1]
    return _handicapped_cost(other) < _handicapped_cost(result)


def _improve(
    result: NonlinearFit, problem: Problem, open_: Array, descent: Callable[[Problem], NonlinearFit]
) -> NonlinearFit:
    solution = result.solution
    known = result.problem.space.to_params(solution.theta)[:, 0]
    sound = solution.cost[0] < np.inf and not (solution.status[0] or solution.degenerate[0])
    starts = search_starts(problem, open_, known if sound else None)
    for start in starts.params:
        other = descent(replace(problem, space=problem.space.started_at(start)))
        if _is_better(other, result):
            result = other
    if not starts.settled and not result.solution.status[0]:
        residual = residuals_in_order(
            result.problem, result.problem.objective(), result.solution.theta
        )
        if serial_correlation(residual)[0] > max(0.5, 3 / np.sqrt(residual.size)):
            result.notices = [Notice(_UNSETTLED)]
    return result


def _in_plainest_form(
    result: NonlinearFit, problem: Problem, open_: Array, descent: Callable[[Problem], NonlinearFit]
) -> NonlinearFit:
    """The sign of a width is chance without a start, and so is a phase after a long walk."""
    solution, space = result.solution, result.problem.space
    by_chance = (solution.theta[open_] < 0).any() or solution.n_iter[0] > _LONG_WALK
    if not by_chance or solution.status[0] or solution.degenerate[0]:
        return result
    with problem.model.exploring(space.to_params(solution.theta)[:, 0], 80):
        twin = plainest_twins(result.problem.objective(), solution.theta, open_)
    if (twin == solution.theta).all():
        return result
    return descent(replace(problem, space=space.started_at(space.to_params(twin)[:, 0])))


def _from_plain_start(problem: Problem, descent: Callable[[Problem], NonlinearFit]) -> NonlinearFit:
    """The user did not choose this start, so a model that fails there is no error yet."""
    if problem.jac is None or problem.objective().energy(problem.start)[0] < np.inf:
        return descent(problem)
    return NonlinearFit(problem, Solution.at(problem.start, np.full(1, np.inf), Status.BAD_START))


def _from_peaks(problem: Problem, descent: Callable[[Problem], NonlinearFit]) -> NonlinearFit:
    """The general search adds little to such a start, unless there is only one peak."""
    space = problem.space
    result = descent(replace(problem, space=space.started_at(place_peaks(problem))))
    if len(peaks_of(problem)) == 1 and is_doubtful(result):
        return _improve(result, problem, space.not_given(), descent)
    return result


def fit_locally(
    problem: Problem, settings: Settings, progress: Progress, method: Method = minimise
) -> NonlinearFit:
    """First from the plain start, whose result stays unless a search finds a better one."""
    settings = replace(settings, progress=progress)
    space, descent = problem.space, partial(descend, settings=settings, method=method)
    if space.origin is None or (len(space.free) > MOST_SEARCHED and not has_peaks(problem)):
        result = descent(problem)
    elif has_peaks(problem):
        result = _from_peaks(problem, descent)
    else:
        guessed, open_ = space.not_given(Origin.GUESSED), space.not_given()
        result = _in_plainest_form(_from_plain_start(problem, descent), problem, guessed, descent)
        cheap = problem.model.vectorized and problem.model.size < _MANY_VALUES
        if guessed.any() and (cheap or is_doubtful(result, problem.model.vectorized)):
            result = _improve(result, problem, guessed, descent)
        # A default in the signature is the user's start too, as long as it works.
        if (open_ != guessed).any() and is_doubtful(result):
            result = _improve(result, problem, open_, descent)
    if result.solution.cost[0] == np.inf:
        problem.check_start()
    if space.origin is not None and hasattr(problem.model.function, "_conventional"):
        theta = space.to_theta(result.problem.space.to_params(result.solution.theta))
        twin = conventional_twins(problem, problem.objective(), theta)
        if (twin != theta).any():
            result = descent(replace(problem, space=space.started_at(space.to_params(twin)[:, 0])))
    return result


def find_rival(result: NonlinearFit) -> tuple[Array, float] | None:
    """For a doubtful fit from the user's start: parameters that fit far better, and their cost."""
    problem, solution, errors = result.problem, result.solution, result.errors
    assert errors is not None
    if not result.reasons & (
        OF_RESIDUALS | Reason.STALLED | Reason.UNRESPONSIVE | Reason.UNDETERMINED
    ):
        return None
    if not problem.model.vectorized or not 0 < len(solution.theta) <= MOST_SEARCHED:
        return None
    objective, evaluations = problem.objective(), problem.model.n_evaluations
    starts = search_starts(problem, np.ones(len(solution.theta), dtype=bool), None).params
    if not starts:
        return None
    with problem.model.exploring(starts[0], LOOPED_BUDGET):
        other = fit(
            objective,
            problem.space.to_theta(starts[0][:, None]),
            Settings(50, exact=False),
            persist=False,
        )
    problem.model.n_evaluations = evaluations
    gain = solution.cost[0] - other.cost[0]
    if gain > 20 * abs(other.cost[0]) / max(errors.dof[0], 1) + cost_of_rounding(objective):
        return problem.space.to_params(other.theta)[:, 0], float(other.cost[0])
    return None
