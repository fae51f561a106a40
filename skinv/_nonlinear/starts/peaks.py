"""A start for a sum of peaks: place one where it helps most, fit, and go on; then move the idle."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skinv._core.reductions import row_dot
from skinv._core.typing import Array
from skinv._nonlinear.local.differences import best_slopes
from skinv._nonlinear.local.fitting import fit
from skinv._nonlinear.local.solution import Settings, Solution
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.patterns import serial_correlation

from .finishing import conventional_twins, made_feasible
from .search import LOOPED_BUDGET, StartSearch
from .surrogate import as_squares, in_natural_units

_SETTINGS = Settings(max_iter=25, tol=1e-3, exact=False, scouting=True)
_MOST_POINTS, _BRANCHES, _MOST_MENDINGS = 400, 3, 6


class PeakTerm(NamedTuple):
    """The places of its height, centre, width and any other parameter; and its shape."""

    places: list[int]
    profile: Callable[[Array], Array]


def peaks_of(problem: Problem) -> list[PeakTerm]:
    """Those terms of a ready-made model that are peaks with a free height."""
    names, free = problem.space.names, problem.space.free
    declared = getattr(problem.model.function, "_peaks", ())
    peaks = [
        PeakTerm([names.index(name) for name in own], profile)
        for own, profile in declared
        if set(own) <= set(names)
    ]
    return [peak for peak in peaks if peak.places[0] in free]


def has_peaks(problem: Problem) -> bool:
    data = problem.data
    plain = data.X.shape[1] == 1 and data.response_of_value is None and problem.has_curve
    return plain and bool(peaks_of(problem)) and bool(np.ptp(data.X[data.row_of_value]))


class _Placing:
    """Works on theta in natural units. A peak that is not placed has a height of zero."""

    def __init__(self, problem: Problem):
        self.problem, space, data = problem, problem.space, problem.data
        self.x, self.open = data.X[data.row_of_value, 0], space.not_given()
        self.span, self.gap = np.ptp(self.x), np.median(np.diff(np.unique(self.x)))
        position = {int(index): row for row, index in enumerate(space.free)}
        self.peaks = peaks_of(problem)
        self.rows: list[list[Any]] = [
            [position.get(place) for place in peak.places[:3]] for peak in self.peaks
        ]
        squares = as_squares(problem, problem.objective())
        lower, upper = squares.lower.copy(), squares.upper.copy()
        for height, centre, width in self.rows:
            lower[height], upper[height] = min(lower[height, 0], 0), max(upper[height, 0], 0)
            # A peak that shrinks onto one datum, or drifts off, would never come back.
            for row, low, high in (
                (centre, self.x.min() - 0.2 * self.span, self.x.max() + 0.2 * self.span),
                (width, 0.4 * self.gap, self.span),
            ):
                if row is not None and self.open[row] and low < upper[row] and high > lower[row]:
                    lower[row], upper[row] = max(lower[row, 0], low), min(upper[row, 0], high)
        self.is_guided = [
            row is None
            or not self.open[row]
            or squares.lower[row, 0] > self.x.min()
            or squares.upper[row, 0] < self.x.max()
            for _, row, _ in self.rows
        ]
        self.objective = replace(squares, lower=lower, upper=upper)
        self.owner = np.full(len(lower), -1)
        for number, peak in enumerate(self.peaks):
            self.owner[np.isin(space.free, peak.places)] = number
        unit = problem.standardise(np.ones((1, problem.model.size)))
        self.unit = (
            unit if squares.factor is None else unit * squares.factor[:, : squares.n_data]
        )[0]

    def background(self) -> Array:
        theta = np.clip(self.problem.start, self.objective.lower, self.objective.upper)
        theta[[rows[0] for rows in self.rows]] = 0
        if not (wanted := (self.owner < 0) & self.open).any():
            return theta
        space = replace(self.problem.space, start=self.problem.space.to_params(theta)[:, 0])
        search = StartSearch(replace(self.problem, space=space), self.objective, wanted)
        search.effort = replace(search.effort, n_rounds=1)
        return found[:, :1] if (found := search.run(None)).size else theta

    def _descend(self, thetas: list[Array], placed: list[frozenset[int]]) -> Solution:
        pinned = np.array([~np.isin(self.owner, [-1, *some]) for some in placed]).T
        # A width that is tied to a placed peak's must move with it.
        for tie in self.problem.space.ties:
            pinned[np.isin(self.problem.space.free, tie.sources)] = False
        return fit(self.objective, np.hstack(thetas), _SETTINGS, pinned=pinned, persist=False)

    def _grid(self, number: int, theta: Array) -> tuple[Array, Array]:
        """Centres and widths that this peak may take."""
        params, (_, centre, width) = self.problem.space.to_params(theta)[:, 0], self.rows[number]
        places, (lower, upper) = (
            self.peaks[number].places,
            (self.objective.lower, self.objective.upper),
        )
        widths = np.geomspace(max(self.gap, self.span / _MOST_POINTS), self.span / 3, 10)
        if width is not None:
            widths = (
                np.clip(widths, lower[width], upper[width])
                if self.open[width]
                else self.problem.start[width]
            )
        elif not self.problem.space.ties:
            widths = params[places[2:3]]
        pairs = []
        for size in np.unique(widths):
            count = int(np.clip(1.5 * self.span / size, 12, _MOST_POINTS))
            centres = params[places[1:2]]
            if centre is not None:
                centres = np.clip(
                    np.linspace(self.x.min(), self.x.max(), count), lower[centre], upper[centre]
                )
                centres = np.unique(centres) if self.open[centre] else self.problem.start[centre]
            pairs.append(np.broadcast_arrays(centres, size))
        return tuple(np.hstack(pairs))

    def _additions(self, theta: Array, number: int, sign: float) -> Iterator[Array]:
        """With this peak where it explains most of what the others, if they moved, could not."""
        objective, data = self.objective, slice(0, self.objective.n_data)
        values = objective.values(theta)
        columns = best_slopes(objective, theta, values, goal=1e-3).columns[:, 0, data]
        idle = [k for k, rows in enumerate(self.rows) if not theta[rows[0], 0]]
        basis = np.linalg.qr(
            np.nan_to_num(columns[~np.isin(self.owner, idle) & columns.any(axis=1)]).T
        )[0]
        residual = (objective.target - values)[0, data]
        centres, widths = self._grid(number, theta)
        curves = (
            self.peaks[number].profile((self.x - centres[:, None]) / widths[:, None]) * self.unit
        )
        own, along = row_dot(curves, curves), curves @ basis
        norm = own - row_dot(along, along) + 0.02 * own + 1e-300
        height = (curves @ residual - along @ (residual @ basis)) / norm
        row = self.rows[number][0]
        allowed = np.clip(height, objective.lower[row], objective.upper[row])
        gain = np.where((sign * allowed >= 0) & (allowed != 0), height**2 * norm, -1)
        for _ in range(_BRANCHES):
            best, trial = gain.argmax(), theta.copy()
            for place, value in zip(
                self.rows[number], (allowed[best], centres[best], widths[best])
            ):
                if place is not None:
                    trial[place] = value
            yield self._with_shape(trial, number, widths[best])
            gain[np.abs(curves @ curves[best]) > 0.6 * np.sqrt(own * own[best])] = -2

    def _with_shape(self, theta: Array, number: int, width: float) -> Array:
        space = self.problem.space
        for row in np.flatnonzero((self.owner == number) & self.open):
            if space.names[space.free[row]].endswith(("gamma", "fraction")):
                theta[row] = 0.5 * (width if space.names[space.free[row]].endswith("gamma") else 1)
        return np.clip(theta, self.objective.lower, self.objective.upper)

    def _splits(self, theta: Array, number: int, placed: frozenset[int]) -> Iterator[Array]:
        """With this peak as one half of another, which may have covered two."""
        for other in placed:
            pair = self.rows[other], self.rows[number]
            if None not in pair[0] + pair[1] and self.open[pair[0] + pair[1]].all():
                (height, centre, width), trial = theta[pair[0], 0], theta.copy()
                for rows, side in zip(pair, (-0.7, 0.7)):
                    trial[rows, 0] = 0.75 * height, centre + side * width, 0.65 * width
                yield self._with_shape(trial, number, 0.65 * width)

    def _kind(self, number: int) -> tuple[Any, ...]:
        own = self.owner == number
        parts = (self.objective.lower, self.objective.upper, self.problem.start, self.open)
        return self.peaks[number].profile, *(part[own].tobytes() for part in parts)

    def _best_with_one_more(
        self, bases: list[tuple[Array, frozenset[int]]], sign: float
    ) -> tuple[Array, frozenset[int], float]:
        thetas, sets = [], []
        for theta, placed in bases:
            waiting = {
                self._kind(k): k for k in reversed(range(len(self.peaks))) if k not in placed
            }
            # A peak whose place the user has told of goes first, so that no other takes it.
            for number in [k for k in waiting.values() if self.is_guided[k]] or waiting.values():
                for trial in (
                    *self._additions(theta, number, sign),
                    *self._splits(theta, number, placed),
                ):
                    thetas.append(trial)
                    sets.append(placed | {number})
        runs = self._descend(thetas, sets)
        best = runs.cost.argmin()
        return runs.theta[:, [best]], sets[best], runs.cost[best]

    def _exchanges(self, theta: Array) -> Iterator[Array]:
        """Two peaks of different shapes in each other's place."""
        for one, other in itertools.combinations(range(len(self.peaks)), 2):
            pairs = [
                p
                for p in zip(self.rows[one], self.rows[other])
                if None not in p and self.open[list(p)].all()
            ]
            if self._kind(one) != self._kind(other) and len(pairs) > 1:
                trial = theta.copy()
                trial[np.array(pairs)] = theta[np.array(pairs)[:, ::-1]]
                yield np.clip(trial, self.objective.lower, self.objective.upper)

    def leaves_noise(self, theta: Array) -> bool:
        target, order = self.objective.target, self.problem.data.order_of_values
        residual = (target - self.objective.values(theta))[:, order]
        exact = np.sum(residual**2) <= 1e-16 * np.sum(target**2)
        return bool(
            exact
            or serial_correlation(residual)[0] < 1 / np.sqrt(len(order)) - len(theta) / len(order)
        )

    def run(self, theta: Array, sign: float) -> tuple[Array, float]:
        placed, everything = frozenset[int](), frozenset(range(len(self.peaks)))
        while placed != everything:
            theta, placed, cost = self._best_with_one_more([(theta, placed)], sign)
        for mending in range(_MOST_MENDINGS):
            if trials := list(self._exchanges(theta)):
                runs = self._descend(trials, [everything] * len(trials))
                if runs.cost.min() < cost * (1 - 1e-3):
                    theta, cost = runs.theta[:, [runs.cost.argmin()]], runs.cost.min()
                    continue
            if self.leaves_noise(theta):
                break
            # Those peaks are placed afresh that the others can best do without.
            without = [theta * (np.arange(len(theta)) != rows[0])[:, None] for rows in self.rows]
            rests = [everything - {number} for number in range(len(self.peaks))]
            runs = self._descend(without, rests)
            bases = [
                (runs.theta[:, [k]], rests[k]) for k in np.argsort(runs.cost)[: 2 if mending else 1]
            ]
            other, _, least = self._best_with_one_more(bases, sign)
            if least < cost * (1 - 1e-3):
                theta, cost = other, least
            elif mending:
                break
        return theta, cost


def place_peaks(problem: Problem) -> Array:
    """Parameters to start from."""
    natural = in_natural_units(problem)
    space = natural.space
    with problem.model.exploring(space.start, 100 * LOOPED_BUDGET):
        placing = _Placing(natural)
        theta = placing.background()
        residual = (placing.objective.target - placing.objective.values(theta))[0, : len(placing.x)]
        # Peaks stand out to one side. Only if that fails may they point both ways.
        sign, found = np.sign(np.sum((residual - residual.mean()) ** 3)), []
        for side in (sign, -sign, 0):
            found.append(placing.run(theta, side))
            if placing.leaves_noise(found[-1][0]):
                break
        costs = np.array([cost for _, cost in found]) * [1, 1.02, 1.05][: len(found)]
        theta = np.clip(found[costs.argmin()][0], *space.box)
        objective = natural.objective()
        linear = (placing.owner < 0) & placing.open
        theta = made_feasible(objective, conventional_twins(natural, objective, theta), linear)
    return space.to_params(theta)[:, 0]
