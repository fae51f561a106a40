"""The errors of an M-estimator: a fit by a robust function of the residuals.

By Huber's asymptotic formula, a datum's variance is its mean squared score over the square of its
mean curvature. As for the squared loss, the noise's variance is taken to be inverse to the weight.
"""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import special

from skinv._core.reductions import row_dot, row_mean, sum_by_response
from skinv._core.typing import Array

from .base import FittedData, Information, Loss
from .scale import MEDIAN_EFFICIENCY, median_size, relative_levels, robust_std

# How often a true sigma may be refuted by the residuals.
_FALSE_ALARM = 0.01
# In standard deviations. Gaussian noise goes so far once in 16,000 data.
_OUTLIER = 4.0


class Moments(NamedTuple):
    """Means over the noise. A row for each problem, and one column or one for each datum."""

    curvature: Array
    squared_score: Array

    @property
    def variance(self) -> Array:
        return self.squared_score / self.curvature**2


class MEstimator(Loss):
    is_robust = True
    is_traceable = True

    @abstractmethod
    def gaussian_moments(self, std: Array, scale: Array) -> Moments:
        """For Gaussian noise of this size."""

    def observed_moments(self, residual: Array, counts: Array, scale: Array) -> Moments | None:
        """Means over the residuals; None if they cannot show the curvature."""
        return None

    def information(self, fit: FittedData) -> Information:
        weight = _weight_of_one_occurrence(fit)
        standardised = _without_unused(fit, fit.residual * np.sqrt(weight))
        levels = _response_levels(fit, standardised)
        relative = np.ones((1, 1))
        if levels is not None and (levels != 1).any():
            relative = levels[:, fit.response]
        data_size = row_mean(np.abs(fit.y))
        level = robust_std(standardised / relative, fit.counts, fit.n_params, data_size)
        moments = self._estimated_moments(fit, level, relative / np.sqrt(weight))

        is_estimated = np.ones(len(level), dtype=bool)
        if fit.noise_is_known:
            # Sigma is believed, unless the residuals refute it and show larger errors.
            level = np.ones_like(level)
            stated = self.gaussian_moments(level / np.sqrt(weight), fit.scale)
            dof = np.maximum(fit.n_used - fit.n_params, 1)
            is_estimated = row_dot(fit.counts, standardised**2) > special.chdtri(dof, _FALSE_ALARM)
            is_estimated &= moments.variance.sum(axis=1) > stated.variance.sum(axis=1)
            moments = Moments(*np.where(is_estimated[:, None], moments, stated))

        curvature = moments.curvature
        squared_score = moments.squared_score * weight
        dispersion = row_dot(fit.weight, squared_score) / row_dot(fit.weight, curvature)
        excess = squared_score / curvature / dispersion[:, None] if curvature.shape[1] > 1 else None
        return Information(curvature, dispersion, is_estimated, excess, level[:, 0], levels)

    def _estimated_moments(self, fit: FittedData, level: Array, relative: Array) -> Moments:
        """For noise of the size `level * relative`, with the tails that the residuals show."""
        is_even = (relative == relative[:, :1]).all(axis=1, keepdims=True)
        even = self.observed_moments(fit.residual, fit.counts, fit.scale)
        even = even or self.gaussian_moments(level * relative[:, :1], fit.scale)
        if is_even.all():
            return even
        # Each problem is treated as it would be alone.
        uneven = self._uneven_moments(fit, level, relative)
        return Moments(*(np.where(is_even, *pair) for pair in zip(even, uneven)))

    def _uneven_moments(self, fit: FittedData, level: Array, relative: Array) -> Moments:
        """Each datum has its own size of noise, and one residual cannot show its moments."""
        moments = self.gaussian_moments(level * relative, fit.scale)
        standardised = _without_unused(fit, fit.residual / relative)
        is_outlier = np.abs(standardised) > _OUTLIER * level
        if not (observed := self.observed_moments(standardised, fit.counts * ~is_outlier, level)):
            return moments
        heavier = observed.variance / self.gaussian_moments(level, level).variance
        # Lighter tails than a Gaussian's are believed only beyond what chance explains.
        heavier = np.clip(1, heavier, heavier * (1 + 4 / np.sqrt(fit.n_used[:, None])))
        # An outlier is no part of the noise, and one with a large weight can decide a parameter.
        # So it counts with its own score, and with next to no curvature.
        score = self.derivatives(fit.y, fit.predicted, fit.scale).score
        return Moments(
            np.where(is_outlier, 1e-6 * moments.curvature, moments.curvature),
            np.where(is_outlier, score**2, heavier * moments.squared_score),
        )


def _without_unused(fit: FittedData, values: Array) -> Array:
    return values if fit.counts.all() else np.where(fit.counts > 0, values, 0)


def _weight_of_one_occurrence(fit: FittedData) -> Array:
    """The user's weights, without the counts of a resample; one column if they are all equal."""
    weight = fit.weight / fit.counts
    weight = np.where(weight > 0, weight, np.nanmax(weight, axis=1, keepdims=True))
    return weight[:, :1] if (weight == weight[:, :1]).all() else weight


def _response_levels(fit: FittedData, standardised: Array) -> Array | None:
    """Each response's noise relative to the pooled level, where that level is estimated."""
    if fit.response is None or fit.noise_is_known:
        return None
    totals = sum_by_response(np.broadcast_to(fit.counts, fit.y.shape), fit.response)
    sizes = np.zeros(totals.shape)
    for index in np.unique(fit.response):
        own = fit.response == index
        sizes[:, index] = median_size(standardised[:, own], fit.counts[:, own])[:, 0]
    return relative_levels(sizes**2, MEDIAN_EFFICIENCY * (totals - fit.n_params))
