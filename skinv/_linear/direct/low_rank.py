"""The few directions that a severely ill-posed kernel sees."""

from functools import reduce

import numpy as np
from scipy import linalg

from skinv._core.typing import EPS, Array
from skinv._linear.problem.matrices import to_dense
from skinv._linear.problem.problem import LinearProblem
from skinv.operators import Kronecker

_MOST_RANK, _MOST_VALUES, _BLOCK = 1000, 20_000_000, 40


def _of_factors(kernel: Kronecker, factor: float, least: float, most: int) -> Array | None:
    parts = [np.linalg.svd(matrix, full_matrices=False)[1:] for matrix in kernel.factors]
    values = factor * reduce(np.multiply.outer, [part[0] for part in parts])
    kept = np.nonzero(values**2 > least)
    if len(kept[0]) > most:
        return None
    rows = values[kept][:, None]
    for (_, vectors), index in zip(parts, kept):
        rows = (rows[:, :, None] * vectors[index][:, None]).reshape(len(rows), -1)
    return rows


def leading_rows(problem: LinearProblem, least: float) -> Array | None:
    """R with R.T R = A.T A, but for squared singular values below `least`; None if it is large."""
    matrix, size = problem.operator, len(problem.mean)
    most = min(_MOST_RANK, _MOST_VALUES // max(matrix.shape))
    if (
        isinstance(problem.source, Kronecker)
        and problem.uniform_factor
        and not problem.fit_intercept
    ):
        return _of_factors(problem.source, problem.uniform_factor, least, most)
    if min(matrix.shape) <= min(most, 3 * _BLOCK):
        return np.asarray(np.linalg.qr(to_dense(matrix), mode="r"))
    rng, span, first = np.random.default_rng(0), np.empty((size, 0)), 0.0
    while span.shape[1] + _BLOCK <= most:
        block = matrix.T @ rng.standard_normal((matrix.shape[0], _BLOCK))
        for _ in range(2):
            block -= span @ (span.T @ block)
        left = np.sum(block**2) / _BLOCK
        if left <= max(least, (100 * EPS) ** 2 * (first := first or left)):
            return np.linalg.qr(matrix @ span, mode="r") @ span.T if span.size else None
        # A kernel whose strength has not halved by now will not be spent in time.
        if span.shape[1] >= 4 * _BLOCK and left > first / 4:
            break
        new = np.linalg.qr(block)[0][:, : size - span.shape[1]]
        span = np.hstack([span, linalg.qr(new - span @ (span.T @ new), mode="economic")[0]])
    return None
