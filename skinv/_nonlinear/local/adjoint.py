"""A gradient from the user's own code, and its check."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from skinv._core.data.arrays import flatten, unflatten
from skinv._core.model.calling import Caller, Convention
from skinv._core.typing import Array
from skinv._linear.problem.matrices import N_PROBES, coarse_mean_square, column_squares
from skinv._nonlinear.problem.objective import Objective
from skinv._nonlinear.problem.problem import Problem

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
        x_form = self.problem.model.convention.x_form.replace("rows", "flat")
        convention = Convention(True, [], x_form)
        call = Caller(lambda x, m: function(x, second.copy(), m), self.problem.data.X, convention)
        result = np.real(np.asarray(call(params))).astype(float).ravel()
        if result.shape != params.shape:
            raise ValueError(
                f"gradient or adjoint returned {result.size} values for {params.size} parameters. "
                "It must return one for each, fixed ones too."
            )
        return result

    def transposed(self, score: Array, params: Array) -> Array:
        """The transposed Jacobian of the standardised data, times `score`."""
        problem, y = self.problem, self.problem.data.y
        if self.adjoint is not None:
            return self._call_user(unflatten(problem.standardise_transposed(score), y), params)
        # A gradient is linear in the data, or nearly so, and so moving them shows the same.
        noise = problem.data.noise
        moved = flatten(y).copy()
        size = 1e-4 * np.linalg.norm(noise.whiten(moved)) / (np.linalg.norm(score) or 1) or 1.0
        moved[slice(None) if noise.keep is None else noise.keep] += size * noise.colour(score)
        change = self._call_user(y, params) - self._call_user(unflatten(moved, y), params)
        return change / (2 * size)

    def curvatures(self, objective: Objective, theta: Array) -> Array:
        """About the diagonal of half the cost's Hessian, which sets each parameter's scale."""
        whole = objective.complete(theta) if isinstance(objective, Projected) else theta
        space, prior = self.problem.space, self.problem.prior
        rng = np.random.default_rng(0)
        params = space.to_params(whole)
        values = objective.values(theta)
        root = objective.working_residuals(values, objective.cost(values), np.ones(1)).root
        weight = 1.0 if root is None or self.adjoint is None else root[0, : objective.n_data]
        # For random signs s, the mean of (J.T @ s)**2 is the diagonal of J.T @ J.
        signs = (weight * rng.choice([-1.0, 1.0], objective.n_data) for _ in range(N_PROBES))
        squares = coarse_mean_square(
            space.pull_back(self.transposed(s, params[:, 0])[:, None, None], params)[:, 0, 0]
            for s in signs
        )
        if prior is not None:
            own = column_squares(prior.matrix) * prior.view_slopes(params)[:, 0] ** 2
            squares = squares + own[space.free] * space.slopes(params)[:, 0] ** 2
        return squares[~objective.linear] if isinstance(objective, Projected) else squares

    def __call__(self, objective: Objective, theta: Array) -> Array:
        whole = objective.complete(theta) if isinstance(objective, Projected) else theta
        space, y = self.problem.space, self.problem.data.y
        params = space.to_params(whole)
        if self.adjoint is None:
            gradient = self._call_user(y, params[:, 0])
        else:
            score = score_of(objective, objective.values(theta))[: objective.n_data]
            gradient = -2 * self.transposed(score, params[:, 0])
        if self.problem.prior is not None:
            prior = self.problem.prior
            by_view = prior.matrix.T @ prior.residual(params)
            gradient += 2 * (prior.view_slopes(params) * by_view)[:, 0]
        gradient = space.pull_back(gradient[:, None, None], params)[:, 0, 0]
        # At their best, the linear parameters add nothing to the gradient of the others.
        return gradient[~objective.linear] if isinstance(objective, Projected) else gradient

    def check(self) -> None:
        """Along one direction, so that it costs a few evaluations however many parameters."""
        objective = self.problem.objective()
        theta = self.problem.start
        if objective.loss.has_corner:
            objective.scale = np.full((1, 1), np.abs(objective.target).mean() or 1.0)
        lower, upper = objective.lower, objective.upper
        # Each parameter moves the cost alike, whatever its unit or its start.
        curvature = self.curvatures(objective, theta)[:, None]
        size = np.sqrt((abs(objective.energy(theta)[0]) or 1.0) / curvature / len(theta))
        size = np.where(curvature > 0, size, np.where(theta == 0, 1, np.abs(theta)))
        size = np.minimum(size, (upper - lower) / 4)
        size *= np.random.default_rng(0).uniform(0.5, 1, theta.shape)
        direction = np.where(theta + 2 * size > upper, -size, size)
        terms = self(objective, theta) * direction[:, 0]
        for step in (1e-5, 1e-3, 1e-7, 1e-10):
            cost = objective.energy(theta + step * direction * [0, 1, 2])
            measured = (4 * cost[1] - cost[2] - 3 * cost[0]) / (2 * step)
            second_derivative = abs(cost[2] - 2 * cost[1] + cost[0]) / step**2
            slack = 1e-3 * np.linalg.norm(terms) + 1e-6 * second_derivative
            if abs(measured - terms.sum()) <= slack:
                return
        raise ValueError(
            "gradient or adjoint disagrees with finite differences at the start. A gradient must "
            "be that of the whole misfit, such as -2 J.T @ (weight * (y - f) / sigma**2) for "
            "chi-square; an adjoint must return J.T @ v."
        )
