"""The Nelder-Mead method, restarted until it finds nothing more."""

from dataclasses import replace

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from skinv._core.typing import EPS, Array
from skinv._nonlinear.problem.objective import Objective

from .differences import check_jacobian_fits
from .linearisation import linearise_at, settle
from .solution import Settings, Solution, Status

_STEPS_PER_PARAMETER = 200
_STEPPED = 2e-4


def _run(objective: Objective, solution: Solution, settings: Settings, edges: Array) -> bool:
    """One simplex with these edges from the best point. Says whether it shrank to a point."""
    origin, size = solution.theta.copy(), edges.shape[1]
    lengths, wall = np.linalg.norm(edges, axis=1, keepdims=True), abs(solution.cost[0])

    def cost_at(place: Array) -> float:
        theta = origin + edges @ place[:, None]
        inside = np.clip(theta, objective.lower, objective.upper)
        cost = objective.energy(inside)[0]
        if cost < solution.cost[0]:
            solution.theta[:], solution.cost[0] = inside, cost
        # Beyond a bound the cost keeps rising, so that the simplex does not flatten against it.
        return float(cost + wall * np.sum(((theta - inside) / np.where(lengths, lengths, 1)) ** 2))

    def count(intermediate_result: OptimizeResult) -> None:
        solution.n_iter += 1
        solution.record(solution.theta, solution.cost[0])
        settings.progress.step(objective, solution.theta.copy(), solution.cost[0])

    options = {
        "initial_simplex": np.eye(size + 1, size, -1),
        "maxiter": 1 + min(settings.max_iter - solution.n_iter[0], _STEPS_PER_PARAMETER * size),
        "xatol": max(settings.tol, 1e-8),
        "fatol": np.inf,
        "adaptive": size > 2,
    }
    result = minimize(
        cost_at, np.zeros(size), method="Nelder-Mead", callback=count, options=options
    )
    return bool(result.success)


def _axis_edges(objective: Objective, theta: Array) -> Array:
    size = np.minimum(
        0.1 * np.where(theta == 0, 1, np.abs(theta)), (objective.upper - objective.lower) / 4
    )
    return np.diag(np.where(theta + size > objective.upper, -size, size)[:, 0])


def _note_steps(objective: Objective, solution: Solution) -> None:
    """A model that moves in steps has slopes, and so errors, only over many steps."""
    fine = linearise_at(objective, solution.theta, hold_bounds=False).root.any(axis=1)
    if not fine.all():
        coarse = linearise_at(
            replace(objective, precision=_STEPPED), solution.theta, hold_bounds=False
        )
        solution.precision[0] = _STEPPED * (coarse.root.any(axis=1).sum() > fine.sum())


def _is_blocked(objective: Objective, solution: Solution) -> bool:
    """Whether the misfit still falls, but towards points at which the model fails."""
    found = linearise_at(objective, solution.theta)
    if found.gain <= found.slight:
        return False
    ahead = np.clip(solution.theta + found.step * [1e-3, 1], objective.lower, objective.upper)
    return bool(np.isinf(objective.energy(ahead)).all())


def nelder_mead(
    objective: Objective, start: Array, settings: Settings, pinned: Array | None
) -> Solution:
    """A simplex can collapse early, so runs alternate between two shapes until neither gains."""
    solution = Solution.at(start, objective.energy(start), Status.MAX_ITER)
    solution.record(start, solution.cost[0])
    if not len(start) or solution.cost[0] == np.inf:
        return Solution.at(start, solution.cost, n_iter=1)
    check_jacobian_fits(objective, len(start))
    first_cost, idle, along_axes, floor, asleep = solution.cost[0], 0, True, 0.0, False
    while solution.n_iter[0] < settings.max_iter:
        edges, before = _axis_edges(objective, solution.theta), solution.cost[0]
        if not along_axes:
            # Edges along the misfit's own axes, where the model is smooth enough to show them.
            found = linearise_at(objective, solution.theta, hold_bounds=False)
            floor, asleep, seen = found.floor, found.asleep, found.root.any(axis=0)
            if seen.any():
                edges = found.root[:, seen] * np.sqrt(max(found.gain, 1e-4 * found.size, floor))
        shrank = _run(objective, solution, settings, edges)
        margin = max(settings.tol**2, 1e4 * EPS) * abs(before) + floor
        idle = idle + 1 if shrank and before - solution.cost[0] <= margin else 0
        along_axes = not along_axes
        if idle == 2:
            flat = asleep and solution.cost[0] == first_cost
            solution.status[0] = Status.UNRESPONSIVE if flat else Status.CONVERGED
            if _is_blocked(objective, solution):
                solution.status[0] = Status.STALLED
            settle(objective, solution)
            _note_steps(objective, solution)
            break
    solution.n_iter[0] = max(solution.n_iter[0], 1)
    return solution
