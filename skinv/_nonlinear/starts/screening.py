"""The least sum of squares at many candidates, with the linear parameters solved for."""

from typing import Any

import numpy as np

from skinv._core.reductions import row_dot, row_norm
from skinv._core.typing import Array
from skinv._nonlinear.problem.objective import Objective


def find_linear_at(objective: Objective, points: Array, wanted: Array) -> Array:
    """Those of the `wanted` parameters that enter linearly together, at all of these points.

    One point cannot tell: where a peak is far from the data, the model is linear in everything.
    """
    linear, one = np.zeros(len(points), dtype=bool), objective.take(slice(1))
    base = one.values(points)
    usable = np.isfinite(base).all(axis=1) & (np.abs(base).max(axis=1) < 1e100)
    points, base = points[:, usable], base[usable]
    if not usable.any():
        return linear
    # Steps of unequal shares, which often cross zero, and stay inside the bounds.
    shares = np.random.default_rng(0).uniform(-1.5, 0.8, points.shape)
    step = np.clip(points * shares, objective.lower, objective.upper) - points
    for index in np.flatnonzero(wanted):
        trial = linear.copy()
        trial[index] = True
        moves = np.stack(
            [trial[:, None] * step * share for share in (0.37, 1.0)]
            + [np.eye(len(points))[:, [index]] * step],
            1,
        )
        near, far, alone = one.values(points[:, None] + moves) - base
        size = np.abs(base).max(axis=1) + np.abs(far).max(axis=1)
        bent = ~(np.abs(near - 0.37 * far).max(axis=1) <= 1e4 * objective.precision * size)
        if bent.mean() < 0.03 and (np.abs(alone).max(axis=1) > 1e-4 * size).any():
            linear = trial
    return linear


class Screen:
    """The curves that candidates can reach: a base, plus any mixture of orthonormal ones.

    `objective` is a sum of squares, with one problem or one for each candidate.
    """

    def __init__(self, objective: Objective, theta: Array, linear: Array, unit: float):
        self.theta, self.linear, count = theta, linear, int(linear.sum())
        self.box = objective.lower[linear], objective.upper[linear]
        self.anchor = np.clip(0.0, *self.box)
        shift = np.where(self.box[1] > self.anchor, self.box[1], self.box[0]) - self.anchor
        shift = np.clip(shift, -unit, unit)
        points = np.repeat(theta[:, None], count + 1, axis=1)
        points[linear] = (self.anchor + shift * np.eye(count, count + 1, 1))[:, :, None]
        values = objective.values(points)
        self.base, self.axes = values[0], values[1:]
        self.axes -= self.base
        # axes @ triangle are the slopes by the linear parameters.
        self.triangle = np.zeros((count, count, theta.shape[1]))
        floor = 100 * objective.precision * row_norm(self.base)
        for j, axis in enumerate(self.axes):
            length = row_norm(axis)
            for i in range(j):
                self.triangle[i, j] = row_dot(self.axes[i], axis)
                axis -= self.triangle[i, j, :, None] * self.axes[i]
            left = row_norm(axis) if j else length
            self.triangle[j, j] = np.where(left > 1e-7 * length + floor, left, np.inf)
            axis /= self.triangle[j, j, :, None]
        self.triangle /= shift

    def _solve(self, along: Array, chosen: Any) -> tuple[Array, Array]:
        """The linear parameters, and what they fail to remove of `along` for the bounds' sake."""
        triangle, (lower, upper) = self.triangle[:, :, *np.index_exp[chosen]], self.box
        change, left = np.zeros(along.shape), along.copy()
        for j in reversed(range(len(along))):
            low, high = lower[j, 0] - self.anchor[j, 0], upper[j, 0] - self.anchor[j, 0]
            change[j] = np.clip(left[j] / triangle[j, j], low, high)
            left[: j + 1] -= np.where(change[j] == 0, 0, triangle[: j + 1, j] * change[j])
        return change, left

    def fit(self, target: Array, chosen: Any = slice(None)) -> tuple[Array, Array]:
        """Whole theta and costs of the chosen candidates, for one target or one for each."""
        residual, axes = target - self.base[chosen], self.axes[:, chosen]
        along = np.einsum("jkn,kn->jk", axes, residual)
        change, left = self._solve(along, chosen)
        theta = self.theta[:, chosen].copy()
        theta[self.linear] = np.clip(self.anchor + change, *self.box)
        for axis, share in zip(axes, along - left):
            residual -= share[:, None] * axis
        cost = row_dot(residual, residual)
        return theta, np.where(np.isfinite(cost + theta.sum(axis=0)), cost, np.inf)

    def costs_for_all(self, targets: Array) -> Array:
        """Of shape (n_targets, n_candidates), by matrix products."""
        cost = row_dot(targets, targets)[:, None] + row_dot(self.base, self.base)
        if self.base.any():
            cost -= 2 * targets @ self.base.T
        along = targets @ self.axes.transpose(0, 2, 1) - row_dot(self.axes, self.base)[:, None]
        cost -= np.einsum("jrk,jrk->rk", along, along)
        if np.isfinite(self.box).any():
            left = self._solve(along, np.s_[None, :])[1]
            cost += np.einsum("jrk,jrk->rk", left, left)
        return np.where(np.isfinite(cost), cost, np.inf)
