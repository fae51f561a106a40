"""The search for one problem's start: draw, screen, breed, and descend from the most promising."""

from dataclasses import dataclass, replace

import numpy as np

from skinv._core.parallel import split
from skinv._core.typing import Array
from skinv._nonlinear.local.fitting import fit
from skinv._nonlinear.local.solution import Settings, Solution
from skinv._nonlinear.problem.objective import Objective
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.patterns import serial_correlation

from .poles import has_pole
from .scales import DataScales
from .screening import Screen, find_linear_at
from .surrogate import as_squares

# The most evaluations of a model that cannot be batched.
LOOPED_BUDGET = 3000
_VALUES_PER_CALL = 100_000
POLE_PENALTY = 20.0
_ROUGH = Settings(max_iter=15, tol=1e-4, exact=False, scouting=True)


@dataclass(frozen=True)
class Effort:
    n_draws: int
    n_children: int
    n_generations: int
    n_runs: int
    n_rounds: int


def _effort(n_searched: int, batched: bool) -> Effort:
    if not batched:
        return Effort(150, 60, 3, 2, 5)
    size = min(n_searched, 6)
    return Effort(300 + 300 * size, 100 * size, size, 6 + 3 * size, 2 + n_searched)


class StartSearch:
    """`problem` is in natural units. Only the `open` ones among its free parameters are drawn."""

    def __init__(self, problem: Problem, objective: Objective, open_: Array):
        self.problem, self.open, data = problem, open_, problem.data
        self.rng, self.start = np.random.default_rng(0), problem.start
        self.X = data.X[data.row_of_value]
        self.scales = DataScales(self.X, data.values)
        self.by_loss = not problem.has_curve
        self.objective = objective if self.by_loss else as_squares(problem, objective)
        self.linear = np.zeros(len(open_), dtype=bool)
        if not self.by_loss:
            points = self.draw(40 if problem.model.vectorized else 8)
            self.linear = find_linear_at(self.objective, points, open_)
        self.drawn, self.settled = open_ & ~self.linear, True
        self.effort = _effort(int(self.drawn.sum()), problem.model.vectorized)

    def draw(self, count: int, scales: DataScales | None = None) -> Array:
        values = (scales or self.scales).draw(
            self.rng, self.objective.lower, self.objective.upper, count
        )
        return np.where(self.open[:, None], values, self.start)

    def screen(self, theta: Array) -> tuple[Array, Array]:
        """The candidates with their linear parameters, and their costs; best first."""
        objective, found = self.objective, []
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
        rng, (size, count), drawn = self.rng, fresh.shape, np.flatnonzero(self.drawn)
        mother, father = parents[
            :, (parents.shape[1] * rng.random((2, count)) ** bias).astype(int)
        ].transpose(1, 0, 2)
        changed = (rng.random((size, count)) < 0.6 / len(drawn)) & self.drawn[:, None]
        changed[drawn[rng.integers(len(drawn), size=count)], np.arange(count)] = True
        nudged = mother * np.exp(
            rng.standard_normal((size, count)) * 10 ** rng.uniform(-1.3, 0.3, count)
        )
        kind = rng.random(count)
        other = np.where(kind < 0.55, fresh, np.where(kind < 0.7, father, nudged))
        return np.clip(np.where(changed, other, mother), self.objective.lower, self.objective.upper)

    def candidates(
        self, scales: DataScales | None = None, around: Array | None = None
    ) -> tuple[Array, Array]:
        """Varied points worth descending from, and their costs."""
        effort = self.effort
        if not self.drawn.any():
            return self.screen(self.start)
        fresh = self.draw(effort.n_draws + effort.n_generations * effort.n_children, scales)
        first = fresh[:, : effort.n_draws]
        population = drawn = self.screen(first if around is None else self.breed(around, first))
        for part in split(fresh.shape[1] - effort.n_draws, effort.n_children):
            parents = _distinct(*population, 1.003, 40)[0]
            if not parents.size:
                break
            children = self.screen(self.breed(parents, fresh[:, effort.n_draws :][:, part]))
            population = _best_first(population, children)
        # Breeding may gather round one false minimum, so the plain draws keep their share.
        bred = _distinct(*population, 1.05, (effort.n_runs + 1) // 2)
        plain = _distinct(*drawn, 1.02, effort.n_runs // 2)
        return _distinct(*_best_first(bred, plain), 1 + 1e-9, effort.n_runs)

    def descend(self, theta: Array, settings: Settings = _ROUGH) -> Solution:
        if self.open.all():
            return fit(
                self.objective,
                theta,
                settings,
                persist=False,
                linear=self.linear if self.drawn.any() else None,
            )
        pinned = np.broadcast_to(~self.open[:, None], theta.shape)
        return fit(self.objective, theta, settings, pinned=pinned, persist=False)

    def with_penalty(self, theta: Array, cost: Array) -> Array:
        params = self.problem.space.to_params(theta)
        return (
            cost * np.where(has_pole(self.problem.model, self.X, params), POLE_PENALTY, 1)
            if not self.by_loss
            else cost
        )

    def residual(self, theta: Array) -> Array:
        return (self.objective.target - self.objective.values(theta))[0, : self.objective.n_data]

    def is_noise(self, theta: Array) -> bool:
        """Whether this fit leaves nothing that another could explain."""
        residual = self.residual(theta)[self.problem.data.order_of_values]
        exact = residual @ residual <= 1e-20 * np.sum(self.objective.target**2)
        return bool(
            self.by_loss
            or exact
            or serial_correlation(residual[None])[0]
            < 1.3 / np.sqrt(len(residual)) - len(theta) / len(residual) / 2
        )

    def run(self, known: Array | None) -> Array:
        """The best minima found, as columns. None of them if the `known` one is as good as any."""
        found = (np.empty((len(self.start), 0)), np.empty(0))
        if known is not None:
            cost = self.objective.energy(known)
            found = known, self.with_penalty(known, cost)
        least, idle, scales, around = found[1].min(initial=np.inf), 0, None, None
        for round_ in range(self.effort.n_rounds):
            theta, cost = self.candidates(scales, around)
            if not cost.size:
                continue
            if (
                not round_
                and known is not None
                and least <= cost[0]
                and least == self.objective.energy(known)[0]
                and self.is_noise(known)
            ):
                break
            runs = self.descend(theta)
            ends = _distinct(*_best_first((runs.theta, runs.cost)), 1 + 1e-4, 5)
            if ends[1].size and not runs.converged[runs.cost.argmin()]:
                more = self.descend(ends[0], replace(_ROUGH, max_iter=40))
                ends = more.theta, more.cost
            if not np.isfinite(ends[1]).any():
                continue
            found = _distinct(*_best_first(found, (ends[0], self.with_penalty(*ends))), 1 + 1e-4, 5)
            idle = 0 if found[1][0] < least - 1e-2 * abs(least) or least == np.inf else idle + 1
            least, best = found[1][0], found[0][:, :1]
            agreeing = np.sum(runs.cost < least + 1e-3 * abs(least))
            thorough = self.problem.model.vectorized or self.drawn.sum() < 3
            self.settled = bool(thorough and (idle or agreeing > 1 or self.drawn.sum() < 2))
            if (
                idle >= 3
                or self.problem.model.evaluations_left < 200
                or (self.is_noise(best) and (agreeing > 1 or idle))
            ):
                break
            # Rounds take turns: mend the best fits where they miss, or begin afresh.
            mend = round_ % 2 == 0 and self.drawn.sum() > 1
            scales = (
                DataScales(self.X, self.problem.data.values, self.residual(best)) if mend else None
            )
            around = found[0][:, :2] if mend else None
        return found[0]


def _best_first(*parts: tuple[Array, Array]) -> tuple[Array, Array]:
    theta, cost = (np.concatenate(part, axis=-1) for part in zip(*parts))
    order = np.argsort(cost, kind="stable")
    order = order[np.isfinite(cost[order])]
    return theta[:, order], cost[order]


def _distinct(theta: Array, cost: Array, ratio: float, most: int) -> tuple[Array, Array]:
    """The best of sorted candidates, without those whose costs are so close that they are alike."""
    shifted = cost - 2 * min(cost.min(initial=0), 0) + 1e-300
    chosen, place = list[int](), 0
    while place < len(cost) and len(chosen) < most:
        chosen.append(place)
        place = int(shifted.searchsorted(shifted[place] * ratio, "right"))
    return theta[:, chosen], cost[chosen]
