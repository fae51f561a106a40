"""Bootstrap confidence intervals for any estimator with parameters."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import has_fit_parameter

from skinv._core.arguments import (
    check_count,
    check_fits_in_memory,
    check_option,
    make_generator,
)
from skinv._core.base import FIT_REQUEST
from skinv._core.data.arrays import mask_missing
from skinv._core.data.observations import sigma_in_unit
from skinv._core.data.tables import omits_nan
from skinv._core.data.units import unit_of
from skinv._core.many.clones import fit_inner, names_of, parameters_of
from skinv._core.many.protocol import Errors, FitCall, Fits, given_arguments
from skinv._core.many.running import list_reasons
from skinv._core.pipelines import innermost, last_step
from skinv._core.typing import Array, Seed
from skinv._core.warnings import Notice
from skinv._linear.estimators.base import LinearRegressor
from skinv._linear.problem.kernel import flatten_images
from skinv._meta.inner import Foreign, seeded_clone
from skinv._nonlinear.results.delta import propagate, slopes_of
from skinv._nonlinear.results.spread import std_of

from .clusters import cluster_notices
from .intervals import METHODS
from .refitting import Refitting
from .resampling import SCHEMES, Jackknife
from .results import BootstrapResults
from .statistic import apply_statistic, statistic_names

# Studentized bands need a covariance for each resample, which is too costly for more parameters.
_MOST_WITH_COVARIANCE = 30


def _failure_notices(reasons: list[str], count: int) -> list[Notice]:
    if not reasons:
        return []
    message = (
        f"{len(reasons)} of {count} resamples failed and are left out, so the intervals may be too "
        "narrow. A scheme that keeps every row, such as resample='residual', fails less often."
    )
    return [Notice(message + list_reasons(reasons))]


def _noise_state(refitting: Refitting) -> dict[str, Any]:
    """What a prediction band needs to draw the noise of a new observation."""
    return {
        "_residual_pool": refitting.resampler.white,
        "_typical_std": refitting.values.data.typical_std(),
        "_noise_is_relative": refitting.values.noise_is_relative,
    }


def _plan_of(refitting: Refitting, call: FitCall, groups: Jackknife | None) -> tuple[Any, ...]:
    """What draws the same resamples again, as arrays and built-ins."""
    options = {name: getattr(refitting, name) for name in ("scheme", "block_size", "seed")}
    options["groups"] = refitting.clusters
    return options, copy.deepcopy(tuple(call)), None if groups is None else groups.group_of_row


@dataclass(eq=False, repr=False)
class BootstrapCI(BootstrapResults):
    """Confidence intervals from refitting resampled data.

    Each refit minimises what the inner estimator does. The scatter of the results gives the
    intervals.

    `NewtonInverter` and `LevenbergMarquardtInverter` fit all resamples together, starting from
    the solution. Other estimators are cloned and refitted. A regularised linear estimator keeps
    the alpha that it chose for the data, and its intervals leave out the bias. In a pipeline that
    ends in a skinv estimator, the earlier steps stay as they were fitted to the data.

    Parameters
    ----------
    estimator : estimator
        Anything with ``params_`` or ``coef_`` after fitting, or a pipeline that ends in it.
    n_resamples : int, default=1000
        How many resamples to fit.
    resample : {"pairs", "residual", "wild", "parametric", "block", "cluster"}, default="pairs"
        "pairs" draws rows. The others add noise to the fitted values: "residual" draws residuals,
        "wild" flips their signs (for uneven noise), "parametric" draws Gaussian noise or Poisson
        counts, and "block" draws runs of residuals (for noise correlated along the rows or x).
        "cluster" draws whole groups of rows, such as subjects, and widens the intervals by
        Student's t for their number.
    method : {"percentile", "basic", "bca", "studentized"}, default="percentile"
        How intervals are formed. "bca" corrects for bias and skewness. "studentized" divides each
        resample by its own standard error, which keeps the coverage with few data. For "pairs"
        and "wild" that is a sandwich error, which suits uneven noise.
    statistic : callable, optional
        Maps a vector of parameters to derived quantities, which then take their place. A dict
        gives them names.
    n_jobs : int, optional
        Workers, used where the work is large enough to pay for them.
    random_state : int or Generator, optional
        A seed gives the same result for any `n_jobs`.
    block_size : int, optional
        The length of a run for "block"; by default 1.5 times the cube root of the row count.
    verbose : bool, default=False
        Show progress.

    Attributes
    ----------
    estimator_ : estimator
        Fitted to the data.
    params_ : ndarray of shape (n_params,)
        Its parameters, or their `statistic`.
    param_names_ : list of str
        Their names.
    samples_ : ndarray of shape (n_fitted, n_params)
        The same for each resample that was fitted; NaN for the own parameters of a group that
        it did not draw.
    stderr_ : ndarray of shape (n_params,)
        The standard deviation of the samples; inf where the data do not determine a parameter.
    covariance_ : ndarray of shape (n_params, n_params)
        The covariance of the samples.
    evaluation_ : {"looped", "batched", "traced", "compiled"}
        The quickest way in which the model was run.
    n_failed_ : int
        Resamples left out because their fit failed. Any at all gives a warning.

    See Also
    --------
    NewtonInverter : The default for a model with a few parameters.
    MetropolisInverter : Samples of the posterior.

    Examples
    --------
    >>> import numpy as np
    >>> from skinv import BootstrapCI, NewtonInverter
    >>> t = np.linspace(0, 4, 40)
    >>> d = 2 * np.exp(-0.5 * t) + np.random.default_rng(0).normal(0, 0.02, 40)
    >>> fit = NewtonInverter(lambda t, a, k: a * np.exp(-k * t))
    >>> half_life = BootstrapCI(fit, statistic=lambda m: np.log(2) / m[1], random_state=0)
    >>> half_life.fit(t, d).conf_int().round(1)
    array([[1.4, 1.4]])
    """

    __metadata_request__fit: ClassVar = FIT_REQUEST | {"sigma_x": True, "censored": True}
    estimator: Any
    n_resamples: int = 1000
    resample: str = "pairs"
    method: str = "percentile"
    statistic: Callable[[Array], Any] | None = None
    n_jobs: int | None = None
    random_state: Seed = None
    block_size: int | None = None
    verbose: bool = False

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        sigma: Any = None,
        sigma_x: Any = None,
        groups: Any = None,
        **fit_params: Any,
    ) -> Self:
        """Fit the data, then the resamples.

        Parameters
        ----------
        X, y : array-like
            As for the estimator.
        sample_weight, sigma, sigma_x : array-like, optional
            As for the estimator, or for a pipeline's last step. They follow the rows.
        groups : array-like of shape (n,), optional
            For ``resample="cluster"``, the label of each row. Around a `GroupedInverter` they are
            its own groups by default.
        **fit_params : dict
            Further arguments of the estimator's ``fit``, such as ``coef_init``.

        Returns
        -------
        self
            The fitted estimator.
        """
        count = check_count("n_resamples", self.n_resamples, 2)
        check_option("resample", self.resample, SCHEMES)
        check_option("method", self.method, METHODS)
        if self.resample != "cluster":
            fit_params |= self._groups_for_estimator(groups)
        elif self.method == "studentized":
            raise ValueError(
                "method='studentized' needs errors within each resample, which are unreliable for "
                "clusters. Use 'percentile' or 'bca', which allow for the number of groups."
            )
        rng = make_generator(self.random_state)
        seed = int(rng.integers(2**31))
        call = self._read_call(X, y, sample_weight, sigma, sigma_x, fit_params)

        fitted = fit_inner(seeded_clone(self.estimator, seed), call)
        params = parameters_of(fitted)
        size = len(params)
        check_fits_in_memory("The samples", (count, size), "Lower n_resamples.")
        estimate = self._derive(params[None])[0]

        refitting = Refitting(
            fitted, call, self.resample, self.block_size, seed, self.n_jobs, self.verbose, groups
        )
        parts = None
        left_out = np.empty((0, size))
        if self.method == "bca":
            parts = Jackknife.of(refitting.resampler, rng)
            jackknife = refitting.jackknife(parts)
            left_out = jackknife.params[jackknife.converged]
        errors = self._errors_needed(size)
        own = refitting.original(errors, size)
        fits = refitting.resamples(count, errors)
        kept, samples, reasons = self._usable_samples(fits, estimate, size)

        undetermined = np.zeros(len(estimate), dtype=bool)
        if self.statistic is None and refitting.degenerate:
            undetermined = np.isinf(last_step(fitted).stderr_).ravel()
        state = {
            "estimator_": fitted,
            "params_": estimate,
            "param_names_": self._names(fitted),
            "samples_": samples,
            "stderr_": np.where(undetermined, np.inf, std_of(samples)),
            "evaluation_": fits.evaluation,
            "n_failed_": count - len(samples),
            "_method": self.method,
            "_n_clusters": 0,
            "_undetermined": undetermined,
            "_raw_samples": fits.params[kept],
            "_raw_jackknife": left_out,
            "_jackknife": self._derive(left_out[:, :size]) if len(left_out) else samples[:0],
            "_seed": seed,
            "_y_unit": unit_of(y),
            "_clones": [],
            "_jackknife_clones": [],
            **_noise_state(refitting),
        }
        notices = _failure_notices(reasons, count)
        if refitting.clusters is not None:
            state["_n_clusters"] = int(refitting.clusters.max()) + 1
            notices += cluster_notices(refitting.clusters, refitting.core)
        if refitting.own is not None and self.statistic is not None:
            notices += refitting.own.statistic_notices(self.statistic, samples)
        if errors:
            state["_has_sandwich"] = refitting.allow_for_uneven_noise(own, fits)
            state |= self._studentizing_state(params, own, fits, kept)
        if isinstance(refitting.core, Foreign):
            # Its parameters do not tell its predictions, so bands need the resamples once more.
            state["_plan"] = _plan_of(refitting, call, parts)
        if hasattr(fitted, "n_features_in_"):
            state["n_features_in_"] = fitted.n_features_in_
        self._commit(X, state, notices)
        return self

    def _groups_for_estimator(self, groups: Any) -> dict[str, Any]:
        """Without clusters to draw, only an estimator that takes `groups` has a use for them."""
        if groups is not None and not has_fit_parameter(last_step(self.estimator), "groups"):
            raise ValueError(
                f"resample={self.resample!r} takes no groups. Use resample='cluster' to draw them."
            )
        return given_arguments(groups=groups)

    def _read_call(
        self, X: Any, y: Any, sample_weight: Any, sigma: Any, sigma_x: Any, others: dict[str, Any]
    ) -> FitCall:
        """The arguments for the estimator, in a form whose rows can be resampled."""
        if isinstance(self.estimator, LinearRegressor) and self.estimator.forward is None:
            # Each pixel of an image is a row.
            y, sample_weight, sigma = flatten_images(X, y, sample_weight, sigma)[1]
        if sigma is not None:
            sigma = sigma_in_unit(sigma, y)
        by_row = given_arguments(sample_weight=sample_weight, sigma=sigma, sigma_x=sigma_x)
        if self._omits_nan():
            y = mask_missing("y", y)
            by_row = {name: mask_missing(name, value) for name, value in by_row.items()}
        return FitCall(X, y, by_row | given_arguments(**others))

    def _errors_needed(self, n_params: int) -> Errors:
        """What each resample must compute of its own errors."""
        if self.method != "studentized":
            return Errors.NONE
        if self.statistic is not None or n_params <= _MOST_WITH_COVARIANCE:
            return Errors.COVARIANCE
        return Errors.STDERR

    def _usable_samples(
        self, fits: Fits, estimate: Array, n_params: int
    ) -> tuple[Array, Array, list[str]]:
        """The rows of `fits` that count, their samples, and why each of the others failed."""
        converged = np.flatnonzero(fits.converged)
        samples = self._derive(fits.params[converged, :n_params])
        is_valid = np.isfinite(samples)
        if self.statistic is None:
            # A group that could not be fitted has no estimate, and spoils no resample.
            is_valid |= np.isnan(estimate)
        if self.resample == "cluster":
            # Nor does a group that was not drawn.
            lacks_group = np.isnan(fits.params[converged, :n_params]).any(axis=1, keepdims=True)
            is_valid |= np.isnan(samples) & lacks_group
        usable = np.flatnonzero(is_valid.all(axis=1))
        reasons = [why.message for row, why in fits.reasons.items() if not fits.converged[row]]
        reasons += ["The statistic is NaN or inf."] * (len(samples) - len(usable))
        if len(usable) < 2:
            raise ValueError(
                f"{len(reasons)} of {len(fits.params)} resamples failed, so no interval can be "
                "formed. Check that the estimator converges on the data, or use "
                "resample='parametric'." + list_reasons(reasons)
            )
        return converged[usable], samples[usable], reasons

    def _studentizing_state(
        self, params: Array, own: Fits, fits: Fits, kept: Array
    ) -> dict[str, Any]:
        """The errors of `own`, the fit to the data, followed by those of the kept resamples."""
        size = len(params)
        errors = np.vstack([own.stderr, fits.stderr[kept]])[:, :size]
        covariances: Any = None
        if own.covariance is not None and fits.covariance is not None:
            covariances = np.vstack([own.covariance, fits.covariance[kept]])
        if self.statistic is not None:
            points = np.vstack([params, fits.params[kept, :size]])
            errors = propagate(slopes_of(self._derive, points, errors[0]), covariances)
        return {"_own_errors": errors, "_own_covariances": covariances}

    def _derive(self, params: Array) -> Array:
        return apply_statistic(self.statistic, params)

    def _names(self, fitted: Any) -> list[str]:
        if self.statistic is None:
            return list(names_of(fitted))
        return statistic_names(self.statistic, parameters_of(fitted))

    def _omits_nan(self) -> bool:
        return omits_nan(innermost(self))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        inner = get_tags(self.estimator)
        tags.input_tags = inner.input_tags
        tags.target_tags = inner.target_tags
        tags.regressor_tags = inner.regressor_tags or tags.regressor_tags
        return tags
