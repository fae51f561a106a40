"""Whether the responses share one level of noise, when it is estimated from the residuals."""

import numpy as np
from scipy import special

from skinv._core.typing import Array
from skinv._nonlinear.problem.objective import Objective, row_dot, sum_by_response

from .fitting import MEDIAN_EFFICIENCY, median_size

_CHANCE = 0.005


def relative_levels(variance: Array, dof: Array) -> Array:
    """Each response's noise over the pooled one; 1 unless Bartlett's test shows a difference."""
    seen = (dof > 0) & (variance > 0)
    dof, variance = np.where(seen, dof, 0), np.where(seen, variance, 1)
    total, groups = dof.sum(axis=1), seen.sum(axis=1)
    ratio = variance / (row_dot(dof, variance) / total)[:, None]
    correction = 1 + (np.where(seen, 1 / dof, 0).sum(axis=1) - 1 / total) / (3 * (groups - 1))
    differ = special.chdtrc(groups - 1, -row_dot(dof, np.log(ratio)) / correction) < _CHANCE
    return np.where(differ[:, None] & seen, np.sqrt(ratio), 1.0)


def counts_of(objective: Objective) -> Array:
    counts = 1.0 if objective.counts is None else objective.counts
    return np.broadcast_to(counts, (len(objective.target), objective.n_data))


def squared_levels(objective: Objective, values: Array, leverage: Array) -> Array:
    residual = (objective.target - values)[:, : objective.n_data]
    dof = sum_by_response(counts_of(objective) - leverage, objective.response)
    return relative_levels(sum_by_response(residual**2, objective.response) / dof, dof)


def robust_levels(objective: Objective, white: Array, n_params: int) -> Array:
    response, counts = objective.response, counts_of(objective)
    assert response is not None
    totals = sum_by_response(counts, response)
    sizes = [
        median_size(objective, white[:, response == index], counts[:, response == index], 0)
        if (response == index).any()
        else np.zeros((len(white), 1))
        for index in range(totals.shape[1])
    ]
    return relative_levels(np.hstack(sizes) ** 2, MEDIAN_EFFICIENCY * (totals - n_params))
