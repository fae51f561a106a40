"""Drawing resamples: counts for the rows, or new data around the fitted values."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from skinv._core.arguments import check_count
from skinv._core.data.arrays import flatten, mask_of, unflatten
from skinv._core.data.fitted_noise import NoiseFilter
from skinv._core.data.labels import Groups
from skinv._core.data.observations import Data
from skinv._core.losses import SQUARED, Loss
from skinv._core.many.protocol import DataSets, FittedValues
from skinv._core.typing import Array

SCHEMES = ("pairs", "residual", "wild", "parametric", "block", "cluster")
# These draw counts for the rows. The others draw new data.
DRAW_ROWS = ("pairs", "cluster")
# Resamples are drawn in chunks of about this many values, since seeding a generator is slow.
_VALUES_PER_CHUNK = 20_000
_VALUES_PER_PART = 1_000_000
# The jackknife only estimates a skewness, for which this many refits are enough.
_MOST_JACKKNIFE_GROUPS = 200
# The residual of a datum that the fit passes through says nothing, so it grows tenfold at most.
MOST_LEVERAGE = 0.9
# The best length of a block grows as the cube root of the rows (Hall, Horowitz and Jing, 1995).
_BLOCK_FACTOR = 1.5
_MOST_COORDINATES = 10


def with_mask(sets: Array, mask: Array | None) -> Array:
    """Give every data set the mask of the original data."""
    if mask is None:
        return sets
    return np.ma.array(sets, mask=np.broadcast_to(mask.reshape(sets.shape[1:]), sets.shape))


def in_parts(count: int, width: int) -> Iterator[slice]:
    """Slices of `count` resamples, few enough to hold `width` values for each in memory."""
    size = max(_VALUES_PER_PART // width, 1)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


@dataclass
class Resampler:
    """Resample k depends on the seed and on k alone, however the work is divided.

    `fitted` is flat. `white` holds the standardised residuals of the values that count. New data
    are masked at `mask`, and rows are drawn within `strata`. Blocks run along `order`.
    """

    scheme: str
    seed: int
    data: Data
    fitted: Array
    white: Array
    noise_level: float = 1.0
    block_size: int = 1
    loss: Loss = SQUARED
    relative: bool = False
    loss_scale: float = 1.0
    mask: Array | None = None
    strata: Array | None = None
    noise_filter: NoiseFilter | None = None
    clusters: Array | None = None
    frequencies: Array | None = None
    order: Array | None = None

    def draw(self, part: slice) -> DataSets:
        size = max(_VALUES_PER_CHUNK // self.fitted.size, 1)
        first = part.start // size
        draw_chunk = self._draw_counts if self.scheme in DRAW_ROWS else self._draw_values
        chunks = [
            draw_chunk(np.random.default_rng([self.seed, chunk]), size)
            for chunk in range(first, math.ceil(part.stop / size))
        ]
        drawn = np.concatenate(chunks)[part.start - first * size : part.stop - first * size]
        if self.scheme in DRAW_ROWS:
            return DataSets(counts=drawn)
        return DataSets(with_mask(unflatten(drawn, self.data.y), self.mask))

    def _draw_counts(self, rng: np.random.Generator, count: int) -> Array:
        """How often each row occurs, in each of `count` resamples."""
        if self.clusters is not None:
            # Drawing one fewer than there are makes the variance unbiased (Rao and Wu, 1988).
            size = int(self.clusters.max()) + 1
            drawn = rng.multinomial(size - 1, np.full(size, 1 / size), count)
            return np.where(self.clusters >= 0, drawn[:, self.clusters], 0.0)
        if self.frequencies is not None:
            return _shares_drawn(rng, self.frequencies, self.frequencies.sum(), count)
        rows = np.unique(self.data.row_of_value)
        n_rows = len(self.data.y)
        if self.strata is None:
            picks = rows[rng.integers(len(rows), size=(count, len(rows)))]
        else:
            groups = Groups(self.strata[rows], int(self.strata.max()) + 1)
            within = rng.integers(groups.sizes[groups.codes], size=(count, len(rows)))
            picks = rows[groups.order[groups.starts[groups.codes] + within]]
        # With an offset for each resample, one call counts them all.
        picks += n_rows * np.arange(count)[:, None]
        counts = np.bincount(picks.ravel(), minlength=count * n_rows)
        return counts.reshape(count, -1).astype(float)

    def _draw_values(self, rng: np.random.Generator, count: int) -> Array:
        """Flat data around the fitted values, for each of `count` resamples."""
        noise = self.data.noise
        flat = np.tile(self.fitted, (count, 1))
        kept = slice(None) if noise.keep is None else noise.keep
        if self.loss.can_draw:
            # A weight counts as exposure, as it does in the standard errors.
            exposure = 1.0 if noise.weight is None else noise.weight
            flat[:, kept] = self.loss.draw(rng, flat[:, kept], exposure)
            return flat
        drawn = self._white_noise(rng, count).reshape(count, -1)
        if self.noise_filter is not None:
            drawn = self.noise_filter.colour(drawn)
        if self.relative:
            flat[:, kept] *= np.exp(noise.colour(drawn))
        else:
            flat[:, kept] += noise.colour(drawn)
        return flat

    def _white_noise(self, rng: np.random.Generator, count: int) -> Array:
        if self.scheme == "parametric":
            return self.noise_level * rng.standard_normal((count, self.white.size))
        rows = _by_row(self.white, self.data)
        n_rows = len(rows)
        if self.scheme == "wild":
            return rng.choice([-1.0, 1.0], size=(count, n_rows, 1)) * rows
        # This is the circular block bootstrap. Single residuals are blocks of length one.
        length = self.block_size if self.scheme == "block" else 1
        starts = rng.integers(n_rows, size=(count, math.ceil(n_rows / length), 1))
        picks = (starts + np.arange(length)).reshape(count, -1)[:, :n_rows] % n_rows
        if self.order is not None:
            picks = self.order[picks][:, self.order.argsort()]
        return (rows - self.loss.centre(rows, self.loss_scale))[picks]


def _by_row(values: Array, data: Data) -> Array:
    """The responses of a row stay together, unless masks have made the rows ragged."""
    widths = np.unique(data.row_of_value, return_counts=True)[1]
    return values.reshape(-1, widths[0] if (widths == widths[0]).all() else 1)


def _order_of_blocks(values: FittedValues, white: Array) -> Array:
    """That of the rows, or of a column of X along which the residuals are clearly more alike."""
    data = values.data
    residuals = _by_row(white - white.mean(), data)
    rows = _by_row(data.row_of_value, data)[:, 0]
    group = np.zeros(len(rows)) if values.strata is None else values.strata[rows]
    # The columns of a wide X are a kernel, and no coordinates.
    columns = list(data.X[rows].T) if data.X.shape[1] <= _MOST_COORDINATES else []
    orders = [np.lexsort([key, group]) for key in (rows, *columns)]
    likeness = np.array([np.sum(residuals[order[1:]] * residuals[order[:-1]]) for order in orders])
    # The rows lead by two standard errors of a correlation.
    likeness[0] += 2 * np.sum(residuals**2) / np.sqrt(residuals.size)
    return orders[likeness.argmax()]


def _frequencies(values: FittedValues) -> Array | None:
    """How many samples each row stands for, if a density is fitted to a frequency table."""
    data = values.data
    weight = data.noise.weight
    if values.loss.takes_y or weight is None or (weight != np.round(weight)).any():
        return None
    frequencies = np.zeros(len(data.y))
    frequencies[data.row_of_value] = weight
    return frequencies


def _shares_drawn(rng: np.random.Generator, frequencies: Array, size: float, count: int) -> Array:
    """For `count` draws of `size` samples: how many fall in each row, over its frequency."""
    drawn = rng.multinomial(int(size), frequencies / frequencies.sum(), count)
    return drawn / np.maximum(frequencies, 1)


def _restore_size(scheme: str, values: FittedValues, white: Array, dof: float) -> Array:
    """Fitting shrinks residuals, most where a datum has most leverage."""
    if scheme not in DRAW_ROWS and values.leverage is not None and values.adjusted is None:
        restored = values.loss.unshrink(white, values.leverage, values.noise_level)
        if restored is not None:
            return restored
        if scheme == "wild":
            # A wild residual stays in its place, so its own leverage restores it: the HC3 rule.
            return white / (1 - np.minimum(values.leverage(), MOST_LEVERAGE))
    return white * np.sqrt(white.size / dof) if dof > 0 else white


def _check_scheme_suits_loss(scheme: str, values: FittedValues) -> None:
    loss = values.loss
    if scheme in DRAW_ROWS or (scheme == "parametric" and loss.can_draw):
        return
    predicted = values.data.noise.select(values.predicted)
    with np.errstate(all="ignore"):
        if loss.depends_on_residuals_alone(values.data.values[None], predicted[None]):
            return
    raise ValueError(
        f"resample={scheme!r} adds noise to the fitted values, which makes no valid data for "
        f"loss={loss.name!r}: its residuals are not all alike, and would give such things as "
        "negative counts. Use resample="
        + ("'parametric' or 'pairs'." if loss.can_draw else "'pairs'.")
    )


def make_resampler(
    scheme: str,
    block_size: int | None,
    seed: int,
    values: FittedValues,
    n_params: int,
    y: Any,
    clusters: Array | None = None,
) -> Resampler:
    """`y` is the user's, whose mask the new data get."""
    _check_scheme_suits_loss(scheme, values)
    data = values.data
    fitted = values.predicted
    observed = flatten(data.y)
    with np.errstate(all="ignore"):
        residual = np.log(observed / fitted) if values.noise_is_relative else observed - fitted
        white = data.noise.whiten(residual)
    if values.noise_filter is not None:
        white = values.noise_filter.whiten(white[None])[0]
    dof = white.size - n_params if scheme in DRAW_ROWS else values.dof()
    needs_residuals = scheme not in DRAW_ROWS and not (scheme == "parametric" and data.noise.known)
    if needs_residuals and dof <= 0 and np.allclose(fitted, observed, rtol=1e-7, atol=0):
        raise ValueError(
            f"The fit passes through all {len(data.y)} sample(s), so there are no residuals to "
            "resample. Pass sigma and use resample='parametric'."
        )
    n_rows = len(np.unique(data.row_of_value))
    size = round(_BLOCK_FACTOR * np.cbrt(n_rows)) if block_size is None else block_size
    if scheme == "block":
        if check_count("block_size", size) >= max(n_rows, 2):
            raise ValueError(f"block_size must be less than the {n_rows} rows; got {size}.")
        # Each parameter takes up about one block's worth of the slow variation.
        dof = max(white.size - (white.size - dof) * size, dof / 2)
    white = _restore_size(scheme, values, white, dof)
    level = values.noise_level if values.loss.is_robust else float(np.sqrt(np.mean(white**2)))
    return Resampler(
        scheme,
        seed,
        data,
        fitted,
        white,
        noise_level=1.0 if data.noise.known else level,
        block_size=size,
        loss=values.loss,
        relative=values.noise_is_relative,
        # Weights change the unit of the standardised residuals, and so of the scale.
        loss_scale=values.loss_scale if data.noise.weight is None else level,
        mask=mask_of(y),
        strata=values.strata,
        noise_filter=values.noise_filter,
        clusters=clusters,
        frequencies=_frequencies(values) if clusters is None else None,
        order=_order_of_blocks(values, white) if scheme == "block" else None,
    )


