"""Levenberg-Marquardt under linear constraints: each step solves constrained least squares.

The stop test and the damping are those of `rules`. Every point that is tried meets the constraints.
"""

from typing import Any

import numpy as np

from skinv._core.model.constraints import Constraints
from skinv._core.typing import Array
from skinv._linear.iterative.constrained import InfeasibleError, constrained_least_squares
from skinv._linear.problem.box import Box
from skinv._nonlinear.problem.constraints import nearest_allowed
from skinv._nonlinear.problem.objective import Objective

from .differences import Scales, best_slopes
from .rules import (
    ACCEPTABLE_RATIO,
    MAX_RETRIES,
    has_converged,
    next_damping,
    next_irls_share,
    rounding_floor,
    slight_gain,
)
from .solution import Settings, Solution, Status


def _step(triangle: Array, root_damping: Array, limits: Constraints) -> tuple[Array, float]:
    """The step and its gain, from the triangular factor of the Jacobian beside the residual."""
    factor, residual = triangle[:, :-1], triangle[:, -1]
    matrix = np.vstack([factor, np.diag(root_damping)])
    right = np.concatenate([residual, np.zeros(len(root_damping))])
    step = constrained_least_squares(matrix, right, limits)[0]
    change = factor @ step
    return step, abs(float((2 * residual - change) @ change))


def minimise_under_constraints(
    objective: Objective, start: Array, settings: Settings, pinned: Array
) -> Solution:
    """For one problem. `start` and `pinned` are vectors."""
    assert objective.constraints is not None
    box = Box(*(np.where(pinned, start, side[:, 0]) for side in (objective.lower, objective.upper)))
    limits = objective.constraints.with_bounds(*box)
    solution = Solution.at(start[:, None], np.array([np.inf]), Status.BAD_START)
    if not np.isfinite(start).all():
        return solution
    try:
        theta = nearest_allowed(start, objective.constraints, box)[:, None]
    except InfeasibleError:
        return solution  # A profile has pinned a parameter beyond what is allowed.
    values = objective.values(theta)
    cost = objective.cost(values)
    if cost[0] == np.inf:
        return solution
    solution.record(theta, cost[0])

    scales = Scales.guess(theta, objective.precision)
    metric = np.zeros(len(theta))
    irls_share = np.ones(1)
    damping = settings.damping
    last_gain = np.inf
    status = Status.MAX_ITER
    while status == Status.MAX_ITER and solution.n_iter[0] < settings.max_iter:
        solution.n_iter += 1
        slopes = best_slopes(objective, theta, values, scales)
        local = objective.working_residuals(values, cost, irls_share)
        columns = slopes.columns[:, 0] if local.root is None else slopes.columns[:, 0] * local.root
        triangle: Any = np.linalg.qr(np.vstack([columns, local.residual]).T, mode="r")
        lengths = np.linalg.norm(triangle[:, :-1], axis=0)
        metric = np.maximum(metric, lengths)
        # No step follows a direction that is lost in the errors of the slopes.
        least_damping = 30 * slopes.error[:, 0] * lengths
        here = limits.shifted_by(theta[:, 0])
        step, full_gain = _step(triangle, least_damping, here)
        floor = rounding_floor(local.gradient_norm, slopes.noise, cost)[0]
        target = max(settings.tol**2 * local.size[0], floor)
        converged = has_converged(full_gain, last_gain, target, undamped=not damping)
        gain = last_gain = full_gain

        for n_rejected in range(MAX_RETRIES):
            if damping and not converged:
                step, gain = _step(triangle, least_damping + np.sqrt(damping) * metric, here)
            trial = box.snap(theta[:, 0] + step, 1e-12 * np.abs(step))[:, None]
            trial_values = objective.values(trial)
            trial_cost = objective.cost(trial_values)
            harmless = (trial_cost <= cost + floor) & (gain <= floor)
            ratio = np.where(harmless, 1.0, (cost - trial_cost) / gain)
            squared_length = np.sum((step * metric) ** 2)
            damping = float(next_damping(damping, ratio[0], gain, squared_length, n_rejected))
            if ratio[0] > ACCEPTABLE_RATIO or converged or gain <= floor:
                break
        if ratio[0] > ACCEPTABLE_RATIO:
            theta, values, cost = trial, trial_values, trial_cost
            irls_share = next_irls_share(irls_share, ratio, harmless)
            solution.record(theta, cost[0])
            settings.progress.step(objective, theta, cost[0])
        if converged or gain <= floor or not ratio[0] > ACCEPTABLE_RATIO:
            is_slight = full_gain <= slight_gain(local.size[0], objective.n_data, floor)
            status = Status.CONVERGED if converged or is_slight else Status.STALLED
    solution.theta = theta
    solution.cost = cost
    solution.status[0] = status
    return solution
