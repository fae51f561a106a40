"""Choosing among twins: different parameters that give the same curve.

A search lands on any of them by chance, such as a negative width or a phase of many turns. Users
expect the plainest, and the same one for every data set.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skinv._core.reductions import row_norm
from skinv._core.typing import EPS, Array
from skinv._nonlinear.local.fitting import fit
from skinv._nonlinear.local.solution import Settings
from skinv._nonlinear.problem.objective import Objective, cost_of_rounding
from skinv._nonlinear.problem.problem import Problem

from .screening import Screen, amplitude_unit

_TWIN = Settings(max_iter=8, tol=1e-3, exact=False, rough_only=True)
_SAME_CURVE = 1e-5
# Beyond this, a float no longer holds the fraction of a turn.
_LARGEST_PHASE = 1e13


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
    """A change that may lead to a plainer twin."""

    places: list[int]  # the parameters that change
    sets: Array  # the data sets that it applies to
    values: Array  # the new values, with a column for every data set


def _moves(theta: Array, nonlinear: Array, spacing: float) -> Iterator[_Move]:
    indices = np.flatnonzero(nonlinear).tolist()
    for index in indices:
        value = theta[index]
        yield _Move([index], np.flatnonzero(value < 0), -value[None])
        # As an angular frequency, a frequency and a period, folded below Nyquist's limit.
        for turn, power in ((2 * np.pi, 1), (1, 1), (1, -1)):
            cycles = np.abs(value) ** power * spacing / turn
            folded = (np.abs(cycles - np.round(cycles)) * turn / spacing) ** power
            yield _Move([index], np.flatnonzero(cycles > 0.5), folded[None])
    for first, second in itertools.combinations(indices, 2):
        ascending = (theta[first] > 0) & (theta[first] < theta[second])
        yield _Move([first, second], np.flatnonzero(ascending), theta[[second, first]])


def refitted_twins(
    objective: Objective, theta: Array, open_: Array, linear: Array, X: Array
) -> Array:
    """Twins that need the other parameters fitted again, so that every data set gets the same one.

    A parameter is made positive, a frequency loses its alias, and of two rates that can change
    places the first is the larger.
    """
    gaps = np.diff(np.unique(X[:, 0]))
    spacing = gaps.min() if gaps.size else np.nan
    nonlinear = open_ & ~linear
    theta = theta.copy()
    cost = objective.energy(theta)

    def refit(moves: list[_Move]) -> tuple[Array, Array]:
        """Theta after each move and a fit of the other parameters, and whether it fits as well."""
        sets = np.concatenate([move.sets for move in moves])
        start = theta[:, sets]
        pinned = np.tile(~open_[:, None], len(sets))
        done = 0
        for move in moves:
            columns = slice(done, done + len(move.sets))
            start[move.places, columns] = move.values[:, move.sets]
            pinned[move.places, columns] = True
            done = columns.stop
        chosen = objective.take(sets)
        inside = _within_bounds(chosen, start)
        start = np.where(inside, start, theta[:, sets])
        start = Screen(chosen, start, linear, amplitude_unit(theta[linear])).fit(chosen.target)[0]
        runs = fit(chosen, start, _TWIN, pinned=pinned, persist=False)
        allowed = cost[sets] * (1 + _TWIN.tol) + cost_of_rounding(chosen.take(slice(1)))
        return runs.theta, inside & (runs.cost <= allowed)

    # One data set tells whether the model has such a symmetry.
    probes = {
        number: move._replace(sets=move.sets[:1])
        for number, move in enumerate(_moves(theta, nonlinear, spacing))
        if move.sets.size
    }
    if not probes:
        return theta
    is_symmetry = refit(list(probes.values()))[1]
    for number in itertools.compress(probes, is_symmetry):
        # Earlier moves have changed theta, so this one is worked out again.
        move = list(_moves(theta, nonlinear, spacing))[number]
        if move.sets.size:
            found, same = refit([move])
            theta[:, move.sets[same]] = found[:, same]
    return theta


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
