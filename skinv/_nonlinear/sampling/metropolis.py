"""Adaptive Metropolis-Hastings chains, and their diagnostics.

The chains sample exp(-energy / 2). They alternate between an independence sampler, which crosses
between modes, and a random walk, which works even where the proposal is a poor match.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import fft

from skinv._core.parallel import split
from skinv._core.progress import Progress
from skinv._core.typing import Array

from .mixture import Mixture
from .posterior import Energy

# The proposals adapt between rounds of this many steps.
_STEPS_PER_ROUND = 40
# The mixture is fitted again after these shares of the warm-up.
_REFIT_AFTER = (0.15, 0.4, 0.7)
# A mixture whose draws are accepted this often needs no refitting.
_GOOD_ACCEPTANCE = 0.6
# A new mixture must lower the held-out energy by more than chance would.
_LEAST_GAIN = 0.03
# Importance sampling, which fits the tempered mixture, degenerates in more dimensions.
_MOST_TEMPERED = 10


class Chains(NamedTuple):
    theta: Array  # (n_steps, n_free, n_chains)
    energy: Array  # (n_steps, n_chains)
    acceptance: float


def _random_walk(
    energy_of: Energy,
    rng: np.random.Generator,
    theta: Array,
    proposal: Array,
    n_steps: int,
    progress: Progress,
) -> Chains:
    """Metropolis steps with Gaussian moves of covariance `proposal @ proposal.T`."""
    n_chains = theta.shape[1]
    path = np.empty((n_steps, *theta.shape))
    energies = np.empty((n_steps, n_chains))
    accepted = np.empty((n_steps, n_chains), dtype=bool)
    theta = theta.copy()
    energy = energy_of(theta)
    moves = proposal @ rng.standard_normal(path.shape)
    # This is -2 log(u) for uniform u: the rise in energy that Metropolis's rule allows.
    allowances = 2 * rng.standard_exponential((n_steps, n_chains))
    for step, (move, allowance) in enumerate(zip(moves, allowances)):
        trial = theta + move
        trial_energy = energy_of(trial)
        accept = np.less(trial_energy, energy + allowance, out=accepted[step])
        np.copyto(theta, trial, where=accept)
        np.copyto(energy, trial_energy, where=accept)
        path[step] = theta
        energies[step] = energy
    progress.advance(n_steps)
    return Chains(path, energies, float(accepted.mean()))


def _independence_steps(
    energy_of: Energy,
    rng: np.random.Generator,
    theta: Array,
    mixture: Mixture,
    n_steps: int,
    progress: Progress,
) -> Chains:
    """Steps whose proposals do not depend on the state, and so are all evaluated beforehand."""
    n_chains = theta.shape[1]
    points = np.hstack([theta, mixture.draw(rng, n_steps * n_chains)])
    blocks = split(points.shape[1], 16 * n_chains)
    energies = np.concatenate([energy_of(points[:, block]) for block in blocks])
    # Hastings's rule compares the excess, which is -2 log(posterior / proposal).
    excess = (energies - mixture.energy(points)).reshape(-1, n_chains)
    thresholds = excess[1:] - 2 * rng.standard_exponential((n_steps, n_chains))
    current = excess[0].copy()
    accepted = np.empty((n_steps, n_chains), dtype=bool)
    for threshold, proposed, accept in zip(thresholds, excess[1:], accepted):
        np.less(threshold, current, out=accept)
        np.copyto(current, proposed, where=accept)
    # At each step a chain is at the last point that it accepted.
    steps = np.arange(1, n_steps + 1)[:, None]
    last_accepted = np.maximum.accumulate(np.where(accepted, steps, 0), axis=0)
    visited = last_accepted * n_chains + np.arange(n_chains)
    progress.advance(n_steps)
    return Chains(points[:, visited].transpose(1, 0, 2), energies[visited], float(accepted.mean()))


def _joined(parts: list[Chains]) -> Chains:
    acceptance = np.average(
        [part.acceptance for part in parts], weights=[len(part.energy) for part in parts]
    )
    return Chains(
        np.concatenate([p.theta for p in parts]),
        np.concatenate([p.energy for p in parts]),
        float(acceptance),
    )


def _halves(parts: list[Chains], population: Array | None) -> list[Array]:
    """The points of the even and of the odd chains, as columns. One chain serves as both."""
    path = np.concatenate([part.theta for part in parts]).transpose(1, 0, 2)
    paths = [path, path] if path.shape[2] == 1 else [path[:, :, 0::2], path[:, :, 1::2]]
    halves = [half.reshape(len(path), -1) for half in paths]
    if population is None:
        return halves
    # The population is repeated, so that the longer chains do not drown it.
    repeats = max(halves[0].shape[1] // (2 * population.shape[1]), 1)
    return [np.hstack([halves[k], np.tile(population[:, k::2], repeats)]) for k in (0, 1)]


def _refit(
    mixture: Mixture, modes: Mixture, train: Array, test: Array, rng: np.random.Generator
) -> Mixture:
    """The mixture that best predicts held-out points: the present one, or a newly fitted one."""
    test = test[:, rng.permutation(test.shape[1])[:2000]]
    size, n_points = train.shape
    best = mixture
    least = np.mean(mixture.energy(test))
    for n_components in (1, 4, 12):
        # Each entry of each covariance needs a few points.
        if 4 * n_components * size**2 > n_points:
            break
        with suppress(np.linalg.LinAlgError, ValueError):
            # A mode that the chains have not seen keeps a chance.
            other = Mixture.fitted(train, n_components, rng).joined(modes, 0.04)
            score = np.mean(other.energy(test))
            if score < least - _LEAST_GAIN:
                best, least = other, score
    return best


def _tempered(energy_of: Energy, mixture: Mixture, count: int, rng: np.random.Generator) -> Mixture:
    """A mixture for the posterior at a higher temperature, which follows its tails further.

    It is fitted by two rounds of importance resampling, each from `count` points.
    """
    size = mixture.size
    temperature = 1 + 3 / np.sqrt(size)
    n_components = int(np.clip(count / (16 * size**2), 1, 12))
    with suppress(np.linalg.LinAlgError, ValueError):
        for _ in range(2):
            wider = mixture.widened()
            points = wider.draw(rng, count)
            excess = energy_of(points) / temperature - wider.energy(points)
            # The largest weights are truncated, so that a few points cannot decide the fit.
            floor = np.quantile(excess, 0.02, method="lower")
            weights = np.exp(-np.maximum(excess - floor, 0) / 2)
            chosen = rng.choice(count, count // 2, p=weights / weights.sum())
            mixture = Mixture.fitted(points[:, chosen], n_components, rng)
    return mixture


class Sampler:
    """Chains that start at the columns of `theta`. Their proposals adapt in the warm-up only.

    `modes` is the posterior as its minima suggest it.
    """

    def __init__(
        self,
        energy_of: Energy,
        rng: np.random.Generator,
        theta: Array,
        modes: Mixture,
        progress: Progress,
    ):
        self.energy_of = energy_of
        self.rng = rng
        self.theta = theta
        self.modes = modes
        self.progress = progress
        self.mixture = modes.widened(0.1 / modes.size)
        self.tempered = modes
        self.mixture_acceptance = 0.5
        # The best scale for a Gaussian target (Roberts, Gelman and Gilks, 1997).
        self.walk_scale = 2.38 / np.sqrt(modes.size)
        self.walk_shape = modes.roots[0]

    def warm_up(self, n_steps: int, population: Array | None) -> None:
        """Adapt the proposals. `population` holds rough draws from the posterior, if any."""
        rounds = list(split(n_steps, _STEPS_PER_ROUND))
        refit_after = {round(share * len(rounds)) for share in _REFIT_AFTER}
        modes_suffice = population is None or not self._modes_miss(population)
        n_tempered = min(n_steps * self.theta.shape[1] // 10, 3000) + 20
        recent: list[Chains] = []
        for number, steps in enumerate(rounds, 1):
            parts = self._round(steps.stop - steps.start)
            recent += parts
            self._tune(parts[0].acceptance, parts[-1].acceptance)
            if number not in refit_after:
                continue
            modes_suffice = modes_suffice and self.mixture_acceptance > _GOOD_ACCEPTANCE
            if modes_suffice:
                continue
            self._refit_proposals(_halves(recent, population), n_tempered)
            recent = recent[len(recent) // 2 :]
            # By the last refit the chains know the posterior better than the population does.
            if number != min(refit_after - {0}):
                population = None

    def sample(self, n_steps: int) -> Chains:
        parts: list[Chains] = []
        for steps in split(n_steps, _STEPS_PER_ROUND):
            parts += self._round(steps.stop - steps.start)
        return _joined(parts)

    def _modes_miss(self, population: Array) -> bool:
        """Whether the ratio of the posterior to `modes` varies by over e^4 among these draws."""
        excess = self.energy_of(population) - self.modes.energy(population)
        return bool(np.ptp(np.quantile(excess, [0.005, 0.995])) > 8)

    def _walk_share(self) -> float:
        """The share of the steps for the random walk, which grows as the mixture does worse."""
        if self.mixture_acceptance > 0.5:
            return 0.1
        return 0.3 if self.mixture_acceptance > 0.05 else 0.9

    def _round(self, n_steps: int) -> list[Chains]:
        """Independence steps, and then at least one step of the random walk."""
        n_walked = max(round(n_steps * self._walk_share()), 1)
        n_drawn = n_steps - n_walked
        parts = []
        if n_drawn:
            drawn = _independence_steps(
                self.energy_of, self.rng, self.theta, self.mixture, n_drawn, self.progress
            )
            parts.append(drawn)
            self.theta = drawn.theta[-1]
        proposal = self.walk_scale * self.walk_shape
        walked = _random_walk(
            self.energy_of, self.rng, self.theta, proposal, n_walked, self.progress
        )
        self.theta = walked.theta[-1]
        return [*parts, walked]

    def _tune(self, mixture_acceptance: float, walk_acceptance: float) -> None:
        # The best rate of acceptance falls from 0.44 in one dimension to 0.234 in many.
        target = 0.234 + 0.2 / self.modes.size
        odds_ratio = (walk_acceptance + 0.01) / (1.01 - walk_acceptance) * (1 - target) / target
        self.walk_scale *= odds_ratio**0.4
        self.mixture_acceptance = 0.3 * self.mixture_acceptance + 0.7 * mixture_acceptance

    def _refit_proposals(self, halves: list[Array], n_tempered: int) -> None:
        train, test = halves
        mixture = _refit(self.mixture, self.modes, train, test, self.rng)
        # The random walk takes the shape of the main component, and keeps its own volume.
        main = mixture.roots[mixture.shares.argmax()]
        log_ratio = np.linalg.slogdet(self.walk_shape)[1] - np.linalg.slogdet(main)[1]
        self.walk_shape = main * np.exp(log_ratio / mixture.size)
        if mixture.size <= _MOST_TEMPERED:
            first = self.tempered.joined(mixture, 0.4)
            self.tempered = _tempered(self.energy_of, first, n_tempered, self.rng)
            mixture = mixture.joined(self.tempered.widened(0.2), 0.25)
        self.mixture = mixture
        # The new mixture is untried, so both kinds of step get a fair share.
        self.mixture_acceptance = 0.4


def diagnose(path: Array) -> tuple[Array, Array]:
    """Split R-hat and the effective sample size of each parameter, from (steps, size, chains)."""
    half = len(path) // 2
    if half < 2:
        return np.full(path.shape[1], np.inf), np.zeros(path.shape[1])
    halves = np.concatenate([path[:half], path[-half:]], axis=2) - path[0, :, :1]
    halves = np.ascontiguousarray(halves.transpose(1, 2, 0))
    means = halves.mean(axis=2, keepdims=True)
    # The autocovariance is the transform of the power spectrum, padded against wrapping round.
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
