"""Minimising the distances of points from a theory."""

from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skinv._core.progress import Progress
from skinv._core.typing import Array
from skinv._core.warnings import Notice
from skinv._nonlinear.local.checks import check_jacobian
from skinv._nonlinear.local.fitting import fit
from skinv._nonlinear.local.solution import Settings
from skinv._nonlinear.local.watch import follow
from skinv._nonlinear.problem.errors_in_variables import DistanceProblem
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.single import NonlinearFit

from .local import fit_locally


def _first_guess(problem: DistanceProblem, settings: Settings) -> Array:
    """Far from the data a curve has no clear nearest point, so first take the points as exact."""
    plain = Problem(
        problem.data, problem.model, problem.space, problem.loss, problem.loss_scale, problem.prior
    )
    found = fit_locally(plain, replace(settings, tol=1e-3, exact=False), Progress())
    guess = problem.space.to_theta(found.problem.space.to_params(found.solution.theta))
    if not problem.exact:
        return guess
    # A theory's own values can also be made small by shrinking the whole of it.
    costs = problem.objective().energy(np.hstack([guess, problem.start]))
    return guess if costs[0] < costs[1] else problem.start


def minimise_distances(problem: Problem, settings: Settings, progress: Progress) -> NonlinearFit:
    """The result's `adjusted_` is X with its rows moved onto the theory."""
    assert isinstance(problem, DistanceProblem)
    problem.check_points_are_separate()
    start = _first_guess(problem, settings)
    if problem.jac is not None and len(start):
        problem.jac_error = check_jacobian(problem, start)
    follow(progress, problem)
    solution = fit(
        problem.objective(), start, replace(settings, progress=progress, looped_tol=None)
    )
    if solution.cost[0] == np.inf:
        raise ValueError(
            "The distances are not finite at the start, "
            f"{problem.space.describe(problem.space.start)}: the model is NaN there, or for some "
            "row it depends on no variable that has an error. Pass another p0, and check the zeros "
            "in sigma."
        )
    state = problem.adjust(problem.space.to_params(solution.theta)[:, 0])
    result = NonlinearFit(problem, solution, {"adjusted_": problem.table(state.points).copy()})
    if not state.settled:
        message = (
            "Not converged: some points could not be moved onto the model. It may be undefined or "
            "sharply curved within their errors. Check sigma, or try another p0."
        )
        result.notices.append(Notice(message, ConvergenceWarning))
    return result
