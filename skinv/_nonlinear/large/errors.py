"""The errors and the resolution of chosen parameters, at any size: one solve for each."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse

from skinv._core.arguments import check_fits_in_memory
from skinv._core.model.bounds import index_of
from skinv._core.typing import Array
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.stored_fit import StoredFit

from .descent import LargeFit
from .jacobians import Adjoint, chain_rule


def indices_of(params: Any, names: list[str]) -> Array:
    keys = [params] if isinstance(params, str | Integral) else params
    return np.array([index_of(key, names, "params") for key in keys], dtype=int)


def solve_for(
    fit: StoredFit, indices: Array, adjoint_of: Callable[[Problem], Adjoint | None]
) -> tuple[Array, Array]:
    """Their covariance, and their rows of the resolution matrix."""
    size, space, params = len(fit.space.names), fit.space, fit.state._optimum[:, None]
    check_fits_in_memory(
        "The rows of these parameters", (len(indices), size), "Choose fewer at a time."
    )
    with np.errstate(all="ignore"):
        problem = fit.problem()
        model, chain = LargeFit(problem, adjoint_of(problem)).linearise(), chain_rule(space, params)
        chosen = sparse.identity(size, format="csr") if chain is None else chain
        right = sparse.csr_array(chosen)[indices].toarray()
        columns = model.inverse_columns(1.0, right)
        open_ = np.isinf(columns).any(axis=1)
        columns[open_] = 0
        dispersion = 1.0 if fit.state._noise_known else fit.state._dispersion
        if np.isnan(dispersion):
            dispersion = fit.state.misfit_ / (fit.state._n_used - model.effective_size(1.0))
        covariance = dispersion * right @ columns.T
        covariance = (covariance + covariance.T) / 2
        covariance[open_] = covariance[:, open_] = np.nan
        covariance[open_, open_] = np.inf
        resolution = np.zeros((len(indices), size))
        resolution[:, space.free] = [
            model.normal.apply(column) for column in columns
        ] / space.slopes(params).T
        resolution[open_] = np.nan
    return covariance, resolution
