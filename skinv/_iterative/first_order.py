"""Iterations that only multiply by a matrix and its transpose, for ||matrix @ x - target||^2.

Each yields x, the residual and the downhill gradient, first for the start. With a `floor`, x
stays above it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._typing import Array

State = tuple[Array, Array, Array | None]


def projected_gradient(gradient: Array, x: Array, floor: Array | None) -> Array:
    """`gradient` points downhill; what it cannot do at the floor is left out."""
    return gradient if floor is None else np.where((x > floor) | (gradient > 0), gradient, 0)


def _move(
    matrix: Any,
    target: Array,
    x: Array,
    residual: Array,
    step: Array,
    image: Array,
    floor: Array | None,
) -> tuple[Array, Array, bool]:
    """Take the step, and say whether the floor was in the way.

    Then the step is projected, if that beats stopping at the first contact.
    """
    if floor is None or (x + step >= floor).all():
        return x + step, residual - image, False
    contact = np.min((floor - x)[step < 0] / step[step < 0])
    safe = residual - contact * image
    for share in 4.0 ** -np.arange(6):
        if share <= contact:
            break
        trial = np.maximum(x + share * step, floor)
        trial_residual = target - matrix @ trial
        if trial_residual @ trial_residual < safe @ safe:
            return trial, trial_residual, True
    return np.maximum(x + contact * (1 + 1e-12) * step, floor), safe, True


def landweber(
    matrix: Any, target: Array, x: Array, floor: Array | None, step: float
) -> Iterator[State]:
    flipped = matrix.T
    while True:
        residual = target - matrix @ x
        gradient = flipped @ residual
        yield x, residual, projected_gradient(gradient, x, floor)
        x = x + step * gradient
        if floor is not None:
            x = np.maximum(x, floor)


def steepest_descent(
    matrix: Any, target: Array, x: Array, floor: Array | None, relaxation: float
) -> Iterator[State]:
    flipped, residual = matrix.T, target - matrix @ x
    while True:
        gradient = projected_gradient(flipped @ residual, x, floor)
        yield x, residual, gradient
        image = matrix @ gradient
        if (curvature := image @ image) > 0:
            step = relaxation * (gradient @ gradient) / curvature
            x, residual = _move(matrix, target, x, residual, step * gradient, step * image, floor)[
                :2
            ]


def conjugate_gradients(
    matrix: Any, target: Array, x: Array, floor: Array | None = None
) -> Iterator[tuple[Array, Array, Array]]:
    """CGLS.

    With a `floor` it runs on the parameters above it. It starts again when a step reaches the
    floor, or when those on it pull upwards more than the others pull at all.
    """
    flipped = matrix.T
    residual = target - matrix @ x if x.any() else target
    gradient = flipped @ residual
    free: Any = True
    direction, last = None, 1.0
    while True:
        possible = projected_gradient(gradient, x, floor)
        yield x, residual, possible
        if floor is not None and (
            direction is None or np.sum(possible[~free] ** 2) > np.sum(gradient[free] ** 2)
        ):
            free, direction = (x > floor) | (gradient > 0), None
        usable = gradient * free
        square = usable @ usable
        direction = usable if direction is None else usable + square / last * direction
        image, last = matrix @ direction, square
        if not (curvature := image @ image) > 0:
            direction = None
            continue
        # Equal to square / curvature, but it cannot diverge once rounding takes over.
        step = (usable @ direction) / curvature
        x, residual, stopped = _move(
            matrix, target, x, residual, step * direction, step * image, floor
        )
        if stopped:
            direction = None
        gradient = flipped @ residual
