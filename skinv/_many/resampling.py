"""Drawing resamples: counts for the rows, or new data around the fitted values."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arguments import check_count
from .._data.noise import flatten, read_noise
from .._data.observations import Data, read_target
from .._typing import Array
from .inner import last_step, parameters_of

SCHEMES = ("pairs", "residual", "wild", "parametric", "block")
_VALUES_PER_GROUP = 20_000
_MOST_JACKKNIFE_GROUPS = 200

Resamples = tuple[Array | None, Array | None]  # flat data, or counts by row; a row a resample


@dataclass
class Resampler:
    """Resample k depends on the seed and on k alone, however the work is divided.

    `fitted` is flat. `white` holds the standardised residuals of the values that count.
    """

    scheme: str
    seed: int
    data: Data
    fitted: Array
    white: Array
    noise_level: float = 1.0
    block_size: int = 1
    poisson: bool = False

    def draw(self, part: slice) -> Resamples:
        size = max(_VALUES_PER_GROUP // self.fitted.size, 1)
        first = part.start // size
        groups = [
            self._draw_group(np.random.default_rng([self.seed, group]), size)
            for group in range(first, -(-part.stop // size))
        ]
        drawn = np.concatenate(groups)[part.start - first * size : part.stop - first * size]
        return (None, drawn) if self.scheme == "pairs" else (drawn, None)

    def _draw_group(self, rng: np.random.Generator, count: int) -> Array:
        noise = self.data.noise
        if self.scheme == "pairs":
            rows, n_rows = np.unique(self.data.row_of_value), len(self.data.y)
            picks = rows[rng.integers(len(rows), size=(count, len(rows)))]
            picks += n_rows * np.arange(count)[:, None]
            return np.bincount(picks.ravel(), minlength=count * n_rows).reshape(count, -1) * 1.0
        flat = np.tile(self.fitted, (count, 1))
        kept = slice(None) if noise.keep is None else noise.keep
        if self.poisson:
            flat[:, kept] = rng.poisson(np.maximum(flat[:, kept], 0))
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
        return (rows - rows.mean(axis=0))[picks]


def _data_of(inner: Any, y: Any, n_rows: int, arguments: dict[str, Any]) -> Data:
    if hasattr(inner, "_data_state"):
        return Data.from_state(inner._data_state)
    target, mask = read_target(y, (n_rows,))
    by_name = {name.rpartition("__")[2]: value for name, value in arguments.items()}
    noise = read_noise(target, mask, by_name.get("sample_weight"), by_name.get("sigma"))
    return Data(np.empty((n_rows, 0)), target, noise)


def make_resampler(
    scheme: str,
    block_size: int | None,
    seed: int,
    fitted: Any,
    X: Any,
    y: Any,
    arguments: dict[str, Any],
) -> Resampler:
    inner, predicted = last_step(fitted), np.asarray(fitted.predict(X))
    data, flat = _data_of(inner, y, len(predicted), arguments), flatten(predicted)
    poisson = getattr(inner, "loss", None) == "poisson"
    if poisson and scheme not in ("pairs", "parametric"):
        raise ValueError(
            f"resample={scheme!r} would make negative counts. With loss='poisson' use "
            "resample='parametric' or 'pairs'."
        )
    white = data.noise.whiten(flatten(data.y) - flat)
    dof: float = white.size - len(parameters_of(fitted))
    if scheme != "pairs":
        dof = np.sum(getattr(inner, "dof_", dof))
    needs_residuals = scheme != "pairs" and not (scheme == "parametric" and data.noise.known)
    if needs_residuals and dof <= 0 and np.allclose(flat, flatten(data.y), 1e-7, 0):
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
    # Fitting shrinks residuals, most where a datum has most pull. A wild residual stays in its
    # place, so it is restored by its own leverage (the HC3 rule), and the others by the mean.
    if scheme == "wild" and hasattr(inner, "_leverage") and data.x_variance is None:
        white = white / (1 - np.minimum(inner._leverage(), 0.9))
    elif dof > 0:
        white = white * np.sqrt(white.size / dof)
    level = 1.0 if data.noise.known else np.sqrt(np.mean(white**2))
    return Resampler(scheme, seed, data, flat, white, level, size, poisson)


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

    def draw(self, part: slice) -> Resamples:
        left_out = np.arange(part.start, part.stop)[:, None]
        return None, 1.0 * ((self.group_of_row != left_out) & (self.group_of_row >= 0))
