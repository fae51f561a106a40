"""Tikhonov's method for one problem, with or without positivity."""

from typing import Any, Self

from .._arguments import check_count, check_number, check_option
from .._linear.fit import LinearFit
from .._linear.problem import LinearProblem
from .._progress import Progress
from .._spectral.choosing import SOLVERS, choose_alpha, choose_solver
from .._spectral.filtering import filtered_fit
from .._spectral.rules import Choice, match_misfit
from .._typing import Array
from .nonnegative import NonNegativeSolver


class Tikhonov:
    """`solver` factorises, and `constrained` takes over where that model would be negative."""

    def __init__(self, problem: LinearProblem, positive: bool, name: str, **krylov: Any):
        self.solver, self.positive = choose_solver(problem, name, **krylov), positive
        self.constrained = NonNegativeSolver(problem, dense=self.solver.name == "svd")

    @classmethod
    def of(cls, estimator: Any, problem: LinearProblem, progress: Progress) -> Self:
        check_option("solver", estimator.solver, ("auto", *SOLVERS))
        max_iter = check_count("max_iter", estimator.max_iter)
        tol = check_number("tol", estimator.tol, closed=True)
        return cls(
            problem,
            estimator.positive,
            estimator.solver,
            max_iter=max_iter,
            tol=tol,
            progress=progress,
        )

    def choose(self, target: Array, rule: str, factor: float | None) -> Choice:
        solver, constrained = self.solver, self.constrained
        chooser, choice = choose_alpha(solver, target, rule, factor)
        if (
            not self.positive
            or rule != "discrepancy"
            or choice.notices
            or not chooser.spectrum.power.any()
        ):
            return choice
        guess = solver.solve(target[:, None], choice.alpha)[:, 0]
        if (solver.problem.mean + guess >= 0).all():
            return choice

        def misfit_at(alpha: float) -> float:
            guess[:] = constrained.solve(target, alpha, guess)
            return solver.problem.misfit(target, guess)

        goal = chooser.target(factor)
        return match_misfit(misfit_at, goal, choice.alpha, goal / chooser.spectrum.n_data)

    def fit(self, target: Array, choice: Choice) -> LinearFit:
        solver, constrained, alpha = self.solver, self.constrained, choice.alpha
        offset, converged = solver.solve(target[:, None], alpha)[:, 0], True
        if self.positive and (solver.problem.mean + offset < 0).any():
            offset, converged = constrained.solve(target, alpha, offset), constrained.converged
            solver.converged = True
        fit = filtered_fit(solver, offset, alpha, choice.notices, converged=converged)
        fit.fitted["alpha_"] = alpha
        return fit
