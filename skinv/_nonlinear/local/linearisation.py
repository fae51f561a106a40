"""One linearisation, for methods that iterate without one: a verdict, and better coordinates."""

from typing import NamedTuple

import numpy as np

from skinv._core.typing import Array
from skinv._nonlinear.problem.objective import Objective

from .differences import TIGHTEST_GOAL, Scales, best_slopes, is_unresponsive
from .local_model import LocalModel
from .rules import rounding_floor, slight_gain
from .solution import Solution


class Linearisation(NamedTuple):
    root: Array  # (n_free, n_free): in these directions the cost is round, with curvature 2
    step: Array  # Newton's
    gain: float  # what that would gain
    size: float  # chi-square, or its like
    floor: float  # changes in cost below this are rounding
    slight: float  # a gain below this no longer matters
    unresponsive: bool  # the model does not respond here, although it does not fit


def linearise_at(objective: Objective, theta: Array, hold_bounds: bool = True) -> Linearisation:
    """`theta` is a column. With `hold_bounds`, parameters pressed against a bound stay there."""
    values, scales = objective.values(theta), Scales.guess(theta, objective.precision)
    cost = objective.cost(values)
    slopes = best_slopes(objective, theta, values, scales, TIGHTEST_GOAL)
    local = objective.working_residuals(values, cost, np.full(1, 1e-3))
    columns = slopes.columns if local.root is None else slopes.columns * local.root
    model = LocalModel.build(columns, 1.0, local.residual, slopes.error)
    responsive = model.norm > 0
    factor = model.factor(model.movable(theta, objective) if hold_bounds else responsive)
    step, gain = factor.solve(model.gradient)
    floor = rounding_floor(local.gradient_norm, slopes.noise, cost)
    unresponsive = is_unresponsive(scales.plateau, responsive, local.size, slopes.noise)
    return Linearisation(
        root=factor.root[:, :, 0] * model.inverse_length,
        step=step * model.inverse_length,
        gain=gain[0],
        size=local.size[0],
        floor=floor[0],
        slight=slight_gain(local.size, objective.n_data, floor)[0],
        unresponsive=bool(unresponsive[0]),
    )


def polish(objective: Objective, solution: Solution) -> None:
    """Comparing costs finds half the digits of a minimum; the slopes give the rest."""
    found = linearise_at(objective, solution.theta)
    if found.gain <= found.slight:
        theta = np.clip(solution.theta + found.step, objective.lower, objective.upper)
        if (cost := objective.energy(theta))[0] <= solution.cost[0] + found.floor:
            solution.theta, solution.cost = theta, cost
