"""The bases of the estimators that fit a curve to data."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

from sklearn.utils.validation import has_fit_parameter

from skinv._core.arguments import check_option
from skinv._core.base import FIT_REQUEST, Regressor
from skinv._core.data.censoring import with_censoring
from skinv._core.data.observations import Data, as_prediction, column_notices
from skinv._core.data.units import in_unit, unit_of
from skinv._core.losses.censored import censored_loss
from skinv._core.many.protocol import Errors, FitCall, FittedValues, Fitter
from skinv._core.model.memory import memory_notices
from skinv._core.pipelines import last_step
from skinv._core.progress import Progress
from skinv._core.typing import Array
from skinv._core.warnings import warn
from skinv._nonlinear.large.descent import RULE_TOL, fit_large
from skinv._nonlinear.local.solution import Settings
from skinv._nonlinear.many.engine import RESAMPLE_TOL, EngineFitter
from skinv._nonlinear.problem.prior import GaussianPrior
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.problem.statement import Statement
from skinv._nonlinear.results.bands import wald_band
from skinv._nonlinear.results.comparison import Candidate
from skinv._nonlinear.results.named import CurveResults
from skinv._nonlinear.results.single import NonlinearFit, fit_problem

from .common import BaseInverter, fit_inverter


class Inverter(Regressor, BaseInverter, CurveResults):
    """Fits a curve. A method supplies `_solve`."""

    forward: Callable[..., Any]

    def _statement(self) -> Statement:
        return Statement.of(self, self.forward)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, sigma: Any = None) -> Self:
        """Find the parameters, and how well they are known.

        Parameters
        ----------
        X, y, sample_weight, sigma : array-like
            As for `NewtonInverter`.

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit_data(X, y, self._statement().read(X, y, sample_weight, sigma))

    def _fit_data(self, X: Any, y: Any, data: Data) -> Self:
        fitted, notices = fit_inverter(self, data)
        notices += column_notices(y, data)
        fitted["_y_unit"] = unit_of(y)
        self._commit(X, fitted, notices)
        return self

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
        model = self._stored().model_at(table)
        for notice in memory_notices(model.function, model.convention, table, masked, self.params_):
            warn(notice.message, notice.category)
        return as_prediction(model.predict(self.params_), X, masked)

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
            sigma, or the noise level estimated for a weight of 1. A new proportion has the trials
            of the fitted rows at its x, or else their harmonic mean.

        Returns
        -------
        ndarray of shape (n, 2) or (n, k, 2)
            Lower and upper ends. For complex data, of the real and imaginary parts.
        """
        check_option("kind", kind, ("confidence", "prediction"))
        table, masked = self._read_table(X)
        sigma = in_unit("sigma", sigma, vars(self).get("_y_unit"), difference=True)
        self._warn_of_noise()
        return as_prediction(
            wald_band(self._stored(), table, confidence_level, kind, sigma), X, masked
        )

    def _curves_at(self, x: Array, params: Array) -> Array:
        return self._stored().curves(x[:, None], params)

    def _x_of(self, row: int) -> Array:
        return self._stored().data.used_rows()[0]


def check_takes_censored(estimator: Any) -> None:
    """Before many fits, so that wrong arguments are one error, and not a failure of each fit."""
    step = last_step(estimator)
    if not has_fit_parameter(step, "censored"):
        raise ValueError(f"{type(step).__name__}.fit takes no censored. Use NewtonInverter.")
    if isinstance(step, Inverter):
        step._statement().check_takes_censored()


@dataclass(eq=False, repr=False)
class ForwardInverter(Inverter):
    """The arguments that the methods for a user's forward model share."""

    forward: Callable[..., Any]
    p0: Any = None
    _: KW_ONLY
    bounds: Any = None
    fixed: Any = None
    log_params: Any = None
    linear_params: Any = None
    loss: Any = "squared"
    loss_scale: float | str = "auto"
    prior: GaussianPrior | None = None
    jac: Callable[..., Any] | None = None
    vectorized: bool | str = "auto"
    n_jobs: int | None = None
    verbose: bool = False
    tied: Any = None
    nan_policy: str = "raise"
    callback: Callable[[Array, float], Any] | None = None
    noise_model: Any = "white"
    __metadata_request__fit: ClassVar = FIT_REQUEST | {"censored": True}

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        sigma: Any = None,
        censored: Any = None,
    ) -> Self:
        """Find the parameters, and how well they are known.

        Parameters
        ----------
        X : array-like of shape (n,) or (n, n_features)
            A row for each observation, passed on to the model. From a DataFrame, the model's
            first arguments get the columns that they are named after.
        y : array-like of shape (n,) or (n, k)
            The data, real or complex. Masked entries are left out. With ``loss="density"`` there
            is no y.
        sample_weight : array-like of shape (n,), optional
            Relative weights. Zero drops a row, also from the degrees of freedom. With
            ``loss="binomial"`` they are the numbers of trials.
        sigma : float or array-like, optional
            Known noise: a standard deviation, one for each datum, or a covariance matrix.
            It is absolute. Without it the noise level is estimated from the residuals.
        censored : array-like shaped like y, optional
            -1 where the truth is at most y, as below a detection limit; 1 where it is at least y;
            else 0. It needs the squared loss and white noise.

        Returns
        -------
        self
            The fitted estimator.
        """
        data = self._statement().read(X, y, sample_weight, sigma)
        return self._fit_data(X, y, with_censoring(data, censored))

    def _as_candidate(self) -> Candidate:
        candidate = super()._as_candidate()
        if candidate.data.censored is None:
            return candidate
        return candidate._replace(loss=censored_loss(candidate.data))

    def _refitter(self, call: FitCall, counts: bool, errors: Errors) -> Fitter:
        fit = self._stored()
        if fit.data.censored is None:
            return super()._refitter(call, counts, errors)
        # A clone would get the counts as weights, and take them for the sizes of the noise.
        return EngineFitter.near(fit, call, Settings(tol=RESAMPLE_TOL, exact=False))

    def _fitted_values(self, call: FitCall) -> FittedValues:
        values = super()._fitted_values(call)
        if values.data.censored is None:
            return values
        # Prediction bands draw from the residuals, and limits have none.
        problem = self._stored().problem()
        return replace(values, data=problem.completed(problem.start).data)

    def _fit_problem(self, problem: Problem, progress: Progress) -> NonlinearFit:
        """A rule chooses alpha by Gauss-Newton steps, and the method goes on from there."""
        if not problem.chooses_alpha:
            return fit_problem(problem, self._solve, self._pilot, progress)
        first = fit_large(
            problem, Settings(tol=RULE_TOL, progress=progress), self._adjoint_of(problem)
        )
        start = problem.space.to_params(first.solution.theta)[:, 0]
        problem = replace(first.problem, space=replace(problem.space, start=start, origin=None))
        result = fit_problem(problem, self._solve, self._pilot, progress)
        result.fitted["alpha_"] = first.fitted["alpha_"]
        result.notices = first.notices + result.notices
        return result
