"""The full likelihood of a fit, with its constants, for comparing models."""

from typing import Any, NamedTuple

import numpy as np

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
    def aicc(self) -> Any:
        """With the correction of Hurvich and Tsai (1989)."""
        spare = np.maximum(self.n_data - self.n_params - 1, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.aic + 2 * self.n_params * (self.n_params + 1) / spare

    @property
    def bic(self) -> Any:
        return self.deviance + np.log(np.maximum(self.n_data, 1)) * self.n_params


def deviance_of(problem: Problem, objective: Objective, theta: Array, misfit: Array) -> Array:
    """For each of the objective's problems, with the data in the user's units."""
    # The predictions enter through the misfit alone.
    fitted = objective.fitted_data(objective.target, len(theta), problem.noise_is_known)
    fitted.scale_is_estimated = problem.scale_is_estimated
    deviance = objective.loss.deviance(fitted, misfit) + problem.log_determinant(theta)
    if objective.factor is None:
        return deviance
    factor = np.where(fitted.counts > 0, objective.factor[:, : objective.n_data], 1)
    return deviance - 2 * np.log(factor).sum(axis=1)


def likelihood_of(fit: StoredFit) -> Likelihood:
    state = fit.state
    problem = fit.problem()
    with np.errstate(all="ignore"):
        misfit = np.array([state.misfit_])
        deviance = float(deviance_of(problem, problem.objective(), problem.start, misfit)[0])
    if fit.statement.noise_is_relative:
        # The fit is of log y, whose derivative turns its density into that of y.
        deviance += 2 * float(np.log(np.abs(fit.data.values)).sum())
    n_params = state._n_used - state.dof_ + (not state._noise_known)
    n_params += int(fit.noise_shape.n_params()[0])
    if not problem.loss.takes_y and fit.data.noise.weight is not None:
        # The weights of a density are the numbers of samples that its rows stand for.
        return Likelihood(deviance, n_params, max(fit.data.noise.weight.sum(), state._n_used))
    return Likelihood(deviance, n_params, state._n_used)
