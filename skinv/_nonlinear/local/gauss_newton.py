"""A shortcut for one small problem: Levenberg-Marquardt steps, without any bookkeeping.

A small fit's time is all in NumPy's cost per call, so this is one loop that makes few calls. At any
trouble it stops, and `passes` takes over from the last good point.
"""

import math
from functools import cache

import numpy as np
from scipy.linalg import lapack

from skinv._core.progress import Progress
from skinv._core.typing import EPS, Array
from skinv._nonlinear.problem.objective import Objective

from .differences import DEFAULT_GOAL, FAR_ARM, USABLE_ERROR
from .rules import POOR_RATIO, has_converged, next_damping, rounding_floor
from .solution import Solution, Status

# Once the gain is below this share of the cost, the scales of the problem hardly change any more.
_NEAR = 1e-2
_MAX_STEPS = 40
_MOST_FAILED_STEPS = 4  # in a row
# With more values than this in a call, arithmetic outweighs the bookkeeping that is saved here.
_MAX_VALUES = 20_000
# The normal equations lose the square of the condition number.
_MAX_CONDITION = 1e3
# This step balances the rounding and the truncation of a three-point difference.
_RELATIVE_STEP = EPS ** (1 / 3)


@cache
def _stencil(size: int) -> tuple[Array, Array]:
    """The points of three-point differences, in units of the steps, and their weights.

    The weights turn the values there into `size` rows of first-order changes, a spare row for the
    residual, and `size` rows of second-order changes.
    """
    eye = np.eye(size)
    ones = np.ones((size, 1))
    offsets = np.hstack([np.zeros((size, 1)), eye, FAR_ARM * eye])
    near_slope = np.hstack([-ones, eye, 0 * eye])
    far_slope = np.hstack([-ones, 0 * eye, eye]) / FAR_ARM
    second_order = (far_slope - near_slope) / (1 - FAR_ARM)
    weights = np.vstack([near_slope + second_order, np.zeros(2 * size + 1), second_order])
    return offsets.T.copy(), weights


def _damped(normal: Array, gradient: Array, added: Array) -> tuple[Array, float]:
    """The step and its gain, with this added to the diagonal."""
    move = lapack.dposv(normal + np.diag(added), gradient)[1]
    return move, float(move.dot(gradient + added * move))


def suits_full_steps(objective: Objective, start: Array) -> bool:
    return (
        type(objective) is Objective
        and start.shape[1] == len(objective.target) == 1
        and objective.loss.is_squared
        and objective.jacobian is None
        and objective.precision == EPS
        and (2 * len(start) + 1) * objective.target.size <= _MAX_VALUES
        and len(start) > 0
    )


def take_full_steps(
    objective: Objective, start: Array, max_iter: int, tol: float, progress: Progress
) -> Solution:
    """The status is MAX_ITER unless it converged. One batched call gives a point and its slopes."""
    size = len(start)
    target = objective.target[0]
    offsets, weights = _stencil(size)
    solution = Solution.at(start, np.array([np.inf]), Status.MAX_ITER)
    theta = start[:, 0]
    scale = np.where(theta == 0, 1.0, np.abs(theta))
    largest_scale = 1e3 * scale
    gain = cost = np.inf
    floor = damping = noise = 0.0
    n_failed = 0
    normal = gradient = move = last_step = squared_metric = np.empty(0)
    metric = np.zeros(size)
    is_far = True
    is_plain = objective.factor is None and objective.masked is None and objective.sets is None
    for n_iter in range(min(max_iter, _MAX_STEPS) + 1):
        # Evaluate the point and its neighbours.
        if is_far:
            step = _RELATIVE_STEP * scale
            stencil = step * offsets
        points = (stencil + theta).T
        if objective.is_bounded and ((points < objective.lower) | (points > objective.upper)).any():
            break
        if n_iter == 0 and not (objective.batches and objective.batches(points)):
            break
        values = objective.curves(points, None) if is_plain else objective.values(points)
        centre = values[0]
        # Subtracting first keeps large values from costing the slopes any digits.
        rows = weights.dot(values - centre)
        np.subtract(target, centre, out=rows[size])
        products = rows.dot(rows.T)

        # Accept the point, or go back and take a shorter step.
        new_cost = float(products[size, size])
        if n_iter == 0:
            accepted = new_cost < np.inf
        else:
            harmless = gain <= floor and new_cost <= cost + floor
            accepted = harmless or new_cost < cost - POOR_RATIO * gain
        if not accepted and (not n_iter or n_failed == _MOST_FAILED_STEPS):
            break
        if damping or not accepted:
            ratio = (cost - new_cost) / gain if accepted else 0.0
            squared_length = float(squared_metric.dot(move * move))
            damping = float(next_damping(damping, ratio, gain, squared_length, n_failed))
        n_failed = 0 if accepted else n_failed + 1
        if not accepted:
            move, gain = _damped(normal, gradient, damping * squared_metric)
            theta = solution.path[-1] + move * last_step
            continue
        cost = new_cost
        solution.path.append(theta)
        solution.history.append(cost)
        if n_iter:
            progress.step(objective, theta[:, None], cost)

        # Solve the normal equations, in units of the differences' steps.
        normal, gradient, last_step = products[:size, :size], products[size, :size], step
        _, move, failed = lapack.dposv(normal, gradient)
        last_gain, gain = np.inf if damping else gain, float(move.dot(gradient))
        if failed or not gain >= 0:
            break
        if is_far:
            length = np.sqrt(normal.diagonal())
            norm = length / step
            metric = np.maximum(metric, norm)
            squared_metric = (metric * step) ** 2
            values_norm = math.sqrt(centre.dot(centre))
            noise = EPS * (values_norm + float(abs(theta).dot(norm)))
        floor = rounding_floor(math.sqrt(cost), noise, cost)
        converged = has_converged(gain, last_gain, tol**2 * cost, noise, floor)

        # The condition hardly changes near the minimum, so there it is checked only at the end.
        if (is_far and not damping) or converged:
            # The inverse for columns of length 1 is root @ root.T.
            root = lapack.dtrtri(lapack.dpotrf(normal)[0] / length)[0]
            entries = root.ravel("K")
            if not entries.dot(entries) < _MAX_CONDITION**2:
                break
        # The first slopes must be usable, and the last must be precise.
        if converged or n_iter == 0:
            error = noise / length + products.diagonal()[size + 1 :] / normal.diagonal()
            if not error.max() <= (DEFAULT_GOAL if converged else USABLE_ERROR):
                break
        is_far = gain > _NEAR * cost
        damping = damping if is_far else 0.0
        if damping:
            move, gain = _damped(normal, gradient, damping * squared_metric)
        theta = theta + move * step
        if converged and n_iter:
            # The last step is too small to need checking against the model.
            if gain > noise**2:
                if objective.is_bounded:
                    theta = np.clip(theta, objective.lower[:, 0], objective.upper[:, 0])
                solution.path[-1] = theta
            solution.status[0] = Status.CONVERGED
            solution.root[:, :, 0] = root * (step / length)[:, None]
            break
        if is_far:
            # A parameter near zero may act on a far larger scale than its own size.
            scale = np.maximum(np.abs(theta), np.minimum(values_norm / norm, largest_scale))
    if solution.path:
        solution.theta[:, 0] = solution.path[-1]
        solution.cost[0] = cost
        solution.n_iter[0] = len(solution.path) - 1
    return solution
