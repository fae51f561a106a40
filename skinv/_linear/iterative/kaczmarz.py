"""Kaczmarz sweeps, a block of rows at a time.

Projecting onto a block's rows in turn is exactly one triangular solve with the block's Gram matrix.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dtrsv

from skinv._core.parallel import split
from skinv._core.typing import Array
from skinv._linear.problem.box import Box
from skinv._linear.problem.matrices import row_block, transposed

from .first_order import State

# Fewer rows in a block spend their time in Python, and more on the dense Gram matrix.
_SMALLEST_BLOCK = 64
_LARGEST_BLOCK = 512


class _Block(NamedTuple):
    """Consecutive rows, on the columns that they touch, with their Gram matrix `triangle`."""

    rows: slice
    columns: Array | slice
    matrix: Any
    transpose: Any
    triangle: Array


def _block(matrix: Any, rows: slice, relaxation: float) -> _Block:
    columns: Array | slice = slice(None)
    if sparse.issparse(matrix):
        part = row_block(matrix, rows)
        if 4 * part.nnz < part.shape[1]:
            # Dropping the untouched columns saves every product from paying for them.
            columns, indices = np.unique(part.indices, return_inverse=True)
            part = sparse.csr_array(
                (part.data, indices, part.indptr), (part.shape[0], len(columns))
            )
        transpose = transposed(part)
        gram = (part @ transpose.tocsr()).toarray()
    else:
        part = matrix[rows]
        transpose = part.T
        gram = part @ transpose
    squared_norms = gram.diagonal()
    np.fill_diagonal(gram, np.where(squared_norms > 0, squared_norms / relaxation, 1))
    return _Block(rows, columns, part, transpose, gram.T)


class Sweeps:
    """Projections onto each row of a dense or CSR matrix in turn. Rows of zeros do nothing."""

    def __init__(self, matrix: Any, relaxation: float):
        # A block that holds an entry or two for each column has a sparse Gram matrix.
        per_row = matrix.nnz / matrix.shape[0] if sparse.issparse(matrix) else matrix.shape[1]
        size = 2 * min(matrix.shape[1] / max(per_row, 1), per_row)
        parts = split(matrix.shape[0], int(np.clip(size, _SMALLEST_BLOCK, _LARGEST_BLOCK)))
        self.blocks = [_block(matrix, rows, relaxation) for rows in parts]

    def __call__(self, x: Array, target: Array, rng: np.random.Generator | None = None) -> Array:
        """One sweep from x. With `rng`, the blocks come in a random order."""
        x = x.copy()
        count = len(self.blocks)
        for index in range(count) if rng is None else rng.permutation(count):
            rows, columns, matrix, transpose, triangle = self.blocks[index]
            x[columns] += transpose @ dtrsv(triangle, target[rows] - matrix @ x[columns], lower=1)
        return x


class Kaczmarz:
    """`matrix` may hold penalty rows. With a `seed`, rows are shuffled once and blocks every sweep.

    Plain sweeps circle round the least-squares solution of noisy data. With `extended`, sweeps
    over the columns take from the target what no model can fit, and so reach that solution.
    """

    def __init__(
        self, matrix: Any, operator: Any, relaxation: float, seed: int | None, extended: bool
    ):
        self.operator = operator
        self.relaxation = relaxation
        self.seed = seed
        self.extended = extended
        self.order: Array | slice = slice(None)
        if seed is not None:
            self.order = np.random.default_rng(seed).permutation(matrix.shape[0])
            matrix = matrix[self.order]
        self.matrix = matrix
        self.by_rows = Sweeps(matrix, relaxation)

    @cached_property
    def by_columns(self) -> Sweeps:
        transpose = self.matrix.T
        if sparse.issparse(transpose):
            transpose = sparse.csr_array(transpose)
        return Sweeps(transpose, self.relaxation)

    def __call__(self, target: Array, x: Array, box: Box | None) -> Iterator[State]:
        rng = None if self.seed is None else np.random.default_rng(self.seed)
        ordered = fittable = unfittable = target[self.order]
        residual = target - self.operator @ x if x.any() else target
        yield x, residual, None
        while True:
            if self.extended:
                unfittable = self.by_columns(unfittable, np.zeros(len(x)))
                fittable = ordered - unfittable
            x = self.by_rows(x, fittable, rng)
            if box is not None:
                x = box.clip(x)
            yield x, target - self.operator @ x, None
