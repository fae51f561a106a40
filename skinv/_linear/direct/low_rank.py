"""The few directions that a severely ill-posed kernel sees."""

from typing import Any

import numpy as np
from scipy import linalg

from skinv._core.typing import EPS, Array
from skinv._linear.problem.matrices import to_dense
from skinv._linear.problem.problem import LinearProblem
from skinv.operators import Kronecker

from .kronecker import KroneckerSolver

# Beyond this rank, or this many stored values, methods that only multiply are cheaper.
_MOST_RANK = 1000
_MOST_VALUES = 20_000_000
# Random vectors are tried this many at a time.
_BLOCK = 40


def _row_space(matrix: Any, least: float, most: int) -> Array | None:
    """An orthonormal basis, by the adaptive range finder of Halko, Martinsson and Tropp.

    It leaves out a squared Frobenius norm of about `least`. None if that needs over `most` vectors.
    """
    n_rows, n_columns = matrix.shape
    rng = np.random.default_rng(0)
    span = np.empty((n_columns, 0))
    whole = 0.0
    while span.shape[1] + _BLOCK <= most:
        block = matrix.T @ rng.standard_normal((n_rows, _BLOCK))
        # The second pass removes the rounding errors of the first.
        for _ in range(2):
            block -= span @ (span.T @ block)
        missing = np.sum(block**2) / _BLOCK
        whole = whole or missing
        if missing <= max(least, (100 * EPS) ** 2 * whole):
            return span if span.size else None
        # If four blocks have not halved the norm, the rank is too high to be worth finding.
        if span.shape[1] >= 4 * _BLOCK and missing > whole / 4:
            break
        new = np.linalg.qr(block)[0][:, : n_columns - span.shape[1]]
        span = np.hstack([span, linalg.qr(new - span @ (span.T @ new), mode="economic")[0]])
    return None


def leading_rows(problem: LinearProblem, least: float) -> Array | None:
    """R with R.T R = A.T A, but for squared singular values below `least`; None if it is large."""
    matrix = problem.operator
    most = min(_MOST_RANK, _MOST_VALUES // max(matrix.shape))
    is_kronecker = isinstance(problem.source, Kronecker)
    if is_kronecker and problem.uniform_factor and not problem.fit_intercept:
        return KroneckerSolver(problem).leading_rows(least, most)
    if min(matrix.shape) <= min(most, 3 * _BLOCK):
        return np.asarray(np.linalg.qr(to_dense(matrix), mode="r"))
    span = _row_space(matrix, least, most)
    return None if span is None else np.linalg.qr(matrix @ span, mode="r") @ span.T
