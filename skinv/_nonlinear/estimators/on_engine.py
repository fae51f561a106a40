"""The methods of the two estimators that run on the Newton engine. They supply `_settings`."""

from dataclasses import replace
from typing import Any

from skinv._core.many.clones import CloneFitter
from skinv._core.many.protocol import Errors, FitCall, Fitter
from skinv._core.progress import Progress
from skinv._nonlinear.large.descent import LARGE_TOL, RULE_TOL, fit_large
from skinv._nonlinear.large.jacobians import needs_sparse_methods
from skinv._nonlinear.many.engine import RESAMPLE_TOL, EngineFitter, read_call
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.single import BATCH_TOL, NonlinearFit, default_tol, fit_problem
from skinv._nonlinear.starts.local import fit_locally

from .base import Inverter


def solve_on_engine(self: Any, problem: Problem, progress: Progress) -> NonlinearFit:
    return fit_locally(problem, self._settings(default_tol(problem)), progress)


def fit_on_engine(self: Any, problem: Problem, progress: Progress) -> NonlinearFit:
    chooses = problem.prior is not None and problem.prior.rule
    if not len(problem.space.free) or not (chooses or needs_sparse_methods(problem)):
        return fit_problem(problem, self._solve, self._pilot, progress)
    settings = replace(self._settings(RULE_TOL if chooses else LARGE_TOL), progress=progress)
    result = fit_large(problem, settings)
    return fit_problem(result.problem, lambda *_: result, self._pilot, progress)


def engine_fitter(self: Any, example: FitCall, own_sigma: bool) -> Fitter:
    statement = self._statement()
    problem = statement.problem(read_call(statement, example))
    if (
        self.callback
        or (problem.prior is not None and problem.prior.rule)
        or needs_sparse_methods(problem)
    ):
        return CloneFitter(self, example, problem.space.names, len(problem.space.names))
    return EngineFitter.fresh(self, problem, example, self._settings(BATCH_TOL))


def engine_refitter(self: Any, call: FitCall, counts: bool, errors: Errors) -> Fitter:
    if needs_sparse_methods(self._stored().problem()):
        return Inverter._refitter(self, call, counts, errors)
    return EngineFitter.near(self._stored(), call, self._settings(RESAMPLE_TOL))
