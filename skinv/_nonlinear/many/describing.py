"""From the engine's solutions to rows of results."""

from typing import Any

import numpy as np

from skinv._core.many.protocol import Errors, Fits
from skinv._core.typing import Array
from skinv._nonlinear.local.solution import Solution, Status
from skinv._nonlinear.problem.objective import Objective
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.errors import Uncertainty
from skinv._nonlinear.results.likelihood import deviance_of
from skinv._nonlinear.results.report import NO_FREEDOM, STOP_MESSAGES, UNDETERMINED, VERDICTS
from skinv._nonlinear.results.verdict import judge


def put_errors(fits: Fits, stderr: Array, root: Array, dispersion: Any, errors: Errors) -> None:
    """Arrays have a last axis over the fits, as in the engine."""
    fits.stderr = stderr.T
    if errors == Errors.COVARIANCE:
        covariance = np.einsum("ijb,kjb->ikb", root, root)
        covariance = np.where(covariance == 0, 0, covariance * dispersion)
        if (open_ := np.isinf(stderr)).any():
            covariance[open_ | open_[:, None]] = np.nan
            np.einsum("iib->ib", covariance)[open_] = np.inf
        fits.covariance = covariance.transpose(2, 0, 1)


def explain_verdicts(fits: Fits, problem: Problem, objective: Objective, theta: Array) -> None:
    verdict = judge(problem, objective, theta, fits.misfit, fits.dof)
    for kind in np.unique(verdict[verdict > 0]):
        fits.explain(verdict == kind, VERDICTS[kind])


def describe_fits(
    problem: Problem,
    objective: Objective,
    solution: Solution,
    found: Uncertainty | None,
    errors: Errors,
) -> Fits:
    params = problem.params_of(solution.theta, objective.sets)
    fits = Fits.failed(params.shape[1], len(params))
    fits.params, fits.converged, fits.degenerate = params.T, solution.converged, solution.degenerate
    fits.evaluation = problem.model.evaluation
    for status in np.unique(solution.status[~solution.converged]):
        fits.explain(solution.status == status, STOP_MESSAGES[status])
    if found is not None:
        put_errors(fits, *found.of_all(problem.space, params), found.dispersion, errors)
        fits.misfit, fits.dof, fits.noise_level = found.misfit, found.dof, found.noise_level
        fits.error_dof[:] = np.inf if problem.noise_is_known else found.dof
        fits.n_used[:], fits.deviance[:] = (
            objective.n_used,
            deviance_of(problem, objective, found.misfit),
        )
        fits.explain(np.isinf(found.dispersion), NO_FREEDOM)
        fits.degenerate = np.asarray(found.undetermined.any(axis=0))
        explain_verdicts(fits, problem, objective, solution.theta)
    fits.explain(fits.degenerate, UNDETERMINED)
    fits.discard(np.isinf(solution.cost), STOP_MESSAGES[Status.BAD_START])
    return fits
