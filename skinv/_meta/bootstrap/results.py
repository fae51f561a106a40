"""What a fitted bootstrap stores, and the intervals and bands that follow from it."""

from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from skinv._core.arguments import (
    check_confidence,
    check_curves_fit,
    check_fits_in_memory,
    check_option,
)
from skinv._core.base import Regressor, loss_of
from skinv._core.data.arrays import flatten, unflatten
from skinv._core.data.fitted_noise import CORRELATED
from skinv._core.many.clones import names_of, parameters_of
from skinv._core.many.protocol import Errors, FitCall, Fits
from skinv._core.model.parameters import ParameterSpace
from skinv._core.pipelines import last_step
from skinv._core.typing import Array
from skinv._core.warnings import silenced
from skinv._meta.inner import Foreign, core_of
from skinv._nonlinear.results.comparison import Candidate
from skinv._nonlinear.results.delta import Function, propagate, slopes_of
from skinv._nonlinear.results.intervals import moved
from skinv._nonlinear.results.likelihood import Likelihood
from skinv._nonlinear.results.named import CurveResults, NamedResults
from skinv._nonlinear.results.noise_check import NoiseDoubt, noise_warning
from skinv._nonlinear.results.report import Summary, parameter_table
from skinv._nonlinear.results.spread import Sampled, Spread

from .intervals import bootstrap_interval, studentized_interval, widening
from .refitting import Refitting
from .resampling import Jackknife

# Above this many parameters, a notebook's display does not compute the covariance.
_MOST_SHOWN = 300


