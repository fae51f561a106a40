"""Where to evaluate a fit, so that it draws as smooth curves against one column."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skinv._core.data.labels import encode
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

# The name of x where no one column can serve.
PREDICTION = "prediction of the model"
_CURVE_POINTS = 300
# With more series than this, each curve gets half of the points.
_FEW_SERIES = 3
# More curves than this could not be told apart.
_MOST_SERIES = 60


class Layout(NamedTuple):
    """Rows that agree in all other columns form a series, which has one curve."""

    x: Array
    name: str  # of x
    series: Array  # the index of each row's series
    labels: list[str]  # one for each series; empty if the fit is to be drawn as points
    curve_x: Array
    curve_series: Array
    table: Any  # X for the curves


def _grid(x: Array, count: int) -> Array:
    """The data's x, and points between that are dense on both a linear and a logarithmic axis."""
    grid = np.union1d(np.linspace(x.min(), x.max(), count), x)
    if x.max() <= 0:
        return grid
    # A logarithmic axis that has a place for zero reaches a decade below the least positive x.
    low = x.min() if x.min() > 0 else x[x > 0].min() / 10
    return np.union1d(grid, np.geomspace(low, x.max(), count))


def _with_columns(X: Any, rows: Array, changed: dict[int, Array]) -> Any:
    """These rows of X, with other values in the columns at some places."""
    if np.ndim(X) == 1:
        return changed[0]
    table = take_rows(X, rows, X.shape[0])
    if not hasattr(table, "columns"):
        table = table.astype(table.dtype if table.dtype.kind == "O" else float)
        table[:, list(changed)] = np.column_stack(list(changed.values()))
        return table
    columns = {name: np.asarray(table[name]) for name in X.columns}
    return type(X)(columns | {X.columns[place]: values for place, values in changed.items()})


def _ode_on_table(estimator: Any, X: Any) -> Any:
    """The estimator's model, if that is an ODE that reads named columns of X."""
    while not hasattr(estimator := last_step(estimator), "forward"):
        if (estimator := getattr(estimator, "estimator", None)) is None:
            return None
    model = estimator.forward
    reads_table = hasattr(model, "doses") and getattr(model, "_columns", None)
    return model if reads_table and set(model._columns) <= set(column_names(X) or ()) else None


def _used_columns(estimator: Any, X: Any) -> tuple[list[int], int | None]:
    """The indices of the columns that the model reads, and of the one that holds its groups."""
    fit = getattr(estimator, "estimator_", estimator)
    names = column_names(X)
    by = getattr(last_step(fit), "by", None)
    # After the earlier steps of a pipeline, an index no longer refers to a column of X.
    is_in_X = by in names or (by is not None and fit is last_step(fit))
    group_column = place_of_column(X, by, "by") if is_in_X else None
    used = [k for k in range(X.shape[1]) if k != group_column]
    taken = (vars(fit).get("_convention_state") or {}).get("columns")
    if taken and names:
        used = [k for k in used if names[k] in taken]
    return used, group_column


def _against_rows(X: Any, count: int) -> Layout:
    rows = np.arange(count)
    series = np.zeros(count, int)
    return Layout(rows, "row", series, [""], rows, series, X)


def _refined(estimator: Any, layout: Layout, place: int, valid: Array) -> Layout:
    """The layout with a fine grid for each series, if the model can be evaluated on that."""
    X, x = layout.table, layout.x
    n_series = len(layout.labels)
    n_points = _CURVE_POINTS if n_series <= _FEW_SERIES else _CURVE_POINTS // 2
    grids, sources, are_data = [], [], []
    for index in range(n_series):
        rows = np.flatnonzero((layout.series == index) & valid)
        if not rows.size:
            continue
        rows = rows[np.argsort(x[rows], kind="stable")]
        # A point between the data takes its other columns from the row before it.
        between = np.setdiff1d(_grid(x[rows], n_points), x[rows])
        before = np.maximum(np.searchsorted(x[rows], between) - 1, 0)
        grids += [x[rows], between]
        sources += [rows, rows[before]]
        are_data += [np.ones(len(rows), bool), np.zeros(len(between), bool)]
    curve_x, source_rows, is_datum = map(np.concatenate, (grids, sources, are_data))
    order = np.lexsort([curve_x, layout.series[source_rows]])
    curve_x, source_rows, is_datum = curve_x[order], source_rows[order], is_datum[order]
    changed = {place: curve_x}
    if ode := _ode_on_table(estimator, X):
        for name in ode.doses:
            amounts = np.asarray(X[name], dtype=float)[source_rows]
            changed[place_of_column(X, name, "doses")] = np.where(is_datum, amounts, 0)
    fine = _with_columns(X, source_rows, changed)

    # A model that sums over its rows, or ignores x, gives other values on another grid.
    try:
        on_grid = estimator.predict(fine)[is_datum]
        on_data = estimator.predict(X)[source_rows[is_datum]]
        if not np.allclose(on_grid, on_data, rtol=1e-4, atol=0, equal_nan=True):
            return layout
    except Exception:
        return layout
    return layout._replace(curve_x=curve_x, curve_series=layout.series[source_rows], table=fine)


def lay_out(estimator: Any, X: Any, column: Any) -> Layout:
    """Against this column; by default the model's only one."""
    if is_operator(X) or sparse.issparse(X):
        return _against_rows(X, X.shape[0])
    if np.ndim(X) == 2 and not hasattr(X, "columns"):
        X = as_columns(X)
    table = X if np.ndim(X) == 2 else np.ma.asarray(X)[:, None]
    count = table.shape[0]
    used, group_column = _used_columns(estimator, table)
    if ode := _ode_on_table(estimator, table):
        # Doses and inputs change along a curve, and only the experiment starts another.
        used = [place_of_column(table, name, "x") for name in ode._columns[: 2 if ode.by else 1]]
        column = ode._columns[0] if column is None else column
    if column is None and len(used) != 1:
        is_kernel = hasattr(last_step(getattr(estimator, "estimator_", estimator)), "coef_")
        return _against_rows(X, count)._replace(name="row" if is_kernel else PREDICTION)

    place = used[0] if column is None else place_of_column(table, column, "x")
    x = np.ma.filled(np.ma.asarray(split_off_column(table, place)[0]).astype(float), np.nan)
    names = column_names(table)
    name = names[place] if names else getattr(X, "name", None)
    if not isinstance(name, str):
        name = "x"

    others = [k for k in dict.fromkeys([group_column, *used]) if k is not None and k != place]
    coded = [encode(split_off_column(table, k)[0]) for k in others]
    keys = np.column_stack([np.zeros(count, int), *(codes for _, codes in coded)])
    _, first_rows, series = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    series = series.ravel()
    if len(first_rows) > max(min(_MOST_SERIES, count / 2), 1):
        # The other columns vary freely, so the fit has a value at each row, and no curve.
        return Layout(x, name, np.zeros_like(series), [], x, np.zeros_like(series), X)

    titles = [names[k] if names else f"column {k}" for k in others]
    if group_column is not None:
        titles = titles[:1]  # The group alone names a series.
    labels = []
    for row in first_rows:
        parts = [f"{title} = {values[codes[row]]}" for title, (values, codes) in zip(titles, coded)]
        labels.append(", ".join(parts))
    # A missing label has a negative code.
    valid = np.isfinite(x) & (keys >= 0).all(axis=1)
    return _refined(estimator, Layout(x, name, series, labels, x, series, X), place, valid)
