"""Chi-square: the likelihood of Gaussian noise."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skinv._core.reductions import row_dot, sum_by_response
from skinv._core.typing import Array

from .base import Derivatives, FittedData, Information, Loss
from .scale import relative_levels


class Squared(Loss):
    name = "squared"
    is_squared = True
    weights_are_precisions = True
    is_traceable = True
    steps_by_information = True
    degree = 2

    def value(self, y: Array, f: Array, scale: Array) -> Array:
        return (y - f) ** 2

    def derivatives(self, y: Array, f: Array, scale: Array) -> Derivatives:
        residual = y - f
        return Derivatives(residual, np.ones(residual.shape), np.ones(residual.shape))

    def standardised(self, y: Array, f: Array, scale: Array) -> Array:
        return y - f

    def information(self, fit: FittedData) -> Information:
        residual = fit.residual
        return self.information_from_misfit(
            row_dot(residual, residual), fit.n_used, fit.noise_is_known
        )

    @staticmethod
    def information_from_misfit(misfit: Array, n_used: Array, noise_is_known: bool) -> Information:
        if noise_is_known:
            return Information()
        return Information(dispersion=misfit / n_used, is_estimated=True, noise_level=None)

    def allow_for_leverage(
        self, information: Information, fit: FittedData, leverage: Callable[[], Array]
    ) -> Information:
        """Responses may differ in their noise. Each has its own share of the degrees of freedom."""
        if fit.response is None or fit.noise_is_known:
            return information
        dof = sum_by_response(fit.counts - leverage(), fit.response)
        levels = relative_levels(sum_by_response(fit.residual**2, fit.response) / dof, dof)
        excess = levels[:, fit.response] ** 2 if (levels != 1).any() else None
        return replace(information, excess=excess, response_levels=levels)

    def deviance(self, fit: FittedData, misfit: Array) -> Array:
        return gaussian_deviance(misfit, fit.n_used, fit.noise_is_known)


def gaussian_deviance(misfit: Array, n_used: Array, noise_is_known: bool) -> Array:
    """An unknown variance takes its likeliest value, the mean square."""
    if noise_is_known:
        return misfit + n_used * np.log(2 * np.pi)
    return n_used * (1 + np.log(2 * np.pi * misfit / n_used))
