"""Reading the data sets of a batch, and the arguments that have a value for each."""

import math
from collections.abc import Iterator, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from skinv._core.data.arrays import as_masked, as_numbers, check_not_empty, flatten, mask_of
from skinv._core.data.containers import as_frame, bare
from skinv._core.data.dimensions import dims_of, spread_over, warn_if_coordinates_differ
from skinv._core.data.sigma import suits_one_set
from skinv._core.data.tables import column_names
from skinv._core.many.protocol import DataSets, FitCall
from skinv._core.model.bounds import index_of
from skinv._core.model.parameters import ParameterSpace
from skinv._core.typing import Array


def _without_copy(name: str, values: Any) -> Array:
    """Numeric arrays pass as they are, so that a memory map is read a chunk at a time."""
    values = bare(values)
    if (
        isinstance(values, np.ndarray)
        and values.dtype.kind in "biufc"
        and type(values) is not np.matrix
    ):
        return values
    return as_masked(name, values)


def match_dimensions(
    D: Any, axis: int | None, x: Any, sigma: Any, p0: Any, fixed: Any
) -> tuple[Any, Any, Any]:
    """sigma, p0 and fixed, laid out like D wherever xarray's names tell how."""
    if not (dims := dims_of(D)):
        return sigma, p0, fixed
    along = dims[1 if axis is None else axis]
    of_sets = dims[:1] if axis is None else tuple(dim for dim in dims if dim != along)
    if (own := dims_of(x)) and own[0] in dims and own[0] != along:
        raise ValueError(
            f"x runs along the dimension {own[0]!r}, but the data sets of D run along {along!r}. "
            f"Pass axis={dims.index(own[0])}."
        )
    warn_if_coordinates_differ("x", x, "D", D)
    is_covariance = bool(set(dims_of(sigma)) - set(dims))
    if dims_of(sigma) == (along,) or is_covariance:
        warn_if_coordinates_differ("sigma", sigma, "D", D)
    else:
        sigma = spread_over("sigma", sigma, D, dims)

    def for_each_set(argument: str, given: Any) -> Any:
        if isinstance(given, Mapping):
            return {k: spread_over(f"{argument}[{k!r}]", v, D, of_sets) for k, v in given.items()}
        if set(dims_of(given)) >= set(of_sets):
            warn_if_coordinates_differ(argument, given, "D", D)
            return given.transpose(*of_sets, ...)
        return given

    return sigma, for_each_set("p0", p0), for_each_set("fixed", fixed)


def read_sets(D: Any, axis: int | None, omit: bool) -> tuple[Array, tuple[int, ...]]:
    """A row for each data set, and the shape in which the sets are laid out."""
    sets = _without_copy("D", D)
    if axis is None and sets.ndim not in (2, 3):
        raise ValueError(
            f"D must have a row for each data set; got shape {sets.shape}. Reshape your data with "
            "D.reshape(1, -1) for one set, or pass axis for a stack of images."
        )
    shape = sets.shape[:1]
    if axis is not None:
        if not isinstance(axis, Integral) or not -sets.ndim <= axis < sets.ndim:
            raise ValueError(f"axis={axis!r} is not an axis of D, which has shape {sets.shape}.")
        sets = np.moveaxis(sets, axis, -1)
        shape = sets.shape[:-1]
        sets = sets.reshape(math.prod(shape), sets.shape[-1])
    check_not_empty("D", sets.shape)
    if omit and sets.dtype.kind in "fc" and (missing := np.isnan(np.asarray(sets))).any():
        sets = np.ma.array(sets, mask=missing | np.ma.getmask(sets))
    return sets, shape


def read_x(x: Any, n_points: int) -> Any:
    """Where every set was measured; by default at 0, 1, 2 and so on."""
    x = np.arange(n_points) if x is None else as_frame(x)
    if np.shape(x)[:1] != (n_points,):
        raise ValueError(
            f"Each data set has {n_points} points but x has shape {np.shape(x)}. Give D a row for "
            "each set and a column for each row of x; it may need transposing, or axis. For a "
            "kernel, flatten each image."
        )
    return x


def _looks_like_covariance(values: Array, length: int) -> bool:
    """Whether it is a symmetric matrix over the points of one set, and not constant."""
    if values.shape != (length, length):
        return False
    return bool(np.allclose(values, values.T, atol=0) and np.ptp(values) > 0)


