"""Drawing resamples: counts for the rows, or new data around the fitted values."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from skinv._core.arguments import check_count
from skinv._core.data.arrays import flatten, mask_of, unflatten
from skinv._core.data.observations import Data
from skinv._core.losses import Absolute, Density, Loss, Poisson, RobustLoss
from skinv._core.many.protocol import DataSets, FittedValues
from skinv._core.typing import Array
from skinv._meta.grouped.labels import Groups

SCHEMES = ("pairs", "residual", "wild", "parametric", "block")
_VALUES_PER_GROUP = 20_000
_MOST_JACKKNIFE_GROUPS = 200


@dataclass
class Resampler:
    """Resample k depends on the seed and on k alone, however the work is divided.

    `fitted` is flat. `white` holds the standardised residuals of the values that count, and
    `centre` finds where their columns balance, if not at the mean. New data are masked at `mask`.
    """

    scheme: str
    seed: int
    data: Data
    fitted: Array
    white: Array
    noise_level: float = 1.0
    block_size: int = 1
    poisson: bool = False
    relative: bool = False
    centre: Callable[[Array], Array] | None = None
    mask: Array | None = None
    strata: Array | None = None

    def draw(self, part: slice) -> DataSets:
        size = max(_VALUES_PER_GROUP // self.fitted.size, 1)
        first = part.start // size
        groups = [
            self._draw_group(np.random.default_rng([self.seed, group]), size)
            for group in range(first, -(-part.stop // size))
        ]
        drawn = np.concatenate(groups)[part.start - first * size : part.stop - first * size]
        if self.scheme == "pairs":
            return DataSets(counts=drawn)
        y = unflatten(drawn, self.data.y)
        if self.mask is not None:
            y = np.ma.array(y, mask=np.broadcast_to(self.mask.reshape(self.data.y.shape), y.shape))
        return DataSets(y)

    def _draw_group(self, rng: np.random.Generator, count: int) -> Array:
        noise = self.data.noise
        if self.scheme == "pairs":
            rows, n_rows = np.unique(self.data.row_of_value), len(self.data.y)
            if self.strata is None:
                picks = rows[rng.integers(len(rows), size=(count, len(rows)))]
            else:
                groups = Groups(self.strata[rows], int(self.strata.max()) + 1)
                within = rng.integers(groups.sizes[groups.codes], size=(count, len(rows)))
                picks = rows[groups.order[groups.starts[groups.codes] + within]]
            picks += n_rows * np.arange(count)[:, None]
            return np.bincount(picks.ravel(), minlength=count * n_rows).reshape(count, -1) * 1.0
        flat = np.tile(self.fitted, (count, 1))
        kept = slice(None) if noise.keep is None else noise.keep
        if self.poisson:
            # A weight counts as exposure, as it does in the standard errors.
            exposure = 1.0 if noise.weight is None else noise.weight
            flat[:, kept] = rng.poisson(exposure * np.maximum(flat[:, kept], 0)) / exposure
        elif self.relative:
            flat[:, kept] *= np.exp(noise.colour(self._white_noise(rng, count).reshape(count, -1)))
        else:
            flat[:, kept] += noise.colour(self._white_noise(rng, count).reshape(count, -1))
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
        length = self.block_size if self.scheme == "block" else 1
        starts = rng.integers(n_rows, size=(count, -(-n_rows // length), 1))
        picks = (starts + np.arange(length)).reshape(count, -1)[:, :n_rows] % n_rows
        return (rows - (rows.mean(axis=0) if self.centre is None else self.centre(rows)))[picks]


def _robust_centre(loss: Loss, scale: float, rows: Array) -> Array:
    """Where the loss balances each column. The mean would follow the outliers."""
    centre = np.median(rows, axis=0)
    for _ in range(0 if isinstance(loss, Absolute) else 30):
        weight = loss.derivatives(rows, centre, np.array(scale))[2]
        centre = np.sum(weight * rows, axis=0) / weight.sum(axis=0)
    return centre


def _restore_size(scheme: str, values: FittedValues, white: Array, dof: float) -> Array:
    """Fitting shrinks residuals, most where a datum has most pull."""
    if scheme != "pairs" and values.leverage is not None and values.adjusted is None:
        if isinstance(values.loss, Absolute):
            # Such a fit passes through some data, and moves each towards itself by this much.
            pull = np.sqrt(np.pi / 2) * values.noise_level * values.leverage()
            sides = np.where(np.abs(white) > 1e-6 * values.noise_level, np.sign(white), 0)
            sides[sides == 0] = (-1) ** np.arange(np.sum(sides == 0))
            return white + sides * pull
        if scheme == "wild":
            # A wild residual stays in its place, so its own leverage restores it: the HC3 rule.
            return white / (1 - np.minimum(values.leverage(), 0.9))
    return white * np.sqrt(white.size / dof) if dof > 0 else white


def make_resampler(
    scheme: str, block_size: int | None, seed: int, values: FittedValues, n_params: int, y: Any
) -> Resampler:
    data, flat, loss = values.data, values.predicted, values.loss
    poisson, observed = isinstance(loss, Poisson), flatten(data.y)
    if isinstance(loss, Density) and scheme != "pairs":
        raise ValueError(
            f"With loss='density' there are no residuals for resample={scheme!r}. Use 'pairs'."
        )
    if poisson and scheme not in ("pairs", "parametric"):
        raise ValueError(
            f"resample={scheme!r} would make negative counts. With loss='poisson' use "
            "resample='parametric' or 'pairs'."
        )
    with np.errstate(all="ignore"):
        white = data.noise.whiten(
            np.log(observed / flat) if values.noise_is_relative else observed - flat
        )
    dof = white.size - n_params if scheme == "pairs" else values.dof()
    needs_residuals = scheme != "pairs" and not (scheme == "parametric" and data.noise.known)
    if needs_residuals and dof <= 0 and np.allclose(flat, observed, 1e-7, 0):
        raise ValueError(
            f"The fit passes through all {len(data.y)} sample(s), so there are no residuals to "
            "resample. Pass sigma and use resample='parametric'."
        )
    n_rows = len(np.unique(data.row_of_value))
    size = round(1.5 * np.cbrt(n_rows)) if block_size is None else block_size
    if scheme == "block":
        if check_count("block_size", size) >= max(n_rows, 2):
            raise ValueError(f"block_size must be less than the {n_rows} rows; got {size}.")
        # Each parameter takes up about one block's worth of the slow variation.
        dof = max(white.size - (white.size - dof) * size, dof / 2)
    white = _restore_size(scheme, values, white, dof)
    resampler = Resampler(
        scheme, seed, data, flat, white, 1.0, size, poisson, values.noise_is_relative
    )
    resampler.strata = values.strata
    resampler.mask, level = mask_of(y), float(np.sqrt(np.mean(white**2)))
    if isinstance(loss, RobustLoss | Absolute):
        level = values.noise_level
        scale = values.loss_scale if data.noise.weight is None else level
        resampler.centre = partial(_robust_centre, loss, scale)
    resampler.noise_level = 1.0 if data.noise.known else level
    return resampler


@dataclass
class Jackknife:
    """Leaves out each row in turn, or each of a fixed number of random groups of many rows."""

    group_of_row: Array

    @classmethod
    def of(cls, data: Data, rng: np.random.Generator) -> "Jackknife":
        rows, groups = np.unique(data.row_of_value), np.full(len(data.y), -1)
        groups[rows] = rng.permutation(len(rows)) % _MOST_JACKKNIFE_GROUPS
        return cls(groups)

    @property
    def size(self) -> int:
        return int(self.group_of_row.max()) + 1

    def draw(self, part: slice) -> DataSets:
        left_out = np.arange(part.start, part.stop)[:, None]
        return DataSets(counts=1.0 * ((self.group_of_row != left_out) & (self.group_of_row >= 0)))
