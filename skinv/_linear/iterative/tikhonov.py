"""Tikhonov's method for one problem, with or without bounds and constraints."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from skinv._core.arguments import check_count, check_number, check_option
from skinv._core.progress import Progress
from skinv._core.typing import Array
from skinv._linear.alpha.rules import Choice, Chooser, match_misfit
from skinv._linear.direct.choosing import SOLVERS, Solver, choose_alpha, choose_solver
from skinv._linear.direct.dense import DenseSolver
from skinv._linear.direct.filtering import filtered_fit
from skinv._linear.problem.face import Face
from skinv._linear.problem.fit import LinearFit
from skinv._linear.problem.problem import LinearProblem

from .bounded import BoundedSolver

# The misfit has levelled off once a decade of alpha gains less than this many noise variances for
# each effective parameter. Of 135 positive fits of narrow peaks, 0.06 to 0.12 bring over 90% within
# twice the least error; the rule without bounds brings 81%. Broad models want the larger value.
_SLIGHT_GAIN = 0.1
_MOST_DECADES = 7
# Solves that only choose alpha need the misfit, which settles long before the model does.
_SEARCH_TOL = 1e-6


class SolverArguments(Protocol):
    """The arguments of an estimator that choose and limit the solver."""

    solver: str
    max_iter: int
    tol: float


def _decades_to_level_off(
    misfit_at: Callable[[float], float], alpha: float, slight: float
) -> float:
    """How far alpha must fall before a further decade lowers the misfit by less than `slight`."""
    misfit = misfit_at(alpha)
    last = np.nan
    for decade in range(_MOST_DECADES):
        lower = misfit_at(alpha / 10 ** (decade + 1))
        excess = np.log(max((misfit - lower) / slight, 1e-9))
        if excess < 0:
            return decade and decade - 1 + last / (last - excess)
        misfit, last = lower, excess
    return _MOST_DECADES


class Tikhonov:
    """`solver` factorises, and `bounded` takes over where that model would not be allowed."""

    def __init__(self, problem: LinearProblem, name: str, **limits: Any):
        self.problem = problem
        self.solver = choose_solver(problem, name, **limits)
        self.bounded = BoundedSolver(problem, dense=self.solver.name == "svd")

    @classmethod
    def of(cls, estimator: SolverArguments, problem: LinearProblem, progress: Progress) -> Self:
        check_option("solver", estimator.solver, ("auto", *SOLVERS))
        max_iter = check_count("max_iter", estimator.max_iter)
        tol = check_number("tol", estimator.tol, closed=True)
        return cls(problem, estimator.solver, max_iter=max_iter, tol=tol, progress=progress)

    @cached_property
    def _on_equalities(self) -> tuple[Face, Solver] | None:
        face = Face.of_equalities(self.problem)
        return face and (face, DenseSolver(face.problem))

    def choose(self, target: Array, rule: str, factor: float | None) -> Choice:
        """Alpha by a rule. All allow for equalities; "auto" and "discrepancy" for any limit."""
        if self._on_equalities:
            face, solver = self._on_equalities
            chooser, choice = choose_alpha(solver, face.target(self.problem, target), rule, factor)
        else:
            chooser, choice = choose_alpha(self.solver, target, rule, factor)
        if not self.problem.has_limits or not chooser.spectrum.power.any():
            return choice
        # With notices, the discrepancy principle has no sound root even without the limits.
        if rule == "auto" or (rule == "discrepancy" and not choice.notices):
            found = self._within_limits(target, chooser, choice, rule, factor)
            return replace(found, fitted=chooser.assumed(found.alpha))
        return choice

    def _within_limits(
        self, target: Array, chooser: Chooser, choice: Choice, rule: str, factor: float | None
    ) -> Choice:
        problem = self.problem
        spectrum = chooser.spectrum
        offset = self.solver.solve(target[:, None], choice.alpha)[:, 0]
        if problem.allows(offset):
            return choice
        held = []

        def misfit_at(alpha: float) -> float:
            offset[:] = self.bounded.solve(target, alpha, offset, tol=_SEARCH_TOL)
            held.append(problem.share_held(offset))
            return problem.misfit(target, offset)

        if rule == "discrepancy":
            goal = chooser.target(factor)
            return match_misfit(misfit_at, goal, choice.alpha, goal / spectrum.n_data)
        # Limits regularise too. If they held nearly every cell, the best alpha would be where the
        # misfit levels off. So alpha goes that way by the share of the cells that they hold.
        n_fitted = spectrum.n_data - spectrum.dof(np.array([choice.alpha]))[0] + 1
        variance = chooser.evidence.effective_variance(choice.alpha, chooser.damping)
        decades = _decades_to_level_off(misfit_at, choice.alpha, _SLIGHT_GAIN * n_fitted * variance)
        return replace(choice, alpha=choice.alpha / 10 ** (held[0] * decades))

    def _offset(self, target: Array, alpha: float) -> tuple[Array, bool]:
        """The model less the prior mean, and whether any iteration for the limits converged."""
        problem = self.problem
        if problem.resume is not None and self.solver.name == "krylov" and not problem.constraints:
            return self.bounded.improve(target, alpha, problem.resume.offset), True
        offset = self.solver.solve(target[:, None], alpha)[:, 0]
        if problem.allows(offset):
            return offset, True
        # The unbounded model is only a start, so its own convergence does not matter.
        self.solver.converged = True
        return self.bounded.solve(target, alpha, offset), self.bounded.converged

    def fit(self, target: Array, choice: Choice) -> LinearFit:
        offset, converged = self._offset(target, choice.alpha)
        fit = filtered_fit(self.solver, offset, choice.alpha, choice.notices, converged=converged)
        fit.fitted.update(choice.fitted, alpha_=choice.alpha)
        return fit
