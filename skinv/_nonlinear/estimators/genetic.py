"""The genetic algorithm."""

from dataclasses import dataclass

from skinv._core.arguments import check_count, check_number, make_generator
from skinv._core.progress import Progress
from skinv._core.typing import Seed
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.single import NonlinearFit
from skinv._nonlinear.search.driver import run_search
from skinv._nonlinear.search.genetic import Breeding, evolve
from skinv._nonlinear.search.landscape import Landscape

from .base import ForwardInverter
from .docstrings import document


@document
@dataclass(eq=False, repr=False, kw_only=True)
class GeneticInverter(ForwardInverter):
    """Search the box with populations that breed.

    Minimises the same objective as `NewtonInverter`: the misfit, by default chi-square, plus any
    prior's penalty.

    Parents are chosen by tournament, recombined and mutated, and the fittest survive unchanged.
    Islands evolve apart, so that one early leader cannot take over the whole search. It stops
    after 30 generations that gain less than 0.1%.

    Parameters
    ----------
    {problem}
    max_iter : int, default=1000
        The most generations, and the most iterations of the polish.
    {search}
    population_size : int, default=32
        Members of each island.
    n_islands : int, default=8
        Populations that evolve apart.
    n_elite : int, default=2
        The fittest of each island, which survive unchanged.
    crossover_rate : float, default=0.9
        The probability that a child has two parents.
    mutation_rate : float, default=0.2
        The probability that a parameter of a child mutates.
    {seed}

    Attributes
    ----------
    {attributes}

    See Also
    --------
    MultiStartInverter : Many starts within bounds, and the minima that they reach.
    AnnealingInverter : A search by random walks, for a rugged misfit.

    Examples
    --------
    >>> import numpy as np
    >>> from skinv import GeneticInverter
    >>> t = np.linspace(0, 1, 40)
    >>> search = GeneticInverter(lambda t, w: np.sin(w * t), bounds=(0, 60), random_state=0)
    >>> search.fit(t, np.sin(24 * t)).params_.round(6)
    array([24.])
    """

    max_iter: int = 1000
    tol: float | None = None
    polish: bool = True
    population_size: int = 32
    n_islands: int = 8
    n_elite: int = 2
    crossover_rate: float = 0.9
    mutation_rate: float = 0.2
    random_state: Seed = None

    def _solve(self, problem: Problem, progress: Progress) -> NonlinearFit:
        return run_search(self, problem, progress, self._explore)

    def _explore(self, problem: Problem, landscape: Landscape) -> None:
        elite = check_count("n_elite", self.n_elite, 0)
        breeding = Breeding(
            check_count("n_islands", self.n_islands),
            check_count("population_size", self.population_size, elite + 2),
            elite,
            check_number("crossover_rate", self.crossover_rate, 0, 1, closed=True),
            check_number("mutation_rate", self.mutation_rate, 0, 1, closed=True),
        )
        rng = make_generator(self.random_state)
        landscape.candidates = evolve(landscape, rng, breeding, self.max_iter)
