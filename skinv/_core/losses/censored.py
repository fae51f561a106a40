"""Gaussian noise, where some data are only limits on the truth: the Tobit likelihood."""

import numpy as np
from scipy import special

from skinv._core.data.observations import Data
from skinv._core.typing import EPS, Array

from .base import Derivatives, FittedData, Information, Loss

# Newton's method for the noise level doubles its digits in each step.
_MOST_STEPS = 50
_LAST_STEP = 1e-7


def _mills_ratio(z: Array) -> tuple[Array, Array]:
    """The slope of log Phi(z), and minus its curvature. Both hold far into the tails."""
    slope = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
    return slope, np.where(z < -1e4, 1, np.clip(slope * (slope + z), 0, 1))


class Censored(Loss):
    """For known noise. `scale` is its level, which is 1 in units of sigma.

    `side` has an entry for each datum: -1 if the truth is at most y, 1 if at least y, else 0.
    """

    name = "censored"
    is_deviance = False
    weights_are_precisions = True
    may_separate = True

    def __init__(self, side: Array):
        self._is_exact = side == 0
        self._limits = np.flatnonzero(side)
        self._side = side[self._limits]

    def __eq__(self, other: object) -> bool:
        """Fits can be tested against each other if they have the same limits, in any order."""
        if not isinstance(other, Censored) or type(other) is not type(self):
            return False
        return np.array_equal(np.sort(self._side), np.sort(other._side))

    def _clearance(self, y: Array, f: Array) -> Array:
        """How far each prediction is beyond its limit, on the side where the truth lies."""
        return self._side * (f[..., self._limits] - y[..., self._limits])

    def scale_at(self, y: Array, f: Array, weight: Array | None, scale: Array) -> Array:
        return np.ones((1, 1))

    def value(self, y: Array, f: Array, scale: Array) -> Array:
        terms = ((y - f) / scale) ** 2 + 2 * np.log(scale)
        terms[..., self._limits] = -2 * special.log_ndtr(self._clearance(y, f) / scale)
        # An infinite prediction would clear any limit.
        return np.where(np.isfinite(f), terms, np.nan)

    def derivatives(self, y: Array, f: Array, scale: Array) -> Derivatives:
        score = (y - f) / scale
        curvature = np.ones(score.shape)
        slope, curvature[..., self._limits] = _mills_ratio(self._clearance(y, f) / scale)
        score[..., self._limits] = self._side * slope
        curvature /= scale**2
        return Derivatives(score / scale, curvature, curvature)

    def information(self, fit: FittedData) -> Information:
        return Information(self.derivatives(fit.y, fit.predicted, np.ones((1, 1))).curvature)

    def deviance(self, fit: FittedData, misfit: Array) -> Array:
        return misfit + np.log(2 * np.pi) * (fit.counts * self._is_exact).sum(axis=1)

    def depends_on_residuals_alone(self, y: Array, f: Array) -> bool:
        return False

    def completed(self, y: Array, f: Array, scale: Array) -> Array:
        """The data, with each limit replaced by a repeatable draw of the value that it hides."""
        clearance = self._clearance(y, f) / scale
        share = np.random.default_rng(0).random(clearance.shape)
        noise = -self._side * special.ndtri_exp(np.log(share) + special.log_ndtr(clearance))
        whole = y.copy()
        whole[..., self._limits] = f[..., self._limits] + scale * noise
        return whole


class CensoredAtUnknownLevel(Censored):
    """The noise level takes its likeliest value for every curve that is tried.

    So the cost is a profile likelihood, and all that follows from it allows for the level.
    """

    sets_noise = True

    def scale_at(self, y: Array, f: Array, weight: Array | None, scale: Array) -> Array:
        """By Newton's method on the inverse level, in which the misfit is convex."""

        def total(terms: Array) -> Array:
            return terms.sum(axis=-1, keepdims=True)

        counts = np.ones(y.shape[-1]) if weight is None else weight
        of_limits = counts[..., self._limits]
        n_exact = total(counts * self._is_exact)
        # Exact data must still leave a level that is not zero.
        squares = total(counts * self._is_exact * ((y - f) ** 2 + (EPS * y) ** 2)) + 1e-280
        clearance = self._clearance(y, f)
        inverse = np.sqrt(n_exact / (squares + total(of_limits * np.minimum(clearance, 0) ** 2)))
        for _ in range(_MOST_STEPS):
            z = inverse * clearance
            slope, curvature = _mills_ratio(z)
            scaled_squares = squares * inverse**2
            gradient = n_exact - scaled_squares + total(of_limits * z * slope)
            step = gradient / (n_exact + scaled_squares + total(of_limits * z**2 * curvature))
            inverse = inverse * np.maximum(1 + step, 0.25)
            if not (np.abs(step) > _LAST_STEP).any():
                break
        return 1 / inverse

    def information(self, fit: FittedData) -> Information:
        """The curvature of each datum holds the level fixed; the Hessian of the cost frees it."""
        level = self.scale_at(fit.y, fit.predicted, fit.weight, fit.scale)
        curvature = self.derivatives(fit.y, fit.predicted, level).curvature
        return Information(curvature, noise_level=level[:, 0], use_hessian=True)


def censored_loss(data: Data) -> Censored:
    assert data.censored is not None
    side = data.noise.select(data.censored.ravel())
    return Censored(side) if data.noise.known else CensoredAtUnknownLevel(side)
