"""From a solution to the attributes that a fitted nonlinear estimator stores."""

from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._model.parameters import ParameterSpace
from .._newton.single import NonlinearFit
from .._newton.solution import Solution, Status
from .._newton.uncertainty import Uncertainty
from .._nonlinear.problem import Problem
from .._typing import Array
from .._warnings import Notice, list_names
from .report import STOP_MESSAGES, stop_notices


def _matrices(
    errors: Uncertainty, free: Array, slopes: Array, stderr: Array
) -> tuple[Array | None, Array | None]:
    """The covariance and the resolution of all parameters, in the user's units."""
    if len(free) and not errors.root.size:
        return None, None
    covariance, resolution = np.zeros((2, len(stderr), len(stderr)))
    root, block = errors.root[:, :, 0] * slopes, (free[:, None], free)
    covariance[block] = errors.dispersion[0] * (root @ root.T)
    resolution[block] = errors.resolution[:, :, 0] * slopes / slopes.T
    if (unbounded := np.isinf(stderr)).any():
        covariance[unbounded] = covariance[:, unbounded] = np.nan
        covariance[unbounded, unbounded] = np.inf
    return covariance, resolution


def _describe_solution(
    space: ParameterSpace, solution: Solution, errors: Uncertainty, known: bool, n_used: int
) -> tuple[dict[str, Any], list[Notice]]:
    """The fitted attributes for the solution of one problem, and what to warn of."""
    params = space.to_params(solution.theta)
    size, free, slopes = len(params), space.free, space.slopes(params)
    params, stderr = params[:, 0], np.zeros(size)
    stderr[free] = (errors.stderr * slopes)[:, 0]
    covariance, resolution = _matrices(errors, free, slopes, stderr)
    undetermined = np.zeros(size, dtype=bool)
    undetermined[free] = errors.undetermined[:, 0]
    at_bound = ((params == space.lower) | (params == space.upper)) & (space.lower < space.upper)

    status = int(solution.status[0])
    notices = stop_notices(status, space.names, undetermined, bool(np.isinf(errors.dispersion[0])))
    messages = [STOP_MESSAGES[Status.CONVERGED]] * (status == Status.CONVERGED)
    messages += [message for message, _ in notices]
    if at_bound.any():
        messages.append(
            f"On a bound: {list_names(space.names, at_bound)}. Use conf_int(method='profile') "
            "there."
        )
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
        "converged_": status == Status.CONVERGED,
        "message_": " ".join(messages),
        "n_iter_": int(solution.n_iter[0]),
        "history_": np.minimum.accumulate(solution.history),
        "path_": space.to_params(np.array(solution.path).T).T,
        "_space_state": space.to_state(),
        "_root": errors.root[:, :, 0],
        "_null": errors.null[:, errors.null[:, :, 0].any(axis=0), 0],
        "_resolution": resolution,
        "_dispersion": float(errors.dispersion[0]),
        "_inflation": np.ravel(errors.inflation),
        "_noise_known": known,
        "_noise_level": float(errors.noise_level[0]),
        "_n_used": n_used,
    }
    return fitted, notices


def stated_attributes(problem: Problem) -> dict[str, Any]:
    """What is needed to state the problem again, and how its model was called."""
    return {
        "n_features_in_": problem.data.X.shape[1],
        "n_evaluations_": problem.model.n_evaluations,
        "vectorized_": problem.model.vectorized,
        "_data_state": problem.data.to_state(),
        "_convention_state": dict(vars(problem.model.convention)),
        "_loss_scale": problem.loss_scale,
    }


def describe_fit(result: NonlinearFit) -> tuple[dict[str, Any], list[Notice]]:
    """The fitted attributes, and what to warn of."""
    problem = result.problem
    assert result.errors is not None
    fitted, notices = _describe_solution(
        problem.space,
        result.solution,
        result.errors,
        problem.noise_is_known,
        len(problem.data.values),
    )
    if result.notices:
        if any(notice.category is ConvergenceWarning for notice in result.notices):
            fitted["converged_"] = False
            fitted["message_"] = fitted["message_"].replace("Converged.", "")
        messages = [notice.message for notice in result.notices]
        fitted["message_"] = " ".join([*messages, fitted["message_"]]).strip()
    return fitted | stated_attributes(problem) | result.fitted, notices + result.notices
