"""Data as real vectors, with the values of one row next to each other."""

import numpy as np

from .._typing import Array


def flatten(values: Array, leading: int = 0) -> Array:
    """Data as real vectors, after `leading` axes; a complex value takes two places."""
    flat = values.reshape(values.shape[:leading] + (-1,))
    return np.ascontiguousarray(flat).view(float) if flat.dtype.kind == "c" else flat


def unflatten(flat: Array, like: Array) -> Array:
    """The inverse of `flatten`, for data of the shape and type of `like`."""
    values = np.ascontiguousarray(flat).view(complex) if like.dtype.kind == "c" else flat
    return values.reshape(flat.shape[:-1] + like.shape)
