"""Many data sets at once, on the Newton engine."""

from dataclasses import dataclass, replace

import numpy as np

from .._newton.checks import check_jacobian, linear_mask
from .._newton.differences import best_slopes
from .._newton.engine import Settings
from .._newton.fitting import fit, robust_std, with_absolute_loss
from .._newton.solution import Solution
from .._nonlinear.objective import Objective
from .._nonlinear.problem import Problem
from .._typing import Array

RESAMPLE_TOL = 1e-5
_VALUES_PER_TASK, _LOOPED_SETS_PER_TASK = 400_000, 32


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


def batch_fit(problem: Problem, settings: Settings) -> BatchFit:
    # Workers share out the data sets, so they must not start workers of their own.
    problem.model.n_jobs = 1
    with np.errstate(all="ignore"):
        objective, start = problem.objective(), problem.start
        if len(start):
            # This settles whether the model can be batched.
            best_slopes(replace(objective, jacobian=None), start, objective.values(start))
            if problem.jac is not None:
                check_jacobian(problem, start)
        return BatchFit(problem, settings, linear_mask(problem))
