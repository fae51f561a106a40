"""Confidence intervals from bootstrap samples."""

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from skinv._core.typing import Array

METHODS = ("percentile", "basic", "bca", "studentized")
# This stands for an infinite pivot, between two of which a quantile would be NaN.
_HUGE = 1e100


def _bca_levels(samples: Array, estimate: Array, jackknife: Array, tail: float) -> Array:
    """The quantiles that Efron's BCa interval reads; shape (2, n_columns)."""
    # Ties count half.
    below = ((samples < estimate).mean(axis=0) + (samples <= estimate).mean(axis=0)) / 2
    bias = ndtri(np.clip(below, 0.5 / len(samples), 1 - 0.5 / len(samples)))
    acceleration = np.zeros(len(estimate))
    if len(jackknife) > 2:
        influence = jackknife.mean(axis=0) - jackknife
        length = np.linalg.norm(influence, axis=0)
        acceleration = ((influence / np.where(length > 0, length, 1)) ** 3).sum(axis=0) / 6
    shifted = bias + ndtri([[tail], [1 - tail]])
    # Past the pole of the correction, the level stays at 0 or 1.
    return ndtr(bias + shifted / np.maximum(1 - acceleration * shifted, 1e-12))


def studentized_interval(
    samples: Array, errors: Array, estimate: Array, stderr: Array, tail: float
) -> Array:
    """The resamples, each in units of its own error, take the place of Student's t."""
    with np.errstate(all="ignore"):
        pivots = np.nan_to_num((samples - estimate) / errors, nan=0, posinf=_HUGE, neginf=-_HUGE)
        return (estimate - stderr * np.quantile(pivots, [1 - tail, tail], axis=0)).T


def widening(n_clusters: int, tail: float) -> float:
    """Student's t over the normal quantile, since few clusters tell their own variance poorly."""
    return float(stdtrit(n_clusters - 1, tail) / ndtri(tail))


def bootstrap_interval(
    method: str, samples: Array, estimate: Array, jackknife: Array, tail: float
) -> Array:
    """Lower and upper ends, of shape (n_columns, 2), from the samples alone.

    "studentized" needs their errors too, so here it falls back on percentiles.
    A sample is NaN for a group that it did not draw, and is then left out of that column.
    """
    if np.isnan(samples).any():
        ends = np.full((len(estimate), 2), np.nan)
        for column, (own, left_out) in enumerate(
            zip(samples.T, jackknife.reshape(-1, len(estimate)).T)
        ):
            if (own := own[~np.isnan(own), None]).size:
                left_out = left_out[~np.isnan(left_out), None]
                ends[column] = bootstrap_interval(method, own, estimate[[column]], left_out, tail)
        return ends
    if method == "bca":
        levels = _bca_levels(samples, estimate, jackknife, tail)
        return np.array([np.quantile(column, pair) for column, pair in zip(samples.T, levels.T)])
    ends = np.quantile(samples, [tail, 1 - tail], axis=0).T
    return 2 * estimate[:, None] - ends[:, ::-1] if method == "basic" else ends
