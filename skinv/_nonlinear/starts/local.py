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
from skinv._nonlinear.results.verdict import OF_RESIDUALS, judge, misses_feature

from .peaks import has_peaks, other_placings, peaks_of, place_peaks
from .poles import POLE_PENALTY, has_pole
from .scales import DataScales
from .search import LOOPED_BUDGET, StartSearch
from .surrogate import (
    as_histogram,
    as_squares,
    features_of,
    in_natural_units,
    is_exact,
    made_feasible,
    on_fewer_rows,
)
from .twins import conventional_twins, plainest_twins, refitted_twins

# Random draws find nothing among more free parameters than this.
MOST_SEARCHED = 30
# With fewer values, a batched search costs so little that it always runs.
_MANY_VALUES = 600
# For a model that cannot be batched: the evaluations allowed for a probe, and for finding twins.
_PROBE_BUDGET = 10
_TWIN_BUDGET = 80
_MOST_FEATURES = 6
# A femtofarad. With less, (i w)^(n + 4) can stand in for (i w)^n, whose phase it has.
_LEAST_ELEMENT = 1e-15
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


def _misses_feature(result: NonlinearFit) -> bool:
    problem, solution = result.problem, result.solution
    if solution.cost[0] == np.inf:
        return True
    return bool(misses_feature(problem, problem.objective(), solution.theta, solution.cost)[0])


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


def _finite_probes(problem: Problem, scales: DataScales, known: Array | None) -> Array:
    """A few parameter sets at which to try shortcuts. The model may fail at the plain start."""
    space, model = problem.space, problem.model
    others = [other.start for other in space.other_starts()[:2]]
    probes = np.column_stack(
        [space.generic_point(), *others, space.start if known is None else known]
    )
    if model.layout is not None:
        return probes
    drawn = space.to_params(scales.draw(np.random.default_rng(0), *space.box, _PROBE_BUDGET))
    with model.exploring(space.start, _PROBE_BUDGET):
        is_finite = np.asarray(np.isfinite(model.plain(probes)).all(axis=1))
        if is_finite[[0, -1]].all():
            return probes
        drawn = drawn[:, np.isfinite(model.plain(drawn)).all(axis=1)]
    return np.hstack([drawn, probes[:, is_finite]]) if drawn.size or is_finite.any() else probes


