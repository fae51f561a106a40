"""The Nelder-Mead method, restarted until it finds nothing more."""

from dataclasses import replace

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from skinv._core.typing import EPS, Array
from skinv._nonlinear.problem.objective import Objective

from .differences import check_jacobian_fits
from .linearisation import linearise_at, polish
from .solution import Settings, Solution, Status

_STEPS_PER_PARAMETER = 200
# The precision assumed of a model that moves in steps, which makes differences span many of them.
_STAIRCASE_PRECISION = 2e-4


def _run_simplex(
    objective: Objective, solution: Solution, settings: Settings, edges: Array
) -> bool:
    """One simplex with these edges from the best point. Says whether it shrank to a point."""
    origin = solution.theta.copy()
    size = edges.shape[1]
    lengths = np.linalg.norm(edges, axis=1, keepdims=True)
    penalty_weight = abs(solution.cost[0])

    def cost_at(place: Array) -> float:
        theta = origin + edges @ place[:, None]
        inside = np.clip(theta, objective.lower, objective.upper)
        cost = objective.energy(inside)[0]
        if cost < solution.cost[0]:
            solution.theta[:], solution.cost[0] = inside, cost
        # Beyond a bound the cost keeps rising, so that the simplex does not flatten against it.
        beyond = (theta - inside) / np.where(lengths, lengths, 1)
        return float(cost + penalty_weight * np.sum(beyond**2))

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


def _detect_staircase(objective: Objective, solution: Solution) -> None:
    """A model that moves in steps has slopes, and so errors, only over many steps."""
    fine = linearise_at(objective, solution.theta, hold_bounds=False).root.any(axis=1)
    if not fine.all():
        staircase = replace(objective, precision=_STAIRCASE_PRECISION)
        coarse = linearise_at(staircase, solution.theta, hold_bounds=False).root.any(axis=1)
        if coarse.sum() > fine.sum():
            solution.precision[0] = _STAIRCASE_PRECISION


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
    first_cost = solution.cost[0]
    runs_without_gain = 0
    along_axes = True
    floor = 0.0
    unresponsive = False
    while solution.n_iter[0] < settings.max_iter:
        edges = _axis_edges(objective, solution.theta)
        before = solution.cost[0]
        if not along_axes:
            # Edges along the misfit's own axes, where the model is smooth enough to show them.
            found = linearise_at(objective, solution.theta, hold_bounds=False)
            floor, unresponsive = found.floor, found.unresponsive
            seen = found.root.any(axis=0)
            if seen.any():
                edges = found.root[:, seen] * np.sqrt(max(found.gain, 1e-4 * found.size, floor))
        shrank = _run_simplex(objective, solution, settings, edges)
        margin = max(settings.tol**2, 1e4 * EPS) * abs(before) + floor
        no_gain = shrank and before - solution.cost[0] <= margin
        runs_without_gain = runs_without_gain + 1 if no_gain else 0
        along_axes = not along_axes
        if runs_without_gain == 2:
            flat = unresponsive and solution.cost[0] == first_cost
            solution.status[0] = Status.UNRESPONSIVE if flat else Status.CONVERGED
            if _is_blocked(objective, solution):
                solution.status[0] = Status.STALLED
            polish(objective, solution)
            _detect_staircase(objective, solution)
            break
    solution.n_iter[0] = max(solution.n_iter[0], 1)
    return solution
