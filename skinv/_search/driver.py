"""What the global searches share: a finite box, a polish, and surviving Ctrl-C."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._arguments import check_option
from .._data.losses import Absolute
from .._inverters.base import Outcome
from .._inverters.local import IterativeInverter
from .._newton.fitting import fit
from .._newton.solution import Solution, Status
from .._newton.uncertainty import Uncertainty
from .._nonlinear.problem import Problem
from .._progress import Progress
from .._results.report import list_names
from .._typing import Array
from .landscape import Landscape
from .multistart import run_from

_SPREAD_POINTS = 24


@dataclass
class Findings:
    """What a search has beyond its best point. `candidates` are further points worth polishing."""

    candidates: Array | None = None
    visited: Array | None = None
    fitted: dict[str, Any] = field(default_factory=dict)


def open_sides(problem: Problem, linear: Array) -> Array:
    lower, upper = problem.space.box
    return ~np.isfinite(upper - lower)[:, 0] & ~linear


@dataclass(eq=False, repr=False, kw_only=True)
class SearchInverter(IterativeInverter):
    polish: bool = True
    _may_move_start = True

    def _search(self, problem: Problem, landscape: Landscape, findings: Findings) -> None:
        """Explore the landscape, which keeps the best point."""
        raise NotImplementedError

    def _review(self, outcome: Outcome, findings: Findings) -> None:
        """A look at the polished result."""

    def _user_start(self, problem: Problem) -> Array | None:
        return None if self.p0 is None else problem.start

    def _solve(self, problem: Problem, progress: Progress) -> Outcome:
        check_option("polish", self.polish, (True, False))
        settings, space, model = self._settings(), problem.space, problem.model
        linear = self._linear_mask(problem)
        if (unbounded := open_sides(problem, linear)).any():
            names = list_names([space.names[index] for index in space.free], unbounded)
            raise ValueError(
                f"{type(self).__name__} needs finite bounds on what it searches, but has none for "
                f"{names}. Pass bounds (above zero for log_params), or use fixed or linear_params."
            )
        landscape, findings = (
            Landscape(problem.objective(), problem.start, linear, progress),
            Findings(),
        )
        landscape.interrupted = lambda: model.interrupted
        outcome = Outcome(problem, landscape.best, findings.fitted)
        try:
            model.absorbs_interrupts = True
            if landscape.size:
                self._search(problem, landscape, findings)
            else:
                landscape.at_theta(np.empty((0, 1)))
                landscape.count_iteration()
            if landscape.best.cost[0] == np.inf:
                raise ValueError(
                    "The misfit is NaN or inf at every point tried. Check the model, and give "
                    "bounds inside which it is finite."
                )
            if self.polish and findings.candidates is not None:
                run_from(landscape, findings.candidates, settings)
            outcome.visited = space.to_params(self._visited(landscape, findings))
            self._hold_integers(outcome)
            if self.polish:
                outcome.solution = self._polished(outcome)
            if model.interrupted:
                raise KeyboardInterrupt
            self._review(outcome, findings)
        except KeyboardInterrupt:
            if outcome.solution.cost[0] == np.inf:
                raise
            model.interrupted, solution = True, outcome.solution
            solution.status[0] = Status.INTERRUPTED
            misfit = solution.cost - problem.penalty(
                outcome.problem.space.to_params(solution.theta)
            )
            outcome.errors = Uncertainty.unknown(
                len(solution.theta), misfit, len(problem.data.values)
            )
        finally:
            model.absorbs_interrupts = False
        return outcome

    def _visited(self, landscape: Landscape, findings: Findings) -> Array:
        theta = findings.visited
        if theta is None:
            theta = landscape.to_theta(
                np.random.default_rng(0).random((landscape.size, _SPREAD_POINTS))
            )
        whole = np.repeat(landscape.best.theta, theta.shape[1], axis=1)
        whole[~landscape.linear] = theta
        return whole

    def _hold_integers(self, outcome: Outcome) -> None:
        """From here on, integer parameters count as fixed at their best values."""
        problem, solution = outcome.problem, outcome.solution
        if not (held := problem.model.convention.integers):
            return
        space = problem.space
        params = space.to_params(solution.theta)[:, 0]
        outcome.fitted["path_"] = space.to_params(np.array(solution.path).T).T
        outcome.fitted["history_"] = np.array(solution.history)
        lower, upper = space.lower.copy(), space.upper.copy()
        lower[held] = upper[held] = params[held]
        outcome.problem = replace(
            problem, space=replace(space, start=params, lower=lower, upper=upper)
        )
        outcome.solution = Solution.at(
            outcome.problem.start, solution.cost, n_iter=solution.n_iter[0]
        )

    def _polished(self, outcome: Outcome) -> Solution:
        found = outcome.solution
        polished = fit(outcome.problem.objective(), found.theta, self._settings())
        # The engine goes uphill by rounding errors at most, but a smoothed loss may go further.
        smoothed = isinstance(outcome.problem.loss, Absolute)
        if polished.cost[0] <= found.cost[0] + (1e-9 * abs(found.cost[0]) if smoothed else np.inf):
            if found.cost[0] < polished.cost[0] and np.allclose(
                polished.theta, found.theta, 1e-9, 0
            ):
                polished.theta, polished.cost = found.theta.copy(), found.cost.copy()
            polished.n_iter[0] = 0
            found.continue_with(slice(None), polished)
        return found
