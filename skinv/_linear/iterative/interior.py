"""A quadratic within bounds, by Mehrotra's interior-point method.

Its few dozen steps do not depend on the conditioning, which ruins methods that only multiply.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from skinv._core.typing import Array
from skinv._linear.problem.box import Box

_MOST_STEPS, _GAP, _TO_BOUNDARY = 80, 1e-13, 0.995


def _inverse(rows: Array, penalty: Any, diagonal: Array) -> Callable[[Array], Array]:
    """Of rows.T @ rows + penalty + diag(diagonal), by Woodbury's identity."""
    if not sparse.issparse(penalty):
        whole = linalg.lu_factor(rows.T @ rows + penalty + np.diag(diagonal), check_finite=False)
        return lambda right: linalg.lu_solve(whole, right, check_finite=False)
    own = penalty.diagonal()
    if penalty.nnz == np.count_nonzero(own):
        inverse = 1 / (own + diagonal)
        scaled = rows * np.sqrt(inverse)
        core = scaled @ scaled.T

        def plain(right: Array) -> Array:
            return inverse * right
    else:
        shifted = sparse.csc_array(penalty + sparse.diags(diagonal + 1e-12 * own))
        options = {"SymmetricMode": True}
        plain = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve
        core = rows @ plain(rows.T)
    core.flat[:: len(core) + 1] += 1
    factor = linalg.lu_factor(core, check_finite=False)

    def solve(right: Array) -> Array:
        first = plain(right)
        return first - plain(linalg.lu_solve(factor, rows @ first, check_finite=False) @ rows)

    return solve


def _longest(values: Array, change: Array) -> float:
    return float(1 / max(np.max(-change / values), 1))


def interior_point(
    rows: Array, penalty: Any, pull: Array, box: Box, guess: Array
) -> tuple[Array, bool]:
    """Minimise x (rows.T @ rows + penalty) x / 2 - pull x. Also says whether that succeeded."""
    size, scale = len(pull), float(np.abs(box.clip(guess)).max() or np.abs(guess).max() or 1)
    # Each finite bound is a cell and a sign; a fixed cell gets a sliver of room.
    sliver = 1e-9 * scale * (box.lower == box.upper)
    limits = np.r_[box.lower - sliver, box.upper + sliver]
    finite = np.flatnonzero(np.isfinite(limits))
    cell, sign, limit = finite % size, np.where(finite < size, 1.0, -1.0), limits[finite]
    margin = np.minimum(0.1 * scale, (limits[size:] - limits[:size]) / 4)
    x = np.clip(guess, limits[:size] + margin, limits[size:] - margin)

    def downhill(x: Array) -> Array:
        return pull - (rows @ x) @ rows - penalty @ x

    slack, stiffness = sign * (x[cell] - limit), float(penalty.diagonal().mean())
    force = (np.abs(downhill(x)).mean() + stiffness * scale) * 0.1 * scale / slack
    # Each step removes its share of the first imbalance of the forces.
    imbalance = 1.0
    for _ in range(_MOST_STEPS):
        gap = slack @ force / len(cell)
        if done := bool(gap <= _GAP * stiffness * scale**2 and imbalance < 1e-9):
            break
        solve, gradient = (
            _inverse(rows, penalty, np.bincount(cell, force / slack, size)),
            downhill(x),
        )
        aim = np.zeros(len(cell))
        for _ in range(2):
            step = solve(gradient + np.bincount(cell, sign * aim / slack, size))
            widening = sign * step[cell]
            easing = (aim - force * widening) / slack - force
            share = min(_longest(slack, widening), _longest(force, easing))
            # The first step shows how far the gap can fall, and the second allows for its bend.
            reached = (slack + share * widening) @ (force + share * easing) / len(cell)
            aim = gap * (reached / gap) ** 3 - widening * easing
        if not np.isfinite(step).all():
            break
        share *= _TO_BOUNDARY
        imbalance *= 1 - share
        x, slack, force = x + share * step, slack + share * widening, force + share * easing
    held = force > stiffness * slack
    x[cell[held]] = limit[held]
    return box.clip(x), done
