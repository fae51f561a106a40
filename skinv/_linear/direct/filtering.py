"""From a solver and a filter to the fit of one data set."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skinv._core.typing import Array
from skinv._core.warnings import Notice
from skinv._linear.problem.fit import LinearFit, scaling_notices

from .choosing import Solver
from .dense import DenseSolver
from .krylov import KrylovSolver


def _ambiguity(solver: Solver, alpha: float, rank: float) -> list[Notice]:
    """A notice if the data and the penalty together do not determine the model."""
    if alpha == 0 and rank == np.inf and isinstance(solver, DenseSolver):
        if not solver.unregularised.is_full_rank:
            message = (
                "With alpha=0 the data do not determine every parameter. Of the models that fit "
                "best, this is the one with the least penalty, and its errors leave that choice "
                "out."
            )
            return [Notice(message)]
    elif isinstance(solver, DenseSolver | KrylovSolver) and solver.form.is_ambiguous:
        message = (
            "Some models change neither the data nor the penalty, so they are not determined, and "
            "are left at the prior mean. Use penalty='identity', or drop fit_intercept."
        )
        return [Notice(message)]
    return []


def apply_filter(solver: Solver, targets: Array, alpha: float, rank: float = np.inf) -> Array:
    """The model of each column of `targets`, damped by alpha and truncated at `rank`."""
    if rank == np.inf:
        return solver.solve(targets, alpha)
    assert isinstance(solver, DenseSolver)
    return solver.filtered(targets, solver.filters(alpha, rank)[:, None])


def filtered_fit(
    solver: Solver,
    offset: Array,
    alpha: float,
    notices: list[Notice],
    rank: float = np.inf,
    converged: bool = True,
) -> LinearFit:
    """The record of a solved data set. `offset` is its model less the prior mean."""
    notices = _ambiguity(solver, alpha, rank) + notices
    if alpha == 0 and isinstance(solver, KrylovSolver):
        notices += scaling_notices(solver.problem)
    converged = converged and solver.converged
    if not converged:
        message = (
            "Not converged: the iteration reached its limit, and the result is its last model. "
            "Raise max_iter, tol or alpha, or use solver='svd'."
        )
        notices.append(Notice(message, ConvergenceWarning))
    fitted = {
        "solver_": solver.name,
        "n_iter_": solver.n_iter,
        "converged_": converged,
        "_alpha": alpha,
        "_rank": rank,
        "_noise_variance": np.nan,
    }
    fit = LinearFit(offset, fitted, notices)
    # A factorisation is kept for the errors, but Krylov vectors are too large for that.
    fit.solver = None if isinstance(solver, KrylovSolver) else solver
    return fit
