"""Drawing resamples: counts for the rows, or new data around the fitted values."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from skinv._core.arguments import check_count
from skinv._core.data.arrays import flatten, mask_of, unflatten
from skinv._core.data.fitted_noise import NoiseFilter
from skinv._core.data.observations import Data
from skinv._core.losses import SQUARED, Loss
from skinv._core.many.protocol import DataSets, FittedValues
from skinv._core.typing import Array
from skinv._meta.grouped.labels import Groups

SCHEMES = ("pairs", "residual", "wild", "parametric", "block")
# Resamples are drawn in chunks of about this many values, since seeding a generator is slow.
_VALUES_PER_CHUNK = 20_000
# The jackknife only estimates a skewness, for which this many refits are enough.
_MOST_JACKKNIFE_GROUPS = 200
# The residual of a datum that the fit passes through says nothing, so it grows tenfold at most.
_MOST_LEVERAGE = 0.9
# The best length of a block grows as the cube root of the rows (Hall, Horowitz and Jing, 1995).
_BLOCK_FACTOR = 1.5


def with_mask(sets: Array, mask: Array | None) -> Array:
    """Give every data set the mask of the original data."""
    if mask is None:
        return sets
    return np.ma.array(sets, mask=np.broadcast_to(mask.reshape(sets.shape[1:]), sets.shape))


@dataclass
class Resampler:
    """Resample k depends on the seed and on k alone, however the work is divided.

    `fitted` is flat. `white` holds the standardised residuals of the values that count. New data
    are masked at `mask`, and rows are drawn within `strata`.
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

    def draw(self, part: slice) -> DataSets:
        size = max(_VALUES_PER_CHUNK // self.fitted.size, 1)
        first = part.start // size
        draw_chunk = self._draw_counts if self.scheme == "pairs" else self._draw_values
        chunks = [
            draw_chunk(np.random.default_rng([self.seed, chunk]), size)
            for chunk in range(first, math.ceil(part.stop / size))
        ]
        drawn = np.concatenate(chunks)[part.start - first * size : part.stop - first * size]
        if self.scheme == "pairs":
            return DataSets(counts=drawn)
        return DataSets(with_mask(unflatten(drawn, self.data.y), self.mask))

    def _draw_counts(self, rng: np.random.Generator, count: int) -> Array:
        """How often each row occurs, in each of `count` resamples."""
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
        # The responses of a row stay together, unless masks have made the rows ragged.
        widths = np.unique(self.data.row_of_value, return_counts=True)[1]
        rows = self.white.reshape(-1, widths[0] if (widths == widths[0]).all() else 1)
        n_rows = len(rows)
        if self.scheme == "wild":
            return rng.choice([-1.0, 1.0], size=(count, n_rows, 1)) * rows
        # This is the circular block bootstrap. Single residuals are blocks of length one.
        length = self.block_size if self.scheme == "block" else 1
        starts = rng.integers(n_rows, size=(count, math.ceil(n_rows / length), 1))
        picks = (starts + np.arange(length)).reshape(count, -1)[:, :n_rows] % n_rows
        return (rows - self.loss.centre(rows, self.loss_scale))[picks]


def _restore_size(scheme: str, values: FittedValues, white: Array, dof: float) -> Array:
    """Fitting shrinks residuals, most where a datum has most leverage."""
    if scheme != "pairs" and values.leverage is not None and values.adjusted is None:
        restored = values.loss.unshrink(white, values.leverage, values.noise_level)
        if restored is not None:
            return restored
        if scheme == "wild":
            # A wild residual stays in its place, so its own leverage restores it: the HC3 rule.
            return white / (1 - np.minimum(values.leverage(), _MOST_LEVERAGE))
    return white * np.sqrt(white.size / dof) if dof > 0 else white


def _check_scheme_suits_loss(scheme: str, values: FittedValues) -> None:
    loss = values.loss
    if scheme == "pairs" or (scheme == "parametric" and loss.can_draw):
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
    scheme: str, block_size: int | None, seed: int, values: FittedValues, n_params: int, y: Any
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
    dof = white.size - n_params if scheme == "pairs" else values.dof()
    needs_residuals = scheme != "pairs" and not (scheme == "parametric" and data.noise.known)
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
    )


@dataclass
class Jackknife:
    """Leaves out each row in turn, or each of a fixed number of random groups of many rows."""

    group_of_row: Array

    @classmethod
    def of(cls, data: Data, rng: np.random.Generator) -> "Jackknife":
        rows = np.unique(data.row_of_value)
        groups = np.full(len(data.y), -1)
        groups[rows] = rng.permutation(len(rows)) % _MOST_JACKKNIFE_GROUPS
        return cls(groups)

    @property
    def size(self) -> int:
        return int(self.group_of_row.max()) + 1

    def draw(self, part: slice) -> DataSets:
        left_out = np.arange(part.start, part.stop)[:, None]
        is_kept = (self.group_of_row != left_out) & (self.group_of_row >= 0)
        return DataSets(counts=is_kept.astype(float))
