"""The engine's opening for one easy problem, without the bookkeeping that a batch needs.

A small fit's time is all in NumPy's cost per call. While full Gauss-Newton steps work, the engine
would take just these steps; at the first sign of trouble it takes over from the last good point.
"""

import math
from functools import cache

import numpy as np
from scipy.linalg import lapack

from skinv._core.progress import Progress
from skinv._core.typing import EPS, Array
from skinv._nonlinear.problem.objective import Objective

from .differences import DEFAULT_GOAL, FAR_ARM
from .solution import Solution, Status

_NEAR = 1e-2
_MOST_STEPS, _MOST_VALUES, _WEAKEST = 20, 20_000, 1e3


@cache
def _stencil(size: int) -> tuple[Array, Array]:
    """Offsets in steps, and what turns values there into slopes, a spare row, and bends."""
    eye, far = np.eye(size), FAR_ARM
    offsets = np.hstack([np.zeros((size, 1)), eye, far * eye])
    ones = np.ones((size, 1))
    first, second = np.hstack([-ones, eye, 0 * eye]), np.hstack([-ones, 0 * eye, eye]) / far
    bend = (second - first) / (1 - far)
    return offsets.T.copy(), np.vstack([first + bend, np.zeros(2 * size + 1), bend])


def suits_full_steps(objective: Objective, start: Array) -> bool:
    return (
        type(objective) is Objective
        and start.shape[1] == len(objective.target) == 1
        and objective.loss.is_squared
        and objective.jacobian is None
        and objective.precision == EPS
        and (2 * len(start) + 1) * objective.target.size <= _MOST_VALUES
        and len(start) > 0
    )


def take_full_steps(
    objective: Objective, start: Array, max_iter: int, tol: float, progress: Progress
) -> Solution:
    """The status is MAX_ITER unless it converged. One batched call gives a point and its slopes."""
    size, target = len(start), objective.target[0]
    (offsets, combine), relative = _stencil(size), EPS ** (1 / 3)
    solution = Solution.at(start, np.array([np.inf]), Status.MAX_ITER)
    theta, scale = start[:, 0], np.where(start == 0, 1.0, np.abs(start))[:, 0]
    widest, gain, last_gain, cost, floor = 1e3 * scale, np.inf, np.inf, np.inf, 0.0
    plain = objective.factor is None and objective.masked is None and objective.sets is None
    curves = (lambda points: objective.curves(points, None)) if plain else objective.values
    for count in range(min(max_iter, _MOST_STEPS) + 1):
        # Close to the minimum, the steps for differences and the rounding stay as they are.
        if far := gain > _NEAR * cost or gain == np.inf:
            step = relative * scale
            stencil = step * offsets
        points = (stencil + theta).T
        if objective.is_bounded and ((points < objective.lower) | (points > objective.upper)).any():
            break
        if not count and not (objective.batches and objective.batches(points)):
            break
        values = curves(points)
        # Differences first, so that large values cost the slopes no digits.
        centre = values[0]
        rows = combine.dot(values - centre)
        rows[size] = target - centre
        products = rows.dot(rows.T)
        trial = float(products[size, size])
        if not (
            trial < cost - gain / 4
            or (gain <= floor and trial <= cost + floor)
            or (not count and trial < np.inf)
        ):
            break
        cost = trial
        solution.path.append(theta)
        solution.history.append(cost)
        if count:
            progress.step(objective, theta[:, None], cost)
        squares = products.diagonal()
        length = np.sqrt(squares[:size])
        upper, failed = lapack.dpotrf(products[:size, :size] / length / length[:, None])
        root = lapack.dtrtri(upper)[0]
        if failed or not (flat := root.ravel("K")).dot(flat) < _WEAKEST**2:
            break
        half, norm = (products[size, :size] / length).dot(root), length / step
        last_gain, gain = gain, float(half.dot(half))
        if far:
            extent = math.sqrt(centre.dot(centre))
            noise = EPS * (extent + float(abs(theta).dot(norm)))
        floor = 2 * math.sqrt(cost) * noise + 8 * EPS * cost
        # The engine's tests; this point's last step is too small to need checking.
        settled = gain <= (100 * tol) ** 2 * cost and gain**2 <= tol**2 * cost * last_gain
        settled = (
            settled or gain <= max(tol**2 * cost, noise**2) or last_gain * 0.9 <= gain <= floor
        )
        if settled or not count:
            error = noise / length + squares[size + 1 :] / squares[:size]
            if not error.max() <= (DEFAULT_GOAL if settled else 1e-3):
                break
        theta = theta + root.dot(half) / norm
        if settled and count:
            if gain > noise**2:
                solution.path[-1] = (
                    np.clip(theta, objective.lower[:, 0], objective.upper[:, 0])
                    if objective.is_bounded
                    else theta
                )
            solution.status[0], solution.root[:, :, 0] = Status.CONVERGED, root / norm[:, None]
            break
        if gain > _NEAR * cost:
            scale = np.maximum(np.abs(theta), np.minimum(extent / norm, widest))
    if solution.path:
        solution.theta[:, 0], solution.cost[0] = solution.path[-1], cost
        solution.n_iter[0] = len(solution.path) - 1
    return solution
