"""Dense least squares under linear constraints, for linear and nonlinear fits alike.

A least-distance problem (Lawson and Hanson, 1974, chapter 23) gives a first answer, by one call of
compiled code. It loses digits if the matrix is ill-conditioned. So the primal active-set method
(Nocedal and Wright, 2006, section 16.5) goes on from there, and as a rule needs a single step.
"""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, lapack
from scipy.optimize import nnls

from skinv._core.model.constraints import Constraints
from skinv._core.typing import EPS, Array
from skinv._core.warnings import silenced
from skinv._linear.problem.box import Box

from .active_set import bounded_least_squares

# For columns of unit length. The first answer is damped by this much, so that it is unique.
_RIDGE = 1e-6
# Limits are eased by this share, so that rounding cannot make an equality impossible.
_EASING = 1e-13
# The active-set steps remove a violation as small as this.
_NEARLY_MET = 1e-9
# A guard against cycling.
_STEPS_PER_ROW = 10


class InfeasibleError(ValueError):
    def __init__(self) -> None:
        super().__init__(
            "The constraints cannot all be met, together with any bounds and fixed values. Check "
            "their signs and limits, or drop one."
        )


def _dual_of(rows: Array, gaps: Array) -> tuple[Array, Array]:
    """The non-negative least-squares problem whose residual gives the least distance."""
    return np.vstack([rows.T, gaps]), np.eye(1, rows.shape[1] + 1, rows.shape[1])[0]


def _first_working_set(factor: Array, rows: Array, gaps: Array) -> tuple[Array, Array]:
    """The x with the least ||factor @ x|| and rows @ x >= gaps, roughly; and its active rows."""
    inverse = lapack.dtrtri(factor)[0]
    rows = rows @ inverse
    lengths = np.linalg.norm(rows, axis=1)
    unit = (gaps / lengths).max()
    if unit > 0:
        matrix, right = _dual_of(rows / lengths[:, None], gaps / lengths / unit)
        # The nnls of SciPy 1.12 warns and raises on degenerate problems. This is only a guess.
        with suppress(RuntimeError, ValueError, LinAlgError), silenced():
            multipliers = nnls(matrix, right, maxiter=_STEPS_PER_ROW * sum(rows.shape))[0]
            residual = matrix @ multipliers - right
            if residual[-1] < 0:
                return -unit * inverse @ residual[:-1] / residual[-1], multipliers > 0
    return np.zeros(len(factor)), np.zeros(len(rows), dtype=bool)


def _projection(rows: Array, gaps: Array) -> tuple[Array, Array]:
    """The shortest x with rows @ x >= gaps, and its active rows. The rows have unit length."""
    unit = gaps.max()
    matrix, right = _dual_of(rows, gaps / unit)
    floor = Box(np.zeros(len(rows)), np.full(len(rows), np.inf))
    multipliers = bounded_least_squares(matrix, right, floor, floor.lower)[0]
    residual = matrix @ multipliers - right
    # By Farkas' lemma, a residual of zero proves that no x will do.
    if not residual @ residual > 1e-14:
        raise InfeasibleError
    return unit * residual[:-1] / (residual @ residual), multipliers > 0


def _step_on_face(matrix: Array, residual: Array, rows: Array, gaps: Array) -> tuple[Array, Array]:
    """The least-squares step with rows @ step = gaps, and the multipliers of the rows."""
    left, values, right = np.linalg.svd(rows)
    rank = int(np.sum(values > 1e-12))
    inverse = right[:rank].T / values[:rank] @ left[:, :rank].T
    step = inverse @ gaps
    if rank < len(right):
        null = right[rank:].T
        step += null @ np.linalg.lstsq(matrix @ null, residual - matrix @ step, rcond=1e-14)[0]
    return step, (matrix @ step - residual) @ matrix @ inverse


class _Inequalities:
    """The constraints as rows @ x >= limits, with rows of unit length."""

    def __init__(self, constraints: Constraints, column_lengths: Array):
        matrix = constraints.matrix / column_lengths
        rows = np.concatenate([matrix, -matrix])
        limits = np.concatenate([constraints.lower, -constraints.upper])
        lengths = np.linalg.norm(rows, axis=1)
        if (limits[lengths == 0] > 0).any():
            raise InfeasibleError
        kept = np.isfinite(limits) & (lengths > 0)
        self.rows = rows[kept] / lengths[kept, None]
        self.limits = limits[kept] / lengths[kept]
        self.is_equality = np.tile(constraints.is_equality, 2)[kept]

    def gaps(self, x: Array, easing: float = 0.0) -> Array:
        """By how much x falls short of each limit, eased by a share of its own size."""
        return self.limits - self.rows @ x - easing * (np.abs(x).max() + np.abs(self.limits))


def _first_answer(matrix: Array, right: Array, limits: _Inequalities) -> tuple[Array, Array]:
    """A point that meets the constraints, and a guess at the rows that are active at the end."""
    size = matrix.shape[1]
    damped = np.vstack([np.column_stack([matrix, right]), _RIDGE * np.eye(size, size + 1)])
    triangle: Any = np.linalg.qr(damped, mode="r")
    factor = triangle[:size, :size]
    x = lapack.dtrtrs(factor, triangle[:size, size])[0]
    move, working = _first_working_set(factor, limits.rows, limits.gaps(x, _EASING))
    x = x + move
    if limits.gaps(x, _EASING).max() > _NEARLY_MET * np.abs(move).max():
        move, working = _projection(limits.rows, limits.gaps(x, 100 * _EASING))
        x = x + move
    return x, working


def constrained_least_squares(
    matrix: Array, right: Array, constraints: Constraints
) -> tuple[Array, bool]:
    """Minimise ||matrix @ x - right|| under the constraints. Also says whether that succeeded."""
    lengths = np.linalg.norm(matrix, axis=0)
    lengths[lengths == 0] = lengths.max() or 1.0
    matrix = matrix / lengths
    limits = _Inequalities(constraints, lengths)
    if not len(limits.rows):
        return np.linalg.lstsq(matrix, right, rcond=1e-14)[0] / lengths, True
    x, working = _first_answer(matrix, right, limits)
    rounding = 100 * EPS * np.linalg.norm(right)
    # A row whose release gained nothing stays, until the misfit falls again.
    stays = limits.is_equality.copy()
    least = np.inf
    for _ in range(_STEPS_PER_ROW * (len(limits.rows) + len(x))):
        gaps = limits.gaps(x)
        step, multipliers = _step_on_face(
            matrix, right - matrix @ x, limits.rows[working], gaps[working]
        )
        # Go as far as the other rows allow, and hold the first that is in the way.
        blocking = np.flatnonzero(~working & (limits.gaps(x + step, 200 * _EASING) > 0))
        if blocking.size:
            room = np.maximum(-gaps[blocking], 0)
            shares = room / np.maximum(-limits.rows[blocking] @ step, room + 1e-300)
            x = x + shares.min() * step
            working[blocking[shares.argmin()]] = True
            continue
        x = x + step

        # Release the row that holds x back the most.
        misfit = float(np.linalg.norm(right - matrix @ x))
        if misfit < least - rounding:
            least = misfit
            stays = limits.is_equality.copy()
        multipliers[stays[working]] = 0
        if not multipliers.min(initial=0) < -rounding:
            return x / lengths, True
        released = np.flatnonzero(working)[multipliers.argmin()]
        working[released] = False
        stays[released] = True
    return x / lengths, False
