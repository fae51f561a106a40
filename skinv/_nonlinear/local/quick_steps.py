"""The engine's opening for a traced model or an ODE: steps from the normal equations alone.

No values or slopes are stored, so a step costs little more than the model. Problems leave as they
finish. One that meets a bound, or a slope that is not finite, is left to the engine.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from skinv._core.progress import Progress
from skinv._core.reductions import column_dot, row_norm
from skinv._core.typing import EPS, Array
from skinv._nonlinear.problem.objective import Objective

from .solution import Solution, Status
from .triangles import Cholesky, diagonal_of, times

_PLAIN_STEPS, _MOST_STEPS, _MOST_REJECTED = 5, 150, 12
# Of a column's squared length, the share that earlier columns must leave: for errors, and a step.
_SOUND_PIVOT, _LEAST_PIVOT = 1e-6, 1e-13
# A problem crawls if so many steps lower its cost by less than this share.
_PATIENCE, _CRAWL = 8, 1e-7
_METRIC_DECAY = 0.64


@dataclass
class _Walk:
    """The last axis runs over the problems that are still going."""

    rows: Array
    theta: Array
    sums: Array
    extent: Array  # the norm of the data
    last_gain: Array
    damping: Array
    rejected: Array  # steps in a row
    checkpoint: Array
    metric: Array  # damping penalises the sum of this times the squared step
    # What the model's own bend adds to the normal matrix, as learnt from the steps.
    bend: Array = field(default_factory=lambda: np.empty((0, 1)))

    def take(self, rows: Array) -> Self:
        return type(self)(*(v.take(rows, -1) if len(v) else v for v in vars(self).values()))

    def mend_step(self, rows: Array, step: Array, gain: Array, bent: bool = True) -> None:
        """Allow for the damping and the bend of these problems."""
        sums, size = self.sums.take(rows, 1), len(step)
        added = self.damping[rows] * self.metric.take(rows, 1)
        sums[diagonal_of(size)] += added
        if bent := bent and bool(len(self.bend)):
            sums[: len(self.bend)] += self.bend.take(rows, 1)
        factor = Cholesky(sums, size)
        step[:, rows] = short = factor.step()
        gain[rows] = factor.gain + column_dot(added * short, short)
        if bent and (rows := rows[~(factor.pivots > 0).all(axis=0)]).size:
            self.bend[:, rows] = 0
            self.mend_step(rows, step, gain, False)

    def learn_bend(self, step: Array, sums: Array, useful: Array) -> None:
        """Large residuals make Gauss-Newton slow. This is the symmetric update of rank one."""
        size = len(step)
        row, column = np.tril_indices(size)
        if not len(self.bend):
            self.bend = np.zeros((len(row), len(self.rows)))
        normal = (self.sums[: len(row)] + sums[: len(row)]) / 2
        miss = (self.sums - sums)[len(row) : -1] - times(normal + self.bend, step)
        along, scale = column_dot(miss, step), normal[diagonal_of(size)]
        safe = along**2 > 1e-4 * column_dot(miss / scale, miss) * column_dot(step * scale, step)
        self.bend = np.where(
            useful, self.bend + np.where(safe, miss[row] * miss[column] / along, 0), 0
        )

    def move(self, step: Array, gain: Array, floor: Array, sums: Array, learns: bool) -> None:
        """`sums` are those after the step, which is taken back where it does not help."""
        cost, theta = self.sums[-1], self.theta + step
        quality = np.where(
            gain <= floor, 1.0 * (sums[-1] <= cost + floor), (cost - sums[-1]) / gain
        )
        if self.damping.any():
            self.damping *= np.where(
                np.abs(quality - 1) < 0.02, 1 / 30, np.where(quality > 0.75, 0.25, 1)
            )
            self.damping[self.damping < _LEAST_PIVOT] = 0
        if learns:
            # Far from the minimum the bend changes too fast to learn.
            self.learn_bend(step, sums, (gain < 1e-3 * cost) & (gain > floor) & (sums[-1] < np.inf))
        rejected, self.rejected = self.rejected, 0 * self.rejected
        if (poor := np.flatnonzero(~(quality > 0.25))).size:
            short, back = step.take(poor, 1), ~(quality[poor] > 1e-4)
            halving = gain[poor] / column_dot(self.metric.take(poor, 1) * short, short)
            self.damping[poor] += halving * np.where(back, 2 ** rejected[poor], 0.5)
            rows = poor[back]
            sums[:, rows], theta[:, rows] = self.sums[:, rows], self.theta[:, rows]
            self.last_gain[rows], self.rejected[rows] = np.inf, rejected[rows] + 1
        self.theta, self.sums = theta, sums


def _has_settled(walk: _Walk, gain: Array, tol: float, precision: float) -> tuple[Array, Array]:
    """By the engine's tests; and the change in cost that is rounding."""
    cost, size = walk.sums[-1], len(walk.theta)
    noise = precision * (
        walk.extent
        + np.sqrt(size * column_dot(walk.sums[diagonal_of(size)] * walk.theta, walk.theta))
    )
    floor = 2 * np.sqrt(cost) * noise + 8 * EPS * cost
    # Steps shrink by a steady ratio, which tells what this one will leave.
    ratio, walk.last_gain = gain / walk.last_gain, gain
    left = np.where(
        (ratio > 0) & (ratio < 0.2) & (walk.damping == 0), np.maximum(3.3 * ratio, 1e-4), 1
    )
    return (gain * left <= tol**2 * cost) | (gain <= noise**2) | (
        (gain <= floor) & (ratio > 0.9)
    ), floor


