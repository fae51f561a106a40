"""Following a fit: the user's callback, and the best point in case the fit is cut short."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skinv._core.progress import Progress
from skinv._core.typing import Array
from skinv._nonlinear.problem.objective import Objective
from skinv._nonlinear.problem.problem import Problem

from .projection import Projected
from .solution import Solution, Status


class Stopped(BaseException):
    """The callback's StopIteration, in a form that no generator or `except Exception` swallows."""


class _Point(NamedTuple):
    problem: Problem
    objective: Objective | None
    theta: Array
    cost: float


class Watch(Progress):
    """`problem` is the one whose steps are being reported."""

    def __init__(
        self,
        label: str,
        verbose: bool,
        callback: Callable[[Array, float], Any] | None,
        problem: Problem,
    ):
        super().__init__(label, verbose=verbose)
        if callback is not None and not callable(callback):
            raise ValueError(f"callback must be a function of (params, misfit); got {callback!r}.")
        self.callback = callback
        self.problem = problem
        self.n_steps = 0
        self._best = _Point(problem, None, problem.start, np.inf)

    def step(self, objective: Objective, theta: Array, cost: float) -> None:
        self.advance(objective=cost)
        self.n_steps += 1
        problem, best = self.problem, self._best
        # Costs under another loss, or another alpha, cannot be compared.
        comparable = best.problem.loss is problem.loss and best.problem.prior is problem.prior
        if cost <= best.cost or not comparable:
            self._best = _Point(problem, objective, theta, cost)
        if self.callback is not None:
            params = problem.space.to_params(_all_free(objective, theta))
            misfit = float(cost - np.sum(problem.penalty(params)))
            try:
                self.callback(params[:, 0].copy(), misfit)
            except StopIteration:
                raise Stopped from None

    def best(self, status: Status) -> tuple[Problem, Solution]:
        best = self._best
        theta = _all_free(best.objective, best.theta)
        return best.problem, Solution.at(theta, np.array([best.cost]), status, self.n_steps)


def _all_free(objective: Objective | None, theta: Array) -> Array:
    return objective.complete(theta) if isinstance(objective, Projected) else theta


def follow(progress: Progress, problem: Problem) -> None:
    """Tell a `Watch` that the steps now belong to this problem."""
    if isinstance(progress, Watch):
        progress.problem = problem
