"""A linear problem rewritten so that its penalty is the identity."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skinv._core.typing import Array
from skinv._linear.problem.bases import Basis
from skinv._linear.problem.matrices import Operator
from skinv._linear.problem.problem import LinearProblem


class StandardForm:
    """What the penalty leaves free is fitted exactly, and projected out of the rest.

    Vectors are columns of matrices throughout.
    """

    def __init__(self, problem: LinearProblem, matrix: Any, basis: Basis | None = None):
        self.problem, self.matrix = problem, matrix
        self.basis = basis or problem.regulariser.basis
        null = self.basis.null
        self.free_data, self.free_models = np.empty((matrix.shape[0], 0)), null[:, :0]
        if null.size:
            left, values, right = np.linalg.svd(matrix @ null, full_matrices=False)
            probe = np.random.default_rng(0).standard_normal(len(null))
            seen = values > 1e-13 * max(values[0], np.linalg.norm(matrix @ probe))
            self.free_data, self.free_models = left[:, seen], null @ (right[seen].T / values[seen])
        self.is_ambiguous = self.free_data.shape[1] < null.shape[1]
        self.n_data = problem.n_data - self.free_data.shape[1]

    def project(self, data: Array) -> Array:
        return data - self.free_data @ (self.free_data.T @ data) if self.free_data.size else data

    def dense(self) -> Array:
        return self.project(self.basis.lower(self.matrix.T).T)

    def operator(self) -> Operator:
        matrix, flipped, basis = self.matrix, self.matrix.T, self.basis
        return Operator(
            (matrix.shape[0], basis.size),
            lambda z: self.project(matrix @ basis.lift(z[:, None])[:, 0]),
            lambda y: basis.lower((flipped @ self.project(y))[:, None])[:, 0],
        )

    def model(self, z: Array, targets: Array | float = 0.0) -> Array:
        x = self.basis.lift(z)
        if not self.free_data.size:
            return x
        return x + self.free_models @ (self.free_data.T @ (targets - self.matrix @ x))

    def gain(self, values: Array, vectors_of: Callable[[Array], Array], count: int) -> Array:
        """The squared size of the model of each singular vector, from `count` of them."""
        if self.problem.regulariser.is_identity or not len(values):
            return np.ones(len(values))
        logs = -np.log(values)
        places = np.searchsorted(logs, np.linspace(logs[0], logs[-1], count))
        chosen = np.unique(places.clip(0, len(logs) - 1))
        gain = np.sum(self.model(vectors_of(chosen)) ** 2, axis=0)
        return np.exp(np.interp(logs, logs[chosen], np.log(gain + 1e-300)))
