"""Moving data with errors onto a theory, by the Tarantola-Valette iteration.

For fixed parameters it finds the least change of the points Z, in units of their errors, that
makes f(Z) = y. The equations have a variance of their own: that of y, or none for an exact theory.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skinv._core.arguments import check_fits_in_memory
from skinv._core.typing import EPS, Array

_MAX_ROUNDS = 60
# Of the moves, relative to the distances. Those are right to second order, and so to rounding.
_TOL = 1e-7
_MAX_HALVINGS = 12

# From points of shape (n, d) to f - y, of shape (n, q). Each row depends on its own point only.
Theory = Callable[[Array], Array]


class Metric(NamedTuple):
    """How the linearised theory weighs a gap f - y, of shape (n, q), and closes it."""

    whiten: Callable[[Array], Array]
    # From a whitened gap: how far the points move, and the part that the equations take up.
    share: Callable[[Array], tuple[Array, Array]]
    inverse_stds: Array  # the diagonal of `whiten`, whose product is its determinant


class AdjustedPoints(NamedTuple):
    points: Array
    distance: Array  # signed, in units of the errors, for each equation
    metric: Metric
    settled: bool


def _scalar_metric(slopes: Array, variance: Array, own: Array) -> Metric:
    """For one equation a point and independent errors: the effective variance."""
    covariance = slopes[:, 0] * variance
    inverse = 1 / np.sqrt(np.einsum("nd,nd->n", covariance, slopes[:, 0])[:, None] + own)

    def share(white: Array) -> tuple[Array, Array]:
        multiplier = white * inverse
        return covariance * multiplier, own * multiplier

    return Metric(lambda gap: gap * inverse, share, inverse)


def _matrix_metric(slopes: Array, variance: Array, own: Array) -> Metric:
    """The arguments are stacks of matrices: one for each point, or one for all the data."""
    covariance = variance @ slopes.transpose(0, 2, 1)
    total = slopes @ covariance + own
    n_points = len(slopes)
    try:
        inverse = np.linalg.inv(np.linalg.cholesky(total))
    except np.linalg.LinAlgError:
        inverse = np.full(total.shape, np.nan)

    def whiten(gap: Array) -> Array:
        return (inverse @ gap.reshape(*gap.shape[:-2], n_points, -1, 1)).reshape(gap.shape)

    def share(white: Array) -> tuple[Array, Array]:
        multiplier = inverse.transpose(0, 2, 1) @ white.reshape(n_points, -1, 1)
        return (covariance @ multiplier).reshape(len(white), -1), (own @ multiplier).reshape(
            white.shape
        )

    return Metric(whiten, share, np.einsum("nii->ni", inverse))


def _as_blocks(variance: Array, together: bool) -> Array:
    blocks = variance if variance.ndim == 3 else variance[:, :, None] * np.eye(variance.shape[1])
    if not together or len(blocks) == 1:
        return blocks
    size = len(blocks) * blocks.shape[1]
    check_fits_in_memory("The covariance of all values", (size, size), "Pass errors by point.")
    return linalg.block_diag(*blocks)[None]


@dataclass
class Adjustment:
    """A variance has shape (n, k), or (n, k, k) for each point, or (1, n k, n k) for all data."""

    points: Array
    variance: Array
    own: Array  # the variance of the equations

    def __post_init__(self) -> None:
        points, count = self.points, len(self.points)
        diagonal = self.variance if self.variance.ndim == 2 else np.einsum("nii->ni", self.variance)
        std = np.sqrt(diagonal).reshape(points.shape)
        self.movable = np.flatnonzero(std.any(axis=0))
        self._inverse_std = np.where(std > 0, 1 / std, 0)
        # Steps for slopes: small beside the errors, the data's spread, and the way to zero.
        spread = np.ptp(points, axis=0)
        spread = np.where(spread > 0, spread, std.max(axis=0))
        step = np.clip(1e-2 * std, 1e-7 * spread, 1e-5 * spread)
        step = np.where((points > 0).all(axis=0), np.minimum(step, 1e-3 * points), step)
        self._step = (points + np.maximum(step, 1e5 * EPS * np.abs(points))) - points
        self._together = count > 1 and 1 in (len(self.variance), len(self.own))
        self._is_scalar = self.variance.ndim == 2 and self.own.shape == (count, 1)
        if not self._is_scalar:
            self.variance, self.own = (
                _as_blocks(v, self._together) for v in (self.variance, self.own)
            )

    def _slopes(self, theory: Theory, points: Array, here: Array) -> Array:
        slopes = np.zeros((*here.shape, points.shape[1]))
        for column in self.movable:
            step = self._step[:, column]
            moved = points.copy()
            moved[:, column] += step
            above = theory(moved)
            moved[:, column] = points[:, column] - step
            below = theory(moved)
            change = (above - below) / 2
            if not np.isfinite(change.sum()):
                # At the edge of the model's domain, one side has to do.
                one_sided = np.where(np.isfinite(above), above - here, here - below)
                change = np.where(np.isfinite(change), change, one_sided)
            slopes[:, :, column] = change / step[:, None]
        return slopes

    def _metric(self, slopes: Array) -> Metric:
        if self._is_scalar:
            return _scalar_metric(slopes, self.variance, self.own)
        return _matrix_metric(
            linalg.block_diag(*slopes)[None] if self._together else slopes, self.variance, self.own
        )

    def __call__(self, theory: Theory, guess: Array | None = None) -> AdjustedPoints:
        points = self.points if guess is None else guess
        here = theory(points)
        relaxation: Array | float = 1.0
        last_move = None
        last_size = np.inf
        for round_number in range(_MAX_ROUNDS):
            slopes = self._slopes(theory, points, here)
            metric = self._metric(slopes)
            gap = here
            if points is not self.points:
                gap = here + np.einsum("nqd,nd->nq", slopes, self.points - points)
            white = metric.whiten(gap)
            shift, taken_up = metric.share(white)
            target = self.points - shift
            move = (target - points) * self._inverse_std
            size = np.vdot(move, move)
            whole = np.vdot(white, white)
            # The moves shrink by a steady ratio, which predicts the next one.
            next_size = size * min(4 * size / last_size, 1) if round_number else size
            # Rounding in the slopes sets a floor, where the moves stop shrinking.
            at_floor = last_size <= size < 1e-8 * whole
            if not next_size > _TOL**2 * whole or at_floor:
                break
            if last_move is not None and size > 0.01 * last_size:
                relaxation = self._aitken(relaxation, last_move, move)
                target = points + relaxation * (target - points)
            points, here = self._finite_step(theory, points, target)
            last_move, last_size = move, size
        target, there = self._finite_step(theory, points, self.points - shift)
        # Adding what the constraint still lacks makes the distance right to second order.
        violation = metric.whiten(there - taken_up)
        distance = white + violation
        allowed = 1e-3 * np.abs(white) + 1e-6 * np.sqrt(whole / white.size) + 1e-6
        unsettled = np.abs(violation) > allowed
        if unsettled.any():
            distance = np.where(unsettled, white + np.copysign(violation, white), distance)
        return AdjustedPoints(target, distance, metric, not unsettled.any())

    def _aitken(self, relaxation: Array | float, last_move: Array, move: Array) -> Array:
        """Aitken's relaxation, for points that overshoot a curved theory or creep towards it."""
        change = move - last_move
        axis = None if self._together else 1
        along = np.sum(last_move * change, axis, keepdims=True)
        ratio = -along / np.sum(change**2, axis, keepdims=True)
        return np.clip(np.where(ratio > 0, relaxation * ratio, 1), 0.02, 1.5)

    @staticmethod
    def _finite_step(theory: Theory, points: Array, target: Array) -> tuple[Array, Array]:
        """Points that would leave the model's domain go part of the way."""
        values = theory(target)
        for _ in range(_MAX_HALVINGS):
            if np.isfinite(values.sum()) or not np.isfinite(target.sum()):
                break
            outside = ~np.isfinite(values).all(axis=1, keepdims=True)
            target = np.where(outside, (points + target) / 2, target)
            values = theory(target)
        return target, values
