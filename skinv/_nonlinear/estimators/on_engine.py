"""What the two estimators that run on the Newton engine share."""

from dataclasses import replace

from skinv._core.many.clones import CloneFitter
from skinv._core.many.protocol import Errors, FitCall, Fitter
from skinv._core.progress import Progress
from skinv._nonlinear.large.descent import LARGE_TOL, RULE_TOL, fit_large
from skinv._nonlinear.large.jacobians import needs_sparse_methods
from skinv._nonlinear.local.solution import Settings
from skinv._nonlinear.many.engine import RESAMPLE_TOL, EngineFitter, read_call
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.problem.statement import Statement
from skinv._nonlinear.results.single import BATCH_TOL, NonlinearFit, default_tol, fit_problem
from skinv._nonlinear.starts.local import fit_locally

from .base import ForwardInverter


class EngineInverter(ForwardInverter):
    """It can fit many data sets at once, and large problems. A subclass supplies `_settings`."""

    def _statement(self) -> Statement:
        return Statement.of(self, self.forward, constrains_ties=True)

    def _settings(self, tol: float) -> Settings:
        """`tol` serves unless the user gave one."""
        raise NotImplementedError

    def _solve(self, problem: Problem, progress: Progress) -> NonlinearFit:
        return fit_locally(problem, self._settings(default_tol(problem)), progress)

    def _fit_problem(self, problem: Problem, progress: Progress) -> NonlinearFit:
        if problem.space.constraints:
            # Constrained steps are dense. A rule chooses alpha first, without the constraints.
            return super()._fit_problem(problem, progress)
        is_large = problem.chooses_alpha or needs_sparse_methods(problem)
        if not is_large or problem.fits_noise or not len(problem.space.free):
            return fit_problem(problem, self._solve, self._pilot, progress)
        settings = self._settings(RULE_TOL if problem.chooses_alpha else LARGE_TOL)
        return fit_large(problem, replace(settings, progress=progress))

    def _fitter(self, example: FitCall, own_sigma: bool) -> Fitter:
        statement = self._statement()
        problem = statement.problem(read_call(statement, example))
        if self.callback or problem.chooses_alpha or needs_sparse_methods(problem):
            return CloneFitter(self, example, problem.space.names, len(problem.space.names))
        return EngineFitter.fresh(self, problem, example, self._settings(BATCH_TOL))

    def _refitter(self, call: FitCall, counts: bool, errors: Errors) -> Fitter:
        if needs_sparse_methods(self._stored().problem()):
            return super()._refitter(call, counts, errors)
        return EngineFitter.near(self._stored(), call, self._settings(RESAMPLE_TOL))
