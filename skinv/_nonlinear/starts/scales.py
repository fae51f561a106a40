"""Values that a parameter might have, drawn from the scales of the data."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from skinv._core.typing import Array

from .features import Feature

# Further columns of X would only thin out the draws.
_MOST_COLUMNS = 6
# Uneven points get finer bins for their spectrum, while that stays below this many.
_MOST_BINS = 200_000
_MANY_CYCLES = 5


def _landmarks(x: Array, signal: Array) -> Array:
    """Where a signal along sorted x peaks, dips, and passes half way."""
    centred = signal - np.median(signal)
    smooth = centred
    if len(x) > 20:
        smooth = np.convolve(centred, np.ones(3 + 2 * (len(x) // 100)), "same")
    halfway = np.abs(signal - (signal.max() + signal.min()) / 2)
    return x[[smooth.argmax(), smooth.argmin(), np.abs(centred).argmax(), halfway.argmin()]]


def _frequencies(x: Array, signal: Array) -> Array:
    """The strongest angular frequencies, up to that which the points resolve."""
    span = x[-1] - x[0]
    if len(x) < 8:
        return np.array([2 * np.pi / span])
    gaps = np.diff(x)
    is_even = np.ptp(gaps) < 1e-3 * gaps.max()
    # Uneven points also resolve frequencies beyond half their mean rate, so they get finer bins.
    oversampling = 1 if is_even else 16
    wanted = round(span / np.median(gaps[gaps > 0]) * oversampling)
    bins = min(wanted, 16 * len(x), max(_MOST_BINS, len(x))) + 1
    place = np.rint((x - x[0]) / span * (bins - 1)).astype(int)
    centred = place - place.mean()
    detrended = signal - signal.mean() - centred * (centred @ signal) / (centred @ centred)
    # Padding with zeros places each peak of the spectrum to an eighth of a cycle.
    length = fft.next_fast_len(8 * bins, real=True)
    power = np.abs(fft.rfft(np.bincount(place, detrended), length))
    peaks = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
    best = peaks[np.argsort(-power[peaks])[:3]] if peaks.size else np.ones(1)
    # The strongest is listed twice, so that it is drawn twice as often.
    return 2 * np.pi * np.r_[best[0], best] * (bins - 1) / (length * span)


def _of_features(features: Sequence[Feature], column: int) -> tuple[Array, Array]:
    """Positions and lengths, of which the strongest feature's are listed thrice.

    A doublet may be stated by its middle, and by all or half of its splitting.
    """
    chosen = [*features[:1], *features[:1], *features]
    places = [feature.centre[column] for feature in chosen]
    lengths = [feature.width[column] for feature in chosen]
    if len(features) > 1 and (splitting := abs(places[3] - places[0])):
        places += [(places[0] + places[3]) / 2]
        lengths += [splitting, splitting / 2]
    return np.array(places), np.array(lengths)


class _Column(NamedTuple):
    x: Array  # sorted
    landmarks: Array
    frequencies: Array
    lengths: Array  # of the features, and between them


class DataScales:
    """X has a row for each entry of `y`, and `features` are those that stand out in them."""

    def __init__(self, X: Array, y: Array, features: Sequence[Feature] = ()):
        self.features = features
        self.y = y[y != 0] if y.any() else np.ones(1)
        self.y_range = float(np.ptp(y)) or abs(float(self.y[0]))
        self.columns: list[_Column] = []
        for index, unsorted in enumerate(X.T[:_MOST_COLUMNS]):
            order = np.argsort(unsorted, kind="stable")
            x, along_x = unsorted[order], y[order]
            if x[-1] > x[0]:
                places, lengths = _of_features(features, index)
                landmarks = np.r_[_landmarks(x, along_x), places]
                self.columns.append(_Column(x, landmarks, _frequencies(x, along_x), lengths))
        if not self.columns:
            # X is constant, so its size is the only scale that it has.
            self.columns.append(
                _Column(np.array([0.0, abs(X[0, 0]) or 1.0]), X[0], np.ones(1), np.empty(0))
            )

    def _for_column(self, rng: np.random.Generator, count: int, column: _Column) -> Array:
        """At least `count` values, from a mixture of the roles that a parameter may play.

        A value listed twice in `pick` is twice as likely.
        """
        x, landmarks, frequencies, lengths = column
        span = x[-1] - x[0]
        nonzero = x[x != 0]

        def pick(values: Any, n: int) -> Array:
            return np.asarray(values)[rng.integers(len(values), size=n)]

        def decades(low: float, high: float, n: int) -> Array:
            return 10 ** rng.uniform(low, high, n)

        def length(n: int) -> Array:
            of_span = span * decades(-np.log10(2 * len(x)), 0.5, n)
            drawn = np.where(
                rng.random(n) < 0.6, of_span, np.abs(pick(nonzero, n)) * decades(-0.5, 0.7, n)
            )
            if not lengths.size:
                return drawn
            return np.where(rng.random(n) < 0.4, pick(lengths, n) * decades(-0.1, 0.1, n), drawn)

        def position(n: int) -> Array:
            among = np.interp(rng.uniform(0, len(x) - 1, n), np.arange(len(x)), x)
            outside = np.where(
                rng.random(n) < 0.7,
                x[0] - span * decades(-2, 0.5, n),
                x[-1] + span * decades(-2, 0.5, n),
            )
            kinds = [0, 0, 1, 1, 1, 1, 1, 2] if lengths.size else [0, 0, 0, 1, 1, 2]
            return np.choose(pick(kinds, n), [among, pick(landmarks, n), outside])

        def of_y(n: int) -> Array:
            return np.where(rng.random(n) < 0.5, pick(self.y, n), self.y_range * decades(-1, 1, n))

        def periodic(n: int) -> Array:
            omega = pick(frequencies, n) * pick([1, 1, 1, 1, 0.5], n)
            return np.choose(pick([0, 1, 2], n), [omega, omega / (2 * np.pi), 2 * np.pi / omega])

        def logarithm(n: int) -> Array:
            size = np.where(rng.random(n) < 0.7, length(n), of_y(n))
            return np.log(np.abs(size)) * pick([1, 1, np.log10(np.e)], n)

        def compound(n: int) -> Array:
            of_x = length(n) ** pick([-3, -2, -2, -1, 0, 1, 2, 2], n)
            return of_x * of_y(n) ** pick([-1, 0, 0, 1], n) * decades(-1, 1, n)

        def far_beyond(n: int) -> Array:
            return np.abs(pick(nonzero, n)) ** pick([-1, 1, 1], n) * decades(0, 3, n)

        # The share of the draws, the chance of a minus sign, and the kind.
        kinds: list[tuple[float, float, Callable[[int], Array]]] = [
            (0.20, 0.25, lambda n: decades(-0.7, 0.7, n)),
            (0.16, 0.08, position),
            (0.15, 0.15, length),
            (0.15, 0.20, lambda n: 1 / length(n)),
            (0.05, 0.00, periodic),
            (0.06, 0.15, lambda n: of_y(n) ** pick([1, 1, -1], n)),
            (0.05, 0.35, logarithm),
            (0.09, 0.25, compound),
            (0.05, 0.25, far_beyond),
            (0.04, 0.25, lambda n: decades(-9, 9, n)),
        ]
        values = [kind(math.ceil(share * count)) for share, _, kind in kinds]
        chance = np.repeat([minus for _, minus, _ in kinds], [len(part) for part in values])
        return np.concatenate(values) * np.where(rng.random(len(chance)) < chance, -1, 1)

    def _telling(self) -> Array:
        """The few values that describe a wave or the two strongest features, along X[:, 0]."""
        places, lengths = _of_features(self.features[:2], 0)
        contrast = self.y_range / np.abs(self.y).max()
        omega = self._wave()
        waves = [omega, omega / (2 * np.pi), 2 * np.pi / omega] if omega else []
        return np.unique(np.r_[places, lengths, waves, contrast, 1])

    def _wave(self) -> float:
        """The strongest angular frequency, if its cycles are too many for a rough one to fit."""
        x, _, frequencies, _ = self.columns[0]
        return frequencies[0] if frequencies[0] * (x[-1] - x[0]) > 2 * np.pi * _MANY_CYCLES else 0

    def draw(self, rng: np.random.Generator, lower: Array, upper: Array, count: int) -> Array:
        """Of shape (n_params, count), inside the bounds, which are columns."""
        each = math.ceil(len(lower) * count / len(self.columns))
        pool = np.concatenate([self._for_column(rng, each, column) for column in self.columns])
        values = rng.permutation(pool)[: len(lower) * count].reshape(len(lower), count)
        if len(self.features) > 1 or self._wave():
            # A multiplet fits only if several values are right at once, so some draws have only
            # these. Without them, a doublet stated by its middle and splitting is never found.
            telling = rng.choice(self._telling(), values.shape)
            values = np.where(rng.random(count) < 0.3, telling, values)
        if np.isinf(lower).all() and np.isinf(upper).all():
            return values
        # A value that is out of bounds changes its sign. Failing that, it is drawn evenly in a
        # finite box, as a fifth of all are, or is taken as the distance from the one bound.
        values = np.where((values > lower) & (values < upper), values, -values)
        beyond = np.where(np.isfinite(lower), lower + np.abs(values), upper - np.abs(values))
        boxed = np.isfinite(upper - lower)
        inside = (values > lower) & (values < upper) & ~(boxed & (rng.random(count) < 0.2))
        in_box = lower + (upper - lower) * rng.random(values.shape)
        return np.where(inside, values, np.where(boxed, in_box, beyond))
