"""The cost at every node of a grid, a block at a time."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from skinv._core.parallel import split
from skinv._core.typing import Array

from .landscape import Landscape

_VALUES_PER_BLOCK = 400_000
_CHECKED_NODES = 64

Block = tuple[slice, ...]


def _blocks(shape: tuple[int, ...], most: int) -> Iterator[Block]:
    """Boxes of at most `most` nodes, near cubes so that every axis shares its terms."""
    sides = [1] * len(shape)
    for done, axis in enumerate(np.argsort(shape)):
        sides[axis] = min(shape[axis], max(int(most ** (1 / (len(shape) - done))), 1))
        most //= sides[axis]
    return itertools.product(*(split(length, side) for length, side in zip(shape, sides)))


def _nodes(axes: list[Array], flat_index: Array) -> Array:
    index = np.unravel_index(flat_index, [len(axis) for axis in axes])
    return np.array([axis[place] for axis, place in zip(axes, index)])


def sweep(
    landscape: Landscape,
    axes: list[Array],
    on_mesh: Callable[[list[Array]], Array] | None,
    out: Array | None,
) -> Array:
    """Visit every node, writing costs to `out`, and return a few nodes from all over the grid.

    `on_mesh` is a quicker way to the costs of a block. It is checked against the ordinary way,
    and the sweep starts again without it if it fails or differs.
    """
    shape = tuple(len(axis) for axis in axes)
    most = max(_VALUES_PER_BLOCK // landscape.objective.target.shape[1], 16)
    stride = max(math.prod(shape) // most // _CHECKED_NODES, 1)
    checked, claimed = [], []
    for number, block in enumerate(_blocks(shape, most)):
        part = [axis[cut] for axis, cut in zip(axes, block)]
        lengths = [len(axis) for axis in part]
        if on_mesh is None:
            cost = landscape.at_theta(_nodes(part, np.arange(math.prod(lengths))))
        else:
            try:
                cost = on_mesh(part)
            except Exception:
                return _sweep_again(landscape, axes, out)
            if (lowest := cost.min()) < landscape.best.cost[0]:
                landscape.offer(_nodes(part, np.array([cost.argmin()])), np.array([lowest]))
        if number % stride == 0:
            # A large prime scatters the picks within their blocks.
            pick = number * 7919 % len(cost)
            checked.append(_nodes(part, np.array([pick])))
            claimed.append(cost[pick])
        if out is not None:
            out[block] = cost.reshape(lengths)
        landscape.count_iteration()
    sample = np.hstack(checked)
    if on_mesh is not None and not _agrees(landscape, sample, claimed):
        return _sweep_again(landscape, axes, out)
    return sample


def _agrees(landscape: Landscape, sample: Array, claimed: list[float]) -> bool:
    """Whether the ordinary way gives the claimed costs, at the sample and at the best node."""
    objective, best = landscape.objective, landscape.best
    actual = objective.energy(np.hstack([sample, best.theta]))
    tolerance = max(1e-9, 100 * objective.precision)
    rounding = tolerance * np.sum(objective.target**2)
    return np.allclose([*claimed, best.cost[0]], actual, rtol=tolerance, atol=rounding)


def _sweep_again(landscape: Landscape, axes: list[Array], out: Array | None) -> Array:
    """Forget what the quicker way found, and sweep without it."""
    landscape.best.cost[0] = np.inf
    landscape.best.path = []
    landscape.best.history = []
    return sweep(landscape, axes, None, out)