class BootstrapResults(Regressor, CurveResults):
    """The docstring of `BootstrapCI` explains the public attributes."""

    resample: str
    statistic: Any
    n_jobs: int | None

    estimator_: Any
    samples_: Array
    evaluation_: str
    n_failed_: int
    _method: str
    _seed: int
    _undetermined: Array
    _n_clusters: int = 0
    _jackknife: Array
    # The rows of `Fits.params`, before any statistic is applied.
    _raw_samples: Array
    _raw_jackknife: Array
    # The noise of a new observation, for prediction bands.
    _residual_pool: Array
    _typical_std: Array
    _noise_is_relative: bool = False
    # For studentized intervals. The fit to the data comes first, and then the resamples.
    _has_sandwich: bool = False
    _own_errors: Array
    _own_covariances: Array | None
    # What draws the resamples again, for another library's estimator.
    _plan: tuple[dict[str, Any], tuple[Any, ...], Array | None]
    # These are empty except in state version 1, which kept a fitted clone of each resample.
    _clones: list[Any]
    _jackknife_clones: list[Any]

    def _inner(self, needed: str) -> Any:
        """The fitted inverter, which must have the method `needed`."""
        self._check_fitted()
        inner = last_step(self.estimator_)
        if not hasattr(type(inner), needed):
            raise AttributeError(f"This needs an inverter inside, not {type(inner).__name__}.")
        return inner

    def _described_noise(self) -> tuple[Any, dict[str, Any]]:
        return self._inner("_described_noise")._described_noise()

    def _noise_doubts(self) -> list[NoiseDoubt | None]:
        """Those of the fit to the data, except where the scheme allows for such noise."""
        inner = last_step(self.estimator_)
        if not isinstance(inner, NamedResults):
            return []

        def is_allowed_for(doubt: NoiseDoubt) -> bool:
            if doubt.kind != CORRELATED:
                return self.resample in ("pairs", "wild", "cluster")
            if doubt.shape.along_x[0] and self.resample == "pairs":
                # In rows that are not sorted by x this is a missing term, which pairs allow for.
                return True
            return self.resample in ("block", "cluster")

        return [
            None if doubt is None or is_allowed_for(doubt) else doubt
            for doubt in inner._noise_doubts()
        ]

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
        inner = last_step(self.estimator_)
        params = parameters_of(inner)
        is_grouped = hasattr(inner, "groups_")
        names = inner.param_names_ if is_grouped else names_of(inner)
        return Sampled(
            names=names,
            shape=inner.groups_.shape if is_grouped else (),
            params=params.reshape(-1, len(names)),
            samples=self._raw_samples[:, : len(params)],
            interval=self._interval_of,
        )

    def _interval_of(
        self, function: Function, samples: Array, estimate: Array, tail: float
    ) -> Array:
        """For a function of the parameters. A row of `samples` is NaN where it is undefined."""
        params = parameters_of(self.estimator_)
        size = len(params)
        kept = ~np.isnan(samples).all(axis=1)
        if self._method == "studentized" and self._own_covariances is not None:
            covariances = self._own_covariances[:, :size, :size]
            points = np.vstack([params, self._raw_samples[:, :size]])
            slopes = slopes_of(function, points, np.sqrt(covariances[0].diagonal()))
            errors = propagate(slopes, covariances)
            return self._studentized(samples[kept], errors[1:][kept], estimate, errors[0], tail)
        left_out = samples[:0]
        if len(self._raw_jackknife):
            left_out = function(self._raw_jackknife[:, :size])
        ends = bootstrap_interval(self._method, samples[kept], estimate, left_out, tail)
        return self._widened(ends, estimate, tail)

    def _studentized(
        self, samples: Array, errors: Array, estimate: Array, stderr: Array, tail: float
    ) -> Array:
        ends = studentized_interval(samples, errors, estimate, stderr, tail)
        if not self._has_sandwich:
            return ends
        # A sandwich error that rests on a few residuals is often far too small by chance, so the
        # interval reaches at least as far as the percentiles.
        low, high = np.quantile(samples, [tail, 1 - tail], axis=0)
        return np.column_stack([np.minimum(ends[:, 0], low), np.maximum(ends[:, 1], high)])

    def _widened(
        self, ends: Array, estimate: Array, tail: float, space: ParameterSpace | None = None
    ) -> Array:
        """For the number of clusters, if those were drawn."""
        if not self._n_clusters:
            return ends
        extra = (widening(self._n_clusters, tail) - 1) * (ends.T - estimate)
        if space is None:
            return ends + extra.T
        by_fit = (2, -1, len(space.names))
        return moved(ends.T.reshape(by_fit), extra.reshape(by_fit), space).reshape(2, -1).T

    def _space(self) -> ParameterSpace | None:
        """The bounds and the logarithms of `params_`, where they are an inverter's parameters."""
        state = getattr(last_step(self.estimator_), "_space_state", None)
        return ParameterSpace.from_state(state) if state and self.statistic is None else None

    def _costly_attributes(self) -> Collection[str]:
        return ["covariance_"] if len(vars(self).get("params_", ())) > _MOST_SHOWN else []

    @property
    def covariance_(self) -> Array:
        """The covariance of the resamples' estimates."""
        self._check_fitted()
        check_fits_in_memory("The covariance", self.params_.shape * 2, "Use stderr_ or samples_.")
        if self._n_clusters and np.isnan(self.samples_).any():
            return np.ma.cov(np.ma.masked_invalid(self.samples_.T)).filled(np.nan)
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
        self._warn_of_noise()
        tail = check_confidence(confidence_level)
        if self._method == "studentized":
            errors = self._own_errors
            ends = self._studentized(self.samples_, errors[1:], self.params_, errors[0], tail)
        else:
            ends = bootstrap_interval(
                self._method, self.samples_, self.params_, self._jackknife, tail
            )
            ends = self._widened(ends, self.params_, tail, self._space())
        return np.where(self._undetermined[:, None], [-np.inf, np.inf], ends)

    def summary(self) -> Summary:
        """The estimates with their bootstrap errors and 95% intervals.

        Returns
        -------
        str
            Print it, or let a notebook show it.
        """
        with silenced():
            ends = self.conf_int()
        names = self.param_names_
        head = (
            f"BootstrapCI: {len(self.samples_)} {self.resample} resamples ({self.n_failed_} "
            f"failed), {self._method} intervals"
        )
        table = parameter_table(names, self.params_, self.stderr_, ends, [""] * len(names))
        if message := noise_warning(self._noise_doubts()):
            table += ["", message]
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
        # Another library's estimator is refitted, with its predictions in place of parameters.
        plan, call, groups = self._plan
        refitting = Refitting(self.estimator_, FitCall(*call), **plan, n_jobs=self.n_jobs)
        resamples = refitting.resamples(len(self.samples_) + self.n_failed_, at=X)
        left_out = Fits.failed(0, 0)
        if groups is not None:
            left_out = refitting.jackknife(Jackknife(groups), at=X)
        return [fits.params[fits.converged] for fits in (resamples, left_out)]

    def _errors_of_curves(self, X: Any) -> Array | None:
        """Of the fit and of each resample; None unless their covariances tell them."""
        core, seen = core_of(self.estimator_, X)
        covariances = self._own_covariances
        if isinstance(core, Foreign) or covariances is None:
            return None
        params = core._as_fits(Errors.NONE).params
        if covariances.shape[-1] != params.shape[1]:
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
        predicted = np.asarray(self.predict(X))
        estimate = flatten(predicted)
        tail = check_confidence(confidence_level)
        check_curves_fit(len(self.samples_), estimate.size)
        self._warn_of_noise()
        curves, jackknife = self._curves(X)
        method = self._method
        if kind == "prediction":
            curves = self._with_noise(curves, X, predicted)
            method = "percentile"
        errors = self._errors_of_curves(X) if method == "studentized" else None
        if errors is None:
            ends = bootstrap_interval(method, curves, estimate, jackknife, tail)
            if self._n_clusters and kind == "confidence":
                ends = np.clip(
                    self._widened(ends, estimate, tail), *loss_of(self.estimator_).limits
                )
        else:
            ends = self._studentized(curves, errors[1:], estimate, errors[0], tail)
        return np.moveaxis(unflatten(ends.T, predicted), 0, -1)

    def _with_noise(self, curves: Array, X: Any, predicted: Array) -> Array:
        """A new observation around each curve."""
        rng = np.random.default_rng(self._seed)
        loss = loss_of(self.estimator_)
        if loss.can_draw:
            is_absent = np.isnan(curves)
            return np.where(is_absent, np.nan, loss.draw(rng, np.where(is_absent, 0, curves)))
        residuals = rng.choice(self._residual_pool, size=(len(curves), 1))
        noise = residuals * np.tile(self._typical_std, len(predicted))
        core, seen = core_of(self.estimator_, X)
        if hasattr(core, "_shape_of_new_noise"):
            noise *= core._shape_of_new_noise(seen, predicted)
        return curves * np.exp(noise) if self._noise_is_relative else curves + noise
