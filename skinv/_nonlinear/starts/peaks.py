"""A start for a sum of peaks, by greedy pursuit.

One peak at a time is placed where it helps most, and all that are placed are fitted. While the
residuals then show a pattern, peaks are exchanged, or taken out and placed again.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skinv._core.model.parameters import Origin
from skinv._core.reductions import row_dot
from skinv._core.typing import Array
from skinv._nonlinear.local.differences import best_slopes
from skinv._nonlinear.local.fitting import fit
from skinv._nonlinear.local.solution import Settings, Solution
from skinv._nonlinear.problem.objective import Objective
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.patterns import FAINT, has_pattern

from .features import Feature
from .search import LOOPED_BUDGET, StartSearch
from .surrogate import (
    SAMPLED_ROWS,
    as_squares,
    data_weights,
    features_of,
    in_natural_units,
    made_feasible,
    on_fewer_rows,
)
from .twins import conventional_twins

_SETTINGS = Settings(max_iter=25, tol=1e-3, exact=False, rough_only=True)
_MOST_CENTRES = 400
_MOST_REVISIONS = 6
# Peaks that overlap need more rows than a plain curve does.
_SAMPLED_ROWS = 2 * SAMPLED_ROWS
# All labellings of up to six peaks are screened, and the best of them fitted.
_MOST_LABELLINGS = 720
_FITTED_LABELLINGS = 24
# A revision must lower the cost by more than the tolerance of the descents.
_CLEAR_GAIN = 1 - _SETTINGS.tol


class PeakTerm(NamedTuple):
    """The places of its height, centre, width and any other parameter; and its shape."""

    places: list[int]
    profile: Callable[[Array], Array]


def peaks_of(problem: Problem) -> list[PeakTerm]:
    """Those terms of a ready-made model that are peaks with a free height."""
    names = problem.space.names
    declared = getattr(problem.model.function, "_peaks", ())
    peaks = [
        PeakTerm([names.index(name) for name in own], profile)
        for own, profile in declared
        if set(own) <= set(names)
    ]
    return [peak for peak in peaks if peak.places[0] in problem.space.free]


def has_peaks(problem: Problem) -> bool:
    data = problem.data
    plain = data.X.shape[1] == 1 and data.response_of_value is None and problem.has_curve
    return plain and bool(peaks_of(problem)) and bool(np.ptp(data.X[data.row_of_value]))


class _Placing:
    """Works on theta in natural units. A peak that is not placed has a height of zero."""

    def __init__(self, problem: Problem, features: Sequence[Feature], spacing: float):
        space, data = problem.space, problem.data
        self.problem = problem
        self.open = space.not_given()
        self.x = data.X[data.row_of_value, 0]
        self.span = np.ptp(self.x)
        self.spacing = spacing
        self.features = features
        self.peaks = peaks_of(problem)
        # The rows of theta for each peak's height, centre and width; None for one that is not free.
        row_of = {int(index): row for row, index in enumerate(space.free)}
        self.rows: list[list[Any]] = [
            [row_of.get(place) for place in peak.places[:3]] for peak in self.peaks
        ]
        # The peak that each row of theta belongs to, or -1 for the background.
        self.owner = np.full(len(space.free), -1)
        for number, peak in enumerate(self.peaks):
            self.owner[np.isin(space.free, peak.places)] = number
        squares = as_squares(problem, problem.objective())
        self.objective = self._confined(squares)
        self.weights = data_weights(problem, squares)[0]
        self.is_guided = [self._is_guided(centre, squares) for _, centre, _ in self.rows]

    def _confined(self, squares: Objective) -> Objective:
        """With bounds that allow a height of zero, and keep each peak near the data."""
        lower, upper = squares.lower.copy(), squares.upper.copy()
        # A peak that drifts off, or shrinks onto one datum, would never come back.
        centre_range = self.x.min() - 0.2 * self.span, self.x.max() + 0.2 * self.span
        width_range = 0.4 * self.spacing, self.span
        for height, centre, width in self.rows:
            lower[height] = min(lower[height, 0], 0)
            upper[height] = max(upper[height, 0], 0)
            for row, (low, high) in ((centre, centre_range), (width, width_range)):
                if row is not None and self.open[row] and low < upper[row] and high > lower[row]:
                    lower[row] = max(lower[row, 0], low)
                    upper[row] = min(upper[row, 0], high)
        return replace(squares, lower=lower, upper=upper)

    def _is_guided(self, centre: int | None, squares: Objective) -> bool:
        """Whether the user has said where a peak lies: by a value, a tie or bounds."""
        if centre is None or not self.open[centre]:
            return True
        return bool(
            squares.lower[centre, 0] > self.x.min() or squares.upper[centre, 0] < self.x.max()
        )

    def _clipped(self, theta: Array) -> Array:
        return np.clip(theta, self.objective.lower, self.objective.upper)

    def background(self) -> Array:
        """Theta with no peak placed, and the other terms fitted to the data."""
        theta = self._clipped(self.problem.start)
        theta[[rows[0] for rows in self.rows]] = 0
        wanted = (self.owner < 0) & self.open
        if not wanted.any():
            return theta
        space = replace(self.problem.space, start=self.problem.space.to_params(theta)[:, 0])
        search = StartSearch(replace(self.problem, space=space), self.objective, wanted)
        search.effort = replace(search.effort, n_rounds=1)
        found = search.run(None)
        return found[:, :1] if found.size else theta

    def _descend(self, thetas: list[Array], placed: list[frozenset[int]]) -> Solution:
        """Fit the background and the placed peaks of each trial."""
        pinned = np.array([~np.isin(self.owner, [-1, *some]) for some in placed]).T
        # A width that is tied to a placed peak's must move with it.
        for tie in self.problem.space.ties:
            pinned[np.isin(self.problem.space.free, tie.sources)] = False
        return fit(self.objective, np.hstack(thetas), _SETTINGS, pinned=pinned, persist=False)

    def _allowed(self, row: int, values: Array) -> Array:
        """These values for a free parameter, within its bounds; or the user's start for it."""
        if not self.open[row]:
            return self.problem.start[row]
        return np.unique(np.clip(values, self.objective.lower[row], self.objective.upper[row]))

    def _grid(self, number: int, theta: Array) -> tuple[Array, Array]:
        """Pairs of a centre and a width that this peak may take."""
        params = self.problem.space.to_params(theta)[:, 0]
        places = self.peaks[number].places
        _, centre_row, width_row = self.rows[number]
        widths = np.geomspace(max(self.spacing, self.span / _MOST_CENTRES), self.span / 3, 10)
        if width_row is not None:
            widths = self._allowed(width_row, widths)
        elif not self.problem.space.ties:
            widths = params[places[2:3]]
        pairs = []
        for width in np.unique(widths):
            centres = params[places[1:2]]
            if centre_row is not None:
                # Centres lie two thirds of a width apart, so that no peak falls between them.
                count = int(np.clip(1.5 * self.span / width, 12, _MOST_CENTRES))
                centres = self._allowed(centre_row, np.linspace(self.x.min(), self.x.max(), count))
            pairs.append(np.broadcast_arrays(centres, width))
        if centre_row is not None and width_row is not None:
            # These may be too narrow for the grid.
            for feature in self.features:
                centre = self._allowed(centre_row, feature.centre)
                pairs.append((centre, self._allowed(width_row, feature.width)))
        return tuple(np.hstack(pairs))

    def _gain(self, theta: Array, number: int) -> Array:
        """What this peak is multiplied by in the objective: the weights, and any factor."""
        params = self.problem.space.to_params(theta).repeat(2, axis=1)
        height, centre, width = self.peaks[number].places[:3]
        # So wide a peak is flat.
        params[[height, centre, width]] = [0, 1], [self.x[0]] * 2, [1e9 * self.span] * 2
        size = np.abs(self.problem.data.values).max() or 1.0
        params[height] *= size
        without, with_peak = self.problem.data.noise.select(self.problem.model(params))
        return np.nan_to_num((with_peak - without) / size) * self.weights

    def _linearised(self, theta: Array) -> tuple[Array, Array]:
        """The residual, and an orthonormal basis of the changes that the placed terms can make."""
        data = slice(0, self.objective.n_data)
        values = self.objective.values(theta)
        slopes = best_slopes(self.objective, theta, values, goal=1e-3).columns[:, 0, data]
        unplaced = [k for k, rows in enumerate(self.rows) if not theta[rows[0], 0]]
        active = ~np.isin(self.owner, unplaced) & slopes.any(axis=1)
        basis = np.linalg.qr(np.nan_to_num(slopes[active]).T)[0]
        return (self.objective.target - values)[0, data], basis

    def _addition(self, theta: Array, number: int, sign: float) -> Array:
        """With this peak where it explains most of what the others, if they moved, could not."""
        residual, basis = self._linearised(theta)
        centres, widths = self._grid(number, theta)
        profile = self.peaks[number].profile
        gain = self._gain(theta, number)
        curves = profile((self.x - centres[:, None]) / widths[:, None]) * gain
        squares = row_dot(curves, curves)
        along = curves @ basis
        # Least squares for the height, orthogonal to the basis. A ridge term holds back a curve
        # that lies nearly within it.
        norm = squares - row_dot(along, along) + 0.02 * squares + 1e-300
        height = (curves @ residual - along @ (residual @ basis)) / norm
        row = self.rows[number][0]
        allowed = np.clip(height, self.objective.lower[row], self.objective.upper[row])
        is_usable = (sign * np.sign(gain @ self.weights) * allowed >= 0) & (allowed != 0)
        best = np.where(is_usable, height**2 * norm, -1).argmax()
        trial = theta.copy()
        for place, value in zip(self.rows[number], (allowed[best], centres[best], widths[best])):
            if place is not None:
                trial[place] = value
        return self._with_shape(trial, number, widths[best])

    def _with_shape(self, theta: Array, number: int, width: float) -> Array:
        """With a Voigt or pseudo-Voigt peak half way between a Gaussian and a Lorentzian."""
        space = self.problem.space
        for row in np.flatnonzero((self.owner == number) & self.open):
            name = space.names[space.free[row]]
            if name.endswith("gamma"):
                theta[row] = 0.5 * width
            elif name.endswith("fraction"):
                theta[row] = 0.5
        return self._clipped(theta)

    def _splits(self, theta: Array, number: int, placed: frozenset[int]) -> Iterator[Array]:
        """With this peak as one half of another, which may have covered two.

        Without these trials, 3 of 90 random spectra with overlapping peaks end in a worse minimum.
        """
        for other in placed:
            pair = self.rows[other], self.rows[number]
            if None not in pair[0] + pair[1] and self.open[pair[0] + pair[1]].all():
                height, centre, width = theta[pair[0], 0]
                trial = theta.copy()
                # The halves have about the area and the spread of the whole.
                for rows, side in zip(pair, (-0.7, 0.7)):
                    trial[rows, 0] = 0.75 * height, centre + side * width, 0.65 * width
                yield self._with_shape(trial, number, 0.65 * width)

    def _kind(self, number: int) -> tuple[Any, ...]:
        """A key that is equal for peaks that are interchangeable."""
        own = self.owner == number
        parts = (self.objective.lower, self.objective.upper, self.problem.start, self.open)
        return self.peaks[number].profile, *(part[own].tobytes() for part in parts)

    def _best_with_one_more(
        self, bases: list[tuple[Array, frozenset[int]]], sign: float
    ) -> tuple[Array, frozenset[int], float]:
        """Theta, its placed peaks and its cost, for the best addition to any of the bases."""
        thetas, sets = [], []
        for theta, placed in bases:
            # Of interchangeable peaks, only the first is tried.
            waiting = {
                self._kind(k): k for k in reversed(range(len(self.peaks))) if k not in placed
            }
            # A peak that the user has guided goes first, so that no other takes its place.
            guided = [k for k in waiting.values() if self.is_guided[k]]
            for number in guided or waiting.values():
                addition = self._addition(theta, number, sign)
                for trial in (addition, *self._splits(theta, number, placed)):
                    thetas.append(trial)
                    sets.append(placed | {number})
        runs = self._descend(thetas, sets)
        best = runs.cost.argmin()
        return runs.theta[:, [best]], sets[best], runs.cost[best]

    def _exchanges(self, theta: Array) -> Iterator[Array]:
        """Two peaks of different shapes in each other's place.

        Without these trials, 6 of 30 random spectra of mixed shapes end in a worse minimum.
        """
        for one, other in itertools.combinations(range(len(self.peaks)), 2):
            pairs = [
                p
                for p in zip(self.rows[one], self.rows[other])
                if None not in p and self.open[list(p)].all()
            ]
            if self._kind(one) != self._kind(other) and len(pairs) > 1:
                trial = theta.copy()
                trial[np.array(pairs)] = theta[np.array(pairs)[:, ::-1]]
                yield self._clipped(trial)

    def leaves_noise(self, theta: Array) -> bool:
        target = self.objective.target
        residual = self.problem.data.in_order(target - self.objective.values(theta))
        # These rough descents get no closer to exact data than eight digits.
        exact = np.sum(residual**2) <= 1e-16 * np.sum(target**2)
        return bool(exact or not has_pattern(residual, len(theta), FAINT)[0])

    def _placed_again(self, theta: Array, sign: float, n_tried: int) -> tuple[Array, float]:
        """The best result of taking out one of the least needed peaks, and placing it afresh.

        Without this, 2 of 30 random spectra of mixed shapes end in a worse minimum.
        """
        everything = frozenset(range(len(self.peaks)))
        others = [everything - {number} for number in range(len(self.peaks))]
        without = [theta.copy() for _ in self.peaks]
        for trial, (height, _, _) in zip(without, self.rows):
            trial[height] = 0
        runs = self._descend(without, others)
        bases = [(runs.theta[:, [k]], others[k]) for k in np.argsort(runs.cost)[:n_tried]]
        theta, _, cost = self._best_with_one_more(bases, sign)
        return theta, cost

    def run(self, theta: Array, sign: float) -> tuple[Array, float]:
        """Theta with every peak placed, and its cost. Peaks point to this side (0: to either)."""
        placed: frozenset[int] = frozenset()
        while len(placed) < len(self.peaks):
            theta, placed, cost = self._best_with_one_more([(theta, placed)], sign)
        for revision in range(_MOST_REVISIONS):
            exchanges = list(self._exchanges(theta))
            if exchanges:
                runs = self._descend(exchanges, [placed] * len(exchanges))
                if runs.cost.min() < cost * _CLEAR_GAIN:
                    theta, cost = runs.theta[:, [runs.cost.argmin()]], runs.cost.min()
                    continue
            if self.leaves_noise(theta):
                break
            other, other_cost = self._placed_again(theta, sign, n_tried=2 if revision else 1)
            if other_cost < cost * _CLEAR_GAIN:
                theta, cost = other, other_cost
            elif revision:
                break
        return theta, cost


