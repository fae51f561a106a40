"""A robust loss for any linear method, by iteratively reweighted least squares (IRLS).

The regularisation is chosen first, on winsorised data, and stays fixed while the weights change.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skinv._core.losses.m_estimator import MEstimator
from skinv._core.reasons import Reason
from skinv._core.typing import Array
from skinv._core.warnings import Notice
from skinv._linear.problem.fit import LinearFit
from skinv._linear.problem.problem import LinearProblem

from .winsorising import winsorised

LinearSolve = Callable[[LinearProblem], LinearFit]

# A robust fit has strayed if it is this many standard deviations from that of the clipped data.
_STRAYED = 2.0
_MOST_DOUBLINGS = 10
# The change in the fitted data that counts as none, relative to the noise; and the most steps.
# Solves are cheap with a dense kernel, and costly with any other.
_FINE = (1e-7, 200)
_COARSE = (1e-2, 30)
# A last change above this share of the noise is worth a warning.
_UNSETTLED = 0.1


class _Winsorised(NamedTuple):
    """A problem with its outliers clipped, its fit, the true data's residual, and their noise."""

    problem: LinearProblem
    fit: LinearFit
    residual: Array
    level: float


class _Reweighted(NamedTuple):
    """The last step of IRLS, with the loss there and the step's change in the fitted data."""

    problem: LinearProblem
    fit: LinearFit
    residual: Array
    misfit: float
    change: float


@dataclass
class Reweighting:
    """For a problem with one data set. A `scale` of None is one standard deviation of the noise."""

    problem: LinearProblem
    loss: MEstimator
    scale: float | None
    chooses_alpha: bool

    def __post_init__(self) -> None:
        if self.problem.noise.is_correlated:
            raise ValueError(
                "A robust loss on a kernel needs independent data. Pass sigma for each datum, "
                "not a covariance, or use loss='squared'."
            )
        self.std = self.problem.noise.marginal_std()
        self.weight = 1.0 if self.problem.noise.weight is None else self.problem.noise.weight

    def _residual(self, solved: LinearProblem, fit: LinearFit) -> Array:
        """Of the true data, in units of sigma."""
        return solved.noise.select(self.problem.data[0] - solved.predicted(fit.offset)) / self.std

    def _winsorise(self, solve: LinearSolve) -> _Winsorised:
        problem, level = winsorised(self.problem)
        fit = solve(problem)
        return _Winsorised(problem, fit, self._residual(problem, fit), level)

    def _reweight(self, solve: LinearSolve, start: _Winsorised, scale: Array) -> _Reweighted:
        tol, max_steps = _FINE if isinstance(self.problem.kernel, np.ndarray) else _COARSE
        residual = start.residual
        zero = np.zeros(len(residual))
        for count in range(max_steps):
            if self.loss.has_corner:
                # The corner is rounded less at each step, or data near the fit would stick to it.
                scale = np.array(start.level * max(0.3 * 0.5**count, tol))
            weight = self.weight * self.loss.derivatives(residual, zero, scale).irls_weight
            noise = replace(self.problem.noise, known=False, weight=weight)
            problem = replace(self.problem, noise=noise)
            fit = solve(problem)
            last_residual = residual
            residual = self._residual(problem, fit)
            change = np.sqrt(np.mean((residual - last_residual) ** 2)) / start.level
            if change < tol:
                break
        misfit = float(np.sum(self.weight * self.loss.value(residual, zero, scale)))
        return _Reweighted(problem, fit, residual, misfit, change)

    def _nearest(
        self, solver_at: Callable[[float], LinearSolve], start: _Winsorised, scale: Array
    ) -> _Reweighted:
        """The robust fit, with a rule's alpha adjusted if that strays from the model it meant.

        A robust loss pulls only so hard. So the penalty may tear a peak from its data, or be too
        weak to hold an edge against an outlier. `solver_at` takes a factor for alpha.
        """

        def distance(found: _Reweighted) -> float:
            return float(np.linalg.norm(found.fit.offset - start.fit.offset))

        best = self._reweight(solver_at(1.0), start, scale)
        strayed = np.abs(best.residual - start.residual) * np.sqrt(self.weight)
        if not self.chooses_alpha or strayed.max() < _STRAYED * start.level:
            return best
        for ratio in (0.5, 2.0):
            for count in range(1, _MOST_DOUBLINGS):
                other = self._reweight(solver_at(ratio**count), start, scale)
                if not distance(other) < distance(best):
                    break
                best = other
            if count > 1:
                break
        return best

    def fit(
        self, solve: LinearSolve, frozen: Callable[[dict[str, Any], float], LinearSolve]
    ) -> tuple[LinearProblem, LinearFit]:
        """The least-squares problem that stands in for errors and diagnostics, and the robust fit.

        `frozen` solves with the regularisation of a fit. Its factor is for an alpha that a rule
        chose, since the loss gives the data less weight than their squares do.
        """
        first = self._winsorise(solve)
        std = np.array(1.0 if self.problem.noise.known else first.level)
        scale = std if self.scale is None else np.array(self.scale)
        curvature, mean_square = map(float, self.loss.gaussian_moments(std, scale))
        last = self._nearest(
            lambda factor: frozen(first.fit.fitted, factor * curvature), first, scale
        )

        problem = last.problem
        offset = last.fit.offset
        fitted = first.fit.fitted | last.fit.fitted
        fitted["loss_scale_"] = float(scale)
        fitted["misfit_"] = last.misfit
        fitted["_intercept"] = problem.intercept_at(offset)
        if "_alpha" in fitted:
            # The stand-in has these values to first order, by Huber's asymptotic variance.
            fitted["solver_"] = first.fit.fitted["solver_"]
            fitted["_alpha"] = fitted["_alpha"] / curvature
            fitted["_noise_variance"] = mean_square / curvature**2

        notices = first.fit.notices + [
            notice for notice in last.fit.notices if notice.category is ConvergenceWarning
        ]
        # For exact data the level is rounding, and any change looks large beside it.
        if last.change > _UNSETTLED and first.level > 1e-9 * np.abs(first.problem.targets).max():
            message = "Not converged: the weights of the robust loss did not settle. Raise alpha."
            notices.append(Notice(message, ConvergenceWarning, Reason.MAX_ITER))
            fitted["converged_"] = False
        return first.problem, LinearFit(offset, fitted, notices, first.fit.solver)
