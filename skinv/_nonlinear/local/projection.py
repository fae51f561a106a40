"""Variable projection: parameters that enter linearly are solved for, and not searched.

See Golub and Pereyra (1973). The model is evaluated at an anchor, and with each linear parameter
shifted in turn. The differences are the basis functions of a linear least-squares problem.
"""

from dataclasses import dataclass, field, fields, replace
from typing import Self

import numpy as np

from skinv._core.reductions import row_norm
from skinv._core.typing import Array
from skinv._nonlinear.problem.objective import Objective

from .local_model import LocalModel

# Rounds of reweighted least squares for a robust loss. The fit that follows finishes the work.
_REWEIGHTINGS = 5


def _anchor_and_shift(objective: Objective, theta: Array) -> tuple[Array, Array]:
    """The point of the box nearest zero, and a step from it on the scale of `theta`."""
    anchor = np.clip(0.0, objective.lower, objective.upper)
    inward = np.where(anchor < objective.upper, objective.upper, objective.lower) - anchor
    return anchor, np.where(theta != anchor, theta - anchor, np.clip(inward, -1, 1))


def enter_linearly(objective: Objective, theta: Array, linear: Array) -> bool:
    """Whether the values of one problem are an affine function of these parameters together."""
    anchor, shift = _anchor_and_shift(objective, theta)
    count = int(linear.sum())
    # The change for a mixture of the shifts must be that mixture of their changes.
    mixture = np.linspace(0.3, 0.8, count)
    weights = np.column_stack([np.zeros(count), np.eye(count), mixture])
    points = np.repeat(theta, count + 2, axis=1)
    points[linear] = anchor[linear] + shift[linear] * weights
    values = objective.values(points[:, :, None])[:, 0]
    changes = values[1:] - values[0]
    allowed = max(1e-9, 100 * objective.precision) * row_norm(values).max()
    return bool(row_norm(mixture @ changes[:-1] - changes[-1]) <= allowed)


def find_linear(objective: Objective, theta: Array) -> Array:
    """A set of parameters that enter linearly together."""
    if objective.exact and (traced := objective.exact.linear(theta)) is not None:
        return traced
    linear = np.zeros(len(theta), dtype=bool)
    for index in range(len(theta)):
        linear[index] = True
        linear[index] = enter_linearly(objective, theta, linear)
    return linear


@dataclass
class Projected(Objective):
    """An objective in the other parameters, with the linear ones at their best for each theta."""

    linear: Array = field(kw_only=True)
    anchor: Array = field(kw_only=True)
    shift: Array = field(kw_only=True)
    linear_box: tuple[Array, Array] = field(kw_only=True)

    @classmethod
    def of(cls, whole: Objective, theta: Array, linear: Array) -> Self:
        """`theta` is one column, and sets the scale of the linear parameters."""
        anchor, shift = _anchor_and_shift(whole, theta)
        parts = {part.name: getattr(whole, part.name) for part in fields(Objective)}
        parts.update(lower=whole.lower[~linear], upper=whole.upper[~linear], jacobian=None)
        box = whole.lower[linear], whole.upper[linear]
        whole_batches = whole.batches
        if whole_batches is not None:

            def batches(others: Array) -> bool:
                # The model is tried on all of its parameters, and not only on those searched.
                points = np.repeat(anchor + shift, others.shape[1], axis=1)
                points[~linear] = others
                return whole_batches(points)

            parts["batches"] = batches
        return cls(
            **parts, linear=linear, anchor=anchor[linear], shift=shift[linear], linear_box=box
        )

    def common(self) -> None:
        return None

    def values(self, theta: Array) -> Array:
        if theta.ndim == 2:
            return self._solve(theta)[1]
        count = int(np.prod(theta.shape[1:]))
        problems = self.take(np.arange(count) % theta.shape[-1])
        return problems._solve(theta.reshape(len(theta), count))[1].reshape(theta.shape[1:] + (-1,))

    def complete(self, theta: Array) -> Array:
        """All free parameters."""
        return self.complete_with_values(theta)[0]

    def complete_with_values(self, theta: Array) -> tuple[Array, Array]:
        whole = np.empty((len(self.linear), theta.shape[1]))
        whole[~self.linear] = theta
        whole[self.linear], values = self._solve(theta)
        return whole, values

    def _solve(self, theta: Array) -> tuple[Array, Array]:
        """The best linear parameters for each column of theta, and the values there."""
        size, count = len(self.anchor), theta.shape[1]
        points = np.empty((len(self.linear), size + 1, count))
        points[~self.linear] = theta[:, None]
        points[self.linear] = (self.anchor + self.shift * np.eye(size, size + 1, 1))[:, :, None]
        basis = super().values(points)
        broken = ~np.isfinite(basis.sum(axis=(0, 2)))
        basis[:, broken] = 0
        base, columns = basis[0], basis[1:] - basis[0]
        error = np.nan_to_num(self.precision * (1 + row_norm(base) / row_norm(columns)), posinf=0)
        root = np.ones((1, base.shape[1]))
        if self.weight is not None:
            prior_rows = np.ones((len(self.weight), root.size - self.n_data))
            root = np.hstack([np.sqrt(self.weight), prior_rows])
        for _ in range(_REWEIGHTINGS if self.loss.is_robust else 1):
            if self.loss.is_squared:
                model = LocalModel.build(columns, self.shift, self.target - base, error)
            else:
                model = LocalModel.build(
                    columns * root, self.shift, (self.target - base) * root, error
                )
            change = self._least_squares(model)
            values = base + np.einsum("jbn,jb->bn", columns, change / self.shift)
            if self.loss.is_robust:
                typical = np.median(np.abs(self.target - values), axis=1, keepdims=True)
                smoothed = replace(self, scale=np.maximum(self.scale, 0.01 * typical + 1e-150))
                root = np.asarray(
                    smoothed.working_residuals(values, typical[:, 0], np.ones(count)).root
                )
        values[broken] = np.nan
        return np.clip(self.anchor + change, *self.linear_box), values

    def _least_squares(self, model: LocalModel) -> Array:
        free = model.norm > 0
        norm = model.nonzero_norm
        step = model.factor(free).solve(model.gradient)[0]
        low, high = ((side - self.anchor) * norm for side in self.linear_box)
        rows = np.flatnonzero(((step < low) | (step > high)).any(axis=0))
        if rows.size:
            parts = (part[:, rows] for part in (step, low, high, free))
            step[:, rows] = model.take(rows).solve_in_box(*parts)
        return step / norm
