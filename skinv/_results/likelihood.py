"""The full likelihood of a fit, with its constants, for comparing models."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import integrate
from scipy.special import gammaln, xlogy

from .._data.losses import Absolute, Cauchy, Poisson, RobustLoss, read_loss
from .._data.noise import Noise
from .._typing import Array
from .stored_fit import StoredFit


class Likelihood(NamedTuple):
    deviance: float  # -2 log likelihood
    n_params: float  # effective; an estimated noise level is one
    n_data: int

    @property
    def aic(self) -> float:
        return self.deviance + 2 * self.n_params

    @property
    def bic(self) -> float:
        return float(self.deviance + np.log(self.n_data) * self.n_params)


def _log_std(noise: Noise, count: int) -> float:
    """Half the logarithm of the determinant of the covariance, weights and all."""
    if noise.blocks is not None:
        return sum(len(places) * np.log(factor.diagonal()).sum() for places, factor in noise.blocks)
    return 0.0 if noise.factor is None else -np.log(np.broadcast_to(noise.factor, count)).sum()


def _robust_deviance(loss: RobustLoss, misfit: float, scale: float, weight: Array) -> float:
    """For the density that the loss stands for, with the loss's scale as its width."""
    if isinstance(loss, Cauchy):
        power, area = 2, np.pi
    else:
        sizes = np.linspace(0, 60, 60_001)
        power, area = 1, 2 * integrate.trapezoid(np.exp(-loss.shape(sizes) / 2), sizes)
    return power * misfit / scale**2 / weight.mean() + 2 * len(weight) * np.log(area * scale)


def likelihood_of(fit: StoredFit) -> Likelihood:
    state, data, loss = fit.state, fit.data, read_loss(fit.statement.loss)
    noise, count, misfit, known = data.noise, state._n_used, state.misfit_, state._noise_known
    weight = np.ones(count) if noise.weight is None else noise.weight
    spread = 2 * _log_std(noise if loss is None else replace(noise, weight=None), count)
    if fit.statement.noise_is_relative:
        spread += 2 * np.log(np.abs(data.values)).sum()
    with np.errstate(all="ignore"):
        if loss is None:
            variance = 1.0 if known else misfit / count
            deviance = (misfit if known else count) + count * np.log(2 * np.pi * variance) + spread
        elif isinstance(loss, Absolute):
            width = 1.0 if known else misfit / (2 * count)
            deviance = (
                (misfit if known else 2 * count) + 2 * np.log(2 * width / weight).sum() + spread
            )
        elif isinstance(loss, RobustLoss):
            deviance = _robust_deviance(loss, misfit, state._loss_scale, weight) + spread
        elif isinstance(loss, Poisson):
            y = data.values
            deviance = misfit - 2 * weight @ (xlogy(y, y) - y - gammaln(y + 1))
        else:
            deviance = misfit
    return Likelihood(float(deviance), count - state.dof_ + (not known), count)
