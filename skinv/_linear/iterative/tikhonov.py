"""Tikhonov's method for one problem, with or without bounds and constraints."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from skinv._core.arguments import check_count, check_number, check_option
from skinv._core.progress import Progress
from skinv._core.typing import Array
from skinv._linear.alpha.rules import Choice, Chooser, match_misfit
from skinv._linear.alpha.spectrum import smooth_damping
from skinv._linear.direct.choosing import SOLVERS, Solver, choose_alpha, choose_solver
from skinv._linear.direct.dense import DenseSolver
from skinv._linear.direct.filtering import filtered_fit
from skinv._linear.problem.face import Face
from skinv._linear.problem.fit import LinearFit
from skinv._linear.problem.problem import LinearProblem

from .bounded import BoundedSolver

# The misfit has levelled off once a decade of alpha gains, beyond the noise that it fits, less than
# this many noise variances for each effective parameter. Narrow peaks want a little less than this,
# and broad models a little more.
_SLIGHT_GAIN = 0.07
_MOST_DECADES = 7
# Limits that hold a smaller share of the cells would hardly move alpha.
_LEAST_HELD = 0.1


class SolverArguments(Protocol):
    """The arguments of an estimator that choose and limit the solver."""

    solver: str
    max_iter: int
    tol: float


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
        offset = self._start(target, choice.alpha)
        if problem.allows(offset) and not problem.share_held(offset):
            return choice

        def misfit_at(alpha: float) -> float:
            offset[:] = self.bounded.solve(target, alpha, offset, tol=None)
            return problem.misfit(target, offset)

        if rule == "discrepancy":
            goal = chooser.target(factor)
            return match_misfit(misfit_at, goal, choice.alpha, goal / spectrum.n_data)

        # Limits regularise too. If they held nearly every cell, the best alpha would be where the
        # misfit levels off. So alpha goes that way by the share of the cells that they hold.
        misfit = misfit_at(choice.alpha)
        held = problem.share_held(offset)
        if held < _LEAST_HELD:
            return choice
        alphas = choice.alpha / 10.0 ** np.arange(_MOST_DECADES + 1)
        variance = chooser.evidence.effective_variance(choice.alpha, chooser.damping)
        noise_fitted = -np.diff(
            smooth_damping(alphas[:, None], spectrum.nodes) ** 2 @ spectrum.counts
        )
        slight = _SLIGHT_GAIN * (spectrum.n_data - spectrum.dof(alphas)[0] + 1)
        decades = last = 0.0
        for alpha, by_noise in zip(alphas[1:], noise_fitted):
            before, misfit = misfit, misfit_at(alpha)
            expected = slight + by_noise * (1 - problem.share_held(offset))
            excess = np.log(max((before - misfit) / (variance * expected), 1e-9))
            if excess < 0:
                # The gain crossed its limit within the last decade, if there was one.
                decades += excess / (last - excess) if decades else 0.0
                break
            decades += 1
            last = excess
        return replace(choice, alpha=choice.alpha / 10 ** (held * decades))

    @property
    def _resumes(self) -> bool:
        """Whether this is one step of an outer iteration, and a solve would be costly."""
        problem = self.problem
        return bool(problem.resume and self.solver.name == "krylov" and not problem.constraints)

    def _start(self, target: Array, alpha: float) -> Array:
        if self._resumes:
            return self.bounded.improve(target, alpha, self.problem.resume.offset, self.problem.box)
        return self.solver.solve(target[:, None], alpha)[:, 0]

    def _offset(self, target: Array, alpha: float) -> tuple[Array, bool]:
        """The model less the prior mean, and whether any iteration for the limits converged."""
        offset = self._start(target, alpha)
        if self.problem.allows(offset):
            return offset, True
        # The unbounded model is only a start, so its own convergence does not matter.
        self.solver.converged = True
        return self.bounded.solve(target, alpha, offset), self.bounded.converged

    def fit(self, target: Array, choice: Choice) -> LinearFit:
        offset, converged = self._offset(target, choice.alpha)
        fit = filtered_fit(self.solver, offset, choice.alpha, choice.notices, converged=converged)
        fit.fitted.update(choice.fitted, alpha_=choice.alpha)
        return fit
