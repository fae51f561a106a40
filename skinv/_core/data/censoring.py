"""The argument `censored`, which marks data that are only limits on the truth."""

from dataclasses import replace
from typing import Any

import numpy as np

from .arrays import as_masked
from .observations import Data

_MEANING = "-1 where the truth is at most y, 1 where it is at least y, and 0 elsewhere"


def with_censoring(data: Data, censored: Any) -> Data:
    """The data with these marks. Those of values that do not count are ignored."""
    if censored is None:
        return data
    if np.asarray(censored).dtype == bool:
        raise ValueError(f"censored holds True and False, which tell no side. Pass {_MEANING}.")
    marks = np.ma.filled(as_masked("censored", censored), np.nan)
    if marks.shape not in (data.y.shape, (*data.y.shape, 1)):
        raise ValueError(
            f"censored has shape {marks.shape}, but y has {data.y.shape}. Pass {_MEANING}."
        )
    if data.y.dtype.kind == "c" or data.noise.is_correlated:
        raise ValueError(
            "censored needs real data with independent noise. Pass no complex y, and no "
            "covariance matrix as sigma or theory_cov."
        )
    counted = data.noise.select(np.arange(marks.size))
    side = np.zeros(marks.size)
    side[counted] = marks.ravel()[counted]
    if (wrong := ~np.isin(side, (-1, 0, 1))).any():
        raise ValueError(
            f"censored is {side[wrong][0]:g} in row {wrong.argmax() // data.width}. "
            f"Pass {_MEANING}."
        )
    if not side.any():
        return data
    return replace(data, censored=side.astype(np.int8).reshape(data.y.shape))
