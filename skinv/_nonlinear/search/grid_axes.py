"""A problem stated on a grid, whose listed values also set bounds and integer types."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skinv._core.arguments import check_count
from skinv._core.data.arrays import as_finite
from skinv._core.model.bounds import index_of
from skinv._core.model.parameters import ParameterSpace
from skinv._core.model.signature import Signature
from skinv._core.typing import Array
from skinv._nonlinear.problem.statement import Statement

MOST_NODES = 10**10
MOST_ON_AN_AXIS = 10**7
# The costs of a larger grid would take too much memory to keep.
MOST_KEPT = 10**7
_DEFAULT_NODES = 100_000


@dataclass
class GridStatement(Statement):
    n_points: Any = None
    grid: Mapping[Any, Any] | None = None

    def _listed_axes(self, names: list[str]) -> dict[int, Array]:
        if self.grid is not None and not isinstance(self.grid, Mapping):
            raise ValueError(f"grid must be a dict {{name: values}}; got {self.grid!r:.60}.")
        axes = {}
        for key, values in (self.grid or {}).items():
            if isinstance(values, range):
                self._check_size([len(values)])
            axis = as_finite(f"grid[{key!r}]", values)
            if axis.ndim != 1 or not axis.size:
                raise ValueError(f"grid[{key!r}] must list at least one value, in one dimension.")
            integer = np.asarray(values).dtype.kind in "iu"
            axes[index_of(key, names, "grid")] = axis.astype(int if integer else float)
        return axes

    def _sizing(self) -> Any:
        by_name = self.bounds is None or isinstance(self.bounds, Mapping)
        if by_name and isinstance(self.grid, Mapping):
            return {**(self.bounds or {}), **self.grid}
        return self.bounds

    def _integers(self, signature: Signature) -> list[int]:
        axes = self._listed_axes(signature.names)
        return [index for index, axis in axes.items() if axis.dtype.kind == "i"]

    def _space(self, signature: Signature, p0: Any) -> ParameterSpace:
        space = super()._space(signature, p0)
        lower, upper, start = space.lower.copy(), space.upper.copy(), space.start.copy()
        is_log = space.is_log.copy()
        for index, axis in self._listed_axes(space.names).items():
            low, high = axis.min(), axis.max()
            if low < lower[index] or high > upper[index] or (is_log[index] and low <= 0):
                raise ValueError(
                    f"grid[{space.names[index]!r}] runs from {low:g} to {high:g}, outside that "
                    "parameter's bounds, fixed value or log range. Make them agree."
                )
            # The listed values close any side that the user left open.
            if lower[index] == (0 if is_log[index] else -np.inf):
                lower[index] = low
            if upper[index] == np.inf:
                upper[index] = high
            start[index] = axis[len(axis) // 2]
            is_log[index] &= axis.dtype.kind != "i"
        return replace(space, lower=lower, upper=upper, start=start, is_log=is_log)

    @staticmethod
    def _check_size(lengths: list[int]) -> None:
        if math.prod(lengths) > MOST_NODES or max(lengths) > MOST_ON_AN_AXIS:
            raise ValueError(
                f"The grid would have {float(math.prod(lengths)):.3g} nodes; the limit is "
                f"{MOST_NODES:.0e}, and {MOST_ON_AN_AXIS:.0e} on an axis. Lower n_points, move "
                "amplitudes to linear_params, or use MultiStartInverter."
            )

    def _lengths(self, names: list[str], searched: list[int]) -> list[int]:
        """The number of nodes for each searched parameter, from any form of `n_points`."""
        count = len(searched)
        default = {1: 1001, 2: 101}.get(count, max(round(_DEFAULT_NODES ** (1 / count)), 3))
        given: Any = default if self.n_points is None else self.n_points
        if isinstance(given, Mapping):
            given = {index_of(key, names, "n_points"): value for key, value in given.items()}
        elif np.ndim(given) == 0:
            given = dict.fromkeys(searched, given)
        elif len(given) in (count, len(names)):
            given = dict(zip(searched if len(given) == count else range(len(names)), given))
        else:
            raise ValueError(f"n_points has {len(given)} entries for {count} searched parameters.")
        return [check_count("n_points", given.get(index, default), 2) for index in searched]

    def axes(self, space: ParameterSpace, searched: list[int]) -> list[Array]:
        """The values of each searched parameter: as listed, or else spread between its bounds."""
        listed = self._listed_axes(space.names)
        if unused := set(listed).intersection(space.free).difference(searched):
            raise ValueError(f"{space.names[min(unused)]} is in both grid and linear_params.")
        lengths = self._lengths(space.names, searched)
        self._check_size([len(listed[i]) if i in listed else n for i, n in zip(searched, lengths)])
        axes = []
        for index, length in zip(searched, lengths):
            if index in listed:
                axes.append(listed[index])
            else:
                spread = np.geomspace if space.is_log[index] else np.linspace
                axes.append(spread(space.lower[index], space.upper[index], length))
        return axes
