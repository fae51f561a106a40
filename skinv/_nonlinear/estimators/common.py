"""What every estimator of a nonlinear model shares: the way of one fit, and what it can tell."""

from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import clone

from skinv._core.arguments import check_confidence, check_option
from skinv._core.data.arrays import flatten
from skinv._core.data.fitted_noise import describe_noise
from skinv._core.data.observations import Data
from skinv._core.losses import read_loss
from skinv._core.many.clones import CloneFitter, one_fit, refuse_counts_with_covariance
from skinv._core.many.protocol import Errors, FitCall, Fits, FittedValues, Fitter
from skinv._core.model.bounds import index_of
from skinv._core.model.by_name import is_from_lmfit
from skinv._core.model.memory import memory_notices
from skinv._core.progress import Progress
from skinv._core.typing import Array
from skinv._core.warnings import Notice, silenced, warn
from skinv._nonlinear.large.chosen import reach_with_bias, solve_for
from skinv._nonlinear.large.jacobians import Adjoint
from skinv._nonlinear.local.solution import Settings, Status
from skinv._nonlinear.local.watch import Stopped, Watch
from skinv._nonlinear.many.engine import RESAMPLE_TOL, EngineFitter
from skinv._nonlinear.problem.prior import GaussianPrior
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.problem.statement import Statement
from skinv._nonlinear.results.attributes import describe_fit
from skinv._nonlinear.results.bands import shaped_std
from skinv._nonlinear.results.comparison import Candidate
from skinv._nonlinear.results.intervals import parameter_intervals, wald_intervals
from skinv._nonlinear.results.likelihood import Likelihood, likelihood_of
from skinv._nonlinear.results.named import NamedResults
from skinv._nonlinear.results.noise_check import NoiseDoubt
from skinv._nonlinear.results.report import Summary, summarise
from skinv._nonlinear.results.single import NonlinearFit, cut_short, fit_problem
from skinv._nonlinear.results.spread import Linearised, Spread
from skinv._nonlinear.results.stored_fit import FittedAttributes, StoredFit
from skinv._nonlinear.results.wald_check import wald_warning
from skinv._nonlinear.starts.local import find_rival


def fit_inverter(inverter: "BaseInverter", data: Data) -> tuple[dict[str, Any], list[Notice]]:
    """The way of one fit: state the problem, solve it, and describe the result."""
    verbose = getattr(inverter, "verbose", False)
    callback = getattr(inverter, "callback", None)
    with np.errstate(all="ignore"):
        problem = inverter._statement().problem(data)

        def run() -> NonlinearFit:
            with Watch(type(inverter).__name__, verbose, callback, problem) as watch:
                try:
                    return inverter._fit_problem(problem, watch)
                except Stopped:
                    return cut_short(watch, Status.STOPPED)
                except KeyboardInterrupt:
                    if not problem.model.n_evaluations:
                        raise
                    return cut_short(watch, Status.INTERRUPTED)

        result = problem.model.confirmed(run, NonlinearFit.to_confirm)
        result.diagnose()
        if result.descended and problem.space.origin is None and not problem.fits_noise:
            result.rival = find_rival(result)
        fitted, notices = describe_fit(result)
    model = problem.model
    notices += memory_notices(
        model.function, model.convention, data.X, data.masked_rows, fitted["params_"]
    )
    if (prior := getattr(inverter, "prior", None)) is not None:
        fitted.setdefault("alpha_", np.nan if isinstance(prior.alpha, str) else float(prior.alpha))
    return fitted, notices


