"""Changes of variable that turn a penalty ||L m||^2 into ||z||^2: Tikhonov's standard form.

Each applies the pseudo-inverse of L, in the cheapest way that the structure of L allows.
"""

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

# The null space is held as a dense block, so a larger one loses the benefit of sparsity.
_MOST_NULL_VECTORS = 512
# Relative singular values below the first are rounding. The shift that makes L.T L invertible acts
# like a singular value of 7e-8, so it distorts those below the second.
_NULL_BELOW = 1e-11
_ACCURATE_ABOVE = 1e-5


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
    """An orthonormal basis of the polynomials that differences of this order annihilate."""
    return np.linalg.qr(np.vander(np.linspace(-1, 1, length), min(order, length)))[0]


def line_basis(length: int, order: int) -> Basis:
    """For differences along one evenly spaced axis, which cumulative sums invert."""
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
    """For differences that wrap round the edges, which the Fourier transform diagonalises."""
    squares = periodic_squares(shape, order)
    axes = tuple(range(len(shape)))
    size = math.prod(shape)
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
        lambda z: transform(inverse * z, back=True),
        lambda x: inverse * transform(x, back=False),
        null,
    )


def dense_basis(matrix: Array) -> Basis:
    """For any penalty, by its singular value decomposition."""
    _, values, rows = linalg.svd(matrix, full_matrices=len(matrix) < matrix.shape[1])
    rank = int((values > max(matrix.shape) * EPS * values[:1]).sum())
    return matrix_basis(rows[:rank].T / values[:rank], rows[rank:].T)


def solver_of_positive(matrix: sparse.csc_array) -> Callable[[Array], Array]:
    """Factorise a sparse positive definite matrix. SciPy has no sparse Cholesky, so this is LU."""
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve


def _null_space(
    matrix: sparse.csr_array, solve: Callable[[Array], Array], scale: float
) -> Array | None:
    """By inverse subspace iteration. None if it is too large, or not clearly apart from the rest.

    `solve` inverts the shifted L.T L, and `scale` is the size of the columns of L.
    """
    size = matrix.shape[1]
    rng = np.random.default_rng(0)
    count = 4
    # The block grows until it holds a vector from outside the null space.
    while True:
        block = rng.standard_normal((size, count))
        for _ in range(3):
            block = np.linalg.qr(solve(block))[0]
        _, values, rows = np.linalg.svd(np.linalg.qr(matrix @ block, mode="r"))
        values = np.r_[values, np.zeros(count - len(values))] / scale
        if values[0] > _NULL_BELOW:
            break
        count *= 4
        if count > min(_MOST_NULL_VECTORS, size):
            return None
    if ((values > _NULL_BELOW) & (values < _ACCURATE_ABOVE)).any():
        return None
    return block @ rows[values <= _NULL_BELOW].T


def sparse_basis(matrix: sparse.csr_array) -> Basis | None:
    """By a sparse factorisation of L.T L. None if that cannot be trusted."""
    transpose = sparse.csr_array(matrix.T)
    normal = sparse.csc_array(transpose @ matrix)
    largest = float(normal.diagonal().max()) or 1.0
    # A shift just above rounding makes the matrix invertible despite its null space.
    shift = 20 * EPS * largest * sparse.identity(matrix.shape[1])
    solve = solver_of_positive(sparse.csc_array(normal + shift))
    null = _null_space(matrix, solve, np.sqrt(largest))
    if null is None:
        return None

    def invert(x: Array) -> Array:
        x = solve(x - null @ (null.T @ x))
        return x - null @ (null.T @ x)

    return Basis(
        matrix.shape[0], lambda z: invert(transpose @ z), lambda x: matrix @ invert(x), null
    )
