"""The information in the data under a loss that is a likelihood."""

import numpy as np

from skinv._core.losses import LEAST_COUNT
from skinv._core.typing import Array
from skinv._nonlinear.problem.objective import Objective

_MOST_FOR_HESSIAN = 30
_HESSIAN_STEP = 0.03  # in standard errors


def poisson_information(expected: Array, weight: Array, leverage: Array | None) -> Array:
    """One over the expectation. `leverage`, from that, shows where it claims too much.

    Bins that expect less than one count between them can decide a parameter, such as a background
    of zero. They then count as if that one count were due, which is the likelihood's own width.
    """
    expected = np.maximum(expected, LEAST_COUNT)
    if leverage is None:
        return 1 / expected
    order = np.argsort(expected, axis=1)
    exposure = np.take_along_axis(np.broadcast_to(weight, expected.shape), order, 1).cumsum(axis=1)
    floor = _floor(np.take_along_axis(expected, order, 1), exposure)
    deciding = np.where(expected < floor, leverage, 0).sum(axis=1, keepdims=True) > 0.5
    return 1 / np.maximum(expected, floor * deciding)


def _floor(rising: Array, exposure: Array) -> Array:
    """The highest level to which the lowest bins can be raised for one count in all."""
    following = np.c_[rising[:, 1:], np.full(len(rising), np.inf)]
    return np.where(exposure > 0, np.minimum(1 / exposure, following), 0).max(axis=1, keepdims=True)


def callable_information(objective: Objective, values: Array) -> tuple[Array, Array]:
    """Of each datum, roughly; and which problems have a loss without corners."""
    assert objective.loss is not None
    data = slice(0, objective.n_data)
    score, curvature, cautious = objective.loss.derivatives(
        objective.target[:, data], values[:, data], objective.scale
    )
    bend = np.nan_to_num(curvature / cautious)
    curved = np.median(bend, axis=1, keepdims=True) > 0.01
    clipped = np.maximum(curvature, 0)
    clipped *= np.maximum(curvature.sum(1) / clipped.sum(1), 0.1)[:, None]
    # Where the loss is straight or has corners, the squared score measures the same.
    return np.where(curved, clipped, score**2), curved[:, 0] | (np.abs(bend).max(axis=1) < 0.01)


def hessian_root(objective: Objective, theta: Array, root: Array) -> Array:
    """A root of the inverse Hessian of half the cost, by differences along the rough one's columns.

    The rough one stays where the steps would leave the bounds, or the Hessian is not positive.
    """
    size = len(theta)
    if size > _MOST_FOR_HESSIAN:
        return root
    first, second = np.tril_indices(size)
    moves = (
        _HESSIAN_STEP
        * (root[:, first] + root[:, second])
        / np.where(first == second, 2, 1)[:, None]
    )
    centre, rises = objective.energy(theta), np.empty(moves.shape[1:])
    for index, move in enumerate(moves.transpose(1, 0, 2)):
        points = np.stack([theta + move, theta - move], axis=1)
        inside = np.clip(points, objective.lower[:, None], objective.upper[:, None])
        rise = (objective.energy(inside) - centre).mean(axis=0) / _HESSIAN_STEP**2
        rises[index] = np.where((inside == points).all(axis=(0, 1)), rise, np.nan)
    diagonal = rises[first == second]
    hessian = np.empty((theta.shape[1], size, size))
    mixed = (rises - diagonal[first] - diagonal[second]) / 2
    hessian[:, first, second] = hessian[:, second, first] = np.where(
        (first == second)[:, None], rises, mixed
    ).T
    squares, axes = np.linalg.eigh(np.where(np.isfinite(hessian), hessian, 0))
    sound = np.isfinite(hessian).all(axis=(1, 2)) & (squares[:, 0] > 1e-3)
    return np.where(sound, np.einsum("ijb,bjk,bk->ikb", root, axes, squares**-0.5), root)
