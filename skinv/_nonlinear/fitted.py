"""What a fitted nonlinear estimator stores, and the questions that it answers."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._arguments import check_confidence, check_option
from .._base import Notice, Regressor, critical_value, mask_rows
from .._problem.calling import Convention
from .._problem.data import Data
from .._problem.forward import ForwardModel
from .._problem.noise import Noise, flatten, read_noise, unflatten
from .._problem.objective import Objective
from .._problem.parameters import ParameterSpace
from .._problem.problem import Problem
from .._solvers.differences import best_slopes
from .._solvers.local_model import LocalModel
from .._solvers.profile import profile_interval
from .._solvers.result import Solution, Status
from .._solvers.uncertainty import Uncertainty
from .._typing import Array
from .._warnings import warn
from .report import STOP_MESSAGES, Summary, doubts, list_names, summarise
from .statement import Statement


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


def describe_solution(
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
    notices = doubts(status, space.names, undetermined, bool(np.isinf(errors.dispersion[0])))
    remarks = [STOP_MESSAGES[Status.CONVERGED]] * (status == Status.CONVERGED)
    remarks += [message for message, _ in notices]
    if at_bound.any():
        remarks.append(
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
        "message_": " ".join(remarks),
        "n_iter_": int(solution.n_iter[0]),
        "history_": np.minimum.accumulate(solution.history),
        "path_": space.to_params(np.array(solution.path).T).T,
        "_space_state": space.to_state(),
        "_root": errors.root[:, :, 0],
        "_null": errors.null[:, errors.null[:, :, 0].any(axis=0), 0],
        "_resolution": resolution,
        "_dispersion": float(errors.dispersion[0]),
        "_noise_known": known,
        "_noise_level": float(errors.noise_level[0]),
        "_n_used": n_used,
    }
    return fitted, notices


class FittedParameters(Statement):
    """Intervals and reports for the parameters. Stored state is arrays and built-ins only."""

    params_: Array
    _optimum: Array
    param_names_: list[str]
    covariance_: Array
    stderr_: Array
    dof_: float
    _space_state: dict[str, Any]
    _root: Array
    _null: Array
    _resolution: Array | None
    _dispersion: float
    _noise_known: bool
    _noise_level: float
    _check_fitted: Any

    def _fitted_space(self) -> ParameterSpace:
        """The parameter space, with its start at the solution."""
        self._check_fitted()
        return ParameterSpace(**{**self._space_state, "start": self._optimum})

    def _fitted_objective(self) -> Objective:
        raise NotImplementedError

    def _critical(self, confidence_level: float) -> float:
        tail = check_confidence(confidence_level)
        return critical_value(tail, None if self._noise_known else self.dof_)

    def conf_int(self, confidence_level: float = 0.95, method: str = "wald") -> Array:
        """Confidence intervals of the parameters.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The probability that an interval holds the truth.
        method : {"wald", "profile"}, default="wald"
            "wald" uses the standard errors (in log space for ``log_params``), cut at the bounds.
            "profile" refits the other parameters, and so follows a curved or lopsided misfit.

        Returns
        -------
        ndarray of shape (n_params, 2)
            The lower and upper ends.
        """
        check_option("method", method, ("wald", "profile"))
        space, critical = self._fitted_space(), self._critical(confidence_level)
        params = (self._optimum if method == "profile" else self.params_)[:, None]
        theta, rise = space.to_theta(params), critical**2 * self._dispersion
        with np.errstate(all="ignore"):
            width = critical * self.stderr_[space.free, None] / space.slopes(params)
            ends = np.clip(theta + width * [-1, 1], *space.box)
            if method == "profile" and 0 < rise < np.inf and len(theta):
                ends, lowest = profile_interval(self._fitted_objective(), theta, width[:, 0], rise)
                if lowest < -0.01 * self._dispersion:
                    warn(
                        "The profile found a lower misfit than the fit did, so the fit is not at "
                        "the minimum and these intervals do not hold. Try MultiStartInverter."
                    )
            return space.to_params(ends)

    def resolution_matrix(self) -> Array:
        """How the estimate responds to the true parameters, near the solution.

        Returns
        -------
        ndarray of shape (n_params, n_params)
            The identity if the data determine everything. With a prior, row i shows the
            average of true parameters that estimate i is. Fixed parameters have zeros.
        """
        self._check_fitted()
        if self._resolution is None:
            raise ValueError("This fit did not compute its errors. Fit again so that it does.")
        return self._resolution.copy()

    def summary(self) -> Summary:
        """The fit as a table, with its goodness, strong correlations and reasons for doubt.

        Returns
        -------
        str
            Print it, or let a notebook show it.
        """
        space = self._fitted_space()
        return summarise(self, space.lower < space.upper)


class FittedCurve(FittedParameters, Regressor):
    """Predictions and their bands."""

    _data_state: dict[str, Any]
    _convention_state: dict[str, Any]
    _loss_scale: float
    _predicts_from_params = True

    def _fitted_problem(self) -> Problem:
        space, data = self._fitted_space(), Data.from_state(self._data_state)
        problem = self._assemble(data, Convention(**self._convention_state), space)
        problem.loss_scale = self._loss_scale
        return problem

    def _fitted_objective(self) -> Objective:
        return self._fitted_problem().objective()

    def _leverage(self) -> Array:
        """How much each fitted value follows its own datum."""
        problem = replace(self._fitted_problem(), loss=None)
        objective, theta = problem.objective(), problem.start
        if not len(theta):
            return np.zeros(objective.n_data)
        with np.errstate(all="ignore"):
            slopes = best_slopes(objective, theta, objective.values(theta))
            model = LocalModel.build(slopes.columns, 1.0, objective.target, slopes.error)
            root = model.factor(model.norm > 0).root[:, :, 0] * model.inverse_length
        return ((root.T @ slopes.columns[:, 0, : objective.n_data]) ** 2).sum(axis=0)

    def _model_at(self, table: Array) -> ForwardModel:
        convention = Convention(**self._convention_state)
        return ForwardModel(self._function(), table, convention, self.vectorized, self.n_jobs)

    def predict(self, X: Any) -> Array:
        """The model at the fitted parameters.

        Parameters
        ----------
        X : array-like of shape (n,) or (n, n_features)
            Where to predict.

        Returns
        -------
        ndarray of shape (n,) or (n, k)
            Predicted data.
        """
        table, masked = self._read_table(X)
        return mask_rows(self._model_at(table).predict(self.params_), masked)

    def _predict_many(self, X: Any, params: Array) -> Array:
        """Flat predictions, with a row for each row of `params`."""
        model = self._model_at(self._read_table(X)[0])
        with np.errstate(all="ignore"):
            return model.confirmed(lambda: model(params.T), lambda _: params.T)

    def _noise_std(self, predicted: Array, sigma: Any) -> Array:
        """Of a new observation, for each flat predicted value."""
        flat = flatten(predicted)
        if sigma is not None:
            noise = read_noise(predicted, None, None, sigma)
            if noise.cholesky is not None:
                return np.linalg.norm(noise.cholesky, axis=1)
            return np.broadcast_to(noise.std, flat.shape)  # type: ignore[arg-type]
        if self.loss == "poisson":
            return np.sqrt(np.maximum(flat, 0))
        if callable(self.loss):
            raise ValueError(
                "A callable loss gives no noise level. Pass sigma to predict_interval."
            )
        typical = Data.from_state(self._data_state).typical_std()
        return self._noise_level * np.tile(typical, len(predicted))

    def predict_interval(
        self, X: Any, confidence_level: float = 0.95, kind: str = "confidence", sigma: Any = None
    ) -> Array:
        """A band around the prediction.

        Parameters
        ----------
        X : array-like of shape (n,) or (n, n_features)
            Where to predict.
        confidence_level : float, default=0.95
            The probability that the band holds the truth at each point.
        kind : {"confidence", "prediction"}, default="confidence"
            A band for the curve, or a wider one for a new observation.
        sigma : float or array-like, optional
            The noise of the new observations. By default, the root mean square of the fit's
            sigma, or the noise level estimated for a weight of 1.

        Returns
        -------
        ndarray of shape (n, 2) or (n, k, 2)
            Lower and upper ends. For complex data, of the real and imaginary parts.
        """
        check_option("kind", kind, ("confidence", "prediction"))
        table, masked = self._read_table(X)
        critical, model = self._critical(confidence_level), self._model_at(table)
        predicted = model.predict(self.params_)
        with np.errstate(all="ignore"):
            problem = Problem(Data(table, predicted, Noise(False)), model, self._fitted_space())
            variance = model.confirmed(
                lambda: self._curve_variance(problem), lambda _: self.params_[:, None].repeat(2, 1)
            )
            if kind == "prediction":
                variance += self._noise_std(predicted, sigma) ** 2
            ends = flatten(predicted) + critical * np.sqrt(variance) * [[-1], [1]]
        return mask_rows(np.moveaxis(unflatten(ends, predicted), 0, -1), masked)

    def _curve_variance(self, problem: Problem) -> Array:
        objective, theta = problem.objective(), problem.start
        values = objective.values(theta)
        if not len(theta):
            return np.zeros(values.size)
        # One point outside the model's domain must not spoil the differences at the others.
        finite = np.isfinite(values[0])
        curves = objective.curves
        objective.curves = lambda points: np.where(finite, curves(points), 0)
        slopes = best_slopes(objective, theta, objective.values(theta), goal=1e-14).columns[:, 0]
        variance = self._dispersion * ((self._root.T @ slopes) ** 2).sum(axis=0)
        # A prediction that an undetermined direction changes is undetermined too.
        moves = np.abs(self._null.T @ slopes) > 1e-5 * (np.abs(self._null.T) @ np.abs(slopes))
        return np.where(moves.any(axis=0) | np.isinf(self._dispersion), np.inf, variance)
