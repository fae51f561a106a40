"""Other libraries' arrays and tables as NumPy's, with their masks. None of them is imported."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

_LIBRARIES = ("astropy", "dask", "pint", "pyarrow", "unyt", "xarray")


@lru_cache(maxsize=256)
def _library_of_class(kind: type) -> str | None:
    packages = (base.__module__.partition(".")[0] for base in kind.__mro__)
    return next((package for package in packages if package in _LIBRARIES), None)


def library_of(value: Any) -> str | None:
    """Which library made this value or its base class, of those that NumPy would misread."""
    kind: type = type(value)
    return _library_of_class(kind)


def is_plain(value: Any) -> bool:
    """A quick test for the usual inputs, which have no mask, unit or names."""
    if type(value) is np.ndarray:
        return value.dtype.names is None
    if type(value) in (list, tuple):
        return all(type(item) in (float, int) for item in value)
    return value is None or type(value) in (float, int)


def is_pandas(value: Any) -> bool:
    # A table of astropy has iloc too.
    return hasattr(value, "iloc") and hasattr(value, "index")


def bare(value: Any) -> Any:
    """The array inside a container, masked if that has a mask. Anything else is left as it is."""
    library = library_of(value)
    if library is None or as_frame(value) is not value:
        return value
    if library == "pint":
        return bare(value.magnitude)
    if library == "dask":
        return value.compute()
    if library == "xarray":
        return bare(value.data) if hasattr(value, "shape") else value
    if library == "pyarrow":
        # Arrow's own conversion can fill the gaps of a categorical column with a category.
        is_categorical = hasattr(value.type, "index_type")
        return np.array(value.to_pylist()) if is_categorical else np.asarray(value)
    if hasattr(value, "unmasked"):  # astropy's Masked
        return np.ma.array(bare(value.unmasked), mask=value.mask)
    if hasattr(value, "uncertainty"):  # astropy's NDData
        return value.data if value.mask is None else np.ma.array(value.data, mask=value.mask)
    return getattr(value, "value", value)


@dataclass
class Frame:
    """A table of Arrow, astropy or NumPy records, indexed like one of polars.

    Each of `arrays` is a column as its library made it, with any unit and mask.
    """

    columns: list[str]
    arrays: list[Any]

    def __len__(self) -> int:
        return len(self.arrays[0]) if self.arrays else 0

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.columns)

    def __getitem__(self, key: Any) -> Any:
        """Takes a name, a list of names, an array of rows, or `[:, places]`."""
        if isinstance(key, np.ndarray):
            return Frame(self.columns, [_rows_of(array, key) for array in self.arrays])
        if isinstance(key, str):
            return self.arrays[self.columns.index(key)]
        places = key[1] if isinstance(key, tuple) else [self.columns.index(name) for name in key]
        if not isinstance(places, list):
            return self.arrays[places]
        return Frame([self.columns[k] for k in places], [self.arrays[k] for k in places])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        """For estimators that are not ours. Masked entries become NaN."""
        columns = [np.ma.filled(bare(array).astype(float), np.nan) for array in self.arrays]
        return np.asarray(np.column_stack(columns), dtype)


def _rows_of(column: Any, rows: Any) -> Any:
    return column.take(rows) if library_of(column) == "pyarrow" else column[rows]


def as_frame(value: Any) -> Any:
    """A `Frame` for the tables that need one. Anything else is left as it is."""
    if library_of(value) == "pyarrow" and hasattr(value, "column_names"):
        return Frame(value.column_names, value.columns)
    is_records = isinstance(value, np.ndarray) or library_of(value) == "astropy"
    names = getattr(getattr(value, "dtype", None), "names", None) if is_records else None
    if names:
        return Frame(list(names), [value[name] for name in names])
    return value
