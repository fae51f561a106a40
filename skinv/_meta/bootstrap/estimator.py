"""Bootstrap confidence intervals for any estimator with parameters."""

import copy
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags, get_tags

from skinv._core.arguments import (
    check_confidence,
    check_count,
    check_curves_fit,
    check_fits_in_memory,
    check_option,
    make_generator,
)
from skinv._core.base import FIT_REQUEST, Regressor, loss_of
from skinv._core.data.arrays import flatten, mask_missing, unflatten
from skinv._core.data.observations import sigma_in_unit
from skinv._core.data.tables import omits_nan
from skinv._core.data.units import unit_of
from skinv._core.many.clones import fit_inner, names_of, parameters_of
from skinv._core.many.protocol import Errors, FitCall, Fits
from skinv._core.many.running import list_reasons
from skinv._core.pipelines import innermost, last_step
from skinv._core.typing import Array, Seed
from skinv._core.warnings import Notice
from skinv._linear.estimators.base import LinearRegressor
from skinv._linear.problem.kernel import flatten_images
from skinv._meta.inner import Foreign, core_of, seeded_clone
from skinv._nonlinear.results.comparison import Candidate
from skinv._nonlinear.results.delta import Function, propagate, slopes_of
from skinv._nonlinear.results.likelihood import Likelihood
from skinv._nonlinear.results.named import CurveResults
from skinv._nonlinear.results.report import Summary, parameter_table
from skinv._nonlinear.results.spread import Sampled, Spread

from .intervals import METHODS, bootstrap_interval, studentized_interval
from .refitting import Refitting
from .resampling import SCHEMES, Jackknife

_MOST_SHOWN, _MOST_WITH_COVARIANCE = 300, 30


def _failure_notices(reasons: list[str], count: int) -> list[Notice]:
    message = (
        f"{len(reasons)} of {count} resamples failed and are left out, so the intervals may be too "
        "narrow. A scheme that keeps every row, such as resample='residual', fails less often."
    )
    return [Notice(message + list_reasons(reasons))] * bool(reasons)


