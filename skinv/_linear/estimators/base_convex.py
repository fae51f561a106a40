"""What the estimators with a penalty that is not quadratic share."""

from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, Generic, Protocol, Self, TypeVar

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skinv._core.arguments import check_alpha, check_count, check_factor, check_number
from skinv._core.progress import Progress
from skinv._core.reasons import Reason
from skinv._core.typing import Array
from skinv._core.warnings import Notice
from skinv._linear.alpha.rules import NOISE_ATTRIBUTES, Choice, match_misfit
from skinv._linear.alpha.spectrum import Spectrum
from skinv._linear.direct.choosing import choose_alpha, choose_solver
from skinv._linear.iterative.normal import NormalEquations
from skinv._linear.problem.fit import LinearFit
from skinv._linear.problem.problem import LinearProblem

from .base import LinearRegressor

# A rise in chi-square below this many noise variances (two standard deviations) is insignificant.
_SLIGHT_RISE = 4.0
# How often alpha may be tripled along a flat stretch of the misfit: nearly four decades.
_MOST_RAISES = 8
# The search for alpha needs only the misfit, which settles long before the model does.
_SEARCH_ITERATIONS = 500
# The accuracy of each solve, and of the logarithm of alpha: for small problems, and large ones.
_FINE = (3e-3, 0.03)
_COARSE = (1e-2, 0.25)
# Squared singular values within this ratio do not take even 10% noise below the signal.
_MILD = 100.0


class ConvexSolver(Protocol):
    history: list[float]

    def solve(self, alpha: float, max_iter: int, tol: float) -> bool: ...

    def resume(self, other: Self) -> None: ...


SolverT = TypeVar("SolverT", bound=ConvexSolver)


def _leave_plateau(alpha: float, misfit_at: Callable[[float], float], slight_rise: float) -> float:
    """Raise alpha for as long as the misfit hardly rises.

    Where a constraint or the kernel's error keeps the misfit up, its goal is met only where the
    curve is flat. There a much smaller alpha gains next to nothing, and lets in noise.
    """
    for _ in range(_MOST_RAISES):
        if misfit_at(3 * alpha) > misfit_at(alpha) + slight_rise:
            break
        alpha *= 3
    return alpha


def _hides_noise(spectrum: Spectrum, size: int) -> bool:
    """Whether a quadratic fit could take any noise for signal, as with few random projections."""
    is_mild = spectrum.squares.max() < _MILD * np.quantile(spectrum.squares, 0.1)
    return bool(is_mild and not spectrum.known and spectrum.n_data < size)


class _FittedConvex:
    alpha_: float
    n_iter_: int
    history_: Array


@dataclass(eq=False, repr=False)
class ConvexRegressor(_FittedConvex, LinearRegressor, Generic[SolverT]):
    """A method supplies `_solver`, `_offset` and `_first_alpha`."""

    _takes_counts: ClassVar[bool] = True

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

    def _solver(self, problem: LinearProblem, normal: NormalEquations, target: Array) -> SolverT:
        raise NotImplementedError

    def _offset(self, problem: LinearProblem, solver: SolverT) -> Array:
        """The solver's present model, less the prior mean."""
        raise NotImplementedError

    def _first_alpha(
        self, problem: LinearProblem, solver: SolverT, noise: float, normal: NormalEquations
    ) -> float:
        """Where the search begins, for this standard deviation of the noise."""
        raise NotImplementedError

    def _choose_without_level(
        self, problem: LinearProblem, target: Array, solver: SolverT, normal: NormalEquations
    ) -> Choice | None:
        """Alpha by a rule that needs no noise level, if the method has one."""
        return None

    def _choose(
        self,
        problem: LinearProblem,
        target: Array,
        solver: SolverT,
        normal: NormalEquations,
        progress: Progress,
    ) -> Choice:
        """Alpha by the discrepancy principle, with the noise level that a quadratic fit finds."""
        if not isinstance(self.alpha, str):
            return Choice(float(self.alpha))
        chooser, quadratic = choose_alpha(choose_solver(problem), target, "auto")
        if not chooser.spectrum.power.any():
            return Choice(self._first_alpha(problem, solver, float(np.std(target)) or 1.0, normal))
        auto = self.alpha == "auto"
        if auto and _hides_noise(chooser.spectrum, len(problem.mean)):
            found = self._choose_without_level(problem, target, solver, normal)
            if found is not None:
                return found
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
        slight_rise = _SLIGHT_RISE * variance
        # The solves so far may show already that the curve is steep here.
        is_steep = any(
            choice.alpha / 10 < alpha < choice.alpha and misfit < goal - 10 * slight_rise
            for alpha, misfit in seen.items()
        )
        if auto and not is_steep:
            choice.alpha = _leave_plateau(choice.alpha, misfit_at, slight_rise)
        assumed = {name: quadratic.fitted[name] for name in NOISE_ATTRIBUTES}
        return Choice(choice.alpha, quadratic.notices + choice.notices, assumed)

    def _solve(self, problem: LinearProblem, progress: Progress) -> Iterator[LinearFit]:
        normal = NormalEquations(problem.operator, problem=problem)
        default_tol = 1e-3 if normal.gram is None else 1e-6
        tol = self.tol or default_tol
        for target in problem.targets.T:
            solver = self._solver(problem, normal, target)
            if problem.resume and problem.resume.state:
                solver.resume(problem.resume.state)
            choice = self._choose(problem, target, solver, normal, progress)
            converged = solver.solve(choice.alpha, self.max_iter, tol)
            progress.advance()
            notices = list(choice.notices)
            if not converged:
                message = "Not converged: max_iter was reached. Raise max_iter, tol or alpha."
                notices.append(Notice(message, ConvergenceWarning, Reason.MAX_ITER))
            fitted = {
                "alpha_": choice.alpha,
                "converged_": converged,
                "n_iter_": len(solver.history),
                "history_": np.array(solver.history),
            }
            offset = self._offset(problem, solver)
            yield LinearFit(offset, fitted | choice.fitted, notices, state=solver)
