"""A linear problem without the directions that its bounds and constraints hold fast."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg, sparse

from skinv._core.typing import Array

from .matrices import to_dense
from .problem import LinearProblem
from .regulariser import Regulariser

_REMEDY = "Leave out the constraints, or use a coarser grid."


class Face(NamedTuple):
    """The offsets `origin + basis @ y`, and the problem of finding y, which has no limits.

    The basis is orthonormal. The origin has the least penalty, so that of y adds to it.
    """

    problem: LinearProblem
    basis: Any
    origin: Array

    @classmethod
    def of_equalities(cls, problem: LinearProblem) -> Self | None:
        """None if there are none, or if they leave nothing to fit."""
        limits = problem.offset_constraints
        if limits is None or not limits.is_equality.any():
            return None
        rows, values, _ = limits.take(limits.is_equality)
        point = np.linalg.lstsq(rows, values, rcond=None)[0]
        return cls._through(problem, point, np.ones(len(point), dtype=bool), rows)

    @classmethod
    def at(cls, problem: LinearProblem, model: Array) -> Self | None:
        """With all that is active at this model held. None if that leaves nothing to fit."""
        free = problem.bounds.inside(model) if problem.bounds else np.ones(len(model), dtype=bool)
        rows = np.empty((0, len(model)))
        if problem.constraints:
            rows = problem.constraints.matrix[problem.constraints.active_at(model)]
        return cls._through(problem, model - problem.mean, free, rows)

    @classmethod
    def _through(
        cls, problem: LinearProblem, point: Array, free: Array, rows: Array
    ) -> Self | None:
        basis: Any = sparse.csc_array(sparse.identity(len(free)))[:, np.flatnonzero(free)]
        if len(rows) and free.any():
            lengths = np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300
            basis = basis @ linalg.null_space((rows / lengths)[:, free])
        size = basis.shape[1]
        if not size:
            return None
        if size == len(free):
            return cls(replace(problem, bounds=None, constraints=None), basis, 0 * point)
        whole = problem.regulariser
        penalty = "identity" if whole.is_identity else whole.matrix @ basis
        regulariser = Regulariser(penalty, None, (size,))
        # Lifting after lowering applies the pseudo-inverse of the penalty's normal matrix.
        slope = basis.T @ (whole.matrix.T @ (whole.matrix @ point[:, None]))
        origin = point - basis @ regulariser.basis.lift(regulariser.basis.lower(slope))[:, 0]
        kernel = to_dense(problem.kernel, _REMEDY)
        reduced = replace(
            problem,
            kernel=np.asarray(kernel @ basis),
            data=problem.data - kernel @ (problem.mean + origin),
            regulariser=regulariser,
            mean=np.zeros(size),
            source=None,
            bounds=None,
            constraints=None,
        )
        return cls(reduced, basis, origin)

    def target(self, whole: LinearProblem, target: Array) -> Array:
        """What is left of standardised data of the whole problem."""
        return target - whole.operator @ self.origin
