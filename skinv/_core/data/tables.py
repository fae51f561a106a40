"""Rows and columns of tables and arrays. No library of tables is imported."""

from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse

from skinv._core.arguments import check_option
from skinv._core.typing import Array

from .arrays import column_names as column_names
from .containers import as_frame, bare, library_of


def omits_nan(estimator: Any) -> bool:
    policy = getattr(estimator, "nan_policy", "raise")
    check_option("nan_policy", policy, ("raise", "omit"))
    return bool(policy == "omit")


def take_columns(X: Any, wanted: list[str]) -> Any:
    if missing := [name for name in wanted if name not in column_names(X)]:
        raise ValueError(
            f"X lacks the column {missing[0]!r}, which the model takes by name. Its columns are "
            f"{', '.join(map(repr, column_names(X)))}."
        )
    if repeated := [name for name in wanted if column_names(X).count(name) > 1]:
        raise ValueError(f"X has several columns named {repeated[0]!r}. Drop or rename one.")
    return as_frame(X)[wanted]


def select_columns(X: Any, wanted: list[str], fitted: list[str]) -> Any:
    """From a table by name, or from an array laid out like `fitted` or like `wanted`."""
    if column_names(X):
        return take_columns(X, wanted)
    table = np.asanyarray(bare(X))
    if table.shape[1:] == (len(fitted),):
        return table[:, [fitted.index(name) for name in wanted]]
    if table.shape[1:] != (len(wanted),) and (table.ndim, len(wanted)) != (1, 1):
        raise ValueError(
            f"X has shape {table.shape}, but the model takes the columns {', '.join(wanted)}. Pass "
            "a table that has them."
        )
    return table


def own_columns(model: Any) -> list[str]:
    """Those that a model such as an ODE with doses names itself, and takes as one table."""
    return getattr(model, "_columns", [])


def as_model_reads(model: Any, X: Any) -> Any:
    """A model with its own columns also says what labels and gaps in them mean."""
    return model._read_table(X) if own_columns(model) else X


def take_rows(value: Any, rows: Array, n_rows: int) -> Any:
    """These rows of an array or table. A value without `n_rows` rows is returned whole."""
    if sparse.issparse(value):
        return value.tocsr()[rows]
    if library_of(value) == "pyarrow":
        return value.take(rows) if len(value) == n_rows else value
    if as_frame(value) is not value:
        return value[rows] if len(value) == n_rows else value
    if value is None or np.isscalar(value):
        return value
    if not hasattr(value, "shape"):
        value = np.asanyarray(value)
    if getattr(value, "shape", ())[:1] != (n_rows,):
        return value
    return value.iloc[rows] if hasattr(value, "iloc") else value[rows]


def may_be_rounded(values: Array) -> bool:
    """Whether these are floats so large that neighbouring integers would have become one."""
    if values.dtype.kind != "f":
        return False
    largest_exact = 2.0 ** (np.finfo(values.dtype).nmant + 1)
    return bool(np.any(np.abs(values) >= largest_exact))


def as_columns(X: Any) -> Any:
    """A table, or a 2-D array whose entries keep their types."""
    X = as_frame(X)
    if hasattr(X, "columns"):
        return X
    if sparse.issparse(X):
        raise TypeError("X is sparse, which is not supported here. Pass X.toarray().")
    X = bare(X)
    table = np.asanyarray(X)
    # NumPy gives a list of rows one type, which would turn numbers into text or round labels.
    if not isinstance(X, np.ndarray) and (table.dtype.kind in "SU" or may_be_rounded(table)):
        table = np.array(X, dtype=object)
    if table.ndim != 2:
        raise ValueError(
            f"X must be a table with a column of groups; got shape {table.shape}. Reshape your "
            "data."
        )
    return table


def place_of_column(X: Any, key: Any, argument: str) -> int:
    if isinstance(key, list | tuple):
        raise ValueError(f"{argument} takes one column, not a list. Join several into one label.")
    names = column_names(X)
    width = X.shape[1]
    if isinstance(key, str) and key in names:
        return names.index(key)
    if isinstance(key, Integral) and not isinstance(key, bool) and -width <= int(key) < width:
        return int(key) % width
    remedy = (
        f"Its columns are {', '.join(map(repr, names))}."
        if names
        else f"Its {width} column(s) have no names. Give an index, or pass a DataFrame; in a "
        "Pipeline, set_output(transform='pandas') keeps the names."
    )
    raise ValueError(f"{argument}={key!r} is not a column of X. {remedy}")


def split_off_column(X: Any, place: int) -> tuple[Array, Any]:
    """One column as an array, and the others in the form that they came in."""
    others = [index for index in range(X.shape[1]) if index != place]
    cells = X.iloc if hasattr(X, "iloc") else X
    rest = cells[:, others] if others else np.zeros((X.shape[0], 1))
    column = cells[:, place]
    values = np.asanyarray(bare(column))
    # Integers turn into floats if one is missing. As Python's own integers they stay exact.
    to_list = getattr(column, "to_pylist", None) or getattr(column, "to_list", None)
    if to_list and may_be_rounded(values):
        exact = to_list()
        if any(isinstance(item, Integral) for item in exact):
            values = np.array(exact, dtype=object)
    return values, rest
