"""Sums along one axis of many problems' arrays, without temporaries."""

import numpy as np

from .typing import Array


def row_dot(a: Array, b: Array) -> Array:
    return np.einsum("...n,...n->...", a, b)


def column_dot(a: Array, b: Array) -> Array:
    return np.einsum("jb,jb->b", a, b)


def row_sum(a: Array) -> Array:
    return np.einsum("...n->...", a)


def row_mean(a: Array) -> Array:
    return row_sum(a) / a.shape[-1]


def row_norm(a: Array) -> Array:
    return np.sqrt(row_dot(a, a))


def rows_with_any(flags: Array) -> Array:
    """For rare flags this is several times as quick as `any` along short rows."""
    return np.unique(np.flatnonzero(flags) // flags.shape[1])


def sum_by_response(values: Array, response: Array | None) -> Array:
    """From a column for each datum to one for each response."""
    if response is None:
        return row_sum(values)[:, None]
    width = int(response.max()) + 1
    places = response + width * np.arange(len(values))[:, None]
    return np.bincount(places.ravel(), values.ravel(), width * len(values)).reshape(-1, width)


def sorted_with_totals(values: Array, weight: Array) -> tuple[Array, Array]:
    """Each row in rising order, and the running total of its weights; one row if all are equal.

    `values` may be overwritten.
    """
    if weight.min() == weight.max():
        # Sorting values alone is several times quicker.
        values.sort(axis=1)
        return values, weight.max() * np.arange(1, values.shape[1] + 1)[None]
    order = np.argsort(values, axis=1)
    weight = np.take_along_axis(np.broadcast_to(weight, values.shape), order, 1)
    return np.take_along_axis(values, order, 1), weight.cumsum(axis=1)
