"""Dense least squares within bounds, by the active-set method of Stark and Parker (1995).

SciPy's `lsq_linear`, and its `nnls` before version 1.15, stop once the gradient is small. With an
ill-posed kernel and precise data, that happens far from the minimum. This method goes on for as
long as the misfit falls.
"""

from contextlib import suppress

import numpy as np
from scipy import linalg
from scipy.optimize import nnls

from skinv._core.typing import EPS, Array
from skinv._linear.problem.box import Box

# A guard against cycling. The method usually needs a few steps for each column.
_STEPS_PER_COLUMN = 50
# A smaller relative fall in the misfit is rounding.
_LEAST_FALL = 1e-13


def _fit_free(matrix: Array, right: Array, x: Array, free: Array) -> tuple[Array, Array]:
    """The best model that differs from x in the `free` entries only, and its residual."""
    best = x.copy()
    if not free.any():
        return best, right - matrix @ x
    basis, triangle, order = linalg.qr(
        matrix[:, free], mode="economic", pivoting=True, check_finite=False
    )
    rank = int(np.sum(np.abs(np.diag(triangle)) > 10 * EPS))
    basis = basis[:, :rank]
    independent = np.flatnonzero(free)[order[:rank]]
    best[independent] = 0
    residual = right - matrix @ best
    along = basis.T @ residual
    if rank:
        best[independent] = linalg.solve_triangular(
            triangle[:rank, :rank], along, check_finite=False
        )
    residual = residual - basis @ along
    # A second projection removes the first one's rounding, which would swamp a small gradient.
    return best, residual - basis @ (basis.T @ residual)


def _descend(matrix: Array, right: Array, box: Box, x: Array, free: Array) -> tuple[Array, Array]:
    """Move towards the best model, and hold each entry that meets its bound on the way."""
    while True:
        best, residual = _fit_free(matrix, right, x, free)
        limit = box.clip(best)
        crossing = np.flatnonzero(limit != best)
        if not crossing.size:
            return best, residual
        shares = (limit - x)[crossing] / (best - x)[crossing]
        first = crossing[shares.argmin()]
        x = box.clip(x + shares.min() * (best - x))
        x[first] = limit[first]
        free = free & box.inside(x)


def _minimise(matrix: Array, right: Array, box: Box, x: Array) -> tuple[Array, bool]:
    """For columns of unit length, from an x within the box."""
    # At first, all entries that cross a bound are held at once, which saves many steps.
    while True:
        best, residual = _fit_free(matrix, right, x, box.inside(x))
        x = box.clip(best)
        if not np.any((x != best) & np.isfinite(best)):
            break
    # Then held entries are released one at a time, the steepest first. One whose release gained
    # nothing is not tried again until the model has changed.
    useless = np.zeros(len(x), dtype=bool)
    for _ in range(_STEPS_PER_COLUMN * len(x)):
        free = box.inside(x)
        downhill = matrix.T @ residual
        can_move = box.movable(x, downhill) & ~free & ~useless
        slopes = np.abs(downhill) * can_move
        released = slopes.argmax()
        if slopes[released] <= EPS * np.linalg.norm(residual):
            return x, True
        free[released] = True
        trial, trial_residual = _descend(matrix, right, box, x, free)
        if trial_residual @ trial_residual < (1 - _LEAST_FALL) * (residual @ residual):
            x, residual = trial, trial_residual
            useless[:] = False
        else:
            useless[released] = True
    return x, False


def bounded_least_squares(
    matrix: Array, right: Array, box: Box, guess: Array
) -> tuple[Array, bool]:
    """Minimise ||matrix @ x - right|| within the box. Also says whether that succeeded."""
    # Powers of two scale without rounding, so an entry at its bound stays exactly there.
    lengths = 2.0 ** np.frexp(np.linalg.norm(matrix, axis=0))[1]
    matrix = matrix / lengths
    scaled = Box(box.lower * lengths, box.upper * lengths)
    start = scaled.clip(guess * lengths)
    if box.is_floor:
        # The compiled solver is quick, and as a rule leaves nothing to do but confirm its answer.
        above = right - matrix @ scaled.lower
        size = np.linalg.norm(above) or 1.0
        with suppress(RuntimeError, ValueError, linalg.LinAlgError):
            found = nnls(matrix, above / size, maxiter=_STEPS_PER_COLUMN * len(start))[0]
            start = scaled.clip(scaled.lower + size * found)
    x, converged = _minimise(matrix, right, scaled, start)
    return x / lengths, converged
