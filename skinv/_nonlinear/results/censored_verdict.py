"""What the residuals say of a fit to censored data, in which the limits have none."""

import numpy as np

from skinv._core.reasons import Reason
from skinv._core.typing import Array
from skinv._nonlinear.local.solution import Solution
from skinv._nonlinear.problem.problem import Problem

from .verdict import judge

# The constants that are tried, spread evenly over the data and as far again on each side.
_N_LEVELS = 31
# Where there is no signal, a constant may win by this much in -2 log likelihood by chance.
_BY_CHANCE = 6


def judge_censored(problem: Problem, solution: Solution, dof: Array) -> Array:
    """As `judge`, for a single fit."""
    whole = problem.completed(solution.theta)
    if whole.has_constant_rival and _loses_to_constant(problem, solution):
        return np.array([Reason.WORSE_THAN_CONSTANT.value])
    squares = whole.objective()
    misfit = squares.misfit(squares.values(solution.theta))
    # Values that were drawn around the fit are no fair test of it against a constant.
    return judge(whole, squares, solution.theta, misfit, dof) & ~Reason.WORSE_THAN_CONSTANT.value


def _loses_to_constant(problem: Problem, solution: Solution) -> bool:
    objective = problem.objective()
    y = problem.data.values
    levels = np.linspace(y.min() - np.ptp(y), y.max() + np.ptp(y), _N_LEVELS)
    constants = levels[:, None] * problem.unit_values(objective)
    return bool(objective.cost(constants).min() < solution.cost[0] - _BY_CHANCE)
