"""Iterations that only multiply by a matrix and its transpose, for ||matrix @ x - target||^2.

Each yields x, the residual and the downhill gradient, first for the start. With a `box`, x
stays inside it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from skinv._core.typing import Array
from skinv._linear.problem.box import Box
from skinv._linear.problem.conjugate import dot

State = tuple[Array, Array, Array | None]


def projected_gradient(gradient: Array, x: Array, box: Box | None) -> Array:
    """`gradient` points downhill; what it cannot do at a bound is left out."""
    return gradient if box is None else gradient * box.movable(x, gradient)


def _move(
    matrix: Any,
    target: Array,
    x: Array,
    residual: Array,
    step: Array,
    image: Array,
    box: Box | None,
) -> tuple[Array, Array, bool]:
    """Take the step, and say whether a bound was in the way.

    Then the step is projected, if that beats stopping at the first contact.
    """
    if box is None or box.holds(x + step):
        return x + step, residual - image, False
    contact = box.reach(x, step)
    safe = residual - contact * image
    for share in 4.0 ** -np.arange(6):
        if share <= contact:
            break
        trial = box.clip(x + share * step)
        trial_residual = target - matrix @ trial
        if trial_residual @ trial_residual < safe @ safe:
            return trial, trial_residual, True
    return box.clip(x + contact * (1 + 1e-12) * step), safe, True


def landweber(
    matrix: Any, target: Array, x: Array, box: Box | None, step: float
) -> Iterator[State]:
    flipped = matrix.T
    while True:
        residual = target - matrix @ x
        gradient = flipped @ residual
        yield x, residual, projected_gradient(gradient, x, box)
        x = x + step * gradient
        if box is not None:
            x = box.clip(x)


def steepest_descent(
    matrix: Any, target: Array, x: Array, box: Box | None, relaxation: float
) -> Iterator[State]:
    flipped, residual = matrix.T, target - matrix @ x
    while True:
        gradient = projected_gradient(flipped @ residual, x, box)
        yield x, residual, gradient
        image = matrix @ gradient
        if (curvature := image @ image) > 0:
            step = relaxation * (gradient @ gradient) / curvature
            x, residual = _move(matrix, target, x, residual, step * gradient, step * image, box)[:2]


def conjugate_gradients(
    matrix: Any, target: Array, x: Array, box: Box | None = None
) -> Iterator[tuple[Array, Array, Array]]:
    """CGLS.

    With a `box` it runs on the parameters inside it. It starts again when a step reaches a bound,
    or when those on one pull inwards more than the others pull at all.
    """
    flipped = matrix.T
    residual = target - matrix @ x if x.any() else target
    gradient = flipped @ residual
    free: Any = True
    direction, last = None, 1.0
    while True:
        possible = projected_gradient(gradient, x, box)
        yield x, residual, possible
        if box is not None and (
            direction is None or np.sum(possible[~free] ** 2) > np.sum(gradient[free] ** 2)
        ):
            free, direction = box.movable(x, gradient), None
        usable = gradient if box is None else gradient * free
        square = dot(usable, usable)
        direction = usable if direction is None else usable + square / last * direction
        image, last = matrix @ direction, square
        if not (curvature := dot(image, image)) > 0:
            direction = None
            continue
        # Equal to square / curvature, but it cannot diverge once rounding takes over.
        step = dot(usable, direction) / curvature
        x, residual, stopped = _move(
            matrix, target, x, residual, step * direction, step * image, box
        )
        if stopped:
            direction = None
        gradient = flipped @ residual
