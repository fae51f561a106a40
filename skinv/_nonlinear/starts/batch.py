"""A start for each of many data sets, from candidates whose curves serve them all."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skinv._core.model.parameters import Origin
from skinv._core.parallel import split
from skinv._core.reductions import column_dot, row_dot, row_sum, rows_with_any
from skinv._core.typing import Array
from skinv._nonlinear.local.fitting import fit
from skinv._nonlinear.local.projection import find_linear
from skinv._nonlinear.local.solution import Settings, Solution
from skinv._nonlinear.problem.objective import Objective
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.patterns import FAINT, Strength, has_pattern
from skinv._nonlinear.results.verdict import explain_little

from .scales import DataScales
from .screening import Screen, amplitude_unit
from .search import StartSearch
from .surrogate import as_squares, data_weights, in_natural_units, is_exact, made_feasible
from .twins import conventional_twins, plainest_twins, refitted_twins

# The sets that candidates are bred for in a round, and those of them whose scales are drawn from.
_SAMPLED_SETS = 96
_SETS_FOR_SCALES = 4
# How many parents are bred from, and how many solved sets lend their parameters as candidates.
_N_PARENTS = 200
_N_LENDERS = 200
# Among fewer data than this, a false minimum leaves no pattern that can be seen.
_FEW_DATA = 20
MOST_ROUNDS = 12
MOST_IDLE_ROUNDS = 2
# From this many sets on, starts are learnt from a sample of them.
_LEAST_TO_LEARN = 2000
_LEARNT_SETS = 200
_PROBED_LENDERS = 12
# A lender serves a set if its cost there is within this factor of the best lender's.
_NEARLY_AS_GOOD = 3.0
# Learnt starts seldom fail, so a search needs more evidence than chance gives in a large batch.
_AFTER_LEARNING = Strength(3.5, -1.0)
_PLAIN = Settings(max_iter=10, tol=1e-4, exact=False, rough_only=True)
_FROM_CANDIDATE = replace(_PLAIN, max_iter=15)


def _filled(target: Array, known: Array, order: Array) -> Array:
    """With each gap closed by the mean of its neighbours."""
    target, known = target[:, order], known[:, order]
    size = len(order)
    before = np.maximum.accumulate(np.where(known, np.arange(size), -1), axis=1)
    after = np.minimum.accumulate(np.where(known, np.arange(size), size)[:, ::-1], axis=1)[:, ::-1]
    # A gap at either end has one neighbour, which counts twice.
    sides = np.where(before < 0, after, before), np.where(after == size, before, after)
    filled = np.empty(target.shape)
    filled[:, order] = sum(np.take_along_axis(target, side % size, 1) for side in sides) / 2
    return filled


def _with_one_noise(objective: Objective, order: Array) -> tuple[Objective, Array]:
    """One problem whose curves are those of all, and the targets in its units."""
    one = objective.take(slice(1))
    factor = objective.factor
    if factor is None or len(factor) == 1:
        return one, objective.target
    data = slice(0, objective.n_data)
    known = factor > 0
    whole = factor if known.all() else np.where(known, factor, 0)
    typical = np.sqrt(column_dot(whole, whole) / len(whole))[None]
    raw = objective.target / factor
    if (gappy := rows_with_any(~known)).size:
        own = np.where(known[gappy], raw[gappy], 0)
        own[:, data] = _filled(own[:, data], known[gappy, data], order)
        raw[gappy] = own
    shared = replace(
        one, target=0 * typical, factor=typical, masked=typical[:, data] == 0, counts=None
    )
    return shared, raw * typical


class BestFits:
    """The best fit so far of each of many data sets, beginning with a short one from `start`.

    `problem` is in natural units. Only its `open` parameters are searched. A fit is in doubt if its
    residuals have a `pattern` of that strength.
    """

    def __init__(
        self, problem: Problem, objective: Objective, start: Array, pattern: Strength = FAINT
    ):
        self.problem = problem
        self.pattern = pattern
        self.objective = as_squares(problem, objective)
        self.open = problem.space.not_given(Origin.GUESSED)
        self.linear = np.zeros(len(start), dtype=bool)
        plain = fit(self.objective, start, _PLAIN, persist=False)
        self.theta = plain.theta.copy()
        self.cost = plain.cost.copy()
        self.sound = plain.converged & ~plain.degenerate
        self.idle_rounds = 0
        has_data = np.isfinite(row_sum(self.objective.target)) & (self.objective.n_used > 0)
        self.usable = np.flatnonzero(has_data)

    def in_doubt(self, sets: Array, strictly: bool) -> Array:
        """Those of the sets whose fit may not be the best. `strictly` doubts on less evidence."""
        if not sets.size:
            return sets
        some = self.objective.take(sets)
        residual = self.problem.data.in_order(some.target - some.quick_values(self.theta[:, sets]))
        cost = row_dot(residual, residual)
        unsound = ~self.sound[sets]
        few_data = some.n_used < _FEW_DATA
        doubt = has_pattern(residual, len(self.theta), self.pattern, some.n_used)
        doubt |= ~np.isfinite(cost) | (unsound & few_data)
        if strictly:
            doubt |= unsound | few_data
            doubt[explain_little(self.problem, some, cost)[0]] = True
        return sets[doubt & ~is_exact(cost, some.target)]

    def descend(self, sets: Array, theta: Array) -> Solution:
        pinned = None if self.open.all() else np.broadcast_to(~self.open[:, None], theta.shape)
        return fit(self.objective.take(sets), theta, _FROM_CANDIDATE, pinned=pinned, persist=False)

    def keep_better(self, sets: Array, runs: Solution, cost: Array) -> None:
        """End a round. It was idle unless it cut the cost by a tenth for over 1% of the sets."""
        gained = cost < 0.9 * self.cost[sets]
        self.idle_rounds = 0 if gained.mean() > 0.01 else self.idle_rounds + 1
        better = cost < self.cost[sets] * (1 - 1e-6)
        improved = sets[better]
        self.theta[:, improved] = runs.theta[:, better]
        self.cost[improved] = cost[better]
        # A run that is still going downhill goes on later, and is judged by its residuals.
        self.sound[improved] = ~runs.degenerate[better]

    def choose_twins(self, X: Array) -> None:
        """Put all fits into their plainest form, which is the same for every set."""
        sets = self.usable[np.isfinite(self.cost[self.usable])]
        if sets.size:
            some = self.objective.take(sets)
            theta = plainest_twins(some, self.theta[:, sets], self.open)
            self.theta[:, sets] = refitted_twins(some, theta, self.open, X)

    def as_starts(self, objective: Objective) -> Array:
        """Parameters for each set, from which the real `objective` can be minimised."""
        theta = conventional_twins(self.problem, objective, self.theta)
        return self.problem.space.to_params(made_feasible(objective, theta, self.linear))


def _breed_pool(search: StartSearch, shared: Objective, targets: Array, seeds: Array) -> Screen:
    """Candidates that suit these targets. `seeds` are points that suit others."""
    effort = search.effort
    unit = search.scales.y_range
    raw = targets[:_SETS_FOR_SCALES, : shared.n_data] / data_weights(search.problem, shared)
    n_children = (effort.n_generations + 1) * effort.n_children
    each = math.ceil((effort.n_draws + n_children) / len(raw))
    draws = [search.draw(each, DataScales(search.X, y)) for y in np.nan_to_num(raw)]
    fresh = search.rng.permutation(np.hstack(draws), axis=1)
    theta = np.hstack([seeds, fresh[:, : effort.n_draws]])
    for_children = fresh[:, effort.n_draws :]
    generations = split(n_children, effort.n_children) if search.drawn.any() else []
    for generation in generations:
        cost = Screen(shared, theta, search.linear, unit).costs_for_all(targets)
        # Each target chooses its own best candidates as parents.
        kept = max(min(_N_PARENTS // len(targets), theta.shape[1] - 1), 2)
        parents = theta[:, np.unique(np.argpartition(cost, kept, axis=1)[:, :kept])]
        theta = np.hstack([parents, search.breed(parents, for_children[:, generation], bias=1)])
    return Screen(shared, np.hstack([theta, seeds]), search.linear, unit)


def _search_together(fits: BestFits) -> None:
    """Each round breeds candidates for a sample of the sets in doubt, and offers them to all."""
    problem = fits.problem
    doubtful = fits.in_doubt(fits.usable, strictly=True)
    # Another loss needs the linear parameters even so, to make its starts feasible.
    needs_linear = not problem.loss.is_squared and not fits.linear.any()
    if not fits.usable.size or not (doubtful.size or needs_linear):
        return
    shared, targets = _with_one_noise(fits.objective, problem.data.order_of_values)
    search = StartSearch(problem, shared, fits.open)
    fits.linear = search.linear
    has_poles = False
    for number in range(MOST_ROUNDS):
        if not doubtful.size or fits.idle_rounds == MOST_IDLE_ROUNDS:
            break
        solved = np.setdiff1d(fits.usable, doubtful, assume_unique=True)
        lenders = search.rng.permutation(solved)[:_N_LENDERS]
        sample = search.rng.permutation(doubtful)[:_SAMPLED_SETS]
        seeds = np.where(fits.open[:, None], fits.theta[:, lenders], problem.start)
        pool = _breed_pool(search, shared, targets[sample], seeds)
        runs = fits.descend(doubtful, pool.best_for(targets[doubtful]))
        if number == 0:
            # Looking for poles is slow, so a few fits tell whether this model has any.
            few = np.hstack([runs.theta[:, :4], fits.theta[:, doubtful[:8]]])
            has_poles = bool((search.with_penalty(few, np.ones(few.shape[1])) > 1).any())
            if has_poles:
                fits.cost[doubtful] = search.with_penalty(
                    fits.theta[:, doubtful], fits.cost[doubtful]
                )
        cost = search.with_penalty(runs.theta, runs.cost) if has_poles else runs.cost
        fits.keep_better(doubtful, runs, cost)
        # Sets with few data always get a second round.
        doubtful = fits.in_doubt(doubtful, strictly=number == 0 and shared.n_data < _FEW_DATA)


def _learnt_starts(problem: Problem, objective: Objective) -> tuple[Array, Array]:
    """For each set the best of the fits to a sample of them; and which parameters are linear.

    The objective is a sum of squares.
    """
    sample = np.random.default_rng(0).choice(len(objective.target), _LEARNT_SETS, replace=False)
    fits = BestFits(problem, objective.take(sample), problem.start)
    _search_together(fits)
    fits.choose_twins(problem.data.X)
    lenders = fits.theta[:, fits.usable[fits.sound[fits.usable]]]
    lenders = np.where(fits.open[:, None], np.hstack([lenders, problem.start]), problem.start)
    shared, targets = _with_one_noise(objective, problem.data.order_of_values)
    linear = find_linear(shared, lenders[:, :_PROBED_LENDERS], fits.open)
    unit = amplitude_unit(np.median(np.abs(lenders[linear]), axis=1))
    # Like sets need few lenders: only those are kept that are the best for a set of another sample.
    cost = Screen(shared, lenders, linear, unit).costs_for_all(targets[sample - 1])
    kept = _covering(cost[np.isfinite(cost).any(axis=1)])
    return Screen(shared, lenders[:, kept], linear, unit).best_for(targets), linear


def _covering(cost: Array) -> list[int]:
    """Few columns, among which each row has one that is nearly as good as its best."""
    serves = cost <= _NEARLY_AS_GOOD * np.abs(cost.min(axis=1, keepdims=True))
    kept = [cost.shape[1] - 1]
    while len(serves := serves[~serves[:, kept[-1]]]):
        kept.append(int(serves.sum(axis=0).argmax()))
    return kept


def starts_for_batch(problem: Problem, objective_of: Callable[[Problem], Objective]) -> Array:
    """Theta for each set of the objective, for a model that can be batched."""
    natural = in_natural_units(problem)
    objective = objective_of(natural)
    with problem.model.exploring(natural.space.start, 0):
        if len(objective.target) < _LEAST_TO_LEARN:
            fits = BestFits(natural, objective, natural.start)
        else:
            squares = as_squares(natural, objective)
            start, linear = _learnt_starts(natural, squares)
            fits = BestFits(natural, squares, start, _AFTER_LEARNING)
            fits.linear = linear
        _search_together(fits)
        fits.choose_twins(problem.data.X)
        params = fits.as_starts(objective)
    return problem.space.to_theta(params)
