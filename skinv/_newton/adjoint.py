"""A gradient from the user's own code, and its check."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.flat import unflatten
from .._data.losses import Absolute
from .._model.calling import Caller, Convention
from .._nonlinear.objective import Objective
from .._nonlinear.problem import Problem
from .._typing import Array
from .descent import score_of
from .projection import Projected


@dataclass
class UserGradient:
    """One of `gradient` and `adjoint` is given."""

    problem: Problem
    gradient: Callable[..., Any] | None
    adjoint: Callable[..., Any] | None

    def _call_user(self, second: Array, params: Array) -> Array:
        function = self.gradient or self.adjoint
        assert function is not None
        convention = Convention(
            True, [], self.problem.model.convention.x_form.replace("rows", "flat")
        )
        call = Caller(lambda x, m: function(x, second.copy(), m), self.problem.data.X, convention)
        result = np.real(np.asarray(call(params))).astype(float).ravel()
        if result.shape != params.shape:
            raise ValueError(
                f"gradient or adjoint returned {result.size} values for {params.size} parameters. "
                "It must return one for each, fixed ones too."
            )
        return result

    def __call__(self, objective: Objective, theta: Array) -> Array:
        whole = objective.complete(theta) if isinstance(objective, Projected) else theta
        space, y = self.problem.space, self.problem.data.y
        params = space.to_params(whole)
        if self.adjoint is None:
            gradient = self._call_user(y, params[:, 0])
        else:
            score = score_of(objective, objective.values(theta))[: objective.n_data]
            gradient = -2 * self._call_user(
                unflatten(self.problem.pull_back(score), y), params[:, 0]
            )
        if self.problem.prior is not None:
            matrix, vector = self.problem.prior
            gradient += 2 * matrix.T @ (matrix @ params[:, 0] - vector)
        gradient = space.gather(gradient[:, None, None], params)[:, 0, 0]
        # At their best, the linear parameters add nothing to the gradient of the others.
        return gradient[~objective.linear] if isinstance(objective, Projected) else gradient

    def check(self) -> None:
        """Along one direction, so that it costs a few evaluations however many parameters."""
        objective, theta = self.problem.objective(), self.problem.start
        if isinstance(objective.loss, Absolute):
            objective.scale = np.full((1, 1), np.abs(objective.target).mean() or 1.0)
        lower, upper = objective.lower, objective.upper
        size = np.minimum(np.where(theta == 0, 1, np.abs(theta)), (upper - lower) / 4)
        size *= np.random.default_rng(0).uniform(0.5, 1, theta.shape)
        direction = np.where(theta + 2 * size > upper, -size, size)
        terms = self(objective, theta) * direction[:, 0]
        for step in (1e-5, 1e-3, 1e-7, 1e-10):
            cost = objective.energy(theta + step * direction * [0, 1, 2])
            measured = (4 * cost[1] - cost[2] - 3 * cost[0]) / (2 * step)
            slack = (
                1e-3 * np.linalg.norm(terms) + 1e-6 * abs(cost[2] - 2 * cost[1] + cost[0]) / step**2
            )
            if abs(measured - terms.sum()) <= slack:
                return
        raise ValueError(
            "gradient or adjoint disagrees with finite differences at the start. A gradient must "
            "be that of the whole misfit, such as -2 J.T @ (weight * (y - f) / sigma**2) for "
            "chi-square; an adjoint must return J.T @ v."
        )
