"""Following a fit: the user's callback, and the best point in case the fit is cut short."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skinv._core.progress import Progress
from skinv._core.typing import Array
from skinv._nonlinear.problem.problem import Problem

from .projection import Projected
from .solution import Solution, Status


class Stopped(BaseException):
    """The callback's StopIteration, in a form that no generator or `except Exception` swallows."""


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
        self.callback, self.problem, self.n_steps = callback, problem, 0
        self._best: tuple[Problem, Any, Array, float] = (problem, None, problem.start, np.inf)

    def step(self, objective: Any, theta: Any, cost: float) -> None:
        self.advance(objective=cost)
        self.n_steps += 1
        last = self._best[0]
        # Costs under another loss, or another alpha, are no rivals.
        if (
            cost <= self._best[3]
            or last.loss is not self.problem.loss
            or last.prior is not self.problem.prior
        ):
            self._best = self.problem, objective, theta, cost
        if self.callback is not None:
            params = self.problem.space.to_params(_whole(objective, theta))
            try:
                self.callback(
                    params[:, 0].copy(), float(cost - np.sum(self.problem.penalty(params)))
                )
            except StopIteration:
                raise Stopped from None

    def best(self, status: Status) -> tuple[Problem, Solution]:
        problem, objective, theta, cost = self._best
        return problem, Solution.at(
            _whole(objective, theta), np.array([cost]), status, self.n_steps
        )


def _whole(objective: Any, theta: Array) -> Array:
    return objective.complete(theta) if isinstance(objective, Projected) else theta


def follow(progress: Progress, problem: Problem) -> None:
    if isinstance(progress, Watch):
        progress.problem = problem
