"""The losses, written from their definitions. A new loss is one entry in `LOSSES`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit, ndtri, rel_entr, xlogy

# Equally likely values of a standard normal variable, for averages over the noise.
NORMAL = ndtri((np.arange(400) + 0.5) / 400)
TRIALS = 500


@dataclass
class Likelihood:
    """A loss whose data have a variance that follows from their mean.

    `unit` gives the size of a curve with a given share of noise, and `band` the ends of a
    confidence band from the curve and its signed reach. Each datum has the weight `trials`.
    """

    deviance: Callable
    variance: Callable
    draw: Callable
    unit: Callable
    band: Callable
    trials: int | None = None


@dataclass
class ResidualLoss:
    """A function of the residual z at unit scale, and half of its slope."""

    value: Callable
    score: Callable

    def moments(self, std):
        """The mean slope and mean square of the score, for Gaussian residuals of each size."""
        grid = np.geomspace(std.min() / 1.01, std.max() * 1.01, 200)
        score = self.score(grid[:, None] * NORMAL)
        # By Stein's lemma the mean slope needs no derivative, so a corner does no harm.
        slope, mean_square = (score * NORMAL).mean(axis=1) / grid, (score**2).mean(axis=1)
        return np.interp(std, grid, slope), np.interp(std, grid, mean_square)


LOSSES = {
    "squared": ResidualLoss(np.square, lambda z: z),
    "huber": ResidualLoss(
        lambda z: np.where(abs(z) < 1, z**2, 2 * abs(z) - 1), lambda z: np.clip(z, -1, 1)
    ),
    "soft_l1": ResidualLoss(lambda z: 2 * np.hypot(1, z) - 2, lambda z: z / np.hypot(1, z)),
    "cauchy": ResidualLoss(lambda z: np.log1p(z**2), lambda z: z / (1 + z**2)),
    "absolute": ResidualLoss(lambda z: 2 * abs(z), np.sign),
    "poisson": Likelihood(
        deviance=lambda y, mean: 2 * (mean - y + xlogy(y, y) - xlogy(y, mean)),
        variance=lambda mean: mean,
        draw=lambda rng, mean: rng.poisson(mean).astype(float),
        unit=lambda noise: min(noise**-2, 1e6),
        band=lambda mean, reach: np.maximum(mean + reach, 0),
    ),
    "binomial": Likelihood(
        deviance=lambda y, p: 2 * TRIALS * (rel_entr(y, p) + rel_entr(1 - y, 1 - p)),
        variance=lambda p: p * (1 - p) / TRIALS,
        draw=lambda rng, p: rng.binomial(TRIALS, p) / TRIALS,
        unit=lambda noise: 0.5,
        band=lambda p, reach: expit(logit(p) + reach / (p * (1 - p))),
        trials=TRIALS,
    ),
}
