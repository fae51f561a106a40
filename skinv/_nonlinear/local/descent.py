"""L-BFGS and steepest descent, with Armijo's line search and projection onto the bounds."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skinv._core.reductions import row_norm
from skinv._core.typing import EPS, Array
from skinv._nonlinear.problem.objective import Objective

from .differences import best_slopes
from .linearisation import linearise_at, polish
from .rules import rounding_floor, slight_gain
from .solution import Settings, Solution, Status

# A step must gain this share of what its slope promises.
_ARMIJO = 1e-4
_MAX_HALVINGS = 60
# One step says little about convergence, so the fall in cost is summed over this many.
_RECENT_STEPS = 10
_STEPS_BETWEEN_JACOBIANS = 100

Gradient = Callable[[Objective, Array], Array]


def score_of(objective: Objective, values: Array) -> Array:
    """Minus half the cost's gradient by the values, for one problem."""
    local = objective.working_residuals(values, objective.cost(values), np.ones(1))
    return (local.residual if local.root is None else local.residual * local.root)[0]


def difference_gradient(objective: Objective, theta: Array) -> Array:
    values = objective.values(theta)
    return -2 * best_slopes(objective, theta, values).columns[:, 0] @ score_of(objective, values)


def difference_curvatures(objective: Objective, theta: Array) -> Array:
    """The diagonal of the Gauss-Newton matrix."""
    values = objective.values(theta)
    root = objective.working_residuals(values, objective.cost(values), np.ones(1)).root
    columns = best_slopes(objective, theta, values).columns[:, 0]
    return row_norm(columns if root is None else columns * root) ** 2


def _direction(
    gradient: Array, pairs: deque[tuple[Array, Array]], root: Array, quasi_newton: bool
) -> Array:
    """L-BFGS's two loops, starting from the inverse curvature `root @ root.T`.

    Each pair is a move and the change in gradient over it. Without `quasi_newton` they only set
    the length of a steepest-descent step (Barzilai and Borwein).
    """

    def precondition(vector: Array) -> Array:
        return root**2 * vector if root.ndim == 1 else root @ (root.T @ vector)

    shares = []
    used = list(pairs) if quasi_newton else []
    for move, gradient_change in reversed(used):
        shares.append(move @ gradient / (move @ gradient_change))
        gradient = gradient - shares[-1] * gradient_change
    direction = precondition(gradient)
    if pairs:
        move, gradient_change = pairs[-1]
        direction *= (move @ gradient_change) / (gradient_change @ precondition(gradient_change))
    for (move, gradient_change), share in zip(used, reversed(shares)):
        direction += (share - gradient_change @ direction / (move @ gradient_change)) * move
    return -direction


def _armijo(
    objective: Objective, theta: Array, cost: float, gradient: Array, direction: Array
) -> tuple[Array, float] | None:
    """The first of the halved steps, cut at the bounds, that gains enough."""
    for halving in range(_MAX_HALVINGS):
        trial = np.clip(theta + direction[:, None] / 2**halving, objective.lower, objective.upper)
        if (trial == theta).all():
            break
        trial_cost = objective.energy(trial)[0]
        if trial_cost < cost + _ARMIJO * min(gradient @ (trial - theta)[:, 0], 0):
            return trial, trial_cost
    return None


