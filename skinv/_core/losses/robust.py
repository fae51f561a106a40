"""Losses that are quadratic for small residuals, and grow more slowly beyond their scale."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from skinv._core.reductions import row_dot
from skinv._core.typing import Array

from .base import Derivatives, FittedData
from .m_estimator import MEstimator, Moments

# The ratios of noise to scale at which the Gaussian moments are tabulated.
_RATIOS = np.geomspace(1e-6, 1e8, 1400)


class RobustLoss(MEstimator):
    """A subclass supplies `shape` and `curvatures`, as functions of |residual| / scale."""

    has_scale = True
    # Less overshoots from a far start, and more slows the last steps.
    irls_share = 0.3
    # At the scale of the noise, the density is proportional to exp(-power * loss / 2).
    power = 1
    # Below this sharpness, the density in `deviance` has no area that can be computed.
    least_sharpness = 1e-13

    @abstractmethod
    def shape(self, size: Array) -> Array:
        """The misfit of a residual of this size, at unit scale."""

    @abstractmethod
    def curvatures(self, size: Array) -> tuple[Array, Array]:
        """The true curvature there, and the weight of iteratively reweighted least squares."""

    def value(self, y: Array, f: Array, scale: Array) -> Array:
        return scale**2 * self.shape(np.abs(y - f) / scale)

    def derivatives(self, y: Array, f: Array, scale: Array) -> Derivatives:
        curvature, irls_weight = self.curvatures(np.abs(y - f) / scale)
        return Derivatives(irls_weight * (y - f), curvature, irls_weight)

    def observed_moments(self, residual: Array, counts: Array, scale: Array) -> Moments:
        score, curvature, _ = self.derivatives(residual, np.zeros(1), scale)
        share = counts / counts.sum(axis=1, keepdims=True)
        # With nearly all residuals beyond the scale, the mean curvature may be zero or negative.
        mean_curvature = np.maximum(row_dot(share, curvature), 1e-3)
        return Moments(mean_curvature[:, None], row_dot(share, score**2)[:, None])

    def gaussian_moments(self, std: Array, scale: Array) -> Moments:
        curvature, squared_score = (
            np.exp(np.interp(np.log(std / scale), np.log(_RATIOS), table))
            for table in self._log_gaussian_moments
        )
        # Below the table the loss is quadratic, and the squared score goes as the variance.
        return Moments(curvature, squared_score * np.minimum(scale, std / _RATIOS[0]) ** 2)

    @cached_property
    def _log_gaussian_moments(self) -> list[Array]:
        """At unit scale, for noise of each size in `_RATIOS`, by the midpoint rule."""
        z = (np.arange(1500) + 0.5) / 200
        density = np.exp(-(z**2) / 2)
        score = self.derivatives(_RATIOS[:, None] * z, np.zeros(1), np.ones(1)).score
        # Integrating by parts spares the curvature, which may be a narrow spike.
        integrands = (score * z / _RATIOS[:, None], score**2)
        return [np.log(integrand @ density / density.sum()) for integrand in integrands]

    def deviance(self, fit: FittedData, misfit: Array) -> Array:
        """The noise has the density exp(-sharpness * shape / 2), in units of the scale.

        For noise of size s the sharpness is `(scale / s)^2 + power - 1`, which tends to a Gaussian
        of that size for a wide scale. If s is unknown and the scale is given, the sharpness takes
        its likeliest value.
        """
        scale = np.broadcast_to(fit.scale[:, 0], misfit.shape)
        mean_shape = misfit / fit.weight.sum(axis=1) / scale**2
        log_sharpness, log_area, expected_shape = self._densities
        if fit.scale_is_estimated:
            chosen = np.full(misfit.shape, np.log(self.power))
        elif fit.noise_is_known:
            chosen = np.maximum(np.log(scale**2 + self.power - 1), log_sharpness[0])
        else:
            # At the likeliest sharpness, the density expects the misfit that the data have.
            chosen = np.interp(-np.log(mean_shape), -np.log(expected_shape), log_sharpness)
        log_norm = np.log(scale) + np.interp(chosen, log_sharpness, log_area)
        return fit.n_used * (np.exp(chosen) * mean_shape + 2 * log_norm)

    @cached_property
    def _densities(self) -> tuple[Array, Array, Array]:
        """A table of log sharpness, the log area of its density, and that density's mean shape."""
        log_sharpness = np.log(self.power) + np.arange(-600, 1400) / 20
        log_sharpness = log_sharpness[log_sharpness > np.log(self.least_sharpness)]
        # The trapezoidal rule, on sizes evenly spaced in their logarithm about each width.
        step = 0.1
        log_size = np.arange(-15, 25, step) - log_sharpness[:, None] / 2
        shape = self.shape(np.exp(log_size))
        density = np.exp(log_size - np.exp(log_sharpness)[:, None] * shape / 2)
        total = density.sum(axis=1)
        return log_sharpness, np.log(2 * step * total), row_dot(density, shape) / total

    def centre(self, residuals: Array, scale: float) -> Array:
        """By iteratively reweighted least squares, from the median."""
        centre = np.median(residuals, axis=0)
        for _ in range(30):
            weight = self.derivatives(residuals, centre, np.array(scale)).irls_weight
            centre = np.sum(weight * residuals, axis=0) / weight.sum(axis=0)
        return centre


class Huber(RobustLoss):
    name = "huber"

    def shape(self, size: Array) -> Array:
        # This is size^2 up to 1, and then 2 * size - 1.
        inner = np.minimum(size, 1)
        return inner * (2 * size - inner)

    def curvatures(self, size: Array) -> tuple[Array, Array]:
        return 1.0 * (size <= 1), 1 / np.maximum(size, 1)


class SoftL1(RobustLoss):
    name = "soft_l1"

    def shape(self, size: Array) -> Array:
        # This is 2 * (sqrt(1 + size^2) - 1), in a form that keeps its digits.
        return 2 * size * (size / (np.hypot(1, size) + 1))

    def curvatures(self, size: Array) -> tuple[Array, Array]:
        irls_weight = 1 / np.hypot(1, size)
        return irls_weight**3, irls_weight


class Cauchy(RobustLoss):
    name = "cauchy"
    power = 2
    least_sharpness = 1.2

    def shape(self, size: Array) -> Array:
        return np.log1p(size**2)

    def curvatures(self, size: Array) -> tuple[Array, Array]:
        irls_weight = 1 / (1 + size**2)
        return irls_weight * (2 * irls_weight - 1), irls_weight
