"""What the estimators that filter singular components share."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._arguments import check_count, check_number, check_option
from .._base import Notice
from .._iterative.nonnegative import NonNegativeSolver
from .._linear.problem import LinearProblem
from .._progress import Progress
from .._results.linear_components import ComponentDiagnostics
from .._results.linear_errors import ErrorDiagnostics
from .._spectral.choosing import SOLVERS, Solver, choose_solver
from .._spectral.dense import DenseSolver
from .._spectral.fourier import FourierSolver
from .._spectral.krylov import KrylovSolver
from .._typing import Array
from .._warnings import FitWarning
from .base import LinearFit, scaling_notices

_VALUES_PER_TASK = 2_000_000


def check_alpha(alpha: float | str, rules: tuple[str, ...]) -> None:
    if isinstance(alpha, str):
        check_option("alpha, unless a number,", alpha, rules)
    else:
        check_number("alpha", alpha, closed=True)


def check_factor(factor: float | None) -> None:
    if factor is not None:
        check_number("discrepancy_factor", factor)


def _ambiguity(solver: Solver, alpha: float, rank: float) -> list[Notice]:
    if alpha == 0 and rank == np.inf and isinstance(solver, DenseSolver):
        if not solver.unregularised.is_full_rank:
            message = (
                "With alpha=0 the data do not determine every parameter. Of the models that fit "
                "best, this is the one with the least penalty, and its errors leave that choice "
                "out."
            )
            return [(message, FitWarning)]
    elif not isinstance(solver, FourierSolver) and solver.form.is_ambiguous:
        message = (
            "Some models change neither the data nor the penalty, so they are not determined, and "
            "are left at the prior mean. Use penalty='identity', or drop fit_intercept."
        )
        return [(message, FitWarning)]
    return []


@dataclass
class FilterRefit:
    """Fits resampled data with the same factorisation and the same filter."""

    fit: "FilteredRegressor"

    @property
    def sets_per_task(self) -> int:
        return max(_VALUES_PER_TASK // max(self.fit._sets()[0][0].kernel.shape), 1)

    def __call__(self, flat: Array, counts: None) -> tuple[Array, Array, None]:
        fit = self.fit
        problem, solver = fit._sets()[0][0], fit._solver_of(0)
        with np.errstate(all="ignore"):
            found = fit._apply_filter(solver, problem.standardise(flat), fit._alpha, fit._rank)
        return problem.mean + found.T, np.ones(len(flat), dtype=bool), None


class FilteredRegressor(ErrorDiagnostics, ComponentDiagnostics):
    def _apply_filter(
        self, solver: Solver, targets: Array, alpha: float, rank: float = np.inf
    ) -> Array:
        if rank == np.inf:
            return solver.solve(targets, alpha)
        assert isinstance(solver, DenseSolver)
        return solver.filtered(targets, solver.filters(alpha, rank)[:, None])

    def _set_fit(
        self,
        solver: Solver,
        offset: Array,
        alpha: float,
        doubts: list[str],
        rank: float = np.inf,
        converged: bool = True,
    ) -> LinearFit:
        notices = _ambiguity(solver, alpha, rank) + [(doubt, FitWarning) for doubt in doubts]
        if alpha == 0 and isinstance(solver, KrylovSolver):
            notices += scaling_notices(solver.problem)
        converged = converged and solver.converged
        if not converged:
            message = (
                "Not converged: the iteration reached its limit, and the result is its last model. "
                "Raise max_iter, tol or alpha, or use solver='svd'."
            )
            notices.append((message, ConvergenceWarning))
        fitted = {"solver_": solver.name, "n_iter_": solver.n_iter, "converged_": converged}
        fit = LinearFit(offset, fitted | {"_alpha": alpha, "_rank": rank}, notices)
        fit.solver = None if isinstance(solver, KrylovSolver) else solver
        return fit

    def _remember(self, problems: list[LinearProblem], fits: list[LinearFit]) -> dict[str, Any]:
        return super()._remember(problems, fits) | {"_positive": bool(self.positive)}

    def _refit(self, X: Any, y: Any, arguments: dict[str, Any], pairs: bool) -> FilterRefit | None:
        """For BootstrapCI. Other rows, or a constraint, would need another factorisation."""
        return (
            None
            if pairs or self._several or self._positive or self.fit_intercept
            else FilterRefit(self)
        )


@dataclass(eq=False, repr=False, kw_only=True)
class SolvedRegressor(FilteredRegressor):
    """The arguments that Tikhonov's method has with any way of choosing alpha."""

    solver: str = "auto"
    max_iter: int = 3000
    tol: float = 1e-8
    n_jobs: int | None = None
    verbose: bool = False

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_option("solver", self.solver, ("auto", *SOLVERS))
        check_count("max_iter", self.max_iter)
        check_number("tol", self.tol, closed=True)

    def _make_solver(self, problem: LinearProblem, progress: Progress) -> Solver:
        return choose_solver(
            problem, self.solver, max_iter=self.max_iter, tol=self.tol, progress=progress
        )

    def _finish(
        self,
        solver: Solver,
        constrained: NonNegativeSolver,
        target: Array,
        alpha: float,
        doubts: list[str],
    ) -> LinearFit:
        offset, converged = solver.solve(target[:, None], alpha)[:, 0], True
        if self.positive and (solver.problem.mean + offset < 0).any():
            offset, converged = constrained.solve(target, alpha, offset), constrained.converged
            solver.converged = True
        fit = self._set_fit(solver, offset, alpha, doubts, converged=converged)
        fit.fitted["alpha_"] = alpha
        return fit
