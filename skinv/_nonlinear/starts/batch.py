"""A start for each of many data sets, from candidates whose curves serve them all."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skinv._core.model.parameters import Origin
from skinv._core.parallel import split
from skinv._core.reductions import row_dot
from skinv._core.typing import Array
from skinv._nonlinear.local.fitting import fit
from skinv._nonlinear.local.solution import Settings, Solution
from skinv._nonlinear.problem.objective import Objective
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.patterns import serial_correlation
from skinv._nonlinear.results.verdict import constant_misfit

from .finishing import conventional_twins, made_feasible, plainest_twins, refitted_twins
from .scales import DataScales
from .screening import Screen
from .search import StartSearch
from .surrogate import as_squares, in_natural_units

_SAMPLED_SETS, _SETS_FOR_SCALES = 96, 4
MOST_ROUNDS, MOST_IDLE_ROUNDS = 12, 2
_COSTS_PER_CALL = 60_000
PLAIN = Settings(max_iter=10, tol=1e-4, exact=False, scouting=True)
FROM_CANDIDATE = Settings(max_iter=15, tol=1e-4, exact=False, scouting=True)


def _filled(target: Array, known: Array, order: Array) -> Array:
    """With each gap closed by the mean of its neighbours."""
    target, known, size = target[:, order], known[:, order], len(order)
    before = np.maximum.accumulate(np.where(known, np.arange(size), -1), axis=1)
    after = np.minimum.accumulate(np.where(known, np.arange(size), size)[:, ::-1], axis=1)[:, ::-1]
    sides = np.where(before < 0, after, before), np.where(after == size, before, after)
    filled = np.empty(target.shape)
    filled[:, order] = sum(np.take_along_axis(target, side % size, 1) for side in sides) / 2
    return filled


def _with_one_noise(objective: Objective, order: Array) -> tuple[Objective, Array]:
    """One problem whose curves are those of all, and the targets in its units."""
    one, factor = objective.take(slice(1)), objective.factor
    if factor is None or len(factor) == 1:
        return one, objective.target
    data, known = slice(0, objective.n_data), factor > 0
    typical = np.sqrt(np.nanmean(np.where(known, factor, 0) ** 2, axis=0, keepdims=True))
    raw = np.where(known, objective.target / factor, 0)
    raw[:, data] = _filled(raw[:, data], known[:, data], order)
    shared = replace(
        one, target=0 * typical, factor=typical, masked=typical[:, data] == 0, counts=None
    )
    return shared, raw * typical


class BatchSearch:
    """Each round breeds candidates for a sample of the sets still in doubt, and offers them to all.

    `problem` is in natural units.
    """

    def __init__(self, problem: Problem, objective: Objective, open_: Array):
        self.problem, self.open = problem, open_
        self.objective = as_squares(problem, objective)
        self.order = problem.data.order_of_values

    def _in_doubt(self, rows: Array, theta: Array, sound: Array, strictly: bool) -> Array:
        """Those of the rows whose fit may not be the best."""
        some = self.objective.take(rows)
        residual = (some.target - some.values(theta))[:, self.order]
        count, cost = some.n_used, row_dot(residual, residual)
        limit = (1.5 if strictly else 2.5) / np.sqrt(count) - len(theta) / count
        # Among few data a pattern cannot be seen.
        doubt = (
            (serial_correlation(residual) > limit) | ~np.isfinite(cost) | (~sound & (count < 20))
        )
        if strictly:
            doubt |= ~sound | (count < 20) | (cost > constant_misfit(self.problem, some) / 2)
        return rows[doubt & ~(cost <= 1e-20 * row_dot(some.target, some.target))]

    def _pool(self, search: StartSearch, one: Objective, targets: Array, seeds: Array) -> Screen:
        """Candidates that suit these targets. `seeds` are points that suit others."""
        effort, unit = search.effort, search.scales.y_range
        raw = targets[:_SETS_FOR_SCALES, : one.n_data] / self._unit(one)
        count = effort.n_draws + (effort.n_generations + 1) * effort.n_children
        draws = [
            search.draw(-(-count // len(raw)), DataScales(search.X, y)) for y in np.nan_to_num(raw)
        ]
        fresh = search.rng.permutation(np.hstack(draws), axis=1)
        theta = np.hstack([seeds, fresh[:, : effort.n_draws]])
        for part in split(count - effort.n_draws, effort.n_children)[
            : 9 * bool(search.drawn.any())
        ]:
            cost = Screen(one, theta, search.linear, unit).costs_for_all(targets)
            kept = max(min(200 // len(targets), theta.shape[1] - 1), 2)
            parents = theta[:, np.unique(np.argpartition(cost, kept, axis=1)[:, :kept])]
            theta = np.hstack(
                [parents, search.breed(parents, fresh[:, effort.n_draws :][:, part], 1)]
            )
        return Screen(one, np.hstack([theta, seeds]), search.linear, unit)

    def _unit(self, one: Objective) -> Array:
        unit = self.problem.standardise(np.ones((1, self.problem.model.size)))
        return unit if one.factor is None else unit * one.factor[:, : one.n_data]

    def _best_candidates(self, pool: Screen, targets: Array) -> Array:
        parts = split(len(targets), _COSTS_PER_CALL // pool.theta.shape[1])
        chosen = np.concatenate(
            [pool.costs_for_all(targets[part]).argmin(axis=1) for part in parts]
        )
        return pool.fit(targets, chosen)[0]

    def _descend(self, rows: Array, theta: Array, settings: Settings, pin: bool = True) -> Solution:
        pinned = (
            np.broadcast_to(~self.open[:, None], theta.shape)
            if pin and not self.open.all()
            else None
        )
        return fit(self.objective.take(rows), theta, settings, pinned=pinned, persist=False)

    def run(self) -> tuple[Array, Array]:
        """Theta for each set, and which parameters are linear."""
        objective, start = self.objective, self.problem.start
        everything = np.flatnonzero(
            np.isfinite(objective.target).all(axis=1) & (objective.n_used > 0)
        )
        plain = fit(objective, start, PLAIN, persist=False)
        theta, cost = plain.theta.copy(), plain.cost.copy()
        sound = plain.converged & ~plain.degenerate
        if not everything.size:
            return theta, np.zeros(len(theta), dtype=bool)
        rows = self._in_doubt(everything, theta[:, everything], sound[everything], True)
        if not rows.size and self.problem.loss.is_squared:
            return theta, np.zeros(len(theta), dtype=bool)
        one, targets = _with_one_noise(objective, self.order)
        search = StartSearch(self.problem, one, self.open)
        rng, replaced, idle, poles = search.rng, np.zeros(len(cost), dtype=bool), 0, None
        for round_ in range(MOST_ROUNDS):
            if not rows.size or idle == MOST_IDLE_ROUNDS:
                break
            solved = rng.permutation(np.setdiff1d(everything, rows))[:200]
            sample = rng.permutation(rows)[:_SAMPLED_SETS]
            seeds = theta[:, np.r_[solved, sample[: len(sample) * (round_ % 2)]]]
            seeds = np.where(self.open[:, None], seeds, start)
            pool = self._pool(search, one, targets[sample], seeds)
            runs = self._descend(rows, self._best_candidates(pool, targets[rows]), FROM_CANDIDATE)
            if poles is None:
                some = np.hstack([runs.theta[:, :4], theta[:, rows[:8]]])
                poles = (search.with_penalty(some, np.ones(some.shape[1])) > 1).any()
                cost[rows] = (
                    search.with_penalty(theta[:, rows], cost[rows]) if poles else cost[rows]
                )
            found = search.with_penalty(runs.theta, runs.cost) if poles else runs.cost
            better, gained = found < cost[rows] * (1 - 1e-6), found < cost[rows] * 0.9
            theta[:, rows[better]], cost[rows[better]] = runs.theta[:, better], found[better]
            replaced[rows[better]] = True
            # A run that is still going downhill goes on later, and is judged by its residuals.
            sound[rows[better]] = ~runs.degenerate[better] & np.isfinite(found[better])
            idle = 0 if gained.any() and gained.mean() > 0.01 else idle + 1
            # A false minimum of few data cannot be told by its residuals, so they get a second
            # round.
            again = not round_ and objective.n_data < 20
            rows = self._in_doubt(rows, theta[:, rows], sound[rows], again)
        if (rows := np.flatnonzero(replaced)).size:
            theta[:, rows] = self._plainest(rows, theta[:, rows], search.linear, search.X)
            self._prefer_plain(plain, rows, theta, cost)
        return theta, search.linear

    def _plainest(self, rows: Array, theta: Array, linear: Array, X: Array) -> Array:
        some = self.objective.take(rows)
        theta = plainest_twins(some, theta, self.open)
        twins = refitted_twins(some, theta, self.open, linear, X)
        return theta if (twins == theta).all() else plainest_twins(some, twins, self.open)

    def _prefer_plain(self, plain: Solution, rows: Array, theta: Array, cost: Array) -> None:
        """Where the plain start was on its way to a twin of the best fit, that twin stays."""
        some = self.objective.take(rows)
        near = plain.cost[rows] < cost[rows] + 0.2 * np.nan_to_num(
            constant_misfit(self.problem, some) - cost[rows]
        )
        if (rows := rows[near]).size:
            runs = self._descend(rows, plain.theta[:, rows], replace(PLAIN, max_iter=30), False)
            tied = runs.cost <= cost[rows] * (1 + 1e-6)
            tied &= runs.cost >= cost[rows] * (1 - 1e-2)
            theta[:, rows[tied]] = runs.theta[:, tied]


def starts_for_batch(problem: Problem, objective_of: Callable[[Problem], Objective]) -> Array:
    """Theta for each set of the objective, for a model that can be batched."""
    natural = in_natural_units(problem)
    objective, space = objective_of(natural), natural.space
    with problem.model.exploring(space.start, 0):
        theta, linear = BatchSearch(natural, objective, space.not_given(Origin.GUESSED)).run()
        theta = made_feasible(objective, conventional_twins(natural, objective, theta), linear)
    return problem.space.to_theta(space.to_params(theta))