def _write(solution: Solution, walk: _Walk, some: Array, status: Any, n_iter: int) -> Array:
    rows = walk.rows[some]
    solution.theta[:, rows], solution.cost[rows] = walk.theta.take(some, 1), walk.sums[-1, some]
    solution.status[rows], solution.n_iter[rows] = status, n_iter
    return rows


def take_quick_steps(
    objective: Objective,
    squares: Callable[[Array, Array | None], Array],
    start: Array,
    max_iter: int,
    tol: float,
    progress: Progress,
) -> Solution:
    """A problem that crawls has STALLED, and one that is left to the engine has BAD_START."""
    size, count = len(start), max(start.shape[1], len(objective.target))
    theta, diagonal = np.repeat(start, count // start.shape[1], axis=1), diagonal_of(size)
    solution, sums = (
        Solution.at(theta, np.full(count, np.inf), Status.BAD_START),
        squares(theta, None),
    )
    extent, far = np.broadcast_to(row_norm(objective.target), count), np.full(count, np.inf)
    walk = _Walk(
        np.arange(count), theta, sums, extent, far, 0 * extent, 0 * extent, far, sums[diagonal]
    )
    walls = np.zeros(count)
    for n_iter in range(min(max_iter, _MOST_STEPS) + 1):
        if count == 1:
            solution.record(walk.theta, walk.sums[-1, 0])
            if n_iter:
                progress.step(objective, walk.theta, walk.sums[-1, 0])
        if n_iter == min(max_iter, _MOST_STEPS):
            _write(solution, walk, np.arange(len(walk.rows)), Status.MAX_ITER, n_iter)
            break
        factor, lengths = Cholesky(walk.sums, size), walk.sums[diagonal]
        step, gain, least = factor.step(), factor.gain.copy(), (factor.pivots / lengths).min(axis=0)
        walk.metric = np.maximum(lengths, _METRIC_DECAY * walk.metric)
        settled, floor = _has_settled(walk, factor.gain, tol, objective.precision)
        if (weak := ~(least > _LEAST_PIVOT)).any():
            walk.damping[weak], settled[weak] = (
                np.maximum(walk.damping[weak], 1e3 * _LEAST_PIVOT),
                False,
            )
        if (rows := np.flatnonzero((walk.damping > 0) | walk.bend.any(axis=0))).size:
            walk.mend_step(rows, step, gain)
        going = (gain + floor < np.inf) & (walk.rejected < _MOST_REJECTED)
        if objective.is_bounded:
            trial = walk.theta + step
            outside = ((trial < objective.lower) | (trial > objective.upper)).any(axis=0)
            walls[walk.rows] += outside
            going &= ~(outside & (settled | (walls[walk.rows] > 3)))

        if (done := np.flatnonzero(settled & going)).size:
            rows = _write(solution, walk, done, Status.CONVERGED, n_iter + 1)
            solution.theta[:, rows] += step.take(done, 1)
            solution.cost[rows] = np.maximum(solution.cost[rows] - gain[done], 0)
            solution.root[..., rows] = np.where(
                least[done] > _SOUND_PIVOT, factor.root(done), np.nan
            )
            if count == 1:
                solution.record(solution.theta, solution.cost[0])
        going &= ~settled
        if n_iter % _PATIENCE == 0:
            crawls = going & (walk.checkpoint - walk.sums[-1] < _CRAWL * walk.sums[-1])
            # Where a parameter has ceased to matter, there is nothing more to gain.
            faded = (lengths * walk.theta**2 < _CRAWL**2 * walk.sums[-1]).any(axis=0)[crawls]
            status = np.where(faded, Status.CONVERGED, Status.STALLED)
            solution.degenerate[_write(solution, walk, np.flatnonzero(crawls), status, n_iter)] = (
                faded
            )
            going, walk.checkpoint = going & ~crawls, walk.sums[-1].copy()
        if len(rows := np.flatnonzero(going)) < len(gain):
            if not rows.size:
                break
            walk, step, gain, floor = walk.take(rows), step.take(rows, 1), gain[rows], floor[rows]

        trial = walk.theta + step
        inside = np.clip(trial, objective.lower, objective.upper) if objective.is_bounded else trial
        sums = squares(inside, None if len(gain) == count else walk.rows)
        if objective.is_bounded:
            sums[-1, (inside != trial).any(axis=0)] = np.inf
        if n_iter >= _PLAIN_STEPS:
            # So late, a slope that overflows marks a parameter that is running away.
            sums[-1, ~np.isfinite(sums[diagonal].sum(axis=0))] = np.inf
        walk.move(step, gain, floor, sums, n_iter >= _PLAIN_STEPS)
    if count == 1 and solution.status[0] == Status.BAD_START:
        solution.path, solution.history = [], []
    return solution
