"""The covariance and the resolution of a model that filters singular components."""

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
from skinv._linear.problem.face import Face
from skinv._linear.problem.matrices import to_dense

from .stored_fit import StoredLinearFit

# The most entries of a kernel that is made dense for the sake of exact errors.
_MOST_EXACT = 10_000_000
# Simulations with a dense kernel, and without. Errors are then good to about 7% and 13%.
_MANY_DRAWS = 100
_FEW_DRAWS = 30
# Simulations may be solved roughly, since their own scatter is far larger.
_TOL = 1e-3
_BOUNDED_TOL = 1e-7
_REMEDY = (
    "Use stderr_ or BootstrapCI for errors, and invert the data of a spike to see the resolution."
)


def _dense_filter(fit: StoredLinearFit, index: int, face: Face | None) -> tuple[DenseSolver, Array]:
    """The fit as a linear map, on a face or else with no limits: its solver and filter factors."""
    problem = fit.problem_of(index)
    check_fits_in_memory("The inverse of the kernel", (len(problem.mean), problem.n_rows), _REMEDY)
    if face:
        solver = DenseSolver(face.problem, remedy=_REMEDY)
    else:
        kept = fit.solver_of(index)
        solver = kept if isinstance(kept, DenseSolver) else DenseSolver(problem, remedy=_REMEDY)
    if _is_unregularised(fit, index):
        solver = solver.unregularised
    return solver, fit.filters(index, solver.svd[1] ** 2)


def _is_unregularised(fit: StoredLinearFit, index: int) -> bool:
    return bool(fit.of_set("_alpha", index) == 0 and fit.of_set("_rank", index) == np.inf)


def is_unbiased(fit: StoredLinearFit, index: int) -> bool:
    """Whether the fit is plain least squares, and the data determine every parameter."""
    if not _is_unregularised(fit, index) or not _is_small(fit, index):
        return False
    return _dense_filter(fit, index, Face.of_equalities(fit.problem_of(index)))[0].is_full_rank


def _on_active_face(fit: StoredLinearFit, index: int) -> tuple[Any, DenseSolver, Array] | None:
    """A basis of the changes that the active limits allow, with `_dense_filter`; None if none."""
    problem = fit.problem_of(index)
    if not problem.has_limits:
        return sparse.identity(len(problem.mean)), *_dense_filter(fit, index, None)
    face = Face.at(problem, fit.of_set("coef_", index))
    return face and (face.basis, *_dense_filter(fit, index, face))


def _is_small(fit: StoredLinearFit, index: int) -> bool:
    """Whether exact errors cost no more than simulated ones."""
    problem = fit.problem_of(index)
    return (
        fit.of_set("solver_", index) == "svd" or problem.n_rows * len(problem.mean) <= _MOST_EXACT
    )


def residual_dof(fit: StoredLinearFit, index: int) -> float:
    """The number of data, less the trace of the influence matrix."""
    is_dense = fit.of_set("solver_", index) == "svd"
    if is_dense or (fit.problem_of(index).has_limits and _is_small(fit, index)):
        if not (found := _on_active_face(fit, index)):
            return float(fit.problem_of(index).n_data)
        _, solver, filters = found
        return float(solver.form.n_data - filters.sum())
    return float(fit.spectrum(index).dof(np.array([fit.of_set("_alpha", index)]))[0])


def _noise_variance(fit: StoredLinearFit, index: int) -> float:
    """The variance of the standardised data: as stored, or by sigma, or by the misfit."""
    stored = fit.of_set("_noise_variance", index)
    if not np.isnan(stored):
        return float(stored)
    if fit.problem_of(index).noise.known:
        return 1.0
    dof = residual_dof(fit, index)
    if dof <= 1e-9:
        return np.inf
    variance = fit.of_set("misfit_", index) / dof
    # Fits of earlier releases have no `noise_params_`, and keep the errors that they had.
    if vars(fit.state).keys() >= {"noise_level_", "noise_params_"}:
        # The best alpha may leave far more than noise in the residuals, and the rule tells them
        # apart. Chance alone moves the ratio of the two estimates by less than sqrt(2 / dof).
        by_rule = fit.of_set("noise_level_", index) ** 2
        if variance > by_rule * (1 + 3 * np.sqrt(2 / dof)):
            return by_rule
    return variance


