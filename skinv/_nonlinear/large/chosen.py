"""The covariance and the resolution of chosen parameters of a fit that keeps no matrices."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from skinv._core.arguments import check_fits_in_memory
from skinv._core.typing import Array
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.stored_fit import StoredFit

from .descent import LargeFit
from .jacobians import Adjoint, chain_rule


def solve_for(
    fit: StoredFit, indices: Array, adjoint_of: Callable[[Problem], Adjoint | None]
) -> tuple[Array, Array]:
    """Their covariance, and their rows of the resolution matrix."""
    space = fit.space
    size = len(space.names)
    params = fit.state._optimum[:, None]
    check_fits_in_memory(
        "The rows of these parameters", (len(indices), size), "Choose fewer at a time."
    )
    with np.errstate(all="ignore"):
        problem = fit.problem()
        large = LargeFit(problem, adjoint_of(problem))
        inverse, scatter = large.iterative_errors(large.linearise())
        chain = chain_rule(space, params)
        from_theta = sparse.csr_array(sparse.identity(size) if chain is None else chain)
        covariance, rows, undetermined = inverse.of(from_theta[indices].toarray())
        covariance *= scatter.dispersion[0]
    covariance[undetermined] = covariance[:, undetermined] = np.nan
    covariance[undetermined, undetermined] = np.inf
    resolution = np.zeros((len(indices), size))
    resolution[:, space.free] = rows / space.slopes(params).T
    resolution[undetermined] = np.nan
    return covariance, resolution
