"""Errors by simulation, for a linear fit that is bounded or too large to invert."""

import numpy as np

from .._iterative.bounded import BoundedSolver
from .._spectral.choosing import Solver, choose_solver
from .._typing import Array
from .linear_state import StoredLinearFit

# With a dense kernel and without: errors are then good to about 7% and 13%.
_MANY_DRAWS, _FEW_DRAWS = 100, 30
_TOL, _BOUNDED_TOL = 1e-3, 1e-7


def scatter(
    fit: StoredLinearFit, index: int, solver: Solver, std: float, kind: str
) -> tuple[Array, Array]:
    """Roots of the covariance without the bounds and with them, from the same seeded draws.

    For the posterior, each draw also moves the prior's mean by a draw from the prior.
    """
    problem, alpha = fit.sets[index][0], fit.of_set("_alpha", index)
    dense, box = solver.name == "svd", problem.box
    solver = solver if dense else choose_solver(problem, solver.name, tol=_TOL)
    count, rng = _MANY_DRAWS if dense else _FEW_DRAWS, np.random.default_rng(0)
    fitted = problem.operator @ (fit.of_set("coef_", index) - problem.mean)
    constrained = BoundedSolver(problem, dense, _BOUNDED_TOL)
    # The noise is solved apart, or the tolerance would be spent on the signal.
    centre = solver.solve(fitted[:, None], alpha)[:, 0] if box else 0.0
    free, bounded = np.empty((2, len(problem.mean), count))
    for draw in range(count):
        noise, shift = problem.centre(std * rng.standard_normal(len(fitted))), 0 * problem.mean
        if kind == "posterior" and alpha > 0:
            basis = problem.regulariser.basis
            shift = basis.lift(rng.standard_normal((basis.size, 1)))[:, 0] * std / np.sqrt(alpha)
            noise -= problem.operator @ shift
        x = centre + solver.solve(noise[:, None], alpha)[:, 0]
        free[:, draw] = bounded[:, draw] = x + shift
        if box and not box.holds(x + shift):
            bounded[:, draw] = shift + constrained.solve(fitted + noise, alpha, x, box.less(shift))
    for draws in (free, bounded):
        draws -= draws.mean(axis=1, keepdims=True)
        draws /= np.sqrt(count - 1)
    return free, bounded
