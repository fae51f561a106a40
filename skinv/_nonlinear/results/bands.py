"""Bands around a fitted inverter's predictions."""

from typing import Any

import numpy as np

from skinv._core.data.arrays import flatten, unflatten
from skinv._core.data.noise import Noise
from skinv._core.data.observations import Data
from skinv._core.data.sigma import read_noise
from skinv._core.losses import UserLoss, read_loss
from skinv._core.typing import Array
from skinv._nonlinear.local.differences import TIGHTEST_GOAL, best_slopes
from skinv._nonlinear.problem.problem import Problem

from .stored_fit import StoredFit


def _absolute_std(fit: StoredFit, predicted: Array, sigma: Any) -> Array:
    flat = flatten(predicted)
    if sigma is not None:
        noise = read_noise(predicted, None, None, sigma)
        return np.broadcast_to(noise.marginal_std(), flat.shape)
    if fit.statement.loss == "poisson":
        return np.sqrt(np.maximum(flat, 0))
    if isinstance(read_loss(fit.statement.loss), UserLoss):
        raise ValueError("This loss gives no noise level. Pass sigma to predict_interval.")
    typical = fit.data.typical_std() * fit.response_levels
    return fit.state._noise_level * np.tile(typical, len(predicted))


def noise_std(fit: StoredFit, predicted: Array, sigma: Any) -> Array:
    """Of a new observation, for each flat predicted value."""
    std = _absolute_std(fit, predicted, sigma)
    return std * np.abs(flatten(predicted)) if fit.statement.noise_is_relative else std


def _curve_variance(fit: StoredFit, problem: Problem) -> Array:
    objective, theta = problem.objective(), problem.start
    values = objective.values(theta)
    if not len(theta):
        return np.zeros(values.size)
    # One point outside the model's domain must not spoil the differences at the others.
    finite = np.isfinite(values[0])
    curves = objective.curves
    objective.curves = lambda points, sets: np.where(finite, curves(points, sets), 0)
    slopes = best_slopes(objective, theta, objective.values(theta), goal=TIGHTEST_GOAL).columns[
        :, 0
    ]
    variance = fit.state._dispersion * ((fit.state._root.T @ slopes) ** 2).sum(axis=0)
    # A prediction that an undetermined direction changes is undetermined too.
    moves = np.abs(fit.state._null.T @ slopes) > 1e-5 * (np.abs(fit.state._null.T) @ np.abs(slopes))
    return np.where(moves.any(axis=0) | np.isinf(fit.state._dispersion), np.inf, variance)


def wald_band(
    fit: StoredFit, table: Array, confidence_level: float, kind: str, sigma: Any
) -> Array:
    if fit.state.covariance_ is None:
        raise ValueError(
            "This fit did not compute its covariance, so it has no bands. Use BootstrapCI."
        )
    critical, model = fit.critical(confidence_level), fit.model_at(table)
    predicted = model.predict(fit.state.params_)
    with np.errstate(all="ignore"):
        problem = Problem(Data(table, predicted, Noise(False)), model, fit.space)
        variance = model.confirmed(
            lambda: _curve_variance(fit, problem), lambda _: fit.state.params_[:, None].repeat(2, 1)
        )
        if kind == "prediction":
            variance += noise_std(fit, predicted, sigma) ** 2
        ends = flatten(predicted) + critical * np.sqrt(variance) * [[-1], [1]]
    if fit.statement.loss == "poisson":
        ends = np.maximum(ends, 0)
    return np.moveaxis(unflatten(ends, predicted), 0, -1)
