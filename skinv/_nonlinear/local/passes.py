"""The engine's main loop: Levenberg-Marquardt iterations for many problems at once.

An iteration takes the slopes (the Jacobian), solves for the Gauss-Newton step, applies the stop
test of `rules`, and calls `step.advance`. Each problem has its own damping, and leaves when done.

There are two passes. The *rough* one uses forward differences, which are cheap. Problems that need
more digits, and all of them if `Settings.exact` is set, go on to the *precise* one, which uses
three-point differences. A traced model has exact slopes in both.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from skinv._core.parallel import split
from skinv._core.reductions import row_norm
from skinv._core.typing import Array
from skinv._nonlinear.problem.objective import Objective, WorkingResiduals

from .differences import (
    DEFAULT_GOAL,
    FIRST_GOAL,
    TIGHTEST_GOAL,
    USABLE_ERROR,
    Scales,
    Slopes,
    best_slopes,
    check_jacobian_fits,
    exact_slopes,
    is_unresponsive,
    rough_slopes,
    second_derivatives,
)
from .local_model import Factor, LocalModel
from .rules import MAX_RETRIES, has_converged, rounding_floor, slight_gain
from .solution import Settings, Solution, Status
from .step import Points, Prediction, advance

# Jacobian entries in one block of problems: enough to hide Python's cost, and few enough that the
# allocator reuses their memory.
_BLOCK_VALUES = 300_000
# Forward differences are good to half the digits, so the rough pass asks for no more.
_ROUGH_TOL = 1e-7
# A longer rough pass may be held up by its slopes. A limit of 25 costs 3% more calls.
_ROUGH_ITERATIONS = 150
# A problem has stalled if this many iterations achieve next to nothing. This saves 9% of the calls
# on the problems of More, Garbow and Hillstrom.
_PATIENCE = 25
# When scouting, retries would hold up the block, so a problem waits for the next iteration. It is
# given up only at a damping that leaves no step at all.
_SCOUTING_RETRIES = 1
_HOPELESS_DAMPING = 1e12
# The status of a problem that waits for the precise pass.
_NEEDS_PRECISION = -1


class _SharedStart(NamedTuple):
    """The first linearisation, for all the problems that share a start. It saves 8% of calls."""

    values: Array
    slopes: Slopes
    scales: Scales


@dataclass
class _Batch:
    """All the problems, with what they carry from the rough pass to the precise one."""

    solution: Solution
    pinned: Array
    damping: Array
    scales: Scales


@dataclass
class _State:
    """What each running problem carries from one iteration to the next, beside its `Points`."""

    index: Array  # in the batch
    pinned: Array
    norm: Array  # of the last slopes
    n_iter: Array
    last_gain: Array
    checkpoint: Array  # the cost at the last test for a stall
    goal: Array  # the relative error that precise slopes aim for

    def take(self, rows: Array) -> Self:
        return type(self)(*(part.take(rows, -1) for part in vars(self).values()))


def run_passes(
    objective: Objective, start: Array, settings: Settings, pinned: Array | None
) -> Solution:
    """Minimise as `engine.minimise` does, but without its shortcuts for easy problems."""
    count = max(start.shape[1], len(objective.target))
    theta = np.repeat(start, count // start.shape[1], axis=1)
    if not len(start):
        return Solution.at(theta, objective.energy(theta), n_iter=1)
    solution = Solution.at(theta, np.full(count, np.inf), Status.BAD_START)
    check_jacobian_fits(objective, len(start))
    batch = _Batch(
        solution,
        pinned=np.zeros(theta.shape, dtype=bool) if pinned is None else pinned,
        damping=np.full(count, settings.damping),
        scales=Scales.guess(theta, objective.precision),
    )
    block_size = max(_BLOCK_VALUES // (len(start) * objective.target.shape[1]), 1)

    shared = _linearise_shared_start(objective, start) if start.shape[1] < count else None
    for block in split(count, block_size):
        rows = np.arange(*block.indices(count))
        first = _Pass(objective, batch, rows, settings, precise=objective.jacobian is not None)
        first.run(shared, is_first=True)

    pending = np.flatnonzero(solution.status == _NEEDS_PRECISION)
    if pending.size:
        for block in split(len(pending), block_size):
            second = _Pass(objective, batch, pending[block], settings, precise=True)
            second.run(None, is_first=False)
    return solution


def _linearise_shared_start(objective: Objective, start: Array) -> _SharedStart | None:
    common = objective.common()
    if common is None:
        return None
    values = common.values(start)
    scales = Scales.guess(start, common.precision)
    return _SharedStart(values, best_slopes(common, start, values, scales), scales)


class _Pass:
    """One pass over one block of problems. Those that finish are written out and dropped."""

    def __init__(
        self, objective: Objective, batch: _Batch, rows: Array, settings: Settings, precise: bool
    ):
        solution = batch.solution
        self.objective = objective if len(rows) == len(solution.cost) else objective.take(rows)
        self.batch = batch
        self.settings = settings
        self.precise = precise
        self.is_lone = len(solution.cost) == 1
        self.scales = batch.scales.take(rows)
        zeros = np.zeros((len(batch.pinned), len(rows)))
        unknown = np.full(len(rows), np.inf)
        self.state = _State(
            index=rows,
            pinned=batch.pinned.take(rows, 1),
            norm=zeros,
            n_iter=solution.n_iter[rows],
            last_gain=unknown,
            checkpoint=unknown,
            goal=np.full(len(rows), DEFAULT_GOAL),
        )
        self.points = Points(
            theta=solution.theta.take(rows, 1),
            values=zeros,
            cost=unknown,
            damping=batch.damping[rows],
            metric=zeros,
            hit_bound=zeros > 0,
            irls_share=np.ones(len(rows)),
        )

    def run(self, shared: _SharedStart | None, is_first: bool) -> None:
        slopes = None
        if shared is None:
            self.points.values = self.objective.values(self.points.theta)
        else:
            slopes = self._copy_start(shared)
        self.points.cost = self.objective.cost(self.points.values)
        if self.is_lone and is_first:
            self.batch.solution.record(self.points.theta, self.points.cost[0])
        usable = self.points.cost < np.inf
        if not usable.all():
            self.batch.solution.status[self.state.index[~usable]] = Status.BAD_START
            self._keep(np.flatnonzero(usable))
            slopes = None
        iteration = 0
        while len(self.state.index):
            self._iterate(slopes or self._slopes(iteration), iteration)
            slopes = None
            iteration += 1

    def _iterate(self, slopes: Slopes, iteration: int) -> None:
        objective, settings, state = self.objective, self.settings, self.state
        before = self.points

        # Linearise, and solve for the undamped step.
        lost_a_slope = self._drop_unusable_slopes(slopes) if iteration else False
        local, model = self._local_model(slopes)
        free = model.movable(before.theta, objective) & ~state.pinned
        factor = model.factor(free)
        step, gain = factor.solve(model.gradient)
        floor = rounding_floor(local.gradient_norm, slopes.noise, before.cost)
        if objective.jac_error:
            # The error of the user's Jacobian predicts gains of this size, which cannot be had.
            floor = floor + objective.jac_error**2 * local.size

        # Decide whether this step is the last, and whether the slopes are good enough to tell.
        converged = self._has_converged(gain, floor, slopes.noise, local)
        imprecise = self._needs_better_slopes(factor, slopes.error)
        if self.precise:
            converged &= ~imprecise
        else:
            imprecise = (imprecise | lost_a_slope) & (converged | (iteration > 0))

        prediction = Prediction(free, step, gain, floor, converged, local.root, self._max_change())
        stuck = self._take_step(model, prediction)
        if settings.defer_precision:
            converged |= self._step_has_arrived(before.cost, gain, slopes.noise, imprecise)

        # Find the problems that leave this pass.
        done = converged | (state.n_iter >= settings.max_iter)
        if self.precise:
            stuck &= ~imprecise
        elif settings.rough_only:
            stuck &= self.points.damping > _HOPELESS_DAMPING
        else:
            done |= imprecise | (iteration >= _ROUGH_ITERATIONS)
        slight = slight_gain(local.size, objective.n_data, floor)
        if (iteration + 1) % _PATIENCE == 0:
            stuck |= self._has_stalled(gain, slight)
        done |= stuck
        if not done.any():
            return

        status = np.where(stuck, Status.STALLED, Status.MAX_ITER)
        status[converged] = Status.CONVERGED
        responsive = model.norm > 0
        if self.precise:
            status[stuck & (gain <= slight)] = Status.CONVERGED
            plateau = self.scales.plateau & ~state.pinned
            unresponsive = is_unresponsive(plateau, responsive, local.size, slopes.noise)
            status[unresponsive] = Status.UNRESPONSIVE
        elif not settings.rough_only:
            final = converged & ~imprecise & responsive.all(axis=0) & (not settings.exact)
            status[~final & (state.n_iter < settings.max_iter)] = _NEEDS_PRECISION
        degenerate = factor.deficient | ~(responsive | state.pinned).all(axis=0)
        # The factor of a plain least-squares fit gives its covariance, and saves a Jacobian later.
        is_plain = objective.loss.is_squared and not settings.full_hessian
        reusable = is_plain & converged & free.all(axis=0) & ~degenerate
        root = np.where(reusable, factor.root / model.norm[:, None], np.nan)
        self._retire(done, status, degenerate, root)

    def _copy_start(self, shared: _SharedStart) -> Slopes:
        """Give each problem the shared values, and return its slopes."""
        copies = np.zeros(len(self.state.index), dtype=int)
        self.points.values = shared.values.take(copies, 0)
        self.scales = shared.scales.take(copies)
        columns = shared.slopes.columns.take(copies, 1)
        norm = shared.slopes.norm.take(copies, 1)
        noise = shared.slopes.noise[copies]
        if (factor := self.objective.factor) is not None:
            self.points.values *= factor
            columns *= factor
            norm = row_norm(columns)
            noise = noise * factor.max(axis=1)
        return Slopes(columns, 1.0, norm, shared.slopes.error.take(copies, 1), noise)

    def _slopes(self, iteration: int) -> Slopes:
        objective, scales = self.objective, self.scales
        theta, values = self.points.theta, self.points.values
        if self.precise:
            return best_slopes(objective, theta, values, scales, self.state.goal)
        if iteration == 0:
            if self.settings.defer_precision:
                unknown = np.full(theta.shape, np.inf)
                slopes = rough_slopes(objective.near(theta, values), theta, values, scales, unknown)
                if (slopes.error < USABLE_ERROR).all():
                    return slopes
            # Precise differences find the scale of each parameter, which the rough ones need.
            return best_slopes(objective, theta, values, scales, FIRST_GOAL)
        if (exact := exact_slopes(objective, theta, values, scales, None)) is not None:
            return exact
        return rough_slopes(objective.near(theta, values), theta, values, scales, self.state.norm)

    def _drop_unusable_slopes(self, slopes: Slopes) -> Array | bool:
        """Zero the rough columns that are lost in rounding, and tell which problems had one."""
        if self.precise or (slopes.error < USABLE_ERROR).all():
            return False
        unusable = ~(slopes.error < USABLE_ERROR)
        slopes.columns[unusable] = 0
        slopes.error[unusable] = 0
        slopes.noise[np.isnan(slopes.noise)] = 0
        return np.asarray((unusable & ~self.state.pinned).any(axis=0))

    def _local_model(self, slopes: Slopes) -> tuple[WorkingResiduals, LocalModel]:
        objective, points = self.objective, self.points
        local = objective.working_residuals(points.values, points.cost, points.irls_share)
        columns = slopes.columns
        if local.root is not None:
            columns *= local.root
        model = LocalModel.build(columns, slopes.unit, local.residual, slopes.error)
        if self.settings.full_hessian:
            score = local.residual if local.root is None else local.residual * local.root
            # Second differences lose more to rounding than first ones, so they take longer steps.
            step = 30 * self.scales.step
            hessian = second_derivatives(objective, points.theta, points.values, score, step)
            curvature = -hessian / (model.norm * model.norm[:, None])
            model.curvature = np.where(np.isfinite(curvature), curvature, 0)
        self.state.norm = slopes.norm
        points.metric = np.maximum(model.norm, points.metric)
        return local, model

    def _has_converged(
        self, gain: Array, floor: Array, noise: Array, local: WorkingResiduals
    ) -> Array:
        tol = self.settings.tol if self.precise else max(self.settings.tol, _ROUGH_TOL)
        target = tol**2 * local.size
        last_gain = self.state.last_gain
        self.state.last_gain = gain
        # Only for least squares is the gain in the units of the values' rounding errors.
        return has_converged(gain, last_gain, target, noise if local.root is None else 0.0, floor)

    def _needs_better_slopes(self, factor: Factor, error: Array) -> Array:
        """The relative error of a step is about that of the slopes times the condition number."""
        worst = error.max(axis=0)
        if not self.precise:
            # Putting up with 3% saves a looped model 4% of its calls.
            allowed = 0.03 if self.settings.defer_precision else USABLE_ERROR
            return factor.deficient | (factor.condition * worst > allowed)
        # Aim for six digits in the step, and ask again only if that would add two to the slopes.
        goal = np.clip(1e-6 / factor.condition, TIGHTEST_GOAL, DEFAULT_GOAL)
        goal[factor.deficient] = TIGHTEST_GOAL
        last_goal, self.state.goal = self.state.goal, goal
        return (last_goal > 100 * goal) & (worst > 100 * goal)

    def _max_change(self) -> Array | None:
        if not self.settings.short_steps:
            return None
        return 0.5 * np.maximum(np.abs(self.points.theta), self.scales.length)

    def _take_step(self, model: LocalModel, prediction: Prediction) -> Array:
        """Move the points, and tell which problems found no step that helps."""
        retries = _SCOUTING_RETRIES if self.settings.rough_only else MAX_RETRIES
        self.points, stuck = advance(self.objective, model, self.points, prediction, retries)
        self.state.n_iter = self.state.n_iter + 1
        if self.is_lone:
            self.batch.solution.record(self.points.theta, self.points.cost[0])
            self.settings.progress.step(self.objective, self.points.theta, self.points.cost[0])
        return stuck

    def _step_has_arrived(
        self, cost_before: Array, gain: Array, noise: Array, imprecise: Array
    ) -> Array:
        """Whether the outcome of a step shows that another Jacobian of this kind is wasted.

        This saves a looped model 6% of its calls.
        """
        cost = self.points.cost
        if self.precise:
            # A small step has left nothing but rounding.
            return ~imprecise & (cost <= (10 * noise) ** 2) & (gain <= (1e10 * noise) ** 2)
        # The model was linear over the step, or the step has left next to no residual.
        as_predicted = np.abs(cost_before - cost - gain) <= _ROUGH_TOL * gain
        return (as_predicted & (gain < 100 * cost)) | (cost <= (1e3 * noise) ** 2)

    def _has_stalled(self, gain: Array, slight: Array) -> Array:
        """Whether the cost has hardly fallen since the last call, though more is predicted."""
        # A single fit waits longer, which solves one more of the 105 standard test runs.
        least_fall = 1e-3 * slight if self.settings.exact else slight
        fall = self.state.checkpoint - self.points.cost
        self.state.checkpoint = self.points.cost.copy()
        return (fall < least_fall) & (gain > slight)

    def _retire(self, done: Array, status: Array, degenerate: Array, root: Array) -> None:
        """Write out the problems that are done, and go on with the others."""
        batch, solution = self.batch, self.batch.solution
        rows = np.flatnonzero(done)
        index = self.state.index[rows]
        solution.theta[:, index] = self.points.theta[:, rows]
        solution.cost[index] = self.points.cost[rows]
        solution.status[index] = status[rows]
        solution.n_iter[index] = self.state.n_iter[rows]
        solution.degenerate[index] = degenerate[rows]
        if solution.root.shape[1] == len(root):
            solution.root[..., index] = root[..., rows]
        solution.precision[index] = batch.scales.precision[index] = self.scales.precision[rows]
        batch.damping[index] = self.points.damping[rows]
        batch.scales.step[:, index] = self.scales.step[:, rows]
        self._keep(np.flatnonzero(~done))

    def _keep(self, rows: Array) -> None:
        self.state = self.state.take(rows)
        if rows.size:
            self.objective = self.objective.take(rows)
            self.points = self.points.take(rows)
            self.scales = self.scales.take(rows)
