"""A shortcut for many or long problems: Levenberg-Marquardt on the normal equations alone.

No values or slopes are stored, so a step costs little more than the model. Problems leave as they
finish. One that has a slope that is not finite is left to `passes`. `compiled_steps` is the same
method for numba.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from skinv._core.progress import Progress
from skinv._core.reductions import column_dot, row_norm
from skinv._core.typing import EPS, Array
from skinv._nonlinear.problem.objective import Objective

from .differences import FAINT_EFFECT
from .rules import (
    ACCEPTABLE_RATIO,
    POOR_RATIO,
    Numbers,
    choose,
    has_converged,
    next_damping,
    rounding_floor,
)
from .solution import Solution, Status
from .triangles import Cholesky, diagonal_of, holding, times

# From theta, and which problems it belongs to, to their normal equations; see `triangles`.
NormalSums = Callable[[Array, Array | None], Array]

# Steps before the first secant update. In NumPy that costs half as much as a plain model's sums, so
# there easy problems get the time to finish without it.
PLAIN_STEPS = 2
_CHEAP_PLAIN_STEPS = 5
MAX_STEPS = 150
MAX_REJECTIONS = 12
# A step crosses at most this share of a box. A parameter with little effect would leap across it.
REACH = 0.25
# The share of a column's squared length that the earlier columns must leave unexplained, for the
# factor to give a covariance, and for it to give an undamped step.
SOUND_PIVOT = 1e-6
LEAST_PIVOT = 1e-13
# Singular equations need a damping well above their rounding errors.
SINGULAR_DAMPING = 1e3 * LEAST_PIVOT
# The secant update divides by a product of two vectors, and is skipped where their cosine is lower.
LEAST_COSINE = 0.01
# Far from the minimum, where the gain is over this share of the cost, curvature cannot be learnt.
NEAR = 1e-3
# A problem has stalled if this many steps lower its cost by less than this share. Without the
# test, 2% of noisy sums of two decays go on until the steps run out.
PATIENCE = 8
LEAST_FALL = 1e-7


def resolvable(damping: Numbers, ratio: Numbers) -> Numbers:
    """The normal equations cannot hold a tiny damping. It ends, unless the step has failed."""
    least = choose(ratio > ACCEPTABLE_RATIO, 0.0, LEAST_PIVOT)
    return choose(damping < LEAST_PIVOT, least, damping)


def is_faint(squared_effect: Numbers, amplitude: Numbers) -> Any:
    """Whether a parameter all but vanishes in the rounding of the values, as on flat data.

    A fit that ends so is degenerate, until `passes` has judged it. Its last step could be wild.
    """
    return (squared_effect > 0) & (squared_effect < (FAINT_EFFECT * amplitude) ** 2)


def least_size_of(objective: Objective) -> float:
    """Tolerances are shares of a cost's *size*: its absolute value, plus this.

    A deviance is its own size. Any other likelihood has an arbitrary zero, and about 1 for a datum.
    """
    return 0.0 if objective.loss.is_deviance else float(objective.n_data)


def cost_after(cost: Numbers, gain: Numbers, least_size: float) -> Numbers:
    """As the last step predicts it. A deviance is never negative."""
    return choose((gain > cost) & (least_size == 0), 0.0, cost - gain)


@dataclass
class _State:
    """The problems that are still running, along the last axis."""

    rows: Array
    theta: Array
    sums: Array  # the normal equations at theta, which end with the cost
    data_norm: Array
    least_size: Array
    last_gain: Array
    damping: Array
    n_rejected: Array  # steps in a row
    checkpoint: Array  # the cost at the last test for a stall
    squared_metric: Array
    held: Array  # the step of a parameter that meets a bound or has no effect; else NaN
    # The part of the Hessian that Gauss-Newton leaves out, as learnt from the steps so far.
    curvature: Array = field(default_factory=lambda: np.empty((0, 1)))

    @property
    def cost(self) -> Array:
        return self.sums[-1]

    @property
    def cost_size(self) -> Array:
        return np.abs(self.cost) + self.least_size

    @property
    def gradient(self) -> Array:
        """Downhill: J.T r."""
        return self.sums[-len(self.theta) - 1 : -1]

    def take(self, rows: Array) -> Self:
        parts = (part.take(rows, -1) if len(part) else part for part in vars(self).values())
        return type(self)(*parts)

    def write(self, solution: Solution, which: Array, status: Array | Status, n_iter: int) -> Array:
        """Put these problems in the solution, and return their places there."""
        rows = self.rows[which]
        solution.theta[:, rows] = self.theta.take(which, 1)
        solution.cost[rows] = self.cost[which]
        solution.status[rows] = status
        solution.n_iter[rows] = n_iter
        return rows

    def squared_effects(self) -> Array:
        """Of each parameter on the values."""
        return self.sums[diagonal_of(len(self.theta))] * self.theta**2

    def stay_in_box(self, objective: Objective, step: Array, gain: Array) -> None:
        """Hold the parameter that overshoots most at its limit, and solve again until none does."""
        reach = REACH * (objective.upper - objective.lower)
        low = np.maximum(objective.lower - self.theta, -reach)
        high = np.minimum(objective.upper - self.theta, reach)
        while (overshoots := ((step < low) | (step > high)) & np.isnan(self.held)).any():
            rows = np.flatnonzero(overshoots.any(axis=0))
            allowed = np.clip(step, low, high)
            worst = np.where(overshoots, np.fmin(allowed / step, 1), 2)[:, rows].argmin(axis=0)
            self.held[worst, rows] = allowed[worst, rows]
            self.solve_again(rows, step, gain, curved=False)
            gain[rows] = self.gain_of(step, rows)

    def gain_of(self, step: Array, rows: Array) -> Array:
        """For these problems, as Gauss-Newton predicts it."""
        own = step.take(rows, 1)
        slope = 2 * self.gradient.take(rows, 1) - times(self.sums.take(rows, 1), own)
        return column_dot(slope, own)

    def solve_again(self, rows: Array, step: Array, gain: Array, curved: bool = True) -> None:
        """Replace the step and the gain of these problems by those with damping and curvature."""
        size = len(step)
        sums = self.sums.take(rows, 1)
        added = self.damping[rows] * self.squared_metric.take(rows, 1)
        sums[diagonal_of(size)] += added
        curved = curved and len(self.curvature) > 0
        if curved:
            sums[: len(self.curvature)] += self.curvature.take(rows, 1)
        factor = Cholesky(holding(sums, self.held.take(rows, 1)), size)
        step[:, rows] = damped = factor.step()
        gain[rows] = factor.gain + column_dot(added * damped, damped)
        if curved and (indefinite := rows[~(factor.pivots > 0).all(axis=0)]).size:
            self.curvature[:, indefinite] = 0
            self.solve_again(indefinite, step, gain, curved=False)

    def update_curvature(self, step: Array, gain: Array, floor: Array, sums: Array) -> None:
        """The symmetric rank-one (SR1) secant update, from the `sums` after a step.

        Without this term Gauss-Newton converges slowly where residuals are large.
        """
        size = len(step)
        row, column = np.tril_indices(size)
        n_entries = len(row)
        if not len(self.curvature):
            self.curvature = np.zeros((n_entries, len(self.rows)))
        normal = (self.sums[:n_entries] + sums[:n_entries]) / 2
        gradient_change = (self.sums - sums)[n_entries:-1]
        missed = gradient_change - times(normal + self.curvature, step)
        along = column_dot(missed, step)
        scale = normal[diagonal_of(size)]
        lengths = column_dot(missed / scale, missed) * column_dot(step * scale, step)
        safe = along**2 > LEAST_COSINE**2 * lengths
        update = np.where(safe, missed[row] * missed[column] / along, 0)
        near = (gain < NEAR * self.cost_size) & (gain > floor) & (sums[-1] < np.inf)
        self.curvature = np.where(near, self.curvature + update, 0)

    def move(self, theta: Array, gain: Array, floor: Array, sums: Array) -> None:
        """Go to `theta` where that helps, and update the damping. `sums` are those there."""
        # Where rounding hides the gain, a step need only do no harm.
        harmless = sums[-1] <= self.cost + floor
        ratio = np.where(gain <= floor, harmless, (self.cost - sums[-1]) / gain)
        step = theta - self.theta
        n_rejected = np.zeros(len(gain))
        if (rows := np.flatnonzero((self.damping > 0) | ~(ratio >= POOR_RATIO))).size:
            own = step.take(rows, 1)
            squared_length = column_dot(self.squared_metric.take(rows, 1) * own, own)
            damping = next_damping(
                self.damping[rows], ratio[rows], gain[rows], squared_length, self.n_rejected[rows]
            )
            self.damping[rows] = resolvable(damping, ratio[rows])
            rejected = rows[~(ratio[rows] > ACCEPTABLE_RATIO)]
            sums[:, rejected] = self.sums[:, rejected]
            theta[:, rejected] = self.theta[:, rejected]
            self.last_gain[rejected] = np.inf
            n_rejected[rejected] = self.n_rejected[rejected] + 1
        self.theta = theta
        self.sums = sums
        self.n_rejected = n_rejected


def data_norm_of(objective: Objective) -> Array:
    """Another loss weighs the values otherwise, and there their terms alone bound the rounding."""
    return row_norm(objective.target) if objective.loss.is_squared else np.zeros(1)


def take_quick_steps(
    objective: Objective,
    squares: NormalSums,
    start: Array,
    max_iter: int,
    tol: float,
    progress: Progress,
) -> Solution:
    """Minimise. A problem that is left to `passes` keeps its start, with the status BAD_START."""
    size = len(start)
    count = max(start.shape[1], len(objective.target))
    theta = np.repeat(start, count // start.shape[1], axis=1)
    diagonal = diagonal_of(size)
    solution = Solution.at(theta, np.full(count, np.inf), Status.BAD_START)
    sums = squares(theta, None)
    least_size = least_size_of(objective)
    state = _State(
        rows=np.arange(count),
        theta=theta,
        sums=sums,
        data_norm=np.broadcast_to(data_norm_of(objective), count),
        least_size=np.full(count, least_size),
        last_gain=np.full(count, np.inf),
        damping=np.zeros(count),
        n_rejected=np.zeros(count),
        checkpoint=np.full(count, np.inf),
        squared_metric=sums[diagonal],
        held=np.empty(theta.shape),
    )
    was_finite = np.ones(count, bool)
    is_cheap = objective.loss.is_squared and not objective.integrates
    plain_steps = _CHEAP_PLAIN_STEPS if is_cheap else PLAIN_STEPS
    max_iter = min(max_iter, MAX_STEPS)
    for n_iter in range(max_iter + 1):
        if count == 1:
            solution.record(state.theta, state.cost[0])
            if n_iter:
                progress.step(objective, state.theta, state.cost[0])
        if n_iter == max_iter:
            state.write(solution, np.arange(len(state.rows)), Status.MAX_ITER, n_iter)
            break

        # Solve for the undamped step, and apply the stop test to it.
        column_squares = state.sums[diagonal]
        is_held = has_no_effect = column_squares == 0
        if objective.is_bounded:
            is_held = is_held | ((state.theta <= objective.lower) & (state.gradient < 0))
            is_held |= (state.theta >= objective.upper) & (state.gradient > 0)
        state.held = np.where(is_held, 0, np.nan)
        factor = Cholesky(holding(state.sums, state.held), size)
        step, gain = factor.step(), factor.gain.copy()
        least_pivot = np.where(is_held, 1, factor.pivots / column_squares).min(axis=0)
        state.squared_metric = np.maximum(column_squares, state.squared_metric)
        effects = state.squared_effects()
        # The terms of the values may cancel, and then their size sets the rounding.
        amplitude = state.data_norm + np.sqrt(size * effects.sum(axis=0))
        noise = objective.precision * amplitude
        cost_size = state.cost_size
        floor = rounding_floor(np.sqrt(cost_size), noise, cost_size)
        converged = has_converged(
            gain, state.last_gain, tol**2 * cost_size, noise, floor, undamped=state.damping == 0
        )
        state.last_gain = factor.gain

        if (singular := ~(least_pivot > LEAST_PIVOT)).any():
            state.damping[singular] = np.maximum(state.damping[singular], SINGULAR_DAMPING)
            converged[singular] = False
        if (rows := np.flatnonzero((state.damping > 0) | state.curvature.any(axis=0))).size:
            state.solve_again(rows, step, gain)
            # Learnt curvature can make a step wild, and nothing checks the last one.
            if (last := rows[converged[rows]]).size:
                converged[last] = ~(state.gain_of(step, last) < 0)

        if objective.is_bounded:
            state.stay_in_box(objective, step, gain)
        if objective.precision > EPS:
            # A step has failed, and the solver's noise would hide the gain of a shorter one.
            converged |= (state.n_rejected > 0) & (gain <= floor) & was_finite
        trial = np.clip(state.theta + step, objective.lower, objective.upper)
        running = (gain + floor < np.inf) & (state.n_rejected < MAX_REJECTIONS)

        # The last step is too small to need checking against the model.
        if (done := np.flatnonzero(converged & running)).size:
            rows = state.write(solution, done, Status.CONVERGED, n_iter + 1)
            faint = is_faint(effects.take(done, 1), amplitude[done])
            solution.theta[:, rows] = np.where(
                faint, state.theta.take(done, 1), trial.take(done, 1)
            )
            solution.cost[rows] = cost_after(solution.cost[rows], gain[done], least_size)
            solution.degenerate[rows] = (faint | has_no_effect.take(done, 1)).any(axis=0)
            sound = (least_pivot[done] > SOUND_PIVOT) & ~faint.any(axis=0)
            sound &= np.isnan(state.held[:, done]).all(axis=0)
            solution.root[..., rows] = np.where(sound, factor.root(done), np.nan)
            if count == 1:
                solution.record(solution.theta, solution.cost[0])
        running &= ~converged
        if n_iter % PATIENCE == 0:
            running &= ~_write_stalled(solution, state, running, n_iter)
        rows = np.flatnonzero(running)
        if not rows.size:
            break
        if len(rows) < len(gain):
            state = state.take(rows)
            trial, gain, floor = trial.take(rows, 1), gain[rows], floor[rows]

        running_rows = None if len(rows) == count else state.rows
        sums = squares(trial, running_rows)
        was_finite = sums[-1] < np.inf
        if n_iter >= plain_steps:
            state.update_curvature(trial - state.theta, gain, floor, sums)
        state.move(trial, gain, floor, sums)
    if count == 1 and solution.status[0] == Status.BAD_START:
        solution.path, solution.history = [], []
    return solution


def _write_stalled(solution: Solution, state: _State, running: Array, n_iter: int) -> Array:
    """Write out the problems whose cost has hardly fallen since the last call, and mark them."""
    stalled = running & (state.checkpoint - state.cost < LEAST_FALL * state.cost_size)
    state.checkpoint = state.cost.copy()
    if stalled.any():
        # Where a parameter has ceased to matter, there is nothing more to gain.
        faded = (state.squared_effects().min(axis=0) < LEAST_FALL**2 * state.cost_size)[stalled]
        status = np.where(faded, Status.CONVERGED, Status.STALLED)
        rows = state.write(solution, np.flatnonzero(stalled), status, n_iter)
        solution.degenerate[rows] = faded
    return stalled
