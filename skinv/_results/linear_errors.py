"""The covariance and the resolution of a model that filters singular components."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._arguments import check_fits_in_memory, check_option
from .._data.matrices import to_dense
from .._linear.regulariser import Regulariser
from .._spectral.dense import DenseSolver
from .._typing import Array
from .linear_state import StoredLinearFit

_REMEDY = "Use BootstrapCI for errors, and invert the data of a spike to see the resolution."


def _linear_map(fit: StoredLinearFit, index: int) -> tuple[Array, DenseSolver, Array]:
    """The parameters not held at zero, a solver for those, and its filter factors."""
    problem, alpha = fit.sets[index][0], fit.of_set("_alpha", index)
    size = len(problem.mean)
    check_fits_in_memory("The inverse of the kernel", (size, problem.n_rows), _REMEDY)
    free = (
        np.flatnonzero(fit.of_set("coef_", index) > 0) if fit.state._positive else np.arange(size)
    )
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


def residual_dof(fit: StoredLinearFit, index: int) -> float:
    if fit.state._positive or fit.of_set("solver_", index) == "svd":
        _, solver, filters = _linear_map(fit, index)
        return float(solver.form.n_data - filters.sum())
    return float(fit.spectrum(index).dof(np.array([fit.of_set("_alpha", index)]))[0])


def _noise_variance(fit: StoredLinearFit, index: int) -> float:
    if fit.sets[index][0].noise.known:
        return 1.0
    dof = residual_dof(fit, index)
    return fit.of_set("misfit_", index) / dof if dof > 1e-9 else np.inf


def _error_root(fit: StoredLinearFit, index: int, kind: str) -> Array:
    """A matrix whose product with its transpose is the covariance, for unit noise."""
    free, solver, filters = _linear_map(fit, index)
    inverse, alpha = solver.inverse(filters), fit.of_set("_alpha", index)
    if kind == "posterior" and alpha > 0:
        size = solver.form.basis.size
        check_fits_in_memory("The prior's covariance", (size, size), _REMEDY)
        prior = solver.form.basis.lift(np.eye(size)) / np.sqrt(alpha)
        inverse = np.hstack([inverse, prior - inverse @ (solver.form.matrix @ prior)])
    root = np.zeros((len(fit.of_set("coef_", index)), inverse.shape[1]))
    root[free] = inverse[: len(free)]
    return root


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


def standard_errors(fit: StoredLinearFit) -> Array:
    last: dict[Any, Array] = {}

    def compute(index: int) -> Array:
        if fit.of_set("solver_", index) == "fft" and not fit.state._positive:
            solver: Any = fit.solver_of(index)
            total = np.sum(
                solver.counts * solver.squares * solver.response(fit.of_set("_alpha", index)) ** 2
            )
            variance = np.full(solver.problem.n_rows, total / solver.problem.n_rows)
        else:
            # Sets with the same noise and the same filter have the same errors.
            key = id(fit.sets[index][0]), fit.of_set("_alpha", index), fit.of_set("_rank", index)
            if fit.state._positive or key not in last:
                last.clear()
                last[key] = np.sum(_error_root(fit, index, default_kind(fit)) ** 2, axis=1)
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
