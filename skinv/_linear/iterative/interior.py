"""A quadratic within bounds, by Mehrotra's predictor-corrector interior-point method.

Its few dozen steps do not depend on the conditioning, which ruins methods that only multiply.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse

from skinv._core.typing import Array
from skinv._linear.problem.bases import solver_of_positive
from skinv._linear.problem.box import Box

# A run that needs more steps has stalled, and the caller turns to another method.
_MOST_STEPS = 80
# The relative duality gap and dual infeasibility that count as zero.
_GAP = 1e-13
_INFEASIBILITY = 1e-9
# The usual fraction-to-the-boundary rule, which keeps slacks and multipliers positive.
_TO_BOUNDARY = 0.995


def _inverse(rows: Array, penalty: Any, diagonal: Array) -> Callable[[Array], Array]:
    """A solver for rows.T @ rows + penalty + diag(diagonal).

    With a sparse penalty it uses Woodbury's identity, and so forms no large dense matrix.
    """
    if not sparse.issparse(penalty):
        whole = linalg.lu_factor(rows.T @ rows + penalty + np.diag(diagonal), check_finite=False)
        return lambda right: linalg.lu_solve(whole, right, check_finite=False)
    penalty_diagonal = penalty.diagonal()
    solve_sparse: Callable[[Array], Array]
    if penalty.nnz == np.count_nonzero(penalty_diagonal):
        inverse = 1 / (penalty_diagonal + diagonal)
        solve_sparse = partial(np.multiply, inverse)
        scaled = rows * np.sqrt(inverse)
        capacitance = scaled @ scaled.T
    else:
        # The small shift keeps a penalty with a null space invertible.
        shifted = penalty + sparse.diags(diagonal + 1e-12 * penalty_diagonal)
        solve_sparse = solver_of_positive(sparse.csc_array(shifted))
        capacitance = rows @ solve_sparse(rows.T)
    capacitance.flat[:: len(capacitance) + 1] += 1
    factor = linalg.lu_factor(capacitance, check_finite=False)

    def solve(right: Array) -> Array:
        first = solve_sparse(right)
        weights = linalg.lu_solve(factor, rows @ first, check_finite=False)
        return first - solve_sparse(weights @ rows)

    return solve


def _longest_share(values: Array, change: Array) -> float:
    """The largest share of the change, up to 1, that takes none of the values below zero."""
    return float(1 / max(np.max(-change / values), 1))


def interior_point(
    rows: Array, penalty: Any, linear_term: Array, box: Box, guess: Array
) -> tuple[Array, bool]:
    """Minimise x (rows.T @ rows + penalty) x / 2 - linear_term x. Also says if that succeeded."""
    size = len(linear_term)
    scale = float(np.abs(box.clip(guess)).max() or np.abs(guess).max() or 1)
    curvature = float(penalty.diagonal().mean())

    def downhill(x: Array) -> Array:
        return linear_term - (rows @ x) @ rows - penalty @ x

    # The method needs an interior, so a fixed cell gets a little room.
    room = 1e-9 * scale * (box.lower == box.upper)
    lower = box.lower - room
    upper = box.upper + room
    # Each finite bound is the constraint sign * (x[cell] - limit) >= 0.
    limits = np.r_[lower, upper]
    finite = np.flatnonzero(np.isfinite(limits))
    cell = finite % size
    sign = np.where(finite < size, 1.0, -1.0)
    limit = limits[finite]

    # The start lies well inside the box, with the same product of slack and multiplier throughout.
    margin = np.minimum(0.1 * scale, (upper - lower) / 4)
    x = np.clip(guess, lower + margin, upper - margin)
    slack = sign * (x[cell] - limit)
    multiplier = (np.abs(downhill(x)).mean() + curvature * scale) * 0.1 * scale / slack
    # Relative to the start. The equations are linear, so each step removes its own share.
    infeasibility = 1.0
    for _ in range(_MOST_STEPS):
        gap = slack @ multiplier / len(cell)
        converged = bool(gap <= _GAP * curvature * scale**2 and infeasibility < _INFEASIBILITY)
        if converged:
            break
        solve = _inverse(rows, penalty, np.bincount(cell, multiplier / slack, size))
        gradient = downhill(x)
        # The predictor aims at products of zero. From how far it gets, the corrector takes its
        # centring and a second-order term.
        aim = np.zeros(len(cell))
        for _ in ("predictor", "corrector"):
            step = solve(gradient + np.bincount(cell, sign * aim / slack, size))
            slack_step = sign * step[cell]
            multiplier_step = (aim - multiplier * slack_step) / slack - multiplier
            share = min(
                _longest_share(slack, slack_step), _longest_share(multiplier, multiplier_step)
            )
            reached = (slack + share * slack_step) @ (multiplier + share * multiplier_step)
            aim = gap * (reached / len(cell) / gap) ** 3 - slack_step * multiplier_step
        if not np.isfinite(step).all():
            break
        share *= _TO_BOUNDARY
        infeasibility *= 1 - share
        x = x + share * step
        slack = slack + share * slack_step
        multiplier = multiplier + share * multiplier_step

    # Cells whose constraint is active go exactly onto their bound.
    active = multiplier > curvature * slack
    x[cell[active]] = limit[active]
    return box.clip(x), converged
