"""What solvers minimise: many problems that share a model, in standardised units."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial.distance import cdist

from skinv._core.data.fitted_noise import NoiseFilter, of_previous
from skinv._core.losses import SQUARED, Loss
from skinv._core.losses.base import FittedData
from skinv._core.model.constraints import Constraints
from skinv._core.reductions import row_dot, row_norm, row_sum
from skinv._core.typing import EPS, Array

from .calculus import Calculus

# Few enough that a call's temporaries stay in the cache.
_VALUES_PER_CALL = 100_000
_BY_PROBLEM = (
    *("target", "factor", "weight", "scale", "counts", "masked", "sets"),
    *("carry", "previous", "uncounted_target", "uncounted_factor"),
)
# From theta, and the data set of each of its columns where the model differs between them.
Curves = Callable[[Array, Array | None], Array]


def _rows_of(values: Array | None, rows: Array | slice) -> Array | None:
    return values if values is None or len(values) == 1 else values[rows]


class WorkingResiduals(NamedTuple):
    """Near a point the cost changes as ||residual - root * (change in values)||^2 does."""

    residual: Array
    root: Array | None
    size: Array  # chi-square, or its like for another loss
    gradient_norm: Array  # of half the cost's gradient by the values


@dataclass
class Objective:
    """The first `n_data` values are predicted data; the rest are a prior's rows.

    `target` has a row for each problem; the arrays from `factor` to `scale` have that too, or one
    row for all. `factor` multiplies the values, and `weight` the terms of a `loss`. Both allow for
    `counts`: how often each datum occurs. Where `masked`, the model's value is ignored.
    """

    curves: Curves
    target: Array
    n_data: int
    lower: Array
    upper: Array
    precision: float = EPS
    response: Array | None = None  # which one each datum belongs to, if there are several
    factor: Array | None = None
    weight: Array | None = None
    counts: Array | None = None
    masked: Array | None = None
    loss: Loss = SQUARED
    scale: Array = field(default_factory=lambda: np.ones((1, 1)))
    sets: Array | None = None
    jacobian: Curves | None = None
    jac_error: float = 0.0
    # Whether many points cost about as little as one; it may find out on the points given.
    batches: Callable[[Array], bool] | None = None
    calculus: Calculus | None = None
    # For correlated noise, `carry` times the curve at the datum `previous` is taken off each value.
    carry: Array | None = None
    previous: Array | None = None
    # As they are without the counts of a resample. They are kept only where the noise is fitted.
    uncounted_target: Array | None = None
    uncounted_factor: Array | None = None
    # On theta. The first so many are the user's own, and the rest are the bounds of ties.
    constraints: Constraints | None = None
    n_own_constraints: int = 0

    @property
    def exact(self) -> Calculus | None:
        """The source of exact derivatives. A subclass has none: its values are not the model's."""
        return self.calculus if type(self) is Objective and self.jacobian is None else None

    @property
    def integrates(self) -> bool:
        """Whether the model is an ODE, whose every call is slow."""
        return self.calculus is not None and self.calculus.model.integrates

    @property
    def has_prior(self) -> bool:
        return self.target.shape[1] > self.n_data

    def take(self, rows: Array | slice) -> Self:
        """The objective of some of the problems."""
        parts = {name: getattr(self, name) for name in _BY_PROBLEM}
        if all(part is None or len(part) == 1 for part in parts.values()):
            return self
        count = len(self.target)
        if not isinstance(rows, slice) and count > 1 and np.array_equal(rows, np.arange(count)):
            rows = slice(None)  # This copies no data.
        return replace(self, **{name: _rows_of(part, rows) for name, part in parts.items()})  # type: ignore[arg-type]

    @cached_property
    def is_bounded(self) -> bool:
        return bool((self.lower > -np.inf).any() or (self.upper < np.inf).any())

    def common(self) -> Self | None:
        """One problem whose values, times `factor`, are those of all; None if there is none."""
        if self.masked is not None or self.sets is not None or self.carry is not None:
            return None
        return replace(self.take(slice(1)), factor=None)

    @property
    def n_used(self) -> Array:
        """How many data each problem has."""
        count = self.n_data if self.counts is None else self.counts.sum(axis=1)
        return count + np.zeros(len(self.target), dtype=int)

    def n_params(self, theta: Array) -> int:
        """How many parameters are fitted, with any that a subclass solves for by itself."""
        return len(theta)

    def fitted_data(self, values: Array, n_params: int, noise_is_known: bool) -> FittedData:
        """The data beside these values, as a loss wants them."""
        ones = np.ones((1, self.n_data))
        return FittedData(
            y=self.target[:, : self.n_data],
            predicted=values[:, : self.n_data],
            weight=ones if self.weight is None else self.weight,
            counts=ones if self.counts is None else self.counts,
            scale=self.scale,
            response=self.response,
            n_params=n_params,
            noise_is_known=noise_is_known,
        )

    def points_per_call(self, values: Array) -> int:
        """How many arrays like `values` to compute at once."""
        return _VALUES_PER_CALL // values.size

    def sets_of(self, theta: Array) -> Array | None:
        """The data set of each point in theta."""
        return None if self.sets is None else np.broadcast_to(self.sets, theta.shape[1:]).ravel()

    def given_columns(self, theta: Array) -> Array:
        """Where there is a `jacobian`: its columns, of shape (n_free, n_problems, size)."""
        assert self.jacobian is not None
        return self.weigh_columns(self.jacobian(theta, self.sets_of(theta)))

    def weigh(self, curves: Array) -> Array:
        """Apply `factor` and `carry`, in place."""
        if self.carry is not None and self.previous is not None:
            carried = self.carry * of_previous(curves[..., : self.n_data], self.previous)
            curves *= self.factor
            curves[..., : self.n_data] -= carried
        elif self.factor is not None:
            curves *= self.factor
        return curves

    @property
    def keeps_noise(self) -> bool:
        """Whether these are resamples of rows, for a fit with fitted noise."""
        return self.uncounted_target is not None

    def without_counts(self) -> Self:
        """With each datum of a resample taken once, whether it was drawn or not."""
        if self.uncounted_target is None:
            return self
        return replace(
            self,
            target=np.broadcast_to(self.uncounted_target, self.target.shape),
            factor=self.uncounted_factor,
            counts=None if self.masked is None else 1.0 * ~self.masked,
            uncounted_target=None,
            uncounted_factor=None,
        )

    def filtered(self, noise: NoiseFilter) -> Self:
        """With fitted noise made white. A resample then counts the independent parts."""
        plain = self.without_counts()
        data = slice(self.n_data)
        root_counts = 1.0 if self.counts is None else np.sqrt(self.counts)
        shape = (
            np.broadcast_shapes(noise.std.shape[:1], self.target.shape[:1]) + self.target.shape[1:]
        )
        target = np.broadcast_to(plain.target, shape).copy()
        target[:, data] = root_counts * noise.whiten(target[:, data])
        factor = np.ones(shape) * (1.0 if plain.factor is None else plain.factor)
        standardising = factor[:, data] / noise.std
        gain = root_counts / noise.innovation_std
        factor[:, data] = gain * standardising
        if not noise.correlation.any():
            return replace(self, target=target, factor=factor)
        carry = gain * noise.correlation * of_previous(standardising, noise.previous)
        return replace(self, target=target, factor=factor, carry=carry, previous=noise.previous)

    def weigh_columns(self, columns: Array) -> Array:
        """Turn the derivatives of `curves` into those of `values`, in place."""
        self.weigh(columns)
        if self.masked is not None:
            np.copyto(columns[..., : self.n_data], 0, where=self.masked)
        return columns

    def values(self, theta: Array) -> Array:
        """Shape (..., n_problems, size), for theta of shape (n_free, ..., n_problems)."""
        if theta.ndim == 2:
            values = self.curves(theta, self.sets_of(theta))
        else:
            values = self.curves(
                theta.reshape(len(theta), math.prod(theta.shape[1:])), self.sets_of(theta)
            )
            values = values.reshape(theta.shape[1:] + (-1,))
        self.weigh(values)
        if self.masked is not None:
            np.copyto(values[..., : self.n_data], self.target[:, : self.n_data], where=self.masked)
        return values

    def quick_values(self, theta: Array) -> Array:
        """As `values`, but compiled if the fits are. Their last digits may then differ."""
        if not self.exact or not self.exact.model.tracer.compiles:
            return self.values(theta)
        # A worker has yet to record its trace, and must give the digits that others do.
        self.exact.recorded(theta)
        return replace(self, curves=self.exact.problem.quick_curves).values(theta)

    def near(self, theta: Array, values: Array) -> Self:
        """An objective with the same values and slopes at theta, which may be cheaper."""
        return self

    def misfit(self, values: Array) -> Array:
        """The data's share of the cost."""
        y = self.target[:, : self.n_data]
        f = values[..., : self.n_data]
        if self.loss.is_squared:
            if len(y) == 1 and f.ndim == 2 and len(f) > 64:
                # One pass over the values, and no temporary.
                return cdist(y, f, "sqeuclidean")[0]
            residual = y - f
            return row_dot(residual, residual)
        terms = self.loss.value(y, f, self.loss.scale_at(y, f, self.weight, self.scale))
        if self.weight is None:
            return row_sum(terms)
        return np.where(self.weight > 0, self.weight * terms, 0).sum(axis=-1)

    def cost(self, values: Array) -> Array:
        """Misfit plus penalty, and inf where the model is not finite."""
        cost = self.misfit(values)
        if self.has_prior:
            penalty = self.target[:, self.n_data :] - values[..., self.n_data :]
            cost += row_dot(penalty, penalty)
        cost[~np.isfinite(cost)] = np.inf
        return cost

    def energy(self, theta: Array) -> Array:
        """The cost at theta, by a compiled loop where a search asks for very many."""

        def plain(points: Array) -> Array:
            return self.cost(self.values(points))

        if self.exact and theta.ndim == 2 and len(self.target) == 1 and self.sets is None:
            return self.exact.energy(self, theta, plain)
        return plain(theta)

    def working_residuals(self, values: Array, cost: Array, irls_share: Array) -> WorkingResiduals:
        """The least-squares problem that a Newton step on the loss amounts to.

        `irls_share`, from 0 to 1, blends the loss's true curvature, which converges fast, with the
        weight of iteratively reweighted least squares, which is safe.
        """
        residual = self.target - values
        if self.loss.is_squared:
            return WorkingResiduals(residual, None, cost, np.sqrt(cost))
        data = slice(0, self.n_data)
        y = self.target[:, data]
        f = values[:, data]
        found = self.loss.derivatives(y, f, self.loss.scale_at(y, f, self.weight, self.scale))
        share = irls_share[:, None]
        curvature = (1 - share) * np.maximum(found.curvature, 0) + share * found.irls_weight
        weight = 1.0 if self.weight is None else self.weight
        # The rows of a prior stay plain squares.
        score = residual.copy()
        score[:, data] = weight * found.score
        root = np.ones_like(residual)
        root[:, data] = np.sqrt(weight * curvature)
        # Far from the data a score can be astronomical, and must not pass for noise or rounding.
        size = np.minimum(np.abs(score * residual).sum(axis=1), 2 * np.abs(cost) + self.n_data)
        relative = row_norm(score * values) * np.sqrt(values.shape[1]) / row_norm(values)
        working = np.where(root > 0, score / root, 0)
        return WorkingResiduals(working, root, size, np.fmin(row_norm(score), relative))


def cost_of_rounding(objective: Objective) -> float:
    """Minima whose costs differ by less than this fit equally well, even for exact data."""
    return 1e4 * objective.precision**2 * float(np.sum(objective.target**2))
