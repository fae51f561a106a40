"""Random-walk Metropolis chains that learn their proposal, and their diagnostics."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft

from .._parallel import split
from .._progress import Progress
from .._typing import Array

_STEPS_PER_DRAWING = 100


class Chains(NamedTuple):
    theta: Array  # (n_steps, n_free, n_chains)
    energy: Array  # (n_steps, n_chains)
    acceptance: float


def _walk(
    energy_of: Callable[[Array], Array],
    rng: np.random.Generator,
    theta: Array,
    proposal: Array,
    n_steps: int,
    progress: Progress,
) -> Chains:
    """Chains on exp(-energy / 2), with Gaussian moves of covariance `proposal @ proposal.T`."""
    path, energies = np.empty((n_steps, *theta.shape)), np.empty((n_steps, theta.shape[1]))
    accepted = np.empty(energies.shape, dtype=bool)
    theta, energy = theta.copy(), energy_of(theta)
    for part in split(n_steps, _STEPS_PER_DRAWING):
        count = part.stop - part.start
        moves = proposal @ rng.standard_normal((count, *theta.shape))
        allowances = 2 * rng.standard_exponential((count, theta.shape[1]))
        for index, move, allowance in zip(range(part.start, part.stop), moves, allowances):
            trial = theta + move
            trial_energy = energy_of(trial)
            accept = np.less(trial_energy, energy + allowance, out=accepted[index])
            np.copyto(theta, trial, where=accept)
            np.copyto(energy, trial_energy, where=accept)
            path[index], energies[index] = theta, energy
        progress.advance(count)
    return Chains(path, energies, float(accepted.mean()))


def _reshape(shape: Array, path: Array) -> Array:
    """Fit the proposal's shape to the chains, in its own coordinates so that no digits are lost."""
    deviation = np.linalg.solve(shape, path - path[-1])
    # Chains that sit in different modes would make the spread between them look like width.
    deviation -= deviation.mean(axis=0)
    covariance = np.einsum("sic,sjc->ij", deviation, deviation)
    level = np.trace(covariance) / len(shape)
    if not 0 < level < np.inf:
        return shape
    trust = 1 / (1 + 20 * len(shape) ** 2 / deviation[:, 0].size)
    covariance = trust * covariance + (1 - trust) * np.diag(np.diag(covariance))
    return shape @ np.linalg.cholesky(covariance / level + 1e-9 * np.eye(len(shape)))


def sample(
    energy_of: Callable[[Array], Array],
    rng: np.random.Generator,
    theta: Array,
    shape: Array,
    n_warmup: int,
    n_steps: int,
    progress: Progress,
) -> Chains:
    """`shape` is a guess at a root of the covariance. The proposal is frozen after the warm-up."""
    size = len(theta)
    scale, target = 2.38 / np.sqrt(size), 0.234 + 0.2 / size
    window: list[Array] = []
    parts, next_reshape = split(n_warmup, 10), 4
    for number, part in enumerate(parts, 1):
        chains = _walk(energy_of, rng, theta, scale * shape, part.stop - part.start, progress)
        theta = chains.theta[-1]
        window.append(chains.theta)
        odds = (chains.acceptance + 0.01) / (1.01 - chains.acceptance) * (1 - target) / target
        scale *= odds**0.4
        if number == next_reshape and number < len(parts) - 4:
            shape, window = _reshape(shape, np.concatenate(window)), []
            next_reshape = min(round(1.6 * number), max(len(parts) - 5, number + 1))
            next_reshape += len(parts) * (next_reshape - number < 0.3 * number)
    return _walk(energy_of, rng, theta, scale * shape, n_steps, progress)


def diagnose(path: Array) -> tuple[Array, Array]:
    """Split R-hat and the effective sample size of each parameter, from (steps, size, chains)."""
    half = len(path) // 2
    if half < 2:
        return np.full(path.shape[1], np.inf), np.zeros(path.shape[1])
    halves = np.concatenate([path[:half], path[-half:]], axis=2) - path[0, :, :1]
    halves = np.ascontiguousarray(halves.transpose(1, 2, 0))
    means = halves.mean(axis=2, keepdims=True)
    length = fft.next_fast_len(2 * half, real=True)
    power = np.abs(fft.rfft(halves - means, length)) ** 2
    autocovariance = fft.irfft(power.mean(axis=1), length)[:, :half] / half
    within = autocovariance[:, :1] * half / (half - 1)
    total = autocovariance[:, :1] + means.var(axis=1, ddof=1)
    correlation = 1 - (within - autocovariance) / total
    # Geyer's rule: sums of neighbouring lags count while they stay positive and falling.
    pairs = correlation[:, : half - half % 2].reshape(len(halves), -1, 2).sum(axis=2)
    time = 2 * np.maximum(np.minimum.accumulate(pairs, axis=1), 0).sum(axis=1) - 1
    moved = within[:, 0] > 0
    r_hat = np.where(moved, np.sqrt(total / within)[:, 0], np.inf)
    return r_hat, np.where(moved, halves[0].size / np.maximum(time, 1), 0)
