"""Maximum entropy, by Newton's method with steps that keep the model positive."""

import numpy as np
from scipy import sparse

from skinv._core.typing import EPS, Array

from .normal import NormalEquations


class EntropySolver:
    """Minimises ||A m - data||^2 + alpha * sum(m log(m / default) - m + default).

    Each solve starts from the last. The model is held as its logarithm, which cannot underflow.
    """

    def __init__(self, normal: NormalEquations, data: Array, default: Array):
        self.normal, self.data, self.default = normal, data, default
        self.logs, self.history = np.zeros(len(default)), list[float]()
        self.alpha = 2 * normal.level * float(default.mean()) * min(normal.size, 1e3)

    @property
    def model(self) -> Array:
        return self.default * np.exp(self.logs)

    def _cost(self, logs: Array, alpha: float) -> tuple[float, Array]:
        model = self.default * np.exp(logs)
        residual = self.data - self.normal.matrix @ model
        entropy = np.sum(model * logs - self.default * np.expm1(logs))
        return float(residual @ residual + alpha * entropy), residual

    def solve(self, alpha: float, max_iter: int, tol: float) -> bool:
        """Says whether it converged. A far smaller alpha than the last is approached in stages."""
        while self.alpha > 30 * alpha:
            self.alpha /= 10
            self._newton(self.alpha, min(max_iter, 20), 1e-2)
        self.alpha = alpha
        return self._newton(alpha, max_iter, tol)

    def _newton(self, alpha: float, max_iter: int, tol: float) -> bool:
        normal = self.normal
        cost, residual = self._cost(self.logs, alpha)
        self.history = [cost]
        for _ in range(max_iter):
            model = self.model
            root, downhill = np.sqrt(model), normal.flipped @ residual - alpha / 2 * self.logs
            added = alpha / 2 * sparse.identity(normal.size, format="csr")
            step = root * normal.solver(added, 0.01, 300, root)(root * downhill)
            # The relative change, found without dividing where a parameter is next to zero.
            faint = model * normal.level < alpha
            relative = np.where(faint, (downhill - normal.apply(step)) * 2 / alpha, step / model)
            headroom = np.log(1e-3 * model.max() / self.default) - self.logs
            for share in 0.5 ** np.arange(40):
                change = share * relative
                # Linear where that is safe; exponential towards zero, and up from next to it.
                upward = np.maximum(np.log1p(np.abs(change)), np.minimum(change, headroom))
                downward = np.log1p(np.maximum(change, -0.9)) + np.minimum(change + 0.9, 0)
                logs = self.logs + np.where(change > 0, upward, downward)
                trial, trial_residual = self._cost(logs, alpha)
                if trial <= cost + 100 * EPS * np.sqrt(cost * (self.data @ self.data)):
                    break
            else:
                return bool(np.linalg.norm(step) <= np.sqrt(tol) * np.linalg.norm(model))
            self.logs, cost, residual = logs, trial, trial_residual
            self.history.append(cost)
            if np.linalg.norm(self.model - model) <= share * tol * np.linalg.norm(model):
                return True
        return False
