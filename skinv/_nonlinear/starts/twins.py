"""Choosing among twins: different parameters that give the same curve.

A search lands on any of them by chance, such as a negative width or a phase of many turns. Users
expect the plainest, and the same one for every data set.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from skinv._core.reductions import row_norm
from skinv._core.typing import EPS, Array
from skinv._nonlinear.local.fitting import fit
from skinv._nonlinear.local.projection import find_linear
from skinv._nonlinear.local.solution import Settings
from skinv._nonlinear.problem.objective import Objective, cost_of_rounding
from skinv._nonlinear.problem.problem import Problem

from .screening import Screen, amplitude_unit

_TWIN = Settings(max_iter=15, tol=1e-3, exact=False, rough_only=True)
_SAME_CURVE = 1e-5
# Beyond this, a float no longer holds the fraction of a turn.
_LARGEST_PHASE = 1e13
# So many passes of exchanges sort up to four terms.
_SORTING_PASSES = 3
_SAMPLED_SETS = 200


def _within_bounds(objective: Objective, theta: Array) -> Array:
    inside = np.asarray(((theta >= objective.lower) & (theta <= objective.upper)).all(axis=0))
    return inside & objective.constraints.hold_at(theta) if objective.constraints else inside


def _same_curve(objective: Objective, theta: Array, other: Array, tol: Array | float) -> Array:
    curve, other_curve = objective.values(np.stack([theta, other], axis=1))
    return row_norm(other_curve - curve) <= tol * row_norm(curve)


def plainest_twins(objective: Objective, theta: Array, open_: Array) -> Array:
    """Of the points with the same curve, those with positive widths and phases within a turn."""
    theta = theta.copy()

    def change_if_same(sets: Array, places: list[int], values: Array, tol: Array | float) -> None:
        twin = theta[:, sets]
        twin[places] = values
        inside = _within_bounds(objective, twin)
        if not inside.any():
            return
        sets, twin = sets[inside], twin[:, inside]
        tol = np.broadcast_to(tol, inside.shape)[inside]
        same = _same_curve(objective.take(sets), theta[:, sets], twin, tol)
        theta[:, sets[same]] = twin[:, same]

    # Signs change alone, as a width's does, or in pairs, as in a * sin(w * x).
    negative = np.flatnonzero(open_ & (theta < 0).any(axis=1)).tolist()
    for count in (1, 2):
        for places in map(list, itertools.combinations(negative, count)):
            sets = np.flatnonzero((theta[places] < 0).all(axis=0))
            change_if_same(sets, places, -theta[places][:, sets], _SAME_CURVE)

    for index in np.flatnonzero(open_).tolist():
        size = np.abs(theta[index])
        beyond = np.flatnonzero((size > np.pi) & (size < _LARGEST_PHASE))
        # The first set tells whether this parameter is a phase.
        for sets in (beyond[:1], beyond[1:]):
            phase = theta[index, sets]
            # A huge phase has lost digits, and so has its curve.
            tol = np.maximum(EPS * np.abs(phase), _SAME_CURVE)
            change_if_same(sets, [index], (phase + np.pi) % (2 * np.pi) - np.pi, tol)
            if not sets.size or abs(theta[index, sets[0]]) > np.pi:
                break
    return theta


class _Move(NamedTuple):
    """A change of a parameter or two, which may lead to a twin once the others are fitted again."""

    places: list[int]
    change: Callable[[Array], Array]  # from their values to the new ones
    is_wanted: Callable[[Array], Array]  # from their values to whether the twin would be plainer


def _moves(nonlinear: Array, spacing: float, only_aliases: bool = False) -> Iterator[_Move]:
    """A change of sign, folding a frequency below Nyquist's limit, and an exchange."""

    def cycles(values: Array, turn: float, power: int) -> Array:
        return np.abs(values) ** power * spacing / turn

    def folded(turn: float, power: int, values: Array) -> Array:
        count = cycles(values, turn, power)
        return (np.abs(count - np.round(count)) * turn / spacing) ** power

    def is_alias(turn: float, power: int, values: Array) -> Array:
        return cycles(values[0], turn, power) > 0.5

    indices = np.flatnonzero(nonlinear).tolist()
    for index in indices:
        if not only_aliases:
            yield _Move([index], np.negative, lambda values: values[0] < 0)
        # As an angular frequency, a frequency and a period.
        for turn, power in ((2 * np.pi, 1), (1, 1), (1, -1)) if spacing else ():
            yield _Move([index], partial(folded, turn, power), partial(is_alias, turn, power))
    for pair in () if only_aliases else itertools.combinations(indices, 2):
        yield _Move(list(pair), np.flipud, lambda values: (values[0] > 0) & (values[0] < values[1]))


