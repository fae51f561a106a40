"""Finite differences on a grid."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._arguments import check_count, check_fits_in_memory, check_option


def read_shape(shape: Any) -> tuple[int, ...]:
    lengths = tuple(check_count("Each entry of shape", n) for n in np.atleast_1d(shape).tolist())
    check_fits_in_memory("A model", lengths, "Use a coarser grid.")
    return lengths


def difference(
    shape: int | Sequence[int], order: int = 1, *, boundary: str = "open"
) -> sparse.csr_array:
    """Differences between neighbours along each axis of a model, stacked.

    These are the matrices behind ``penalty="gradient"`` (order 1) and ``"curvature"`` (order 2).

    Parameters
    ----------
    shape : int or tuple of int
        The model's grid. Models are flattened in C order.
    order : int, default=1
        How many times to take differences. Order 0 gives the identity.
    boundary : {"open", "periodic"}, default="open"
        Whether differences stop at the edges or wrap round.

    Returns
    -------
    scipy.sparse.csr_array
        The rows for the first axis, then those for the second, and so on.

    Examples
    --------
    >>> from skinv.operators import difference
    >>> difference(3) @ [1.0, 4.0, 9.0]
    array([3., 5.])
    """
    lengths, order = read_shape(shape), check_count("order", order, 0)
    check_option("boundary", boundary, ("open", "periodic"))
    entries = (math.prod(lengths), len(lengths) * (order + 1))
    check_fits_in_memory("The differences' entries", entries, "Use a coarser grid.")
    if order == 0:
        return sparse.csr_array(sparse.identity(int(np.prod(lengths))))
    blocks = []
    for axis, length in enumerate(lengths):
        along = sparse.csr_array(sparse.identity(length))
        for _ in range(order):
            if boundary == "periodic":
                along = along[np.roll(np.arange(length), -1)] - along
            else:
                along = along[1:] - along[:-1]
        before, after = int(np.prod(lengths[:axis])), int(np.prod(lengths[axis + 1 :]))
        inner = sparse.kron(along, sparse.identity(after), format="csr")
        blocks.append(sparse.kron(sparse.identity(before), inner, format="csr"))
    return sparse.csr_array(sparse.vstack(blocks), dtype=float)
