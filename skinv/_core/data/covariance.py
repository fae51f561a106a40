"""Covariance matrices as users pass them."""

import numpy as np
from scipy import linalg

from skinv._core.typing import Array

# In units of correlation. It lets through a matrix that was computed in single precision.
_ASYMMETRY = 1e-6


def cholesky_of(name: str, covariance: Array) -> Array:
    """The lower Cholesky factor, or an error that names the first row at fault."""
    scale = np.sqrt(np.abs(np.diag(covariance)))
    asymmetric = np.abs(covariance - covariance.T) > _ASYMMETRY * np.outer(scale, scale)
    if asymmetric.any():
        raise ValueError(
            f"{name} is read as a covariance matrix, but it is not symmetric, first in row "
            f"{np.argwhere(asymmetric)[0, 0]}. Pass the covariance itself, not a factor of it."
        )
    factor, failed_row = linalg.lapack.dpotrf(covariance, lower=True, clean=True)
    if failed_row:
        raise ValueError(
            f"{name} is read as a covariance matrix, but it is not positive definite, first in "
            f"row {failed_row - 1}. Remove duplicate rows, or add a small variance to the diagonal."
        )
    return factor


def recover_square(name: str, rows: Array) -> Array:
    """The covariance of a subset of the data, from those rows of the whole covariance.

    Cross-validation cuts the rows of a fit argument but not its columns. Symmetry tells which
    column belongs to each row.
    """
    if rows.shape[0] < rows.shape[1]:
        # The first row's variance is one of its positive entries, and most often the largest.
        for first in np.argsort(-rows[0])[: np.count_nonzero(rows[0] > 0)]:
            columns = _match_columns(rows, int(first))
            if columns is not None:
                return rows[:, columns]
    raise ValueError(
        f"{name} has shape {rows.shape}, which is neither a square covariance nor some rows of "
        "one. Pass the covariance of just the rows that are fitted."
    )


def _match_columns(rows: Array, first: int) -> list[int] | None:
    """The column of each row, given that of the first; None if no choice is symmetric.

    Each row takes the largest entry whose column mirrors its covariances with the earlier rows.
    """
    columns = [first]
    variances = [rows[0, first]]
    for index in range(1, len(rows)):
        row = rows[index]
        shared = row[columns]  # its covariances with the earlier rows
        tolerance = 1e-10 * np.abs(row).max()
        # By the Cauchy-Schwarz inequality, these covariances set a floor for its variance.
        possible = row > np.max(shared**2 / variances)
        # The previous row alone rules out most columns, and cheaply.
        possible &= np.abs(rows[index - 1] - shared[-1]) <= tolerance
        possible[columns] = False
        candidates = np.flatnonzero(possible)
        for column in candidates[np.argsort(-row[candidates])]:
            if np.abs(rows[:index, column] - shared).max() <= tolerance:
                columns.append(int(column))
                variances.append(row[column])
                break
        else:
            return None
    return columns
