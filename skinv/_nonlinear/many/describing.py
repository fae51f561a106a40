"""From the engine's solutions to rows of results."""

import numpy as np

from skinv._core.many.protocol import Errors, Fits
from skinv._core.reasons import Reason
from skinv._core.typing import Array
from skinv._nonlinear.local.solution import Solution
from skinv._nonlinear.problem.objective import Objective
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.attributes import free_names
from skinv._nonlinear.results.errors import Uncertainty
from skinv._nonlinear.results.likelihood import deviance_of
from skinv._nonlinear.results.messages import notices_for
from skinv._nonlinear.results.separation import mark_separated
from skinv._nonlinear.results.verdict import diagnose


def _explain(fits: Fits, problem: Problem, reasons: Array, undetermined: Array) -> None:
    """Give each doubted row the first notice that a single fit would have."""
    if not (rows := np.flatnonzero(reasons)).size:
        return
    cases = np.vstack([reasons[rows], undetermined[:, rows]])
    distinct, which = np.unique(cases, axis=1, return_inverse=True)
    notices = [
        notices_for(flags, free_names(problem.space, np.array(open_, bool)), problem.jac_error)[0]
        for flags, *open_ in distinct.T.tolist()
    ]
    fits.reasons.update(zip(rows.tolist(), (notices[case] for case in which.ravel())))


def describe_fits(
    problem: Problem,
    objective: Objective,
    solution: Solution,
    found: Uncertainty | None,
    errors: Errors,
) -> Fits:
    """`found` holds the errors, unless none are wanted."""
    params = problem.params_of(solution.theta, objective.sets)
    if found is not None:
        mark_separated(objective, solution, found)
    reasons = diagnose(problem, objective, solution, found)
    fits = Fits.failed(params.shape[1], len(params))
    fits.params = params.T
    fits.converged = solution.converged
    fits.degenerate = reasons & Reason.UNDETERMINED.value > 0
    fits.evaluation = problem.model.evaluation
    if found is not None:
        stderr, root = found.of_all(problem.space, params)
        fits.stderr = stderr.T
        if errors == Errors.COVARIANCE:
            fits.optional["covariance"] = found.covariance(stderr, root).transpose(2, 0, 1)
        if found.response_levels is not None:
            fits.optional["response_levels"] = found.response_levels
        if found.noise is not None:
            fits.optional["noise_shape"] = found.noise.to_table()
        fits.misfit = found.misfit
        fits.dof = found.dof
        fits.noise_level = found.noise_level
        fits.error_dof[:] = np.inf if problem.noise_is_known else found.dof
        fits.n_used[:] = objective.n_used
        fits.deviance[:] = deviance_of(problem, objective, solution.theta, found.misfit)
    undetermined = np.zeros(solution.theta.shape, bool) if found is None else found.undetermined
    _explain(fits, problem, reasons, undetermined)
    if (is_infinite := np.isinf(solution.cost)).any():
        fits.discard(is_infinite, notices_for(Reason.BAD_START)[0])
    return fits
