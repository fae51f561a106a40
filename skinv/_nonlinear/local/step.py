"""One safeguarded Newton step for many problems: damp until the cost falls."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from skinv._core.reductions import column_dot, row_dot
from skinv._core.typing import EPS, Array
from skinv._nonlinear.problem.objective import Objective, WorkingResiduals

from .local_model import LocalModel

MAX_TRIALS = 30


@dataclass
class Points:
    """Where the problems are, and what the last steps taught."""

    theta: Array
    values: Array
    cost: Array
    damping: Array
    metric: Array  # damping penalises the length of metric * (change in theta)
    pushed: Array  # the last step ran into this parameter's bound
    caution: Array  # see Objective.working_residuals

    def take(self, rows: Array) -> Self:
        parts = {name: part.take(rows, -1) for name, part in vars(self).items() if name != "values"}
        return type(self)(values=self.values.take(rows, 0), **parts)

    def put(self, rows: Array, other: "Points") -> None:
        for name, part in vars(other).items():
            if name == "values":
                self.values[rows] = part
            else:
                getattr(self, name)[..., rows] = part


class Outlook(NamedTuple):
    """What the local model promises."""

    free: Array
    step: Array  # undamped
    gain: Array  # the fall in cost that it predicts
    floor: Array  # changes in cost below this are rounding
    last: Array  # these problems have converged, and get one trial only
    root: Array | None  # see WorkingResiduals
    reach: Array | None  # the most that each parameter may change

    def take(self, rows: Array) -> Self:
        root = None if self.root is None else self.root[rows]
        reach = None if self.reach is None else self.reach[:, rows]
        free, step, gain, floor, last = (part.take(rows, -1) for part in self[:5])
        return type(self)(free, step, gain, floor, last, root, reach)


def rounding_floor(local: WorkingResiduals, noise: Array, cost: Array) -> Array:
    """Changes in cost below this are rounding."""
    return 2 * local.pull * noise + 8 * EPS * np.abs(cost)


def slight_gain(objective: Objective, local: WorkingResiduals, floor: Array) -> Array:
    """A step of this gain moves the parameters by 3% of their standard errors."""
    return 1e-3 * local.size / objective.n_data + 4 * floor


def _squares(step: Array) -> Array:
    return column_dot(step, step)


def _keep_in_box(
    objective: Objective,
    model: LocalModel,
    points: Points,
    outlook: Outlook,
    diagonal: Array | None,
    step: Array,
    gain: Array,
    trial: Array,
) -> Array:
    """Mend `step`, `gain` and `trial` where they cross a bound, and say which parameters did."""
    crossed = (trial < objective.lower) | (trial > objective.upper)
    rows = np.flatnonzero(crossed.any(axis=0))
    if rows.size:
        theta, part = points.theta[:, rows], model.take(rows)
        # Models often degenerate on a bound, so land there only at the second push.
        lands = points.pushed[:, rows] | outlook.last[rows]
        floor = np.where(lands, objective.lower, theta + 0.9 * (objective.lower - theta))
        ceiling = np.where(lands, objective.upper, theta + 0.9 * (objective.upper - theta))
        norm = np.where(part.norm > 0, part.norm, 1)
        low, high = (floor - theta) * norm, (ceiling - theta) * norm
        damping = None if diagonal is None else diagonal[:, rows]
        inside = part.solve_in_box(step[:, rows], low, high, outlook.free[:, rows], damping)
        moved = np.clip(theta + inside / norm, floor, ceiling)
        trial[:, rows] = np.where(inside <= low, floor, np.where(inside >= high, ceiling, moved))
        change = part.change(inside)
        step[:, rows], gain[rows] = inside, row_dot(2 * part.residual - change, change)
    return crossed


def _follow_curve(
    objective: Objective,
    model: LocalModel,
    points: Points,
    outlook: Outlook,
    diagonal: Array | None,
    step: Array,
    rows: Array,
    trial: Points,
) -> None:
    """Correct these trials for the bend that they revealed, which follows narrow valleys."""
    part, step = model.take(rows), step[:, rows]
    bend = trial.values[rows] - points.values[rows]
    if outlook.root is not None:
        bend *= outlook.root[rows]
    bend -= part.change(step)
    factor = part.factor(outlook.free[:, rows], None if diagonal is None else diagonal[:, rows])
    correction = factor.solve(part.project(bend))[0]
    del bend
    norm = np.where(part.norm > 0, part.norm, 1)
    stretch = points.metric[:, rows] / norm
    modest = _squares(correction * stretch) < 0.25 * _squares(step * stretch)
    if modest.any():
        rows, shift = rows[modest], (correction / norm)[:, modest]
        theta = np.clip(trial.theta[:, rows] - shift, objective.lower, objective.upper)
        some = objective.take(rows)
        values = some.values(theta)
        cost = some.cost(values)
        better = cost < trial.cost[rows]
        rows = rows[better]
        trial.theta[:, rows], trial.values[rows] = theta[:, better], values[better]
        trial.cost[rows] = cost[better]


def advance(
    objective: Objective,
    model: LocalModel,
    points: Points,
    outlook: Outlook,
    most_trials: int,
    attempt: int = 0,
) -> tuple[Points, Array]:
    """The points after a step, and which problems found no step that helps."""
    norm = np.where(model.norm > 0, model.norm, 1)
    step, gain, diagonal, damping = outlook.step, outlook.gain, None, points.damping
    stretch = points.metric / norm
    if damping.any():
        diagonal = damping * stretch**2
        step, gain = model.factor(outlook.free, diagonal).solve(model.gradient)
        gain += column_dot(diagonal * step, step)
        if attempt == 0:
            # Damping that changes nothing, or that leaves nothing to gain, is dropped.
            undamped = (gain > 0.99 * outlook.gain) | (gain < 10 * outlook.floor) | outlook.last
            step, gain = (
                np.where(undamped, outlook.step, step),
                np.where(undamped, outlook.gain, gain),
            )
            damping, diagonal = np.where(undamped, 0, damping), np.where(undamped, 0, diagonal)
    # The damping that would halve this step.
    halving = np.maximum(gain / _squares(step * stretch) - damping, damping)
    hopeless = ~(gain > outlook.floor)

    theta, pushed = points.theta + step / norm, points.pushed
    if objective.is_bounded:
        step, gain = step.copy(), gain.copy()
        pushed = _keep_in_box(objective, model, points, outlook, diagonal, step, gain, theta)
    values = objective.values(theta)
    cost = objective.cost(values)
    if outlook.reach is not None:
        cost[(np.abs(theta - points.theta) > outlook.reach).any(axis=0)] = np.inf
    trial = Points(theta, values, cost, damping, points.metric, pushed, points.caution)
    ratio = (points.cost - trial.cost) / np.abs(gain)
    unmeasurable = (gain <= outlook.floor) & (trial.cost <= points.cost + outlook.floor)
    if objective.loss.is_squared and ((ratio > 0.75) | unmeasurable).all() and diagonal is None:
        return trial, np.zeros(len(ratio), dtype=bool)

    walled = pushed.any(axis=0)
    poor = (ratio < 0.75) & (gain > outlook.floor) & np.isfinite(trial.cost) & ~outlook.last
    if (poor := np.flatnonzero(poor & ~walled & ((ratio < 0.25) | (damping > 0)))).size:
        _follow_curve(objective, model, points, outlook, diagonal, step, poor, trial)
        ratio = (points.cost - trial.cost) / np.abs(gain)
    accepted = (ratio > 1e-4) | (unmeasurable & ((damping == 0) | walled))
    relax = np.where(np.abs(ratio - 1) < 0.01, 30, np.where(ratio > 0.75, 4, 1))
    trial.damping = np.where((ratio < 0.25) & ~unmeasurable, damping + halving / 2, damping / relax)
    if not objective.loss.is_squared:
        # An overcautious curvature gains more than it promised.
        factor = np.where(ratio > 1.05, 0.1, np.where(ratio > 0.25, 1, 10))
        trial.caution = np.clip(points.caution * np.where(unmeasurable, 1, factor), 1e-10, 1)
    stuck = ~accepted
    if stuck.any():
        rejected = np.flatnonzero(stuck)
        stay = points.take(rejected)
        stay.damping = np.nan_to_num((damping + halving * 2**attempt)[rejected])
        stay.caution = trial.caution[rejected]
        again = np.flatnonzero(~(hopeless | outlook.last)[rejected] & (attempt < most_trials))
        if again.size:
            rows = rejected[again]
            part, view = model.take(rows), outlook.take(rows)
            moved, stuck[rows] = advance(
                objective.take(rows), part, stay.take(again), view, most_trials, attempt + 1
            )
            stay.put(again, moved)
        trial.put(rejected, stay)
    return trial, stuck