def read_sigma(sigma: Any, sets: Array, shape: tuple[int, ...], axis: int | None) -> Array | None:
    """sigma with a first axis over the data sets, or None if they share it."""
    if axis is None or sigma is None:
        return _sigma_by_set(sigma, sets)
    values = _without_copy("sigma", sigma)
    length = sets.shape[1]
    if values.ndim == len(shape) + 1 and values.shape != (length,):
        # It has the axes of D, and may be broadcast along any of them.
        values = np.moveaxis(values, axis, -1)
        if all(size in (1, full) for size, full in zip(values.shape, (*shape, length))):
            spread = np.broadcast_to(values, shape + values.shape[-1:], subok=True)
            if (mask := mask_of(values)) is not None:
                spread = np.ma.array(np.asarray(spread), mask=np.broadcast_to(mask, spread.shape))
            spread = spread.reshape(len(sets), -1)
            return _sigma_by_set(spread, sets) if spread.shape[1] > 1 else spread[:, 0]
    if values.shape == shape != (length,) and not _looks_like_covariance(values, length):
        # It is a map with one value for each set.
        return values.reshape(-1)
    if not suits_one_set(np.shape(sigma), sets[0]):
        raise ValueError(
            f"sigma has shape {np.shape(sigma)}. Pass a number, one for each of the {length} "
            f"points, one for each data set, in shape {shape}, or an array of the shape of D."
        )
    return None


def read_like_sets(name: str, given: Any, sets: Array, axis: int | None) -> Array:
    """An argument that has the shape of D, or of one set, with a row for each data set."""
    values = _without_copy(name, given)
    if axis is not None and values.ndim > 1:
        values = read_sets(values, axis, omit=False)[0]
    if values.shape not in (sets.shape, sets.shape[1:]):
        raise ValueError(
            f"{name} has shape {np.shape(given)}. Pass an array of the shape of D, or of one set."
        )
    return values if values.shape == sets.shape else np.broadcast_to(values, sets.shape)


def read_values(
    argument: str, given: Any, names: list[str], shape: tuple[int, ...]
) -> dict[str, Array] | None:
    """p0 or fixed, with a value for each data set. Masked values become NaN."""
    if given is None:
        return None
    if column_names(given):
        given = {name: given[name] for name in column_names(given)}
    elif not isinstance(given, Mapping):
        if argument == "fixed" or np.shape(given)[-1:] != (len(names),):
            form = f", or an array of shape {(*shape, len(names))}" if argument == "p0" else ""
            raise ValueError(
                f"{argument} must be a dict {{name: a value for each data set}}{form}."
            )
        given = dict(zip(names, np.moveaxis(as_masked(argument, given), -1, 0)))
    found = {}
    for key, value in given.items():
        values = as_numbers(f"{argument}[{key!r}]", value)
        if (mask := mask_of(value)) is not None:
            values = np.where(mask, np.nan, values)
        if values.shape not in ((), shape):
            raise ValueError(
                f"{argument}[{key!r}] has shape {values.shape}, but the data sets have shape "
                f"{shape}."
            )
        found[names[index_of(key, names, argument)]] = np.broadcast_to(values, shape).ravel()
    return found


def check_inside(argument: str, given: dict[str, Array] | None, space: ParameterSpace) -> None:
    for name, values in (given or {}).items():
        index = space.names.index(name)
        low, high = space.lower[index], space.upper[index]
        if low < high and (outside := (values < low) | (values > high)).any():
            raise ValueError(
                f"{argument}[{name!r}] is outside its bounds ({low:g}, {high:g}), first for data "
                f"set {outside.argmax()}. Clip it, or widen the bounds."
            )


def _sigma_by_set(sigma: Any, sets: Array) -> Array | None:
    """As `read_sigma`, where D has a row for each set."""
    shape = np.shape(sigma)
    if shape[:1] != sets.shape[:1]:
        return None
    values = _without_copy("sigma", sigma)
    if shape == sets.shape:
        return None if _looks_like_covariance(values, len(sets)) else values
    if suits_one_set(shape, sets[0]):
        return None
    return values.reshape(-1) if values.size == len(sets) else values


def examples_among(x: Any, sets: DataSets, shared: dict[str, Any]) -> Iterator[FitCall]:
    """Calls for the sets that have sound data, those without a mask first."""
    assert sets.y is not None
    base = FitCall(x, None, shared)
    mask = mask_of(sets.y)
    gaps = np.zeros(len(sets), bool) if mask is None else flatten(mask, 1).any(axis=1)
    for index in np.argsort(gaps, kind="stable"):
        call = sets.call(index, base)
        usable = np.ma.count(call.y) and np.isfinite(np.ma.filled(call.y, 0)).all()
        if usable and sets.sigma is not None and np.shape(sets.sigma[index]) in ((), call.y.shape):
            std = np.ma.masked_where(
                np.ma.getmaskarray(call.y), sets.sigma[index] + 0 * call.y
            ).real
            usable = std.count() and np.ma.filled((std > 0) & (std < np.inf), True).all()
        if usable:
            yield call