class BaseInverter(FittedAttributes, NamedResults):
    """A method supplies `_statement` and `_solve`. It also meets the protocol `FitsMany`."""

    prior: GaussianPrior | None

    def _statement(self) -> Statement:
        raise NotImplementedError

    def _solve(self, problem: Problem, progress: Progress) -> NonlinearFit:
        """Minimise, by this estimator's method."""
        raise NotImplementedError

    def _pilot(self, problem: Problem, progress: Progress) -> NonlinearFit:
        """A first fit, which only has to show the noise."""
        return self._solve(problem, progress)

    def _fit_problem(self, problem: Problem, progress: Progress) -> NonlinearFit:
        if problem.chooses_alpha:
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

    def _stored(self) -> StoredFit:
        self._check_fitted()
        statement = self._statement()
        if isinstance(getattr(statement.prior, "alpha", None), str):
            statement.chosen_alpha = float(np.nan_to_num(self.alpha_, nan=1.0))
        return StoredFit(statement, self)

    def conf_int(self, confidence_level: float = 0.95, method: str = "wald") -> Array:
        """Confidence intervals of the parameters.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The probability that an interval holds the truth.
        method : {"wald", "profile"}, default="wald"
            "wald" uses the standard errors (in log space for ``log_params``), cut at the bounds.
            "profile" refits the other parameters, and so follows a curved or lopsided misfit.
            "wald" warns where the two are far apart. If a rule chose the prior's alpha, "wald"
            allows for the bias of regularising, as for `TikhonovRegressor`.

        Returns
        -------
        ndarray of shape (n_params, 2)
            The lower and upper ends.
        """
        check_option("method", method, ("wald", "profile"))
        fit = self._stored()
        if method == "wald" and fit.statement.chosen_alpha is not None:
            reach = reach_with_bias(fit, check_confidence(confidence_level), self._adjoint_of)
            return wald_intervals(self.params_, reach, fit.space)
        self._warn_of_noise()
        if method == "wald" and (message := wald_warning(fit)):
            warn(message)
        return parameter_intervals(fit, confidence_level, method)

    def _indices_of(self, params: Any) -> Array:
        if params is None:
            return np.arange(len(self.params_))
        keys = [params] if isinstance(params, str | Integral) else params
        return np.array([index_of(key, self.param_names_, "params") for key in keys], dtype=int)

    def covariance(self, params: Any = None) -> Array:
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
        indices = self._indices_of(params)
        if self.covariance_ is None:
            return solve_for(fit, indices, self._adjoint_of)[0]
        return self.covariance_[np.ix_(indices, indices)]

    def resolution_matrix(self, params: Any = None) -> Array:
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
        indices = self._indices_of(params)
        if self._resolution is None:
            return solve_for(fit, indices, self._adjoint_of)[1]
        return self._resolution[indices]

    def summary(self) -> Summary:
        """The fit as a table, with its goodness, strong correlations and reasons for doubt.

        Returns
        -------
        str
            Print it, or let a notebook show it.
        """
        return summarise(self._stored(), self)

    def _spread(self) -> Spread:
        fit = self._stored()
        if self.covariance_ is None:
            raise ValueError("This fit did not compute its errors. Fit again so that it does.")
        dof = np.array([fit.error_dof])
        params, covariance = self.params_[None], self.covariance_[None]
        return Linearised(self.param_names_, (), params, covariance, dof, fit.space)

    def _wald_warning(self) -> str | None:
        return wald_warning(self._stored())

    def _described_noise(self) -> tuple[Any, dict[str, Any]]:
        return describe_noise(self._noise_shape, self._noise_level)

    def _noise_doubts(self) -> list[NoiseDoubt | None]:
        return [self._stored().noise_doubt]

    def _likelihood(self) -> Likelihood:
        return likelihood_of(self._stored())

    def _as_candidate(self) -> Candidate:
        fit = self._stored()
        return Candidate(
            data=fit.data,
            loss=fit.statement.loss,
            noise_is_relative=fit.statement.noise_is_relative,
            noise_model=self.noise_model_,
            likelihood=likelihood_of(fit),
            misfit=self.misfit_,
            dof=self.dof_,
            converged=self.converged_,
            stored=fit,
        )

    def _fitter(self, example: FitCall, own_sigma: bool) -> Fitter:
        return CloneFitter.tried_on(self, example)

    def _refitter(self, call: FitCall, counts: bool, errors: Errors) -> Fitter:
        refuse_counts_with_covariance(self, call, counts)
        if counts and self._noise_shape is not None:
            # A clone would get the counts as weights, and take them for the sizes of the noise.
            return EngineFitter.near(self._stored(), call, Settings(tol=RESAMPLE_TOL, exact=False))
        template = clone(self)
        statement = self._statement()
        # What was estimated from all the data stays, since repeated rows would fool the estimates.
        if isinstance(getattr(self.prior, "alpha", None), str):
            template.set_params(prior__alpha=self.alpha_)
        if read_loss(statement.loss).has_scale:
            template.set_params(loss_scale=self._loss_scale)
        if "callback" in vars(self):
            template.set_params(callback=None)
        if "p0" in vars(self) and not callable(statement.p0):
            if is_from_lmfit(statement.p0):
                with silenced():
                    plain = statement.by_name(statement.p0)
                template.set_params(bounds=plain.bounds, fixed=plain.fixed)
            # From the solution, no resample needs a search for its start, or ends at a twin.
            start = self._optimum.tolist()
            is_vector = any(name.endswith("]") for name in self.param_names_)
            template.set_params(p0=start if is_vector else dict(zip(self.param_names_, start)))
        return CloneFitter.like(self, call, template)

    def _as_fits(self, errors: Errors) -> Fits:
        fits = one_fit(self, self.params_, errors, self._reason)
        fits.degenerate[0] = bool(self._null.size)
        if errors:
            fits.dof[0] = self.dof_
            fits.error_dof[0] = self._stored().error_dof
            fits.n_used[0] = self._n_used
            fits.noise_level[0] = self._noise_level
            fits.deviance[0] = self._likelihood().deviance
            if self._noise_shape is not None:
                fits.optional["noise_shape"] = self._noise_shape
            if self._response_levels is not None:
                fits.optional["response_levels"] = self._stored().response_levels[None]
        return fits

    def _fitted_values(self, call: FitCall) -> FittedValues:
        fit = self._stored()
        response = fit.data.response_of_value
        return FittedValues(
            data=fit.data.with_levels(fit.response_levels[[0] if response is None else response]),
            predicted=flatten(fit.model_at(fit.data.X).predict(self.params_)),
            dof=lambda: self.dof_,
            leverage=fit.leverage,
            loss=fit.problem().loss,
            loss_scale=self._loss_scale,
            noise_level=self._noise_level,
            noise_filter=fit.problem().noise_filter,
            noise_is_relative=fit.statement.noise_is_relative,
            adjusted=getattr(self, "adjusted_", None),
        )

    def _shape_of_new_noise(self, X: Any, predicted: Array) -> Array | float:
        """By which fitted noise multiplies the level of each flat prediction."""
        if self._noise_shape is None:
            return 1.0
        return shaped_std(self._stored().noise_shape, predicted).ravel()

    def _predict_many(self, X: Any, params: Array) -> Array:
        return self._stored().curves(self._read_table(X)[0], params)
