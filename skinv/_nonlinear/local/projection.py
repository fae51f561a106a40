"""Variable projection: parameters that enter linearly are solved for, and not searched.

See Golub and Pereyra (1973). The model is evaluated at an anchor, and with each linear parameter
shifted in turn. The differences are the basis functions of a linear least-squares problem.
"""

from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple, Self

import numpy as np

from skinv._core.reductions import row_norm
from skinv._core.typing import Array
from skinv._nonlinear.problem.objective import Objective

from .local_model import LocalModel

# Rounds of reweighted least squares for a robust loss. The fit that follows finishes the work.
_REWEIGHTINGS = 5
# The squares of larger values are close to overflow.
_LARGEST_VALUE = 1e100
# One wild point in forty may fail the test of linearity by rounding alone.
_FAILING_SHARE = 0.03


class LinearPart(NamedTuple):
    """The parameters that enter linearly, and the values of them at which the model is evaluated.

    All but `mask` have a row for each linear parameter.
    """

    mask: Array
    lower: Array
    upper: Array
    anchor: Array  # the point of the box nearest zero
    shift: Array  # a step from the anchor, inside the box

    @classmethod
    def of(cls, objective: Objective, mask: Array, unit: float = 1.0) -> Self:
        """With shifts of `unit`, where the box has room for them."""
        lower, upper = objective.lower[mask], objective.upper[mask]
        anchor = np.clip(0.0, lower, upper)
        inward = np.where(anchor < upper, upper, lower) - anchor
        return cls(mask, lower, upper, anchor, np.clip(inward, -unit, unit))

    def reaching(self, theta: Array) -> Self:
        """With shifts that end at the values in `theta`, unless those are the anchor's."""
        distance = theta[self.mask] - self.anchor
        return self._replace(shift=np.where(distance != 0, distance, self.shift))

    def basis_points(self, others: Array) -> Array:
        """For each column of the other parameters: whole theta at the anchor, and at each shift."""
        count = len(self.anchor)
        points = np.empty((len(self.mask), count + 1, others.shape[1]))
        points[~self.mask] = others[:, None]
        is_shifted = np.eye(count, count + 1, 1)[:, :, None]
        points[self.mask] = self.anchor[:, None] + self.shift[:, None] * is_shifted
        return points

    def moved_by(self, change: Array) -> Array:
        """The linear parameters after this change from the anchor."""
        return np.clip(self.anchor + change, self.lower, self.upper)


def _test_linearity(objective: Objective, points: Array, linear: Array) -> tuple[Array, Array]:
    """At each point: whether the values are affine in these parameters, and which move them."""
    part = LinearPart.of(objective, linear).reaching(points)
    # The change for a mixture of the shifts must be that mixture of their changes.
    mixture = np.linspace(0.3, 0.8, len(part.anchor))[:, None]
    # Every other point looks at the far side of the anchor, where an absolute value would show.
    opposite = part.anchor - mixture * part.shift
    has_room = (part.lower <= opposite) & (opposite <= part.upper)
    is_odd = np.arange(points.shape[1]) % 2 == 1
    mixture = np.where(has_room & is_odd, -mixture, mixture)
    mixed = points.copy()
    mixed[linear] = part.anchor + mixture * part.shift

    trials = np.concatenate([part.basis_points(points[~linear]), mixed[:, None]], axis=1)
    values = objective.values(trials)
    changes = values[1:-1] - values[0]
    expected = values[0] + np.einsum("jk,jkn->kn", mixture, changes)
    rounding = max(1e-9, 100 * objective.precision) * row_norm(values)
    is_affine = row_norm(values[-1] - expected) <= rounding.max(axis=0)
    return is_affine, row_norm(changes) > rounding[0]


def enter_linearly(objective: Objective, points: Array, linear: Array) -> bool:
    """Whether one problem's values are affine in these parameters together, at all the points."""
    return bool(_test_linearity(objective, points, linear)[0].all())


def find_linear(objective: Objective, points: Array, wanted: Array) -> Array:
    """Some of the `wanted` parameters that enter linearly together, judged at these points.

    One sensible point is enough. Random ones must be many: where a peak is far from the data, the
    model seems linear in everything.
    """
    first = objective.take(slice(1))
    linear = np.zeros(len(points), dtype=bool)
    most_failures = _FAILING_SHARE * points.shape[1]
    points = points[:, np.abs(first.values(points)).max(axis=1) < _LARGEST_VALUE]
    if not points.size:
        return linear
    for index in np.flatnonzero(wanted):
        linear[index] = True
        is_affine, has_effect = _test_linearity(first, points, linear)
        # The newest parameter is the last. It proves nothing by having no effect.
        is_shown = (is_affine & has_effect[-1]).any()
        linear[index] = is_shown and np.sum(~is_affine) <= most_failures
    return linear


@dataclass
class Projected(Objective):
    """An objective in the other parameters, with the linear ones at their best for each theta."""

    part: LinearPart = field(kw_only=True)

    @classmethod
    def of(cls, whole: Objective, theta: Array, linear: Array) -> Self:
        """`theta` is one column, and sets the scale of the linear parameters."""
        part = LinearPart.of(whole, linear).reaching(theta)
        arguments = {own.name: getattr(whole, own.name) for own in fields(Objective)}
        arguments.update(lower=whole.lower[~linear], upper=whole.upper[~linear], jacobian=None)
        # The fit of all parameters, which follows, meets any constraints.
        arguments.update(constraints=None)
        whole_batches = whole.batches
        if whole_batches is not None:

            def batches(others: Array) -> bool:
                # The model is tried on all of its parameters, and not only on those searched.
                points = np.empty((len(linear), others.shape[1]))
                points[linear] = part.anchor + part.shift
                points[~linear] = others
                return whole_batches(points)

            arguments["batches"] = batches
        return cls(**arguments, part=part)

    @property
    def linear(self) -> Array:
        return self.part.mask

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
        count = theta.shape[1]
        shift = self.part.shift
        basis = super().values(self.part.basis_points(theta))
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
                model = LocalModel.build(columns, shift, self.target - base, error)
            else:
                model = LocalModel.build(columns * root, shift, (self.target - base) * root, error)
            change = self._least_squares(model)
            values = base + np.einsum("jbn,jb->bn", columns, change / shift)
            if self.loss.is_robust:
                typical = np.median(np.abs(self.target - values), axis=1, keepdims=True)
                smoothed = replace(self, scale=np.maximum(self.scale, 0.01 * typical + 1e-150))
                root = np.asarray(
                    smoothed.working_residuals(values, typical[:, 0], np.ones(count)).root
                )
        values[broken] = np.nan
        return self.part.moved_by(change), values

    def _least_squares(self, model: LocalModel) -> Array:
        free = model.norm > 0
        norm = model.nonzero_norm
        step = model.factor(free).solve(model.gradient)[0]
        low = (self.part.lower - self.part.anchor) * norm
        high = (self.part.upper - self.part.anchor) * norm
        rows = np.flatnonzero(((step < low) | (step > high)).any(axis=0))
        if rows.size:
            parts = (array[:, rows] for array in (step, low, high, free))
            step[:, rows] = model.take(rows).solve_in_box(*parts)
        return step / norm