@dataclass
class Descent:
    """With `may_linearise`, a descent that ends or is slow is judged by a Jacobian and rescaled."""

    gradient: Gradient
    curvatures: Gradient
    memory: int
    may_linearise: bool

    def __call__(
        self, objective: Objective, start: Array, settings: Settings, pinned: Array | None
    ) -> Solution:
        solution = Solution.at(start, objective.energy(start), Status.MAX_ITER)
        solution.record(start, solution.cost[0])
        if not len(start) or solution.cost[0] == np.inf:
            return Solution.at(start, solution.cost, n_iter=1)
        root = self._scales(objective, start)
        gained = True
        while solution.n_iter[0] < settings.max_iter:
            before = solution.cost[0]
            ended = self._descend(objective, solution, settings, root)
            margin = max(8 * EPS, 10 * settings.tol**2) * abs(before)
            gained_before = gained
            gained = before - solution.cost[0] > margin
            if not self.may_linearise:
                root = self._scales(objective, solution.theta)
                if ended and not gained:
                    solution.status[0] = self._verdict(objective, solution, root, settings.tol)
                    break
                continue
            found = linearise_at(objective, solution.theta)
            stuck = not gained and not gained_before
            # The slopes are believed only once a descent has run in a Jacobian's coordinates.
            arrived = root.ndim == 2 and found.gain <= settings.tol**2 * found.size + found.floor
            if stuck or arrived:
                if found.unresponsive:
                    solution.status[0] = Status.UNRESPONSIVE
                elif found.gain <= found.slight:
                    solution.status[0] = Status.CONVERGED
                else:
                    solution.status[0] = Status.STALLED
                polish(objective, solution)
                break
            root = found.root / np.sqrt(2)
        solution.n_iter[0] = max(solution.n_iter[0], 1)
        return solution

    def _scales(self, objective: Objective, theta: Array) -> Array:
        """The root of each inverse curvature; a usual one for a parameter with no effect yet."""
        curvature = np.nan_to_num(self.curvatures(objective, theta), posinf=0)
        usual = np.median(curvature[curvature > 0]) if (curvature > 0).any() else 1.0
        return (2 * np.where(curvature > 0, curvature, usual)) ** -0.5

    def _verdict(self, objective: Objective, solution: Solution, root: Array, tol: float) -> Status:
        """A descent also ends where the model fails, and then its slope is still there."""
        theta = solution.theta
        values = objective.values(theta)
        gradient = self.gradient(objective, theta)
        step = theta[:, 0] - root**2 * gradient
        step = np.clip(step, objective.lower[:, 0], objective.upper[:, 0])
        local = objective.working_residuals(values, solution.cost, np.ones(1))
        noise = 100 * objective.precision * row_norm(values)
        floor = rounding_floor(local.gradient_norm, noise, solution.cost)
        slight = slight_gain(local.size, objective.n_data, floor)[0] + 100 * tol**2 * local.size[0]
        return Status.CONVERGED if gradient @ (theta[:, 0] - step) / 2 <= slight else Status.STALLED

    def _descend(
        self, objective: Objective, solution: Solution, settings: Settings, root: Array
    ) -> bool:
        """Descend from a clean memory, and say whether that came to its own end."""
        pairs: deque[tuple[Array, Array]] = deque(maxlen=max(self.memory, 1))
        theta, cost = solution.theta.copy(), solution.cost[0]
        gradient = self.gradient(objective, theta)
        was_free = None
        left = settings.max_iter - solution.n_iter[0]
        for _ in range(min(left, _STEPS_BETWEEN_JACOBIANS) if self.may_linearise else left):
            free = (theta > objective.lower)[:, 0] | (gradient < 0)
            free &= (theta < objective.upper)[:, 0] | (gradient > 0)
            if was_free is not None and (free != was_free).any():
                # Keep the pairs that still show a positive curvature in the free parameters.
                cut = [(move * free, change * free) for move, change in pairs]
                pairs = deque([pair for pair in cut if pair[0] @ pair[1] > 0], pairs.maxlen)
            was_free = free
            direction = free * _direction(gradient * free, pairs, root, self.memory > 0)
            if not pairs and root.ndim == 1:
                # The diagonal overrates a step along which parameters act together.
                direction *= np.minimum(0.2 * abs(cost) / abs(gradient @ direction), 1.0)
            if not np.isfinite(direction).all():
                return True
            recent = solution.history[-_RECENT_STEPS:][0] - cost
            if pairs and max(-gradient @ direction, recent) <= settings.tol**2 * abs(cost):
                return True
            if (step := _armijo(objective, theta, cost, gradient, direction)) is None:
                return True
            new_gradient = self.gradient(objective, step[0])
            move = (step[0] - theta)[:, 0]
            gradient_change = (new_gradient - gradient) * free
            if move @ gradient_change > 0:
                pairs.append((move, gradient_change))
            theta, cost = step
            gradient = new_gradient
            solution.theta[:], solution.cost[0] = theta, cost
            solution.n_iter += 1
            solution.record(theta, cost)
            settings.progress.step(objective, theta, cost)
        return False
