"""Metropolis chains that learn their proposals, and their diagnostics."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import fft

from skinv._core.parallel import split
from skinv._core.progress import Progress
from skinv._core.typing import Array

from .mixture import Mixture

_STEPS_PER_DRAWING, _STEPS_PER_ROUND, _GOOD_LEAPS = 100, 40, 0.6
_MOST_HEATED = 10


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


def _leap(
    energy_of: Callable[[Array], Array],
    rng: np.random.Generator,
    theta: Array,
    mixture: Mixture,
    n_steps: int,
    progress: Progress,
) -> Chains:
    """Chains whose proposals do not depend on where they are, and so are all evaluated at once."""
    count = theta.shape[1]
    points = np.hstack([theta, mixture.draw(rng, n_steps * count)])
    energies = np.concatenate(
        [energy_of(points[:, part]) for part in split(points.shape[1], 16 * count)]
    )
    excess = (energies - mixture.energy(points)).reshape(-1, count)
    hurdles = excess[1:] - 2 * rng.standard_exponential((n_steps, count))
    here, accepted = excess[0].copy(), np.empty((n_steps, count), dtype=bool)
    for hurdle, offered, accept in zip(hurdles, excess[1:], accepted):
        np.copyto(here, offered, where=np.less(hurdle, here, out=accept))
    rows = np.maximum.accumulate(
        accepted * np.arange(1, n_steps + 1)[:, None], axis=0
    ) * count + np.arange(count)
    progress.advance(n_steps)
    return Chains(points[:, rows].transpose(1, 0, 2), energies[rows], float(accepted.mean()))


def _joined(parts: list[Chains]) -> Chains:
    acceptance = np.average(
        [part.acceptance for part in parts], weights=[len(part.energy) for part in parts]
    )
    return Chains(
        np.concatenate([p.theta for p in parts]),
        np.concatenate([p.energy for p in parts]),
        float(acceptance),
    )


def _columns(parts: list[Chains], chains: slice) -> Array:
    theta = np.concatenate([part.theta[:, :, chains] for part in parts])
    return theta.transpose(1, 0, 2).reshape(theta.shape[1], -1)


def _refit(
    mixture: Mixture,
    modes: Mixture,
    parts: list[Chains],
    scouts: Array | None,
    rng: np.random.Generator,
) -> Mixture:
    """The mixture that best foretells half of the chains, when it is fitted to the other half."""
    seen, unseen = (
        _columns(parts, slice(half, None, 2 if parts[0].theta.shape[2] > 1 else 1))
        for half in (0, parts[0].theta.shape[2] > 1)
    )
    if scouts is not None:
        repeats = max(seen.shape[1] // (2 * scouts.shape[1]), 1)
        seen, unseen = (
            np.hstack([own, np.tile(scouts[:, half::2], repeats)])
            for half, own in enumerate((seen, unseen))
        )
    unseen = unseen[:, rng.permutation(unseen.shape[1])[:2000]]
    best, least = mixture, np.mean(mixture.energy(unseen)) - 0.03
    for count in (1, 4, 12):
        if count * len(seen) ** 2 > seen.shape[1] / 4:
            break
        with suppress(np.linalg.LinAlgError, ValueError):
            # A mode that the chains have not seen keeps a chance.
            other = Mixture.fitted(seen, count, rng).joined(modes, 0.04)
            if (score := np.mean(other.energy(unseen))) < least:
                best, least = other, score - 0.03
    return best


def _heated(
    energy_of: Callable[[Array], Array], mixture: Mixture, count: int, rng: np.random.Generator
) -> Mixture:
    """One that covers the posterior at a higher temperature, and so follows its tails further."""
    size = mixture.centres.shape[1]
    with suppress(np.linalg.LinAlgError, ValueError):
        for _ in range(2):
            wider = mixture.widened()
            points = wider.draw(rng, count)
            excess = energy_of(points) / (1 + 3 / np.sqrt(size)) - wider.energy(points)
            # The largest weights are cut, so that no few points decide.
            weights = np.exp(-np.maximum(excess - np.quantile(excess, 0.02, method="lower"), 0) / 2)
            chosen = rng.choice(count, count // 2, p=weights / weights.sum())
            mixture = Mixture.fitted(
                points[:, chosen], int(np.clip(count / (16 * size**2), 1, 12)), rng
            )
    return mixture


def sample(
    energy_of: Callable[[Array], Array],
    rng: np.random.Generator,
    theta: Array,
    modes: Mixture,
    scouts: Array | None,
    n_warmup: int,
    n_steps: int,
    progress: Progress,
) -> Chains:
    """Leaps and walks take turns. Both are learnt in the warm-up, and frozen after it.

    `modes` is the posterior as its minima suggest it, and `scouts` are rough draws from it.
    """
    size, shape, mixture = len(theta), modes.roots[0], modes.widened(0.1 / len(theta))
    hot, is_plain = modes, True
    scale, target, leaps = 2.38 / np.sqrt(size), 0.234 + 0.2 / size, 0.5
    window: list[Chains] = []
    kept: list[Chains] = []
    rounds = [(part.stop - part.start, True) for part in split(n_warmup, _STEPS_PER_ROUND)]
    stages = {round(share * len(rounds)) for share in (0.15, 0.4, 0.7)}
    # Where the minima tell the whole story, there is nothing to learn.
    missed = (
        scouts is not None
        and np.ptp(np.quantile(energy_of(scouts) - modes.energy(scouts), [0.005, 0.995])) > 8
    )
    rounds += [(part.stop - part.start, False) for part in split(n_steps, _STEPS_PER_ROUND)]
    for number, (length, learning) in enumerate(rounds, 1):
        walked = max(round(length * (0.1 if leaps > 0.5 else 0.3 if leaps > 0.05 else 0.9)), 1)
        parts = (
            [_leap(energy_of, rng, theta, mixture, length - walked, progress)]
            if length > walked
            else []
        )
        parts.append(
            _walk(
                energy_of,
                rng,
                parts[0].theta[-1] if parts else theta,
                scale * shape,
                walked,
                progress,
            )
        )
        theta = parts[-1].theta[-1]
        (window if learning else kept).extend(parts)
        if not learning:
            continue
        odds = (parts[-1].acceptance + 0.01) / (1.01 - parts[-1].acceptance) * (1 - target) / target
        scale, leaps = scale * odds**0.4, 0.3 * leaps + 0.7 * parts[0].acceptance
        if number in stages and not (is_plain := is_plain and leaps > _GOOD_LEAPS and not missed):
            mixture = _refit(mixture, modes, window, scouts, rng)
            widest = mixture.roots[mixture.shares.argmax()]
            # The walk keeps its length, and takes its shape from the main component.
            shape = widest * np.exp(
                (np.linalg.slogdet(shape)[1] - np.linalg.slogdet(widest)[1]) / size
            )
            if size <= _MOST_HEATED:
                hot = _heated(
                    energy_of,
                    hot.joined(mixture, 0.4),
                    min(n_warmup * theta.shape[1] // 10, 3000) + 20,
                    rng,
                )
                mixture = mixture.joined(hot.widened(0.2), 0.25)
            window, leaps, scouts = (
                window[len(window) // 2 :],
                0.4,
                scouts if number == min(stages - {0}) else None,
            )
    return _joined(kept)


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
