"""Finite differences on a grid."""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import sparse

from skinv._core.arguments import check_count, check_fits_in_memory, check_option
from skinv._core.data.arrays import as_finite
from skinv._core.typing import Array


def read_shape(shape: Any) -> tuple[int, ...]:
    lengths = tuple(check_count("Each entry of shape", n) for n in np.atleast_1d(shape).tolist())
    check_fits_in_memory("A model", lengths, "Use a coarser grid.")
    return lengths


def read_spacing(spacing: Any, lengths: tuple[int, ...]) -> list[Array]:
    """The positions of the cells along each axis."""
    per_axis = isinstance(spacing, list | tuple) or np.ndim(spacing) > 0
    if not per_axis or (len(lengths) == 1 and len(spacing) != 1):
        spacing = [spacing] * len(lengths)
    if len(spacing) != len(lengths):
        raise ValueError(
            f"spacing has {len(spacing)} entries for a model of shape {lengths}. Give a step, or "
            "the cells' positions, for each axis."
        )
    positions = []
    for axis, (given, length) in enumerate(zip(spacing, lengths)):
        values = as_finite("spacing", 1.0 if given is None else given)
        if values.ndim == 0:
            values = values * np.arange(length)
        steps = np.diff(values) if values.ndim == 1 else values
        if values.shape != (length,) or not ((steps > 0).all() or (steps < 0).all()):
            raise ValueError(
                f"spacing for axis {axis} must be a step other than zero, or {length} positions "
                f"that strictly rise or fall, with no repeats; got {values.size}."
            )
        positions.append(values)
    return positions


def _cell_sizes(positions: Array) -> Array:
    """Cells meet halfway between their positions. An end cell is centred on its position."""
    gaps = np.abs(np.diff(positions)) if len(positions) > 1 else np.ones(1)
    return (np.r_[gaps[0], gaps] + np.r_[gaps, gaps[-1]])[: len(positions)] / 2


def along_axis(positions: Array, order: int) -> tuple[sparse.csr_array, Array]:
    """Derivatives, weighted by the lengths that they stand for; and the cells' sizes."""
    matrix = sparse.csr_array(sparse.identity(len(positions)))
    places = positions
    gaps = sizes = _cell_sizes(positions)
    unit = sizes.mean()
    for _ in range(order):
        gaps = np.abs(np.diff(places))
        matrix = (matrix[1:] - matrix[:-1]).multiply(1 / gaps[:, None]).tocsr()
        places = (places[1:] + places[:-1]) / 2
    weights = np.sqrt(gaps / unit)[: matrix.shape[0]]
    return sparse.csr_array(matrix.multiply(weights[:, None])), sizes / unit


def _uneven_difference(lengths: tuple[int, ...], order: int, spacing: Any) -> sparse.csr_array:
    """Derivatives along each axis, weighted by the cells' sizes along the other axes."""
    axes = [along_axis(positions, order) for positions in read_spacing(spacing, lengths)]
    across = [sparse.diags(np.sqrt(sizes)) for _, sizes in axes]
    blocks = []
    # Order 0 is the same along every axis, so it is taken once.
    for axis, (derivative, _) in enumerate(axes if order else axes[:1]):
        factors = [*across[:axis], derivative, *across[axis + 1 :]]
        blocks.append(reduce(partial(sparse.kron, format="csr"), factors))
    return sparse.csr_array(sparse.vstack(blocks), dtype=float)


def row_weights(lengths: tuple[int, ...], order: int, spacing: Any) -> Array:
    """The root of the share of the grid that each row of uneven differences stands for."""
    positions = read_spacing(spacing, lengths)
    sizes = [along_axis(along, 0)[1] for along in positions]
    blocks = []
    for axis, places in enumerate(positions if order else positions[:1]):
        own = sizes[axis]
        unit = np.mean(_cell_sizes(places))
        for _ in range(order):
            own = np.abs(np.diff(places)) / unit
            places = (places[1:] + places[:-1]) / 2
        blocks.append(reduce(np.kron, [*sizes[:axis], own, *sizes[axis + 1 :]]))
    return np.sqrt(np.concatenate(blocks))


def difference(
    shape: int | Sequence[int], order: int = 1, *, boundary: str = "open", spacing: Any = None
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
    spacing : float or sequence, optional
        For each axis a step, or the cells' positions. Differences then become derivatives, weighted
        so that their sum of squares is an integral, in units of the mean cell.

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
    lengths = read_shape(shape)
    order = check_count("order", order, 0)
    check_option("boundary", boundary, ("open", "periodic"))
    entries = (math.prod(lengths), len(lengths) * (order + 1))
    check_fits_in_memory("The differences' entries", entries, "Use a coarser grid.")
    if spacing is not None:
        if boundary == "periodic":
            raise ValueError("spacing takes no periodic boundary.")
        return _uneven_difference(lengths, order, spacing)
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
        before = math.prod(lengths[:axis])
        after = math.prod(lengths[axis + 1 :])
        inner = sparse.kron(along, sparse.identity(after), format="csr")
        blocks.append(sparse.kron(sparse.identity(before), inner, format="csr"))
    return sparse.csr_array(sparse.vstack(blocks), dtype=float)
