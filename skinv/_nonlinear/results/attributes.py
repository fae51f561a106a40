"""From a solution to the attributes that a fitted nonlinear estimator stores, and its warnings."""

from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skinv._core.model.forward import ForwardModel
from skinv._core.model.parameters import ParameterSpace
from skinv._core.reasons import Reason
from skinv._core.typing import Array
from skinv._core.warnings import FitWarning, Notice, list_names
from skinv._nonlinear.local.solution import Solution, Status
from skinv._nonlinear.problem.problem import Problem

from .errors import Uncertainty
from .messages import CONVERGED, NOT_CONVERGED, STOPPED, notices_for
from .separation import SEPARATED
from .single import NonlinearFit
from .verdict import OF_RESIDUALS


def _numbers(space: ParameterSpace, solution: Solution, errors: Uncertainty) -> dict[str, Any]:
    """The estimates and their errors, in the user's units."""
    column = space.to_params(solution.theta)
    stderr, root = errors.of_all(space, column)
    covariance = resolution = None
    if errors.root.size or not len(space.free):
        covariance = errors.covariance(stderr, root)[:, :, 0]
        slopes = space.slopes(column)
        resolution = np.zeros(covariance.shape)
        resolution[space.free[:, None], space.free] = errors.resolution[:, :, 0] * slopes / slopes.T
    params = column[:, 0]
    at_bound = ((params == space.lower) | (params == space.upper)) & (space.lower < space.upper)
    for tie in space.ties:
        at_bound[tie.index] = tie.is_constrained and params[tie.index] in tie.limits
    if not solution.path or (solution.path[-1] != solution.theta[:, 0]).any():
        solution.record(solution.theta, solution.cost[0])
    return {
        "params_": params.copy(),
        "_optimum": params.copy(),
        "param_names_": list(space.names),
        "covariance_": covariance,
        "stderr_": stderr[:, 0],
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


def free_names(space: ParameterSpace, chosen: Array) -> str:
    """A list of the chosen ones among the free parameters."""
    return list_names([space.names[index] for index in space.free[chosen]], chosen[chosen])


def _blaming_the_start(result: NonlinearFit, undetermined: str) -> list[Notice]:
    """Another start fits far better. That is the cause, so it completes the first notice."""
    assert result.rival is not None
    problem = result.problem
    reasons = result.reasons
    is_dead_end = bool(reasons & (NOT_CONVERGED | Reason.UNDETERMINED))
    notices = notices_for(reasons & ~Reason.UNDETERMINED, undetermined, problem.jac_error)
    sentences = []
    if is_dead_end and not reasons & NOT_CONVERGED:
        sentences.append("Not converged: the fit is at a dead end, with no slope to follow.")
    if reasons & (NOT_CONVERGED | OF_RESIDUALS):
        sentences.append(notices.pop(0).message)
    params, cost = result.rival
    sentences.append(
        f"The start in p0 is to blame: it led to a misfit of {result.solution.cost[0]:.4g}, and "
        f"{problem.space.describe(params)} gives {cost:.4g}. Start there, or leave p0 out."
    )
    category = ConvergenceWarning if is_dead_end else FitWarning
    return [Notice(" ".join(sentences), category, reasons), *notices]


def _notices(result: NonlinearFit, errors: Uncertainty, params: Array) -> list[Notice]:
    problem = result.problem
    model = problem.model
    reasons = result.reasons
    undetermined = free_names(problem.space, errors.undetermined[:, 0]) if reasons else ""
    if result.rival is not None:
        first, *others = _blaming_the_start(result, undetermined)
        notices = [first, *result.notices, *others]
    else:
        if any(notice.category is ConvergenceWarning for notice in result.notices):
            # The method itself says that it failed, so poor residuals are no news.
            reasons &= ~OF_RESIDUALS
        found = notices_for(reasons, undetermined, problem.jac_error, result.searched)
        n_first = 1 if reasons and reasons & OF_RESIDUALS else 0
        notices = found[:n_first] + result.notices + found[n_first:]
    if problem.loss.may_separate and Reason.UNDETERMINED in reasons and result.rival is None:
        notices[-1] = notices[-1]._replace(message=f"{notices[-1].message} {SEPARATED}")

    def curve(X: Array) -> Array:
        return ForwardModel(model.function, X, model.convention)(params[:, None])[0]

    if not problem.loss.takes_y:
        notices += problem.loss.check_model(problem.data.used_rows()[0], curve)
    return notices


def _has_active_inequality(space: ParameterSpace, params: Array) -> bool:
    if not space.constraints:
        return False
    own = space.constraints.take(slice(space.n_own_constraints))
    return bool((own.active_at(params[space.free]) & ~own.is_equality).any())


def describe_fit(result: NonlinearFit) -> tuple[dict[str, Any], list[Notice]]:
    """The fitted attributes, and what to warn of."""
    problem = result.problem
    errors = result.errors
    assert errors is not None
    fitted = _numbers(problem.space, result.solution, errors)
    notices = _notices(result, errors, fitted["params_"])
    failures = problem.model.describe_failures()
    if failures and notices:
        notices[0] = notices[0]._replace(message=f"{notices[0].message} {failures}")

    status = result.solution.status[0]
    converged = not status and not any(notice.category is ConvergenceWarning for notice in notices)
    sentences = [notice.message for notice in notices]
    if converged or status == Status.STOPPED:
        sentences.insert(0, CONVERGED if converged else STOPPED)
    if failures and not notices:
        sentences.append(failures)
    if fitted["at_bound_"].any():
        names = list_names(problem.space.names, fitted["at_bound_"])
        sentences.append(f"On a bound: {names}. Use conf_int(method='profile') there.")
    if _has_active_inequality(problem.space, fitted["params_"]):
        sentences.append(
            "An inequality in constraints is active, and the standard errors take it as exact. "
            "Use conf_int(method='profile') to see how far the data allow it to ease."
        )
    fitted.update(
        stated_attributes(problem),
        converged_=converged,
        trusted_=converged and not notices,
        message_=" ".join(sentences),
        _noise_known=not problem.estimates_level,
        _n_used=len(problem.data.values),
    )
    if errors.noise is not None and problem.noise_filter is not None:
        fitted["_noise_shape"] = errors.noise.to_table()
        fitted["_noise_filter"] = dict(vars(problem.noise_filter))
    return fitted | result.fitted, notices
