"""One Levenberg-Marquardt step, for many problems at once. `rules` explains the terms.

`advance` does this for each problem:

1. Solve for the step at the present damping, which is often none.
2. If the step crosses a bound, solve again inside the bounds.
3. Evaluate the model there, and compare the fall in cost with the predicted gain.
4. If the fall is poor, correct the step for the model's curvature (geodesic acceleration).
5. Update the damping. If the cost did not fall, stay, and go back to 1.

Steps are in the units of `LocalModel`, in which each column of the Jacobian has length 1.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from skinv._core.reductions import column_dot, row_dot
from skinv._core.typing import Array
from skinv._nonlinear.problem.objective import Objective

from .local_model import LocalModel
from .rules import ACCEPTABLE_RATIO, GOOD_RATIO, POOR_RATIO, next_damping, next_irls_share

# Models often degenerate on a bound, so the first step towards one goes this share of the way.
_FRACTION_TO_BOUNDARY = 0.9


@dataclass
class Points:
    """Where the problems are, and what the last steps taught."""

    theta: Array
    values: Array  # a row for each problem; in the other arrays, problems are the last axis
    cost: Array
    damping: Array
    metric: Array  # damping penalises the length of metric * (change in theta)
    hit_bound: Array  # the last step ran into this parameter's bound
    irls_share: Array  # blends a loss's true curvature (0) with that of reweighted squares (1)

    def take(self, rows: Array) -> Self:
        parts = {name: part.take(rows, -1) for name, part in vars(self).items() if name != "values"}
        return type(self)(values=self.values.take(rows, 0), **parts)

    def put(self, rows: Array, other: "Points") -> None:
        for name, part in vars(other).items():
            if name == "values":
                self.values[rows] = part
            else:
                getattr(self, name)[..., rows] = part


class Prediction(NamedTuple):
    """The undamped step, what the linearised model expects of it, and its limits."""

    free: Array  # the parameters that may move
    step: Array
    gain: Array
    floor: Array  # changes in cost below this are rounding
    converged: Array  # these problems get one last trial, without damping
    root: Array | None  # see WorkingResiduals
    max_change: Array | None  # of each parameter

    def take(self, rows: Array) -> Self:
        return type(self)(
            free=self.free.take(rows, 1),
            step=self.step.take(rows, 1),
            gain=self.gain[rows],
            floor=self.floor[rows],
            converged=self.converged[rows],
            root=None if self.root is None else self.root[rows],
            max_change=None if self.max_change is None else self.max_change[:, rows],
        )


class _Proposal(NamedTuple):
    """A step that is to be tried."""

    step: Array
    gain: Array
    damping: Array
    diagonal: Array | None  # what the damping adds to the normal matrix, if there is any

    def diagonal_at(self, rows: Array) -> Array | None:
        return None if self.diagonal is None else self.diagonal[:, rows]


def advance(
    objective: Objective,
    model: LocalModel,
    points: Points,
    prediction: Prediction,
    max_retries: int,
    n_rejected: int = 0,
) -> tuple[Points, Array]:
    """The points after a step, and which problems found no step that helps."""
    unit = model.nonzero_norm
    metric = points.metric / unit
    damped = _damped_step(model, points.damping, metric, prediction)
    proposal = damped
    theta = points.theta + damped.step / unit
    hit_bound = points.hit_bound
    if objective.is_bounded:
        hit_bound = (theta < objective.lower) | (theta > objective.upper)
        if (rows := np.flatnonzero(hit_bound.any(axis=0))).size:
            proposal, theta[:, rows] = _step_in_box(
                objective, model, points, prediction, damped, rows
            )

    values = objective.values(theta)
    cost = objective.cost(values)
    if prediction.max_change is not None:
        cost[(np.abs(theta - points.theta) > prediction.max_change).any(axis=0)] = np.inf
    trial = Points(theta, values, cost, damped.damping, points.metric, hit_bound, points.irls_share)
    ratio = (points.cost - cost) / np.abs(proposal.gain)
    # Where rounding hides the gain the ratio says nothing, and a step need only do no harm.
    harmless = (proposal.gain <= prediction.floor) & (cost <= points.cost + prediction.floor)
    is_gauss_newton = objective.loss.is_squared and damped.diagonal is None
    if is_gauss_newton and ((ratio > GOOD_RATIO) | harmless).all():
        return trial, np.zeros(len(ratio), dtype=bool)

    at_bound = hit_bound.any(axis=0)
    poor = ratio < POOR_RATIO
    poor &= (proposal.gain > prediction.floor) & np.isfinite(cost)
    if (rows := np.flatnonzero(poor & ~prediction.converged & ~at_bound)).size:
        _accelerate(objective, model, points, prediction, proposal, rows, trial)
        ratio = (points.cost - trial.cost) / np.abs(proposal.gain)

    accepted = (ratio > ACCEPTABLE_RATIO) | (harmless & ((damped.damping == 0) | at_bound))
    trial.damping = next_damping(
        damped.damping,
        np.where(harmless & accepted, np.fmax(ratio, POOR_RATIO), ratio),
        damped.gain,
        _squared_length(damped.step * metric),
        n_rejected,
    )
    if not objective.loss.is_squared:
        trial.irls_share = next_irls_share(points.irls_share, ratio, harmless)

    stuck = ~accepted
    if stuck.any():
        rows = np.flatnonzero(stuck)
        start = replace(points, damping=trial.damping, irls_share=trial.irls_share)
        trial.put(rows, start.take(rows))
        may_gain = (damped.gain > prediction.floor) & ~prediction.converged
        rows = rows[may_gain[rows]]
        if rows.size and n_rejected < max_retries:
            parts = objective.take(rows), model.take(rows), start.take(rows), prediction.take(rows)
            moved, stuck[rows] = advance(*parts, max_retries, n_rejected + 1)
            trial.put(rows, moved)
    return trial, stuck


def _squared_length(step: Array) -> Array:
    return column_dot(step, step)


def _damped_step(
    model: LocalModel, damping: Array, metric: Array, prediction: Prediction
) -> _Proposal:
    """The last step of a problem that has converged is not damped."""
    damping = np.where(prediction.converged, 0, damping)
    if not damping.any():
        return _Proposal(prediction.step, prediction.gain, damping, None)
    diagonal = damping * metric**2
    step, gain = model.factor(prediction.free, diagonal).solve(model.gradient)
    gain += column_dot(diagonal * step, step)
    return _Proposal(step, gain, damping, diagonal)


def _step_in_box(
    objective: Objective,
    model: LocalModel,
    points: Points,
    prediction: Prediction,
    proposal: _Proposal,
    rows: Array,
) -> tuple[_Proposal, Array]:
    """The proposal with these problems solved again within the bounds, and their new theta."""
    theta = points.theta[:, rows]
    model = model.take(rows)
    unit = model.nonzero_norm
    may_land = points.hit_bound[:, rows] | prediction.converged[rows]
    lower, upper = (
        np.where(may_land, bound, theta + _FRACTION_TO_BOUNDARY * (bound - theta))
        for bound in (objective.lower, objective.upper)
    )
    low, high = (lower - theta) * unit, (upper - theta) * unit
    inside = model.solve_in_box(
        proposal.step[:, rows], low, high, prediction.free[:, rows], proposal.diagonal_at(rows)
    )
    # A parameter that is held must lie exactly on its bound, whatever the rounding.
    moved = np.clip(theta + inside / unit, lower, upper)
    moved = np.where(inside >= high, upper, moved)
    moved = np.where(inside <= low, lower, moved)

    proposal = proposal._replace(step=proposal.step.copy(), gain=proposal.gain.copy())
    change = model.change(inside)
    proposal.step[:, rows] = inside
    proposal.gain[rows] = row_dot(2 * model.residual - change, change)
    return proposal, moved


def _accelerate(
    objective: Objective,
    model: LocalModel,
    points: Points,
    prediction: Prediction,
    proposal: _Proposal,
    rows: Array,
    trial: Points,
) -> None:
    """Improve these rows of `trial` by geodesic acceleration (Transtrum and Sethna, 2012).

    What the linearised model missed at the trial is the second-order term along the step. Solving
    the same equations for that term gives a correction that follows a curved valley.
    """
    model = model.take(rows)
    step = proposal.step[:, rows]
    missed = trial.values[rows] - points.values[rows]
    if prediction.root is not None:
        missed *= prediction.root[rows]
    missed -= model.change(step)
    factor = model.factor(prediction.free[:, rows], proposal.diagonal_at(rows))
    correction = factor.solve(model.project(missed))[0]
    del missed

    theta = trial.theta[:, rows] - correction / model.nonzero_norm
    theta = np.clip(theta, objective.lower, objective.upper)
    objective = objective.take(rows)
    values = objective.values(theta)
    cost = objective.cost(values)
    better = cost < trial.cost[rows]
    rows = rows[better]
    trial.theta[:, rows] = theta[:, better]
    trial.values[rows] = values[better]
    trial.cost[rows] = cost[better]
