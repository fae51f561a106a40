"""Gradient descent."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from skinv._core.arguments import check_option
from skinv._core.progress import Progress
from skinv._nonlinear.large.jacobians import Adjoint
from skinv._nonlinear.local.adjoint import UserGradient
from skinv._nonlinear.local.descent import Descent, difference_curvatures, difference_gradient
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.errors import Uncertainty
from skinv._nonlinear.results.single import NonlinearFit, default_tol, read_settings
from skinv._nonlinear.starts.local import fit_locally

from .base import ForwardInverter
from .docstrings import document

# The pairs of steps and gradient changes that L-BFGS keeps.
_MEMORY = 20
# Errors need a whole Jacobian, which for more parameters costs more than a fit by an adjoint.
_MOST_WITH_ERRORS = 200


@document
@dataclass(eq=False, repr=False, kw_only=True)
class GradientInverter(ForwardInverter):
    """Go downhill along the gradient, halving each step until Armijo's rule accepts it.

    Minimises the same objective as `NewtonInverter`: the misfit, by default chi-square, plus any
    prior's penalty.

    Made for models with many parameters and an adjoint code: an iteration costs about one
    forward and one adjoint run, and no Jacobian. A few more adjoint runs find each
    parameter's scale, so units do not matter. Where errors are computed, their Jacobian also checks
    the result.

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
        an adjoint; ``stderr_`` is then NaN and ``covariance_`` None. `covariance` still gives
        those of chosen parameters.

    Attributes
    ----------
    {attributes}

    See Also
    --------
    NewtonInverter : The default for a model with a few parameters.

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
    tol: float | None = None
    gradient: Callable[..., Any] | None = None
    adjoint: Callable[..., Any] | None = None
    direction: str = "lbfgs"
    compute_errors: bool | str = "auto"

    def _adjoint_of(self, problem: Problem) -> Adjoint | None:
        given = (self.gradient or self.adjoint) is not None
        return UserGradient(problem, self.gradient, self.adjoint).transposed if given else None

    def _solve(self, problem: Problem, progress: Progress) -> NonlinearFit:
        check_option("direction", self.direction, ("lbfgs", "steepest"))
        check_option("compute_errors", self.compute_errors, ("auto", True, False))
        if self.gradient is not None and self.adjoint is not None:
            raise ValueError("Pass either gradient or adjoint, not both.")
        if self.gradient is not None and problem.loss.has_corner:
            raise ValueError(
                "gradient cannot serve loss='absolute', nor a robust loss whose scale is still to "
                "be estimated. Pass adjoint instead, or set loss_scale."
            )
        given = (self.gradient or self.adjoint) is not None
        size = len(problem.start)
        users = UserGradient(problem, self.gradient, self.adjoint)
        if given and size:
            problem.check_start()
            users.check()
        errors = self.compute_errors
        if errors == "auto":
            errors = not given or size <= _MOST_WITH_ERRORS
        memory = _MEMORY if self.direction == "lbfgs" else 0
        if given:
            method = Descent(users, users.curvatures, memory, bool(errors))
        else:
            method = Descent(difference_gradient, difference_curvatures, memory, bool(errors))
        settings = read_settings(self.max_iter, self.tol, default_tol(problem))
        result = fit_locally(problem, settings, progress, method)
        if not errors:
            objective = problem.objective()
            misfit = objective.misfit(objective.values(result.solution.theta))
            result.errors = Uncertainty.unknown(result.problem, misfit)
        return result