def place_peaks(problem: Problem, known: Array | None = None) -> Array:
    """Parameters to start from. What the `known` ones leave unexplained gets special attention."""
    natural = in_natural_units(problem)
    space = natural.space
    spacing = np.median(np.diff(np.unique(natural.data.X[natural.data.row_of_value])))
    count = len(peaks_of(problem)) + 2
    features = features_of(natural, count)
    if known is not None:
        features += features_of(natural, count, known)
    with problem.model.exploring(space.start, 100 * LOOPED_BUDGET):
        natural = on_fewer_rows(natural, space.generic_point()[:, None], features, _SAMPLED_ROWS)
    with natural.model.exploring(space.start, 100 * LOOPED_BUDGET):
        placing = _Placing(natural, features, spacing)
        theta = placing.background()
        residual = (placing.objective.target - placing.objective.values(theta))[0, : len(placing.x)]
        # Peaks stand out to one side. Only if that fails may they point both ways.
        sign = np.sign(np.sum((residual - residual.mean()) ** 3))
        found = []
        for side in (sign, -sign, 0):
            found.append(placing.run(theta, side))
            if placing.leaves_noise(found[-1][0]):
                break
        # The less likely directions must fit clearly better.
        costs = np.array([cost for _, cost in found]) * [1, 1.02, 1.05][: len(found)]
        theta = np.clip(found[costs.argmin()][0], *space.box)
        objective = natural.objective()
        linear = (placing.owner < 0) & placing.open
        theta = made_feasible(objective, conventional_twins(natural, objective, theta), linear)
    return space.to_params(theta)[:, 0]


