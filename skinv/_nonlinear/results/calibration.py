"""Reading a fitted curve backwards: the x at which it reaches a level."""

from collections.abc import Callable

import numpy as np

from skinv._core.typing import Array
from skinv._core.warnings import warn

from .spread import Estimate, Linearised, Spread

# From x and rows of parameters to a row of values for each.
CurvesAt = Callable[[Array, Array], Array]
# How far beyond the data a crossing is sought, in spans of the data.
_FARTHEST = 1e3
# Values count as equal within this share of the curve's size, which allows for an ODE solver.
_RELATIVE_TOLERANCE = 1e-5
# Nine divisions into 64 parts narrow a bracket by 2**54, which is all that floats resolve.
_N_DIVISIONS = 9
_N_PARTS = 64
# One crossing is reported and a second earns a warning. The others allow for poles.
_MOST_CROSSINGS = 4


def _crossings(gap: Array) -> Array:
    """Whether the sign changes between each finite value and the next."""
    side = np.sign(gap)
    return (side[..., :-1] != side[..., 1:]) & np.isfinite(gap[..., :-1] + gap[..., 1:])


class _Curve:
    """One fitted curve, as a function of any x.

    It is always evaluated at the ends of the data too. If its values there change, the model
    depends on its grid, and the result is NaN.
    """

    def __init__(self, curves: CurvesAt, x: Array, params: Array):
        self.curves = curves
        self.params = params
        self.ends = np.array([x.min(), x.max()])
        self.span = float(np.ptp(x)) or 1.0
        # The grid covers the whole range, and is finer where the data are dense.
        self.grid = np.union1d(
            np.quantile(x, np.linspace(0, 1, 200)), np.linspace(x.min(), x.max(), 400)
        )
        expected = curves(x, params)
        if expected.shape[1] != len(x):
            raise ValueError("calibrate needs a curve with one real response.")
        self.at_ends = expected[0, [x.argmin(), x.argmax()]]
        self.tolerance = _RELATIVE_TOLERANCE * np.abs(expected).max()
        if np.isfinite(expected).all() and np.isnan(self(self.grid)).all():
            raise ValueError(
                "calibrate needs the model between the data, but its values there depend on which "
                "other x it is given. Remove sums or maxima over x from it."
            )

    def __call__(self, x: Array, params: Array | None = None) -> Array:
        grid, places = np.unique(np.r_[self.ends, x], return_inverse=True)
        values = self.curves(grid, self.params if params is None else params)[:, places]
        if params is None and not (np.abs(values[0, :2] - self.at_ends) <= self.tolerance).all():
            values[:] = np.nan
        return values[:, 2:]

    def _refined(self, low: float, high: float, level: float) -> float:
        """The root in this bracket, by dividing it again and again; NaN if there is none."""
        for _ in range(_N_DIVISIONS):
            x = np.linspace(low, high, _N_PARTS + 1)
            gap = self(x)[0] - level
            place = _crossings(gap).argmax()
            low, high = x[place : place + 2]
        # A pole, or a step, changes sign too.
        return (low + high) / 2 if abs(gap[place]) <= self.tolerance else np.nan

    def _roots_on(self, grids: list[Array], level: float) -> list[float]:
        """The distinct roots that these grids bracket, in rising order."""
        roots = [
            self._refined(x[place], x[place + 1], level)
            for x in grids
            for place in np.flatnonzero(_crossings(self(x)[0] - level))[:_MOST_CROSSINGS]
        ]
        # A root on a grid point is found from both sides.
        distinct = np.unique(np.round(np.array(roots) / self.span, 9), return_index=True)[1]
        return [roots[index] for index in distinct if np.isfinite(roots[index])]

    def roots(self, level: float) -> tuple[list[float], bool]:
        """Those among the data, and True; or else the nearest beyond them, and False."""
        if roots := self._roots_on([self.grid], level):
            return roots, True
        low, high = self.ends
        distances = self.span * np.geomspace(1e-6, _FARTHEST, 300)
        # A curve of log x does all its changing just above zero.
        towards_zero = low * (1 - np.geomspace(1, 1e-12, 200)) if low > 0 else []
        above = np.r_[high, high + distances]
        below = low - np.unique(np.r_[0, distances, towards_zero])
        roots = self._roots_on([above, below], level)
        return sorted(roots, key=lambda x: max(low - x, x - high))[:1], False

    def near(self, root: float, level: float) -> Callable[[Array], Array]:
        """The crossing nearest to this one, as a function of the parameters.

        It is interpolated on a geometric grid around the root. That is fine enough for the tiny
        steps of the delta method, and wide enough for bootstrap samples.
        """
        size = min(abs(root), self.span) or self.span
        finest = 1e-7 * max(size, 1e-3 * abs(root), 1e-9 * self.span)
        distances = np.geomspace(finest, 30 * self.span, 220)
        below, above = (
            side[np.isfinite(self(side)[0])] for side in (root - distances[::-1], root + distances)
        )
        x = np.r_[below, root, above]

        def crossing(params: Array) -> Array:
            gap = self(x, params) - level
            places = x[:-1] + np.diff(x) * gap[:, :-1] / (gap[:, :-1] - gap[:, 1:])
            places = np.where(_crossings(gap), places, np.inf)
            nearest = np.take_along_axis(places, np.abs(places - root).argmin(axis=1)[:, None], 1)
            return np.where(np.isfinite(nearest), nearest, np.nan)

        return crossing

    def _edge(self, inside: float, outside: float) -> float:
        """The last x at which the curve is defined, on the way from one to the other."""
        for _ in range(_N_DIVISIONS):
            x = np.linspace(inside, outside, _N_PARTS + 1)
            if not (place := np.isnan(self(x)[0]).argmax()):
                break
            inside, outside = x[place - 1 : place + 1]
        return inside

    def within_domain(self, root: float, ends: Array, is_symmetric: bool) -> Array:
        """An interval that does not pass the edge of the curve's domain, such as a dose of zero.

        A symmetric one is formed anew for the logarithm of the distance from that edge.
        """
        if not np.isfinite(ends).all() or not (is_outside := np.isnan(self(ends)[0])).any():
            return ends
        cut = np.array(
            [self._edge(root, end) if out else end for end, out in zip(ends, is_outside)]
        )
        edge = cut[is_outside][0]
        if not is_symmetric or is_outside.all() or edge == root:
            return cut
        return edge + (root - edge) * np.exp((ends - root) / (root - edge))


def _doubt(n_roots: int, inside: bool) -> str | None:
    """What to warn of, with a place for the level."""
    if not n_roots:
        return "never reaches {}, so x is NaN"
    if not inside:
        return "reaches {} only beyond the data, so x is extrapolated"
    return "reaches {} more than once; the least x is given" if n_roots > 1 else None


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
                own = np.ravel(spread.row(int(row)).of(curve.near(roots[0], level), tail))
                own[2:] = curve.within_domain(own[0], own[2:], isinstance(spread, Linearised))
                found[:, row, column] = own
            doubt = _doubt(len(roots), inside)
            if doubt and np.isfinite(level):
                doubts.setdefault(doubt, []).append(level)
    for doubt, which in doubts.items():
        more = f" (and {len(which) - 1} more)" if len(which) > 1 else ""
        warn("The curve " + doubt.format(f"y = {which[0]:g}{more}") + ".")
    return Estimate(*found).reshaped(spread.shape + levels.shape)
