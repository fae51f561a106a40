"""Changes of variable that turn a penalty ||L m||^2 into ||z||^2."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, linalg, sparse
from scipy.sparse.linalg import splu

from skinv._core.arguments import check_fits_in_memory
from skinv._core.typing import EPS, Array
from skinv.operators._difference import along_axis, read_spacing

_MOST_NULL_VECTORS = 512


class Basis(NamedTuple):
    """Every model is `lift(z) + null @ c`, and its penalty is then ||z||^2 for the least z.

    `lift` and its transpose `lower` take matrices, with a column for each vector.
    """

    size: int
    lift: Callable[[Array], Array]
    lower: Callable[[Array], Array]
    null: Array


def diagonal_basis(scale: Array) -> Basis:
    def multiply(values: Array) -> Array:
        return scale[:, None] * values

    return Basis(len(scale), multiply, multiply, np.empty((len(scale), 0)))


def matrix_basis(lift: Array, null: Array) -> Basis:
    return Basis(lift.shape[1], lambda z: lift @ z, lambda x: lift.T @ x, null)


def _polynomials(length: int, order: int) -> Array:
    return np.linalg.qr(np.vander(np.linspace(-1, 1, length), min(order, length)))[0]


def line_basis(length: int, order: int) -> Basis:
    """Running sums undo differences."""
    null = _polynomials(length, order)

    def lift(z: Array) -> Array:
        x = np.vstack([np.zeros((order, z.shape[1])), z])
        for _ in range(order):
            np.cumsum(x, axis=0, out=x)
        return x - null @ (null.T @ x)

    def lower(x: Array) -> Array:
        x = (x - null @ (null.T @ x))[::-1]
        for _ in range(order):
            x = np.cumsum(x, axis=0)
        return np.ascontiguousarray(x[::-1][order:])

    return Basis(length - order, lift, lower, null)


def periodic_squares(shape: tuple[int, ...], order: int) -> Array:
    """The penalty on each unit Fourier mode, in the layout of rfftn."""
    frequencies = [fft.fftfreq(length) for length in shape[:-1]] + [fft.rfftfreq(shape[-1])]
    return reduce(np.add.outer, [(2 * np.sin(np.pi * f)) ** (2 * order) for f in frequencies])


def periodic_basis(shape: tuple[int, ...], order: int) -> Basis:
    squares, axes, size = periodic_squares(shape, order), tuple(range(len(shape))), math.prod(shape)
    inverse = (np.where(squares > 0, squares, np.inf) ** -0.5)[..., None]

    def multiply(x: Array) -> Array:
        modes = fft.rfftn(x.reshape(*shape, -1), axes=axes) * inverse
        return fft.irfftn(modes, shape, axes=axes).reshape(size, -1)

    return Basis(size, multiply, multiply, np.full((size, 1), size**-0.5))


def grid_basis(shape: tuple[int, ...], order: int, spacing: Any = None) -> Basis:
    """The penalty is a sum over axes, so products of their singular vectors diagonalise it."""
    vectors, squares, nulls = [], [], []
    for length, positions in zip(shape, read_spacing(spacing, shape)):
        check_fits_in_memory("The penalty along one axis", (length, length), "Use a coarser grid.")
        along, sizes = along_axis(positions, order)
        _, values, rows = np.linalg.svd(along.toarray() / np.sqrt(sizes))
        vectors.append(rows / np.sqrt(sizes))
        nulls.append(np.linalg.qr(vectors[-1][len(values) :].T)[0])
        squares.append(np.r_[values**2, np.zeros(length - len(values))])
    total = reduce(np.add.outer, squares).reshape(-1, 1)
    inverse = np.where(total > 0, total, np.inf) ** -0.5

    def transform(x: Array, back: bool) -> Array:
        for axis, rows in enumerate(vectors):
            x = x.reshape(math.prod(shape[:axis]), shape[axis], -1)
            matrix = rows.T if back else rows
            x = x[..., 0] @ matrix.T if x.shape[2] == 1 else matrix @ x
        return x.reshape(len(total), -1)

    null = reduce(np.kron, nulls)
    return Basis(
        len(total),
        lambda z: transform(inverse * z, True),
        lambda x: inverse * transform(x, False),
        null,
    )


def dense_basis(matrix: Array) -> Basis:
    _, values, rows = linalg.svd(matrix, full_matrices=len(matrix) < matrix.shape[1])
    rank = int((values > max(matrix.shape) * EPS * values[:1]).sum())
    return matrix_basis(rows[:rank].T / values[:rank], rows[rank:].T)


def sparse_basis(matrix: sparse.csr_array) -> Basis | None:
    """By the pseudo-inverse, through a sparse factorisation. None if that cannot be trusted."""
    flipped, size = sparse.csr_array(matrix.T), matrix.shape[1]
    normal = sparse.csc_array(flipped @ matrix)
    level = float(normal.diagonal().max()) or 1.0
    shifted = sparse.csc_array(normal + 20 * EPS * level * sparse.identity(size))
    solve = splu(
        shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    ).solve
    rng, count = np.random.default_rng(0), 4
    while True:
        block = rng.standard_normal((size, count))
        for _ in range(3):
            block = np.linalg.qr(solve(block))[0]
        _, values, rows = np.linalg.svd(np.linalg.qr(matrix @ block, mode="r"))
        values = np.r_[values, np.zeros(count - len(values))] / np.sqrt(level)
        if values[0] > 1e-11:
            break
        if (count := 4 * count) > min(_MOST_NULL_VECTORS, size):
            return None
    # The shift would distort the smoothest models.
    if ((values > 1e-11) & (values < 1e-5)).any():
        return None
    null = block @ rows[values <= 1e-11].T

    def invert(x: Array) -> Array:
        x = solve(x - null @ (null.T @ x))
        return x - null @ (null.T @ x)

    return Basis(matrix.shape[0], lambda z: invert(flipped @ z), lambda x: matrix @ invert(x), null)
