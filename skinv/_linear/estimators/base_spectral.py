"""What the estimators that filter singular components share: diagnostics on demand."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from skinv._core.many.clones import names_of
from skinv._core.many.protocol import Errors, FitCall, Fitter
from skinv._core.typing import Array
from skinv._linear.problem.kernel import LinearData
from skinv._linear.problem.matrices import is_operator
from skinv._linear.problem.problem import LinearProblem
from skinv._linear.results.components import components, curve_of_rule
from skinv._linear.results.errors import (
    default_kind,
    is_unbiased,
    model_covariance,
    model_resolution,
    residual_dof,
    standard_errors,
)
from skinv._linear.results.filter_fitter import FilterFitter
from skinv._linear.results.intervals import critical_value
from skinv._linear.results.marginal_likelihood import log_evidence

from .base_stored import StoringRegressor

# Notebooks read every attribute that is listed. Diagnostics are listed only while a matrix of this
# many entries holds them, so that displaying an estimator stays quick.
_MOST_SHOWN = 100_000
_ON_DEMAND = (
    "covariance_",
    "stderr_",
    "dof_",
    "log_evidence_",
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


@dataclass(eq=False, repr=False, kw_only=True)
class SpectralRegressor(_FittedFilter, StoringRegressor):
    penalty: Any = "identity"
    prior_cov: Any = None
    spacing: Any = None
    positive: bool = False
    bounds: Any = None

    def _problems(self, X: Any, data: LinearData, **options: Any) -> list[LinearProblem]:
        if not is_operator(data.kernel):
            # Diagnostics come later, when the user may have changed X.
            data.kernel = data.kernel.copy()
        return super()._problems(X if is_operator(X) else None, data)

    def _migrate(self, state: dict[str, Any]) -> None:
        super()._migrate(state)
        size = state["coef_"].shape[-1]
        bounds = (np.zeros(size), np.full(size, np.inf)) if state["_positive"] else None
        state["_problem_states"] = [part | {"bounds": bounds} for part in state["_problem_states"]]
        state["_noise_variance"] = np.nan * state["_alpha"]

    def _has_stated_alpha(self) -> bool:
        """Whether the user's number is the whole of the regularisation."""
        return not self._chooses_alpha and not hasattr(self, "rank")

    def _exact_reach(self, index: int, tail: float) -> Array | None:
        """Least squares has no bias, and the user's own prior needs no estimate."""
        fit = self._stored()
        has_prior = self._has_stated_alpha() and self.prior_cov is not None
        if not has_prior and not is_unbiased(fit, index):
            return None
        dof = np.inf if fit.problem_of(index).noise.known else residual_dof(fit, index)
        return critical_value(tail, dof) * fit.of_set("stderr_", index)

    def _refitter(self, call: FitCall, counts: bool, errors: Errors) -> Fitter:
        # Other rows, a constraint or a loss would need another factorisation.
        limited = self._stored().problem_of(0).has_limits
        has_offset = self.fit_intercept or self._background is not None
        if counts or errors or limited or has_offset or self._several or self.loss != "squared":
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

    @property
    def log_evidence_(self) -> float:
        """The log marginal likelihood, to compare kernels and penalties on the same data.

        The penalty is read as a Gaussian prior, at the given alpha or else at the likeliest. The
        noise is taken to be white, and bounds play no part.
        """
        fit = self._stored()

        def compute(index: int) -> float:
            alpha = fit.of_set("_alpha", index) if self._has_stated_alpha() else None
            return log_evidence(*fit.sets[index], alpha)

        return fit.each(compute)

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
