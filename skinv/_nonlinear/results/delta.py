"""The delta method: errors of a function of the parameters, from its slopes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skinv._core.typing import Array

# From rows of parameters to rows of values.
Function = Callable[[Array], Array]


def steps_for(params: Array, stderr: Array) -> Array:
    """For differences. They are zero for a fixed parameter, whose `stderr` is."""
    size = np.where(params == 0, 1.0, np.abs(params))
    step = np.where(stderr < np.inf, np.maximum(1e-4 * stderr, 1e-10 * np.abs(params)), 1e-6 * size)
    return np.where(stderr == 0, 0, step)


def slopes_of(function: Function, params: Array, stderr: Array, owner: Any = slice(None)) -> Array:
    """Of shape (n_rows, n_values, n_params). `owner` is the row of params behind each of values."""
    here, steps = function(params), steps_for(params, stderr)
    slopes = np.zeros((*here.shape, params.shape[1]))
    for index in np.flatnonzero(steps.any(axis=0)):
        move = steps * (np.arange(params.shape[1]) == index)
        up, down = function(params + move) - here, here - function(params - move)
        # At the edge of the function's domain, one side has to do.
        change = np.where(
            np.isfinite(up + down), (up + down) / 2, np.where(np.isfinite(up), up, down)
        )
        slopes[..., index] = change / np.where(steps[:, index] > 0, steps[:, index], 1)[owner, None]
    return slopes


def propagate(slopes: Array, covariance: Array) -> Array:
    """Standard errors. A value that depends on an undetermined parameter has an infinite one."""
    open_ = np.isinf(np.einsum("...ii->...i", covariance))[..., None, :]
    finite = np.where(open_ | np.swapaxes(open_, -1, -2), 0, covariance)
    variance = np.sum((slopes @ finite) * slopes, axis=-1)
    return np.where((open_ & (slopes != 0)).any(axis=-1), np.inf, np.sqrt(np.maximum(variance, 0)))
