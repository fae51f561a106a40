"""Exhaustive search on a grid."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arguments import check_count
from .._arrays import as_finite
from .._docs.inverters import document
from .._model.bounds import index_of
from .._model.parameters import ParameterSpace
from .._model.signature import Signature
from .._nonlinear.problem import Problem
from .._search.driver import Findings, SearchInverter
from .._search.grid import sweep
from .._search.landscape import Landscape
from .._typing import Array

MOST_NODES, MOST_ON_AN_AXIS, MOST_KEPT = 10**10, 10**7, 10**7
_DEFAULT_NODES = 100_000


@document
@dataclass(eq=False, repr=False, kw_only=True)
class GridSearchInverter(SearchInverter):
    """Evaluate the misfit at every node of a grid, and polish the best.

    Sure to find the global minimum if the grid is fine enough, and the one method that takes
    integer parameters. The cost grows as a power of their number, so it suits up to about four;
    `linear_params` need no axis. At most 1e10 nodes are accepted.

    Parameters
    ----------
    {problem}
    max_iter : int, default=1000
        The most iterations of the polish.
    {search}
    n_points : int, sequence or dict, optional
        Nodes on each axis, spaced evenly between the bounds, or evenly in the logarithm for
        `log_params`. By default 1001 on a lone axis, 101 on two, and about 1e5 in all on more.
    grid : dict, optional
        ``{name: values}`` for axes that you list; they need no bounds. Integers reach the model
        as integers and are not polished; the others' errors are those with the integers held.

    Attributes
    ----------
    {attributes}
    grid_axes_ : list of ndarray
        The values of each searched parameter.
    grid_names_ : list of str
        Their names.
    misfit_grid_ : ndarray or None
        Misfit plus penalty at each node, with an axis for each of `grid_axes_`. None above
        1e7 nodes.

    Examples
    --------
    >>> import numpy as np
    >>> from skinv import GridSearchInverter
    >>> pulse = np.array([0, 1, 3, 1, 0, 0, 0, 0.0])
    >>> def echo(t, delay, gain):
    ...     return gain * np.roll(pulse, delay)
    >>> search = GridSearchInverter(echo, grid={"delay": range(8)}, linear_params=["gain"])
    >>> search.fit(np.arange(8), 0.5 * np.roll(pulse, 3)).params_.round(6)
    array([3. , 0.5])
    """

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
        if self.bounds is None or isinstance(self.bounds, Mapping):
            return (
                {**(self.bounds or {}), **self.grid}
                if isinstance(self.grid, Mapping)
                else self.bounds
            )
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
            open_below = lower[index] == (0 if is_log[index] else -np.inf)
            lower[index] = low if open_below else lower[index]
            upper[index] = high if upper[index] == np.inf else upper[index]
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

    def _axes(self, space: ParameterSpace, searched: list[int]) -> list[Array]:
        listed = self._listed_axes(space.names)
        if unused := set(listed).intersection(space.free).difference(searched):
            raise ValueError(f"{space.names[min(unused)]} is in both grid and linear_params.")
        lengths = self._lengths(space.names, searched)
        self._check_size([len(listed[i]) if i in listed else n for i, n in zip(searched, lengths)])
        return [
            listed[index]
            if index in listed
            else (np.geomspace if space.is_log[index] else np.linspace)(
                space.lower[index], space.upper[index], length
            )
            for index, length in zip(searched, lengths)
        ]

    def _search(self, problem: Problem, landscape: Landscape, findings: Findings) -> None:
        space, model = problem.space, problem.model
        searched = space.free[~landscape.linear].tolist()
        axes = self._axes(space, searched)
        shape = tuple(len(axis) for axis in axes)
        costs = np.full(shape, np.nan) if math.prod(shape) <= MOST_KEPT else None
        names = [space.names[index] for index in searched]
        findings.fitted.update(grid_axes_=axes, grid_names_=names, misfit_grid_=costs)
        logs = space.is_log[searched]
        theta = [np.log(axis) if log else 1.0 * axis for axis, log in zip(axes, logs)]

        def on_mesh(part: list[Array]) -> Array:
            everything = list(space.start[:, None])
            for index, axis, log in zip(searched, part, logs):
                everything[index] = np.exp(axis) if log else axis
            return landscape.objective.cost(problem.standardise(model.on_mesh(everything)))

        if model.layout is None and not landscape.linear.any():
            corners = np.array([axis[[0, len(axis) // 2, -1]] for axis in theta])
            model.probe(space.to_params(corners))
        meshes = model.layout == "rows" and problem.prior is None and not landscape.linear.any()
        findings.visited = sweep(landscape, theta, on_mesh if meshes else None, costs)
