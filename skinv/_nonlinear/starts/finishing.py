"""Making found points fit to start from."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from skinv._core.reductions import row_norm
from skinv._core.typing import EPS, Array
from skinv._nonlinear.local.fitting import fit
from skinv._nonlinear.local.solution import Settings
from skinv._nonlinear.problem.objective import Objective, cost_of_rounding
from skinv._nonlinear.problem.problem import Problem

from .screening import Screen

_TWIN = Settings(max_iter=8, tol=1e-3, exact=False, scouting=True)


def plainest_twins(objective: Objective, theta: Array, open_: Array) -> Array:
    """Of the points with the same curve, those with positive widths and phases within a turn."""
    theta, indices = theta.copy(), np.flatnonzero(open_)
    singles = [[index] for index in indices]
    pairs = [list(pair) for pair in itertools.combinations(indices[(theta[indices] < 0).any(1)], 2)]

    def try_change(rows: Array, which: Any, values: Array, tol: Any = 1e-5) -> None:
        twin = theta[:, rows]
        twin[which] = values
        inside = ((twin >= objective.lower) & (twin <= objective.upper)).all(axis=0)
        if inside.any():
            rows, twin, some = rows[inside], twin[:, inside], objective.take(rows[inside])
            curve, other = some.values(np.stack([theta[:, rows], twin], axis=1))
            same = row_norm(other - curve) <= np.broadcast_to(tol, inside.shape)[inside] * row_norm(
                curve
            )
            theta[:, rows[same]] = twin[:, same]

    for which in singles + pairs:
        rows = np.flatnonzero((theta[which] < 0).all(axis=0))
        try_change(rows, which, -theta[which][:, rows])
    for which in singles:
        rows = np.flatnonzero((np.abs(theta[which[0]]) > np.pi) & (np.abs(theta[which[0]]) < 1e13))
        # One row tells whether this is a phase.
        for some in (rows[:1], rows[1:]):
            phase = theta[which][:, some]
            # A huge phase has lost digits, and so has its curve.
            tol = np.maximum(EPS * np.abs(phase[0]), 1e-5)
            try_change(some, which, (phase + np.pi) % (2 * np.pi) - np.pi, tol)
            if not some.size or abs(theta[which[0], some[0]]) > np.pi:
                break
    return theta


def made_feasible(objective: Objective, theta: Array, linear: Array) -> Array:
    """A loss such as Poisson's may forbid a dip below zero, which a raised level mends."""
    if not objective.loss.sets_noise or not linear.any():
        return theta
    if not (rows := np.flatnonzero(objective.energy(theta) == np.inf)).size:
        return theta
    some, here = objective.take(rows), theta[:, rows]
    size = np.abs(some.target[:, : some.n_data]).max(axis=1)
    trials = [np.where(linear[:, None], np.abs(here), here)]
    for lift in np.eye(len(theta))[linear, :, None]:
        trials += [here + share * size * lift for share in (1e-3, 1e-2, 0.1, 1)]
    stacked = np.clip(np.stack(trials, axis=1), some.lower[:, None], some.upper[:, None])
    theta = theta.copy()
    theta[:, rows] = stacked[:, some.energy(stacked).argmin(axis=0), np.arange(len(rows))]
    return theta


def _moves(theta: Array, drawn: Array, gap: float) -> Iterator[tuple[list[int], Array, Array]]:
    """Parameters that may have a plainer twin: their places, the problems, and the new values."""
    for index in np.flatnonzero(drawn).tolist():
        value = theta[index]
        yield [index], value < 0, -value[None]
        # As an angular frequency, a frequency and a period, folded below what the points resolve.
        for turn, power in ((2 * np.pi, 1), (1, 1), (1, -1)):
            cycles = np.abs(value) ** power * gap / turn
            folded = (np.abs(cycles - np.round(cycles)) * turn / gap) ** power
            yield [index], cycles > 0.5, folded[None]
    for pair in map(list, itertools.combinations(np.flatnonzero(drawn).tolist(), 2)):
        yield pair, (theta[pair[0]] > 0) & (theta[pair[0]] < theta[pair[1]]), theta[pair[::-1]]


def refitted_twins(
    objective: Objective, theta: Array, open_: Array, linear: Array, X: Array
) -> Array:
    """Twins that need the other parameters fitted again, so that every data set gets the same one.

    A parameter is made positive, a frequency loses its alias, and of two rates that can change
    places the first is the larger.
    """
    gaps = np.diff(np.unique(X[:, 0]))
    gap, drawn = gaps.min() if gaps.size else np.nan, open_ & ~linear
    theta, cost = theta.copy(), objective.energy(theta)

    def attempt(trials: list[tuple[list[int], Array, Array]]) -> tuple[Array, Array]:
        rows = np.concatenate([rows for _, rows, _ in trials])
        start, pinned, done = theta[:, rows], np.tile(~open_[:, None], len(rows)), 0
        for places, some, values in trials:
            part, done = slice(done, done + len(some)), done + len(some)
            start[places, part], pinned[places, part] = values[:, some], True
        chosen = objective.take(rows)
        inside = ((start >= chosen.lower) & (start <= chosen.upper)).all(axis=0)
        start = np.where(inside, start, theta[:, rows])
        start = Screen(chosen, start, linear, np.abs(theta[linear]).max(initial=0) or 1.0).fit(
            chosen.target
        )[0]
        runs = fit(chosen, start, _TWIN, pinned=pinned, persist=False)
        return runs.theta, inside & (
            runs.cost <= cost[rows] * (1 + 1e-3) + cost_of_rounding(chosen.take(slice(1)))
        )

    # One problem tells whether the model has such a symmetry.
    probes = [(p, np.flatnonzero(w)[:1], v) for p, w, v in _moves(theta, drawn, gap)]
    if not (tried := [number for number, probe in enumerate(probes) if probe[1].size]):
        return theta
    for number in np.compress(attempt([probes[k] for k in tried])[1], tried):
        places, wanted, values = list(_moves(theta, drawn, gap))[number]
        if (rows := np.flatnonzero(wanted)).size:
            found, same = attempt([(places, rows, values)])
            theta[:, rows[same]] = found[:, same]
    return theta


def conventional_twins(problem: Problem, objective: Objective, theta: Array) -> Array:
    """The twins that a ready-made model prefers, unless the user's start or bounds differ."""
    space, conventional = problem.space, getattr(problem.model.function, "_conventional", None)
    if conventional is None or space.origin is None:
        return theta
    twin = space.to_theta(conventional(space.to_params(theta), space.names))
    twin = np.where(space.not_given()[:, None], twin, theta)
    inside = ((twin >= objective.lower) & (twin <= objective.upper)).all(axis=0)
    twin = np.where(inside, twin, theta)
    curve, other = objective.values(np.stack([theta, twin], axis=1))
    return np.where(row_norm(other - curve) <= 1e-7 * row_norm(curve), twin, theta)
