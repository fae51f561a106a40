"""The fit to the data."""

import itertools
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skinv._core.base import loss_of
from skinv._core.data.arrays import as_numbers, flatten, mask_missing
from skinv._core.data.observations import read_target
from skinv._core.data.sigma import read_noise
from skinv._core.typing import Array
from skinv._core.warnings import silenced
from skinv._linear.problem.kernel import flatten_images

from ._curves import PREDICTION, Layout, lay_out
from ._display import Display, literal, panel_grid, pyplot

# With more series than these, a legend or overlapping bands would hide the data.
_MOST_IN_LEGEND = 12
_MOST_WITH_BANDS = 6
_MOST_BINS = 80
# More dots than these merge into a solid mass, so they get smaller and fainter.
_MOST_FULL_DOTS = 1000
# matplotlib's colours repeat after so many, and its legends leave out this label.
_N_COLORS = 10
_NO_LABEL = "_nolegend_"


def _name_of(values: Any, default: str) -> str:
    if hasattr(values, "columns"):
        name = next(iter(values.columns))
    else:
        name = getattr(values, "name", None)
    return literal(name) if isinstance(name, str) else default


def _histogram(estimator: Any, samples: Any) -> tuple[Array, Array, Array]:
    """The centres of bins, the density in each, and the error that the fit expects for it."""
    values = np.ravel(as_numbers("X", samples))
    # This is the Rice rule, with some more bins for small samples.
    n_bins = min(int(2 * np.cbrt(values.size)) + 5, _MOST_BINS)
    counts, edges = np.histogram(values[np.isfinite(values)], n_bins)
    centres = (edges[1:] + edges[:-1]) / 2
    counts_per_density = counts.sum() * np.diff(edges)
    expected = np.maximum(estimator.predict(centres) * counts_per_density, 1)
    return centres, counts / counts_per_density, np.sqrt(expected) / counts_per_density


def _components(estimator: Any, x: Array) -> dict[str, Array]:
    fit = getattr(estimator, "estimator_", estimator)
    model: Any = vars(fit).get("forward")
    if not hasattr(model, "components"):
        raise ValueError("components=True needs a single fit of a model from skinv.models.")
    return model.components(x, **fit.named_params_)


def _as_columns(X: Any, predicted: Array) -> Array:
    """A prediction at X, with a row for each datum and a real column for each response."""
    return flatten(flatten_images(X, predicted)[1][0], 1)


def _bands(estimator: Any, layout: Layout, confidence_level: float) -> dict[str, Array]:
    """By label, the wider first, each of shape (n_points, n_responses, 2)."""
    n_series = len(layout.labels)
    # Groups that were fitted by estimators other than ours have no intervals.
    if not hasattr(estimator, "predict_interval") or vars(estimator).get("_estimators"):
        return {}
    if not 0 < n_series <= _MOST_WITH_BANDS:
        return {}
    kinds = ["confidence"]
    # Only a loss that is a deviance says how new data would scatter.
    if n_series == 1 and loss_of(estimator).is_deviance:
        kinds.insert(0, "prediction")
    bands: dict[str, Array] = {}
    for kind in kinds:
        # One warning about the noise serves both bands.
        with silenced() if bands else nullcontext():
            ends = estimator.predict_interval(layout.table, confidence_level, kind)
        real_ends = flatten(np.moveaxis(ends, -1, 1), 2)
        bands[f"{confidence_level:.0%} {kind}"] = np.moveaxis(real_ends, 1, -1)
    return bands


def _error_bars(sigma: Any, values: Array, mask: Array | None) -> Array:
    """The standard deviation of each real value, or NaN where it is left out."""
    noise = read_noise(values, mask, None, mask_missing("sigma", sigma))
    std = np.full(flatten(values).size, np.nan)
    std[slice(None) if noise.keep is None else noise.keep] = noise.marginal_std()
    return std.reshape(len(values), -1)


