"""The delta method: errors of a function of the parameters, from its slopes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skinv._core.typing import Array

# From rows of parameters to rows of values.
Function = Callable[[Array], Array]
# A step is a small part of the standard error, but large enough to outlast rounding.
_STEP_IN_ERRORS = 1e-4
_LEAST_RELATIVE_STEP = 1e-10
# An undetermined parameter has no error to go by.
_RELATIVE_STEP = 1e-6


def steps_for(params: Array, stderr: Array) -> Array:
    """For differences. They are zero for a fixed parameter, whose `stderr` is."""
    size = np.where(params == 0, 1.0, np.abs(params))
    by_error = np.maximum(_STEP_IN_ERRORS * stderr, _LEAST_RELATIVE_STEP * np.abs(params))
    step = np.where(stderr < np.inf, by_error, _RELATIVE_STEP * size)
    return np.where(stderr == 0, 0, step)


def slopes_of(function: Function, params: Array, stderr: Array, owner: Any = slice(None)) -> Array:
    """Central differences, of shape (n_rows, n_values, n_params).

    `owner` is the row of `params` behind each row of values.
    """
    here = function(params)
    steps = steps_for(params, stderr)
    slopes = np.zeros((*here.shape, params.shape[1]))
    for index in np.flatnonzero(steps.any(axis=0)):
        move = steps * (np.arange(params.shape[1]) == index)
        up = function(params + move) - here
        down = here - function(params - move)
        # At the edge of the function's domain, one side has to do.
        one_sided = np.where(np.isfinite(up), up, down)
        change = np.where(np.isfinite(up + down), (up + down) / 2, one_sided)
        slopes[..., index] = change / np.where(steps[:, index] > 0, steps[:, index], 1)[owner, None]
    return slopes


def propagate(slopes: Array, covariance: Array) -> Array:
    """Standard errors. A value that depends on an undetermined parameter has an infinite one."""
    is_open = np.isinf(np.einsum("...ii->...i", covariance))[..., None, :]
    finite = np.where(is_open | np.swapaxes(is_open, -1, -2), 0, covariance)
    variance = np.sum((slopes @ finite) * slopes, axis=-1)
    return np.where(
        (is_open & (slopes != 0)).any(axis=-1), np.inf, np.sqrt(np.maximum(variance, 0))
    )
