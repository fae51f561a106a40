"""Maximum entropy, by Newton's method with steps that keep the model positive."""

from typing import Self

import numpy as np
from scipy import sparse

from skinv._core.typing import EPS, Array

from .normal import NormalEquations

# A stage of the continuation only supplies a start for the next, so it is solved roughly.
_STAGE_STEPS = 20
_STAGE_TOL = 1e-2
# The line search halves the step, down to about 1e-12 of it.
_SHARES = 0.5 ** np.arange(40)


def _change_of_logs(change: Array, headroom: Array) -> Array:
    """The step in log(m) for a relative `change` of m, which may be below -1.

    The step is linear in m down to a tenth of it, and exponential below, so that m stays positive.
    Upwards it is exponential within the `headroom`. Otherwise a cell next to zero would grow so
    slowly that the iteration seemed to have converged.
    """
    upward = np.maximum(np.log1p(np.abs(change)), np.minimum(change, headroom))
    downward = np.log1p(np.maximum(change, -0.9)) + np.minimum(change + 0.9, 0)
    return np.where(change > 0, upward, downward)


class EntropySolver:
    """Minimises ||A m - data||^2 + alpha * sum(m log(m / default) - m + default).

    Each solve starts from the last. The model is held as its logarithm, which cannot underflow.
    """

    def __init__(self, normal: NormalEquations, data: Array, default: Array):
        self.normal = normal
        self.data = data
        self.default = default
        self.logs = np.zeros(len(default))
        self.history: list[float] = []
        # At this alpha the penalty dominates, so the default model is nearly the solution.
        self.alpha = 2 * normal.level * float(default.mean()) * min(normal.size, 1e3)

    @property
    def model(self) -> Array:
        return self.default * np.exp(self.logs)

    def resume(self, other: Self) -> None:
        """Go on from where the solver of a like problem ended, with its default model."""
        self.default = other.default
        self.logs = other.logs
        self.alpha = other.alpha

    def _cost(self, logs: Array, alpha: float) -> tuple[float, Array]:
        model = self.default * np.exp(logs)
        residual = self.data - self.normal.matrix @ model
        entropy = np.sum(model * logs - self.default * np.expm1(logs))
        return float(residual @ residual + alpha * entropy), residual

    def solve(self, alpha: float, max_iter: int, tol: float) -> bool:
        """Iterate from the last model, and say whether that converged."""
        # Continuation in alpha. A jump to a far smaller one can stall short of the minimum.
        while self.alpha > 30 * alpha:
            self.alpha /= 10
            self._newton(self.alpha, min(max_iter, _STAGE_STEPS), _STAGE_TOL)
        self.alpha = alpha
        return self._newton(alpha, max_iter, tol)

    def _newton_step(self, model: Array, residual: Array, alpha: float) -> tuple[Array, Array]:
        """Newton's step in the model, and the same relative to the model."""
        normal = self.normal
        downhill = normal.transpose @ residual - alpha / 2 * self.logs
        # The entropy's Hessian is 1 / m. Scaling by sqrt(m) turns it into the identity.
        root = np.sqrt(model)
        entropy_term = alpha / 2 * sparse.identity(normal.size, format="csr")
        solve = normal.solver(entropy_term, reduction=0.01, max_steps=300, scale=root)
        step = root * solve(root * downhill)
        # Dividing by a cell next to zero is inaccurate, so Newton's equation gives its ratio.
        is_faint = model * normal.level < alpha
        relative = np.where(is_faint, (downhill - normal.apply(step)) * 2 / alpha, step / model)
        return step, relative

    def _newton(self, alpha: float, max_iter: int, tol: float) -> bool:
        cost, residual = self._cost(self.logs, alpha)
        self.history = [cost]
        for _ in range(max_iter):
            model = self.model
            step, relative = self._newton_step(model, residual, alpha)
            # Below a thousandth of the largest cell, fast growth hardly disturbs the data.
            headroom = np.log(1e-3 * model.max() / self.default) - self.logs
            rounding = 100 * EPS * np.sqrt(cost * (self.data @ self.data))
            for share in _SHARES:
                logs = self.logs + _change_of_logs(share * relative, headroom)
                trial_cost, trial_residual = self._cost(logs, alpha)
                if trial_cost <= cost + rounding:
                    break
            else:
                # No step lowers the cost, which is expected only next to the minimum.
                return bool(np.linalg.norm(step) <= np.sqrt(tol) * np.linalg.norm(model))
            self.logs = logs
            cost, residual = trial_cost, trial_residual
            self.history.append(cost)
            if np.linalg.norm(self.model - model) <= share * tol * np.linalg.norm(model):
                return True
        return False
