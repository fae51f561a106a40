"""Confidence intervals from bootstrap samples."""

import numpy as np
from scipy.special import ndtr, ndtri

from skinv._core.typing import Array

METHODS = ("percentile", "basic", "bca", "studentized")


def _bca_levels(samples: Array, estimate: Array, jackknife: Array, tail: float) -> Array:
    """The quantiles to read, corrected for bias and for skewness; shape (2, n_columns)."""
    below = ((samples < estimate).mean(axis=0) + (samples <= estimate).mean(axis=0)) / 2
    bias = ndtri(np.clip(below, 0.5 / len(samples), 1 - 0.5 / len(samples)))
    acceleration = np.zeros(len(estimate))
    if len(jackknife) > 2:
        pull = jackknife.mean(axis=0) - jackknife
        length = np.linalg.norm(pull, axis=0)
        acceleration = ((pull / np.where(length > 0, length, 1)) ** 3).sum(axis=0) / 6
    shifted = bias + ndtri([[tail], [1 - tail]])
    return ndtr(bias + shifted / np.maximum(1 - acceleration * shifted, 1e-12))


def studentized_interval(
    samples: Array, errors: Array, estimate: Array, stderr: Array, tail: float
) -> Array:
    """The resamples, each in units of its own error, take the place of Student's t."""
    with np.errstate(all="ignore"):
        pivots = np.nan_to_num((samples - estimate) / errors, nan=0, posinf=1e100, neginf=-1e100)
        return (estimate - stderr * np.quantile(pivots, [1 - tail, tail], axis=0)).T


def bootstrap_interval(
    method: str, samples: Array, estimate: Array, jackknife: Array, tail: float
) -> Array:
    """Lower and upper ends, of shape (n_columns, 2)."""
    if method == "bca":
        levels = _bca_levels(samples, estimate, jackknife, tail)
        return np.array([np.quantile(column, pair) for column, pair in zip(samples.T, levels.T)])
    ends = np.quantile(samples, [tail, 1 - tail], axis=0).T
    return ends if method == "percentile" else 2 * estimate[:, None] - ends[:, ::-1]
