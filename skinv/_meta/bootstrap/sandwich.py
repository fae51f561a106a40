"""Errors for studentizing that hold under uneven noise, as the pairs and the wild scheme need."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skinv._core.data.arrays import flatten
from skinv._core.many.protocol import DataSets, Fits, FittedValues, flat_sets
from skinv._core.many.running import Draw
from skinv._core.typing import Array
from skinv._nonlinear.results.delta import slopes_of

from .resampling import MOST_LEVERAGE, in_parts

# The resamples do not move in a direction whose spread is below this share of the largest.
_LEAST_SPREAD = 1e-7


def suits_sandwich(values: FittedValues) -> bool:
    """Whether the fit is one of least squares, whose errors took the noise to be as stated."""
    is_plain = values.noise_filter is None and values.adjusted is None
    is_plain &= not values.noise_is_relative and not values.data.noise.is_correlated
    return is_plain and values.loss.is_squared


@dataclass
class Sandwich:
    """Multiplies each fit's errors by the ratio of its sandwich (HC3) errors to its plain ones.

    The ratio takes the Jacobian from the fit to the data, so a resample costs one more prediction.
    `params` is that fit, as a row, and `samples` are its resamples.
    """

    core: Any
    X: Any
    values: FittedValues
    params: Array
    samples: Array

    def _white(self, params: Array) -> Array:
        curves = np.ma.filled(self.core._predict_many(self.X, params), 0)
        return np.nan_to_num(self.values.data.noise.whiten(curves))

    @cached_property
    def _directions(self) -> Array:
        """Rows that span the moves of the resamples, and so obey what is fixed, tied or shared."""
        moves = np.nan_to_num(self.samples - self.params)
        size = np.sqrt(np.mean(moves**2, axis=0))
        _, spread, axes = np.linalg.svd(moves / np.where(size > 0, size, 1), full_matrices=False)
        return (spread[:, None] * axes * size)[spread > _LEAST_SPREAD * spread[0]] / len(
            moves
        ) ** 0.5

    @cached_property
    def _jacobian(self) -> Array:
        origin = np.zeros((1, len(self._directions)))
        return slopes_of(
            lambda along: self._white(self.params + along @ self._directions), origin, origin + 1
        )[0]

    def _revise(self, fits: Fits, rows: Array, sets: DataSets) -> None:
        data = self.values.data
        y = flatten(data.y)[None] if sets.y is None else flat_sets(sets.y)[0]
        residual = data.noise.whiten(y) - self._white(fits.params[rows])
        counts = np.ones((1, 1)) if sets.counts is None else sets.counts[:, data.row_of_value]
        jacobian = self._jacobian
        inverse = np.linalg.pinv((jacobian.T * counts[:, None]) @ jacobian, hermitian=True)
        pull = inverse @ jacobian.T
        leverage = np.minimum((pull * jacobian.T).sum(axis=1), MOST_LEVERAGE)
        influence = self._directions.T @ pull * np.sqrt(counts)[:, None]
        scores = influence * (residual / (1 - leverage))[:, None]
        plain = np.linalg.norm(influence, axis=2)
        if not data.noise.known:
            plain = plain * np.sqrt(np.mean(counts * residual**2, axis=1, keepdims=True))
        stderr = fits.stderr[rows]
        scores *= np.nan_to_num(stderr / plain, posinf=0)[:, :, None]
        revised = np.linalg.norm(scores, axis=2)
        # An error that is infinite, or that the residuals say nothing of, stays.
        is_revised = revised > 0
        fits.stderr[rows] = np.where(is_revised, revised, stderr)
        if fits.covariance is not None:
            # The covariance may leave out an intercept.
            size = fits.covariance.shape[-1]
            scores = scores[:, :size]
            both = is_revised[:, None, :size] & is_revised[:, :size, None]
            covariance = scores @ scores.transpose(0, 2, 1)
            fits.covariance[rows] = np.where(both, covariance, fits.covariance[rows])

    def revise(self, own: Fits, fits: Fits, draw: Draw) -> None:
        """Change in place the errors of the fit to the data, and those of its resamples."""
        if not len(self._directions):
            return
        with np.errstate(all="ignore"):
            self._revise(own, np.array([0]), DataSets())
            for part in in_parts(len(fits.params), self.params.size * len(self._jacobian)):
                if (rows := np.flatnonzero(fits.converged[part])).size:
                    self._revise(fits, part.start + rows, draw(part).take(rows))
