"""Starts for data sets that share no curves, as with their own x: they borrow results."""

from collections.abc import Callable

import numpy as np

from skinv._core.model.parameters import Origin
from skinv._core.parallel import split
from skinv._core.typing import Array
from skinv._nonlinear.local.fitting import fit
from skinv._nonlinear.problem.objective import Objective
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.verdict import constant_misfit, stands_out

from .batch import FROM_CANDIDATE, MOST_IDLE_ROUNDS, MOST_ROUNDS, PLAIN, BatchSearch
from .finishing import conventional_twins, made_feasible
from .screening import Screen, find_linear_at
from .surrogate import in_natural_units

_BORROWED, _SEARCHED_AT_A_TIME = 12, 4
# The parameters that the search of a single fit finds for these sets, as columns.
SearchAlone = Callable[[Array], Array]


class BorrowingSearch(BatchSearch):
    def _best_of(self, rows: Array, pool: Array, start: Array, linear: Array) -> Array:
        some = self.objective.take(rows)
        best, least = start[:, rows], np.full(len(rows), np.inf)
        for candidate in pool.T:
            theta = np.where(self.open[:, None], candidate[:, None], start[:, rows])
            theta, cost = Screen(
                some, theta, linear, np.abs(candidate[linear]).max(initial=0) or 1.0
            ).fit(some.target)
            best, least = np.where(cost < least, theta, best), np.fmin(cost, least)
        return best

    def borrow(self, start: Array, alone: SearchAlone, X: Array) -> tuple[Array, Array]:
        """Theta for each set, and which parameters are linear."""
        objective, rng, space = self.objective, np.random.default_rng(0), self.problem.space
        plain = fit(objective, start, PLAIN, persist=False)
        theta, cost, sound = (
            plain.theta.copy(),
            plain.cost.copy(),
            plain.converged & ~plain.degenerate,
        )
        everything = np.flatnonzero(
            np.isfinite(objective.target).all(axis=1) & (objective.n_used > 0)
        )
        linear, idle, replaced = (
            np.zeros(len(theta), dtype=bool),
            0,
            np.zeros(len(cost), dtype=bool),
        )
        rows = (
            self._in_doubt(everything, theta[:, everything], sound[everything], True)
            if everything.size
            else everything
        )
        for round_ in range(MOST_ROUNDS):
            if not rows.size or idle == MOST_IDLE_ROUNDS:
                break
            # The first round may need no search, if enough sets are fitted well already.
            solved = rng.permutation(np.setdiff1d(everything, rows))[:_BORROWED]
            worst = rows[
                np.argsort(
                    -np.nan_to_num(cost[rows] / constant_misfit(self.problem, objective.take(rows)))
                )
            ]
            chosen = rng.permutation(worst[: len(rows) // 2 + 1])[
                : 1 if round_ or len(solved) < _BORROWED else 0
            ]
            taught = np.hstack([space.to_theta(alone(chosen)), theta[:, solved]])
            if not (pool := taught[:, np.isfinite(taught).all(axis=0)]).size:
                idle += 1
                continue
            if not linear.any():
                near = np.tile(pool, 8)[:, :8] * rng.uniform(0.8, 1.2, (len(pool), 8))
                near = np.clip(near, objective.lower, objective.upper)
                linear = find_linear_at(objective.take(everything[-1:]), near, self.open)
            runs = self._descend(rows, self._best_of(rows, pool, start, linear), FROM_CANDIDATE)
            better, gained = runs.cost < cost[rows] * (1 - 1e-6), runs.cost < cost[rows] * 0.9
            theta[:, rows[better]], cost[rows[better]] = runs.theta[:, better], runs.cost[better]
            replaced[rows[better]], sound[rows[better]] = True, ~runs.degenerate[better]
            idle = 0 if gained.mean() > 0.01 else idle + 1
            rows = self._in_doubt(rows, theta[:, rows], sound[rows], False)
        # A false minimum may leave no pattern. The worst sets get a search while that helps any.
        share = np.nan_to_num(cost / constant_misfit(self.problem, objective), posinf=0)
        suspects = np.flatnonzero(stands_out(cost, objective.n_used - len(theta)) | (share > 0.4))
        suspects = np.intersect1d(suspects, everything)
        suspects = suspects[np.argsort(-cost[suspects] / objective.n_used[suspects])]
        for rows in (suspects[part] for part in split(len(suspects), _SEARCHED_AT_A_TIME)):
            found = space.to_theta(alone(rows))
            if not (better := objective.take(rows).energy(found) < 0.97 * cost[rows]).any():
                break
            theta[:, rows[better]], cost[rows[better]] = found[:, better], 0.0
        if (rows := np.flatnonzero(replaced & (cost > 0))).size:
            theta[:, rows] = self._plainest(rows, theta[:, rows], linear, X)
            self._prefer_plain(plain, rows, theta, cost)
        return theta, linear


def borrowed_starts(
    problem: Problem,
    objective_of: Callable[[Problem], Objective],
    start: Array,
    alone: SearchAlone,
    X: Array,
) -> Array:
    """Theta for each set. `start` has their given values, and X is that of one of them."""
    natural = in_natural_units(problem)
    objective, space = objective_of(natural), natural.space
    start = np.broadcast_to(
        space.to_theta(problem.space.to_params(start)), (len(start), len(objective.target))
    )
    with problem.model.exploring(space.start, 0):
        search = BorrowingSearch(natural, objective, space.not_given(Origin.GUESSED))
        theta, linear = search.borrow(start, alone, X)
        theta = made_feasible(objective, conventional_twins(natural, objective, theta), linear)
    return problem.space.to_theta(space.to_params(theta))
