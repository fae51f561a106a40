"""Tikhonov's method for one problem, with or without bounds."""

from dataclasses import replace
from typing import Any, Protocol, Self

from skinv._core.arguments import check_count, check_number, check_option
from skinv._core.progress import Progress
from skinv._core.typing import Array
from skinv._linear.alpha.rules import Choice, match_misfit
from skinv._linear.direct.choosing import SOLVERS, choose_alpha, choose_solver
from skinv._linear.direct.filtering import filtered_fit
from skinv._linear.problem.fit import LinearFit
from skinv._linear.problem.problem import LinearProblem

from .bounded import BoundedSolver


class SolverArguments(Protocol):
    """The arguments of an estimator that choose and limit the solver."""

    solver: str
    max_iter: int
    tol: float


class Tikhonov:
    """`solver` factorises, and `bounded` takes over where that model would leave the box."""

    def __init__(self, problem: LinearProblem, name: str, **limits: Any):
        self.solver = choose_solver(problem, name, **limits)
        self.box = problem.box
        self.bounded = BoundedSolver(problem, dense=self.solver.name == "svd")

    @classmethod
    def of(cls, estimator: SolverArguments, problem: LinearProblem, progress: Progress) -> Self:
        check_option("solver", estimator.solver, ("auto", *SOLVERS))
        max_iter = check_count("max_iter", estimator.max_iter)
        tol = check_number("tol", estimator.tol, closed=True)
        return cls(problem, estimator.solver, max_iter=max_iter, tol=tol, progress=progress)

    def choose(self, target: Array, rule: str, factor: float | None) -> Choice:
        """Alpha by a rule. Only the discrepancy principle takes account of the bounds."""
        chooser, choice = choose_alpha(self.solver, target, rule, factor)
        if not self.box or rule != "discrepancy":
            return choice
        if choice.notices or not chooser.spectrum.power.any():
            # The principle has no sound root even without the bounds.
            return choice
        guess = self.solver.solve(target[:, None], choice.alpha)[:, 0]
        if self.box.contains(guess):
            return choice

        def misfit_at(alpha: float) -> float:
            guess[:] = self.bounded.solve(target, alpha, guess)
            return self.solver.problem.misfit(target, guess)

        goal = chooser.target(factor)
        found = match_misfit(misfit_at, goal, choice.alpha, goal / chooser.spectrum.n_data)
        return replace(found, fitted=chooser.assumed(found.alpha))

    def fit(self, target: Array, choice: Choice) -> LinearFit:
        solver = self.solver
        alpha = choice.alpha
        offset = solver.solve(target[:, None], alpha)[:, 0]
        converged = True
        if self.box and not self.box.contains(offset):
            offset = self.bounded.solve(target, alpha, offset)
            converged = self.bounded.converged
            # The unbounded model was only a start, so its own convergence does not matter.
            solver.converged = True
        fit = filtered_fit(solver, offset, alpha, choice.notices, converged=converged)
        fit.fitted.update(choice.fitted, alpha_=alpha)
        return fit
