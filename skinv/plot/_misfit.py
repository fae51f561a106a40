"""The misfit as a function of the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skinv._core.arguments import check_count, check_fits_in_memory
from skinv._core.model.bounds import index_of
from skinv._core.parallel import split
from skinv._core.typing import Array
from skinv._nonlinear.local.profile import profile

from ._display import CHOSEN, Display, fitted_with, panel_grid, pyplot

# A profile is drawn somewhat beyond its interval, but not so far that its minimum is lost to sight.
_PROFILE_MARGIN = 1.3
_MOST_STANDARD_ERRORS = 30


def _free_rows(fit: Any, params: Sequence[Any] | None) -> list[int]:
    """Where these parameters stand among the free ones."""
    free = fit._stored().space.free.tolist()
    if params is None:
        return list(range(len(free)))
    keys = [params] if isinstance(params, str) else params
    chosen = [index_of(key, fit.param_names_, "params") for key in keys]
    if fixed := [fit.param_names_[index] for index in chosen if index not in free]:
        raise ValueError(f"{fixed[0]} is fixed, so the misfit cannot be drawn against it.")
    return [free.index(index) for index in chosen]


def _default_ranges(fit: Any, indices: Array) -> Array:
    """For each parameter its bounds, or else the path with a margin of four standard errors."""
    space = fit._stored().space
    lower, upper = space.lower[indices], space.upper[indices]
    is_log = space.is_log[indices]
    path = fit.path_[:, indices]
    margin = np.nan_to_num(4 * fit.stderr_[indices], posinf=0) + 0.2 * np.ptp(path, axis=0)
    # With neither an error nor a path to go by, the value itself sets the scale.
    margin = np.where(margin > 0, margin, np.abs(path[-1]) / 2 + 1e-3)
    # A logarithmic axis cannot reach zero.
    floor = np.where(is_log, path.min(axis=0) / 2, -np.inf)
    low = np.maximum(path.min(axis=0) - margin, np.maximum(floor, lower))
    high = np.minimum(path.max(axis=0) + margin, upper)
    is_bounded = np.isfinite(upper - lower) & ~(is_log & (lower == 0))
    return np.where(is_bounded, [lower, upper], [low, high]).T


def _objective_on_grid(fit: Any, indices: Array, axes: list[Array]) -> Array:
    """With a row for each value of the second parameter, and the others at the solution."""
    space = fit._stored().space
    grid = np.meshgrid(*axes)
    nodes = np.repeat(space.start[:, None], grid[0].size, axis=1)
    nodes[indices] = np.reshape(grid, (2, -1))
    theta = space.to_theta(nodes)
    problem = fit._stored().problem()
    objective = problem.objective()
    parts = split(grid[0].size, objective.points_per_call(objective.target))
    with np.errstate(all="ignore"):
        costs = problem.model.confirmed(
            lambda: [objective.energy(theta[:, part]) for part in parts], lambda _: nodes
        )
    return np.concatenate(costs).reshape(grid[0].shape)


def _profile_ranges(fit: Any, indices: Array, confidence_level: float) -> Array:
    """A little more than each profile interval, cut off where that is open or meets a bound."""
    space = fit._stored().space
    centre = space.start[indices, None]
    reach = _MOST_STANDARD_ERRORS * fit.stderr_[indices, None]
    offsets = fit.conf_int(confidence_level, method="profile")[indices] - centre
    ends = centre + np.clip(_PROFILE_MARGIN * offsets, -reach, reach)
    # A parameter that is fitted as a logarithm cannot reach zero.
    floor = np.where(space.is_log[indices, None], centre / 1e3, -np.inf)
    return np.clip(ends, np.maximum(space.lower[indices, None], floor), space.upper[indices, None])


def _profile_rise(fit: Any, rows: list[int], values: Array) -> Array:
    """The rise in chi-square with each of these free parameters held at its row of values."""
    stored = fit._stored()
    space = stored.space
    objective = stored.problem().objective()
    theta = space.to_theta(space.start[:, None])
    with np.errstate(all="ignore"):
        positions = np.where(space.is_log[space.free[rows], None], np.log(values), values).ravel()
        held = np.repeat(rows, values.shape[1])
        costs = profile(objective, theta.repeat(values.size, 1), held, positions)[0]
        rise = (costs.reshape(values.shape) - objective.energy(theta)) / fit._dispersion
        return rise / stored.inflation[rows, None]


@dataclass(eq=False, repr=False)
class MisfitSurfaceDisplay(Display):
    """The objective over two parameters, with the search's path. Make one with `from_estimator`."""

    axes: list[Array]
    misfit: Array
    path: Array
    names: list[str]
    is_log: Sequence[bool] = (False, False)
    is_lowest: bool = True  # no point of the map is clearly lower than the end of the path

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        params: Sequence[Any] | None = None,
        *,
        ranges: Any = None,
        n_points: int = 120,
        ax: Any = None,
    ) -> Self:
        """Draw a slice through the solution, with any other parameters held there.

        Parameters
        ----------
        estimator : fitted nonlinear estimator
            It supplies the model and the data.
        params : pair of names, optional
            By default the first two free parameters.
        ranges : pair of (low, high), optional
            By default the bounds, or else what covers the path and four standard errors.
        n_points : int, default=120
            Along each axis.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        MisfitSurfaceDisplay
            The display.
        """
        pyplot()
        fit = fitted_with(estimator, "path_", "NewtonInverter")
        space = fit._stored().space
        rows = _free_rows(fit, params)
        if params is None:
            rows = rows[:2]
        if len(rows) != 2:
            raise ValueError(f"A misfit surface needs two free parameters; got {len(rows)}.")
        count = check_count("n_points", n_points, 2)
        check_fits_in_memory("The nodes", (len(space.names), count, count), "Lower n_points.")

        indices = space.free[rows]
        is_log = space.is_log[indices].tolist()
        if ranges is None:
            ranges = _default_ranges(fit, indices)
        axes = [
            np.geomspace(low, high, count) if log else np.linspace(low, high, count)
            for (low, high), log in zip(ranges, is_log)
        ]
        misfit = _objective_on_grid(fit, indices, axes)
        names = [space.names[index] for index in indices]
        at_end = _objective_on_grid(fit, indices, list(fit.params_[indices, None])).item()
        is_lowest = not (misfit < at_end - 0.05 * abs(at_end)).any()
        return cls(axes, misfit, fit.path_[:, indices], names, is_log, is_lowest).plot(ax)

    def _draw(self, ax: Any) -> None:
        misfit = np.ma.masked_invalid(self.misfit)
        label = "misfit + penalty"
        if misfit.min() > 0:
            misfit = np.ma.log10(misfit)
            label = f"log10 of {label}"
        filled = ax.contourf(*self.axes, misfit, 20, cmap="Blues_r")
        ax.figure.colorbar(filled, ax=ax, label=label)
        ax.plot(*self.path.T, "o-", color="C1", ms=3, lw=1, label="path")
        marker, name = ("*", "solution") if self.is_lowest else ("X", "not the lowest point")
        ax.plot(
            *self.path[-1], marker, ms=11, mec="w", mew=0.6, label=name, clip_on=False, **CHOSEN
        )
        scales = ["log" if log else "linear" for log in self.is_log]
        ax.set(xlabel=self.names[0], ylabel=self.names[1], xscale=scales[0], yscale=scales[1])
        ax.set(xlim=self.axes[0][[0, -1]], ylim=self.axes[1][[0, -1]])
        # The legend goes in the corner opposite the solution.
        is_left, is_low = (end < np.median(axis) for end, axis in zip(self.path[-1], self.axes))
        ax.legend(loc=f"{'upper' if is_low else 'lower'} {'right' if is_left else 'left'}")


