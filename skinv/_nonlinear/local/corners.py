"""Confirming a minimum at which the slopes are no guide.

On a corner of the model, as at a breakpoint, or where the Jacobian is singular, the linearised
model promises a gain that cannot be had, and the engine stalls. So the parameters that are to blame
are pinned, and the others fitted. If that profile is higher on both sides, the point is a minimum.
"""

import numpy as np

from skinv._core.reductions import row_norm
from skinv._core.typing import Array
from skinv._nonlinear.problem.objective import Objective

from .engine import minimise
from .solution import Settings, Solution, Status

# A probe changes the cost by this share of one datum's, which is a tenth of a standard error.
_PROBED_RISE = 0.01
# The steps that are tried for that, relative to the parameter's size. It may be next to zero.
_LADDER = 10.0 ** np.arange(-9, 10)
# Along a very narrow valley, a fall of the profile shows only over this share of a parameter.
_FAR = 1e-3
# Over a hundredth of a probe, a smooth model's slopes to the two sides agree to far within this.
_KINK = 3e-3
# Each round moves to the best probe, if one is lower.
_MOST_ROUNDS = 8
_PROBE_ITERATIONS = 25


def _moved(objective: Objective, theta: Array, steps: Array) -> Array:
    """Each parameter in turn moved both ways, in the shape (n_free, 2, n_free, n_problems)."""
    moves = np.eye(len(theta))[:, None, :, None] * np.stack([-steps, steps])
    lower, upper = (side[:, None, None] for side in (objective.lower, objective.upper))
    return np.clip(theta[:, None, None] + moves, lower, upper)


def _probe_steps(objective: Objective, theta: Array, cost: Array, rise: Array) -> Array:
    """For each parameter, the shortest step that changes the cost by `rise`, or the longest."""
    size = np.where(theta == 0, 1, np.abs(theta))
    steps = _LADDER[-1] * size
    for share in _LADDER[::-1]:
        change = np.abs(objective.energy(_moved(objective, theta, share * size)) - cost).max(axis=0)
        steps = np.where(change > rise, share * size, steps)
    return steps


def _on_corners(objective: Objective, theta: Array, steps: Array) -> Array:
    below, above = objective.values(_moved(objective, theta, steps / 100))
    return row_norm(above + below - 2 * objective.values(theta)) > _KINK * row_norm(above - below)


def _on_a_plateau(objective: Objective, theta: Array, steps: Array, least_change: Array) -> Array:
    """Whether some parameter can move one way without any effect."""
    moved = _moved(objective, theta, steps)
    is_blocked = (moved == theta[:, None, None]).all(axis=0)
    change = np.abs(objective.energy(moved) - objective.energy(theta))
    return ((change <= least_change) & ~is_blocked).any(axis=(0, 1))


def _probe(objective: Objective, found: Solution, settings: Settings) -> tuple[Solution, Array]:
    """The best of the probes around each problem, and whether they show that to be a minimum."""
    theta, cost = found.theta, found.cost
    size, count = theta.shape
    per_datum = np.abs(cost) / objective.n_data if objective.loss.is_deviance else np.ones(count)
    steps = _probe_steps(objective, theta, cost, _PROBED_RISE * per_datum)
    corners = _on_corners(objective, theta, steps)
    # A model that is rough in every direction is noisy, and has no corner to speak of.
    is_noisy = corners.all(axis=0) & (size > 1)

    # For each parameter: the point itself, and its two sides, near and far. Parameters on corners
    # are pinned together, and where there are none, each parameter is pinned in turn.
    here = np.broadcast_to(theta[:, None, None], (size, 1, size, count))
    far = np.maximum(steps, _FAR * np.abs(theta))
    sides = [_moved(objective, theta, length) for length in (steps, far)]
    starts = np.concatenate([here, *sides], axis=1)
    is_tried = (corners | ~corners.any(axis=0)) & ~is_noisy
    pinned = np.broadcast_to(
        np.eye(size, dtype=bool)[:, None, :, None] | corners[:, None, None], starts.shape
    )
    places = np.flatnonzero(np.broadcast_to(is_tried, starts.shape[1:]))
    if not places.size:
        return found, np.zeros(count, dtype=bool)
    flat_starts, flat_pinned = (part.reshape(size, -1)[:, places] for part in (starts, pinned))
    runs = minimise(objective.take(places % count), flat_starts, settings, flat_pinned)

    costs = np.full(starts.shape[1:], np.inf)
    costs.flat[places] = runs.cost
    converged = np.zeros(costs.shape, dtype=bool)
    converged.flat[places] = runs.converged
    slight = 1e-3 * _PROBED_RISE * per_datum
    is_bracket = converged[:3].all(axis=0) & (costs[0] <= costs.min(axis=(0, 1)) + slight)
    is_minimum = np.where(
        corners.any(axis=0), (is_bracket | ~corners).all(axis=0), is_bracket.any(0)
    )
    is_unclear = is_noisy | _on_a_plateau(objective, theta, steps, 1e-6 * slight)

    best = costs.reshape(-1, count).argmin(axis=0) * count + np.arange(count)
    chosen = runs.take(np.searchsorted(places, best).clip(max=len(places) - 1))
    chosen.cost[is_unclear] = np.inf
    return chosen, is_minimum & ~is_unclear


def confirm_minima(objective: Objective, start: Array, settings: Settings) -> Solution:
    """From where fits stopped. The status is CONVERGED for a minimum, and otherwise STALLED."""
    solution = Solution.at(start, objective.energy(start), Status.STALLED)
    quick = Settings(max_iter=_PROBE_ITERATIONS, tol=1e-6, exact=False)
    rows = np.arange(start.shape[1])
    for _ in range(min(_MOST_ROUNDS, settings.max_iter)):
        best, is_minimum = _probe(objective.take(rows), solution.take(rows), quick)
        gained = best.cost < solution.cost[rows]
        solution.theta[:, rows[gained]] = best.theta[:, gained]
        solution.cost[rows[gained]] = best.cost[gained]
        solution.n_iter[rows] += 1
        solution.status[rows[is_minimum]] = Status.CONVERGED
        rows = rows[gained & ~is_minimum]
        if not rows.size:
            break
    return solution
