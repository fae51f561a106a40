"""Bootstrap confidence intervals for any estimator with parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import Tags, get_tags

from .._arguments import (
    check_confidence,
    check_count,
    check_curves_fit,
    check_fits_in_memory,
    check_option,
    make_generator,
)
from .._arrays import mask_of
from .._base import FIT_REQUEST, SCORE_REQUEST, Estimator, score
from .._data.noise import flatten, unflatten
from .._parallel import run_tasks, split
from .._progress import Progress
from .._results.report import Summary, parameter_table
from .._typing import Array, Seed
from .._warnings import Notice
from .inner import (
    CloneRefit,
    fit_inner,
    frozen_clone,
    last_step,
    names_of,
    parameters_of,
    seeded_clone,
)
from .intervals import METHODS, bootstrap_interval
from .point_resampling import PointRefit, resampler_of_points
from .resampling import SCHEMES, Jackknife, Resampler, make_resampler


def _refit_part(shared: tuple[Any, Resampler | Jackknife], part: slice) -> tuple[Array, Array, Any]:
    refit, source = shared
    return refit(*source.draw(part))


@dataclass(eq=False, repr=False)
class BootstrapCI(RegressorMixin, Estimator):
    """Confidence intervals from refitting resampled data.

    `NewtonInverter` and `LevenbergMarquardtInverter` fit all resamples together, starting from
    the solution. Other estimators are cloned and refitted. A regularised linear estimator keeps
    the alpha that it chose for the data, and its intervals leave out the bias.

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
    method : {"percentile", "basic", "bca"}, default="percentile"
        How intervals are formed. "bca" corrects for bias and skewness.
    statistic : callable, optional
        Maps a vector of parameters to derived quantities, which then take their place.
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
    __metadata_request__score: ClassVar = SCORE_REQUEST
    score = score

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
        given = {"sample_weight": sample_weight, "sigma": sigma, "sigma_x": sigma_x} | fit_params
        arguments = {name: value for name, value in given.items() if value is not None}
        fitted = fit_inner(seeded_clone(self.estimator, seed), X, y, arguments)
        params = parameters_of(fitted)
        check_fits_in_memory("The samples", (count, len(params)), "Lower n_resamples.")
        estimate = self._derive(params[None])[0]

        resampler = make_resampler(self.resample, self.block_size, seed, fitted, X, y, arguments)
        data, source = resampler.data, resampler
        if data.x_variance is not None and self.resample != "pairs":
            if last_step(fitted) is not fitted:
                raise ValueError("With errors in X, a pipeline can only take resample='pairs'.")
            source = resampler_of_points(resampler, fitted)

        def refit_for(pairs: bool) -> Any:
            own = fitted._refit(X, y, arguments, pairs) if hasattr(fitted, "_refit") else None
            if own is None and pairs and data.noise.cholesky is not None:
                raise ValueError(
                    "Rows with a full covariance cannot be repeated or left out for this "
                    "estimator. Use resample='residual' or 'parametric', and not method='bca'."
                )
            mask = mask_of(y)
            target = data.y if mask is None else np.ma.array(data.y, mask=mask)
            frozen = frozen_clone(fitted)
            kind = CloneRefit if data.x_variance is None else PointRefit
            return own or kind(frozen, fitted, X, target, arguments)

        raw, clones = self._run(refit_for(self.resample == "pairs"), source, count)
        samples = self._derive(raw)
        finite = np.asarray(np.isfinite(samples).all(axis=1))
        raw, samples = raw[finite], samples[finite]
        if len(samples) < 2:
            raise ValueError(
                f"{count - len(samples)} of {count} resamples failed, so no interval can be "
                "formed. Check that the estimator converges on the data, or use "
                "resample='parametric'."
            )
        left_out, left_out_clones = raw[:0], clones[:0]
        if self.method == "bca":
            jackknife = Jackknife.of(data, rng)
            left_out, left_out_clones = self._run(refit_for(True), jackknife, jackknife.size)

        undetermined = np.zeros(len(estimate), dtype=bool)
        if self.statistic is None and np.size(getattr(last_step(fitted), "_null", ())):
            undetermined = np.isinf(last_step(fitted).stderr_)
        names = names_of(fitted) if self.statistic is None else None
        state = {
            "estimator_": fitted,
            "params_": estimate,
            "param_names_": names or [f"statistic[{index}]" for index in range(len(estimate))],
            "samples_": samples,
            "stderr_": np.where(undetermined, np.inf, (samples - samples[0]).std(axis=0, ddof=1)),
            "n_failed_": count - len(samples),
            "_method": self.method,
            "_undetermined": undetermined,
            "_raw_samples": raw,
            "_clones": [clone for clone, kept in zip(clones, finite) if kept],
            "_raw_jackknife": left_out,
            "_jackknife": self._derive(left_out) if len(left_out) else samples[:0],
            "_jackknife_clones": left_out_clones,
            "_residual_pool": resampler.white,
            "_typical_std": data.typical_std(),
            "_seed": seed,
        }
        if hasattr(fitted, "n_features_in_"):
            state["n_features_in_"] = fitted.n_features_in_
        self._commit(X, state, self._notices(count, len(samples)))
        return self

    def _notices(self, count: int, n_fitted: int) -> list[Notice]:
        if n_fitted == count:
            return []
        message = (
            f"{count - n_fitted} of {count} resamples failed to converge or left a parameter "
            "undetermined, and are left out, so the intervals may be too narrow. Try bounds, a "
            "larger max_iter, or a scheme that keeps every row, such as resample='residual'."
        )
        return [Notice(message)]

    def _derive(self, params: Array) -> Array:
        if self.statistic is None:
            return params
        return np.array([np.ravel(self.statistic(row.copy())) for row in params], float, ndmin=2)

    def _run(
        self, refit: Any, source: Resampler | Jackknife, count: int
    ) -> tuple[Array, list[Any]]:
        """The parameters of the refits that succeeded, and their clones if those were kept."""
        tasks, params, clones = split(count, refit.sets_per_task), [], []
        with Progress("BootstrapCI", count, self.verbose) as progress:
            for found, sound, fits in run_tasks(_refit_part, (refit, source), tasks, self.n_jobs):
                params.append(found[sound])
                clones += [fit for fit, kept in zip(fits or [], sound) if kept]
                progress.advance(len(found))
        return np.concatenate(params), clones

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
        ends = bootstrap_interval(self._method, self.samples_, self.params_, self._jackknife, tail)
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

    def _curves(self, X: Any, params: Array, clones: list[Any]) -> Array:
        if clones or not len(params):
            return np.array([flatten(np.asarray(clone.predict(X))) for clone in clones])
        return self.estimator_._predict_many(X, params)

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
        curves, method = self._curves(X, self._raw_samples, self._clones), self._method
        if kind == "prediction":
            rng, method = np.random.default_rng(self._seed), "percentile"
            if getattr(last_step(self.estimator_), "loss", None) == "poisson":
                curves = rng.poisson(np.maximum(curves, 0)) * 1.0
            else:
                noise = rng.choice(self._residual_pool, size=(len(curves), 1))
                curves = curves + noise * np.tile(self._typical_std, len(predicted))
        jackknife = self._curves(X, self._raw_jackknife, self._jackknife_clones)
        ends = bootstrap_interval(method, curves, flatten(predicted), jackknife, tail)
        return np.moveaxis(unflatten(ends.T, predicted), 0, -1)

    def __sklearn_tags__(self) -> Tags:
        tags, inner = super().__sklearn_tags__(), get_tags(self.estimator)
        tags.input_tags, tags.target_tags = inner.input_tags, inner.target_tags
        tags.regressor_tags = inner.regressor_tags or tags.regressor_tags
        return tags
