"""Newton's method from many starts."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from skinv._core.arguments import check_count, make_generator
from skinv._core.progress import Progress
from skinv._core.typing import Array, Seed
from skinv._core.warnings import Notice
from skinv._nonlinear.problem.objective import cost_of_rounding
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.errors import assess
from skinv._nonlinear.results.single import BATCH_TOL, NonlinearFit, read_settings
from skinv._nonlinear.search.driver import run_search
from skinv._nonlinear.search.landscape import Landscape
from skinv._nonlinear.search.multistart import find_minima

from .base import ForwardInverter
from .docstrings import document


@document
@dataclass(eq=False, repr=False, kw_only=True)
class MultiStartInverter(ForwardInverter):
    """Run Newton's method from many starts at once. The first choice when you have bounds.

    Minimises the same objective as `NewtonInverter`: the misfit, by default chi-square, plus any
    prior's penalty.

    A third of the starts cover the box, a third are the best of a larger sample, and the rest
    vary the best result so far. If another minimum
    fits as well as the best, to within one unit of chi-square, a warning says that the solution
    is not unique.

    Parameters
    ----------
    {problem}
    max_iter : int, default=1000
        The most iterations of the polish. Each run makes at most 50.
    {search}
    n_starts : int, default=96
        How many runs.
    {seed}

    Attributes
    ----------
    {attributes}
    minima_ : ndarray of shape (n_minima, n_params)
        The distinct minima, best first.
    minima_misfit_ : ndarray of shape (n_minima,)
        Misfit plus penalty at each.
    starts_ : ndarray of shape (n_starts, n_params)
        Where the runs began.
    basins_ : ndarray of shape (n_starts,)
        The row of `minima_` that each run reached, or -1 if it did not converge.

    See Also
    --------
    NewtonInverter : The default for a model with a few parameters.
    AnnealingInverter : A search by random walks, for a rugged misfit.
    MetropolisInverter : Samples of the posterior.

    Examples
    --------
    >>> import numpy as np
    >>> from skinv import MultiStartInverter
    >>> t = np.linspace(0, 1, 40)
    >>> search = MultiStartInverter(lambda t, w: np.sin(w * t), bounds=(0, 60), random_state=0)
    >>> search.fit(t, np.sin(24 * t)).minima_[0].round(6)
    array([24.])
    """

    max_iter: int = 1000
    tol: float | None = None
    polish: bool = True
    n_starts: int = 96
    random_state: Seed = None

    if TYPE_CHECKING:
        minima_: Array
        minima_misfit_: Array
        starts_: Array
        basins_: Array

    def _solve(self, problem: Problem, progress: Progress) -> NonlinearFit:
        return run_search(self, problem, progress, self._explore, self._review)

    def _explore(self, problem: Problem, landscape: Landscape) -> None:
        minima = find_minima(
            landscape,
            make_generator(self.random_state),
            check_count("n_starts", self.n_starts),
            replace(read_settings(self.max_iter, self.tol, BATCH_TOL), progress=landscape.progress),
        )
        landscape.fitted.update(
            minima_=problem.space.to_params(minima.theta).T,
            minima_misfit_=minima.cost,
            starts_=problem.space.to_params(minima.starts).T,
            basins_=minima.basins,
        )

    def _review(self, result: NonlinearFit) -> None:
        """Put the polished result first among the minima, and warn if another fits as well."""
        problem, solution, fitted = result.problem, result.solution, result.fitted
        best = problem.space.to_params(solution.theta).T
        if "minima_" not in fitted:
            fitted.update(minima_=best.copy(), minima_misfit_=solution.cost.copy())
        minima, cost = fitted["minima_"], fitted["minima_misfit_"]
        minima[:1], cost[:1] = best, solution.cost
        if len(cost) == 1:
            return
        objective = problem.objective()
        errors = assess(objective, solution, problem.noise_is_known)
        rounding = cost_of_rounding(objective)
        tied = int((cost <= cost[0] + errors.dispersion[0] + rounding).sum())
        # A whole valley of solutions, or no measure of the noise, has a warning of its own.
        if tied > 1 and (errors.stderr < float("inf")).all():
            message = (
                f"The solution is not unique: {tied} distinct minima fit equally well, such as "
                f"({problem.space.describe(minima[0])}) and ({problem.space.describe(minima[1])}). "
                "See minima_, and choose between them with bounds or a prior."
            )
            result.notices.append(Notice(message))
