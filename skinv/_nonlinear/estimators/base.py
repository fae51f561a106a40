"""What the nonlinear estimators share. A method supplies `_solve`."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import RegressorMixin, clone

from skinv._core.arguments import check_option
from skinv._core.base import FIT_REQUEST, SCORE_REQUEST, Estimator, score
from skinv._core.data.arrays import flatten
from skinv._core.data.observations import Data, as_prediction, column_notices
from skinv._core.data.units import in_unit, unit_of
from skinv._core.losses import read_loss
from skinv._core.many.clones import CloneFitter, one_fit, refuse_counts_with_covariance
from skinv._core.many.protocol import Errors, FitCall, Fits, FittedValues, Fitter
from skinv._core.model.by_name import is_from_lmfit
from skinv._core.model.memory import memory_notices
from skinv._core.progress import Progress
from skinv._core.typing import Array
from skinv._core.warnings import Notice, silenced, warn
from skinv._nonlinear.large.descent import RULE_TOL, fit_large
from skinv._nonlinear.large.errors import indices_of, solve_for
from skinv._nonlinear.large.jacobians import Adjoint
from skinv._nonlinear.local.solution import Settings, Status
from skinv._nonlinear.local.watch import Stopped, Watch
from skinv._nonlinear.problem.prior import GaussianPrior
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.problem.statement import Statement
from skinv._nonlinear.results import named
from skinv._nonlinear.results.attributes import describe_fit
from skinv._nonlinear.results.bands import wald_band
from skinv._nonlinear.results.comparison import Candidate
from skinv._nonlinear.results.intervals import parameter_intervals
from skinv._nonlinear.results.likelihood import Likelihood, likelihood_of
from skinv._nonlinear.results.report import Summary, summarise
from skinv._nonlinear.results.single import NonlinearFit, cut_short, fit_problem
from skinv._nonlinear.results.spread import Linearised, Spread
from skinv._nonlinear.results.stored_fit import StoredFit
from skinv._nonlinear.starts.local import find_rival


def fit_inverter(inverter: Any, data: Data) -> tuple[dict[str, Any], list[Notice]]:
    """The way of one fit: state the problem, solve it, and describe the result."""
    name, verbose = type(inverter).__name__, getattr(inverter, "verbose", False)
    with np.errstate(all="ignore"):
        problem = inverter._statement().problem(data)

        def run() -> NonlinearFit:
            with Watch(name, verbose, getattr(inverter, "callback", None), problem) as watch:
                try:
                    return inverter._fit_problem(problem, watch)
                except Stopped:
                    return cut_short(watch, Status.STOPPED)
                except KeyboardInterrupt:
                    if not problem.model.n_evaluations:
                        raise
                    return cut_short(watch, Status.INTERRUPTED)

        result = problem.model.confirmed(run, NonlinearFit.to_confirm)
        if result.descended and problem.space.origin is None:
            result.rival = find_rival(result)
        fitted, notices = describe_fit(result)
    model = problem.model
    notices += memory_notices(
        model.function, model.convention, data.X, data.masked_rows, fitted["params_"]
    )
    if (prior := getattr(inverter, "prior", None)) is not None:
        fitted.setdefault("alpha_", np.nan if isinstance(prior.alpha, str) else float(prior.alpha))
    return fitted, notices


class Inverter(RegressorMixin, Estimator):
    """Fits a curve. Its stored state is arrays and built-ins only."""

    __metadata_request__fit: ClassVar = FIT_REQUEST
    __metadata_request__score: ClassVar = SCORE_REQUEST
    score = score
    named_params_ = named.named_params_
    log_likelihood_ = named.log_likelihood_
    aic_ = named.aic_
    bic_ = named.bic_
    to_frame = named.to_frame
    derive = named.derive
    calibrate = named.calibrate

    def _statement(self) -> Statement:
        return Statement.of(self, self.forward)

    def _solve(self, problem: Problem, progress: Progress) -> NonlinearFit:
        raise NotImplementedError

    def _pilot(self: Any, problem: Problem, progress: Progress) -> NonlinearFit:
        return self._solve(problem, progress)

    def _fit_problem(self: Any, problem: Problem, progress: Progress) -> NonlinearFit:
        if problem.prior is not None and problem.prior.rule:
            raise ValueError(
                f"{type(self).__name__} takes no rule for the prior's alpha. Find alpha_ with "
                "NewtonInverter, and pass that number."
            )
        return fit_problem(problem, self._solve, self._pilot, progress)

    def _adjoint_of(self, problem: Problem) -> Adjoint | None:
        return None

    def _migrate(self, state: dict[str, Any]) -> None:
        if "params_" in state:
            trusted = state["converged_"] and not np.isinf(state["stderr_"]).any()
            state.update(trusted_=trusted, _inflation=1.0, _response_levels=None, n_failures_=0)
            state["evaluation_"] = "batched" if state["vectorized_"] else "looped"
            if state["prior"] is not None:
                state["alpha_"] = float(state["prior"].alpha)

    def _stored(self: Any) -> StoredFit:
        self._check_fitted()
        statement = self._statement()
        if isinstance(getattr(statement.prior, "alpha", None), str):
            statement.chosen_alpha = float(np.nan_to_num(self.alpha_, nan=1.0))
        return StoredFit(statement, self)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, sigma: Any = None) -> Self:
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
            Relative weights. Zero drops a row, also from the degrees of freedom.
        sigma : float or array-like, optional
            Known noise: a standard deviation, one for each datum, or a covariance matrix.
            It is absolute. Without it the noise level is estimated from the residuals.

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
            sigma, or the noise level estimated for a weight of 1.

        Returns
        -------
        ndarray of shape (n, 2) or (n, k, 2)
            Lower and upper ends. For complex data, of the real and imaginary parts.
        """
        check_option("kind", kind, ("confidence", "prediction"))
        table, masked = self._read_table(X)
        sigma = in_unit("sigma", sigma, vars(self).get("_y_unit"), difference=True)
        return as_prediction(
            wald_band(self._stored(), table, confidence_level, kind, sigma), X, masked
        )

    def conf_int(self: Any, confidence_level: float = 0.95, method: str = "wald") -> Array:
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
        return parameter_intervals(self._stored(), confidence_level, method)

    def covariance(self: Any, params: Any = None) -> Array:
        """The covariance of chosen parameters, also where the fit is too large for ``covariance_``.

        Parameters
        ----------
        params : list of names or indices, optional
            All by default. In a large fit, each costs one iterative solve.

        Returns
        -------
        ndarray of shape (n_chosen, n_chosen)
            The square roots of its diagonal are their standard errors.
        """
        fit = self._stored()
        indices = (
            np.arange(len(self.params_))
            if params is None
            else indices_of(params, self.param_names_)
        )
        if self.covariance_ is None:
            return solve_for(fit, indices, self._adjoint_of)[0]
        return self.covariance_[np.ix_(indices, indices)]

    def resolution_matrix(self: Any, params: Any = None) -> Array:
        """How the estimate responds to the true parameters, near the solution.

        Parameters
        ----------
        params : list of names or indices, optional
            The rows that are wanted; all by default. In a large fit, each costs one iterative
            solve.
        Returns
        -------
        ndarray of shape (n_chosen, n_params)
            The identity if the data determine everything. With a prior, row i shows the
            average of true parameters that estimate i is. Fixed parameters have zeros.
        """
        fit = self._stored()
        indices = (
            np.arange(len(self.params_))
            if params is None
            else indices_of(params, self.param_names_)
        )
        if self._resolution is None:
            return solve_for(fit, indices, self._adjoint_of)[1]
        return self._resolution[indices]

    def summary(self: Any) -> Summary:
        """The fit as a table, with its goodness, strong correlations and reasons for doubt.

        Returns
        -------
        str
            Print it, or let a notebook show it.
        """
        return summarise(self._stored())

    # What the named results rest on.

    def _spread(self: Any) -> Spread:
        fit = self._stored()
        if self.covariance_ is None:
            raise ValueError("This fit did not compute its errors. Fit again so that it does.")
        dof = np.array([fit.error_dof])
        return Linearised(self.param_names_, (), self.params_[None], self.covariance_[None], dof)

    def _likelihood(self: Any) -> Likelihood:
        return likelihood_of(self._stored())

    def _as_candidate(self: Any) -> Candidate:
        fit = self._stored()
        return Candidate(
            fit.data,
            fit.statement.loss,
            likelihood_of(fit),
            self.misfit_,
            self.dof_,
            self.converged_,
        )

    def _curves_at(self, x: Array, params: Array) -> Array:
        return self._stored().curves(x[:, None], params)

    def _x_of(self, row: int) -> Array:
        return self._stored().data.used_rows()[0]

    # The protocol FitsMany.

    def _fitter(self, example: FitCall, own_sigma: bool) -> Fitter:
        return CloneFitter.tried_on(self, example)

    def _refitter(self: Any, call: FitCall, counts: bool, errors: Errors) -> Fitter:
        refuse_counts_with_covariance(self, call, counts)
        template, names = clone(self), self.param_names_
        if isinstance(getattr(self.prior, "alpha", None), str):
            # Repeated rows would fool a rule.
            template.set_params(prior__alpha=self.alpha_)
        if "callback" in vars(self):
            template.callback = None
        if "p0" in vars(self) and not callable(self.p0):
            if is_from_lmfit(self.p0):
                with silenced():
                    plain = self._statement().by_name(self.p0)
                template.set_params(bounds=plain.bounds, fixed=plain.fixed)
            # From the solution, no resample needs a search for its start, or ends at a twin.
            start = self._optimum.tolist()
            template.p0 = start if any(n.endswith("]") for n in names) else dict(zip(names, start))
        return CloneFitter.like(self, call, template)

    def _as_fits(self: Any, errors: Errors) -> Fits:
        fits = one_fit(self, self.params_, errors, self._reason)
        fits.degenerate[0] = bool(self._null.size)
        if errors:
            fits.dof[0], fits.error_dof[0] = self.dof_, self._stored().error_dof
            fits.n_used[0], fits.noise_level[0] = self._n_used, self._noise_level
            fits.deviance[0] = self._likelihood().deviance
        return fits

    def _fitted_values(self: Any, call: FitCall) -> FittedValues:
        fit = self._stored()
        data, levels = fit.data, fit.response_levels
        if (levels != 1).any():
            data = replace(data, noise=replace(data.noise, std=levels[data.response_of_value]))
        return FittedValues(
            data,
            flatten(fit.model_at(fit.data.X).predict(self.params_)),
            lambda: self.dof_,
            fit.leverage,
            read_loss(fit.statement.loss),
            self._loss_scale,
            self._noise_level,
            fit.statement.noise_is_relative,
            getattr(self, "adjusted_", None),
        )

    def _predict_many(self: Any, X: Any, params: Array) -> Array:
        return self._stored().curves(self._read_table(X)[0], params)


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

    def _fit_problem(self, problem: Problem, progress: Progress) -> NonlinearFit:
        """A rule chooses alpha by Gauss-Newton steps, and the method goes on from there."""
        if problem.prior is None or not problem.prior.rule:
            return fit_problem(problem, self._solve, self._pilot, progress)
        first = fit_large(
            problem, Settings(tol=RULE_TOL, progress=progress), self._adjoint_of(problem)
        )
        start = problem.space.to_params(first.solution.theta)[:, 0]
        problem = replace(first.problem, space=replace(problem.space, start=start, origin=None))
        result = fit_problem(problem, self._solve, self._pilot, progress)
        result.fitted["alpha_"], result.notices = (
            first.fitted["alpha_"],
            first.notices + result.notices,
        )
        return result
