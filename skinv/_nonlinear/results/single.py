"""One fit of a Problem by any method: the stages that its loss needs, then its errors."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from skinv._core.arguments import check_count, check_number
from skinv._core.losses import PILOT_LOSS
from skinv._core.model.parameters import is_extreme
from skinv._core.progress import Progress
from skinv._core.reasons import Reason
from skinv._core.typing import EPS, Array
from skinv._core.warnings import Notice
from skinv._nonlinear.local.checks import check_jacobian, linear_mask
from skinv._nonlinear.local.engine import minimise
from skinv._nonlinear.local.fitting import Method, fit, robust_scale
from skinv._nonlinear.local.solution import Settings, Solution, Status
from skinv._nonlinear.local.watch import Watch, follow
from skinv._nonlinear.problem.objective import Objective
from skinv._nonlinear.problem.problem import Problem

from .censored_verdict import judge_censored
from .errors import Uncertainty, assess
from .noise_fit import fit_noise
from .separation import mark_separated
from .verdict import diagnose

# One fit goes as far as rounding allows, which NIST's certified digits need.
SINGLE_TOL = 1e-10
# This is what forward differences can reach, at half the calls. It is far inside the errors.
BATCH_TOL = 1e-7
# So many data average out the rounding in rough differences, and fix the parameters tightly.
_MANY_DATA = 200_000
# Each covers 60 decades, so three reach the end of the floating-point range.
_MOST_RESCALINGS = 3
# A user who stops a fit does not want to wait for a Jacobian of more parameters than this.
_MOST_WITH_LATE_ERRORS = 30


@dataclass
class NonlinearFit:
    """A method's solution, with any fitted attributes and warnings of its own.

    `visited` holds parameter sets from elsewhere, at which batched calls must be confirmed too.
    """

    problem: Problem
    solution: Solution
    fitted: dict[str, Any] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)
    errors: Uncertainty | None = None
    visited: Array | None = None
    descended: bool = False  # the method is local
    searched: bool = False  # other starts were sought
    reasons: Reason = Reason.NONE
    # For a doubtful fit from the user's start: parameters that fit far better, and their cost.
    rival: tuple[Array, float] | None = None

    @cached_property
    def objective(self) -> Objective:
        """Once the problem is settled."""
        return self.problem.objective()

    def diagnose(self) -> None:
        """Find the reasons to doubt this fit, which has its errors by now."""
        problem, solution, errors = self.problem, self.solution, self.errors
        objective = self.objective
        if errors is not None:
            mark_separated(objective, solution, errors)
        flags = diagnose(problem, objective, solution, errors)
        if problem.data.censored is not None and errors is not None and solution.converged[0]:
            flags |= judge_censored(problem, solution, errors.dof)
        self.reasons = Reason(int(flags[0]))

    def to_confirm(self) -> Array:
        space = self.problem.space
        others = space.start[:, None] if self.visited is None else self.visited
        return np.concatenate([space.to_params(self.solution.theta), others], axis=1)


Solve = Callable[[Problem, Progress], NonlinearFit]


def read_settings(max_iter: int, tol: float | None, default_tol: float = SINGLE_TOL) -> Settings:
    """A model that has to be called in a loop gets the looser tolerance, unless `tol` is given."""
    looped = BATCH_TOL if tol is None and default_tol == SINGLE_TOL else None
    tol = default_tol if tol is None else check_number("tol", tol, closed=True)
    return Settings(
        check_count("max_iter", max_iter), tol, exact=tol < BATCH_TOL, looped_tol=looped
    )


def default_tol(problem: Problem) -> float:
    return BATCH_TOL if problem.model.size > _MANY_DATA else SINGLE_TOL


def _round_to_zero(problem: Problem, solution: Solution) -> None:
    """Steps towards an exact zero end only in underflow, which is no sign of tiny units."""
    is_tiny = np.abs(solution.theta) < EPS * np.abs(problem.start).max(initial=0)
    rounded = np.clip(np.where(is_tiny, 0.0, solution.theta), *problem.space.box)
    if is_tiny.any() and problem.objective().energy(rounded)[0] == 0:
        solution.theta, solution.cost[0] = rounded, 0.0
        # What the last steps learnt of the slopes and of the model's noise was all rounding.
        solution.root[:], solution.precision[:] = np.nan, 0.0


def descend(problem: Problem, settings: Settings, method: Method = minimise) -> NonlinearFit:
    """Go downhill from the start."""
    if is_extreme(problem.start):
        problem = replace(problem, space=problem.space.started_at(problem.space.start))
    if problem.jac is not None and len(problem.start):
        problem.check_start()
        problem = replace(problem, jac_error=check_jacobian(problem, problem.start))
    follow(settings.progress, problem)
    run = partial(fit, linear=linear_mask(problem), method=method, persist=method is minimise)
    solution = run(problem.objective(), problem.start, settings)
    if solution.cost[0] == 0 or is_extreme(solution.theta):
        _round_to_zero(problem, solution)
    for _ in range(_MOST_RESCALINGS):
        if not is_extreme(solution.theta) or not np.isfinite(solution.theta).all():
            break
        # The squares of such a parameter's slopes may have overflowed, so go on in other units.
        path = problem.space.to_params(np.array([*solution.path, solution.theta[:, 0]]).T)
        problem = replace(problem, space=problem.space.started_at(path[:, -1]))
        solution.path = list(problem.space.to_theta(path[:, :-1]).T)
        follow(settings.progress, problem)
        left = replace(settings, max_iter=max(settings.max_iter - int(solution.n_iter[0]), 1))
        solution.continue_with(slice(None), run(problem.objective(), problem.start, left))
    return NonlinearFit(problem, solution, descended=True)


def cut_short(watch: Watch, status: Status) -> NonlinearFit:
    """The best point so far. After Ctrl-C the model is not asked for its errors."""
    problem, solution = watch.best(status)
    if solution.cost[0] == np.inf:
        solution.cost = problem.objective().energy(solution.theta)
    problem.loss_scale = problem.loss_scale or 1.0
    problem.model.interrupted = status == Status.INTERRUPTED
    misfit = solution.cost - problem.penalty(problem.space.to_params(solution.theta))
    affordable = status == Status.STOPPED and len(solution.theta) <= _MOST_WITH_LATE_ERRORS
    errors = assess(problem.objective(), solution, problem.noise_is_known) if affordable else None
    return NonlinearFit(problem, solution, errors=errors or Uncertainty.unknown(problem, misfit))


def with_fitted_noise(result: NonlinearFit) -> NonlinearFit:
    """Go on from a fit under white noise, by any method, with Newton steps."""
    problem = result.problem
    noise, errors = fit_noise(problem, problem.objective(), result.solution, Settings())
    return replace(result, problem=replace(problem, noise_filter=noise), errors=errors)


def fit_problem(problem: Problem, solve: Solve, pilot: Solve, progress: Progress) -> NonlinearFit:
    """`pilot` makes the fit by least absolute deviations that gives a robust loss its scale."""
    if problem.loss_scale is None:
        first = pilot(replace(problem, loss=PILOT_LOSS, loss_scale=1.0), progress)
        if problem.model.interrupted:
            return first
        theta = first.solution.theta
        scale = float(robust_scale(first.problem.objective(), theta)[0, 0])
        start = first.problem.space.to_params(theta)[:, 0]
        space = replace(problem.space, start=start, origin=None)
        problem = replace(problem, space=space, loss_scale=scale)
    result = solve(problem, progress)
    problem = result.problem
    solution = result.solution
    if problem.model.interrupted:
        return result
    if problem.fits_noise and problem.noise_filter is None:
        return with_fitted_noise(result)
    if result.errors is None:
        if problem.jac is not None and len(solution.theta):
            # A wrong column can hide at the start, where an amplitude may be zero.
            problem.jac_error = max(problem.jac_error, check_jacobian(problem, solution.theta))
        result.errors = assess(result.objective, solution, problem.noise_is_known)
    return result
