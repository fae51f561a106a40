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
    """Until the residual falls by `reduction`. Also gives the number of steps."""
    x, residual = np.zeros(len(right)), right.copy()
    direction = precondition(right)
    first = last = residual @ direction
    for count in range(max_steps):
        if not last > reduction**2 * first:
            return x, count
        image = apply(direction)
        step = last / (direction @ image)
        x += step * direction
        residual -= step * image
        scaled = precondition(residual)
        square = residual @ scaled
        direction, last = scaled + square / last * direction, square
    return x, max_steps
