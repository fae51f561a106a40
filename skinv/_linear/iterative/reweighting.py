"""A robust loss for any linear method, by solving again with other data or other weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skinv._core.losses.m_estimator import MEstimator
from skinv._core.losses.scale import robust_std
from skinv._core.typing import Array
from skinv._core.warnings import Notice
from skinv._linear.problem.fit import LinearFit
from skinv._linear.problem.problem import LinearProblem

LinearSolve = Callable[[LinearProblem], LinearFit]

# Gaussian noise hardly changes if it is clipped at so many standard deviations.
_CLIP = 2.5
_MOST_CLIPPINGS = 40
# The change in the fitted data that counts as none, over the noise; and the most steps.
_FINE, _COARSE, _UNSETTLED = (1e-7, 200), (1e-2, 30), 0.1


@dataclass
class Reweighting:
    """For a problem with one data set. A `scale` of None is one standard deviation of the noise."""

    problem: LinearProblem
    loss: MEstimator
    scale: float | None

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
        predicted = solved.kernel @ (solved.mean + fit.offset)
        if solved.fit_intercept:
            predicted = predicted + solved.intercept(solved.data[0] - predicted)
        return solved.noise.select(self.problem.data[0] - predicted) / self.std

    def _clipped(self, solve: LinearSolve) -> tuple[LinearProblem, LinearFit, Array, float]:
        """Outliers are drawn in to the fit, so that a rule sees the noise of the other data."""
        problem, root, level = self.problem, np.sqrt(self.weight), np.inf
        places = problem.noise.select(np.arange(problem.data.shape[1]))
        tiny = 1e-12 * np.abs(problem.noise.whiten(problem.data)).max() + 1e-300
        for count in range(_MOST_CLIPPINGS):
            fit = solve(problem)
            residual, last = self._residual(problem, fit), level
            # A model that follows the noise leaves residuals that are smaller than it.
            seen = np.sqrt(problem.misfit(problem.targets[:, 0], fit.offset) / problem.n_data)
            shrinkage = np.clip(fit.fitted.get("noise_level_", 0) / (seen + tiny), 1, 3)
            level = max(shrinkage * robust_std((residual * root)[None])[0, 0], tiny)
            limit = _CLIP * max(level, problem.noise.known) / root
            if level > 0.97 * last and count > 1:
                break
            data = self.problem.data.copy()
            data[0, places] -= self.std * (residual - np.clip(residual, -limit, limit))
            problem = replace(problem, data=data)
        return problem, fit, residual, float(level)

    def fit(
        self, solve: LinearSolve, frozen: Callable[[dict[str, Any], float], LinearSolve]
    ) -> tuple[LinearProblem, LinearFit]:
        """With the least-squares problem that behaves most alike, for errors and diagnostics.

        `frozen` solves with the regularisation of a fit; the factor is for an alpha that a rule
        chose, since the loss gives the data less weight than their squares do.
        """
        clipped, first, residual, level = self._clipped(solve)
        noise, absolute = self.problem.noise, self.loss.has_corner
        usual = np.array(1.0 if noise.known else level)
        scale = usual if self.scale is None else np.array(self.scale)
        curvature, mean_square = map(float, self.loss.gaussian_moments(usual, scale))
        solve = frozen(first.fitted, curvature)
        tol, most = _FINE if isinstance(self.problem.kernel, np.ndarray) else _COARSE
        for count in range(most):
            if absolute:
                scale = np.array(level * max(0.3 * 0.5**count, tol))
            weight = self.weight * self.loss.derivatives(residual, 0 * residual, scale).irls_weight
            weighted = replace(self.problem, noise=replace(noise, known=False, weight=weight))
            fit, last = solve(weighted), residual
            residual = self._residual(weighted, fit)
            if (change := np.sqrt(np.mean((residual - last) ** 2)) / level) < tol:
                break
        fitted = first.fitted | fit.fitted | {"loss_scale_": float(self.scale or usual)}
        fitted["misfit_"] = float(
            np.sum(self.weight * self.loss.value(residual, 0 * residual, scale))
        )
        fitted["_intercept"] = weighted.intercept(
            weighted.data[0] - weighted.kernel @ (weighted.mean + fit.offset)
        )
        if "_alpha" in fitted:
            fitted["solver_"], fitted["_alpha"] = (
                first.fitted["solver_"],
                fitted["_alpha"] / curvature,
            )
            fitted["_noise_variance"] = mean_square / curvature**2
        notices = first.notices + [n for n in fit.notices if n.category is ConvergenceWarning]
        if change > _UNSETTLED and level > 1e-9 * np.abs(clipped.targets).max():
            message = "Not converged: the weights of the robust loss did not settle. Raise alpha."
            notices, fitted["converged_"] = [*notices, Notice(message, ConvergenceWarning)], False
        return clipped, LinearFit(fit.offset, fitted, notices, first.solver)
