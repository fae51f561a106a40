"""The least sum of squares at many candidates, with the linear parameters solved for.

This is variable projection for ranking only. `local.projection.Projected` solves each point exactly
for one target, under any loss. A `Screen` keeps each candidate's QR factors, so that it scores
thousands of data sets against the same candidates by matrix products.
"""

from typing import Any

import numpy as np

from skinv._core.reductions import row_dot, row_norm
from skinv._core.typing import Array
from skinv._nonlinear.problem.objective import Objective

# The squares of larger values are close to overflow.
_LARGEST_VALUE = 1e100
# The part of a step at which linearity is tested. A simple fraction could hit a symmetry.
_PART = 0.37


def find_linear_at(objective: Objective, points: Array, wanted: Array) -> Array:
    """Those of the `wanted` parameters that enter linearly together, at all of these points.

    `local.projection.find_linear` needs a sensible point, which a search does not have yet: where a
    peak is far from the data, the model seems linear in everything.
    """
    linear = np.zeros(len(points), dtype=bool)
    first = objective.take(slice(1))
    base = first.values(points)
    usable = np.abs(base).max(axis=1) < _LARGEST_VALUE
    if not usable.any():
        return linear
    points, base = points[:, usable], base[usable]
    # Steps of unequal shares, which often cross zero, and stay inside the bounds.
    shares = np.random.default_rng(0).uniform(-1.5, 0.8, points.shape)
    step = np.clip(points * shares, objective.lower, objective.upper) - points
    for index in np.flatnonzero(wanted):
        is_new = np.arange(len(points)) == index
        joint_step = (linear | is_new)[:, None] * step
        moves = np.stack([_PART * joint_step, joint_step, is_new[:, None] * step], axis=1)
        near, far, alone = first.values(points[:, None] + moves) - base
        size = np.abs(base).max(axis=1) + np.abs(far).max(axis=1)
        straight = np.abs(near - _PART * far).max(axis=1) <= 1e4 * objective.precision * size
        has_effect = np.abs(alone).max(axis=1) > 1e-4 * size
        # One wild point in forty may fail by rounding alone.
        linear[index] = np.mean(~straight) < 0.03 and has_effect.any()
    return linear


def amplitude_unit(amplitudes: Array) -> float:
    """A step on the scale of these linear parameters, as a `Screen` needs."""
    return float(np.abs(amplitudes).max(initial=0)) or 1.0


class Screen:
    """The curves that candidates can reach: a base, plus any mixture of orthonormal ones.

    `objective` is a sum of squares, with one problem or one for each candidate.
    """

    def __init__(self, objective: Objective, theta: Array, linear: Array, unit: float):
        self.theta = theta
        self.linear = linear
        count = int(linear.sum())
        self.box = objective.lower[linear], objective.upper[linear]
        # The model is evaluated at the point of the box nearest zero, and a step along each axis.
        self.anchor = np.clip(0.0, *self.box)
        shift = np.where(self.box[1] > self.anchor, self.box[1], self.box[0]) - self.anchor
        shift = np.clip(shift, -unit, unit)
        points = np.repeat(theta[:, None], count + 1, axis=1)
        points[linear] = (self.anchor + shift * np.eye(count, count + 1, 1))[:, :, None]
        values = objective.values(points)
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
        self.triangle /= shift

    def _solve(self, along: Array, chosen: Any) -> tuple[Array, Array]:
        """The linear parameters by back substitution, and what the bounds leave of `along`."""
        triangle = self.triangle[:, :, *np.index_exp[chosen]]
        lower, upper = self.box
        change = np.zeros(along.shape)
        left = along.copy()
        for j in reversed(range(len(along))):
            low, high = lower[j, 0] - self.anchor[j, 0], upper[j, 0] - self.anchor[j, 0]
            change[j] = np.clip(left[j] / triangle[j, j], low, high)
            left[: j + 1] -= np.where(change[j] == 0, 0, triangle[: j + 1, j] * change[j])
        return change, left

    def fit(self, target: Array, chosen: Any = slice(None)) -> tuple[Array, Array]:
        """Whole theta and costs of the chosen candidates, for one target or one for each."""
        residual = target - self.base[chosen]
        axes = self.axes[:, chosen]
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
