"""Descent along the gradient, with Armijo's rule."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._nonlinear.objective import Objective
from .._typing import EPS, Array
from .differences import best_slopes
from .engine import Settings
from .linearisation import linearise_at, settle
from .solution import Solution, Status

_ARMIJO = 1e-4
_MAX_HALVINGS = 60
_STEPS_BETWEEN_JACOBIANS = 100

Gradient = Callable[[Objective, Array], Array]


def score_of(objective: Objective, values: Array) -> Array:
    """Minus half the cost's gradient by the values, for one problem."""
    local = objective.working_residuals(values, objective.cost(values), np.ones(1))
    return (local.residual if local.root is None else local.residual * local.root)[0]


def difference_gradient(objective: Objective, theta: Array) -> Array:
    values = objective.values(theta)
    return -2 * best_slopes(objective, theta, values).columns[:, 0] @ score_of(objective, values)


def _direction(gradient: Array, pairs: deque[tuple[Array, Array]], root: Array, use: bool) -> Array:
    """L-BFGS's two loops, starting from the inverse curvature `root @ root.T`.

    Without `use` the pairs only set the length of a steepest-descent step.
    """

    def precondition(vector: Array) -> Array:
        return root**2 * vector if root.ndim == 1 else root @ (root.T @ vector)

    shares, used = [], list(pairs) if use else []
    for move, turn in reversed(used):
        shares.append(move @ gradient / (move @ turn))
        gradient = gradient - shares[-1] * turn
    direction = precondition(gradient)
    if pairs:
        move, turn = pairs[-1]
        direction *= (move @ turn) / (turn @ precondition(turn))
    for (move, turn), share in zip(used, reversed(shares)):
        direction += (share - turn @ direction / (move @ turn)) * move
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
    """With `may_linearise`, a descent that ends or crawls is judged by a Jacobian, and rescaled."""

    gradient: Gradient
    memory: int
    may_linearise: bool

    def __call__(
        self, objective: Objective, start: Array, settings: Settings, pinned: Array | None
    ) -> Solution:
        solution = Solution.at(start, objective.energy(start), Status.MAX_ITER)
        solution.record(start, solution.cost[0])
        if not len(start) or solution.cost[0] == np.inf:
            return Solution.at(start, solution.cost, n_iter=1)
        size, gained = np.abs(start[:, 0]), True
        # A start near zero says nothing of a scale. Only a Jacobian could mend that later.
        telling = size > (0 if self.may_linearise else 1e-3 * size.max())
        root = np.where(telling, size, size.max() or 1.0)
        while solution.n_iter[0] < settings.max_iter:
            before = solution.cost[0]
            ended = self._run(objective, solution, settings, root)
            gained_before, gained = gained, before - solution.cost[0] > 8 * EPS * abs(before)
            if not self.may_linearise:
                if ended and not gained:
                    solution.status[0] = Status.CONVERGED
                    break
                continue
            found = linearise_at(objective, solution.theta)
            stuck = not gained and not gained_before
            if stuck or (
                root.ndim == 2 and found.gain <= settings.tol**2 * found.size + found.floor
            ):
                solution.status[0] = (
                    Status.CONVERGED if found.gain <= found.slight else Status.STALLED
                )
                if found.asleep:
                    solution.status[0] = Status.UNRESPONSIVE
                settle(objective, solution)
                break
            root = found.root / np.sqrt(2)
        solution.n_iter[0] = max(solution.n_iter[0], 1)
        return solution

    def _run(
        self, objective: Objective, solution: Solution, settings: Settings, root: Array
    ) -> bool:
        """Descend from a clean memory, and say whether that came to its own end."""
        pairs: deque[tuple[Array, Array]] = deque(maxlen=max(self.memory, 1))
        theta, cost = solution.theta.copy(), solution.cost[0]
        gradient, was_free = self.gradient(objective, theta), None
        left = settings.max_iter - solution.n_iter[0]
        for _ in range(min(left, _STEPS_BETWEEN_JACOBIANS) if self.may_linearise else left):
            free = (theta > objective.lower)[:, 0] | (gradient < 0)
            free &= (theta < objective.upper)[:, 0] | (gradient > 0)
            if was_free is not None and (free != was_free).any():
                pairs = deque(
                    [(m * free, t * free) for m, t in pairs if (m * free) @ t > 0], pairs.maxlen
                )
            direction, was_free = (
                free * _direction(gradient * free, pairs, root, self.memory > 0),
                free,
            )
            if not pairs and root.ndim == 1:
                # With no curvature to go by, change the parameters by a tenth of their size.
                direction *= 0.1 / np.abs(direction / root).max()
            if not np.isfinite(direction).all():
                return True
            if pairs and -gradient @ direction <= settings.tol**2 * abs(cost):
                return True
            if (step := _armijo(objective, theta, cost, gradient, direction)) is None:
                return True
            new_gradient = self.gradient(objective, step[0])
            move, turn = (step[0] - theta)[:, 0], (new_gradient - gradient) * free
            if move @ turn > 0:
                pairs.append((move, turn))
            (theta, cost), gradient = step, new_gradient
            solution.theta[:], solution.cost[0] = theta, cost
            solution.n_iter += 1
            solution.record(theta, cost)
            settings.progress.advance(objective=cost)
        return False
