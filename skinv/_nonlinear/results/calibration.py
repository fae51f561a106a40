"""Reading a fitted curve backwards: the x at which it reaches a level."""

from collections.abc import Callable

import numpy as np

from skinv._core.typing import Array
from skinv._core.warnings import warn

from .spread import Estimate, Spread

# From x and rows of parameters to a row of values for each.
CurvesAt = Callable[[Array, Array], Array]
_FAR = 1e3  # spans of the data


def _crossings(gap: Array) -> Array:
    side = np.sign(gap)
    return (
        (side[..., :-1] * side[..., 1:] <= 0)
        & (side[..., :-1] != side[..., 1:])
        & np.isfinite(gap[..., :-1] + gap[..., 1:])
    )


class _Curve:
    """Always evaluated with the ends of the data, which shows if it depends on its grid."""

    def __init__(self, curves: CurvesAt, x: Array, params: Array):
        self.curves, self.params, self.ends = curves, params, np.array([x.min(), x.max()])
        self.span = float(np.ptp(x)) or 1.0
        self.nodes = np.union1d(
            np.quantile(x, np.linspace(0, 1, 200)), np.linspace(x.min(), x.max(), 400)
        )
        expected = curves(x, params)
        if expected.shape[1] != len(x):
            raise ValueError("calibrate needs a curve with one real response.")
        self.at_ends = expected[0, [x.argmin(), x.argmax()]]
        self.slack = 1e-5 * np.abs(expected).max()
        if np.isfinite(expected).all() and np.isnan(self(self.nodes)).all():
            raise ValueError(
                "calibrate needs the model between the data, but its values there depend on which "
                "other x it is given. Remove sums or maxima over x from it."
            )

    def __call__(self, x: Array, params: Array | None = None) -> Array:
        grid, places = np.unique(np.r_[self.ends, x], return_inverse=True)
        values = self.curves(grid, self.params if params is None else params)[:, places]
        if params is None and not (np.abs(values[0, :2] - self.at_ends) <= self.slack).all():
            values[:] = np.nan
        return values[:, 2:]

    def _refined(self, low: float, high: float, level: float) -> float:
        for _ in range(9):
            x = np.linspace(low, high, 65)
            gap = self(x)[0] - level
            place = _crossings(gap).argmax()
            low, high = x[place : place + 2]
        # A pole, or a step, changes sign too.
        return (low + high) / 2 if abs(gap[place]) <= self.slack else np.nan

    def roots(self, level: float) -> tuple[list[float], bool]:
        """Those among the data, and True; or else the nearest beyond them, and False."""
        out, (low, high) = self.span * np.geomspace(1e-6, _FAR, 300), self.ends
        to_zero = low * (1 - np.geomspace(1, 1e-12, 200)) if low > 0 else []
        beyond = [np.r_[high, high + out], low - np.unique(np.r_[0, out, to_zero])]
        for grids in ([self.nodes], beyond):
            roots = [
                self._refined(x[place], x[place + 1], level)
                for x in grids
                for place in np.flatnonzero(_crossings(self(x)[0] - level))[:4]
            ]
            distinct = np.unique(np.round(np.array(roots) / self.span, 9), return_index=True)[1]
            if roots := [roots[k] for k in distinct if np.isfinite(roots[k])]:
                if grids is not beyond:
                    return roots, True
                return [min(roots, key=lambda x: max(low - x, x - high))], False
        return [], False

    def near(self, root: float, level: float) -> Callable[[Array], Array]:
        """The crossing nearest to this one, as a function of the parameters."""
        size = min(abs(root), self.span) or self.span
        out = np.geomspace(
            1e-7 * max(size, 1e-3 * abs(root), 1e-9 * self.span), 30 * self.span, 220
        )
        x = np.r_[root - out[::-1], root, root + out]
        x = x[np.r_[np.isfinite(self(x[:220])[0]), True, np.isfinite(self(x[221:])[0])]]

        def crossing(params: Array) -> Array:
            gap = self(x, params) - level
            places = x[:-1] + np.diff(x) * gap[:, :-1] / (gap[:, :-1] - gap[:, 1:])
            places = np.where(_crossings(gap), places, np.inf)
            nearest = np.take_along_axis(places, np.abs(places - root).argmin(axis=1)[:, None], 1)
            return np.where(np.isfinite(nearest), nearest, np.nan)

        return crossing


def calibrate_curves(
    spread: Spread, curves: CurvesAt, x_of: Callable[[int], Array], levels: Array, tail: float
) -> Estimate:
    """For each fit, whose data lie at `x_of(row)`, and each level."""
    found = np.full((4, len(spread.params), levels.size), np.nan)
    doubts: dict[str, list[float]] = {}
    for row in np.flatnonzero(np.isfinite(spread.params).all(axis=1)):
        curve = _Curve(curves, x_of(int(row)), spread.params[[row]])
        for column, level in enumerate(levels.ravel()):
            roots, inside = curve.roots(level)
            if roots:
                found[:, row, column] = np.ravel(
                    spread.row(int(row)).of(curve.near(roots[0], level), tail)
                )
            if np.isfinite(level) and (len(roots) != 1 or not inside):
                doubt = (
                    "reaches {} more than once; the least x is given"
                    if inside
                    else (
                        "reaches {} only beyond the data, so x is extrapolated"
                        if roots
                        else "never reaches {}, so x is NaN"
                    )
                )
                doubts.setdefault(doubt, []).append(level)
    for doubt, which in doubts.items():
        more = f" (and {len(which) - 1} more)" * (len(which) > 1)
        warn("The curve " + doubt.format(f"y = {which[0]:g}{more}") + ".")
    return Estimate(*found).reshaped(spread.shape + levels.shape)
