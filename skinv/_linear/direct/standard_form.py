"""A linear problem rewritten so that its penalty is the identity."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skinv._core.typing import Array
from skinv._linear.problem.bases import Basis
from skinv._linear.problem.matrices import Operator
from skinv._linear.problem.problem import LinearProblem

# A free model whose data are below this share of the kernel's size changes them only by rounding.
_ROUNDING = 1e-13


class StandardForm:
    """Eldén's transformation: the model is `basis.lift(z)` plus a free part, and z is penalised.

    The free part lies in the penalty's null space. It is fitted exactly, and projected out of the
    rest. `free_data` is an orthonormal basis of the data that it can fit, and `free_models` holds
    the model of each. Vectors are columns of matrices throughout.
    """

    def __init__(self, problem: LinearProblem, matrix: Any, basis: Basis | None = None):
        self.problem = problem
        self.matrix = matrix
        self.basis = basis or problem.regulariser.basis
        null = self.basis.null
        self.free_data = np.empty((matrix.shape[0], 0))
        self.free_models = null[:, :0]
        if null.size:
            left, values, right = np.linalg.svd(matrix @ null, full_matrices=False)
            probe = np.random.default_rng(0).standard_normal(len(null))
            seen = values > _ROUNDING * max(values[0], np.linalg.norm(matrix @ probe))
            self.free_data = left[:, seen]
            self.free_models = null @ (right[seen].T / values[seen])
        # Some models change neither the data nor the penalty.
        self.is_ambiguous = self.free_data.shape[1] < null.shape[1]
        self.n_data = problem.n_data - self.free_data.shape[1]

    def project(self, data: Array) -> Array:
        """The part of the data that the free models cannot fit."""
        return data - self.free_data @ (self.free_data.T @ data) if self.free_data.size else data

    def dense(self) -> Array:
        """The kernel in standard form, as an array."""
        return self.project(self.basis.lower(self.matrix.T).T)

    def operator(self) -> Operator:
        """The kernel in standard form, as an operator."""
        matrix = self.matrix
        adjoint = matrix.T
        basis = self.basis
        return Operator(
            (matrix.shape[0], basis.size),
            lambda z: self.project(matrix @ basis.lift(z[:, None])[:, 0]),
            lambda y: basis.lower((adjoint @ self.project(y))[:, None])[:, 0],
        )

    def model(self, z: Array, targets: Array | float = 0.0) -> Array:
        """The model of z, with the free part that best fits the targets."""
        x = self.basis.lift(z)
        if not self.free_data.size:
            return x
        return x + self.free_models @ (self.free_data.T @ (targets - self.matrix @ x))

    def gain(self, values: Array, vectors_of: Callable[[Array], Array], count: int) -> Array:
        """The squared size of the model of each singular vector.

        It varies smoothly, so it is interpolated from `count` vectors. `vectors_of` gives the right
        singular vectors with the chosen indices.
        """
        if self.problem.regulariser.is_identity or not len(values):
            return np.ones(len(values))
        logs = -np.log(values)
        places = np.searchsorted(logs, np.linspace(logs[0], logs[-1], count))
        chosen = np.unique(places.clip(0, len(logs) - 1))
        gain = np.sum(self.model(vectors_of(chosen)) ** 2, axis=0)
        return np.exp(np.interp(logs, logs[chosen], np.log(gain + 1e-300)))
