"""Simulated annealing."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from skinv._core.arguments import check_count, check_number, check_option, make_generator
from skinv._core.progress import Progress
from skinv._core.typing import Array, Seed
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.single import NonlinearFit
from skinv._nonlinear.search.annealing import SCHEDULES, anneal
from skinv._nonlinear.search.driver import run_search
from skinv._nonlinear.search.landscape import Landscape

from .base import ForwardInverter
from .docstrings import document


@document
@dataclass(eq=False, repr=False, kw_only=True)
class AnnealingInverter(ForwardInverter):
    """Search the box with random walks that cool.

    Minimises the same objective as `NewtonInverter`: the misfit, by default chi-square, plus any
    prior's penalty.

    A step that raises the objective by dE is accepted with probability ``exp(-dE / T)``. While T
    is high the chains cross hills; as it falls they settle in the deepest valleys.

    Parameters
    ----------
    {problem}
    max_iter : int, default=1000
        Steps of each chain, and the most iterations of the polish.
    {search}
    n_chains : int, default=32
        Chains that advance together.
    schedule : {"geometric", "linear", "quadratic"} or callable, default="geometric"
        How T falls, or ``schedule(first, last, done)`` for `done` from 0 to 1.
    temperature : float, optional
        The first T. By default a typical rise between the better points of a random sample.
    step : float, optional
        The standard deviation of a move, as a share of the box. By default each chain adapts it.
    {seed}

    Attributes
    ----------
    {attributes}
    temperatures_ : ndarray of shape (max_iter,)
        T at each step.

    See Also
    --------
    MultiStartInverter : Many starts within bounds, and the minima that they reach.
    GeneticInverter : A search by breeding, for a rugged misfit.

    Examples
    --------
    >>> import numpy as np
    >>> from skinv import AnnealingInverter
    >>> t = np.linspace(0, 1, 40)
    >>> search = AnnealingInverter(lambda t, w: np.sin(w * t), bounds=(0, 60), random_state=0)
    >>> search.fit(t, np.sin(24 * t)).params_.round(6)
    array([24.])
    """

    max_iter: int = 1000
    tol: float | None = None
    polish: bool = True
    n_chains: int = 32
    schedule: Any = "geometric"
    temperature: float | None = None
    step: float | None = None
    random_state: Seed = None

    if TYPE_CHECKING:
        temperatures_: Array

    def _solve(self, problem: Problem, progress: Progress) -> NonlinearFit:
        return run_search(self, problem, progress, self._explore)

    def _explore(self, problem: Problem, landscape: Landscape) -> None:
        if not callable(self.schedule):
            check_option("schedule", self.schedule, SCHEDULES)
        landscape.candidates, landscape.fitted["temperatures_"] = anneal(
            landscape,
            make_generator(self.random_state),
            check_count("n_chains", self.n_chains),
            self.max_iter,
            self.schedule if callable(self.schedule) else SCHEDULES[self.schedule],
            None if self.temperature is None else check_number("temperature", self.temperature),
            None if self.step is None else check_number("step", self.step),
        )
