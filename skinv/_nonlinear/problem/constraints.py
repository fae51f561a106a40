"""From constraints on all parameters, and the bounds of linear ties, to rows on the free ones."""

from dataclasses import replace
from typing import Any

import numpy as np

from skinv._core.model.constraints import Constraints, read_constraints
from skinv._core.model.parameters import ParameterSpace
from skinv._core.typing import Array
from skinv._linear.iterative.constrained import InfeasibleError, constrained_least_squares
from skinv._linear.problem.box import Box


def nearest_allowed(point: Array, constraints: Constraints, box: Box) -> Array:
    """The nearest point within the limits, with each change relative to its value."""
    if constraints.hold_at(point):
        return point
    sizes = np.abs(point) + 0.1 * (np.abs(point).max() or 1.0) * constraints.matrix.any(axis=0)
    weights = np.diag(1 / np.where(sizes > 0, sizes, 1))
    found = constrained_least_squares(weights, weights @ point, constraints.with_bounds(*box))[0]
    return box.snap(found, 1e-12 * sizes)


def _affine_map(space: ParameterSpace) -> tuple[Array, Array, Array]:
    """All parameters as slopes @ free ones + offsets, and for which of them that holds."""
    size = len(space.free)
    if not space.ties:
        offsets = np.where(space.lower < space.upper, 0, space.start)
        return np.eye(len(offsets))[:, space.free], offsets, np.ones(len(offsets), dtype=bool)
    ties = [replace(tie, limits=(-np.inf, np.inf)) for tie in space.ties]
    plain = replace(space, is_log=np.zeros_like(space.is_log), unit=None, ties=ties)
    offsets = plain.to_params(np.zeros((size, 1)))
    # A step as large as the offsets loses no digits to them.
    step = 2.0 ** np.frexp(np.nanmax(np.abs(offsets), initial=1))[1]
    slopes = (plain.to_params(step * np.eye(size)) - offsets) / step
    trials = np.random.default_rng(0).standard_normal((size, 4)) * [1, -1, 1e3 * step, 1e-3]
    error = np.abs(plain.to_params(trials) - offsets - slopes @ trials)
    is_linear = error <= 1e-12 * (np.abs(offsets) + np.abs(slopes) @ np.abs(trials))
    return slopes, offsets[:, 0], is_linear.all(axis=1)


def _on_free_parameters(own: Constraints, slopes: Array, offsets: Array) -> Constraints:
    """Without the rows that ties and fixed values have settled."""
    matrix = own.matrix @ slopes
    matrix[np.abs(matrix) < 1e-12 * np.abs(own.matrix) @ np.abs(slopes)] = 0
    is_open = np.count_nonzero(matrix, axis=1) > 0
    if not own.take(~is_open).hold_at(offsets):
        raise InfeasibleError
    return own.shifted_by(offsets)._replace(matrix=matrix).take(is_open)


def _can_bind(row: Array, low: float, high: float, box: Box) -> bool:
    ends = np.sort([np.where(row == 0, 0, row * side) for side in box], axis=0).sum(axis=1)
    return bool(ends[0] < low or ends[1] > high)


def constrained(space: ParameterSpace, given: Any, with_ties: bool) -> ParameterSpace:
    """The space with the user's constraints, and a start that meets them.

    `with_ties` adds the bounds of each tie that is linear, which are otherwise walls of NaN.
    """
    own = read_constraints(given, len(space.names))
    limited = [tie for tie in space.ties if with_ties and tie.has_limits]
    if own is None and not limited:
        return space
    slopes, offsets, is_linear = _affine_map(space)
    rows = Constraints(np.empty((0, len(space.free))), np.empty(0), np.empty(0))
    if own is not None:
        used = own.matrix.any(axis=0)
        if (curved := used & ~is_linear).any():
            raise ValueError(
                f"constraints involve {space.names[curved.argmax()]}, which is tied by a function "
                "that is not linear. State them on the parameters that it follows."
            )
        rows = _on_free_parameters(
            own._replace(matrix=own.matrix[:, used]), slopes[used], offsets[used]
        )

    # Constraints are linear in the parameters themselves, so those are not fitted as logarithms.
    unlogged = np.zeros(len(space.names), dtype=bool)
    unlogged[space.free] = space.is_log[space.free] & rows.matrix.any(axis=0)
    lower = np.where(unlogged, np.maximum(space.lower, 1e-12 * space.start), space.lower)
    is_log = space.is_log & ~unlogged
    box = Box(lower[space.free], space.upper[space.free])

    n_own = len(rows.matrix)
    ties = {tie.index: tie for tie in space.ties}
    for tie in limited:
        row = slopes[tie.index]
        low, high = np.subtract(tie.limits, offsets[tie.index])
        is_plain = is_linear[tie.index] and not row[is_log[space.free]].any()
        if is_plain and _can_bind(row, low, high, box):
            rows = rows.joined(Constraints(row[None], np.r_[low], np.r_[high]))
            ties[tie.index] = replace(tie, is_constrained=True)
    if not len(rows.matrix):
        return space
    space = replace(space, lower=lower, is_log=is_log, ties=list(ties.values()))
    start = space.start.copy()
    start[space.free] = nearest_allowed(start[space.free], rows, box)
    return replace(space, start=start, constraints=rows, n_own_constraints=n_own)
