"""The search for one problem's start.

Each round draws candidates from the scales of the data, ranks them with their linear parameters
solved for, breeds the best as a genetic algorithm does, and runs short descents from the winners.
"""

from dataclasses import dataclass, replace

import numpy as np

from skinv._core.model.forward import ForwardModel
from skinv._core.parallel import split
from skinv._core.reductions import row_dot
from skinv._core.typing import Array
from skinv._nonlinear.local.fitting import fit
from skinv._nonlinear.local.projection import find_linear
from skinv._nonlinear.local.solution import Settings, Solution
from skinv._nonlinear.problem.objective import Objective
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.patterns import FAINT, has_pattern

from .poles import POLE_PENALTY, has_pole
from .scales import DataScales
from .screening import Screen
from .surrogate import as_squares, is_exact

# The most evaluations of a model that cannot be batched.
LOOPED_BUDGET = 3000
_VALUES_PER_CALL = 100_000
_ROUGH = Settings(tol=1e-4, exact=False, rough_only=True)
_N_PARENTS = 40

# Points as the columns of theta, and their costs.
Ranked = tuple[Array, Array]


@dataclass(frozen=True)
class Effort:
    """The draws, breeding and descents of one round, and the most rounds."""

    n_draws: int
    n_children: int
    n_generations: int
    n_runs: int
    n_rounds: int
    n_steps: int = 15  # of each descent
    # With a single idle round, one more of 147 standard models is missed.
    n_idle_rounds: int = 3


def _effort(n_searched: int, model: ForwardModel) -> Effort:
    if model.integrates:
        # Each call costs as much as its slowest set, so there are few calls, of many sets.
        return Effort(
            n_draws=600,
            n_children=200,
            n_generations=1,
            n_runs=10,
            n_rounds=6,
            n_steps=10,
            n_idle_rounds=1,
        )
    if not model.vectorized:
        # Five such rounds fit into LOOPED_BUDGET.
        return Effort(n_draws=150, n_children=60, n_generations=3, n_runs=2, n_rounds=5)
    size = min(n_searched, 6)
    return Effort(
        n_draws=300 + 300 * size,
        n_children=100 * size,
        n_generations=size,
        n_runs=6 + 3 * size,
        n_rounds=2 + n_searched,
    )


