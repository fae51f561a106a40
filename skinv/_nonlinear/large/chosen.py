"""Errors on demand: of chosen parameters of a fit that keeps no matrices, and under a rule."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from skinv._core.arguments import check_fits_in_memory
from skinv._core.typing import Array
from skinv._linear.results.intervals import Intervals
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.stored_fit import StoredFit

from .descent import LargeFit
from .jacobians import Adjoint, chain_rule
from .occam import Occam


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


def reach_with_bias(
    fit: StoredFit, tail: float, adjoint_of: Callable[[Problem], Adjoint | None]
) -> Array:
    """For a fit whose alpha a rule chose: the linearised problem's half-widths, by parameter."""
    space = fit.space
    with np.errstate(all="ignore"):
        problem = replace(fit, statement=replace(fit.statement, chosen_alpha=None)).problem()
        large = LargeFit(problem, adjoint_of(problem))
        linear, offset = Occam(problem).linearised(large.linearise(), large.theta)
        reach = Intervals(linear).reach(linear.targets[:, 0], offset, tail)
    # The errors of tied parameters add up at worst.
    chain = chain_rule(space, fit.state._optimum[:, None])
    return reach if chain is None else abs(chain) @ reach
