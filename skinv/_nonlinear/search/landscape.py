"""The objective as a global search sees it: a box to cover, and the best point so far."""

import inspect
from typing import Any

import numpy as np
from scipy.stats import qmc

from skinv._core.arguments import check_fits_in_memory
from skinv._core.model.parameters import WIDE_RATIO
from skinv._core.parallel import split
from skinv._core.progress import Progress
from skinv._core.typing import Array
from skinv._nonlinear.local.projection import Projected
from skinv._nonlinear.local.solution import Solution, Status
from skinv._nonlinear.problem.objective import Objective

_VALUES_PER_CALL = 60_000


def sobol_sequence(rng: np.random.Generator, size: int) -> qmc.Sobol:
    # SciPy 1.15 renamed this argument, and will drop the old name.
    name = "rng" if "rng" in inspect.signature(qmc.Sobol).parameters else "seed"
    return qmc.Sobol(size, **{name: int(rng.integers(2**31))})


def draw_unit(rng: np.random.Generator, size: int, count: int) -> Array:
    """Points in the unit cube, of shape (size, count)."""
    check_fits_in_memory("The random points", (size, count), "Ask for fewer.")
    if not size:
        return rng.random((count, size)).T
    # Sobol's points are balanced in blocks whose size is a power of two.
    exponent = max(count - 1, 1).bit_length()
    return sobol_sequence(rng, size).random_base2(exponent)[:count].T


def reflect(unit: Array) -> Array:
    """Fold points back into the unit cube, which keeps a symmetric proposal symmetric."""
    return np.abs((unit + 1) % 2 - 1)


def _side_map(low: float, high: float) -> tuple[Array, Array] | None:
    """Shares of a side that spans decades, and the values there; None for any other side.

    A side that reaches zero is taken to span the decades down to a hundredth.
    """
    near, far = sorted([abs(low), abs(high)])
    if low * high <= 0:
        near = 0.01 if far >= WIDE_RATIO else far
    if not WIDE_RATIO * near <= far < np.inf:
        return None
    # The inverse hyperbolic sine is a logarithm beyond the knee, and passes smoothly through zero.
    knee = near * (1e-3 if low * high > 0 else 1)
    logs = np.linspace(np.arcsinh(low / knee), np.arcsinh(high / knee), 400)
    values = np.r_[low, knee * np.sinh(logs[1:-1]), high]
    return ((values - low) / (high - low) + np.linspace(0, 1, len(values))) / 2, values


class Landscape:
    """Searches move in the unit cube, which maps to the box of the parameters not solved for.

    A side that spans decades is covered half evenly, and half evenly in its logarithm.
    """

    def __init__(
        self,
        whole: Objective,
        start: Array,
        linear: Array,
        progress: Progress,
        first: Array | None = None,
    ):
        self.whole = whole
        self.linear = linear
        self.progress = progress
        self.objective = Projected.of(whole, start, linear) if linear.any() else whole
        self.best = Solution.at(start, np.array([np.inf]))
        self.first = first  # a start of the user's, which is tried before any other point
        # A search may leave further points to polish, points that it saw, and fitted attributes.
        self.candidates: Array | None = None
        self.visited: Array | None = None
        self.fitted: dict[str, Any] = {}
        self.interrupted = lambda: False
        lower, upper = self.objective.lower, self.objective.upper
        self.size = len(lower)
        self._maps = {
            index: table
            for index, (low, high) in enumerate(zip(lower[:, 0], upper[:, 0]))
            if (table := _side_map(low, high)) is not None
        }

    def to_theta(self, unit: Array) -> Array:
        lower, upper = self.objective.lower, self.objective.upper
        theta = lower + unit * (upper - lower)
        for index, (shares, values) in self._maps.items():
            theta[index] = np.interp(unit[index], shares, values)
        return np.minimum(np.maximum(theta, lower), upper)

    def to_unit(self, theta: Array) -> Array:
        lower, upper = self.objective.lower, self.objective.upper
        unit = (theta - lower) / (upper - lower)
        for index, (shares, values) in self._maps.items():
            unit[index] = np.interp(theta[index], values, shares)
        return unit

    @property
    def is_wide(self) -> bool:
        return bool(self._maps)

    def complete(self, theta: Array) -> Array:
        """With the linear parameters put in."""
        return self.objective.complete(theta) if isinstance(self.objective, Projected) else theta

    def offer(self, whole_theta: Array, cost: Array) -> None:
        """Keep the best of these points if it is the best so far."""
        index = cost.argmin()
        if cost[index] < self.best.cost[0]:
            self.best.theta[:, 0] = whole_theta[:, index]
            self.best.cost[0] = cost[index]
            self.best.record(self.best.theta, cost[index])
        if self.interrupted():
            raise KeyboardInterrupt

    def at_theta(self, theta: Array) -> Array:
        """The cost of each column. The best is recorded."""
        objective = self.objective
        cost = np.empty(theta.shape[1])
        size = objective.target.shape[1] * (1 + int(self.linear.sum()))
        for part in split(len(cost), max(_VALUES_PER_CALL // size, 16)):
            if isinstance(objective, Projected):
                whole_theta, values = objective.complete_with_values(theta[:, part])
                cost[part] = objective.cost(values)
            else:
                whole_theta = theta[:, part]
                cost[part] = objective.energy(whole_theta)
            self.offer(whole_theta, cost[part])
        return cost

    def at_unit(self, unit: Array) -> Array:
        return self.at_theta(self.to_theta(unit))

    def count_iteration(self) -> None:
        self.best.n_iter += 1
        self.progress.step(self.whole, self.best.theta.copy(), self.best.cost[0])

    def give_up(self) -> None:
        self.best.status[0] = Status.MAX_ITER

    def seeds(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Points that cover the cube, and their costs. The first is the user's start, if any."""
        unit = draw_unit(rng, self.size, count)
        if self.first is not None:
            unit[:, :1] = self.to_unit(self.first[~self.linear])
        return unit, self.at_unit(unit)
