"""The matrix L in the penalty ||L (m - mean)||^2."""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from skinv._core.arguments import check_option
from skinv._core.data.arrays import as_finite, as_numbers
from skinv._core.data.covariance import cholesky_of
from skinv.operators import difference

from .matrices import is_operator, read_operator, read_sparse

ORDERS = {"identity": 0, "gradient": 1, "curvature": 2}


def read_penalty(penalty: Any, shape: tuple[int, ...], spacing: Any = None) -> Any:
    """A dense matrix, a sparse one or an operator, with a column for each parameter."""
    if isinstance(penalty, str) or penalty is None:
        check_option("penalty", penalty, ORDERS)
        return difference(shape, ORDERS[str(penalty)], spacing=spacing)
    if spacing is not None:
        raise ValueError("spacing is for the named penalties. Build it into your own matrix.")
    if is_operator(penalty):
        matrix: Any = read_operator("penalty", penalty)
    elif sparse.issparse(penalty):
        matrix = read_sparse("penalty", penalty)
    else:
        matrix = np.atleast_2d(as_finite("penalty", penalty))
    if len(matrix.shape) != 2 or matrix.shape[1] != np.prod(shape):
        raise ValueError(
            f"penalty has shape {matrix.shape}, but it needs a column for each of the "
            f"{np.prod(shape)} parameters."
        )
    return matrix


def inverse_root(name: str, covariance: Any, size: int) -> Any:
    """A matrix W with W.T @ W the inverse of a variance, variances or a covariance matrix."""
    read = as_finite if np.ndim(covariance) == 2 else as_numbers
    values = read(name, covariance)
    if values.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"{name} has shape {values.shape}. Pass a variance, {size} variances, or a "
            f"covariance of shape {(size, size)}."
        )
    if values.ndim == 2:
        return linalg.solve_triangular(cholesky_of(name, values), np.eye(size), lower=True)
    if not (values > 0).all():
        raise ValueError(f"{name} must be positive. Use inf for a parameter with no prior.")
    return sparse.csr_array(sparse.diags(np.broadcast_to(values, size) ** -0.5))
