"""The engine's passes over many problems, each with its own damping and its own stop.

A first pass uses cheap forward differences. Problems that need more, and all when `exact` is
set, go on to a second pass with precise ones. A trace's exact slopes serve both.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skinv._core.parallel import split
from skinv._core.reductions import row_norm
from skinv._core.typing import Array
from skinv._nonlinear.problem.objective import Objective, WorkingResiduals

from .differences import (
    DEFAULT_GOAL,
    TIGHTEST_GOAL,
    Scales,
    Slopes,
    best_slopes,
    check_jacobian_fits,
    exact_slopes,
    rough_slopes,
    second_derivatives,
)
from .local_model import Factor, LocalModel
from .solution import Settings, Solution, Status
from .step import MAX_TRIALS, Outlook, Points, advance, rounding_floor, slight_gain

# Jacobian entries in one block of problems: enough to hide Python's cost, and few enough that the
# allocator reuses their memory.
_BLOCK_VALUES = 150_000
_ROUGH_TOL, _ROUGH_ITERATIONS = 1e-7, 25
_PATIENCE = 25
_SCOUTING_TRIALS, _HOPELESS_DAMPING = 1, 1e12
# Damping remembers for a while how strong each parameter was, so that none runs off as it fades.
_METRIC_DECAY = 0.8
_NEEDS_PRECISION = -1


@dataclass
class _Memory:
    """What each running problem carries from one iteration to the next."""

    index: Array
    pinned: Array
    norm: Array
    n_iter: Array
    last_gain: Array
    checkpoint: Array
    goal: Array

    def take(self, rows: Array) -> Self:
        return type(self)(*(part.take(rows, -1) for part in vars(self).values()))


def run_passes(
    objective: Objective, start: Array, settings: Settings, pinned: Array | None
) -> Solution:
    size, count = len(start), max(start.shape[1], len(objective.target))
    theta = np.repeat(start, count // start.shape[1], axis=1)
    solution = Solution.at(theta, np.full(count, np.inf), Status.BAD_START)
    if not size:
        cost = objective.energy(theta)
        return Solution.at(theta, cost, n_iter=1)
    check_jacobian_fits(objective, size)
    pinned = np.zeros(theta.shape, dtype=bool) if pinned is None else pinned
    block = max(_BLOCK_VALUES // (size * objective.target.shape[1]), 1)
    common = objective.common() if start.shape[1] < count else None
    opening = None if common is None else _open(common, start)
    scales, damping = Scales.guess(theta, objective.precision), np.full(count, settings.damping)

    last_gain = np.full(1, np.inf)
    for precise in (objective.jacobian is not None, True):
        pending = np.flatnonzero(solution.status == _NEEDS_PRECISION)
        first_pass = not solution.n_iter.any() and not pending.size
        pending = np.arange(count) if first_pass else pending
        for part in split(len(pending), block):
            rows = pending[part]
            some = objective if len(rows) == count else objective.take(rows)
            run = _Run(some, solution, rows, pinned, damping, scales, settings, precise)
            if settings.thrifty and not first_pass:
                run.memory.last_gain = last_gain
            run.iterate(opening if first_pass else None, first_pass)
            last_gain = run.last_gain
        if not (solution.status == _NEEDS_PRECISION).any():
            break
    return solution


def _open(common: Objective, start: Array) -> tuple[Array, Slopes, Scales]:
    """The first linearisation, computed once for all problems that share a start."""
    values, scales = common.values(start), Scales.guess(start, common.precision)
    return values, best_slopes(common, start, values, scales), scales


class _Run:
    """One pass over one block of problems. Those that finish are written out and dropped."""

    def __init__(
        self,
        objective: Objective,
        solution: Solution,
        rows: Array,
        pinned: Array,
        damping: Array,
        scales: Scales,
        settings: Settings,
        precise: bool,
    ):
        self.objective, self.solution, self.settings = objective, solution, settings
        self.precise, self.last_gain = precise, np.full(1, np.inf)
        self.all_damping, self.all_scales, self.scales = damping, scales, scales.take(rows)
        count, zeros = len(rows), np.zeros((len(pinned), len(rows)))
        far = np.full(count, np.inf)
        goal = np.full(count, DEFAULT_GOAL)
        self.memory = _Memory(
            rows, pinned.take(rows, 1), zeros, solution.n_iter[rows], far, far, goal
        )
        theta, caution = solution.theta.take(rows, 1), np.ones(count)
        self.points = Points(theta, zeros, far, damping[rows], zeros, zeros > 0, caution)

    def iterate(self, opening: tuple[Array, Slopes, Scales] | None, first_pass: bool) -> None:
        points, slopes = self.points, None
        if opening is None:
            points.values = self.objective.values(points.theta)
        else:
            slopes = self._share(*opening)
        points.cost = self.objective.cost(points.values)
        lone = len(self.solution.cost) == 1
        if lone and first_pass:
            self.solution.record(points.theta, points.cost[0])
        usable = points.cost < np.inf
        if not usable.all():
            self.solution.status[self.memory.index[~usable]] = Status.BAD_START
            self._keep(np.flatnonzero(usable))
            slopes = None
        del points
        iteration = 0
        while len(self.memory.index):
            self._iteration(slopes or self._slopes(iteration), iteration, lone)
            slopes, iteration = None, iteration + 1

    def _share(self, values: Array, slopes: Slopes, scales: Scales) -> Slopes:
        copies = np.zeros(len(self.memory.index), dtype=int)
        self.points.values, columns = values.take(copies, 0), slopes.columns.take(copies, 1)
        self.scales, norm, noise = (
            scales.take(copies),
            slopes.norm.take(copies, 1),
            slopes.noise[copies],
        )
        if (factor := self.objective.factor) is not None:
            self.points.values *= factor
            columns *= factor
            norm, noise = row_norm(columns), noise * factor.max(axis=1)
        return Slopes(columns, 1.0, norm, slopes.error.take(copies, 1), noise)

    def _slopes(self, iteration: int) -> Slopes:
        theta, values = self.points.theta, self.points.values
        if self.settings.thrifty and not self.precise and iteration == 0:
            first = rough_slopes(
                self.objective.near(theta, values),
                theta,
                values,
                self.scales,
                np.full(theta.shape, np.inf),
            )
            if (first.error < 1e-3).all():
                return first
        if self.precise or iteration == 0:
            goal = self.memory.goal if self.precise else 1e-7
            return best_slopes(self.objective, theta, values, self.scales, goal)
        if (exact := exact_slopes(self.objective, theta, values, self.scales, None)) is not None:
            return exact
        near = self.objective.near(theta, values)
        return rough_slopes(near, theta, values, self.scales, self.memory.norm)

    def _local_model(self, slopes: Slopes) -> tuple[WorkingResiduals, LocalModel]:
        objective, points, columns = self.objective, self.points, slopes.columns
        local = objective.working_residuals(points.values, points.cost, points.caution)
        if local.root is not None:
            columns *= local.root
        model = LocalModel.build(columns, slopes.unit, local.residual, slopes.error)
        if self.settings.full_hessian:
            score = local.residual if local.root is None else local.residual * local.root
            step = 30 * self.scales.step
            bend = second_derivatives(objective, points.theta, points.values, score, step)
            curvature = -bend / (model.norm * model.norm[:, None])
            model.curvature = np.where(np.isfinite(curvature), curvature, 0)
        self.memory.norm = slopes.norm
        points.metric = np.maximum(model.norm, _METRIC_DECAY * points.metric)
        return local, model

    def _drop_blurred(self, slopes: Slopes) -> Any:
        """Zero the rough columns that say nothing, and tell which problems had one."""
        if self.precise or (slopes.error < 1e-3).all():
            return False
        blurred = ~(slopes.error < 1e-3)
        slopes.columns[blurred] = slopes.error[blurred] = slopes.noise[np.isnan(slopes.noise)] = 0
        return (blurred & ~self.memory.pinned).any(axis=0)

    def _has_settled(
        self, gain: Array, floor: Array, noise: Array, local: WorkingResiduals
    ) -> Array:
        tol = self.settings.tol if self.precise else max(self.settings.tol, _ROUGH_TOL)
        # Steps shrink by a steady ratio near a minimum, which tells what is left after this one.
        ratio = np.sqrt(gain / self.memory.last_gain)
        left = np.where((ratio > 0) & (ratio < 1), np.clip(ratio / (1 - ratio), 0.01, 1), 1.0)
        self.memory.last_gain = self.last_gain = gain
        if self.settings.thrifty and not self.precise:
            # The step after this one would be the last, and so is left to the precise pass.
            ahead = (gain * ratio**2 * left**2 <= tol**2 * local.size) | (
                gain * ratio**4 <= noise**2
            )
            return (ahead & (ratio > 0)) | (gain <= np.maximum(floor, tol**2 * local.size))
        settled = (gain * left**2 <= tol**2 * local.size) | ((gain <= floor) & ~(ratio < 0.95))
        return settled | (gain <= noise**2) if local.root is None else settled

    def _needs_better_slopes(self, factor: Factor, error: Array) -> Array:
        """Weak directions need a better Jacobian than strong ones."""
        if not self.precise:
            allowed = 0.03 if self.settings.thrifty else 1e-3
            return factor.deficient | (factor.weakness * error.max(axis=0) > allowed)
        goal = np.clip(1e-6 / factor.weakness, TIGHTEST_GOAL, DEFAULT_GOAL)
        goal[factor.deficient] = TIGHTEST_GOAL
        last_goal, self.memory.goal = self.memory.goal, goal
        return (last_goal > 100 * goal) & (error.max(axis=0) > 100 * goal)

    def _iteration(self, slopes: Slopes, iteration: int, lone: bool) -> None:
        objective, points, memory = self.objective, self.points, self.memory
        settings, blurred = self.settings, iteration and self._drop_blurred(slopes)
        local, model = self._local_model(slopes)
        responsive = model.norm > 0
        free = model.movable(points.theta, objective) & ~memory.pinned
        factor = model.factor(free)
        step, gain = factor.solve(model.gradient)
        floor = rounding_floor(local, slopes.noise, points.cost)
        if objective.jac_error:
            # Gains as small as those that its error feigns cannot be had.
            floor = floor + objective.jac_error**2 * local.size
        settled = self._has_settled(gain, floor, slopes.noise, local)
        unsure = self._needs_better_slopes(factor, slopes.error)
        if self.precise:
            settled &= ~unsure
        else:
            unsure = (unsure | np.asarray(blurred, bool)) & (settled | (iteration > 0))

        reach = None
        if settings.short_steps:
            reach = 0.5 * np.maximum(np.abs(points.theta), self.scales.length)
        outlook = Outlook(free, step, gain, floor, settled, local.root, reach)
        self.points, stuck = advance(
            objective, model, points, outlook, _SCOUTING_TRIALS if settings.scouting else MAX_TRIALS
        )
        memory.n_iter = memory.n_iter + 1
        if lone:
            self.solution.record(self.points.theta, self.points.cost[0])
            settings.progress.step(self.objective, self.points.theta, self.points.cost[0])

        if settings.thrifty and not self.precise:
            # A step that does just as predicted, or leaves almost nothing, has as good as arrived.
            cost = self.points.cost
            settled |= (np.abs(points.cost - cost - gain) <= 1e-7 * gain) & (gain < 100 * cost)
            settled |= cost <= (1e3 * slopes.noise) ** 2
        elif settings.thrifty:
            # A tiny step that leaves nothing but rounding needs no further look.
            settled |= (
                ~unsure
                & (self.points.cost <= (10 * slopes.noise) ** 2)
                & (gain <= (1e10 * slopes.noise) ** 2)
            )
        done = settled | (memory.n_iter >= settings.max_iter)
        if self.precise:
            stuck &= ~unsure
        elif settings.scouting:
            stuck &= self.points.damping > _HOPELESS_DAMPING
        else:
            done |= unsure | (iteration >= _ROUGH_ITERATIONS * (6 if settings.thrifty else 1))
        slight = slight_gain(objective, local, floor)
        if iteration % _PATIENCE == _PATIENCE - 1:
            crawl = slight * (1e-3 if settings.exact else 1)
            stuck |= (memory.checkpoint - self.points.cost < crawl) & (gain > slight)
            memory.checkpoint = self.points.cost.copy()
        done |= stuck
        if not done.any():
            return

        status = np.where(
            settled, Status.CONVERGED, np.where(stuck, Status.STALLED, Status.MAX_ITER)
        )
        if self.precise:
            status[stuck & (gain <= slight)] = Status.CONVERGED
            asleep = (self.scales.dormant & ~memory.pinned).any(axis=0) | ~responsive.any(axis=0)
            status[asleep & (local.size > 100 * slopes.noise**2)] = Status.UNRESPONSIVE
        elif not settings.scouting:
            final = settled & ~unsure & responsive.all(axis=0) & (not settings.exact)
            status[~final & (memory.n_iter < settings.max_iter)] = _NEEDS_PRECISION
        degenerate = factor.deficient | ~(responsive | memory.pinned).all(axis=0)
        plain = objective.loss.is_squared and not settings.full_hessian
        offered = plain & settled & free.all(axis=0) & ~degenerate
        root = np.where(offered, factor.root / model.norm[:, None], np.nan)
        self._retire(done, status, degenerate, root)

    def _retire(self, done: Array, status: Array, degenerate: Array, root: Array) -> None:
        points, solution, rows = self.points, self.solution, np.flatnonzero(done)
        index = self.memory.index[rows]
        solution.theta[:, index], solution.cost[index] = points.theta[:, rows], points.cost[rows]
        solution.status[index], solution.n_iter[index] = status[rows], self.memory.n_iter[rows]
        solution.degenerate[index] = degenerate[rows]
        if solution.root.shape[1] == len(root):
            solution.root[..., index] = root[..., rows]
        precision = self.scales.precision[rows]
        solution.precision[index] = self.all_scales.precision[index] = precision
        self.all_damping[index] = points.damping[rows]
        self.all_scales.step[:, index] = self.scales.step[:, rows]
        self._keep(np.flatnonzero(~done))

    def _keep(self, rows: Array) -> None:
        self.memory = self.memory.take(rows)
        if rows.size:
            self.objective, self.points = self.objective.take(rows), self.points.take(rows)
            self.scales = self.scales.take(rows)
