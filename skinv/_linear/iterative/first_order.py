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

# The shares of a step that a projected search tries. It saves CGLS about a fifth of its steps.
_SHARES = 4.0 ** -np.arange(6)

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
    if box is None or box.contains(x + step):
        return x + step, residual - image, False
    contact = box.reach(x, step)
    contact_residual = residual - contact * image
    for share in _SHARES:
        if share <= contact:
            break
        trial = box.clip(x + share * step)
        trial_residual = target - matrix @ trial
        if trial_residual @ trial_residual < contact_residual @ contact_residual:
            return trial, trial_residual, True
    # Going a little too far makes sure that the cell lands on its bound despite rounding.
    return box.clip(x + contact * (1 + 1e-12) * step), contact_residual, True


def landweber(
    matrix: Any, target: Array, x: Array, box: Box | None, step: float
) -> Iterator[State]:
    """Gradient descent with a fixed step, projected onto the box."""
    transpose = matrix.T
    while True:
        residual = target - matrix @ x
        gradient = transpose @ residual
        yield x, residual, projected_gradient(gradient, x, box)
        x = x + step * gradient
        if box is not None:
            x = box.clip(x)


def steepest_descent(
    matrix: Any, target: Array, x: Array, box: Box | None, relaxation: float
) -> Iterator[State]:
    """Gradient descent with an exact line search, whose step is multiplied by `relaxation`."""
    transpose = matrix.T
    residual = target - matrix @ x
    while True:
        gradient = projected_gradient(transpose @ residual, x, box)
        yield x, residual, gradient
        image = matrix @ gradient
        curvature = image @ image
        if curvature > 0:
            step = relaxation * (gradient @ gradient) / curvature
            x, residual = _move(matrix, target, x, residual, step * gradient, step * image, box)[:2]


def conjugate_gradients(
    matrix: Any, target: Array, x: Array, box: Box | None = None
) -> Iterator[tuple[Array, Array, Array]]:
    """Conjugate gradients for least squares (CGLS).

    With a `box` it runs on the free parameters. It restarts when a step reaches a bound, or when
    the gradient of the held parameters that points inwards outweighs that of the free ones.
    """
    transpose = matrix.T
    residual = target - matrix @ x if x.any() else target
    gradient = transpose @ residual
    free = np.ones(len(x), dtype=bool)
    direction = None
    last_square = 1.0
    while True:
        projected = projected_gradient(gradient, x, box)
        yield x, residual, projected
        if box is not None and (
            direction is None or np.sum(projected[~free] ** 2) > np.sum(gradient[free] ** 2)
        ):
            free = box.movable(x, gradient)
            direction = None
        usable = gradient if box is None else gradient * free
        square = dot(usable, usable)
        direction = usable if direction is None else usable + square / last_square * direction
        last_square = square
        image = matrix @ direction
        curvature = dot(image, image)
        if not curvature > 0:
            direction = None
            continue
        # Equal to square / curvature, but it cannot diverge once rounding takes over.
        step = dot(usable, direction) / curvature
        x, residual, stopped = _move(
            matrix, target, x, residual, step * direction, step * image, box
        )
        if stopped:
            direction = None
        gradient = transpose @ residual
