"""Starts for data sets that share no curves, as with their own x: they borrow results."""

from collections.abc import Callable

import numpy as np

from skinv._core.parallel import split
from skinv._core.typing import Array
from skinv._nonlinear.local.projection import find_linear
from skinv._nonlinear.problem.objective import Objective
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.verdict import constant_misfit, stands_out

from .batch import MOST_IDLE_ROUNDS, MOST_ROUNDS, BestFits
from .screening import Screen, amplitude_unit
from .surrogate import in_natural_units

# Each lender costs an evaluation for every set in doubt.
_N_LENDERS = 12
_SEARCHED_AT_A_TIME = 4
# The parameters that the search of a single fit finds for these sets, as columns.
SearchAlone = Callable[[Array], Array]


def _best_borrowed(fits: BestFits, sets: Array, pool: Array, start: Array) -> Array:
    """For each set, the best column of the pool, with the set's own amplitudes and given values."""
    some = fits.objective.take(sets)
    best = start[:, sets]
    least = np.full(len(sets), np.inf)
    for candidate in pool.T:
        theta = np.where(fits.open[:, None], candidate[:, None], start[:, sets])
        screen = Screen(some, theta, fits.linear, amplitude_unit(candidate[fits.linear]))
        theta, cost = screen.fit(some.target)
        best = np.where(cost < least, theta, best)
        least = np.fmin(cost, least)
    return best


def _pool(
    fits: BestFits, doubtful: Array, alone: SearchAlone, is_first: bool, rng: np.random.Generator
) -> Array:
    """Parameters to borrow: those of solved sets, and of a search for one of the worse sets."""
    lenders = rng.permutation(np.setdiff1d(fits.usable, doubtful))[:_N_LENDERS]
    unexplained = fits.cost[doubtful] / constant_misfit(fits.problem, fits.objective.take(doubtful))
    worse_half = doubtful[np.argsort(-np.nan_to_num(unexplained))][: len(doubtful) // 2 + 1]
    # The first round needs no search if enough sets are fitted well already.
    n_searched = 0 if is_first and len(lenders) == _N_LENDERS else 1
    searched = alone(rng.permutation(worse_half)[:n_searched])
    pool = np.hstack([fits.problem.space.to_theta(searched), fits.theta[:, lenders]])
    return pool[:, np.isfinite(pool).all(axis=0)]


def _linear_near(fits: BestFits, pool: Array, rng: np.random.Generator) -> Array:
    """Which parameters are linear, judged at eight points near those of the pool."""
    objective = fits.objective
    points = np.tile(pool, 8)[:, :8] * rng.uniform(0.8, 1.2, (len(pool), 8))
    points = np.clip(points, objective.lower, objective.upper)
    return find_linear(objective.take(fits.usable[-1:]), points, fits.open)


def _borrow(fits: BestFits, start: Array, alone: SearchAlone) -> None:
    rng = np.random.default_rng(0)
    doubtful = fits.in_doubt(fits.usable, strictly=True)
    for number in range(MOST_ROUNDS):
        if not doubtful.size or fits.idle_rounds == MOST_IDLE_ROUNDS:
            break
        pool = _pool(fits, doubtful, alone, number == 0, rng)
        if not pool.size:
            fits.idle_rounds += 1
            continue
        if not fits.linear.any():
            fits.linear = _linear_near(fits, pool, rng)
        runs = fits.descend(doubtful, _best_borrowed(fits, doubtful, pool, start))
        fits.keep_better(doubtful, runs, runs.cost)
        doubtful = fits.in_doubt(doubtful, strictly=False)


def _search_worst(fits: BestFits, alone: SearchAlone) -> None:
    """A false minimum may leave no pattern, so the worst sets get a search while that helps any.

    Without this, 11 of 60 groups of sine waves end on a wrong frequency.
    """
    objective = fits.objective
    unexplained = np.nan_to_num(fits.cost / constant_misfit(fits.problem, objective), posinf=0)
    is_poor = stands_out(fits.cost, objective.n_used - len(fits.theta)) | (unexplained > 0.4)
    suspects = fits.usable[is_poor[fits.usable]]
    suspects = suspects[np.argsort(-fits.cost[suspects] / objective.n_used[suspects])]
    for part in split(len(suspects), _SEARCHED_AT_A_TIME):
        sets = suspects[part]
        found = fits.problem.space.to_theta(alone(sets))
        better = objective.take(sets).energy(found) < 0.97 * fits.cost[sets]
        if not better.any():
            break
        fits.theta[:, sets[better]] = found[:, better]


def borrowed_starts(
    problem: Problem,
    objective_of: Callable[[Problem], Objective],
    start: Array,
    alone: SearchAlone,
    X: Array,
) -> Array:
    """Theta for each set. `start` has their given values, and X is that of one of them."""
    natural = in_natural_units(problem)
    objective = objective_of(natural)
    start = natural.space.to_theta(problem.space.to_params(start))
    start = np.broadcast_to(start, (len(start), len(objective.target)))
    with problem.model.exploring(natural.space.start, 0):
        fits = BestFits(natural, objective, start)
        _borrow(fits, start, alone)
        _search_worst(fits, alone)
        fits.choose_twins(X)
        params = fits.as_starts(objective)
    return problem.space.to_theta(params)
