"""The likelihood of counts."""

import numpy as np
from scipy.special import gammaln, xlogy

from skinv._core.typing import Array

from .base import TINY
from .likelihood import Likelihood


class Poisson(Likelihood):
    name = "poisson"
    limits = (0.0, np.inf)

    def value(self, y: Array, f: Array, scale: Array) -> Array:
        """A negative expectation is impossible, as is a count where none is due."""
        ratio = y * self.precision(f)
        # In this form a large count that is close to its expectation keeps its digits.
        half = f * (ratio * np.log(ratio + TINY) - (ratio - 1))
        return 2 * np.where(f < TINY * y, np.nan, half)

    def variance(self, f: Array) -> Array:
        return np.maximum(f, 0)

    def precision(self, f: Array) -> Array:
        return 1 / np.maximum(f, TINY)

    def variance_slope(self, f: Array) -> float:
        return 1.0

    def log_probability(self, y: Array, weight: Array) -> Array:
        # Many counts have few distinct values, and the gamma function is slow.
        is_few = (most := y.max()) < y.size / 4 and ((whole := y.astype(int)) == y).all()
        k = np.arange(max(most, 0) + 1) if is_few else y
        saturated = xlogy(k, k) - k - gammaln(k + 1)
        if is_few:
            saturated = saturated.take(whole, mode="clip")
        return saturated if (weight == 1).all() else weight * saturated

    def draw(self, rng: np.random.Generator, f: Array, weight: Array | float = 1.0) -> Array:
        return rng.poisson(weight * np.maximum(f, 0)) / weight

    def start_variance(self, y: Array) -> Array:
        return np.maximum(y, 0) + 1

    def check_data(self, y: Array, rows: Array) -> None:
        if (y < 0).any():
            raise ValueError(
                f"loss='poisson' needs counts, but y is negative, first in row "
                f"{rows[np.argmax(y < 0)]}. Fit the raw counts, with any background in the model."
            )