@dataclass(eq=False, repr=False)
class BootstrapCI(Regressor, CurveResults):
    """Confidence intervals from refitting resampled data.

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
    resample : {"pairs", "residual", "wild", "parametric", "block"}, default="pairs"
        "pairs" draws rows. The others add noise to the fitted values: "residual" draws residuals,
        "wild" flips their signs (for uneven noise), "parametric" draws Gaussian noise or Poisson
        counts, and "block" draws runs of residuals (for noise correlated along the rows).
    method : {"percentile", "basic", "bca", "studentized"}, default="percentile"
        How intervals are formed. "bca" corrects for bias and skewness. "studentized" divides each
        resample by its own standard error, which keeps the coverage with few data.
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
        The same for each resample that was fitted.
    stderr_ : ndarray of shape (n_params,)
        The standard deviation of the samples; inf where the data do not determine a parameter.
    covariance_ : ndarray of shape (n_params, n_params)
        The covariance of the samples.
    evaluation_ : {"looped", "batched", "traced", "compiled"}
        The quickest way in which the model was run.
    n_failed_ : int
        Resamples left out because their fit failed. Any at all gives a warning.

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

    __metadata_request__fit: ClassVar = FIT_REQUEST | {"sigma_x": True}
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
        **fit_params: Any,
    ) -> Self:
        """Fit the data, then the resamples.

        Parameters
        ----------
        X, y : array-like
            As for the estimator.
        sample_weight, sigma, sigma_x : array-like, optional
            As for the estimator, or for a pipeline's last step. They follow the rows.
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
        rng = make_generator(self.random_state)
        seed = int(rng.integers(2**31))
        if isinstance(self.estimator, LinearRegressor) and self.estimator.forward is None:
            # Each pixel of an image is a row.
            y, sample_weight, sigma = flatten_images(X, y, sample_weight, sigma)[1]
        given = {"sample_weight": sample_weight, "sigma": sigma, "sigma_x": sigma_x} | fit_params
        arguments = {name: value for name, value in given.items() if value is not None}
        unit = unit_of(y)
        if sigma is not None:
            arguments["sigma"] = sigma_in_unit(sigma, y)
        if self._omits_nan():
            y = mask_missing("y", y)
            arguments = {
                k: mask_missing(k, v) if k in given and k not in fit_params else v
                for k, v in arguments.items()
            }
        call = FitCall(X, y, arguments)
        fitted = fit_inner(seeded_clone(self.estimator, seed), call)
        params = parameters_of(fitted)
        check_fits_in_memory("The samples", (count, len(params)), "Lower n_resamples.")
        estimate, size = self._derive(params[None])[0], len(params)

        plan = {"scheme": self.resample, "block_size": self.block_size, "seed": seed}
        refitting = Refitting(
            fitted, call, self.resample, self.block_size, seed, self.n_jobs, self.verbose
        )
        groups, left_out = None, np.empty((0, size))
        if self.method == "bca":
            groups = Jackknife.of(refitting.values.data, rng)
            fits = refitting.jackknife(groups)
            left_out = fits.params[fits.converged]
        errors = Errors.NONE
        if self.method == "studentized":
            errors = (
                Errors.COVARIANCE
                if self.statistic or size <= _MOST_WITH_COVARIANCE
                else Errors.STDERR
            )
            own = refitting.core._as_fits(errors)
            if np.isnan(own.stderr[0, :size]).any():
                raise ValueError(
                    "method='studentized' needs the stderr_ of each fit, and "
                    f"{type(last_step(fitted)).__name__} gives none here. Use method='bca'."
                )
        fits = refitting.resamples(count, errors)
        raw = fits.params[fits.converged]
        samples = self._derive(raw[:, :size])
        # A group that could not be fitted has no estimate, and spoils no resample.
        finite = np.asarray(
            (np.isfinite(samples) | (np.isnan(estimate) & (self.statistic is None))).all(axis=1)
        )
        reasons = [why.message for row, why in fits.reasons.items() if not fits.converged[row]]
        reasons += ["The statistic is NaN or inf."] * int(np.sum(~finite))
        if finite.sum() < 2:
            raise ValueError(
                f"{len(reasons)} of {count} resamples failed, so no interval can be formed. Check "
                "that the estimator converges on the data, or use resample='parametric'."
                + list_reasons(reasons)
            )
        if reasons:
            raw, samples = raw[finite], samples[finite]

        undetermined = np.zeros(len(estimate), dtype=bool)
        if self.statistic is None and refitting.degenerate:
            undetermined = np.isinf(last_step(fitted).stderr_).ravel()
        state = {
            "estimator_": fitted,
            "params_": estimate,
            "param_names_": self._names(fitted, params),
            "samples_": samples,
            "stderr_": np.where(undetermined, np.inf, (samples - samples[0]).std(axis=0, ddof=1)),
            "evaluation_": fits.evaluation,
            "n_failed_": count - len(samples),
            "_method": self.method,
            "_undetermined": undetermined,
            "_raw_samples": raw,
            "_raw_jackknife": left_out,
            "_jackknife": self._derive(left_out[:, :size]) if len(left_out) else samples[:0],
            "_residual_pool": refitting.resampler.white,
            "_typical_std": refitting.values.data.typical_std(),
            "_noise_is_relative": refitting.values.noise_is_relative,
            "_seed": seed,
            "_y_unit": unit,
            # Only state version 1 kept a fitted clone of each resample.
            "_clones": [],
            "_jackknife_clones": [],
        }
        if errors:
            # The fit to the data comes first, and then the resamples.
            kept = np.flatnonzero(fits.converged)[finite]
            state["_own_errors"] = np.vstack([own.stderr, fits.stderr[kept]])[:, :size]
            state["_own_covariances"] = None
            if own.covariance is not None and fits.covariance is not None:
                state["_own_covariances"] = np.vstack([own.covariance, fits.covariance[kept]])
            if self.statistic is not None:
                points = np.vstack([params, raw[:, :size]])
                slopes = slopes_of(self._derive, points, own.stderr[0, :size])
                state["_own_errors"] = propagate(slopes, state["_own_covariances"])
        if isinstance(refitting.core, Foreign):
            # Its parameters do not tell its predictions, so bands need the resamples once more.
            state["_plan"] = plan, copy.deepcopy(tuple(call)), groups and groups.group_of_row
        if hasattr(fitted, "n_features_in_"):
            state["n_features_in_"] = fitted.n_features_in_
        self._commit(X, state, _failure_notices(reasons, count))
        return self

    def _derive(self, params: Array) -> Array:
        if self.statistic is None:
            return params
        values = (self.statistic(row.copy()) for row in params)
        rows = [
            np.hstack([part for _, part in v.items()]) if hasattr(v, "items") else np.ravel(v)
            for v in values
        ]
        return np.array(rows, float, ndmin=2)

    def _names(self, fitted: Any, params: Array) -> list[str]:
        if self.statistic is None:
            return list(names_of(fitted))
        value = self.statistic(params.copy())
        if not hasattr(value, "items"):
            return [f"statistic[{index}]" for index in range(np.size(value))]
        return [
            f"{name}[{index}]" if np.ndim(part) else str(name)
            for name, part in value.items()
            for index in range(np.size(part))
        ]

    def _omits_nan(self) -> bool:
        return omits_nan(innermost(self))

    def _inner(self, needed: str) -> Any:
        self._check_fitted()
        if not hasattr(type(inner := last_step(self.estimator_)), needed):
            raise AttributeError(f"This needs an inverter inside, not {type(inner).__name__}.")
        return inner

    def _likelihood(self) -> Likelihood:
        return self._inner("_likelihood")._likelihood()

    def _as_candidate(self) -> Candidate:
        return self._inner("_as_candidate")._as_candidate()

    def _curves_at(self, x: Array, params: Array) -> Array:
        return self._inner("_curves_at")._curves_at(x, params)

    def _x_of(self, row: int) -> Array:
        if isinstance(self.estimator_, Pipeline):
            raise ValueError(
                "calibrate cannot undo the earlier steps of a Pipeline. Bootstrap its last step."
            )
        return self._inner("_x_of")._x_of(row)

    def _spread(self) -> Spread:
        """Of the inner estimator's parameters, also where there is a `statistic`."""
        self._check_fitted()
        inner, params = last_step(self.estimator_), parameters_of(self.estimator_)
        grouped, size = hasattr(inner, "groups_"), len(params)
        names = inner.param_names_ if grouped else names_of(inner)

        def interval(at: Function, samples: Array, estimate: Array, tail: float) -> Array:
            kept, raw = ~np.isnan(samples).all(axis=1), self._raw_samples[:, :size]
            if self._method != "studentized" or self._own_covariances is None:
                left_out = (
                    at(self._raw_jackknife[:, :size]) if len(self._raw_jackknife) else samples[:0]
                )
                method = self._method.replace("studentized", "percentile")
                return bootstrap_interval(method, samples[kept], estimate, left_out, tail)
            covariances = self._own_covariances[:, :size, :size]
            slopes = slopes_of(at, np.vstack([params, raw]), np.sqrt(covariances[0].diagonal()))
            errors = propagate(slopes, covariances)
            return studentized_interval(samples[kept], errors[1:][kept], estimate, errors[0], tail)

        shape = inner.groups_.shape if grouped else ()
        return Sampled(
            names, shape, params.reshape(-1, len(names)), self._raw_samples[:, :size], interval
        )

    def _costly_attributes(self) -> Collection[str]:
        return ["covariance_"] * (len(vars(self).get("params_", ())) > _MOST_SHOWN)

    @property
    def covariance_(self) -> Array:
        self._check_fitted()
        check_fits_in_memory("The covariance", self.params_.shape * 2, "Use stderr_ or samples_.")
        return np.atleast_2d(np.cov(self.samples_.T))

    def conf_int(self, confidence_level: float = 0.95) -> Array:
        """Confidence intervals of the parameters, or of their `statistic`.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The probability that an interval holds the truth.

        Returns
        -------
        ndarray of shape (n_params, 2)
            The lower and upper ends.
        """
        self._check_fitted()
        tail = check_confidence(confidence_level)
        if self._method == "studentized":
            errors = self._own_errors
            ends = studentized_interval(self.samples_, errors[1:], self.params_, errors[0], tail)
        else:
            ends = bootstrap_interval(
                self._method, self.samples_, self.params_, self._jackknife, tail
            )
        return np.where(self._undetermined[:, None], [-np.inf, np.inf], ends)

    def summary(self) -> Summary:
        """The estimates with their bootstrap errors and 95% intervals.

        Returns
        -------
        str
            Print it, or let a notebook show it.
        """
        ends, names = self.conf_int(), self.param_names_
        head = (
            f"BootstrapCI: {len(self.samples_)} {self.resample} resamples ({self.n_failed_} "
            f"failed), {self._method} intervals"
        )
        table = parameter_table(names, self.params_, self.stderr_, ends, [""] * len(names))
        return Summary("\n".join([head, "", *table]))

    def predict(self, X: Any) -> Array:
        """The prediction of the fit to the data.

        Parameters
        ----------
        X : array-like
            As for the estimator.

        Returns
        -------
        ndarray
            Predicted data.
        """
        self._check_fitted()
        return self.estimator_.predict(X)

    def _curves(self, X: Any) -> list[Array]:
        """Flat predictions of the resamples, and of the jackknife."""
        if self._clones:
            both = (self._clones, self._jackknife_clones)
            return [
                np.array([flatten(np.asarray(fit.predict(X))) for fit in fits]) for fits in both
            ]
        core, seen = core_of(self.estimator_, X)
        if not isinstance(core, Foreign):
            raws = (self._raw_samples, self._raw_jackknife)
            return [core._predict_many(seen, raw) if len(raw) else raw for raw in raws]
        plan, call, groups = self._plan
        refitting = Refitting(self.estimator_, FitCall(*call), **plan, n_jobs=self.n_jobs)
        found = [refitting.resamples(len(self.samples_) + self.n_failed_, at=X)]
        found.append(
            Fits.failed(0, 0) if groups is None else refitting.jackknife(Jackknife(groups), X)
        )
        return [fits.params[fits.converged] for fits in found]

    def _errors_of_curves(self, X: Any) -> Array | None:
        """Of the fit and of each resample; None unless their covariances tell them."""
        (core, seen), covariances = core_of(self.estimator_, X), self._own_covariances
        params = core._as_fits(Errors.NONE).params
        if isinstance(core, Foreign) or np.shape(covariances)[-1:] != params.shape[1:]:
            return None
        stderr = np.sqrt(covariances[0].diagonal())
        slopes = slopes_of(partial(core._predict_many, seen), params, stderr)
        return np.array([propagate(slopes[0], covariance) for covariance in covariances])

    def predict_interval(
        self, X: Any, confidence_level: float = 0.95, kind: str = "confidence"
    ) -> Array:
        """A band around the prediction, from the curves of the resamples.

        Parameters
        ----------
        X : array-like
            Where to predict.
        confidence_level : float, default=0.95
            The probability that the band holds the truth at each point.
        kind : {"confidence", "prediction"}, default="confidence"
            A band for the curve, or a percentile band for a new observation with typical noise.

        Returns
        -------
        ndarray of shape (n, 2) or (n, k, 2)
            Lower and upper ends.
        """
        check_option("kind", kind, ("confidence", "prediction"))
        predicted, tail = np.asarray(self.predict(X)), check_confidence(confidence_level)
        check_curves_fit(len(self.samples_), flatten(predicted).size)
        (curves, jackknife), method = self._curves(X), self._method
        if kind == "prediction":
            rng, method = np.random.default_rng(self._seed), "percentile"
            if (loss := loss_of(self.estimator_)).can_draw:
                curves = loss.draw(rng, curves)
            else:
                noise = rng.choice(self._residual_pool, size=(len(curves), 1))
                noise = noise * np.tile(self._typical_std, len(predicted))
                relative = vars(self).get("_noise_is_relative")
                curves = curves * np.exp(noise) if relative else curves + noise
        if method == "studentized" and (errors := self._errors_of_curves(X)) is not None:
            ends = studentized_interval(curves, errors[1:], flatten(predicted), errors[0], tail)
        else:
            method = method.replace("studentized", "percentile")
            ends = bootstrap_interval(method, curves, flatten(predicted), jackknife, tail)
        return np.moveaxis(unflatten(ends.T, predicted), 0, -1)

    def __sklearn_tags__(self) -> Tags:
        tags, inner = super().__sklearn_tags__(), get_tags(self.estimator)
        tags.input_tags, tags.target_tags = inner.input_tags, inner.target_tags
        tags.regressor_tags = inner.regressor_tags or tags.regressor_tags
        return tags
