"""From a solution to the attributes that a fitted nonlinear estimator stores."""

from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skinv._core.losses import Density
from skinv._core.model.parameters import ParameterSpace
from skinv._core.typing import Array
from skinv._core.warnings import FitWarning, Notice, list_names
from skinv._nonlinear.local.solution import Solution, Status
from skinv._nonlinear.problem.problem import Problem

from .density import density_notices
from .errors import Uncertainty
from .report import STOP_MESSAGES, VERDICTS, stop_notices
from .single import NonlinearFit


def _matrices(
    errors: Uncertainty, free: Array, slopes: Array, stderr: Array, root: Array
) -> tuple[Array | None, Array | None]:
    """The covariance and the resolution of all parameters, in the user's units."""
    if len(free) and not errors.root.size:
        return None, None
    covariance, resolution = root @ root.T, np.zeros((len(stderr), len(stderr)))
    np.multiply(covariance, errors.dispersion[0], out=covariance, where=covariance != 0)
    resolution[free[:, None], free] = errors.resolution[:, :, 0] * slopes / slopes.T
    if (unbounded := np.isinf(stderr)).any():
        covariance[unbounded] = covariance[:, unbounded] = np.nan
        covariance[unbounded, unbounded] = np.inf
    return covariance, resolution


def _describe_solution(
    space: ParameterSpace, solution: Solution, errors: Uncertainty
) -> tuple[dict[str, Any], Array]:
    """The numbers among the fitted attributes, and which parameters are not determined."""
    params = space.to_params(solution.theta)
    size, free, slopes = len(params), space.free, space.slopes(params)
    stderr, root = errors.of_all(space, params)
    params, stderr = params[:, 0], stderr[:, 0]
    covariance, resolution = _matrices(errors, free, slopes, stderr, root[:, :, 0])
    undetermined = np.zeros(size, dtype=bool)
    undetermined[free] = errors.undetermined[:, 0]
    at_bound = ((params == space.lower) | (params == space.upper)) & (space.lower < space.upper)

    if not solution.path or (solution.path[-1] != solution.theta[:, 0]).any():
        solution.record(solution.theta, solution.cost[0])
    fitted = {
        "params_": params.copy(),
        "_optimum": params.copy(),
        "param_names_": list(space.names),
        "covariance_": covariance,
        "stderr_": stderr,
        "at_bound_": at_bound,
        "misfit_": float(errors.misfit[0]),
        "dof_": float(errors.dof[0]),
        "n_iter_": int(solution.n_iter[0]),
        "history_": np.minimum.accumulate(solution.history),
        "path_": space.to_params(np.array(solution.path).T).T,
        "_space_state": space.to_state(),
        "_root": errors.root[:, :, 0],
        "_null": errors.null[:, errors.null[:, :, 0].any(axis=0), 0],
        "_resolution": resolution,
        "_dispersion": float(errors.dispersion[0]),
        "_inflation": np.ravel(errors.inflation),
        "_noise_level": float(errors.noise_level[0]),
        "_response_levels": None if errors.response_levels is None else errors.response_levels[0],
    }
    return fitted, undetermined


def stated_attributes(problem: Problem) -> dict[str, Any]:
    """What is needed to state the problem again, and how its model was called."""
    return {
        "n_features_in_": problem.data.X.shape[1],
        "n_evaluations_": problem.model.n_evaluations,
        "n_failures_": problem.model.n_failures,
        "vectorized_": problem.model.vectorized,
        "evaluation_": problem.model.evaluation,
        "_data_state": problem.data.to_state(),
        "_convention_state": dict(vars(problem.model.convention)),
        "_loss_scale": problem.loss_scale,
    }


def describe_fit(result: NonlinearFit) -> tuple[dict[str, Any], list[Notice]]:
    """The fitted attributes, and what to warn of."""
    problem, errors = result.problem, result.errors
    assert errors is not None
    space, status = problem.space, int(result.solution.status[0])
    fitted, undetermined = _describe_solution(space, result.solution, errors)
    blames_start = result.rival is not None and bool(status or undetermined.any())
    notices = result.notices + stop_notices(
        status,
        space.names,
        undetermined & (not blames_start or status == Status.UNRESPONSIVE),
        errors.dispersion[0] == np.inf,
    )
    if result.verdict and not any(notice.category is ConvergenceWarning for notice in notices):
        notices.insert(0, Notice(VERDICTS[result.verdict]))
    if result.rival is not None:
        # This is the cause, so it completes the first notice.
        symptom = notices.pop(0).message if status or result.verdict else ""
        if blames_start and not status:
            symptom = f"Not converged: the fit is at a dead end, with no slope to follow. {symptom}"
        message = (
            f"{symptom.strip()} The start in p0 is to blame: it led to a misfit of "
            f"{result.solution.cost[0]:.4g}, and {space.describe(result.rival[0])} gives "
            f"{result.rival[1]:.4g}. Start there, or leave p0 out."
        )
        notices.insert(0, Notice(message, ConvergenceWarning if blames_start else FitWarning))
    if isinstance(problem.loss, Density):
        notices += density_notices(problem, fitted["params_"])
    if problem.jac_error:
        message = (
            f"jac is off by {problem.jac_error:.1%} against finite differences. The fit used it, "
            "so the result and its errors are approximate."
        )
        notices.append(Notice(message))
    failures = problem.model.describe_failures()
    if failures and notices:
        notices[0], failures = notices[0]._replace(message=f"{notices[0].message} {failures}"), ""
    converged = not status and not any(notice.category is ConvergenceWarning for notice in notices)
    messages = [STOP_MESSAGES[Status(status)]] * (converged or status == Status.STOPPED)
    messages += [n.message for n in notices] + [failures] * bool(failures)
    if fitted["at_bound_"].any():
        names = list_names(space.names, fitted["at_bound_"])
        messages.append(f"On a bound: {names}. Use conf_int(method='profile') there.")
    fitted.update(
        stated_attributes(problem),
        converged_=converged,
        trusted_=converged and not notices,
        message_=" ".join(messages),
        _noise_known=problem.noise_is_known,
        _n_used=len(problem.data.values),
    )
    return fitted | result.fitted, notices