class StartSearch:
    """`problem` is in natural units. Only the `open` ones among its free parameters are drawn.

    If the problem is a sample of a long record, `scales` are those of the whole.
    """

    def __init__(
        self, problem: Problem, objective: Objective, open_: Array, scales: DataScales | None = None
    ):
        data = problem.data
        self.problem = problem
        self.open = open_
        self.start = problem.start
        # A fixed seed makes a fit without a start repeatable.
        self.rng = np.random.default_rng(0)
        self.X = data.X[data.row_of_value]
        self.scales = scales or DataScales(self.X, data.values)
        # With no curve to compare with data, as for a density, the loss itself ranks candidates.
        self.by_loss = not problem.has_curve
        self.objective = objective if self.by_loss else as_squares(problem, objective)
        self.linear = np.zeros(len(open_), dtype=bool)
        if not self.by_loss:
            points = self.draw(40 if problem.model.vectorized else 8)
            self.linear = find_linear(self.objective, points, open_)
        self.drawn = open_ & ~self.linear
        self.settled = True
        self.effort = _effort(int(self.drawn.sum()), problem.model)

    def draw(self, count: int, scales: DataScales | None = None) -> Array:
        values = (scales or self.scales).draw(
            self.rng, self.objective.lower, self.objective.upper, count
        )
        return np.where(self.open[:, None], values, self.start)

    def screen(self, theta: Array) -> Ranked:
        """The candidates with their linear parameters, and their costs; best first."""
        objective = self.objective
        found = []
        size = objective.target.size * (1 + int(self.linear.sum()))
        for part in split(theta.shape[1], _VALUES_PER_CALL // size):
            if self.by_loss:
                found.append((theta[:, part], objective.energy(theta[:, part])))
            else:
                screen = Screen(objective, theta[:, part], self.linear, self.scales.y_range)
                found.append(screen.fit(objective.target))
        return _best_first(*found)

    def breed(self, parents: Array, fresh: Array, bias: float = 2) -> Array:
        """Children with a parameter or two redrawn, taken from another parent, or nudged.

        A `bias` above 1 favours the first parents.
        """
        rng = self.rng
        size, count = fresh.shape
        drawn = np.flatnonzero(self.drawn)
        ranks = (parents.shape[1] * rng.random((2, count)) ** bias).astype(int)
        mother, father = parents[:, ranks[0]], parents[:, ranks[1]]
        # One parameter always changes, and 0.6 more on average.
        changed = (rng.random((size, count)) < 0.6 / len(drawn)) & self.drawn[:, None]
        changed[drawn[rng.integers(len(drawn), size=count)], np.arange(count)] = True
        # A nudge is a log-normal factor, with a spread of 5% to 200%.
        nudge = rng.standard_normal((size, count)) * 10 ** rng.uniform(-1.3, 0.3, count)
        kind = rng.random(count)
        other = np.where(kind < 0.7, father, mother * np.exp(nudge))
        other = np.where(kind < 0.55, fresh, other)
        return np.clip(np.where(changed, other, mother), self.objective.lower, self.objective.upper)

    def candidates(self, around: Array | None) -> Ranked:
        """Varied points worth descending from, and their costs.

        With minima to search `around`, the first points vary them.
        """
        effort = self.effort
        if not self.drawn.any():
            return self.screen(self.start)
        fresh = self.draw(effort.n_draws + effort.n_generations * effort.n_children)
        first = fresh[:, : effort.n_draws]
        if self.problem.model.integrates and around is None:
            first = self._with_like_sizes(first)
        drawn = self.screen(first if around is None else self.breed(around, first))
        population = drawn
        for part in split(fresh.shape[1] - effort.n_draws, effort.n_children):
            parents = _distinct(*population, 1.003, _N_PARENTS)[0]
            if not parents.size:
                break
            children = self.screen(self.breed(parents, fresh[:, effort.n_draws :][:, part]))
            population = _best_first(population, children)
        # Breeding may gather round one false minimum, so the plain draws keep their share.
        bred = _distinct(*population, 1.05, (effort.n_runs + 1) // 2)
        plain = _distinct(*drawn, 1.02, effort.n_runs // 2)
        return _distinct(*_best_first(bred, plain), 1 + 1e-9, effort.n_runs)

    def _with_like_sizes(self, theta: Array) -> Array:
        """A third of these get values within a decade of one size, as rates often are."""
        count = theta.shape[1] // 3
        common = np.abs(theta[self.rng.choice(np.flatnonzero(self.drawn), count), np.arange(count)])
        alike = common * 10 ** self.rng.uniform(-0.5, 0.5, (len(theta), count))
        alike = np.clip(alike, self.objective.lower, self.objective.upper)
        return np.hstack([np.where(self.drawn[:, None], alike, theta[:, :count]), theta[:, count:]])

    def descend(self, theta: Array) -> Solution:
        rough = replace(_ROUGH, max_iter=self.effort.n_steps)
        if self.open.all():
            linear = self.linear if self.drawn.any() else None
            return fit(self.objective, theta, rough, persist=False, linear=linear)
        pinned = np.broadcast_to(~self.open[:, None], theta.shape)
        return fit(self.objective, theta, rough, pinned=pinned, persist=False)

    def with_penalty(self, theta: Array, cost: Array) -> Array:
        """The costs, raised where the curve has a pole between the data."""
        if self.by_loss:
            return cost
        poles = has_pole(self.problem.model, self.X, self.problem.space.to_params(theta))
        return cost * np.where(poles, POLE_PENALTY, 1)

    def _residual(self, theta: Array) -> Array:
        return (self.objective.target - self.objective.values(theta))[0, : self.objective.n_data]

    def is_noise(self, theta: Array) -> bool:
        """Whether this fit leaves nothing that another could explain."""
        if self.by_loss:
            return True
        residual = self.problem.data.in_order(self._residual(theta)[None])
        if is_exact(row_dot(residual, residual), self.objective.target)[0]:
            return True
        return not has_pattern(residual, len(theta), FAINT)[0]

    def _is_unrivalled(self, known: Array, penalised: float, best_candidate: float) -> bool:
        """Whether a known minimum beats every candidate, has no pole, and leaves only noise.

        Stopping there saves 8% of the evaluations.
        """
        if not penalised <= best_candidate or penalised != self.objective.energy(known)[0]:
            return False
        return self.is_noise(known)

    def run(self, known: Array | None) -> Array:
        """The best minima found, as columns, best first. `known` is a minimum to compete with."""
        model = self.problem.model
        n_drawn = int(self.drawn.sum())
        minima, costs = np.empty((len(self.start), 0)), np.empty(0)
        if known is not None:
            minima, costs = known, self.with_penalty(known, self.objective.energy(known))
        least = costs.min(initial=np.inf)
        idle_rounds = 0
        around = None
        for number in range(self.effort.n_rounds):
            theta, cost = self.candidates(around)
            if not cost.size:
                continue
            if number == 0 and known is not None and self._is_unrivalled(known, least, cost[0]):
                break
            runs = self.descend(theta)
            theta, cost = _distinct_minima((runs.theta, runs.cost))
            if not np.isfinite(cost).any():
                continue
            minima, costs = _distinct_minima(
                (minima, costs), (theta, self.with_penalty(theta, cost))
            )
            gained = least == np.inf or costs[0] < least - 1e-2 * abs(least)
            idle_rounds = 0 if gained else idle_rounds + 1
            least = costs[0]

            # A minimum is confirmed if two runs reach it, or if a whole round cannot beat it.
            confirmed = idle_rounds > 0 or np.sum(runs.cost < least + 1e-3 * abs(least)) > 1
            # The budget of a model that cannot be batched covers two dimensions at most.
            thorough = model.vectorized or n_drawn < 3
            self.settled = bool(thorough and (confirmed or n_drawn < 2))
            if idle_rounds >= self.effort.n_idle_rounds or model.evaluations_left < 200:
                break
            if confirmed and self.is_noise(minima[:, :1]):
                break
            # Every other round varies the best fits, which are often partly right. Fresh rounds
            # alone find the same minima, but need a sixth more evaluations.
            around = minima[:, :2] if number % 2 == 0 and n_drawn > 1 else None
        return minima


def _best_first(*parts: Ranked) -> Ranked:
    """All of these points that have a finite cost, sorted by it."""
    theta, cost = (np.concatenate(part, axis=-1) for part in zip(*parts))
    order = np.argsort(cost, kind="stable")
    order = order[np.isfinite(cost[order])]
    return theta[:, order], cost[order]


def _distinct(theta: Array, cost: Array, ratio: float, most: int) -> Ranked:
    """The best of sorted candidates, without those whose costs are so close that they are alike."""
    # A likelihood may be negative, and ratios need positive costs.
    shifted = cost - 2 * min(cost.min(initial=0), 0) + 1e-300
    chosen: list[int] = []
    place = 0
    while place < len(cost) and len(chosen) < most:
        chosen.append(place)
        place = int(shifted.searchsorted(shifted[place] * ratio, "right"))
    return theta[:, chosen], cost[chosen]


def _distinct_minima(*parts: Ranked) -> Ranked:
    """The best few, where costs that agree within the descents' tolerance count as one."""
    return _distinct(*_best_first(*parts), ratio=1 + _ROUGH.tol, most=5)
