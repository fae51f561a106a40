"""Kernels that act along each axis of the model apart."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from skinv._core.data.arrays import as_finite
from skinv._core.typing import Array


def along_axes(matrices: Sequence[Any], values: Array) -> Array:
    """The Kronecker product of the matrices, times a flat vector."""
    for matrix in matrices:
        # Each product moves its axis to the end, so the last one restores the order.
        values = (matrix @ values.reshape(matrix.shape[1], -1)).T
    return values.ravel()


class Kronecker(LinearOperator):
    """The Kronecker product of matrices, which is never formed.

    For two factors the data are ``A @ model @ B.T``, as in two-dimensional relaxometry or a
    separable blur. With the identity penalty and uniform noise, `TikhonovRegressor` solves through
    the factors' singular values.

    Parameters
    ----------
    *factors : array-like or sparse matrix
        A real matrix for each axis of the model.

    Attributes
    ----------
    model_shape, data_shape : tuple of int
        The factors' columns, and their rows. ``shape`` is that of the whole matrix.

    Examples
    --------
    >>> from skinv.operators import Kronecker
    >>> Kronecker([[1, 1]], [[1, 0], [0, 2]]) @ [1, 2, 3, 4]
    array([ 4., 12.])
    """

    def __init__(self, *factors: Any):
        self.factors = tuple(
            as_finite("A factor", part.toarray() if sparse.issparse(part) else part).copy()
            for part in factors
        )
        shapes = [factor.shape for factor in self.factors]
        if not shapes or any(len(shape) != 2 or 0 in shape for shape in shapes):
            raise ValueError(
                f"Kronecker takes one matrix for each axis, as Kronecker(A, B); got {shapes}."
            )
        self.data_shape, self.model_shape = zip(*shapes)
        super().__init__(np.dtype(float), (math.prod(self.data_shape), math.prod(self.model_shape)))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self.factors

    def _matvec(self, x: Array) -> Array:
        return along_axes(self.factors, np.asarray(x))

    def _rmatvec(self, x: Array) -> Array:
        return along_axes([factor.T for factor in self.factors], np.asarray(x))
