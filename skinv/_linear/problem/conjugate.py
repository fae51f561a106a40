"""Preconditioned conjugate gradients, for a symmetric positive matrix known by its products."""

from collections.abc import Callable

import numpy as np

from skinv._core.typing import Array

Product = Callable[[Array], Array]


def dot(a: Array, b: Array) -> float:
    """Without BLAS, whose threads would then spin on the cores that a sparse product needs."""
    return float(np.einsum("i,i->", a, b))


def conjugate_solve(
    apply: Product, right: Array, precondition: Product, reduction: float, max_steps: int
) -> tuple[Array, int]:
    """Solve apply(x) = right, until the residual falls by `reduction`. Gives x and the steps."""
    x = np.zeros(len(right))
    residual = right.copy()
    direction = precondition(right)
    square = residual @ direction
    goal = reduction**2 * square
    for count in range(max_steps):
        # Written so that NaN also ends the loop.
        if not square > goal:
            return x, count
        image = apply(direction)
        step = square / (direction @ image)
        x += step * direction
        residual -= step * image
        preconditioned = precondition(residual)
        last_square = square
        square = residual @ preconditioned
        direction = preconditioned + square / last_square * direction
    return x, max_steps
