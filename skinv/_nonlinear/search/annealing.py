"""Simulated annealing, with many chains at once."""

from collections.abc import Callable

import numpy as np

from skinv._core.arguments import check_fits_in_memory
from skinv._core.typing import Array

from .landscape import Landscape, reflect

# The temperature, from the first and last ones and the share of the run that is done.
Schedule = Callable[[float, float, float], float]
SCHEDULES: dict[str, Schedule] = {
    "geometric": lambda first, last, done: first * (last / first) ** done,
    "linear": lambda first, last, done: last + (first - last) * (1 - done),
    "quadratic": lambda first, last, done: last + (first - last) * (1 - done) ** 2,
}
# Even a few chains then give enough costs to set the first temperature.
_SEEDS_PER_CHAIN = 8
_TARGET_ACCEPTANCE = 0.3


def _propose(rng: np.random.Generator, unit: Array, step: Array, adaptive: bool) -> Array:
    size, count = unit.shape
    if not adaptive:
        return reflect(unit + step * rng.standard_normal(unit.shape))
    # Heavy tails let a cold chain still jump. Moving some parameters only suits sums of terms.
    move = step * rng.standard_cauchy(unit.shape)
    move *= rng.random(unit.shape) < max(2 / size, 0.3)
    # The difference of two other chains tends to lie along a valley that they share.
    first, second = rng.integers(count, size=(2, count))
    along = (unit[:, first] - unit[:, second]) * rng.random(count) ** 3
    follows_valley = np.arange(count) % 3 == rng.integers(3)
    return reflect(unit + np.where(follows_valley, along + 0.01 * move, move))


def _first_temperature(cost: Array) -> float:
    """Hot enough to cross the hills among the better points. The worst can be astronomical."""
    finite = cost[np.isfinite(cost)]
    rise = finite - finite.min(initial=np.inf)
    rise = rise[rise > 0]
    return float(np.quantile(rise, 0.25)) if rise.size else 1.0


def _last_temperature(first: float, least_cost: float) -> float:
    """Cold enough to resolve four digits of the cost, and 3 to 12 decades below the first."""
    return float(np.clip(1e-4 * abs(least_cost), 1e-12 * first, 1e-3 * first))


def anneal(
    landscape: Landscape,
    rng: np.random.Generator,
    n_chains: int,
    n_steps: int,
    schedule: Schedule,
    temperature: float | None,
    step: float | None,
) -> tuple[Array, Array]:
    """The best theta of each chain, and the temperature at each step."""
    check_fits_in_memory("temperatures_", (n_steps,), "Lower max_iter.")
    unit, cost = landscape.seeds(rng, _SEEDS_PER_CHAIN * n_chains)
    if temperature is None:
        temperature = _first_temperature(cost)
    chosen = np.argsort(cost, kind="stable")[:n_chains]
    unit, cost = unit[:, chosen], cost[chosen]
    best_unit, best_cost = unit.copy(), cost.copy()
    steps = np.full(n_chains, step or 0.1)
    temperatures = np.empty(n_steps)
    for index in range(n_steps):
        last = _last_temperature(temperature, best_cost.min())
        temperatures[index] = schedule(temperature, last, index / max(n_steps - 1, 1))
        trial = _propose(rng, unit, steps, step is None)
        trial_cost = landscape.at_unit(trial)
        accepted = trial_cost <= cost + temperatures[index] * rng.standard_exponential(n_chains)
        unit = np.where(accepted, trial, unit)
        cost = np.where(accepted, trial_cost, cost)
        if step is None:
            steps = np.minimum(steps * np.exp(0.2 * (accepted - _TARGET_ACCEPTANCE)), 0.5)
        improved = cost < best_cost
        best_unit = np.where(improved, unit, best_unit)
        best_cost = np.minimum(cost, best_cost)
        landscape.count_iteration()
    # Annealing has no test of convergence, but so short a run cannot have covered the box.
    if n_steps < 20 * landscape.size:
        landscape.give_up()
    return landscape.to_theta(best_unit), temperatures