class _Symmetries:
    """Tries moves on many data sets. The objective is a sum of squares, and theta its minima."""

    def __init__(self, objective: Objective, theta: Array, open_: Array):
        self.objective = objective
        self.open = open_
        self.theta = theta
        # A typical set tells which symmetries the model has.
        sample = np.arange(0, theta.shape[1], theta.shape[1] // _SAMPLED_SETS + 1)
        cost = self.cost_of(sample)
        self.typical = sample[np.argsort(cost)[[max(np.isfinite(cost).sum() - 1, 0) // 2]]]
        self.linear = find_linear(objective.take(self.typical), theta[:, self.typical], open_)

    def cost_of(self, sets: Array) -> Array:
        some = self.objective.take(sets)
        return some.cost(some.quick_values(self.theta[:, sets]))

    def refit(self, theta: Array, trials: list[tuple[_Move, Array]]) -> tuple[Array, Array, Array]:
        """For each move and each of its sets: the result, and whether that fits as well.

        The last array has the cost before all but the linear parameters were fitted again.
        """
        sets = np.concatenate([own for _, own in trials])
        start = theta[:, sets]
        pinned = np.tile(~self.open[:, None], len(sets))
        done = 0
        for move, own in trials:
            columns = slice(done, done + len(own))
            start[move.places, columns] = move.change(start[move.places, columns])
            pinned[move.places, columns] = True
            done = columns.stop
        chosen = self.objective.take(sets)
        inside = _within_bounds(chosen, start)
        start = np.where(inside, start, theta[:, sets])
        unit = amplitude_unit(theta[self.linear][:, self.typical])
        start, first_cost = Screen(chosen, start, self.linear, unit).fit(chosen.target)
        runs = fit(chosen, start, _TWIN, pinned=pinned, persist=False)
        allowed = self.cost_of(sets) * (1 + _TWIN.tol) + cost_of_rounding(chosen.take(slice(1)))
        return runs.theta, inside & (runs.cost <= allowed) & (allowed < np.inf), first_cost


def refitted_twins(
    objective: Objective, theta: Array, open_: Array, X: Array, only_aliases: bool = False
) -> Array:
    """Twins that need the other parameters fitted again, so that every data set gets the same one.

    A parameter is made positive, a frequency loses its alias, and of two rates that can change
    places the first is the larger.
    """
    symmetries = _Symmetries(objective, theta, open_)
    gaps = np.diff(np.unique(X[:, 0]))
    # An ODE is too slow at the frequency of an alias for a search to end there.
    spacing = gaps.min() if gaps.size and not objective.integrates else 0
    if spacing and abs((n_gaps := gaps.sum() / spacing) - round(n_gaps)) < 1e-6:
        # A far alias needs every digit of the spacing, and one gap has lost some to rounding.
        spacing = np.ptp(X[:, 0]) / round(n_gaps)
    moves = list(_moves(open_ & ~symmetries.linear, spacing, only_aliases))
    theta = theta.copy()

    def wanting(move: _Move, theta: Array) -> Array:
        return np.flatnonzero(move.is_wanted(theta[move.places]))

    # One data set tells whether the model has such a symmetry.
    probes = [(move, sets[:1]) for move in moves if (sets := wanting(move, theta)).size]
    if not probes:
        return theta
    moves = list(
        itertools.compress((move for move, _ in probes), symmetries.refit(theta, probes)[1])
    )
    before = theta.copy()
    for move in moves:
        if len(move.places) == 1 and (sets := wanting(move, theta)).size:
            found, same, _ = symmetries.refit(theta, [(move, sets)])
            theta[:, sets[same]] = found[:, same]
    if any(len(move.places) == 2 for move in moves):
        theta = _in_order(symmetries, theta)
    return theta if (theta == before).all() else plainest_twins(objective, theta, open_)


def _in_order(symmetries: _Symmetries, theta: Array) -> Array:
    """With interchangeable terms sorted by the parameter that tells them apart best.

    Two peaks can be exchanged by their centres or by their widths, and the two orders may differ.
    """
    moves = [m for m in _moves(symmetries.open & ~symmetries.linear, 0) if len(m.places) == 2]
    _, is_symmetry, weights = symmetries.refit(theta, [(m, symmetries.typical) for m in moves])
    moves = list(itertools.compress(moves, is_symmetry))
    # An exchange that spoils the curve more, before the others follow, counts for more.
    weights = np.nan_to_num(weights[is_symmetry], posinf=1e300) + 1e-300

    def disorder(theta: Array) -> Array:
        return weights @ np.array([move.is_wanted(theta[move.places]) for move in moves])

    for _ in range(_SORTING_PASSES if moves else 0):
        before = disorder(theta)
        for move in moves:
            if (sets := np.flatnonzero(move.is_wanted(theta[move.places]))).size:
                found, same, _ = symmetries.refit(theta, [(move, sets)])
                same &= disorder(found) < disorder(theta[:, sets])
                theta[:, sets[same]] = found[:, same]
        if (disorder(theta) == before).all():
            break
    return theta


def all_twins(objective: Objective, theta: Array) -> list[Array]:
    """Theta after each change of sign or exchange; unchanged where that fits less well."""
    open_ = np.ones(len(theta), dtype=bool)
    symmetries = _Symmetries(objective, theta, open_)
    moves = list(_moves(~symmetries.linear, 0))
    if not moves:
        return []
    is_symmetry = symmetries.refit(theta, [(move, symmetries.typical) for move in moves])[1]
    twins = []
    for move in itertools.compress(moves, is_symmetry):
        found, same, _ = symmetries.refit(theta, [(move, np.arange(theta.shape[1]))])
        twins.append(np.where(same, found, theta))
    return twins


def conventional_twins(problem: Problem, objective: Objective, theta: Array) -> Array:
    """The twins that a ready-made model prefers, unless the user's start or bounds differ."""
    space = problem.space
    conventional = getattr(problem.model.function, "_conventional", None)
    if conventional is None or space.origin is None:
        return theta
    twin = space.to_theta(conventional(space.to_params(theta), space.names))
    twin = np.where(space.not_given()[:, None], twin, theta)
    twin = np.where(_within_bounds(objective, twin), twin, theta)
    return np.where(_same_curve(objective, theta, twin, 1e-7), twin, theta)
