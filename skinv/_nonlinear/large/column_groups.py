"""Groups of columns that share no row, so that one call of the model differences them all."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from skinv._core.model.forward import ForwardModel
from skinv._core.typing import Array


def read_sparsity(pattern: Any, model: ForwardModel, n_params: int) -> sparse.csc_array:
    """With a row for each flat value."""
    expected = (math.prod(model.shape), n_params)
    if np.shape(pattern) != expected:
        raise ValueError(
            f"jac_sparsity has shape {np.shape(pattern)} where {expected} was expected: a row for "
            "each datum and a column for each parameter, fixed ones too."
        )
    rows = sparse.csr_array(
        sparse.csr_array(pattern if sparse.issparse(pattern) else np.asarray(pattern)) != 0,
        dtype=float,
    )
    return sparse.csc_array(
        rows[np.arange(expected[0]).repeat(2)] if model.convention.is_complex else rows
    )


def colour_columns(pattern: sparse.csc_array) -> Array:
    """Greedily, the fullest first. Each row keeps the colours that it has seen as bits."""
    colours, pointers, indices = (
        np.zeros(pattern.shape[1], int),
        pattern.indptr.tolist(),
        pattern.indices.astype(np.intp),
    )
    waiting, first, combine = (
        np.argsort(-np.diff(pattern.indptr), kind="stable").tolist(),
        0,
        np.bitwise_or.reduce,
    )
    while waiting:
        seen, later = np.zeros(pattern.shape[0], np.int64), []
        for column in waiting:
            rows = indices[pointers[column] : pointers[column + 1]]
            bits = seen[rows]
            taken = int(combine(bits))
            if (bit := ~taken & (taken + 1)) >> 62:
                later.append(column)
            else:
                seen[rows], colours[column] = bits | bit, first + bit.bit_length() - 1
        waiting, first = later, first + 62
    return colours
