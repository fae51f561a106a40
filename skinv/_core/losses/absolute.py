"""Least absolute deviations: the likelihood of Laplace noise."""

from collections.abc import Callable

import numpy as np

from skinv._core.typing import Array

from .base import Derivatives, FittedData
from .m_estimator import MEstimator, Moments


class Absolute(MEstimator):
    """2 |residual|, with its corner rounded over `scale`."""

    name = "absolute"
    has_corner = True
    degree = 1

    def value(self, y: Array, f: Array, scale: Array) -> Array:
        return 2 * np.hypot(y - f, scale)

    def derivatives(self, y: Array, f: Array, scale: Array) -> Derivatives:
        irls_weight = 1 / np.hypot(y - f, scale)
        curvature = irls_weight * (scale * irls_weight) ** 2
        return Derivatives(irls_weight * (y - f), curvature, irls_weight)

    def gaussian_moments(self, std: Array, scale: Array) -> Moments:
        # The mean curvature is twice the noise's density at zero, and the score is always +-1.
        return Moments(np.sqrt(2 / np.pi) / std, np.ones(std.shape))

    def deviance(self, fit: FittedData, misfit: Array) -> Array:
        """A datum's Laplace density has the width `width / weight`."""
        log_weights = np.log(np.where(fit.counts > 0, fit.weight, 1)).sum(axis=1)
        width = 1.0 if fit.noise_is_known else misfit / (2 * fit.n_used)
        exponent = misfit if fit.noise_is_known else 2 * fit.n_used
        return exponent + 2 * fit.n_used * np.log(2 * width) - 2 * log_weights

    def centre(self, residuals: Array, scale: float) -> Array:
        return np.median(residuals, axis=0)

    def unshrink(
        self, residuals: Array, leverage: Callable[[], Array], noise_level: float
    ) -> Array:
        """The fit passes through some data, and moves towards each by a fixed amount."""
        pull = np.sqrt(np.pi / 2) * noise_level * leverage()
        sides = np.where(np.abs(residuals) > 1e-6 * noise_level, np.sign(residuals), 0)
        # The data on the curve could have come from either side.
        sides[sides == 0] = (-1) ** np.arange(np.sum(sides == 0))
        return residuals + sides * pull


class Pilot(Absolute):
    """For the fit that only finds another robust loss its scale.

    Its corner stays a little round. That takes a fifth of the steps, and moves the scale by a
    fifth of its own error.
    """

    rounding = 0.1
    irls_share = 0.03
