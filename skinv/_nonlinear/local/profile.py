"""Profile likelihood: the least cost with one parameter held and the others refitted."""

import numpy as np

from skinv._core.typing import Array
from skinv._nonlinear.problem.objective import Objective

from .fitting import fit
from .solution import Settings

_SETTINGS = Settings(max_iter=300, tol=1e-7, exact=False)
_MAX_ROUNDS = 60
# An interval that is still open this many standard errors out is taken to have no end.
_FARTHEST = 1e8


def profile(
    objective: Objective, starts: Array, held: Array, positions: Array
) -> tuple[Array, Array]:
    """Least costs and their places, with parameter `held[k]` of problem k at `positions[k]`."""
    starts = starts.copy()
    pinned = np.zeros(starts.shape, dtype=bool)
    starts[held, np.arange(len(held))] = positions
    pinned[held, np.arange(len(held))] = True
    solution = fit(objective, starts, _SETTINGS, pinned=pinned, persist=False)
    return solution.cost, solution.theta


def profile_interval(
    objective: Objective, theta: Array, width: Array, rise: Array, wanted: Array
) -> tuple[Array, float]:
    """Where each `wanted` profile has risen by its `rise`, in two columns; and the least rise seen.

    `width` is a first guess at each half-width. All the ends are searched together.
    """
    least = objective.energy(theta)[0]
    held = np.repeat(wanted, 2)
    sign = np.tile([-1.0, 1.0], len(wanted))
    centre = theta[held, 0]
    bound = np.where(sign < 0, objective.lower[held, 0], objective.upper[held, 0])
    room = np.abs(bound - centre)
    guess = np.where(np.isfinite(width) & (width > 0), width, np.abs(theta[:, 0]) + 1e-3)[held]

    # Distances that bracket each end, and sqrt(rise there / rise wanted), which is nearly linear.
    inner, inner_level = np.zeros((2, len(held)))
    outer, outer_level = np.full((2, len(held)), np.inf)
    places = np.repeat(theta, len(held), axis=1)
    distance = np.minimum(guess / 2, room)
    rows = np.flatnonzero(room > 0)
    lowest = 0.0
    for round_number in range(_MAX_ROUNDS):
        if not rows.size:
            break
        position = centre[rows] + sign[rows] * distance[rows]
        position = np.where(distance[rows] >= room[rows], bound[rows], position)
        cost, found = profile(objective, places[:, rows], held[rows], position)
        lowest = min(lowest, float((cost - least).min()))
        level = np.sqrt(np.maximum(cost - least, 0) / rise[held[rows]])
        inside, outside = rows[level < 1], rows[level >= 1]
        inner[inside], inner_level[inside] = distance[inside], level[level < 1]
        outer[outside], outer_level[outside] = distance[outside], level[level >= 1]
        places[:, inside] = found[:, level < 1]

        distance[rows[(inner[rows] > _FARTHEST * guess[rows])]] = np.inf
        finished = (np.abs(level - 1) < 1e-7) | (inner[rows] >= room[rows])
        finished |= np.isinf(distance[rows]) | (outer[rows] - inner[rows] < 1e-9 * inner[rows])
        rows = rows[~finished]
        share = (1 - inner_level) / (outer_level - inner_level)
        # The secant can creep along one end of the bracket; halving now and then stops that.
        share = np.where(np.isinf(outer_level) | (round_number % 3 == 2), 0.5, share)
        # An end that is not yet bracketed is sought further out, ever more boldly.
        growth = np.clip(1 / inner_level, 1.2 ** max(round_number - 1, 0), 3 + round_number)
        onward = np.minimum(inner * growth, room)
        distance[rows] = np.where(np.isinf(outer), onward, inner + share * (outer - inner))[rows]
    ends = np.where(distance >= room, bound, centre + sign * distance)
    return ends.reshape(-1, 2), lowest
