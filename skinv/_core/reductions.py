"""Sums along one axis of many problems' arrays, without temporaries."""

import numpy as np

from .typing import Array


def row_dot(a: Array, b: Array) -> Array:
    return np.einsum("...n,...n->...", a, b)


def column_dot(a: Array, b: Array) -> Array:
    return np.einsum("jb,jb->b", a, b)


def row_norm(a: Array) -> Array:
    return np.sqrt(np.einsum("...n,...n->...", a, a))


def sum_by_response(values: Array, response: Array | None) -> Array:
    """From a column for each datum to one for each response."""
    if response is None:
        return values.sum(axis=1, keepdims=True)
    width = int(response.max()) + 1
    places = response + width * np.arange(len(values))[:, None]
    return np.bincount(places.ravel(), values.ravel(), width * len(values)).reshape(-1, width)
