"""The one test of whether residuals follow a pattern: the correlation of neighbours."""

from typing import NamedTuple

import numpy as np

from skinv._core.reductions import row_dot
from skinv._core.typing import Array
from skinv._nonlinear.problem.objective import Objective
from skinv._nonlinear.problem.problem import Problem


class Strength(NamedTuple):
    """How much of a pattern is asked for. What a false alarm would cost sets the level."""

    significance: float  # in standard deviations of the correlation of white noise
    correlation: float


# Enough to look for a better start, which costs only time.
FAINT = Strength(2.0, -1.0)
# Enough for a remark in the summary, as the errors are a fifth too small. Chance: 1 in 400.
CLEAR = Strength(2.8, 0.2)
# Enough for a warning: the pattern is over half of the residuals. Chance: 1 in 30,000.
STRONG = Strength(4.0, 0.5)


def serial_correlation(residual: Array) -> Array:
    return np.nan_to_num(row_dot(residual[:, 1:], residual[:, :-1]) / row_dot(residual, residual))


def has_pattern(
    residual: Array, n_params: int, strength: Strength, n_used: Array | None = None
) -> Array:
    """For each row of residuals, which are in order. `n_used` counts those that are no padding."""
    count = residual.shape[1] if n_used is None else n_used
    # Fitting takes slow variation out of white noise, and leaves it this correlation.
    expected = -n_params / count
    limit = np.maximum(expected + strength.significance / np.sqrt(count), strength.correlation)
    return serial_correlation(residual) > limit


def residuals_in_order(problem: Problem, objective: Objective, theta: Array) -> Array:
    """Standardised, and tamed by a robust loss; each response along x, or else along the rows."""
    values = objective.values(theta)
    if objective.loss.is_robust:
        residual = (objective.target - values)[:, : objective.n_data]
        # Two standard deviations of Gaussian noise.
        limit = 3 * np.median(np.abs(residual), axis=1, keepdims=True)
        residual = np.clip(residual, -limit, limit)
    else:
        local = objective.working_residuals(values, objective.cost(values), np.ones(len(values)))
        residual = local.residual[:, : objective.n_data]
    order = problem.data.order_of_values
    return residual[:, order] if len(order) == objective.n_data else residual
