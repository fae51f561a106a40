"""The errors and the resolution of chosen parameters, at any size: one solve for each."""

from functools import cached_property
from typing import Any

import numpy as np

from skinv._core.typing import Array
from skinv._nonlinear.problem.objective import Objective
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.errors import Scatter, linearised_errors
from skinv._nonlinear.results.inverse import Inverse

from .linearisation import LargeModel


class IterativeInverse(Inverse):
    """Known by its products with vectors, from conjugate gradients or a sparse factor."""

    def __init__(self, model: LargeModel, alpha: float, counts_parameters: bool):
        self._model = model
        self._alpha = alpha
        self._counts_parameters = counts_parameters
        self._excess: Array | None = None

    @cached_property
    def _leverage(self) -> Array:
        return self._model.leverage(self._alpha)[None]

    def leverage(self) -> Array:
        return self._leverage

    def n_fitted(self) -> Array:
        if not self._model.rows.shape[0]:
            return np.array([float(self._model.matrix.shape[1])])
        return super().n_fitted() if self._counts_parameters else np.full(1, np.nan)

    def sandwich(self, excess: Array) -> None:
        self._excess = excess[0]

    def of(self, right: Array) -> tuple[Array, Array, Array]:
        """For the combinations of theta in the rows of `right`.

        These are their covariance for a dispersion of 1, their rows of the resolution matrix, and
        which of them are undetermined.
        """
        model = self._model
        columns = model.inverse_columns(self._alpha, right)
        undetermined = np.asarray(np.isinf(columns).any(axis=1))
        columns[undetermined] = 0
        covariance = right @ columns.T
        if self._excess is not None:
            in_data = np.array([model.matrix @ column for column in columns])
            covariance += (in_data * (self._excess - 1)) @ in_data.T
        resolution = np.array([model.normal.apply(column) for column in columns])
        return (covariance + covariance.T) / 2, resolution, undetermined


def large_errors(
    problem: Problem,
    objective: Objective,
    values: Array,
    jacobian: Any,
    model: LargeModel,
    alpha: float,
) -> tuple[IterativeInverse, Scatter]:
    """`objective` has no prior, `jacobian` is its own, and `model` is the last step's."""
    # Counting the parameters under a prior takes solves, which only an estimated noise level needs.
    counts_parameters = not problem.noise_is_known or problem.loss.is_robust

    def invert(information: Array | None) -> IterativeInverse:
        if information is None:
            return IterativeInverse(model, alpha, counts_parameters)
        root = np.sqrt(np.broadcast_to(information, values.shape)[0])
        weighted = LargeModel(
            jacobian, model.residual, root, model.rows, model.offset, problem.model.n_jobs
        )
        return IterativeInverse(weighted, alpha, counts_parameters)

    n_params = jacobian.shape[1] if problem.prior is None else 0
    return linearised_errors(objective, values, n_params, problem.noise_is_known, invert)
