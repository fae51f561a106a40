"""Estimators that iterate from a start. Those on the Newton engine fit many data sets at once."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arguments import check_count, check_number
from .._newton.differences import best_slopes
from .._newton.engine import Settings, minimise
from .._newton.fitting import Method, fit, robust_std, with_absolute_loss
from .._newton.solution import Solution
from .._nonlinear.objective import Objective
from .._nonlinear.problem import Problem
from .._nonlinear.statement import check_jacobian
from .._progress import Progress
from .._typing import Array
from .base import Inverter, Outcome

SINGLE_TOL, BATCH_TOL = 1e-10, 1e-7
_RESAMPLE_TOL = 1e-5
# So many data average out the rounding in rough differences, and fix the parameters tightly.
_MANY_DATA = 200_000
_VALUES_PER_TASK, _LOOPED_SETS_PER_TASK = 400_000, 32


def read_settings(max_iter: int, tol: float | None, default_tol: float = SINGLE_TOL) -> Settings:
    tol = default_tol if tol is None else check_number("tol", tol, closed=True)
    return Settings(check_count("max_iter", max_iter), tol, exact=tol < BATCH_TOL)


@dataclass
class BatchFit:
    """Fits other data sets to one problem. It is all that a worker needs."""

    problem: Problem
    settings: Settings
    linear: Array

    @property
    def sets_per_task(self) -> int:
        model = self.problem.model
        most = max(_VALUES_PER_TASK // model.size, 1)
        return most if model.vectorized else min(most, _LOOPED_SETS_PER_TASK)

    def __call__(self, objective: Objective, start: Array) -> tuple[Objective, Solution]:
        """The objective, with its loss's scale settled, and the solution."""

        def run() -> tuple[Objective, Solution]:
            scaled, origin = objective, start
            if self.problem.loss_scale is None:
                pilot = with_absolute_loss(objective)
                origin = fit(pilot, start, self.settings, linear=self.linear).theta
                scaled = replace(objective, scale=robust_std(pilot, origin))
            return scaled, fit(scaled, origin, self.settings, linear=self.linear)

        space = self.problem.space
        with np.errstate(all="ignore"):
            return self.problem.model.confirmed(
                run, lambda result: space.to_params(np.hstack([result[1].theta, start[:, :1]]))
            )


@dataclass
class EngineRefit:
    """Fits resamples, each from the solution for the data."""

    batch: BatchFit
    degenerate: bool

    @property
    def sets_per_task(self) -> int:
        return self.batch.sets_per_task

    def __call__(self, flat: Array | None, counts: Array | None) -> tuple[Array, Array, None]:
        problem = self.batch.problem
        if counts is not None:
            counts = counts.take(problem.data.row_of_value, axis=1)
        solution = self.batch(problem.objective(flat, counts), problem.start)[1]
        sound = solution.converged & (self.degenerate | ~solution.degenerate)
        return problem.space.to_params(solution.theta).T, sound, None


@dataclass(eq=False, repr=False, kw_only=True)
class IterativeInverter(Inverter):
    max_iter: int = 1000
    tol: float | None = None

    def _settings(self, default_tol: float = SINGLE_TOL) -> Settings:
        return read_settings(self.max_iter, self.tol, default_tol)

    def _descend(self, problem: Problem, progress: Progress, method: Method = minimise) -> Outcome:
        """Go downhill from the start."""
        many_data = problem.model.size > _MANY_DATA
        settings = self._settings(BATCH_TOL if many_data else SINGLE_TOL)
        if self.verbose:
            settings = replace(settings, progress=progress)
        if problem.jac is not None and len(problem.start):
            problem.check_start()
            check_jacobian(problem, problem.start)
        linear = self._linear_mask(problem)
        solution = fit(
            problem.objective(),
            problem.start,
            settings,
            linear=linear,
            method=method,
            persist=method is minimise,
        )
        if solution.cost[0] == np.inf:
            problem.check_start()
        return Outcome(problem, solution)


class EngineInverter(IterativeInverter):
    def _solve(self, problem: Problem, progress: Progress) -> Outcome:
        return self._descend(problem, progress)

    def _batch_fit(self, problem: Problem, tol: float = BATCH_TOL) -> BatchFit:
        # Workers share out the data sets, so they must not start workers of their own.
        problem.model.n_jobs = 1
        with np.errstate(all="ignore"):
            objective, start = problem.objective(), problem.start
            if len(start):
                # This settles whether the model can be batched.
                best_slopes(replace(objective, jacobian=None), start, objective.values(start))
                if problem.jac is not None:
                    check_jacobian(problem, start)
            return BatchFit(problem, self._settings(tol), self._linear_mask(problem))

    def _refit(self, X: Any, y: Any, arguments: dict[str, Any], pairs: bool) -> "EngineRefit":
        """For BootstrapCI."""
        return EngineRefit(
            self._batch_fit(self._fitted_problem(), _RESAMPLE_TOL), bool(self._null.size)
        )