@dataclass(eq=False, repr=False)
class FitDisplay(Display):
    """The data, the fitted curve with its bands, and the residuals below.

    Make one with `from_estimator`. Arrays have a column for each response; bands have their lower
    and upper ends along a last axis.
    """

    x: Array
    y: Array
    residuals: Array
    curve_x: Array
    curve: Array
    bands: dict[str, Array]
    sigma: Array | None = None
    xlabel: str = "x"
    ylabel: str = "data"
    xscale: str | None = None
    components: dict[str, Array] | None = None
    # The series of each datum and of each point of the curves, and their labels. With no labels
    # the fit is drawn as points.
    series: tuple[Array, Array, list[str]] | None = None
    # Each datum is drawn against its own prediction, which `curve` holds.
    against_prediction: bool = False

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        *,
        x: Any = None,
        xscale: str | None = None,
        components: bool = False,
        sigma: Any = None,
        confidence_level: float = 0.95,
        xlabel: str | None = None,
        ylabel: str | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw a fit.

        Parameters
        ----------
        estimator : fitted estimator
            Bands are drawn if it has ``predict_interval``.
        X, y : array-like
            The data. Samples from a density, which have no y, are drawn as a histogram.
        x : str or int, optional
            The column of X to draw against. Groups, and rows that agree in the other columns, each
            get a curve. By default it is the model's only column. A model of several columns is
            drawn as data against prediction, and a kernel against the row number.
        xscale : str, optional
            "log" for a logarithmic axis, which keeps a place for zero. By default that of `ax`.
        components : bool, default=False
            Draw each term of a sum of `skinv.models`.
        sigma : float or array-like, optional
            Draws residuals in units of sigma, and error bars on up to 1,000 points.
        confidence_level : float, default=0.95
            Of the bands.
        xlabel, ylabel : str, optional
            By default the pandas names, if there are any.
        ax : matplotlib Axes or pair of them, optional
            Where to draw.

        Returns
        -------
        FitDisplay
            The display.
        """
        pyplot()
        if y is None:
            xlabel = xlabel or _name_of(X, "")
            ylabel = ylabel or "density"
            X, y, sigma = _histogram(estimator, X)
        y, sigma = flatten_images(X, y, sigma)[1]
        predicted = _as_columns(X, np.ma.filled(estimator.predict(X), np.nan))
        values, mask = read_target(mask_missing("y", y), predicted.shape[:1])
        observed = flatten(values if mask is None else np.where(mask, np.nan, values), 1)

        layout = lay_out(estimator, X, x)
        against_prediction = layout.name == PREDICTION
        order = np.lexsort([layout.curve_x, layout.curve_series])
        curve_x = layout.curve_x[order]
        curve = _as_columns(layout.table, np.asarray(estimator.predict(layout.table)))
        bands = {} if against_prediction else _bands(estimator, layout, confidence_level)
        return cls(
            x=predicted[:, 0] if against_prediction else layout.x,
            y=observed,
            residuals=observed - predicted,
            curve_x=predicted[:, 0] if against_prediction else curve_x,
            curve=curve[order],
            bands={label: band[order] for label, band in bands.items()},
            sigma=None if sigma is None else _error_bars(sigma, values, mask),
            xlabel=xlabel or literal(layout.name),
            ylabel=ylabel or _name_of(y, "data"),
            xscale=xscale,
            components=_components(estimator, curve_x) if components else None,
            series=(layout.series, layout.curve_series[order], layout.labels),
            against_prediction=against_prediction,
        ).plot(ax)

    def _panels(self, ax: Any) -> Any:
        panels = panel_grid(ax, (2, 1), (6.4, 4.8), height_ratios=[3, 1])[:, 0]
        scale = self.xscale or ("linear" if ax is None else np.ravel(ax)[0].get_xscale())
        options: dict[str, float] = {}
        if scale == "log" and np.nanmin(self.x) <= 0 < np.nanmax(self.x):
            decade = 10 ** np.floor(np.log10(self.x[self.x > 0].min()))
            scale = "symlog"
            options = {"linthresh": decade, "linscale": 0.4}
        for panel in panels:
            if scale != panel.get_xscale():
                panel.set_xscale(scale, **options)
        return panels

    def _draw(self, ax: Any) -> None:
        top, bottom = ax
        n_series = max(len(self._series[2]), 1)
        for series, response in itertools.product(range(n_series), range(self.y.shape[1])):
            self._draw_series(ax, n_series, series, response)
        for number, (label, values) in enumerate((self.components or {}).items(), 1):
            top.plot(self.curve_x, values, "--", color=f"C{number}", lw=1.2, label=label)
        bottom.axhline(0, color="0.5", lw=0.8)
        bottom.sharex(top)
        top.tick_params(labelbottom=False)
        top.set(ylabel=self.ylabel)
        bottom.set_xlabel(self.xlabel)
        bottom.set_ylabel("residual" if self.sigma is None else "residual / sigma")
        if n_series <= _MOST_IN_LEGEND:
            self._add_legend(top, n_series)

    def _add_legend(self, top: Any, n_series: int) -> None:
        options = {"ncols": 2 if n_series > 6 else 1, "fontsize": "small" if n_series > 3 else None}
        if len(self.x) <= _MOST_FULL_DOTS:
            top.legend(**options)
            return
        # matplotlib's own search for a free place is slow among many points, and warns of it.
        is_left = self.x < (np.nanmin(self.x) + np.nanmax(self.x)) / 2
        left, right = (np.nanmax(self.y[side], initial=-np.inf) for side in (is_left, ~is_left))
        legend = top.legend(loc="upper left" if left < right else "upper right", **options)
        for handle in legend.legend_handles:
            if handle.get_label() == "data":
                handle.set(alpha=1, markersize=3)

    @property
    def _series(self) -> tuple[Array, Array, list[str]]:
        return self.series or (np.zeros(len(self.x)), np.zeros(len(self.curve_x)), [""])

    def _draw_series(self, ax: Any, n_series: int, series: int, response: int) -> None:
        """The bands, curve, data and residuals of one response in one series."""
        top, bottom = ax
        series_of_rows, series_of_points, labels = self._series
        n_responses = self.y.shape[1]
        number = series * n_responses + response
        color = f"C{number}"

        # The legend names the parts of a lone series, or else each of several series.
        def label_of(part: str) -> str:
            if response == 0 and n_series == 1:
                return part
            if response == 0 and part == "fit" and n_series <= _MOST_IN_LEGEND:
                return literal(labels[series])
            return _NO_LABEL

        points = series_of_points == series
        curve_x = self.curve[:, response] if self.against_prediction else self.curve_x[points]
        opacities = (0.4 if n_series == 1 else 0.15, 0.15)
        for (name, band), alpha in zip(reversed(self.bands.items()), opacities):
            low, high = band[points, response].T
            top.fill_between(
                curve_x, low, high, color=color, alpha=alpha, lw=0, label=label_of(name)
            )
        # Dashes tell apart the curves whose colours repeat.
        line = "--" if number // _N_COLORS % 2 else "-"
        style = line if labels else "x"
        if self.against_prediction:
            ends = np.nanmin(curve_x), np.nanmax(curve_x)
            top.plot(ends, ends, color=color, label=label_of("data = prediction"))
        else:
            curve = self.curve[points, response]
            top.plot(curve_x, curve, style, color=color, label=label_of("fit"))

        rows = series_of_rows == series
        x = curve_x if self.against_prediction else self.x[rows]
        y = self.y[rows, response]
        sigma = None if self.sigma is None else self.sigma[rows, response]
        dot_color = "k" if n_series * n_responses == 1 else color
        dots = {"color": dot_color, "ms": 3, "marker": "o", "ls": ""}
        if (crowding := len(self.x) / _MOST_FULL_DOTS) > 1:
            dots |= {"ms": 1.5, "mew": 0, "alpha": max(crowding**-0.6, 0.02), "rasterized": True}
            # The bands go over such dots, which would hide them.
            top.plot(x, y, label=label_of("data"), zorder=0.5, **dots)
        else:
            top.errorbar(x, y, sigma, elinewidth=0.8, label=label_of("data"), zorder=1.5, **dots)
        residuals = self.residuals[rows, response]
        bottom.plot(x, residuals if sigma is None else residuals / sigma, **dots)
