"""The covariance and the resolution of a model that filters singular components."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from skinv._core.arguments import check_fits_in_memory, check_option
from skinv._core.typing import Array
from skinv._linear.direct.choosing import Solver, choose_solver
from skinv._linear.direct.dense import DenseSolver
from skinv._linear.direct.fourier import FourierSolver
from skinv._linear.direct.kronecker import KroneckerSolver
from skinv._linear.iterative.bounded import BoundedSolver
from skinv._linear.problem.matrices import to_dense
from skinv._linear.problem.regulariser import Regulariser

from .stored_fit import StoredLinearFit

_MOST_EXACT = 10_000_000
_REMEDY = (
    "Use stderr_ or BootstrapCI for errors, and invert the data of a spike to see the resolution."
)


def _linear_map(
    fit: StoredLinearFit, index: int, holding: bool = True
) -> tuple[Array, DenseSolver, Array]:
    """The parameters that no bound is `holding`, a solver for those, and its filter factors."""
    problem, alpha = fit.sets[index][0], fit.of_set("_alpha", index)
    size = len(problem.mean)
    check_fits_in_memory("The inverse of the kernel", (size, problem.n_rows), _REMEDY)
    free = np.arange(size)
    if problem.bounds and holding:
        free = np.flatnonzero(problem.bounds.inside(fit.of_set("coef_", index)))
    if 0 < len(free) < size:
        penalty = sparse.csr_array(problem.regulariser.matrix)[:, free]
        regulariser = Regulariser(penalty, None, (len(free),))
        kernel = to_dense(problem.kernel, _REMEDY)[:, free]
        solver: Any = DenseSolver(
            replace(problem, kernel=kernel, regulariser=regulariser, mean=problem.mean[free])
        )
    elif (solver := fit.solver_of(index)).name != "svd":
        solver = DenseSolver(problem, remedy=_REMEDY)
    if alpha == 0 and fit.of_set("_rank", index) == np.inf:
        solver = solver.unregularised
    return free, solver, fit.filters(index, solver.svd[1] ** 2)


def _is_small(fit: StoredLinearFit, index: int) -> bool:
    """Whether exact errors cost no more than simulated ones."""
    problem = fit.sets[index][0]
    return (
        fit.of_set("solver_", index) == "svd" or problem.n_rows * len(problem.mean) <= _MOST_EXACT
    )


def residual_dof(fit: StoredLinearFit, index: int) -> float:
    if (fit.sets[index][0].bounds and _is_small(fit, index)) or fit.of_set(
        "solver_", index
    ) == "svd":
        _, solver, filters = _linear_map(fit, index)
        return float(solver.form.n_data - filters.sum())
    return float(fit.spectrum(index).dof(np.array([fit.of_set("_alpha", index)]))[0])


def _noise_variance(fit: StoredLinearFit, index: int) -> float:
    if not np.isnan(assumed := fit.of_set("_noise_variance", index)):
        return float(assumed)
    if fit.sets[index][0].noise.known:
        return 1.0
    dof = residual_dof(fit, index)
    if dof <= 1e-9:
        return np.inf
    variance = fit.of_set("misfit_", index) / dof
    if "noise_level_" in vars(fit.state):
        # The best alpha may leave far more than noise in the residuals, and the rule tells them
        # apart. Chance alone moves the ratio of the two estimates by less than sqrt(2 / dof).
        by_rule = fit.of_set("noise_level_", index) ** 2
        if variance > by_rule * (1 + 3 * np.sqrt(2 / dof)):
            return by_rule
    return variance


def _error_root(fit: StoredLinearFit, index: int, kind: str) -> Array:
    """A matrix whose product with its transpose is the covariance, for unit noise."""
    _, solver, filters = _linear_map(fit, index, holding=False)
    inverse, alpha = solver.inverse(filters), fit.of_set("_alpha", index)
    if kind == "posterior" and alpha > 0:
        size = solver.form.basis.size
        check_fits_in_memory("The prior's covariance", (size, size), _REMEDY)
        prior = solver.form.basis.lift(np.eye(size)) / np.sqrt(alpha)
        inverse = np.hstack([inverse, prior - inverse @ (solver.form.matrix @ prior)])
    if not fit.sets[index][0].bounds or not 0 < (variance := _noise_variance(fit, index)) < np.inf:
        return inverse
    std = np.sqrt(variance)
    free, bounded = scatter(fit, index, solver, std, kind)
    if (free == bounded).all():
        return inverse
    # The same draws without the bounds show how far chance has moved each error.
    correction = np.linalg.norm(inverse, axis=1) / np.linalg.norm(free, axis=1)
    return bounded * np.nan_to_num(correction, nan=1 / std)[:, None]


def default_kind(fit: StoredLinearFit) -> str:
    return "noise" if fit.sets[0][0].regulariser.cov is None else "posterior"


def _check_square(fit: StoredLinearFit, what: str) -> None:
    check_fits_in_memory(what, fit.state.coef_.shape + fit.state.coef_.shape[-1:], _REMEDY)


def model_covariance(fit: StoredLinearFit, kind: str) -> Array:
    check_option("kind", kind, ("noise", "posterior"))
    _check_square(fit, "The covariance")

    def compute(index: int) -> Array:
        root = _error_root(fit, index, kind)
        return _noise_variance(fit, index) * (root @ root.T)

    return fit.each(compute)


def _unit_variance(fit: StoredLinearFit, index: int, kind: str) -> Array:
    solver = fit.solver_of(index)
    by_modes = isinstance(solver, KroneckerSolver | FourierSolver) and not solver.problem.bounds
    if by_modes and getattr(solver, "is_exact", True):
        return solver.variance(fit.of_set("_alpha", index))  # type: ignore[union-attr]
    if _is_small(fit, index):
        return np.sum(_error_root(fit, index, kind) ** 2, axis=1)
    std = float(np.sqrt(np.clip(_noise_variance(fit, index), 1e-300, 1e300)))
    return np.sum(scatter(fit, index, solver, std, kind)[1] ** 2, axis=1) / std**2


def standard_errors(fit: StoredLinearFit) -> Array:
    last: dict[Any, Array] = {}

    def compute(index: int) -> Array:
        problem, alpha = fit.sets[index][0], fit.of_set("_alpha", index)
        # Sets with the same noise and the same filter have the same errors.
        key, kind = (id(problem), alpha, fit.of_set("_rank", index)), default_kind(fit)
        if problem.bounds or key not in last:
            last.clear()
            last[key] = _unit_variance(fit, index, kind)
        variance = last[key]
        return np.sqrt(_noise_variance(fit, index) * variance)

    return fit.each(compute)


def model_resolution(fit: StoredLinearFit) -> Array:
    _check_square(fit, "The resolution matrix")

    def compute(index: int) -> Array:
        free, solver, filters = _linear_map(fit, index)
        kernel = to_dense(fit.sets[index][0].matrix, _REMEDY)
        resolution = np.zeros((kernel.shape[1],) * 2)
        resolution[free] = (solver.inverse(filters) @ kernel)[: len(free)]
        return resolution

    return fit.each(compute)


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
