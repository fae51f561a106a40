"""Diagnostics of regularised linear fits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skinv._core.typing import Array

from ._display import CHOSEN, Display, fitted_with, pyplot

_CRITERIA = {
    "auto": "expected model error / least",
    "discrepancy": "chi-square / target",
    "lcurve": "curvature of the L-curve",
    "gcv": "GCV function",
    "cv": "mean squared error, held out",
}
# These keep a plot legible: its markers, its named ticks, and the decades around the chosen alpha.
_MOST_POINTS = 2000
_MOST_NAMES = 12
_DECADES_SHOWN = 6


def _searched(estimator: Any, rule: str) -> tuple[Any, str, Array, float]:
    """The rule's curve, what it varied, the values tried in rising order, and the one chosen."""
    pyplot()
    fit = fitted_with(estimator, "rule_curve", "TikhonovRegressor")
    curve = fit.rule_curve(rule)
    if "ranks" in curve:
        rising = {name: values[::-1] for name, values in curve.items()}
        return rising, "rank", rising["ranks"], fit.rank_
    return curve, "alpha", curve.alphas, fit.alpha_


def _label(name: str, value: float) -> str:
    return f"{name} = {value:.3g}" if name == "alpha" else f"{name} = {value}"


@dataclass(eq=False, repr=False)
class LCurveDisplay(Display):
    """The model's size against its misfit, as alpha varies. Make one with `from_estimator`."""

    residual_norm: Array
    penalty_norm: Array
    chosen: tuple[float, float]
    label: str

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Draw the L-curve, with the fit's own alpha or rank marked.

        Parameters
        ----------
        estimator : fitted TikhonovRegressor, TikhonovRegressorCV or TruncatedSVDRegressor
            Fitted to one data set.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        LCurveDisplay
            The display.
        """
        curve, name, tried, value = _searched(estimator, "lcurve")
        residual, penalty = curve["residual_norm"], curve["penalty_norm"]
        x = float(np.interp(value, tried, residual))
        y = float(np.interp(value, tried, penalty))
        # Far from the corner the curve runs on for many decades, and would hide it.
        near = (penalty < 1e4 * y) & (penalty > 1e-2 * y) & (residual > 1e-2 * x)
        return cls(residual[near], penalty[near], (x, y), _label(name, value)).plot(ax)

    def _draw(self, ax: Any) -> None:
        ax.loglog(self.residual_norm, self.penalty_norm)
        ax.plot(*self.chosen, "o", label=self.label, **CHOSEN)
        ax.set(xlabel="norm of the weighted residual", ylabel="norm of L (m - prior mean)")
        ax.tick_params(which="minor", labelbottom=False, labelleft=False)
        ax.legend()


@dataclass(eq=False, repr=False)
class RuleCurveDisplay(Display):
    """The curve that a rule searches, with the fit's choice. Make one with `from_estimator`."""

    tried: Array
    criterion: Array
    chosen: float
    name: str
    rule: str

    @classmethod
    def from_estimator(cls, estimator: Any, rule: str | None = None, *, ax: Any = None) -> Self:
        """Draw a rule's criterion against alpha or the rank.

        Parameters
        ----------
        estimator : fitted TikhonovRegressor, TikhonovRegressorCV or TruncatedSVDRegressor
            Fitted to one data set.
        rule : {"auto", "discrepancy", "lcurve", "gcv"}, optional
            By default the estimator's own, which may be cross-validation.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        RuleCurveDisplay
            The display.
        """
        fit = fitted_with(estimator, "rule_curve", "TikhonovRegressor")
        if rule is None and np.ndim(getattr(fit, "mse_path_", 0)) == 2:
            order = np.argsort(fit.alphas_)
            errors = fit.mse_path_.mean(axis=1)
            return cls(fit.alphas_[order], errors[order], fit.alpha_, "alpha", "cv").plot(ax)
        own = getattr(fit, "rank", getattr(fit, "alpha", None))
        rule = rule or (own if isinstance(own, str) else "auto")
        curve, name, tried, value = _searched(fit, rule)
        near = (np.abs(np.log10(tried / value)) < _DECADES_SHOWN) if value else tried > 0
        return cls(tried[near], curve["criterion"][near], value, name, rule).plot(ax)

    def _draw(self, ax: Any) -> None:
        ax.plot(self.tried, self.criterion)
        ax.axvline(self.chosen, lw=1, label=_label(self.name, self.chosen), **CHOSEN)
        if self.rule == "discrepancy":
            ax.axhline(1, color="0.5", lw=0.8)
        ax.set(xscale="log", yscale="linear" if self.rule == "lcurve" else "log")
        ax.set(xlabel=self.name, ylabel=_CRITERIA[self.rule])
        ax.legend()


