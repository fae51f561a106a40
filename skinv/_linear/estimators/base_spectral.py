"""What the estimators that filter singular components share: diagnostics on demand."""

import pickle
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from skinv._core.many.clones import names_of
from skinv._core.many.protocol import Errors, FitCall, Fitter
from skinv._core.typing import Array
from skinv._linear.problem.fit import LinearFit
from skinv._linear.problem.kernel import LinearData
from skinv._linear.problem.matrices import is_operator
from skinv._linear.problem.problem import LinearProblem
from skinv._linear.results.components import components, curve_of_rule
from skinv._linear.results.errors import (
    default_kind,
    model_covariance,
    model_resolution,
    residual_dof,
    standard_errors,
)
from skinv._linear.results.filter_fitter import FilterFitter
from skinv._linear.results.stored_fit import StoredLinearFit, problem_state

from .base import LinearRegressor

# Notebooks read every attribute that is listed. Diagnostics are listed only while a matrix of this
# many entries holds them, so that displaying an estimator stays quick.
_MOST_SHOWN = 100_000
_ON_DEMAND = (
    "covariance_",
    "stderr_",
    "dof_",
    "singular_values_",
    "picard_coefficients_",
    "filter_factors_",
)


class _FittedFilter:
    """What a fit stores, so that `StoredLinearFit` can rebuild its problem and its filter."""

    solver_: str
    n_iter_: int
    _alpha: float
    _rank: float
    _noise_variance: float
    _kernel: Any
    _problem_states: list[dict[str, Any]]
    _cache: dict[Any, Any]


@dataclass(eq=False, repr=False, kw_only=True)
class SpectralRegressor(_FittedFilter, LinearRegressor):
    penalty: Any = "identity"
    prior_cov: Any = None
    spacing: Any = None
    positive: bool = False
    bounds: Any = None

    def _remember(self, problems: list[LinearProblem], fits: list[LinearFit]) -> dict[str, Any]:
        first = problems[0]
        solvers = {id(fit.solver.problem): fit.solver for fit in fits if fit.solver is not None}
        return {
            "_kernel": first.source if is_operator(first.source) else first.kernel,
            "_problem_states": [problem_state(problem) for problem in problems],
            "_cache": {"problems": problems, "solvers": solvers},
        }

    def _problems(self, X: Any, data: LinearData, **options: Any) -> list[LinearProblem]:
        if not is_operator(data.kernel):
            # Diagnostics come later, when the user may have changed X.
            data.kernel = data.kernel.copy()
        return super()._problems(X if is_operator(X) else None, data)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "_cache" in state:
            state["_cache"] = {}
        # An operator that cannot be pickled costs the diagnostics, and not the whole fit.
        if is_operator(state.get("_kernel")):
            try:
                pickle.dumps(state["_kernel"])
            except Exception:
                state["_kernel"] = None
        return state

    def _migrate(self, state: dict[str, Any]) -> None:
        super()._migrate(state)
        size = state["coef_"].shape[-1]
        bounds = (np.zeros(size), np.full(size, np.inf)) if state["_positive"] else None
        state["_problem_states"] = [part | {"bounds": bounds} for part in state["_problem_states"]]
        state["_noise_variance"] = np.nan * state["_alpha"]

    def _stored(self) -> StoredLinearFit:
        self._check_fitted()
        return StoredLinearFit(self)

    def _refitter(self, call: FitCall, counts: bool, errors: Errors) -> Fitter:
        # Other rows, a constraint or a loss would need another factorisation.
        bounded = self._problem_states[0]["bounds"] is not None
        plain = self.loss == "squared" and not (bounded or self._several or self.fit_intercept)
        if counts or errors or not plain:
            return super()._refitter(call, counts, errors)
        return FilterFitter.of(self._stored(), names_of(self))

    def _costly_attributes(self) -> Collection[str]:
        if "coef_" not in vars(self):
            return ()
        small = isinstance(self._kernel, np.ndarray) and (
            self.coef_.size * max(self._kernel.shape) <= _MOST_SHOWN
        )
        return () if small else _ON_DEMAND

    def covariance(self, kind: str = "noise") -> Array:
        """The covariance of the model; near bounds, that of 100 seeded simulations.

        Parameters
        ----------
        kind : {"noise", "posterior"}, default="noise"
            "noise" is the scatter that the noise causes, and leaves out the bias of regularising.
            "posterior" reads the penalty as a Gaussian prior, and adds what that leaves unknown.

        Returns
        -------
        ndarray of shape (n_params, n_params)
            Scaled by the residuals unless sigma was given.
        """
        return model_covariance(self._stored(), kind)

    @property
    def covariance_(self) -> Array:
        """`covariance` of kind "posterior" if there is a `prior_cov`, else of kind "noise"."""
        return self.covariance(default_kind(self._stored()))

    @property
    def stderr_(self) -> Array:
        """The square roots of the diagonal of ``covariance_``; simulated, if that is too large."""
        return standard_errors(self._stored())

    @property
    def dof_(self) -> float:
        """The data used, less the effective number of parameters."""
        fit = self._stored()
        return fit.each(partial(residual_dof, fit))

    def resolution_matrix(self) -> Array:
        """How the estimate responds to the true model.

        Returns
        -------
        ndarray of shape (n_params, n_params)
            Row i is the average of the true model that estimate i is.
        """
        return model_resolution(self._stored())

    @property
    def singular_values_(self) -> Array:
        """Of the weighted kernel, relative to the penalty; Ritz values for the Krylov solver."""
        fit = self._stored()
        return fit.each(lambda index: np.sqrt(components(fit, index)[0]))

    @property
    def picard_coefficients_(self) -> Array:
        """The size of the weighted data along each of ``singular_values_``."""
        fit = self._stored()
        return fit.each(lambda index: np.sqrt(components(fit, index)[1]))

    @property
    def filter_factors_(self) -> Array:
        """The share that is kept of each of ``singular_values_``, before any bounds."""
        fit = self._stored()
        return fit.each(lambda index: fit.filters(index, components(fit, index)[0]))

    def rule_curve(self, rule: str = "auto") -> Bunch:
        """The curve that a rule searches, for one data set and before any bounds.

        Parameters
        ----------
        rule : {"auto", "discrepancy", "lcurve", "gcv"}, default="auto"
            Whose curve.

        Returns
        -------
        Bunch
            ``alphas`` (or ``ranks``, for a truncation), ``residual_norm``, ``penalty_norm``, and
            ``criterion``: the expected model error over the least, chi-square over its target, the
            L-curve's curvature, or the GCV function.
        """
        return curve_of_rule(self._stored(), rule)
