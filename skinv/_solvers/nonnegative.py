"""Regularised least squares with no negative parameter."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import nnls

from .._problem.linear import LinearProblem
from .._problem.matrices import to_dense
from .._typing import Array

_MOST_FOR_ACTIVE_SET = 1500
_MAX_STEPS, _TOL = 50_000, 1e-11


def projected_gradient(gradient: Array, x: Array, floor: Array | None) -> Array:
    """`gradient` points downhill; what it cannot do at the floor is left out."""
    return gradient if floor is None else np.where((x > floor) | (gradient > 0), gradient, 0)


def conjugate_gradients(
    matrix: Any, target: Array, x: Array, floor: Array | None = None
) -> Iterator[tuple[Array, Array, Array]]:
    """CGLS: yields x, the residual and the downhill gradient, first for the start.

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
        if floor is not None and (x + step * direction < floor).any():
            x, residual = _step_to_floor(
                matrix, target, x, residual, step * direction, step * image, floor
            )
            direction = None
        else:
            x, residual = x + step * direction, residual - step * image
        gradient = flipped @ residual


def _step_to_floor(
    matrix: Any, target: Array, x: Array, residual: Array, step: Array, image: Array, floor: Array
) -> tuple[Array, Array]:
    """A projected step if one beats stopping at the first contact with the floor."""
    contact = np.min((floor - x)[step < 0] / step[step < 0])
    safe = residual - contact * image
    for share in 4.0 ** -np.arange(6):
        if share <= contact:
            break
        trial = np.maximum(x + share * step, floor)
        trial_residual = target - matrix @ trial
        if trial_residual @ trial_residual < safe @ safe:
            return trial, trial_residual
    return np.maximum(x + contact * (1 + 1e-12) * step, floor), safe


class NonNegativeSolver:
    """Solves for the offset from the prior mean, whose floor is minus that mean."""

    def __init__(self, problem: LinearProblem, dense: bool):
        self.problem, self.converged = problem, True
        self.direct = dense and len(problem.mean) <= _MOST_FOR_ACTIVE_SET

    @cached_property
    def _reduced(self) -> tuple[Array, Array]:
        return np.linalg.qr(to_dense(self.problem.matrix))

    def solve(self, target: Array, alpha: float, guess: Array) -> Array:
        mean = self.problem.mean
        if self.direct:
            rotation, triangle = self._reduced
            stacked = np.vstack(
                [triangle, np.sqrt(alpha) * to_dense(self.problem.regulariser.matrix)]
            )
            right = (
                np.r_[rotation.T @ target, np.zeros(len(stacked) - len(triangle))] + stacked @ mean
            )
            # Some versions of nnls have absolute tolerances.
            lengths, size = np.linalg.norm(stacked, axis=0), np.linalg.norm(right) or 1.0
            lengths[lengths == 0] = 1
            return (
                nnls(stacked / lengths, right / size, maxiter=50 * len(mean))[0] * size / lengths
                - mean
            )
        matrix = self.problem.stacked(alpha)
        right = np.r_[target, np.zeros(matrix.shape[0] - len(target))]
        goal = _TOL * np.linalg.norm(matrix.T @ right)
        steps = conjugate_gradients(matrix, right, np.maximum(guess, -mean), -mean)
        for _, (x, _, gradient) in zip(range(_MAX_STEPS), steps):  # noqa: B007
            self.converged = bool(np.linalg.norm(gradient) <= goal)
            if self.converged:
                break
        return x
