"""The full likelihood of a fit, with its constants, for comparing models."""

from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate
from scipy.special import gammaln, xlogy

from skinv._core.data.noise import Noise
from skinv._core.losses import Absolute, Cauchy, Poisson, RobustLoss
from skinv._core.typing import Array
from skinv._nonlinear.problem.objective import Objective
from skinv._nonlinear.problem.problem import Problem

from .stored_fit import StoredFit


class Likelihood(NamedTuple):
    """Of one fit, or of each of many."""

    deviance: Any  # -2 log likelihood
    n_params: Any  # effective; an estimated noise level is one
    n_data: Any

    @property
    def aic(self) -> Any:
        return self.deviance + 2 * self.n_params

    @property
    def bic(self) -> Any:
        return self.deviance + np.log(np.maximum(self.n_data, 1)) * self.n_params


def _log_std(noise: Noise, count: int) -> float:
    """Half the logarithm of the determinant of the covariance, weights and all."""
    if noise.blocks is not None:
        return sum(len(places) * np.log(factor.diagonal()).sum() for places, factor in noise.blocks)
    return 0.0 if noise.factor is None else -np.log(np.broadcast_to(noise.factor, count)).sum()


@cache
def _density_of(kind: type[RobustLoss]) -> tuple[int, float]:
    """The power of exp(-loss / 2) that is the loss's density, and its area."""
    if kind is Cauchy:
        return 2, np.pi
    sizes = np.linspace(0, 60, 60_001)
    return 1, 2 * integrate.trapezoid(np.exp(-kind().shape(sizes) / 2), sizes)


def _sum_of_logs(values: Array | None, objective: Objective) -> Any:
    """Over the data that count."""
    if values is None:
        return 0.0
    used = True if objective.counts is None else objective.counts > 0
    return np.log(np.where(used, values[:, : objective.n_data], 1)).sum(axis=1)


def deviance_of(problem: Problem, objective: Objective, misfit: Array) -> Array:
    """For each of the objective's problems."""
    noise, loss, count, known = (
        problem.data.noise,
        objective.loss,
        objective.n_used,
        problem.noise_is_known,
    )
    weight = np.ones((1, objective.n_data)) if objective.weight is None else objective.weight
    spread = 2 * _log_std(noise if loss is None else replace(noise, weight=None), objective.n_data)
    spread -= 2 * _sum_of_logs(objective.factor, objective)
    if loss is None:
        variance = 1.0 if known else misfit / count
        return (misfit if known else count) + count * np.log(2 * np.pi * variance) + spread
    if isinstance(loss, Absolute):
        width = 1.0 if known else misfit / (2 * count)
        spread -= 2 * _sum_of_logs(weight, objective)
        return (misfit if known else 2 * count) + 2 * count * np.log(2 * width) + spread
    if isinstance(loss, RobustLoss):
        (power, area), scale = _density_of(type(loss)), objective.scale[:, 0]
        mean_weight = weight.sum(axis=1) / count
        return power * misfit / scale**2 / mean_weight + 2 * count * np.log(area * scale) + spread
    if isinstance(loss, Poisson):
        y = objective.target[:, : objective.n_data]
        return misfit - 2 * np.sum(weight * (xlogy(y, y) - y - gammaln(y + 1)), axis=1)
    return misfit


def likelihood_of(fit: StoredFit) -> Likelihood:
    state, problem = fit.state, fit.problem()
    with np.errstate(all="ignore"):
        deviance = float(deviance_of(problem, problem.objective(), np.array([state.misfit_]))[0])
    if fit.statement.noise_is_relative:
        deviance += 2 * float(np.log(np.abs(fit.data.values)).sum())
    return Likelihood(
        deviance, state._n_used - state.dof_ + (not state._noise_known), state._n_used
    )
