"""Where to evaluate a fit, so that it draws as smooth curves against one column."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skinv._core.data.tables import (
    as_columns,
    column_names,
    place_of_column,
    split_off_column,
    take_rows,
)
from skinv._core.pipelines import last_step
from skinv._core.typing import Array
from skinv._linear.problem.matrices import is_operator
from skinv._meta.grouped.labels import encode

_CURVE_POINTS, _MOST_SERIES = 300, 60


class Layout(NamedTuple):
    """Rows that agree in all other columns form a series, which has one curve."""

    x: Array
    name: str
    series: Array
    labels: list[str]
    curve_x: Array
    curve_series: Array
    table: Any  # X for the curves


def _grid(x: Array, count: int) -> Array:
    """Even on a linear axis and on a logarithmic one."""
    grid, positive = np.union1d(np.linspace(x.min(), x.max(), count), x), x[x > 0]
    if not positive.size:
        return grid
    return np.union1d(
        grid, np.geomspace(positive.min() / (10 if x.min() <= 0 else 1), x.max(), count)
    )


def _with_column(X: Any, rows: Array, place: int, values: Array) -> Any:
    if np.ndim(X) == 1:
        return values
    table = take_rows(X, rows, X.shape[0])
    if not hasattr(table, "columns"):
        table = table.astype(table.dtype if table.dtype.kind == "O" else float)
        table[:, place] = values
        return table
    return type(X)(
        {
            name: values if k == place else np.asarray(table[name])
            for k, name in enumerate(X.columns)
        }
    )


def _used_columns(estimator: Any, X: Any) -> tuple[list[int], int | None]:
    """Those that the fit reads, and the one that holds its groups."""
    fit, names = getattr(estimator, "estimator_", estimator), column_names(X)
    by = getattr(last_step(fit), "by", None)
    by = (
        place_of_column(X, by, "by")
        if by in names or (by is not None and fit is last_step(fit))
        else None
    )
    taken = (vars(fit).get("_convention_state") or {}).get("columns")
    return [
        k for k in range(X.shape[1]) if k != by and (not taken or not names or names[k] in taken)
    ], by


def lay_out(estimator: Any, X: Any, column: Any) -> Layout:
    if is_operator(X) or sparse.issparse(X):
        rows = np.arange(X.shape[0])
        return Layout(rows, "row", 0 * rows, [""], rows, 0 * rows, X)
    X = X if hasattr(X, "columns") else as_columns(X) if np.ndim(X) == 2 else X
    table = X if np.ndim(X) == 2 else np.ma.asarray(X)[:, None]
    used, by = _used_columns(estimator, table)
    count, names = table.shape[0], column_names(table)
    if column is None and len(used) != 1:
        rows = np.arange(count)
        return Layout(rows, "row", 0 * rows, [""], rows, 0 * rows, X)
    place = used[0] if column is None else place_of_column(table, column, "x")
    x = np.ma.filled(np.ma.asarray(split_off_column(table, place)[0]).astype(float), np.nan)
    name = names[place] if names else getattr(X, "name", None)
    others = [k for k in [by, *used] if k not in (None, place) and k is not None]
    coded = [encode(split_off_column(table, k)[0]) for k in others]
    keys = np.column_stack([np.zeros(count, int), *(codes for _, codes in coded)])
    _, firsts, series = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    series, shown = series.ravel(), others[:1] if by is not None else others
    if len(firsts) > min(_MOST_SERIES, count / 2) and len(firsts) > 1:
        # The other columns vary freely, so the fit has a value at each row, and no curve.
        return Layout(x, name if isinstance(name, str) else "x", 0 * series, [], x, 0 * series, X)
    labels = [
        ", ".join(
            f"{names[k] if names else f'column {k}'} = {values[codes[row]]}"
            for k, (values, codes) in zip(shown, coded)
        )
        for row in firsts
    ]
    plain = Layout(x, name if isinstance(name, str) else "x", series, labels, x, series, X)
    sound = np.isfinite(x) & (keys >= 0).all(axis=1)
    members = [np.flatnonzero((series == k) & sound) for k in range(len(firsts))]
    members = [rows for rows in members if rows.size]
    grids = [_grid(x[rows], _CURVE_POINTS // (1 + (len(firsts) > 3))) for rows in members]
    sources = np.concatenate([np.full(len(grid), rows[0]) for grid, rows in zip(grids, members)])
    fine = _with_column(X, sources, place, np.concatenate(grids))
    offsets = np.cumsum([0, *map(len, grids)])
    at_data = np.concatenate(
        [k + np.searchsorted(g, x[rows]) for k, g, rows in zip(offsets, grids, members)]
    )
    try:
        # A model that sums over its rows, or ignores x, gives other values on another grid.
        same = np.allclose(
            estimator.predict(fine)[at_data],
            estimator.predict(X)[np.concatenate(members)],
            1e-4,
            0,
            equal_nan=True,
        )
    except Exception:
        same = False
    return (
        plain._replace(curve_x=np.concatenate(grids), curve_series=series[sources], table=fine)
        if same
        else plain
    )
