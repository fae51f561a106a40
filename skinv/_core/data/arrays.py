"""Turning what users pass into float arrays, or saying why that cannot be done."""

from typing import Any

import numpy as np
from scipy import sparse

from skinv._core.typing import Array
from skinv._core.warnings import silenced, warn

from .containers import Frame, as_frame, bare, is_pandas, is_plain, library_of
from .units import in_unit, unit_of, warn_of_unit

_DATE_REMEDY = "Convert them to numbers in a unit of your choice, such as seconds since the start."


def as_numbers(name: str, value: Any, *, allow_complex: bool = False) -> Array:
    """A float64 (or complex128) array, without a copy if possible. Any mask is dropped."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    if type(value) in (float, int, list, tuple) and is_plain(value):
        return np.array(value, float)
    if sparse.issparse(value):
        raise TypeError(f"{name} is sparse, which is not supported here. Pass {name}.toarray().")
    _warn_of_what_is_dropped(name, value)
    value = as_frame(_stack_rows(name, value))
    if isinstance(value, Frame) or _has_categories(value):
        return _table_to_numbers(name, value, allow_complex)
    try:
        array = np.asarray(bare(value))
    except (TypeError, ValueError) as error:
        if isinstance(value, list | tuple) and any(map(unit_of, value)):
            raise ValueError(
                f"{name} is a list of quantities. Pass one array with a unit, or plain numbers."
            ) from error
        if isinstance(error, TypeError):
            raise
        raise ValueError(f"{name} has rows of different lengths. Pass a regular array.") from error
    kind = array.dtype.kind
    if kind in "mM":
        raise ValueError(f"{name} holds dates or durations, first in row 0. {_DATE_REMEDY}")
    if kind == "O" and column_names(value) and len(set(value.columns)) == array.shape[1]:
        return _table_to_numbers(name, value, allow_complex)
    if kind in "OSUT":
        array = _objects_to_numbers(name, array)
    if array.dtype.kind != "c":
        return array.astype(float, copy=False)
    if not allow_complex:
        raise ValueError(
            f"Complex data not supported in {name}. Pass the real and imaginary parts separately."
        )
    return array.astype(complex, copy=False)


def column_names(X: Any) -> list[str]:
    """Empty unless every column has a name."""
    if is_plain(X):
        return []
    columns = list(getattr(as_frame(X), "columns", ()))
    return columns if all(isinstance(name, str) for name in columns) else []


def _is_polars_table(value: Any) -> bool:
    return type(value).__module__.startswith("polars") and hasattr(value, "schema")


def _has_categories(value: Any) -> bool:
    """Beside numbers, polars may turn categories into their codes."""
    return _is_polars_table(value) and any(hasattr(kind, "categories") for kind in value.dtypes)


def _table_to_numbers(name: str, table: Any, allow_complex: bool) -> Array:
    """Column by column, so that an error can name the one that is at fault."""
    columns = []
    arrays = table.arrays if isinstance(table, Frame) else [table[key] for key in table.columns]
    for key, array in zip(table.columns, arrays):
        label = f"Column {key!r} of {name}"
        columns.append(as_numbers(label, bare(array), allow_complex=allow_complex))
        if columns[-1].ndim != 1:
            raise ValueError(f"{label} has several values in each row. Give each its own column.")
    return np.column_stack(columns) if columns else np.empty(table.shape)


def _stack_rows(name: str, value: Any) -> Any:
    """A list of arrays as one, if they have masks or units, which NumPy would drop."""
    if not isinstance(value, list | tuple) or not value or np.isscalar(value[0]):
        return value
    if not any(isinstance(row, np.ma.MaskedArray) or library_of(row) for row in value):
        return value
    if not np.ndim(bare(value[0])):
        return value  # Single values, as in p0, need not share a unit.
    unit = unit_of(value[0])
    rows = [bare(in_unit(f"A row of {name}", row, unit)) for row in value]
    return np.ma.stack(rows) if len({np.shape(row) for row in rows}) == 1 else rows


def _warn_of_what_is_dropped(name: str, value: Any) -> None:
    # The data set the units, and the parameters come out in them.
    if name not in ("X", "y", "D", "Z") and (unit := unit_of(value)):
        warn_of_unit(name, unit)
    if _is_polars_table(value):
        dates = [column for column, kind in value.schema.items() if kind.is_temporal()]
        if dates and len(dates) < value.width:
            warn(
                f"Column {dates[0]!r} of {name} holds dates or durations, which are read as counts "
                f"of whatever unit polars stores them in. {_DATE_REMEDY}"
            )


def _objects_to_numbers(name: str, array: Array) -> Array:
    """Python objects as numbers, with None as NaN. Text and dates are refused by row."""
    items = array.ravel().tolist()
    width = max(len(items) // max(len(np.atleast_1d(array)), 1), 1)
    texts = [place for place, item in enumerate(items) if isinstance(item, str | bytes)]
    if texts:
        # One word turns a whole list into text; point at the word.
        place = next((place for place in texts if not _reads_as_number(items[place])), texts[0])
        raise ValueError(
            f"{name} holds text ({items[place]!r} in row {place // width}). Convert it to numbers, "
            "for example with pandas.to_numeric, or drop that row or column. For categories, make "
            "a column of 0 and 1 for each with pandas.get_dummies, or fit each with "
            "GroupedInverter."
        )
    for place, item in enumerate(items):
        if item is None or type(item).__name__ == "NAType":
            items[place] = np.nan
        elif any(hasattr(item, mark) for mark in ("isoformat", "total_seconds", "to_timestamp")):
            raise ValueError(
                f"{name} holds dates or durations, first in row {place // width}. {_DATE_REMEDY}"
            )
    dtype = complex if any(isinstance(item, complex) for item in items) else float
    try:
        return np.array(items, dtype=dtype).reshape(array.shape)
    except TypeError as error:
        raise TypeError(f"{name} holds something other than numbers: {error}") from error


def _reads_as_number(text: str | bytes) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def mask_of(value: Any) -> Array | None:
    """Which entries of an array or a table are masked, or None if none is."""
    if is_plain(value):
        return None
    value = as_frame(value)
    if isinstance(value, Frame):
        masks = [mask_of(array) for array in value.arrays]
        if all(mask is None for mask in masks):
            return None
        return np.column_stack([np.zeros(len(value), bool) if m is None else m for m in masks])
    if isinstance(value, list | tuple):
        with silenced():
            value = _stack_rows("the list", value)
    value = bare(value)
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        return np.ma.getmaskarray(value)
    return None


def as_masked(name: str, value: Any) -> Array:
    """Real or complex numbers, in a masked array if any are masked."""
    if library_of(value) == "dask":
        value = bare(value)  # It is computed once, for both the numbers and the mask.
    numbers = as_numbers(name, value, allow_complex=True)
    mask = mask_of(value)
    return numbers if mask is None else np.ma.array(numbers, mask=mask)


def mask_missing(name: str, value: Any) -> Any:
    """The value with its NaNs masked. One that has none is returned as it is."""
    if value is None or sparse.issparse(value) or hasattr(value, "matvec"):
        return value
    with silenced():
        numbers = as_masked(name, value)
    missing = np.isnan(np.asarray(numbers))
    if not missing.any():
        return value
    return np.ma.array(np.asarray(numbers), mask=missing | np.ma.getmask(numbers))


def first_row(flags: Array) -> int:
    return int(np.argwhere(np.atleast_1d(flags))[0, 0])


def check_finite(
    name: str,
    array: Array,
    mask: Array | None = None,
    remedy: str = "Remove that row, fill it in, mask it, or for NaN pass nan_policy='omit'.",
) -> None:
    fine = np.isfinite(array)
    if mask is not None:
        fine = fine | mask
    if not fine.all():
        what = "NaN" if np.isnan(array[~fine][0]) else "infinity (inf)"
        raise ValueError(f"{name} contains {what}, first in row {first_row(~fine)}. {remedy}")


def as_finite(name: str, value: Any) -> Array:
    """For settings such as a prior mean, where no entry can be left out."""
    array = as_numbers(name, value)
    mask = mask_of(value)
    if mask is not None:
        raise ValueError(f"{name} is masked, first in row {first_row(mask)}. Give a value there.")
    check_finite(name, array, remedy="Give a finite value there.")
    return array


def check_not_empty(name: str, shape: tuple[int, ...]) -> None:
    if shape[0] == 0:
        raise ValueError(f"{name} has no rows (shape={shape}). Pass at least one observation.")
    if 0 in shape:
        raise ValueError(
            f"{name} has 0 feature(s) (shape={shape}) while a minimum of 1 is required."
        )


def check_length(name: str, length: int, n_rows: int, remedy: str = "") -> None:
    if length != n_rows:
        raise ValueError(
            f"{name} has {length} rows but X has {n_rows}, so row {min(length, n_rows)} is the "
            f"first without a partner. Give one row of each for every observation.{remedy}"
        )


def as_table(name: str, value: Any) -> tuple[Array, Array | None]:
    """A finite 2-D array with a row for each observation, and which rows are masked."""
    table = as_numbers(name, value)
    mask = mask_of(value)
    if table.ndim not in (1, 2):
        raise ValueError(
            f"{name} must be 1-D or 2-D, with a row for each observation; got shape {table.shape}. "
            "Reshape your data."
        )
    check_not_empty(name, table.shape)
    check_finite(name, table, mask)
    table = table.reshape(len(table), -1)
    if mask is None:
        return table, None
    masked_rows = np.asarray(mask.reshape(table.shape).any(axis=1))
    if masked_rows.all():
        raise ValueError(f"Every row of {name} is masked. Pass at least one observation.")
    return with_stand_ins(table, masked_rows), masked_rows


def with_stand_ins(table: Array, missing: Array) -> Array:
    """Fill each missing row, which the model still sees, with the last valid one or the first."""
    source = np.where(missing, missing.argmin(), np.arange(len(table)))
    return table[np.maximum.accumulate(source)]


def warn_if_indices_differ(**arguments: Any) -> None:
    indexed = [(name, value.index) for name, value in arguments.items() if is_pandas(value)]
    for name, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            warn(
                f"The pandas indices of {indexed[0][0]} and {name} differ. Rows are matched by "
                "position, not by index; use .loc or .reindex first to match them by label."
            )


def flatten(values: Array, leading: int = 0) -> Array:
    """Data as real vectors, after `leading` axes; a complex value takes two places."""
    flat = values.reshape(values.shape[:leading] + (-1,))
    return np.ascontiguousarray(flat).view(float) if flat.dtype.kind == "c" else flat


def unflatten(flat: Array, like: Array) -> Array:
    """The inverse of `flatten`, for data of the shape and type of `like`."""
    values = np.ascontiguousarray(flat).view(complex) if like.dtype.kind == "c" else flat
    return values.reshape(flat.shape[:-1] + like.shape)
