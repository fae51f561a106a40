"""Random search."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skinv._core.arguments import check_count, check_number, check_option, make_generator
from skinv._core.progress import Progress
from skinv._core.typing import Seed
from skinv._core.warnings import Notice
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.single import NonlinearFit
from skinv._nonlinear.search.driver import run_search
from skinv._nonlinear.search.landscape import Landscape, sobol_sequence

from .base import ForwardInverter
from .docstrings import document

_FIRST_ROUND = 16
_LARGEST_ROUND = 4096
# The best point need not lie in the deepest valley, so several are polished.
_POLISHED = 8


@document
@dataclass(eq=False, repr=False, kw_only=True)
class MonteCarloInverter(ForwardInverter):
    """Evaluate the misfit at random points in the box, and polish the best.

    Minimises the same objective as `NewtonInverter`: the misfit, by default chi-square, plus any
    prior's penalty.

    Where the ends of a range differ by a factor of 50 or more, half of the points are spread evenly
    in the logarithm.

    Parameters
    ----------
    {problem}
    max_iter : int, default=1000
        The most iterations of the polish.
    {search}
    n_trials : int, default=10000
        The most points to try.
    sampling : {"sobol", "uniform"}, default="sobol"
        Sobol points cover the box more evenly than independent ones.
    target_misfit : float, optional
        Stop once misfit plus penalty is this low. Missing it gives a ``ConvergenceWarning``.
    {seed}

    Attributes
    ----------
    {attributes}
    n_trials_ : int
        Points tried.

    See Also
    --------
    GridSearchInverter : The misfit on a whole grid.
    MetropolisInverter : Samples of the posterior.

    Examples
    --------
    >>> import numpy as np
    >>> from skinv import MonteCarloInverter
    >>> t = np.linspace(0, 1, 40)
    >>> search = MonteCarloInverter(lambda t, w: np.sin(w * t), bounds=(0, 60), random_state=0)
    >>> search.fit(t, np.sin(24 * t)).params_.round(6)
    array([24.])
    """

    max_iter: int = 1000
    tol: float | None = None
    polish: bool = True
    n_trials: int = 10_000
    sampling: str = "sobol"
    target_misfit: float | None = None
    random_state: Seed = None

    if TYPE_CHECKING:
        n_trials_: int

    def _target(self) -> float:
        if self.target_misfit is None:
            return -np.inf
        return check_number("target_misfit", self.target_misfit, -np.inf)

    def _solve(self, problem: Problem, progress: Progress) -> NonlinearFit:
        return run_search(self, problem, progress, self._explore, self._review)

    def _explore(self, problem: Problem, landscape: Landscape) -> None:
        check_option("sampling", self.sampling, ("sobol", "uniform"))
        total = check_count("n_trials", self.n_trials)
        target = self._target()
        rng = make_generator(self.random_state)
        size = landscape.size
        sobol = sobol_sequence(rng, size) if self.sampling == "sobol" else None
        kept, kept_cost = np.empty((size, 0)), np.empty(0)
        done = 0
        while done < total and not landscape.best.cost[0] <= target:
            # Rounds double, so that an early success wastes little.
            count = int(np.clip(done, _FIRST_ROUND, _LARGEST_ROUND))
            unit = rng.random((count, size)) if sobol is None else sobol.random(count)
            theta = landscape.to_theta(unit[: total - done].T)
            if not done and landscape.first is not None:
                theta[:, :1] = landscape.first[~landscape.linear]
            done += theta.shape[1]
            landscape.fitted["n_trials_"] = done
            kept = np.hstack([kept, theta])
            kept_cost = np.r_[kept_cost, landscape.at_theta(theta)]
            best = np.argsort(kept_cost, kind="stable")[:_POLISHED]
            kept, kept_cost = kept[:, best], kept_cost[best]
            landscape.count_iteration()
        landscape.candidates = kept

    def _review(self, result: NonlinearFit) -> None:
        if self.target_misfit is not None and result.solution.cost[0] > self._target():
            message = (
                f"Not converged: the least misfit found, {result.solution.cost[0]:.6g}, is above "
                "target_misfit. Raise n_trials or the target, or check the bounds."
            )
            result.notices.append(Notice(message, ConvergenceWarning))