def _surrogate(problem: Problem, known: Array | None = None) -> tuple[Problem, DataScales]:
    """A small problem in natural units on which to seek a start, and the scales of all the data.

    What the `known` parameters leave unexplained gets special attention.
    """
    natural = in_natural_units(problem)
    data = natural.data
    features = features_of(natural, _MOST_FEATURES)
    if known is not None and problem.model.size >= _MANY_VALUES:
        features = features_of(natural, _MOST_FEATURES // 2, known) + features
    values = (
        problem.loss.best_predictions(data.values[None])[0] if natural.has_curve else data.values
    )
    scales = DataScales(data.X[data.row_of_value], values, features)
    probes = _finite_probes(natural, scales, known)
    with problem.model.exploring(natural.space.start, _PROBE_BUDGET):
        natural = on_fewer_rows(natural, probes, features)
    if natural.model.layout is None:
        with natural.model.exploring(natural.space.start, _PROBE_BUDGET):
            natural.model.probe(probes)
    return natural, scales


def _is_complex(problem: Problem) -> bool:
    return problem.data.y.dtype.kind == "c"


def search_starts(problem: Problem, open_: Array, known: Array | None) -> Starts:
    """Search the `open_` parameters. `known` is a minimum to beat, and is not returned."""
    natural, scales = _surrogate(problem, known)
    space, model = natural.space, natural.model
    given = None if known is None else space.to_theta(known[:, None])
    objectives = [natural.objective()]
    if _is_complex(problem) and model.vectorized:
        # The elements of a circuit are positive, and among those its minimum is easier to find.
        whole = objectives[0]
        may_be_positive = open_[:, None] & (whole.upper > _LEAST_ELEMENT)
        lower = np.where(may_be_positive, np.maximum(whole.lower, _LEAST_ELEMENT), whole.lower)
        objectives.insert(0, replace(whole, lower=lower))
    starts = []
    for objective in objectives:
        with model.exploring(space.start, LOOPED_BUDGET - _TWIN_BUDGET - 4 * _PROBE_BUDGET):
            search = StartSearch(natural, objective, open_, scales)
            found = search.run(given if objective is objectives[-1] else None)
            is_done = bool(found.size) and search.is_noise(found[:, :1])
        if model is not problem.model and found.shape[1] > 1:
            # A sample of the rows may have ranked them otherwise than all rows do.
            with problem.model.exploring(space.start, _PROBE_BUDGET):
                costs = in_natural_units(problem).objective().energy(found)
            found = found[:, np.argsort(search.with_penalty(found, costs), kind="stable")]
        # The search ranks by squares, so under another loss the runner-up may be the best.
        found = found[:, : 1 if problem.loss.is_squared else 2]
        if given is not None:
            found = found[:, (found != given).any(axis=0)]
        if found.size:
            with model.exploring(space.start, _TWIN_BUDGET):
                found = plainest_twins(search.objective, found, open_)
                found = made_feasible(natural.objective(), found, search.linear)
        starts += list(space.to_params(found).T)
        if is_done:
            break
    if model is not problem.model:
        problem.model.n_evaluations += model.n_evaluations
    return Starts(starts, search.settled)


def _penalised_cost(result: NonlinearFit) -> float:
    problem = result.problem
    cost = float(result.solution.cost[0])
    with silenced():
        pole = 0 < cost < np.inf and has_pole(problem.model, problem.data.X, _params_of(result))[0]
    if _is_complex(problem) and (_params_of(result) < 0).any():
        # A negative value must gain four units of chi-square, or two standard deviations.
        cost *= 1 + 4 / problem.model.size
    return cost * (POLE_PENALTY if pole else 1)


def _is_better(other: NonlinearFit, result: NonlinearFit) -> bool:
    """Whether `other` is clearly better. Of two twins, the one found first stays."""
    theirs, ours = other.solution, result.solution
    margin = 1e-6 * abs(theirs.cost[0]) + cost_of_rounding(other.problem.objective())
    # The likelihood of a density can rise without end, as a component shrinks onto one sample.
    is_unbounded = not other.problem.loss.takes_y and _is_flawed(ours) != _is_flawed(theirs)
    if is_unbounded or abs(theirs.cost[0] - ours.cost[0]) <= margin:
        return _is_flawed(ours) and not _is_flawed(theirs)
    return _penalised_cost(other) < _penalised_cost(result)


def _improve(
    result: NonlinearFit,
    problem: Problem,
    open_: Array,
    descent: Descent,
    searched: Problem | None = None,
) -> NonlinearFit:
    """The better of this result and the fits from the starts that a search finds.

    The search may run on another problem, `searched`, with the same parameters.
    """
    sound = result.solution.cost[0] < np.inf and not _is_flawed(result.solution)
    if searched is None:
        starts = search_starts(problem, open_, _params_of(result)[:, 0] if sound else None)
    else:
        starts = search_starts(searched, open_, None)
    for start in starts.params:
        other = descent(_started_at(problem, start))
        if _is_better(other, result):
            result = other
    if not starts.settled and not result.solution.status[0] and _leaves_pattern(result, STRONG):
        result.notices = [Notice(_UNSETTLED)]
    result.searched = True
    return result


def _in_plainest_form(
    result: NonlinearFit, problem: Problem, open_: Array, descent: Descent, is_plain: bool
) -> NonlinearFit:
    """Which twin a search lands on is chance, so every fit takes the same one.

    A fit from the plain start keeps the order of its terms, on which programs may rely.
    """
    if not open_.any() or result.solution.cost[0] == np.inf or result.solution.status[0]:
        return result
    params = _params_of(result)
    natural = in_natural_units(problem)
    space = natural.space
    theta = space.to_theta(params)
    with problem.model.exploring(params[:, 0], _TWIN_BUDGET):
        twin = plainest_twins(natural.objective(), theta, open_)
        if problem.has_curve and problem.model.vectorized:
            natural = on_fewer_rows(
                natural,
                params,
                features_of(natural, _MOST_FEATURES) if problem.model.size >= _MANY_VALUES else [],
            )
            squares = as_squares(natural, natural.objective())
            twin = refitted_twins(squares, twin, open_, problem.data.X, only_aliases=is_plain)
        twin = conventional_twins(natural, natural.objective(), twin)
    if (twin == theta).all():
        return result
    other = descent(_started_at(problem, space.to_params(twin)[:, 0]))
    other.notices, other.searched = result.notices, result.searched
    return result if _is_better(result, other) else other


def _from_plain_start(
    problem: Problem, sample: Problem | None, descent: Descent, quiet: Descent
) -> NonlinearFit:
    """The user did not choose this start, so a model that fails there is no error yet.

    On a long record it is tried on a sample first, since a hopeless fit takes many steps. A model
    with a solver inside is first tried with a limit on its work.
    """
    failed = NonlinearFit(problem, Solution.at(problem.start, np.full(1, np.inf), Status.BAD_START))
    if problem.jac is not None and problem.objective().energy(problem.start)[0] == np.inf:
        return failed
    if sample is None and not problem.model.has_solver(problem.space.start):
        return descent(problem)
    sample = sample or problem
    with sample.model.exploring(problem.space.start, LOOPED_BUDGET):
        first = quiet(sample)
        is_lost = _is_flawed(first.solution) if sample is problem else is_doubtful(first)
        if first.solution.cost[0] == np.inf or is_lost:
            return failed
    return descent(_started_at(problem, _params_of(first)[:, 0]))


def _from_peaks(problem: Problem, descent: Descent) -> NonlinearFit:
    """The general search adds little to such a start, unless there is only one peak."""
    space = problem.space
    result = descent(_started_at(problem, place_peaks(problem)))
    result.searched = True
    for attempt in other_placings(problem):
        if not is_doubtful(result) and not features_of(problem, 1, _params_of(result)[:, 0]):
            return result
        other = descent(_started_at(problem, attempt(_params_of(result)[:, 0])))
        other.searched = True
        result = other if _is_better(other, result) else result
    if len(peaks_of(problem)) <= 1 and is_doubtful(result):
        return _improve(result, problem, space.not_given(), descent)
    return result


def _with_search(problem: Problem, descent: Descent, quiet: Descent) -> NonlinearFit:
    """First from the plain start, whose result stays unless a search finds a better one."""
    guessed = problem.space.not_given(Origin.GUESSED)
    has_many = problem.model.size >= _MANY_VALUES
    sample = _surrogate(problem)[0] if has_many and guessed.any() else None
    if sample is not None and sample.model is problem.model:
        sample = None
    result = plain = _from_plain_start(problem, sample, descent, quiet)
    is_quick = problem.model.vectorized and not problem.model.integrates
    is_cheap = is_quick and (not has_many or sample is not None)
    if (
        guessed.any()
        and not problem.loss.takes_y
        and (histogram := as_histogram(problem)) is not problem
    ):
        result = _improve(result, problem, guessed, descent, histogram)
        is_cheap = False
    if guessed.any() and (is_cheap or is_doubtful(result)):
        result = _improve(result, problem, guessed, descent)
    # A default in the signature is the user's start too, as long as it works. A sample of a long
    # record may have missed a feature, which now shows in the residuals.
    with_defaults = problem.space.not_given()
    is_long = has_many and problem.model.vectorized
    doubts_defaults = (with_defaults != guessed).any() and is_doubtful(result)
    if doubts_defaults or (is_long and _misses_feature(result)):
        result = _improve(result, problem, with_defaults, descent)
    if result.solution.cost[0] == np.inf and problem.jac is None:
        return descent(problem)
    return _in_plainest_form(result, problem, guessed, descent, is_plain=result is plain)


def _in_conventional_form(result: NonlinearFit, problem: Problem, descent: Descent) -> NonlinearFit:
    theta = problem.space.to_theta(_params_of(result))
    twin = conventional_twins(problem, problem.objective(), theta)
    if (twin == theta).all():
        return result
    return replace(
        descent(_started_at(problem, problem.space.to_params(twin)[:, 0])), searched=True
    )


def fit_locally(
    problem: Problem, settings: Settings, progress: Progress, method: Method = minimise
) -> NonlinearFit:
    """Descend by `method`, with a search for whatever part of the start the user left open."""
    descent = partial(descend, settings=replace(settings, progress=progress), method=method)
    space = problem.space
    if space.origin is not None and has_peaks(problem):
        result = _in_conventional_form(_from_peaks(problem, descent), problem, descent)
    elif space.origin is not None and len(space.free) <= MOST_SEARCHED:
        quiet = partial(descend, settings=replace(settings, tol=1e-4, exact=False), method=method)
        result = _with_search(problem, descent, quiet)
    else:
        result = descent(problem)
    if result.solution.cost[0] == np.inf:
        problem.check_start()
    return result


def find_rival(result: NonlinearFit) -> tuple[Array, float] | None:
    """For a doubtful fit from the user's start: parameters that fit far better, and their cost."""
    problem, solution, errors = result.problem, result.solution, result.errors
    assert errors is not None
    if not result.reasons:
        return None
    doubts = OF_RESIDUALS | Reason.STALLED | Reason.UNRESPONSIVE
    if not problem.model.integrates:
        # Rates that the data leave open are usual in an ODE, and its search is slow.
        doubts |= Reason.UNDETERMINED
    if not result.reasons & doubts:
        return None
    if not problem.model.vectorized or not 0 < len(solution.theta) <= MOST_SEARCHED:
        return None
    objective = problem.objective()
    evaluations = problem.model.n_evaluations
    starts = search_starts(problem, np.ones(len(solution.theta), dtype=bool), None).params
    result.searched = True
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
