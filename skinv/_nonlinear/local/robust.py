"""The errors under a robust loss, from the mean curvature and the mean squared score.

As for the squared loss, a datum's variance is taken to be inverse to its weight.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from skinv._core.losses import MAD_TO_STD, Absolute, Loss, gaussian_moments
from skinv._core.typing import Array
from skinv._nonlinear.problem.objective import Objective, row_dot

from .fitting import median_size
from .responses import counts_of, robust_levels

_OUTLIER_CHANCE = 0.01


class Moments(NamedTuple):
    """The first two have a row for each problem, and one column or one for each datum."""

    curvature: Array
    mean_square: Array
    level: Array  # of the noise, for a weight of 1
    estimated: Array  # the moments come from the residuals, and not from sigma
    response_levels: Array | None


def _observed_moments(
    loss: Loss, residual: Array, counts: Array, scale: Array
) -> tuple[Array, Array]:
    score, bend, _ = loss.derivatives(residual, 0 * residual, scale)
    share = counts / counts.sum(axis=1, keepdims=True)
    return np.maximum(row_dot(share, bend), 1e-3)[:, None], row_dot(share, score**2)[:, None]


def robust_moments(objective: Objective, theta: Array, values: Array, known: bool) -> Moments:
    """Known noise is believed, unless the residuals refute it and show larger errors."""
    loss, scale = objective.loss, objective.scale
    assert loss is not None
    residual = (objective.target - values)[:, : objective.n_data]
    counts = counts_of(objective)
    weight = np.ones((1, 1)) if objective.weight is None else objective.weight / counts
    weight = np.where(weight > 0, weight, np.nanmax(weight, axis=1, keepdims=True))
    even = bool((weight == weight[:, :1]).all())
    weight = weight[:, :1] if even else weight
    white = np.where(counts > 0, residual * np.sqrt(weight), 0)
    levels, relative = None, np.ones((1, 1))
    if objective.response is not None and not known:
        levels = robust_levels(objective, white, len(theta))
        if (levels != 1).any():
            relative, even = levels[:, objective.response], False
    level = MAD_TO_STD * median_size(objective, white / relative, counts, len(theta))

    if even and not isinstance(loss, Absolute):
        curvature, mean_square = _observed_moments(loss, residual, counts, scale)
    else:
        curvature, mean_square = gaussian_moments(loss, level * relative / np.sqrt(weight), scale)
        if not isinstance(loss, Absolute):
            # The standardised residuals show how much heavier than Gaussian the noise is.
            seen = _observed_moments(loss, white / relative, counts, level)
            usual = gaussian_moments(loss, level, level)
            mean_square = mean_square * np.maximum(
                seen[1] / usual[1] * (usual[0] / seen[0]) ** 2, 1
            )
    estimated = np.ones(len(residual), dtype=bool)
    if known:
        stated = gaussian_moments(loss, np.ones_like(level) / np.sqrt(weight), scale)
        dof = np.maximum(counts.sum(axis=1) - len(theta), 1)
        estimated = row_dot(counts, white**2) > special.chdtri(dof, _OUTLIER_CHANCE)
        estimated &= (mean_square / curvature**2).sum(1) > (stated[1] / stated[0] ** 2).sum(1)
        curvature = np.where(estimated[:, None], curvature, stated[0])
        mean_square = np.where(estimated[:, None], mean_square, stated[1])
        level = np.ones_like(level)
    return Moments(curvature, mean_square * weight, level[:, 0], estimated, levels)
