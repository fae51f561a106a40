"""Noise whose shape is fitted: its kinds, its parameters, and the filter that makes it white.

The shape applies after sigma and the weights. Its overall size is the fit's noise level.
"""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from skinv._core.typing import Array

KINDS = ("white", "relative", "correlated", "levels")
# Their places, which are stored with estimators.
WHITE, RELATIVE, CORRELATED, LEVELS = range(len(KINDS))


def read_noise_model(noise_model: Any) -> tuple[int, ...]:
    """The kinds of noise that the user allows."""
    if isinstance(noise_model, str) and noise_model == "auto":
        return tuple(range(len(KINDS)))
    names = noise_model if isinstance(noise_model, list | tuple) else [noise_model]
    if not names or not all(isinstance(name, str) and name in KINDS for name in names):
        raise ValueError(
            f"noise_model must be 'auto', one of {', '.join(map(repr, KINDS))}, or a list of "
            f"those; got {noise_model!r}."
        )
    return tuple(sorted({KINDS.index(name) for name in names}))


@dataclass
class NoiseShape:
    """The parameters of the noise, with an entry for each fit. The defaults are white noise's.

    Relative noise has the variance `(knee^(2 power) + (|model| / peak)^(2 power)) / norm^2`.
    Correlated noise is autoregressive of order one, with variance 1.
    """

    kind: Array
    power: Array
    knee: Array
    peak: Array
    norm: Array
    correlation: Array
    along_x: Array  # 1 if neighbours are those in x, and 0 if those in the rows
    levels: Array  # with a column for each response

    @classmethod
    def white(cls, count: int, n_responses: int) -> Self:
        return cls.from_table(
            np.tile([WHITE, 0, 0, 1, 2**0.5, 0, 0] + [1.0] * n_responses, (count, 1))
        )

    @classmethod
    def from_table(cls, table: Array) -> Self:
        """The fields are views of `table`, which has a row for each fit."""
        n_single = len(fields(cls)) - 1
        columns: list[Any] = [*table.T[:n_single], table[:, n_single:]]
        return cls(*columns)

    @classmethod
    def from_stored(cls, table: Array | None, count: int, n_responses: int) -> Self:
        """Fits that have no shape, because they failed or did not fit one, get white noise's."""
        if table is None:
            return cls.white(count, n_responses)
        shape = cls.from_table(table.reshape(count, -1))
        white = cls.white(count, shape.levels.shape[1]).to_table()
        return cls.from_table(np.where(np.isnan(shape.kind)[:, None], white, shape.to_table()))

    def to_table(self) -> Array:
        return np.column_stack(list(vars(self).values()))

    def take(self, rows: Array | slice) -> Self:
        return self.from_table(self.to_table()[rows])

    def std(self, size: Array, response: Array | None) -> Array:
        """Of values of the model that have this `size`, with a row for each fit."""
        std = self.levels[:, [0] if response is None else response] + np.zeros(size.shape)
        if (rows := np.flatnonzero(self.kind == RELATIVE)).size:
            power, knee, peak, norm = (
                part[rows, None] for part in (self.power, self.knee, self.peak, self.norm)
            )
            std[rows] = np.hypot(knee**power, (size[rows] / peak) ** power) / norm
        return std

    def n_params(self) -> Array:
        """How many values were fitted, besides the noise level."""
        counts = [2, 1, self.levels.shape[1] - 1]
        return np.select([self.kind == kind for kind in (RELATIVE, CORRELATED, LEVELS)], counts, 0)

    def describe(self, level: Array) -> dict[str, Array]:
        """`noise_params_` for these noise levels. A value is NaN where its kind was not taken."""
        is_relative = self.kind == RELATIVE
        found = {"level": np.where(is_relative, level / self.norm / self.peak**self.power, level)}
        for name, kind, values in (
            ("power", RELATIVE, self.power),
            ("floor", RELATIVE, level * self.knee**self.power / self.norm),
            ("correlation", CORRELATED, self.correlation),
            ("levels", LEVELS, level[:, None] * self.levels),
        ):
            if (is_taken := self.kind == kind).any():
                found[name] = np.where(is_taken, values.T, np.nan).T
        return found


def describe_noise(table: Array | None, level: Array | float) -> tuple[Any, dict[str, Any]]:
    """`noise_model_` and `noise_params_`, for fits that are laid out like their noise `level`.

    `table` holds their shapes; None, or a row of NaN, stands for white noise.
    """
    layout = np.shape(level)
    levels = np.ravel(level)
    shape = NoiseShape.from_stored(table, len(levels), 1)
    kinds = np.array(KINDS)[shape.kind.astype(int)].reshape(layout)
    params = {name: v.reshape(layout + v.shape[1:]) for name, v in shape.describe(levels).items()}
    if layout:
        return kinds, params
    return str(kinds), {name: v if v.ndim else float(v) for name, v in params.items()}


def of_previous(values: Array, previous: Array) -> Array:
    """Each value's neighbour. `previous` has a row for each problem, or one for all."""
    if len(previous) == 1:
        return values.take(previous[0], axis=-1)
    shape = np.broadcast_shapes(values.shape, previous.shape)
    return np.take_along_axis(np.broadcast_to(values, shape), np.broadcast_to(previous, shape), -1)


@dataclass
class NoiseFilter:
    """Makes fitted noise white. Each array has a row for each problem, and a column for each datum.

    Divided by `std`, a datum's noise is `correlation` times that of the datum `previous`, plus an
    independent part. The first datum of a series is its own `previous`, with no correlation.
    """

    std: Array
    correlation: Array
    previous: Array

    @classmethod
    def white(cls, count: int, size: int) -> Self:
        return cls(
            np.ones((count, size)), np.zeros((count, size)), np.tile(np.arange(size), (count, 1))
        )

    def take(self, rows: Array) -> Self:
        return type(self)(*(part[rows] for part in vars(self).values()))

    def put(self, rows: Array, other: "NoiseFilter") -> None:
        for name, part in vars(other).items():
            getattr(self, name)[rows] = part

    @property
    def innovation_std(self) -> Array:
        """Of the independent part."""
        return np.sqrt(1 - self.correlation**2)

    def whiten(self, values: Array) -> Array:
        values = values / self.std
        if not self.correlation.any():
            return values
        return (
            values - self.correlation * of_previous(values, self.previous)
        ) / self.innovation_std

    def log_determinant(self) -> Array:
        """Of each problem's covariance."""
        return 2 * np.log(self.std * self.innovation_std).sum(axis=1)

    def colour(self, white: Array) -> Array:
        """The inverse of `whiten`, for a filter of one problem and any number of rows."""
        if self.correlation.any():
            size = white.shape[1]
            links = sparse.csc_array(
                (self.correlation[0], (np.arange(size), self.previous[0])), (size, size)
            )
            recursion = splu(sparse.csc_matrix(sparse.identity(size) - links))
            white = recursion.solve((white * self.innovation_std).T).T
        return white * self.std