def _without_ties(problem: Problem) -> Problem:
    space = problem.space
    assert space.origin is not None
    lower, upper, origin = space.lower.copy(), space.upper.copy(), space.origin.copy()
    for tie in space.ties:
        lower[tie.index], upper[tie.index] = tie.limits
        origin[tie.index] = Origin.GUESSED
    start = np.clip(space.start, lower, upper)
    free = replace(space, start=start, lower=lower, upper=upper, origin=origin, ties=())
    return replace(problem, space=replace(free, constraints=None, n_own_constraints=0))


def _place_then_tie(problem: Problem, known: Array) -> Array:
    """Place the peaks freely, and then find which of them the ties are about.

    One at a time, a peak that others follow takes the most prominent place, which need not be its.
    """
    untied = _without_ties(problem)
    params = place_peaks(untied, known)
    peaks = peaks_of(untied)
    orders: Any = itertools.permutations(range(len(peaks)))
    if math.factorial(len(peaks)) > _MOST_LABELLINGS:
        rng = np.random.default_rng(0)
        orders = [
            range(len(peaks)),
            *(rng.permutation(len(peaks)) for _ in range(_MOST_LABELLINGS)),
        ]
    labelled = []
    for order in orders:
        labelled.append(params.copy())
        for peak, other in zip(peaks, order):
            count = len(peak.places) if peak.profile is peaks[other].profile else 3
            count = min(count, len(peaks[other].places))
            labelled[-1][peak.places[:count]] = params[peaks[other].places[:count]]

    natural = in_natural_units(problem)
    space = natural.space
    with problem.model.exploring(space.start, 100 * LOOPED_BUDGET):
        natural = on_fewer_rows(natural, params[:, None], features_of(natural, len(peaks)))
    with natural.model.exploring(space.start, 100 * LOOPED_BUDGET):
        squares = as_squares(natural, natural.objective())
        theta = np.clip(space.to_theta(np.transpose(labelled)), *space.box)
        theta = theta[:, np.argsort(squares.energy(theta))[:_FITTED_LABELLINGS]]
        runs = fit(squares, theta, _SETTINGS, persist=False)
    return space.to_params(runs.theta)[:, runs.cost.argmin()]


def other_placings(problem: Problem) -> Iterator[Callable[[Array], Array]]:
    """Further ways to a start, from the parameters of a fit that is in doubt."""
    if problem.space.ties:
        yield partial(_place_then_tie, problem)
    if len(problem.data.values) >= 2 * _SAMPLED_ROWS:
        yield partial(place_peaks, problem)
