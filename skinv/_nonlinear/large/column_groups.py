"""Groups of columns that share no row, so that one call of the model differences them all."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from skinv._core.model.forward import ForwardModel
from skinv._core.typing import Array

# A round hands out as many colours as fit in the bits of an int64.
_COLOURS_PER_ROUND = 62


def read_sparsity(pattern: Any, model: ForwardModel, n_params: int) -> sparse.csc_array:
    """With a row for each flat value."""
    expected = (math.prod(model.shape), n_params)
    if np.shape(pattern) != expected:
        raise ValueError(
            f"jac_sparsity has shape {np.shape(pattern)} where {expected} was expected: a row for "
            "each datum and a column for each parameter, fixed ones too."
        )
    given = sparse.csr_array(pattern if sparse.issparse(pattern) else np.asarray(pattern))
    rows = sparse.csr_array(given != 0, dtype=float)
    if model.convention.is_complex:
        rows = rows[np.arange(expected[0]).repeat(2)]
    return sparse.csc_array(rows)


def colour_columns(pattern: sparse.csc_array) -> Array:
    """Greedy colouring, the fullest column first (Curtis, Powell and Reid, 1974).

    Each row keeps the colours that it has seen as bits.
    """
    colours = np.zeros(pattern.shape[1], int)
    pointers = pattern.indptr.tolist()
    indices = pattern.indices.astype(np.intp)
    combine = np.bitwise_or.reduce
    waiting = np.argsort(-np.diff(pattern.indptr), kind="stable").tolist()
    first_colour = 0
    while waiting:
        seen = np.zeros(pattern.shape[0], np.int64)
        postponed = []
        for column in waiting:
            rows = indices[pointers[column] : pointers[column + 1]]
            bits = seen[rows]
            taken = int(combine(bits))
            lowest_free = ~taken & (taken + 1)
            if lowest_free >> _COLOURS_PER_ROUND:
                postponed.append(column)
            else:
                seen[rows] = bits | lowest_free
                colours[column] = first_colour + lowest_free.bit_length() - 1
        waiting = postponed
        first_colour += _COLOURS_PER_ROUND
    return colours