@dataclass
class Jackknife:
    """Leaves out each row or cluster in turn; where they are many, random groups of them.

    From a table of `frequencies` it leaves out samples.
    """

    group_of_row: Array
    frequencies: Array | None = None

    @classmethod
    def of(cls, resampler: Resampler, rng: np.random.Generator) -> "Jackknife":
        data = resampler.data
        rows = np.unique(data.row_of_value)
        groups = np.full(len(data.y), -1)
        units = np.arange(len(rows)) if resampler.clusters is None else resampler.clusters[rows]
        groups[rows] = rng.permutation(units.max() + 1)[units] % _MOST_JACKKNIFE_GROUPS
        return cls(groups, resampler.frequencies)

    @property
    def size(self) -> int:
        if self.frequencies is not None:
            return int(min(self.frequencies.sum(), _MOST_JACKKNIFE_GROUPS))
        return int(self.group_of_row.max()) + 1

    def draw(self, part: slice) -> DataSets:
        if self.frequencies is not None:
            size = self.frequencies.sum() // self.size
            shares = _shares_drawn(np.random.default_rng(0), self.frequencies, size, self.size)
            return DataSets(counts=np.maximum(1 - shares[part], 0))
        left_out = np.arange(part.start, part.stop)[:, None]
        is_kept = (self.group_of_row != left_out) & (self.group_of_row >= 0)
        return DataSets(counts=is_kept.astype(float))
