"""Gradient descent."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._arguments import check_option
from .._data.losses import Absolute
from .._data.noise import unflatten
from .._docs.inverters import document
from .._model.calling import Caller, Convention
from .._newton.descent import Descent, difference_gradient, score_of
from .._newton.projection import Projected
from .._newton.uncertainty import Uncertainty
from .._nonlinear.objective import Objective
from .._nonlinear.problem import Problem
from .._progress import Progress
from .._typing import Array
from .base import Outcome
from .local import IterativeInverter

_MEMORY = 20
_MOST_WITH_ERRORS = 200


@document
@dataclass(eq=False, repr=False, kw_only=True)
class GradientInverter(IterativeInverter):
    """Go downhill along the gradient, halving each step until Armijo's rule accepts it.

    Made for models with many parameters and an adjoint code: an iteration costs about one
    forward and one adjoint run, and no Jacobian. Where errors are computed, their Jacobian also
    checks the result, and rescales the parameters if the descent stopped short.

    Parameters
    ----------
    {problem}
    max_iter : int, default=5000
        The most steps.
    tol : float, optional
        As for `NewtonInverter`.
    gradient : callable, optional
        ``gradient(X, y, m)``: the gradient of the misfit, with any weights, by the vector m of
        all parameters. The prior's part is added for you. It is checked against differences,
        which are used if neither this nor `adjoint` is given.
    adjoint : callable, optional
        ``adjoint(X, v, m)``: the transposed Jacobian at m times v, which is shaped like y. Unlike
        `gradient` it serves every loss, sigma and weight.
    direction : {"lbfgs", "steepest"}, default="lbfgs"
        Whether earlier gradients are used to turn the step along a valley.
    compute_errors : "auto" or bool, default="auto"
        Errors need one Jacobian. "auto" skips them above 200 parameters if you gave a gradient or
        an adjoint; ``stderr_`` is then NaN and ``covariance_`` None.

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> import numpy as np
    >>> from skinv import GradientInverter
    >>> K = np.array([[1.0, 0], [1, 1], [1, 2]])
    >>> fit = GradientInverter(lambda K, m: K @ m, [0, 0], adjoint=lambda K, v, m: K.T @ v)
    >>> fit.fit(K, [1, 3, 5]).params_.round(6)
    array([1., 2.])
    """

    max_iter: int = 5000
    gradient: Callable[..., Any] | None = None
    adjoint: Callable[..., Any] | None = None
    direction: str = "lbfgs"
    compute_errors: bool | str = "auto"

    def _call_user(self, problem: Problem, second: Array, params: Array) -> Array:
        function = self.gradient or self.adjoint
        assert function is not None
        convention = Convention(True, [], problem.model.convention.x_form.replace("rows", "flat"))
        call = Caller(lambda x, m: function(x, second.copy(), m), problem.data.X, convention)
        result = np.real(np.asarray(call(params))).astype(float).ravel()
        if result.shape != params.shape:
            raise ValueError(
                f"gradient or adjoint returned {result.size} values for {params.size} parameters. "
                "It must return one for each, fixed ones too."
            )
        return result

    def _user_gradient(self, problem: Problem, objective: Objective, theta: Array) -> Array:
        whole = objective.complete(theta) if isinstance(objective, Projected) else theta
        space, y = problem.space, problem.data.y
        params = space.to_params(whole)
        if self.adjoint is None:
            gradient = self._call_user(problem, y, params[:, 0])
        else:
            score = score_of(objective, objective.values(theta))[: objective.n_data]
            gradient = -2 * self._call_user(
                problem, unflatten(problem.pull_back(score), y), params[:, 0]
            )
        if problem.prior is not None:
            matrix, vector = problem.prior
            gradient += 2 * matrix.T @ (matrix @ params[:, 0] - vector)
        gradient = gradient[space.free] * space.slopes(params)[:, 0]
        # At their best, the linear parameters add nothing to the gradient of the others.
        return gradient[~objective.linear] if isinstance(objective, Projected) else gradient

    def _check_gradient(self, problem: Problem) -> None:
        """Along one direction, so that it costs a few evaluations however many parameters."""
        objective, theta = problem.objective(), problem.start
        if isinstance(objective.loss, Absolute):
            objective.scale = np.full((1, 1), np.abs(objective.target).mean() or 1.0)
        lower, upper = objective.lower, objective.upper
        size = np.minimum(np.where(theta == 0, 1, np.abs(theta)), (upper - lower) / 4)
        size *= np.random.default_rng(0).uniform(0.5, 1, theta.shape)
        direction = np.where(theta + 2 * size > upper, -size, size)
        terms = self._user_gradient(problem, objective, theta) * direction[:, 0]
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

    def _solve(self, problem: Problem, progress: Progress) -> Outcome:
        check_option("direction", self.direction, ("lbfgs", "steepest"))
        check_option("compute_errors", self.compute_errors, ("auto", True, False))
        if self.gradient is not None and self.adjoint is not None:
            raise ValueError("Pass either gradient or adjoint, not both.")
        if self.gradient is not None and isinstance(problem.loss, Absolute):
            raise ValueError(
                "gradient cannot serve loss='absolute', nor a robust loss whose scale is still to "
                "be estimated. Pass adjoint instead, or set loss_scale."
            )
        given, size = (self.gradient or self.adjoint) is not None, len(problem.start)
        if given and size:
            problem.check_start()
            self._check_gradient(problem)
        errors = self.compute_errors
        if errors == "auto":
            errors = not given or size <= _MOST_WITH_ERRORS
        gradient = partial(self._user_gradient, problem) if given else difference_gradient
        method = Descent(gradient, _MEMORY * (self.direction == "lbfgs"), bool(errors))
        outcome = self._descend(problem, progress, method)
        if not errors:
            objective = problem.objective()
            misfit = objective.misfit(objective.values(outcome.solution.theta))
            outcome.errors = Uncertainty.unknown(size, misfit, objective.n_data)
        return outcome
