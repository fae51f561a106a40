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


def _free_rows(fit: Any, params: Sequence[Any] | None) -> list[int]:
    """Where these parameters stand among the free ones."""
    free = fit._stored().space.free.tolist()
    if params is None:
        return list(range(len(free)))
    chosen = [
        index_of(key, fit.param_names_, "params")
        for key in ([params] if isinstance(params, str) else params)
    ]
    if fixed := [fit.param_names_[index] for index in chosen if index not in free]:
        raise ValueError(f"{fixed[0]} is fixed, so the misfit cannot be drawn against it.")
    return [free.index(index) for index in chosen]


@dataclass(eq=False, repr=False)
class MisfitSurfaceDisplay(Display):
    """The objective over two parameters, with the search's path. Make one with `from_estimator`."""

    axes: list[Array]
    misfit: Array
    path: Array
    names: list[str]
    is_log: Sequence[bool] = (False, False)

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
        rows, space = _free_rows(fit, params)[: 2 if params is None else None], fit._stored().space
        if len(rows) != 2:
            raise ValueError(f"A misfit surface needs two free parameters; got {len(rows)}.")
        indices, count = space.free[rows], check_count("n_points", n_points, 2)
        check_fits_in_memory("The nodes", (len(space.names), count, count), "Lower n_points.")
        path, is_log = fit.path_[:, indices], space.is_log[indices]
        if ranges is None:
            reach = np.nan_to_num(4 * fit.stderr_[indices], posinf=0) + 0.2 * np.ptp(path, axis=0)
            reach = np.where(reach > 0, reach, np.abs(path[-1]) / 2 + 1e-3)
            low = np.maximum(
                path.min(axis=0) - reach, np.where(is_log, path.min(axis=0) / 2, -np.inf)
            )
            lower, upper = space.lower[indices], space.upper[indices]
            boxed = np.isfinite(upper - lower) & ~(is_log & (lower == 0))
            high = np.minimum(path.max(axis=0) + reach, upper)
            ranges = np.where(boxed, [lower, upper], [np.maximum(low, lower), high]).T
        axes = [
            (np.geomspace if log else np.linspace)(ends[0], ends[1], count)
            for ends, log in zip(ranges, is_log)
        ]
        nodes = np.repeat(space.start[:, None], count**2, axis=1)
        nodes[indices] = np.reshape(np.meshgrid(*axes), (2, -1))
        problem = fit._stored().problem()
        objective, theta = problem.objective(), space.to_theta(nodes)
        parts = split(count**2, objective.points_per_call(objective.target))
        with np.errstate(all="ignore"):
            costs = problem.model.confirmed(
                lambda: [objective.energy(theta[:, part]) for part in parts], lambda _: nodes
            )
        names = [space.names[index] for index in indices]
        return cls(
            axes, np.concatenate(costs).reshape(count, count), path, names, is_log.tolist()
        ).plot(ax)

    def _draw(self, ax: Any) -> None:
        misfit = np.ma.masked_invalid(self.misfit)
        logs = misfit.min() > 0
        filled = ax.contourf(
            *self.axes, np.ma.log10(misfit) if logs else misfit, 20, cmap="Blues_r"
        )
        ax.figure.colorbar(
            filled, ax=ax, label="log10 of misfit + penalty" if logs else "misfit + penalty"
        )
        ax.plot(*self.path.T, "o-", color="C1", ms=3, lw=1, label="path")
        ax.plot(
            *self.path[-1], "*", ms=11, mec="w", mew=0.6, label="solution", clip_on=False, **CHOSEN
        )
        scales = ["log" if log else "linear" for log in self.is_log]
        ax.set(xlabel=self.names[0], ylabel=self.names[1], xscale=scales[0], yscale=scales[1])
        ax.set(xlim=self.axes[0][[0, -1]], ylim=self.axes[1][[0, -1]])
        across, up = (end < np.median(axis) for end, axis in zip(self.path[-1], self.axes))
        ax.legend(loc=f"{'upper' if up else 'lower'} {'right' if across else 'left'}")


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
        rows, space, count = (
            _free_rows(fit, params),
            fit._stored().space,
            check_count("n_points", n_points, 3),
        )
        indices = space.free[rows]
        check_fits_in_memory(
            "The fits", (len(rows), count, len(space.free) ** 2), "Lower n_points."
        )
        centre, stderr = space.start[indices, None], fit.stderr_[indices, None]
        if not len(rows) or not ((stderr > 0) & (stderr < np.inf)).all():
            raise ValueError(
                "A profile needs a finite standard error. Name determined parameters in params."
            )
        ends = fit.conf_int(confidence_level, method="profile")[indices] - centre
        ends = centre + np.clip(1.3 * ends, -30 * stderr, 30 * stderr)
        floor = np.where(space.is_log[indices], centre[:, 0] / 1e3, -np.inf)
        ends = np.clip(
            ends, np.maximum(space.lower[indices], floor)[:, None], space.upper[indices, None]
        )
        values = np.linspace(ends[:, 0], ends[:, 1], count, axis=1)
        objective, theta = fit._stored().problem().objective(), space.to_theta(space.start[:, None])
        with np.errstate(all="ignore"):
            positions = np.where(space.is_log[indices, None], np.log(values), values).ravel()
            costs = profile(
                objective, theta.repeat(values.size, 1), np.repeat(rows, count), positions
            )[0]
            rise = (costs.reshape(values.shape) - objective.energy(theta)) / fit._dispersion
            rise /= fit._stored().inflation[rows, None]
        names, parabola = (
            [space.names[index] for index in indices],
            ((values - centre) / stderr) ** 2,
        )
        return cls(
            values,
            rise,
            parabola,
            names,
            fit._stored().critical(confidence_level) ** 2,
            confidence_level,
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
