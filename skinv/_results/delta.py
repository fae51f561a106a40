"""The delta method: errors of a function of the parameters, from its slopes."""

from collections.abc import Callable

import numpy as np

from .._typing import Array

# From rows of parameters to rows of values.
Function = Callable[[Array], Array]


def slopes_of(function: Function, params: Array, stderr: Array) -> Array:
    """Of shape (n_rows, n_values, n_params). `stderr` sets the steps; it is 0 for a fixed one."""
    here = function(params)
    slopes = np.zeros((*here.shape, params.shape[1]))
    for index in np.flatnonzero(stderr != 0):
        size = np.abs(params[:, index]).mean() or 1.0
        step = np.zeros(params.shape[1])
        step[index] = (
            np.clip(1e-4 * stderr[index], 1e-10 * size, np.inf)
            if stderr[index] < np.inf
            else 1e-6 * size
        )
        up, down = function(params + step) - here, here - function(params - step)
        # At the edge of the function's domain, one side has to do.
        change = np.where(
            np.isfinite(up + down), (up + down) / 2, np.where(np.isfinite(up), up, down)
        )
        slopes[..., index] = change / step[index]
    return slopes


def propagate(slopes: Array, covariance: Array) -> Array:
    """Standard errors. A value that depends on an undetermined parameter has an infinite one."""
    open_ = np.isinf(np.einsum("...ii->...i", covariance))[..., None, :]
    finite = np.where(open_ | np.swapaxes(open_, -1, -2), 0, covariance)
    variance = np.sum((slopes @ finite) * slopes, axis=-1)
    return np.where((open_ & (slopes != 0)).any(axis=-1), np.inf, np.sqrt(np.maximum(variance, 0)))
