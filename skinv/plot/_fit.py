"""The fit to the data, and the way there."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._data.flat import flatten
from .._data.observations import read_target
from .._data.sigma import read_noise
from .._fitters.clones import last_step
from .._typing import Array
from ._display import Display, fitted_with, literal, panel_grid, pyplot

_CURVE_POINTS = 300


def _name_of(values: Any, default: str) -> str:
    name = (
        next(iter(values.columns)) if hasattr(values, "columns") else getattr(values, "name", None)
    )
    return literal(name) if isinstance(name, str) else default


def _smooth_x(estimator: Any, X: Any) -> tuple[Array, Any]:
    """A fine grid, in X's form, if the model can be trusted on one; else X itself."""
    x = np.ravel(X).astype(float)
    grid = np.union1d(np.linspace(x.min(), x.max(), _CURVE_POINTS), x)
    fine = (
        type(X)({X.columns[0]: grid})
        if hasattr(X, "columns")
        else grid.reshape(-1, *np.shape(X)[1:])
    )
    try:
        # A model that sums over its rows, or ignores x, gives other values on another grid.
        same = np.allclose(
            estimator.predict(fine)[np.searchsorted(grid, x)], estimator.predict(X), 1e-4, 0
        )
    except Exception:
        same = False
    return (grid, fine) if same else (x, X)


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

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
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
            The data. With several columns in X, they are drawn against the row number.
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
        predicted = np.ma.filled(estimator.predict(X), np.nan)
        values, mask = read_target(y, predicted.shape[:1])
        observed = flatten(values if mask is None else np.where(mask, np.nan, values), 1)
        if np.shape(X)[1:] in ((), (1,)):
            x, (curve_x, where), name = np.ravel(X), _smooth_x(estimator, X), _name_of(X, "x")
        else:
            x = curve_x = np.arange(len(observed))
            where, name = X, "row"
        order, bands = np.argsort(curve_x), {}
        if hasattr(estimator, "predict_interval"):
            has_noise = not callable(getattr(last_step(estimator), "loss", None))
            for kind in ("prediction", "confidence")[not has_noise :]:
                ends = np.moveaxis(estimator.predict_interval(where, confidence_level, kind), -1, 1)
                bands[f"{confidence_level:.0%} {kind}"] = np.moveaxis(flatten(ends, 2), 1, -1)[
                    order
                ]
        std: Any = None
        if sigma is not None:
            std = read_noise(values, None, None, sigma).marginal_std()
            std = (std + np.zeros(observed.size)).reshape(observed.shape)
        curve = flatten(np.asarray(estimator.predict(where)), 1)[order]
        labels = xlabel or name, ylabel or _name_of(y, "data")
        residuals = observed - flatten(predicted, 1)
        return cls(x, observed, residuals, curve_x[order], curve, bands, std, *labels).plot(ax)

    def _panels(self, ax: Any) -> Any:
        return panel_grid(ax, (2, 1), (6.4, 4.8), height_ratios=[3, 1])[:, 0]

    def _draw(self, ax: Any) -> None:
        top, bottom = ax
        for index in range(self.y.shape[1]):
            color, hidden = f"C{index}", "_" * bool(index)
            for (label, band), alpha in zip(reversed(self.bands.items()), (0.4, 0.15)):
                top.fill_between(
                    self.curve_x,
                    *band[:, index].T,
                    color=color,
                    alpha=alpha,
                    lw=0,
                    label=hidden + label,
                )
            top.plot(self.curve_x, self.curve[:, index], color=color, label=hidden + "fit")
            sigma = None if self.sigma is None else self.sigma[:, index]
            dots = {
                "color": "k" if self.y.shape[1] == 1 else color,
                "ms": 3,
                "marker": "o",
                "ls": "",
            }
            top.errorbar(
                self.x, self.y[:, index], sigma, elinewidth=0.8, label=hidden + "data", **dots
            )
            bottom.plot(self.x, self.residuals[:, index] / (1 if sigma is None else sigma), **dots)
        bottom.axhline(0, color="0.5", lw=0.8)
        bottom.sharex(top)
        top.tick_params(labelbottom=False)
        top.set(ylabel=self.ylabel)
        bottom.set(xlabel=self.xlabel, ylabel="residual" + " / sigma" * (self.sigma is not None))
        top.legend()


@dataclass(eq=False, repr=False)
class ConvergenceDisplay(Display):
    """The objective, misfit plus penalty, as a fit went on. Make one with `from_estimator`."""

    history: Array
    name: str | None = None

    @classmethod
    def from_estimator(cls, estimator: Any, *, name: str | None = None, ax: Any = None) -> Self:
        """Draw ``history_``. Several can share one Axes.

        Parameters
        ----------
        estimator : fitted estimator
            Any with ``history_``, fitted to one data set.
        name : str, optional
            For the legend; by default the class's.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        ConvergenceDisplay
            The display.
        """
        inner = fitted_with(estimator, "history_", "NewtonInverter or LandweberRegressor")
        if np.ndim(inner.history_[0]):
            raise ValueError("This plot is for one data set. Fit one column of y.")
        return cls(inner.history_, name or type(inner).__name__).plot(ax)

    def _draw(self, ax: Any) -> None:
        ax.plot(self.history, marker="o" if len(self.history) < 50 else "", ms=3, label=self.name)
        ax.set(
            xlabel="step",
            ylabel="misfit + penalty",
            yscale="log" if self.history.min() > 0 else "linear",
        )
        ax.xaxis.get_major_locator().set_params(integer=True)
        ax.legend()
