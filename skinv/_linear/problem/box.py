"""Bounds on the cells of a linear model."""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy.optimize import Bounds

from skinv._core.model.bounds import read_bounds
from skinv._core.typing import Array


class Box(NamedTuple):
    """A lower and an upper bound for each cell, infinite where there is none."""

    lower: Array
    upper: Array

    @property
    def is_floor(self) -> bool:
        """Whether every cell has a lower bound, and none an upper one."""
        return bool(np.isfinite(self.lower).all() and np.isinf(self.upper).all())

    def shifted_by(self, shift: Array) -> Self:
        """The bounds of x - shift."""
        return type(self)(self.lower - shift, self.upper - shift)

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def snap(self, x: Array, rounding: Array | float) -> Array:
        """With the entries that are beyond a bound, or within rounding of it, exactly on it."""
        x = np.where(x <= self.lower + rounding, self.lower, x)
        return np.where(x >= self.upper - rounding, self.upper, x)

    def contains(self, x: Array) -> bool:
        """Whether x is feasible."""
        return bool((x >= self.lower).all() and (x <= self.upper).all())

    def inside(self, x: Array) -> Array:
        """Which cells lie strictly between their bounds."""
        return (x > self.lower) & (x < self.upper)

    def movable(self, x: Array, downhill: Array) -> Array:
        """Which cells can move in the direction `downhill` without crossing a bound."""
        return ((x > self.lower) | (downhill > 0)) & ((x < self.upper) | (downhill < 0))

    def reach(self, x: Array, step: Array) -> float:
        """The share of the step at which it first meets a bound."""
        room = np.where(step < 0, self.lower, self.upper) - x
        return float(np.min(room[step != 0] / step[step != 0], initial=np.inf))


def read_box(bounds: Any, positive: bool, size: int, names: list[str] | None) -> Box | None:
    """In any form that the inverters take; the two sides may also have the model's shape."""
    if bounds is None:
        return Box(np.zeros(size), np.full(size, np.inf)) if positive else None
    if isinstance(bounds, Bounds):
        bounds = bounds.lb, bounds.ub
    if isinstance(bounds, tuple | list) and len(bounds) == 2 and size != 2:
        bounds = tuple(np.squeeze(np.ravel(side))[()] for side in bounds)
    names = names or [f"m[{index}]" for index in range(size)]
    lower, upper = read_bounds(bounds, names, np.full(size, np.nan))
    if positive and (upper < 0).any():
        raise ValueError("bounds allow only negative values somewhere, which positive forbids.")
    box = Box(np.maximum(lower, 0) if positive else lower, upper)
    return box if np.isfinite(box).any() else None