def _error_root(fit: StoredLinearFit, index: int, kind: str) -> Array:
    """A matrix whose product with its transpose is the covariance, for unit noise."""
    problem = fit.problem_of(index)
    face = Face.of_equalities(problem)
    solver, filters = _dense_filter(fit, index, face)
    inverse = solver.inverse(filters)
    alpha = fit.of_set("_alpha", index)
    if kind == "posterior" and alpha > 0:
        size = solver.form.basis.size
        check_fits_in_memory("The prior's covariance", (size, size), _REMEDY)
        prior = solver.form.basis.lift(np.eye(size)) / np.sqrt(alpha)
        # The posterior adds the part of the prior that the data do not resolve.
        inverse = np.hstack([inverse, prior - inverse @ (solver.form.matrix @ prior)])
    if face:
        inverse = face.basis @ inverse
    if not problem.bounds and (
        not problem.constraints or (face and problem.constraints.is_equality.all())
    ):
        return inverse
    variance = _noise_variance(fit, index)
    if not 0 < variance < np.inf:
        return inverse
    std = np.sqrt(variance)
    free, bounded = _simulate(
        fit, index, _dense_filter(fit, index, None)[0] if face else solver, std, kind
    )
    if (free == bounded).all():
        return inverse
    if problem.constraints:
        # A correction for each cell would break the relations between them.
        return bounded / std
    # The draws without bounds have a known covariance, so they serve as a control variate.
    correction = np.linalg.norm(inverse, axis=1) / np.linalg.norm(free, axis=1)
    return bounded * np.nan_to_num(correction, nan=1 / std)[:, None]


def default_kind(fit: StoredLinearFit) -> str:
    return "noise" if fit.problem_of(0).regulariser.cov is None else "posterior"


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
    """Each parameter's variance for unit noise: exact where that is cheap, else simulated."""
    solver = fit.solver_of(index)
    if (
        isinstance(solver, KroneckerSolver | FourierSolver)
        and getattr(solver, "is_exact", True)
        and not solver.problem.has_limits
    ):
        return solver.variance(fit.of_set("_alpha", index))
    if _is_small(fit, index):
        return np.sum(_error_root(fit, index, kind) ** 2, axis=1)
    std = float(np.sqrt(np.clip(_noise_variance(fit, index), 1e-300, 1e300)))
    return np.sum(_simulate(fit, index, solver, std, kind)[1] ** 2, axis=1) / std**2


def standard_errors(fit: StoredLinearFit) -> Array:
    kind = default_kind(fit)
    # Consecutive sets with the same noise and the same filter share their unit variance.
    latest: dict[tuple[int, float, float], Array] = {}

    def compute(index: int) -> Array:
        problem = fit.problem_of(index)
        key = (id(problem), fit.of_set("_alpha", index), fit.of_set("_rank", index))
        if problem.has_limits or key not in latest:
            latest.clear()
            latest[key] = _unit_variance(fit, index, kind)
        return np.sqrt(_noise_variance(fit, index) * latest[key])

    return fit.each(compute)


def model_resolution(fit: StoredLinearFit) -> Array:
    _check_square(fit, "The resolution matrix")

    def compute(index: int) -> Array:
        kernel = to_dense(fit.problem_of(index).matrix, _REMEDY)
        if not (found := _on_active_face(fit, index)):
            return np.zeros((kernel.shape[1],) * 2)
        basis, solver, filters = found
        return basis @ (solver.inverse(filters) @ kernel)

    return fit.each(compute)


def _simulate(
    fit: StoredLinearFit, index: int, solver: Solver, std: float, kind: str
) -> tuple[Array, Array]:
    """Roots of the covariance without the bounds and with them, from the same seeded draws.

    For the posterior, each draw also moves the prior's mean by a draw from the prior.
    """
    problem = fit.problem_of(index)
    alpha = fit.of_set("_alpha", index)
    dense = solver.name == "svd"
    if not dense:
        solver = choose_solver(problem, solver.name, tol=_TOL)
    count = _MANY_DRAWS if dense else _FEW_DRAWS
    rng = np.random.default_rng(0)
    fitted = problem.operator @ (fit.of_set("coef_", index) - problem.mean)
    constrained = BoundedSolver(problem, dense)
    # The noise is solved apart, or the tolerance would be spent on the signal.
    centre = solver.solve(fitted[:, None], alpha)[:, 0] if problem.has_limits else 0.0
    free, bounded = np.empty((2, len(problem.mean), count))
    for draw in range(count):
        noise = problem.centre(std * rng.standard_normal(len(fitted)))
        shift = np.zeros(len(problem.mean))
        if kind == "posterior" and alpha > 0:
            basis = problem.regulariser.basis
            shift = basis.lift(rng.standard_normal((basis.size, 1)))[:, 0] * std / np.sqrt(alpha)
            noise -= problem.operator @ shift
        x = centre + solver.solve(noise[:, None], alpha)[:, 0]
        free[:, draw] = bounded[:, draw] = x + shift
        if not problem.allows(x + shift):
            bounded[:, draw] = shift + constrained.solve(
                fitted + noise, alpha, x, shift, _BOUNDED_TOL
            )
    for draws in (free, bounded):
        draws -= draws.mean(axis=1, keepdims=True)
        draws /= np.sqrt(count - 1)
    return free, bounded