@dataclass(eq=False, repr=False)
class PicardDisplay(Display):
    """Singular values, and the data along them. Make one with `from_estimator`.

    The data level off at the noise. Beyond that point, dividing by the singular values amplifies
    noise, and the filter should have closed.
    """

    singular_values: Array
    coefficients: Array
    filter_factors: Array

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Draw the Picard plot.

        Parameters
        ----------
        estimator : fitted TikhonovRegressor, TikhonovRegressorCV or TruncatedSVDRegressor
            Fitted to one data set.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        PicardDisplay
            The display.
        """
        fit = fitted_with(estimator, "rule_curve", "TikhonovRegressor")
        if np.ndim(fit.coef_) > 1:
            raise ValueError("This plot is for one data set. Fit one column of y.")
        return cls(fit.singular_values_, fit.picard_coefficients_, fit.filter_factors_).plot(ax)

    def _draw(self, ax: Any) -> None:
        values = self.singular_values
        # Smaller singular values are near rounding error, and would stretch the axis.
        count = int(np.sum(values > 1e-9 * values[0]))
        shown = np.arange(0, count, count // _MOST_POINTS + 1)
        ratio = (self.coefficients / values)[shown]
        ax.semilogy(shown + 1, values[shown], "k-", label="singular value")
        ax.plot(shown + 1, self.coefficients[shown], "o", ms=3, label="data")
        ax.plot(shown + 1, ratio, "x", ms=4, label="data / singular value")
        ax.plot(
            shown + 1, ratio * self.filter_factors[shown], "s", ms=3, label="the same, filtered"
        )
        ax.set(xlabel="component", ylabel="size")
        ax.xaxis.get_major_locator().set_params(integer=True)
        ax.legend(loc="lower left")


@dataclass(eq=False, repr=False)
class ResolutionDisplay(Display):
    """The resolution matrix, or some of its rows: the averaging kernels.

    Make one with `from_estimator`.
    """

    matrix: Array
    rows: Sequence[int] | None = None
    coordinates: Array | None = None
    label: str = "parameter"
    names: list[str] | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        rows: Sequence[int] | None = None,
        *,
        coordinates: Any = None,
        label: str = "parameter",
        ax: Any = None,
    ) -> Self:
        """Draw which average of the true model each estimate is.

        Parameters
        ----------
        estimator : fitted estimator
            Any with ``resolution_matrix``, fitted to one data set.
        rows : list of int, optional
            Draw these estimates' kernels as curves, and not the whole matrix.
        coordinates : array-like of shape (n_params,), optional
            The parameters' positions.
        label : str, default="parameter"
            What the positions are, with their unit.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        ResolutionDisplay
            The display.
        """
        pyplot()
        fit = fitted_with(estimator, "resolution_matrix", "TikhonovRegressor or NewtonInverter")
        matrix = fit.resolution_matrix()
        if matrix.ndim > 2:
            raise ValueError("This plot is for one data set. Fit one column of y.")
        if coordinates is not None and np.shape(coordinates) != matrix.shape[:1]:
            raise ValueError(
                f"coordinates must have one value for each of {len(matrix)} parameters."
            )
        names = None
        if coordinates is not None:
            coordinates = np.asarray(coordinates)
        elif len(matrix) <= _MOST_NAMES:
            names = getattr(fit, "param_names_", None)
        return cls(matrix, rows, coordinates, label, names).plot(ax)

    def _draw(self, ax: Any) -> None:
        places = np.arange(len(self.matrix)) if self.coordinates is None else self.coordinates
        if self.rows is None:
            reach = np.abs(self.matrix).max()
            mesh = ax.pcolormesh(
                places, places, self.matrix, cmap="RdBu_r", vmin=-reach, vmax=reach
            )
            ax.figure.colorbar(mesh, ax=ax, label="weight")
            ax.set(xlabel=f"true model: {self.label}", ylabel=f"estimate: {self.label}")
            if self.names:
                ax.set_yticks(places, self.names)
        else:
            for row in self.rows:
                (line,) = ax.plot(places, self.matrix[row], label=f"{places[row]:.3g}")
                ax.axvline(places[row], color=line.get_color(), lw=0.6, ls=":")
            ax.set(xlabel=self.label, ylabel="weight of the true model")
            ax.legend(title="estimate made at")
        if self.names:
            ax.set_xticks(places, self.names)
