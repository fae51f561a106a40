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

_SMALLEST_BLOCK, _LARGEST_BLOCK = 64, 512


class _Block(NamedTuple):
    rows: slice
    columns: Array | slice
    matrix: Any
    flipped: Any
    triangle: Array


def _block(matrix: Any, rows: slice, relaxation: float) -> _Block:
    columns: Array | slice = slice(None)
    if sparse.issparse(matrix):
        part = row_block(matrix, rows)
        if 4 * part.nnz < part.shape[1]:
            # Or every product would pay for all the columns that the block does not touch.
            columns, indices = np.unique(part.indices, return_inverse=True)
            part = sparse.csr_array(
                (part.data, indices, part.indptr), (part.shape[0], len(columns))
            )
        flipped = transposed(part)
        gram = (part @ flipped.tocsr()).toarray()
    else:
        part, flipped = matrix[rows], matrix[rows].T
        gram = part @ flipped
    lengths = gram.diagonal()
    np.fill_diagonal(gram, np.where(lengths > 0, lengths / relaxation, 1))
    return _Block(rows, columns, part, flipped, gram.T)


class Sweeps:
    """Projections onto each row of a dense or CSR matrix in turn. Rows of zeros do nothing."""

    def __init__(self, matrix: Any, relaxation: float):
        # A block that holds an entry or two for each column has a sparse Gram matrix.
        per_row = matrix.nnz / matrix.shape[0] if sparse.issparse(matrix) else matrix.shape[1]
        size = 2 * min(matrix.shape[1] / max(per_row, 1), per_row)
        parts = split(matrix.shape[0], int(np.clip(size, _SMALLEST_BLOCK, _LARGEST_BLOCK)))
        self.blocks = [_block(matrix, rows, relaxation) for rows in parts]

    def __call__(self, x: Array, target: Array, rng: np.random.Generator | None = None) -> Array:
        x, count = x.copy(), len(self.blocks)
        for index in range(count) if rng is None else rng.permutation(count):
            rows, columns, matrix, flipped, triangle = self.blocks[index]
            x[columns] += flipped @ dtrsv(triangle, target[rows] - matrix @ x[columns], lower=1)
        return x


class Kaczmarz:
    """`matrix` may hold penalty rows. With a `seed`, rows are shuffled once and blocks every sweep.

    Plain sweeps circle round the least-squares solution of noisy data. With `extended`, sweeps
    over the columns take from the target what no model can fit, and so reach that solution.
    """

    def __init__(
        self, matrix: Any, operator: Any, relaxation: float, seed: int | None, extended: bool
    ):
        self.operator, self.relaxation, self.seed, self.extended = (
            operator,
            relaxation,
            seed,
            extended,
        )
        self.order: Array | slice = slice(None)
        if seed is not None:
            self.order = np.random.default_rng(seed).permutation(matrix.shape[0])
            matrix = matrix[self.order]
        self.matrix, self.by_rows = matrix, Sweeps(matrix, relaxation)

    @cached_property
    def by_columns(self) -> Sweeps:
        flipped = self.matrix.T
        return Sweeps(
            sparse.csr_array(flipped) if sparse.issparse(flipped) else flipped, self.relaxation
        )

    def __call__(self, target: Array, x: Array, box: Box | None) -> Iterator[State]:
        rng = None if self.seed is None else np.random.default_rng(self.seed)
        ordered = unfittable = target[self.order]
        yield x, target - self.operator @ x if x.any() else target, None
        while True:
            if self.extended:
                unfittable = self.by_columns(unfittable, np.zeros(len(x)))
            x = self.by_rows(x, ordered - unfittable if self.extended else ordered, rng)
            if box is not None:
                x = box.clip(x)
            yield x, target - self.operator @ x, None
