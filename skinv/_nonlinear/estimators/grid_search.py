"""Exhaustive search on a grid."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from skinv._core.progress import Progress
from skinv._core.typing import Array
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.single import NonlinearFit
from skinv._nonlinear.search.driver import run_search
from skinv._nonlinear.search.grid import sweep
from skinv._nonlinear.search.grid_axes import MOST_KEPT, GridStatement
from skinv._nonlinear.search.landscape import Landscape

from .base import ForwardInverter
from .docstrings import document


@document
@dataclass(eq=False, repr=False, kw_only=True)
class GridSearchInverter(ForwardInverter):
    """Evaluate the misfit at every node of a grid, and polish the best.

    Minimises the same objective as `NewtonInverter`: the misfit, by default chi-square, plus any
    prior's penalty.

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

    See Also
    --------
    MonteCarloInverter : The misfit at random points.
    MultiStartInverter : Many starts within bounds, and the minima that they reach.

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

    max_iter: int = 1000
    tol: float | None = None
    polish: bool = True
    n_points: Any = None
    grid: Mapping[Any, Any] | None = None

    if TYPE_CHECKING:
        grid_axes_: list[Array]
        grid_names_: list[str]
        misfit_grid_: Array | None

    def _statement(self) -> GridStatement:
        return GridStatement.of(self, self.forward)

    def _solve(self, problem: Problem, progress: Progress) -> NonlinearFit:
        return run_search(self, problem, progress, self._explore)

    def _explore(self, problem: Problem, landscape: Landscape) -> None:
        space, model = problem.space, problem.model
        searched = space.free[~landscape.linear].tolist()
        axes = self._statement().axes(space, searched)
        shape = tuple(len(axis) for axis in axes)
        costs = np.full(shape, np.nan) if math.prod(shape) <= MOST_KEPT else None
        names = [space.names[index] for index in searched]
        landscape.fitted.update(grid_axes_=axes, grid_names_=names, misfit_grid_=costs)
        logs = space.is_log[searched]
        theta = [np.log(axis) if log else axis.astype(float) for axis, log in zip(axes, logs)]

        def on_mesh(part: list[Array]) -> Array:
            everything = list(space.start[:, None])
            for index, axis, log in zip(searched, part, logs):
                everything[index] = np.exp(axis) if log else axis
            return landscape.objective.cost(problem.standardise(model.on_mesh(everything)))

        if model.layout is None and not landscape.linear.any():
            corners = np.array([axis[[0, len(axis) // 2, -1]] for axis in theta])
            model.probe(space.to_params(corners))
        # A mesh calls the model with one axis for each parameter, and leaves the rest to NumPy.
        is_plain = problem.prior is None and not landscape.linear.any() and not space.ties
        meshes = is_plain and model.layout == "rows"
        landscape.visited = sweep(landscape, theta, on_mesh if meshes else None, costs)
