"""The checked arguments of `fit`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from sklearn.exceptions import DataConversionWarning

from skinv._core.typing import Array
from skinv._core.warnings import Notice

from .arrays import (
    as_masked,
    as_numbers,
    as_table,
    check_finite,
    check_length,
    check_not_empty,
    flatten,
    mask_missing,
    mask_of,
    warn_if_indices_differ,
)
from .containers import as_frame, bare, is_plain, library_of
from .dimensions import check_dimensions
from .noise import Noise
from .sigma import is_covariance, read_noise
from .units import in_unit, unit_of


@dataclass
class Data:
    """X is 2-D. Masked entries of y hold zero, and `noise` leaves them out.

    X and y may be the user's own arrays, and are never written to.
    """

    X: Array
    y: Array
    noise: Noise
    x_variance: Array | None = None  # where X has errors too; see Adjustment
    columns: tuple[str, ...] = ()  # of X, where the model takes them by name
    masked_rows: Array | None = None  # of X
    names: tuple[str, ...] = ()  # of all columns in the user's table
    censored: Array | None = None  # shaped like y: -1 for an upper limit, 1 for a lower one, else 0

    @property
    def values(self) -> Array:
        """The real numbers that count."""
        return self.noise.select(flatten(self.y))

    @property
    def width(self) -> int:
        """How many real numbers a row of y holds."""
        return flatten(self.y[:1]).size

    @cached_property
    def row_of_value(self) -> Array:
        size = flatten(self.y).size
        return self.noise.select(np.arange(size) // (size // len(self.y)))

    @cached_property
    def response_of_value(self) -> Array | None:
        """None for one real response. The parts of a complex one count as two."""
        if self.y.ndim == 1 and self.y.dtype.kind != "c":
            return None
        size = flatten(self.y).size
        return self.noise.select(np.arange(size) % (size // len(self.y)))

    @cached_property
    def order_of_values(self) -> Array:
        """Each response in turn, along x; or along the rows, which correlated noise follows."""
        along_x = self.X.shape[1] == 1 and not self.noise.is_correlated
        keys = [self.X[self.row_of_value, 0] if along_x else self.row_of_value]
        return np.lexsort(
            keys if self.response_of_value is None else [*keys, self.response_of_value]
        )

    def in_order(self, values: Array) -> Array:
        """Rows of values, in the `order_of_values`. They are not copied if that is their order."""
        order = self.order_of_values
        is_same = len(order) == values.shape[1] and (np.diff(order) > 0).all()
        return values if is_same else values.take(order, axis=1)

    @property
    def has_whole_rows(self) -> bool:
        """Whether every row counts with all of its values, or with none."""
        if self.noise.keep is None:
            return True
        width = flatten(self.y).size // len(self.y)
        return len(np.unique(self.row_of_value)) * width == len(self.noise.keep)

    def used_rows(self) -> tuple[Array, Array]:
        """Copies of X and y at the rows that count. y is masked if some of those have gaps."""
        rows = np.unique(self.row_of_value)
        if self.has_whole_rows:
            return self.X[rows], self.y[rows]
        gaps = np.ones(flatten(self.y).size, dtype=bool)
        gaps[self.noise.keep] = False
        return self.X[rows], np.ma.array(self.y, mask=gaps.reshape(*self.y.shape, -1).any(-1))[rows]

    def typical_std(self) -> Array:
        """The root mean square of sigma, for each real number in a row of y; 1 without sigma."""
        return self.typical_std_by_group(np.zeros(len(self.y), dtype=int), 1)[0]

    def typical_std_by_group(self, group_of_row: Array, n_groups: int) -> Array:
        """The same, with a row for each group."""
        width = self.width
        variance = np.broadcast_to(self.noise.marginal_std() ** 2, self.values.shape)
        place = width * group_of_row[self.row_of_value]
        if self.response_of_value is not None:
            place += self.response_of_value
        counts = np.maximum(np.bincount(place, minlength=n_groups * width), 1)
        return np.sqrt(np.bincount(place, variance, n_groups * width) / counts).reshape(-1, width)

    def of_rows(self, rows: Array) -> Self:
        """These rows alone, for independent noise. They must be in order, and some must count."""
        wanted = np.zeros((len(self.y), self.width), dtype=bool)
        wanted[rows] = True
        noise = self.noise.restricted(wanted.ravel())
        assert noise is not None and noise.keep is not None
        noise.keep = np.searchsorted(np.flatnonzero(wanted), noise.keep)
        is_censored = self.censored is not None and self.censored[rows].any()
        return replace(
            self,
            X=self.X[rows],
            y=self.y[rows],
            noise=noise,
            masked_rows=None,
            censored=np.asarray(self.censored)[rows] if is_censored else None,
        )

    def with_levels(self, levels: Array) -> Self:
        """With the estimated size of each value's noise in the place of a sigma."""
        if (levels == 1).all():
            return self
        return replace(self, noise=replace(self.noise, std=levels))

    def to_state(self) -> dict[str, Any]:
        """Arrays and built-ins only, so that saved estimators do not depend on these classes."""
        return {
            "X": self.X.copy(),
            "y": self.y.copy(),
            "noise": self.noise.to_state(),
            "x_variance": self.x_variance,
            "censored": self.censored,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        noise = Noise.from_state(state["noise"])
        censored = state.get("censored")
        return cls(state["X"], state["y"], noise, state["x_variance"], censored=censored)


def read_target(y: Any, shape_of_X: tuple[int, ...]) -> tuple[Array, Array | None]:
    """y as a finite array, and which of its entries are masked."""
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None.")
    values = as_numbers("y", y, allow_complex=True)
    mask = mask_of(y)
    if values.ndim not in (1, 2):
        raise ValueError(
            f"y must be 1-D or 2-D, with a row for each observation; got shape {values.shape}. "
            "Flatten an image with y.ravel(), or its colours with y.reshape(-1, 3)."
        )
    check_not_empty("y", values.shape)
    transposed = len(values) in shape_of_X[1:]
    check_length("y", len(values), shape_of_X[0], " X may need transposing." if transposed else "")
    check_finite("y", values, mask)
    return (values if mask is None else np.where(mask, 0, values)), mask


def merge_masks(y: Array, mask: Array | None, masked_rows: Any) -> Array | None:
    if masked_rows is None:
        return mask
    rows = np.broadcast_to(masked_rows.reshape((-1,) + (1,) * (y.ndim - 1)), y.shape)
    return rows if mask is None else mask | rows


def as_prediction(values: Array, X: Any, masked: Array | None) -> Array:
    """Values in the manner of X: masked where it is, NaN where it is NaN, and one for a scalar."""
    if masked is not None:
        values = mask_rows(values, masked)
        return values if mask_of(X) is not None else np.ma.filled(values, np.nan)
    return values[0] if np.isscalar(X) or getattr(X, "ndim", 1) == 0 else values


def mask_rows(values: Array, masked: Array | None) -> Array:
    if masked is None:
        return values
    return np.ma.array(values, mask=np.asarray(merge_masks(values, None, masked)))


def read_data(
    X: Any, y: Any, sample_weight: Any, sigma: Any, theory_cov: Any = None, omit: bool = False
) -> Data:
    """With `omit`, NaN counts as masked."""
    given = {"X": X, "y": y, "sample_weight": sample_weight, "sigma": sigma}
    X, y, sample_weight, sigma = prepare_arguments(given, omit)
    table, masked_rows = as_table("X", X)
    values, mask = read_target(y, table.shape)
    if values.shape[1:] == (1,):
        values = values[:, 0]
        mask = None if mask is None else mask[:, 0]
    missing = merge_masks(values, mask, masked_rows)
    noise = read_noise(values, missing, sample_weight, sigma, theory_cov)
    warn_if_indices_differ(**given)
    return Data(table, values, noise, masked_rows=masked_rows)


def prepare_arguments(given: dict[str, Any], omit: bool) -> list[Any]:
    """The arguments of `fit`, with sigma in the unit of y, and with NaN masked if `omit`."""
    if not omit and all(map(is_plain, given.values())):
        return list(given.values())
    check_dimensions(given)
    given = dict(given)
    if given["sigma"] is not None:
        given["sigma"] = sigma_in_unit(given["sigma"], given["y"])
    for name in ("X", "y"):
        if library_of(value := given.get(name)) or as_frame(value) is not value:
            given[name] = as_masked(name, value)
    return [mask_missing(name, value) if omit else value for name, value in given.items()]


def sigma_in_unit(sigma: Any, y: Any) -> Any:
    """Standard deviations in the unit of y, or a covariance in its square."""
    if unit_of(sigma) is None:
        return sigma
    unit = unit_of(y)
    if isinstance(unit, str) and is_covariance(np.asarray(bare(sigma)), np.asarray(bare(y))):
        unit = f"({unit})**2"
    return in_unit("sigma", sigma, unit, difference=True)


def column_notices(y: Any, data: Data) -> list[Notice]:
    message = "A column-vector y was passed when a 1d array was expected; it is flattened."
    return [Notice(message, DataConversionWarning)] if getattr(y, "ndim", 1) > data.y.ndim else []
