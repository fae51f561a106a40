"""The fit to the data."""

import itertools
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skinv._core.base import loss_of
from skinv._core.data.arrays import as_numbers, flatten, mask_missing
from skinv._core.data.observations import read_target
from skinv._core.data.sigma import read_noise
from skinv._core.typing import Array
from skinv._linear.problem.kernel import flatten_images

from ._curves import lay_out
from ._display import Display, literal, panel_grid, pyplot

_MOST_IN_LEGEND, _MOST_WITH_BANDS = 12, 6


def _name_of(values: Any, default: str) -> str:
    name = (
        next(iter(values.columns)) if hasattr(values, "columns") else getattr(values, "name", None)
    )
    return literal(name) if isinstance(name, str) else default


def _histogram(estimator: Any, samples: Any) -> tuple[Array, Array, Array]:
    """The centres of bins, the density in each, and the error that the fit expects for it."""
    values = np.ravel(as_numbers("X", samples))
    counts, edges = np.histogram(
        values[np.isfinite(values)], min(int(2 * np.cbrt(values.size)) + 5, 80)
    )
    centres, scale = (edges[1:] + edges[:-1]) / 2, counts.sum() * np.diff(edges)
    return (
        centres,
        counts / scale,
        np.sqrt(np.maximum(estimator.predict(centres) * scale, 1)) / scale,
    )


def _components(estimator: Any, x: Array) -> dict[str, Array]:
    fit = getattr(estimator, "estimator_", estimator)
    if not hasattr(model := vars(fit).get("forward"), "components"):
        raise ValueError("components=True needs a single fit of a model from skinv.models.")
    return model.components(x, **fit.named_params_)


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
            get a curve. By default the model's only column, or else the row number.
        xscale : str, optional
            "log" for a logarithmic axis, which keeps a place for zero. By default that of `ax`.
        components : bool, default=False
            Draw each term of a sum of `skinv.models`.
        sigma : float or array-like, optional
            Draws error bars, and residuals in units of sigma.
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
        xlabel = xlabel or (_name_of(X, "") if y is None else None)
        if y is None:
            (X, y, sigma), ylabel = _histogram(estimator, X), ylabel or "density"
        y, sigma = flatten_images(X, y, sigma)[1]
        predicted, layout = np.ma.filled(estimator.predict(X), np.nan), lay_out(estimator, X, x)
        ylabel, y = ylabel or _name_of(y, "data"), mask_missing("y", y)
        predicted = flatten_images(X, predicted)[1][0]
        values, mask = read_target(y, predicted.shape[:1])
        observed = flatten(values if mask is None else np.where(mask, np.nan, values), 1)
        order, bands = np.lexsort([layout.curve_x, layout.curve_series]), {}
        if (
            hasattr(estimator, "predict_interval")
            and 0 < len(layout.labels) <= _MOST_WITH_BANDS
            and not vars(estimator).get("_estimators")
        ):
            has_noise = loss_of(estimator).is_deviance
            for kind in ("prediction", "confidence")[not has_noise or len(layout.labels) > 1 :]:
                ends = np.moveaxis(
                    estimator.predict_interval(layout.table, confidence_level, kind), -1, 1
                )
                bands[f"{confidence_level:.0%} {kind}"] = np.moveaxis(flatten(ends, 2), 1, -1)[
                    order
                ]
        std: Any = None
        if sigma is not None:
            noise, std = (
                read_noise(values, mask, None, mask_missing("sigma", sigma)),
                np.full(observed.size, np.nan),
            )
            std[slice(None) if noise.keep is None else noise.keep] = noise.marginal_std()
            std = std.reshape(observed.shape)
        curve_x, curve = (
            layout.curve_x[order],
            flatten(
                flatten_images(layout.table, np.asarray(estimator.predict(layout.table)))[1][0], 1
            )[order],
        )
        return cls(
            layout.x,
            observed,
            observed - flatten(predicted, 1),
            curve_x,
            curve,
            bands,
            std,
            xlabel or literal(layout.name),
            ylabel,
            xscale,
            _components(estimator, curve_x) if components else None,
            (layout.series, layout.curve_series[order], layout.labels),
        ).plot(ax)

    def _panels(self, ax: Any) -> Any:
        panels = panel_grid(ax, (2, 1), (6.4, 4.8), height_ratios=[3, 1])[:, 0]
        scale = self.xscale or ("linear" if ax is None else np.ravel(ax)[0].get_xscale())
        options = {}
        if scale == "log" and np.nanmin(self.x) <= 0 < np.nanmax(self.x):
            decade = 10 ** np.floor(np.log10(self.x[self.x > 0].min()))
            scale, options = "symlog", {"linthresh": decade, "linscale": 0.4}
        for panel in panels:
            if scale != panel.get_xscale():
                panel.set_xscale(scale, **options)
        return panels

    def _draw(self, ax: Any) -> None:
        top, bottom = ax
        series, curve_series, labels = self.series or (0 * self.x, 0 * self.curve_x, [""])
        count, width = max(len(labels), 1), self.y.shape[1]
        for number, (group, index) in enumerate(itertools.product(range(count), range(width))):
            rows, points = series == group, curve_series == group
            color, hidden = f"C{number}", "_" * (bool(number) or count > 1)
            for (label, band), alpha in zip(
                reversed(self.bands.items()), (0.4 if count == 1 else 0.15, 0.15)
            ):
                top.fill_between(
                    self.curve_x[points],
                    *band[points, index].T,
                    color=color,
                    alpha=alpha,
                    lw=0,
                    label=hidden + label,
                )
            name = (
                "_" * (bool(index) or count > _MOST_IN_LEGEND) + literal(labels[group])
                if count > 1
                else hidden + "fit"
            )
            top.plot(
                self.curve_x[points],
                self.curve[points, index],
                ("-", "--")[number // 10 % 2] if labels else "x",
                color=color,
                label=name,
            )
            sigma = None if self.sigma is None else self.sigma[rows, index]
            dots = {"color": "k" if count * width == 1 else color, "ms": 3, "marker": "o", "ls": ""}
            top.errorbar(
                self.x[rows],
                self.y[rows, index],
                sigma,
                elinewidth=0.8,
                label=hidden + "data",
                zorder=1.5,
                **dots,
            )
            bottom.plot(
                self.x[rows], self.residuals[rows, index] / (1 if sigma is None else sigma), **dots
            )
        for number, (label, values) in enumerate((self.components or {}).items(), 1):
            top.plot(self.curve_x, values, "--", color=f"C{number}", lw=1.2, label=label)
        bottom.axhline(0, color="0.5", lw=0.8)
        bottom.sharex(top)
        top.tick_params(labelbottom=False)
        top.set(ylabel=self.ylabel)
        bottom.set(xlabel=self.xlabel, ylabel="residual" + " / sigma" * (self.sigma is not None))
        if count <= _MOST_IN_LEGEND:
            top.legend(ncols=1 + count // 7, fontsize="small" if count > 3 else None)
