"""A linear problem's penalty, as a matrix and as a change of variables."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from skinv._core.arguments import check_fits_in_memory, check_option
from skinv._core.data.arrays import as_finite
from skinv._core.typing import EPS, Array
from skinv.operators import difference
from skinv.operators._difference import row_weights

from .bases import (
    Basis,
    dense_basis,
    diagonal_basis,
    grid_basis,
    line_basis,
    matrix_basis,
    periodic_basis,
    sparse_basis,
)
from .matrices import to_dense, to_sparse
from .penalty import ORDERS, inverse_root, read_penalty

# Up to this many parameters a dense SVD of the penalty is quick, and it cannot fail.
_LARGEST_DENSE_PENALTY = 600


@dataclass
class Regulariser:
    """`penalty` and `cov` are the user's. Nothing is built until a solver asks for it."""

    penalty: Any
    cov: Any
    shape: tuple[int, ...]
    periodic: bool = False
    spacing: Any = None

    def __post_init__(self) -> None:
        self.size = math.prod(self.shape)
        self.order: int | None = None
        if isinstance(self.penalty, str):
            check_option("penalty", self.penalty, ORDERS)
            self.order = ORDERS[self.penalty]
        # The user's own arrays are checked now, by building the matrix. A full covariance is
        # too costly for that.
        has_variances = self.cov is not None and not self._has_full_cov
        if self.order is None or self.spacing is not None or has_variances:
            _ = self.matrix

    @property
    def is_identity(self) -> bool:
        return self.order == 0 and self.cov is None and self.spacing is None

    @property
    def _has_full_cov(self) -> bool:
        return self.order == 0 and np.ndim(self.cov) == 2

    @cached_property
    def _cov_roots(self) -> tuple[Array, Array]:
        """A square root of the covariance, and its inverse, by an eigendecomposition.

        Smooth covariances are singular to rounding, so they have no Cholesky factor.
        """
        cov = as_finite("prior_cov", self.cov)
        if cov.shape != (self.size, self.size):
            raise ValueError(
                f"prior_cov has shape {cov.shape}, but there are {self.size} parameters."
            )
        scale = np.sqrt(np.maximum(np.diag(cov), 1e-300))
        correlation = cov / scale / scale[:, None]
        values, vectors = np.linalg.eigh(correlation)
        if values[0] < -1e-8 * values[-1] or not np.allclose(correlation, correlation.T, atol=1e-6):
            raise ValueError("prior_cov must be symmetric and positive semi-definite.")
        root = np.sqrt(np.maximum(values, EPS * values[-1]))
        return scale[:, None] * vectors * root, (vectors / root).T / scale

    @cached_property
    def matrix(self) -> Any:
        """L, dense or sparse."""
        if self._has_full_cov:
            return self._cov_roots[1]
        if self.order is None:
            matrix = read_penalty(self.penalty, self.shape, self.spacing)
            matrix = matrix if isinstance(matrix, np.ndarray) else to_sparse(matrix)
        else:
            matrix = difference(
                self.shape,
                self.order,
                boundary="periodic" if self.periodic else "open",
                spacing=self.spacing,
            )
        if self.cov is None:
            return matrix
        return inverse_root("prior_cov", self.cov, matrix.shape[0]) @ matrix

    @cached_property
    def basis(self) -> Basis:
        """The cheapest change of variables that fits this penalty."""
        if self.is_identity:
            return Basis(self.size, lambda z: z, lambda x: x, np.empty((self.size, 0)))
        if self._has_full_cov:
            return matrix_basis(self._cov_roots[0], np.empty((self.size, 0)))
        if self.order == 0 and (diagonal := self.matrix.diagonal()).all():
            return diagonal_basis(1 / diagonal)
        if self.order and self.cov is None:
            if self.periodic:
                return periodic_basis(self.shape, self.order)
            if max(self.shape) == self.size > self.order and self.spacing is None:
                return line_basis(self.size, self.order)
            return grid_basis(self.shape, self.order, self.spacing)
        large = sparse.issparse(self.matrix) and self.size > _LARGEST_DENSE_PENALTY
        if large and (basis := sparse_basis(sparse.csr_array(self.matrix))) is not None:
            return basis
        remedy = "It is too near singular to stay sparse; use a named penalty, or add an identity."
        check_fits_in_memory("The penalty's singular vectors", (self.size, self.size), remedy)
        return dense_basis(to_dense(self.matrix, remedy))

    def cell_of_row(self) -> Array:
        """The cell at which each row of a named penalty takes its difference."""
        if self.order is None or np.ndim(self.cov) == 2:
            raise ValueError("isotropic needs a named penalty, and no full prior_cov.")
        cells = np.arange(self.size).reshape(self.shape)
        if self.order == 0:
            return cells.ravel()
        # Unless they wrap round, the last cells along an axis have no difference.
        n_lost = 0 if self.periodic else self.order
        blocks = [
            np.delete(cells, np.s_[max(length - n_lost, 0) :], axis).ravel()
            for axis, length in enumerate(self.shape)
        ]
        return np.concatenate(blocks)

    def l1_matrix(self) -> Any:
        """L for an L1 penalty, where a cell's size weighs its term, and not the term's square."""
        if self.spacing is None or self.order is None:
            return self.matrix
        return sparse.diags(row_weights(self.shape, self.order, self.spacing)) @ self.matrix
