"""What the estimators with a penalty that is not quadratic share."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Protocol

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skinv._core.arguments import check_alpha, check_count, check_factor, check_number
from skinv._core.progress import Progress
from skinv._core.typing import Array
from skinv._core.warnings import Notice
from skinv._linear.alpha.rules import NOISE_ATTRIBUTES, Choice, match_misfit
from skinv._linear.direct.choosing import choose_alpha, choose_solver
from skinv._linear.iterative.normal import NormalEquations
from skinv._linear.problem.fit import LinearFit
from skinv._linear.problem.problem import LinearProblem

from .base import LinearRegressor

_MOST_RAISES, _SLIGHT_RISE = 8, 4.0
_SEARCH_ITERATIONS = 500
# The accuracy of each solve, and of the logarithm of alpha: for small problems, and large ones.
_FINE, _COARSE = (3e-3, 0.03), (1e-2, 0.25)


class ConvexSolver(Protocol):
    history: list[float]

    def solve(self, alpha: float, max_iter: int, tol: float) -> bool: ...


@dataclass(eq=False, repr=False)
class ConvexRegressor(LinearRegressor):
    alpha: float | str = "auto"
    _: KW_ONLY
    max_iter: int = 500
    tol: float | None = None
    discrepancy_factor: float | None = None
    n_jobs: int | None = None
    verbose: bool = False

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_factor(self.discrepancy_factor)
        check_count("max_iter", self.max_iter)
        if self.tol is not None:
            check_number("tol", self.tol)
        check_alpha(self.alpha, ("auto", "discrepancy"))

    def _solver(
        self, problem: LinearProblem, normal: NormalEquations, target: Array
    ) -> ConvexSolver:
        raise NotImplementedError

    def _offset(self, problem: LinearProblem, solver: ConvexSolver) -> Array:
        raise NotImplementedError

    def _first_alpha(
        self, problem: LinearProblem, solver: ConvexSolver, noise: float, normal: NormalEquations
    ) -> float:
        """Where the search begins, for this standard deviation of the noise."""
        raise NotImplementedError

    def _choose(
        self,
        problem: LinearProblem,
        target: Array,
        solver: ConvexSolver,
        normal: NormalEquations,
        progress: Progress,
    ) -> Choice:
        if not isinstance(self.alpha, str):
            return Choice(float(self.alpha))
        chooser, quadratic = choose_alpha(choose_solver(problem), target, "auto")
        if not chooser.spectrum.power.any():
            return Choice(self._first_alpha(problem, solver, float(np.std(target)) or 1.0, normal))
        auto = self.alpha == "auto"
        goal = chooser.convex_target() if auto else chooser.target(self.discrepancy_factor)
        # Exact data would ask for a misfit that rounding forbids.
        goal = max(goal, 1e-14 * float(target @ target))

        tol, alpha_tol = _COARSE if normal.gram is None and auto else _FINE
        seen: dict[float, float] = {}

        def misfit_at(alpha: float) -> float:
            if alpha not in seen:
                solver.solve(alpha, min(self.max_iter, _SEARCH_ITERATIONS), tol)
                progress.advance()
                seen[alpha] = problem.misfit(target, self._offset(problem, solver))
            return seen[alpha]

        variance = goal / chooser.spectrum.n_data
        first = self._first_alpha(problem, solver, np.sqrt(variance), normal)
        choice = match_misfit(misfit_at, goal, first, 0.3 * variance, alpha_tol)
        # Where a constraint or the kernel's error keeps the misfit up, the goal is met only in the
        # flat of the curve. There a much smaller alpha buys next to nothing, and lets in noise.
        steep = any(
            choice.alpha / 10 < alpha < choice.alpha
            and misfit < goal - 10 * _SLIGHT_RISE * variance
            for alpha, misfit in seen.items()
        )
        for _ in range(_MOST_RAISES * (auto and not steep)):
            if misfit_at(3 * choice.alpha) > misfit_at(choice.alpha) + _SLIGHT_RISE * variance:
                break
            choice.alpha *= 3
        assumed = {name: quadratic.fitted[name] for name in NOISE_ATTRIBUTES}
        return Choice(choice.alpha, quadratic.notices + choice.notices, assumed)

    def _solve(self, problem: LinearProblem, progress: Progress) -> Iterator[LinearFit]:
        normal = NormalEquations(problem.operator, problem=problem)
        tol = self.tol or (1e-3 if normal.gram is None else 1e-6)
        for target in problem.targets.T:
            solver = self._solver(problem, normal, target)
            choice = self._choose(problem, target, solver, normal, progress)
            converged = solver.solve(choice.alpha, self.max_iter, tol)
            progress.advance()
            notices = list(choice.notices)
            if not converged:
                message = "Not converged: max_iter was reached. Raise max_iter, tol or alpha."
                notices.append(Notice(message, ConvergenceWarning))
            fitted = {
                "alpha_": choice.alpha,
                "converged_": converged,
                "n_iter_": len(solver.history),
                "history_": np.array(solver.history),
            }
            yield LinearFit(self._offset(problem, solver), fitted | choice.fitted, notices)
