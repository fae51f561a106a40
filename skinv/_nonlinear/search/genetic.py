"""A real-coded genetic algorithm, on islands that evolve apart."""

from dataclasses import dataclass

import numpy as np

from skinv._core.typing import Array

from .landscape import Landscape, reflect

# The search ends after this many generations without a gain. With 10, one more of 14 NIST
# problems is missed.
_PATIENCE = 30


@dataclass(frozen=True)
class Breeding:
    n_islands: int
    population: int
    n_elite: int
    crossover_rate: float
    mutation_rate: float


def _children(rng: np.random.Generator, genes: Array, breeding: Breeding) -> Array:
    """`genes` has shape (size, islands, population), with each island sorted fittest first."""
    size, islands, population = genes.shape
    shape = (islands, population - breeding.n_elite)
    # In a sorted population, a tournament of two is won by the lower index.
    winners = rng.integers(population, size=(2, 2, *shape)).min(axis=0)
    mother, father = (genes[:, np.arange(islands)[:, None], chosen] for chosen in winners)
    # Mixing along the line through the parents follows valleys; swapping genes joins good parts.
    along_line = rng.random(shape) < 0.7
    position = rng.uniform(-0.75, 1.75, shape)
    swapped = rng.random((size, *shape)) < 0.5
    blend = np.where(along_line, position, swapped)
    crosses = rng.random(shape) < breeding.crossover_rate
    children = mother + crosses * blend * (father - mother)
    mutates = rng.random(children.shape) < breeding.mutation_rate
    # The sizes of mutations span three decades, so that they both explore and refine.
    reach = 0.3 * 10 ** (-3 * rng.random(shape))
    return reflect(children + mutates * reach * rng.standard_normal(children.shape))


def evolve(
    landscape: Landscape,
    rng: np.random.Generator,
    breeding: Breeding,
    n_generations: int,
) -> Array:
    """The fittest theta of each island."""
    islands, elite = breeding.n_islands, breeding.n_elite
    unit, cost = landscape.seeds(rng, islands * breeding.population)
    genes, cost = unit.reshape(landscape.size, islands, -1), cost.reshape(islands, -1)
    # Where the data are exact the cost falls for ever, so a gain must also exceed this.
    negligible = 1e-10 * abs(cost.min())
    record = np.inf
    idle = 0
    for generation in range(n_generations + 1):
        order = np.argsort(cost, axis=1, kind="stable")
        genes = np.take_along_axis(genes, order[None], 2)
        cost = np.take_along_axis(cost, order, 1)
        best = landscape.best.cost[0]
        if record - best <= 1e-3 * abs(best) + negligible:
            idle += 1
        else:
            record = best
            idle = 0
        if idle >= _PATIENCE:
            break
        if generation == n_generations:
            landscape.give_up()
            break
        genes[:, :, elite:] = _children(rng, genes, breeding)
        young = genes[:, :, elite:].reshape(landscape.size, -1)
        cost[:, elite:] = landscape.at_unit(young).reshape(islands, -1)
        landscape.count_iteration()
    return landscape.to_theta(genes[:, :, 0])
