"""Parameters whose likelihood rises all the way to infinity.

That happens where a curve can part the successes from the failures, or clear limits by any margin.
A solver stops once the gain is below rounding, and the cost there is flat, but only on one side.
"""

import numpy as np

from skinv._nonlinear.local.solution import Solution
from skinv._nonlinear.problem.objective import Objective

from .errors import Uncertainty

SEPARATED = (
    "The data may be separated: if the curve parts the successes from the failures, or clears its "
    "limits by any margin, no finite estimate exists. Add data where the outcome is in doubt, or "
    "a prior."
)
# A step of so many standard errors raises the cost by its square at a true minimum.
_LEAST_STEP = 0.01
# This is at least 25 times as much as any step below should give.
_WALL = 1.0


def mark_separated(objective: Objective, solution: Solution, errors: Uncertainty) -> None:
    """Flag such parameters as undetermined."""
    theta = solution.theta
    if not objective.loss.may_separate or not errors.root.size:
        return
    # Slopes may be so slight that the error overflows.
    errors.undetermined |= np.isinf(errors.stderr)
    # Data that decide a parameter leave it an error that is not far beyond its size.
    suspects = (errors.stderr > 10 * np.abs(theta)) & ~errors.undetermined
    for index in np.flatnonzero(suspects.any(axis=1)):
        rows = np.flatnonzero(suspects[index])
        root = errors.root[..., rows]
        # The step reverses the parameter's sign, and the others follow as their correlations say.
        step = np.maximum(2 * np.abs(theta[index] / errors.stderr[index])[rows], _LEAST_STEP)
        move = step * np.einsum("ijb,jb->ib", root, root[index])
        move /= np.linalg.norm(root[index], axis=0)
        points = theta[:, None, rows] + np.stack([move, -move], axis=1)
        points = np.clip(points, objective.lower[:, None], objective.upper[:, None])
        rise = objective.take(rows).energy(points) - solution.cost[rows]
        is_separated = ((rise > _WALL) & (rise < np.inf)).any(axis=0)
        errors.undetermined[index, rows[is_separated]] = True
