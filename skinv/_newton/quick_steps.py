"""The engine's opening for a traced model: damped steps from the normal equations alone.

No values or slopes are stored, so a step costs little more than the model. A problem that shows
any other trouble than a step that was too long is left to the engine.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._nonlinear.calculus import Squares
from .._nonlinear.objective import Objective, row_norm
from .._progress import Progress
from .._typing import EPS, Array
from .solution import Solution, Status
from .triangles import Cholesky, diagonal_of

_MOST_STEPS, _MOST_REJECTED = 60, 8
# Of a column's squared length, the share that the earlier columns must leave unexplained.
_LEAST_PIVOT = 1e-6


@dataclass
class _State:
    """The last axis runs over the problems that are still going."""

    rows: Array
    theta: Array
    sums: Array
    factors: Array
    extent: Array  # the norm of the data
    last_gain: Array
    damping: Array
    rejected: Array

    def take(self, rows: Array) -> Self:
        return type(self)(*(part.take(rows, -1) for part in vars(self).values()))


def _damped(state: _State, rows: Array, step: Array, gain: Array) -> None:
    """Put the damped step and its gain in place of the full ones, unless they are much the same."""
    sums, damping = state.sums.take(rows, 1), state.damping[rows]
    diagonal = diagonal_of(len(step))
    added = damping * sums[diagonal]
    sums[diagonal] += added
    factor = Cholesky(sums, len(step))
    step[:, rows] = short = factor.step()
    less = factor.gain + np.einsum("jb,jb->b", added * short, short)
    state.damping[rows], gain[rows] = np.where(less > 0.99 * gain[rows], 0, damping), less


def take_quick_steps(
    objective: Objective,
    squares: Squares,
    start: Array,
    max_iter: int,
    tol: float,
    progress: Progress,
) -> Solution:
    """Those that did not converge have the status MAX_ITER: back at the start, unless only slow."""
    size, count = len(start), max(start.shape[1], len(objective.target))
    theta = np.repeat(start, count // start.shape[1], axis=1)
    solution, diagonal = (
        Solution.at(theta, np.full(count, np.inf), Status.MAX_ITER),
        diagonal_of(size),
    )
    extent, zeros = np.broadcast_to(row_norm(objective.target), count), np.zeros(count)
    state = _State(
        np.arange(count), theta, *squares(theta), extent, zeros + np.inf, zeros, zeros + 0
    )
    if count == 1:
        solution.record(theta, state.sums[-1, 0])
    for n_iter in range(1, min(max_iter, _MOST_STEPS) + 1):
        factor, cost = Cholesky(state.sums, size), state.sums[-1]
        step, gain, lengths = factor.step(), factor.gain, state.sums[diagonal]
        terms = np.einsum("jb,jb->b", lengths, (state.theta * state.factors) ** 2)
        noise = EPS * (state.extent + np.sqrt(size * terms))
        floor = 2 * np.sqrt(cost) * noise + 8 * EPS * cost
        # The engine's tests: steps shrink by a steady ratio, which tells what this one will leave.
        ratio = gain / state.last_gain
        left = np.where((ratio > 0) & (ratio < 0.2), np.maximum(3.3 * ratio, 1e-4), 1)
        settled = (
            (gain * left <= tol**2 * cost) | (gain <= noise**2) | ((gain <= floor) & (ratio > 0.9))
        )
        sound = ((factor.pivots > _LEAST_PIVOT * lengths) & (state.factors != 0)).all(axis=0)
        sound &= (gain + noise < np.inf) & (state.rejected < _MOST_REJECTED)
        state.last_gain = gain.copy()
        if (damped := np.flatnonzero((state.damping > 0) & ~settled)).size:
            _damped(state, damped, step, gain)
        trial = state.theta + step / state.factors
        outside: Any = np.zeros(len(gain), dtype=bool)
        if objective.is_bounded:
            outside = ((trial < objective.lower) | (trial > objective.upper)).any(axis=0)
            trial = np.where(outside, state.theta, trial)
            sound &= ~(outside & settled)

        if (done := np.flatnonzero(settled & sound)).size:
            rows = state.rows[done]
            solution.theta[:, rows], solution.cost[rows] = (
                trial.take(done, 1),
                np.maximum(cost - gain, 0)[done],
            )
            solution.status[rows], solution.n_iter[rows] = Status.CONVERGED, n_iter
            solution.root[..., rows] = factor.root(done) / state.factors.take(done, 1)[:, None]
            if count == 1:
                solution.record(trial, solution.cost[0])
        if len(going := np.flatnonzero(sound & ~settled)) < len(gain):
            if not going.size:
                break
            state, trial, step = state.take(going), trial.take(going, 1), step.take(going, 1)
            gain, floor, outside, cost = gain[going], floor[going], outside[going], cost[going]

        sums, factors = squares(trial, None if len(gain) == count else state.rows)
        quality = np.where(
            gain <= floor, 1.0 * (sums[-1] <= cost + floor), (cost - sums[-1]) / gain
        )
        if (poor := np.flatnonzero(~(quality > 0.25) | outside)).size:
            old = state.sums.take(poor, 1)
            halving = gain[poor] / np.einsum("jb,jb->b", old[diagonal], step.take(poor, 1) ** 2)
            back = ~(quality[poor] > 1e-4) | outside[poor]
            state.damping[poor] += halving * np.where(back, 2 ** state.rejected[poor], 0.5)
            rows = poor[back]
            sums[:, rows], factors[:, rows] = old[:, back], state.factors[:, rows]
            trial[:, rows], state.last_gain[rows] = state.theta[:, rows], np.inf
            state.rejected[rows] += 1 + 2 * outside[rows]
        if damped.size:
            state.damping *= np.where(
                np.abs(quality - 1) < 0.01, 1 / 30, np.where(quality > 0.75, 0.25, 1)
            )
        state.theta, state.sums, state.factors = trial, sums, factors
        if count == 1:
            solution.record(trial, sums[-1, 0])
            progress.step(objective, trial, sums[-1, 0])
    else:
        rows = state.rows
        solution.theta[:, rows], solution.cost[rows], solution.n_iter[rows] = (
            state.theta,
            state.sums[-1],
            n_iter,
        )
    if count == 1 and not solution.n_iter[0]:
        solution.path, solution.history = [], []
    return solution
