"""Judging fits by their residuals. A stationary point is not yet an answer."""

from enum import IntEnum

import numpy as np
from scipy import special

from skinv._core.data.noise import is_beyond_noise
from skinv._core.losses import Absolute, RobustLoss, UserLoss
from skinv._core.typing import Array
from skinv._nonlinear.local.fitting import MEDIAN_EFFICIENCY, robust_std
from skinv._nonlinear.problem.objective import Objective, row_dot, row_norm, sum_by_response
from skinv._nonlinear.problem.problem import Problem


class Verdict(IntEnum):
    SOUND = 0
    WORSE_THAN_CONSTANT = 1
    BEYOND_NOISE = 2
    MISSES_SIGNAL = 3


def constant_misfit(problem: Problem, objective: Objective) -> Array:
    """Of a level for each response. NaN where a constant is no rival to the model."""
    target, response = objective.target[:, : objective.n_data], objective.response
    if not problem.has_constant_rival:
        return np.full(len(target), np.nan)
    if (
        objective.loss is None
        and objective.factor is None
        and problem.data.noise.is_uniform
        and response is None
    ):
        centred = target - target.sum(axis=1, keepdims=True) / objective.n_data
        misfit = row_dot(centred, centred)
    else:
        unit = problem.standardise(np.ones((1, problem.model.size)))
        unit = unit if objective.factor is None else unit * objective.factor[:, : objective.n_data]
        weight = unit if objective.weight is None else unit * objective.weight
        level = sum_by_response(weight * target, response) / sum_by_response(
            weight * unit, response
        )
        if isinstance(objective.loss, RobustLoss | Absolute) and response is None:
            level = np.median(target / unit, axis=1, keepdims=True)
        misfit = objective.misfit(
            unit * np.nan_to_num(level)[:, [0] if response is None else response]
        )
    # Constant data, such as zeros, mean that the model returns residuals of its own.
    return np.where(
        misfit > 1e-20 * np.abs(target[:, 0]) ** (1 if objective.loss else 2) * objective.n_data,
        misfit,
        np.nan,
    )


def residuals_in_order(problem: Problem, objective: Objective, theta: Array) -> Array:
    """Standardised, and tamed by a robust loss; each response along x, or else along the rows."""
    values, data = objective.values(theta), problem.data
    local = objective.working_residuals(values, objective.cost(values), np.ones(len(values)))
    residual = local.residual[:, : objective.n_data]
    if isinstance(objective.loss, RobustLoss | Absolute):
        residual = (objective.target - values)[:, : objective.n_data]
        limit = 3 * np.median(np.abs(residual), axis=1, keepdims=True)
        residual = np.clip(residual, -limit, limit)
    order = data.order_of_values
    return residual[:, order] if len(order) == objective.n_data else residual


def serial_correlation(residual: Array) -> Array:
    return np.nan_to_num(row_dot(residual[:, 1:], residual[:, :-1]) / row_dot(residual, residual))


def _is_linear(objective: Objective, theta: Array) -> bool:
    if not len(theta):
        return True
    step = 0.01 * np.linspace(0.5, 1, len(theta))[:, None] * np.abs(theta)
    step = np.minimum(step, (objective.upper - objective.lower) / 4)
    step = np.where(theta + 2 * step > objective.upper, -step, step)
    here, near, far = objective.values(np.stack([theta, theta + step, theta + 2 * step], axis=1))
    bend = row_norm(far - 2 * near + here)
    return bool(bend[0] <= 1e3 * objective.precision * row_norm(here)[0])


def judge(problem: Problem, objective: Objective, theta: Array, misfit: Array, dof: Array) -> Array:
    """A `Verdict` for each problem."""
    verdict, loss = np.zeros(len(misfit), np.int8), objective.loss
    robust = isinstance(loss, RobustLoss | Absolute)
    if problem.noise_is_known and robust:
        # Outliers are expected, so the bulk of the residuals must tell.
        share = MEDIAN_EFFICIENCY * dof
        spread = robust_std(objective, theta)[:, 0]
        verdict[is_beyond_noise(share * spread**2, share) & (spread > 2)] = Verdict.BEYOND_NOISE
    elif problem.noise_is_known and not isinstance(loss, UserLoss):
        verdict[is_beyond_noise(misfit / problem.data.noise.repeats, dof)] = Verdict.BEYOND_NOISE
    constant = constant_misfit(problem, objective)
    if not (rows := (misfit > constant / 2).nonzero()[0]).size:
        return verdict
    count, constant = objective.n_used[rows], constant[rows]
    correlation = serial_correlation(
        residuals_in_order(problem, objective.take(rows), theta[:, rows])
    )
    patterned = rows[correlation > np.maximum(0.5, 3.5 / np.sqrt(count))]
    # A linear model has no other minimum, and summary() speaks of its residuals.
    if patterned.size and not _is_linear(objective.take(patterned[:1]), theta[:, patterned[:1]]):
        verdict[patterned] = Verdict.MISSES_SIGNAL
    # Where there is no signal, a constant may win by chance, by about one datum's share.
    verdict[rows[misfit[rows] > constant * (1 + 6 / np.maximum(count - 1, 1))]] = (
        Verdict.WORSE_THAN_CONSTANT
    )
    return verdict


def stands_out(misfit: Array, dof: Array) -> Array:
    """Which of many fits leave far more than the better ones among them do."""
    if not (usable := (dof > 0) & np.isfinite(misfit)).any():
        return usable
    shares = misfit / special.chdtri(np.maximum(dof, 1), 0.75)
    usual = np.quantile(shares[usable], 0.25)
    return usable & (misfit > 3 * usual * dof) & (special.chdtrc(dof, misfit / usual) < 1e-4)