@dataclass(eq=False, repr=False)
class ProfileDisplay(Display):
    """Profile likelihoods, beside the parabolas that the standard errors assume.

    Make one with `from_estimator`. `values`, `rise` and `parabola` have a row for each parameter.
    """

    values: Array
    rise: Array
    parabola: Array
    names: list[str]
    threshold: float
    confidence_level: float

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        params: Sequence[Any] | None = None,
        *,
        confidence_level: float = 0.95,
        n_points: int = 41,
        ax: Any = None,
    ) -> Self:
        """Draw how the misfit rises as one parameter is moved and the others are refitted.

        Parameters
        ----------
        estimator : fitted nonlinear estimator
            It supplies the model and the data.
        params : list of names, optional
            By default all free parameters.
        confidence_level : float, default=0.95
            The interval is where the profile lies below a horizontal line.
        n_points : int, default=41
            On each profile.
        ax : matplotlib Axes or array of them, optional
            Where to draw.

        Returns
        -------
        ProfileDisplay
            The display.
        """
        pyplot()
        fit = fitted_with(estimator, "path_", "NewtonInverter")
        space = fit._stored().space
        rows = _free_rows(fit, params)
        count = check_count("n_points", n_points, 3)
        shape = (len(rows), count, len(space.free) ** 2)
        check_fits_in_memory("The fits", shape, "Lower n_points.")
        indices = space.free[rows]
        stderr = fit.stderr_[indices, None]
        if not rows or not ((stderr > 0) & (stderr < np.inf)).all():
            raise ValueError(
                "A profile needs a finite standard error. Name determined parameters in params."
            )

        low, high = _profile_ranges(fit, indices, confidence_level).T
        values = np.linspace(low, high, count, axis=1)
        return cls(
            values=values,
            rise=_profile_rise(fit, rows, values),
            parabola=((values - space.start[indices, None]) / stderr) ** 2,
            names=[space.names[index] for index in indices],
            threshold=fit._stored().critical(confidence_level) ** 2,
            confidence_level=confidence_level,
        ).plot(ax)

    def _panels(self, ax: Any) -> Any:
        return panel_grid(ax, (1, len(self.names)), (1 + 2.8 * len(self.names), 3.2))[0]

    def _draw(self, ax: Any) -> None:
        for panel, name, values, rise, parabola in zip(
            ax, self.names, self.values, self.rise, self.parabola
        ):
            panel.plot(values, rise, label="profile")
            panel.plot(values, parabola, "--", color="0.5", label="parabola")
            panel.axhline(
                self.threshold, lw=1, label=f"{self.confidence_level:.0%} level", **CHOSEN
            )
            panel.set(xlabel=name, ylim=(0, 2.4 * self.threshold))
            panel.locator_params(axis="x", nbins=4)
        ax[0].set(ylabel="rise in chi-square")
        ax[0].legend(loc="upper center")
