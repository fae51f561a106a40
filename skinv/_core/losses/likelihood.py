"""Likelihoods in which the prediction fixes the variance, such as that of counts."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from skinv._core.reductions import row_dot, sorted_with_totals
from skinv._core.typing import Array

from .base import TINY, Derivatives, FittedData, Information, Loss


class Likelihood(Loss):
    """The deviance of an exponential family, as in a generalised linear model.

    Its variance function gives the derivatives and the Fisher information. A subclass supplies
    `value`, `variance`, `variance_slope`, `log_probability` and `draw`. A weight is an exposure:
    the datum is the mean of that many observations.
    """

    sets_noise = True
    can_draw = True
    is_traceable = True
    steps_by_information = True

    @abstractmethod
    def variance_slope(self, f: Array) -> Array | float:
        """The derivative of `variance`."""

    @abstractmethod
    def log_probability(self, y: Array, weight: Array) -> Array:
        """Of each datum, under the prediction that equals it: the saturated model."""

    def precision(self, f: Array) -> Array:
        return 1 / np.maximum(self.variance(f), TINY)

    def derivatives(self, y: Array, f: Array, scale: Array) -> Derivatives:
        precision = self.precision(f)
        score = (y - f) * precision
        return Derivatives(score, precision * (1 + score * self.variance_slope(f)), precision)

    def standardised(self, y: Array, f: Array, scale: Array) -> Array:
        return (y - f) * np.sqrt(self.precision(f))

    def information(self, fit: FittedData) -> Information:
        return Information(self.precision(fit.predicted))

    def allow_for_leverage(
        self, information: Information, fit: FittedData, leverage: Callable[[], Array]
    ) -> Information:
        """Data with next to no variance would claim an exact parameter.

        Bins that expect less than one event between them can decide a parameter, such as a
        background of zero. They then count as if that one event were due, which gives the
        likelihood's own width.
        """
        if np.max(information.curvature) <= fit.weight.min():  # type: ignore[arg-type]
            return information
        variance = np.maximum(self.variance(fit.predicted), TINY)
        floor = _level_for_one_event(variance, fit.weight)
        if not (below := variance < floor).any():
            return information
        # Together they decide more than half of a parameter.
        deciding = np.where(below, leverage(), 0).sum(axis=1, keepdims=True) > 0.5
        if not deciding.any():
            return information
        return Information(1 / np.maximum(variance, floor * deciding))

    def deviance(self, fit: FittedData, misfit: Array) -> Array:
        # A resample repeats a datum, and does not give it more exposure.
        exposure = fit.weight / np.where(fit.counts > 0, fit.counts, 1)
        return misfit - 2 * row_dot(fit.counts, self.log_probability(fit.y, exposure))


def _level_for_one_event(expected: Array, exposure: Array) -> Array:
    """The highest level to which the lowest bins can be raised for one event in all."""
    rising, total = sorted_with_totals(expected.copy(), exposure)
    following = np.c_[rising[:, 1:], np.full(len(rising), np.inf)]
    return np.where(total > 0, np.minimum(1 / total, following), 0).max(axis=1, keepdims=True)
