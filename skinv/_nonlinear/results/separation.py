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
# A step of this many standard errors raises the cost by its square at a true minimum.
_STEP = 0.01
# This is ten thousand times as much.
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
        # The other parameters follow as their correlations say.
        move = _STEP * np.einsum("ijb,jb->ib", root, root[index])
        move /= np.linalg.norm(root[index], axis=0)
        points = theta[:, None, rows] + np.stack([move, -move], axis=1)
        points = np.clip(points, objective.lower[:, None], objective.upper[:, None])
        rise = objective.take(rows).energy(points) - solution.cost[rows]
        is_separated = ((rise > _WALL) & (rise < np.inf)).any(axis=0)
        errors.undetermined[index, rows[is_separated]] = True
