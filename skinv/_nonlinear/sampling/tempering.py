"""Sequential Monte Carlo: a population is tempered from the whole box to the posterior.

That finds the probability wherever it lies, also far from any minimum.
"""

import numpy as np

from skinv._core.typing import Array

from .mixture import Mixture
from .posterior import Energy

_MOVES_PER_STAGE = 4
_MOST_STAGES = 40


def _next_step(excess: Array, remaining: float) -> float:
    """The longest step in inverse temperature that keeps half of the effective sample size."""
    steps = remaining * np.geomspace(1, 1e-18, 90)
    weights = np.exp(-steps[:, None] * (excess - excess.min()) / 2)
    effective_size = weights.sum(axis=1) ** 2 / (weights**2).sum(axis=1)
    allowed = steps[effective_size > np.isfinite(excess).sum() / 2]
    return float(allowed[0] if allowed.size else steps[-1])


def _resample(weights: Array, rng: np.random.Generator) -> Array:
    """Indices drawn in proportion to the weights, by systematic resampling."""
    cumulative = np.cumsum(weights)
    shares = (np.arange(len(weights)) + rng.random()) / len(weights)
    return np.searchsorted(cumulative, shares * cumulative[-1])


def _propose(theta: Array, rng: np.random.Generator) -> Array:
    """Moves of differential evolution: a share of the difference between two other members.

    Such differences have the shape of the population, and whole ones hop between its modes.
    """
    count = theta.shape[1]
    share = np.minimum(10 ** rng.uniform(-1.3, 0.2, count), 1)
    return theta + share * (theta[:, rng.permutation(count)] - theta[:, rng.permutation(count)])


def cool_from_box(
    energy: Energy, rng: np.random.Generator, box: tuple[Array, Array], modes: Mixture, count: int
) -> Array | None:
    """Rough draws from the posterior, or None if the tempering does not reach it.

    The population begins uniform between finite bounds. Any other parameter begins with a wide
    Student's t density of 3 degrees of freedom about the best mode.
    """
    lower, upper = box
    bounded = np.isfinite(upper - lower)
    centre = modes.centres[0, :, None]
    width = 10 * np.linalg.norm(modes.roots[0], axis=1)[:, None]

    def initial_energy(points: Array) -> Array:
        student = 4 * np.log1p(((points - centre) / width) ** 2 / 3)
        return np.where(bounded, 0, student).sum(axis=0)

    shape = (modes.size, count)
    uniform = lower + (upper - lower) * rng.random(shape)
    theta = np.where(bounded, uniform, centre + width * rng.standard_t(3, shape))
    # At inverse temperature beta, the energy is initial + beta * excess.
    initial = initial_energy(theta)
    excess = energy(theta) - initial
    if np.isfinite(excess).sum() <= 2 * modes.size + 4:
        return None
    beta = 0.0
    for _ in range(_MOST_STAGES):
        step = _next_step(excess, 1 - beta)
        beta += step
        kept = _resample(np.exp(-step * (excess - excess.min()) / 2), rng)
        theta, initial, excess = theta[:, kept], initial[kept], excess[kept]
        for _ in range(_MOVES_PER_STAGE):
            trial = _propose(theta, rng)
            trial_initial = initial_energy(trial)
            trial_excess = energy(trial) - trial_initial
            rise = trial_initial - initial + beta * (trial_excess - excess)
            accept = rise < 2 * rng.standard_exponential(count)
            theta[:, accept] = trial[:, accept]
            initial[accept] = trial_initial[accept]
            excess[accept] = trial_excess[accept]
        if beta >= 1 - 1e-12:
            return theta
    return None
