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

_MAX_ROUNDS, _TOL = 60, 1e-7

# From points of shape (n, d) to f - y, of shape (n, q). Each row depends on its own point only.
Theory = Callable[[Array], Array]


class Metric(NamedTuple):
    """The linearised theory's answer to a gap f - y, of shape (n, q)."""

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
    pull = slopes[:, 0] * variance
    inverse = 1 / np.sqrt(np.einsum("nd,nd->n", pull, slopes[:, 0])[:, None] + own)

    def share(white: Array) -> tuple[Array, Array]:
        multiplier = white * inverse
        return pull * multiplier, own * multiplier

    return Metric(lambda gap: gap * inverse, share, inverse)


def _matrix_metric(slopes: Array, variance: Array, own: Array) -> Metric:
    """The arguments are stacks of matrices: one for each point, or one for all the data."""
    pull = variance @ slopes.transpose(0, 2, 1)
    total, n_points = slopes @ pull + own, len(slopes)
    try:
        inverse = np.linalg.inv(np.linalg.cholesky(total))
    except np.linalg.LinAlgError:
        inverse = np.full(total.shape, np.nan)

    def whiten(gap: Array) -> Array:
        return (inverse @ gap.reshape(*gap.shape[:-2], n_points, -1, 1)).reshape(gap.shape)

    def share(white: Array) -> tuple[Array, Array]:
        multiplier = inverse.transpose(0, 2, 1) @ white.reshape(n_points, -1, 1)
        return (pull @ multiplier).reshape(len(white), -1), (own @ multiplier).reshape(white.shape)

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
    own: Array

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
            step, moved = self._step[:, column], points.copy()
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
        damping: Array | float = 1.0
        last_move, last_size, idle = None, np.inf, 0
        for round_number in range(_MAX_ROUNDS):
            slopes = self._slopes(theory, points, here)
            metric, gap = self._metric(slopes), here
            if points is not self.points:
                gap = here + np.einsum("nqd,nd->nq", slopes, self.points - points)
            white = metric.whiten(gap)
            shift, taken_up = metric.share(white)
            target = self.points - shift
            move = (target - points) * self._inverse_std
            size, whole = np.vdot(move, move), np.vdot(white, white)
            idle = idle + 1 if size >= last_size else 0
            # Rounding in the slopes sets a floor, where the moves stop shrinking.
            if not size * min(4 * size / last_size if round_number else 1, 1) > _TOL**2 * whole or (
                idle and size < 1e-8 * whole
            ):
                break
            if last_move is not None and size > 0.01 * last_size:
                # Aitken's rule, for points that overshoot a curved theory or creep towards it.
                turn = move - last_move
                axis = None if self._together else 1
                ratio = -np.sum(last_move * turn, axis, keepdims=True) / np.sum(
                    turn**2, axis, keepdims=True
                )
                damping = np.clip(np.where(ratio > 0, damping * ratio, 1), 0.02, 1.5)
                target = points + damping * (target - points)
            points, here = self._finite_step(theory, points, target)
            last_move, last_size = move, size
        target, there = self._finite_step(theory, points, self.points - shift)
        # Adding what the constraint still lacks makes the distance right to second order.
        lack = metric.whiten(there - taken_up)
        distance = white + lack
        adrift = np.abs(lack) > 1e-3 * np.abs(white) + 1e-6 * np.sqrt(whole / white.size) + 1e-6
        if adrift.any():
            distance = np.where(adrift, white + np.copysign(lack, white), distance)
        return AdjustedPoints(target, distance, metric, not adrift.any())

    @staticmethod
    def _finite_step(theory: Theory, points: Array, target: Array) -> tuple[Array, Array]:
        """Points that would leave the model's domain go part of the way."""
        values = theory(target)
        for _ in range(12):
            if np.isfinite(values.sum()) or not np.isfinite(target.sum()):
                break
            outside = ~np.isfinite(values).all(axis=1, keepdims=True)
            target = np.where(outside, (points + target) / 2, target)
            values = theory(target)
        return target, values
