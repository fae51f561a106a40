"""The least sum of squares at many candidates, with the linear parameters solved for.

This is variable projection for ranking only. `local.projection.Projected` solves each point exactly
for one target, under any loss. A `Screen` keeps each candidate's QR factors, so that it scores
thousands of data sets against the same candidates by matrix products.
"""

from typing import Any

import numpy as np

from skinv._core.parallel import split
from skinv._core.reductions import row_dot, row_norm
from skinv._core.typing import Array
from skinv._nonlinear.local.projection import LinearPart
from skinv._nonlinear.problem.objective import Objective

# Few enough to stay in the cache.
_COSTS_PER_CALL = 60_000


def amplitude_unit(amplitudes: Array) -> float:
    """A step on the scale of these linear parameters, as a `Screen` needs."""
    return float(np.abs(amplitudes).max(initial=0)) or 1.0


class Screen:
    """The curves that candidates can reach: a base, plus any mixture of orthonormal ones.

    `objective` is a sum of squares, with one problem or one for each candidate.
    """

    def __init__(self, objective: Objective, theta: Array, linear: Array, unit: float):
        self.theta = theta
        self.part = LinearPart.of(objective, linear, unit)
        count = int(linear.sum())
        values = objective.values(self.part.basis_points(theta[~linear]))
        self.base = values[0]
        self.axes = values[1:]
        self.axes -= self.base
        # Modified Gram-Schmidt turns the slopes into orthonormal axes times a triangle.
        self.triangle = np.zeros((count, count, theta.shape[1]))
        floor = 100 * objective.precision * row_norm(self.base)
        for j, axis in enumerate(self.axes):
            length = row_norm(axis)
            for i in range(j):
                self.triangle[i, j] = row_dot(self.axes[i], axis)
                axis -= self.triangle[i, j, :, None] * self.axes[i]
            left = row_norm(axis) if j else length
            # An axis that depends on the others is switched off by an infinite diagonal.
            self.triangle[j, j] = np.where(left > 1e-7 * length + floor, left, np.inf)
            axis /= self.triangle[j, j, :, None]
        self.triangle /= self.part.shift

    def _solve(self, along: Array, chosen: Any) -> tuple[Array, Array]:
        """The linear parameters by back substitution, and what the bounds leave of `along`."""
        triangle = self.triangle[:, :, *np.index_exp[chosen]]
        lower = self.part.lower - self.part.anchor
        upper = self.part.upper - self.part.anchor
        change = np.zeros(along.shape)
        left = along.copy()
        for j in reversed(range(len(along))):
            change[j] = np.clip(left[j] / triangle[j, j], lower[j, 0], upper[j, 0])
            left[: j + 1] -= np.where(change[j] == 0, 0, triangle[: j + 1, j] * change[j])
        return change, left

    def _theta_of(self, change: Array, chosen: Any) -> Array:
        theta = self.theta[:, chosen].copy()
        theta[self.part.mask] = self.part.moved_by(change)
        return theta

    def fit(self, target: Array, chosen: Any = slice(None)) -> tuple[Array, Array]:
        """Whole theta and costs of the chosen candidates, for one target or one for each."""
        residual = target - self.base[chosen]
        axes = self.axes[:, chosen]
        along = np.einsum("jkn,kn->jk", axes, residual)
        change, left = self._solve(along, chosen)
        theta = self._theta_of(change, chosen)
        for axis, share in zip(axes, along - left):
            residual -= share[:, None] * axis
        cost = row_dot(residual, residual)
        return theta, np.where(np.isfinite(cost + theta.sum(axis=0)), cost, np.inf)

    def _against_all(self, targets: Array) -> tuple[Array, Array]:
        """By matrix products: each cost less the target's own square, and the shares of the axes.

        The last two axes of both run over the candidates and the targets.
        """
        along = self.axes @ targets.T - row_dot(self.axes, self.base)[..., None]
        cost = row_dot(self.base, self.base)[:, None] - np.einsum("jkr,jkr->kr", along, along)
        if self.base.any():
            cost -= 2 * self.base @ targets.T
        if np.isfinite([self.part.lower, self.part.upper]).any():
            left = self._solve(along, np.s_[:, None])[1]
            cost += np.einsum("jkr,jkr->kr", left, left)
        cost[~np.isfinite(cost)] = np.inf
        return cost, along

    def costs_for_all(self, targets: Array) -> Array:
        """Of shape (n_targets, n_candidates)."""
        cost = self._against_all(targets)[0] + row_dot(targets, targets)
        return np.where(np.isfinite(cost), cost, np.inf).T

    def best_for(self, targets: Array) -> Array:
        """Whole theta of the best candidate for each target."""
        found = []
        for part in split(len(targets), _COSTS_PER_CALL // self.theta.shape[1]):
            cost, along = self._against_all(targets[part])
            chosen = cost.argmin(axis=0)
            change = self._solve(along[:, chosen, np.arange(len(chosen))], chosen)[0]
            found.append(self._theta_of(change, chosen))
        return np.hstack(found)
