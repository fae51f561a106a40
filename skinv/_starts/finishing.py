"""Making found points fit to start from."""

import itertools
from typing import Any

import numpy as np

from .._data.losses import Poisson, UserLoss
from .._nonlinear.objective import Objective, row_norm
from .._typing import Array


def plainest_twins(objective: Objective, theta: Array, open_: Array) -> Array:
    """Of the points with the same curve, those with positive widths and phases within a turn."""
    theta, indices = theta.copy(), np.flatnonzero(open_)
    singles = [[index] for index in indices]
    pairs = [list(pair) for pair in itertools.combinations(indices[(theta[indices] < 0).any(1)], 2)]

    def try_change(rows: Array, which: Any, values: Array) -> None:
        twin = theta[:, rows]
        twin[which] = values
        inside = ((twin >= objective.lower) & (twin <= objective.upper)).all(axis=0)
        if inside.any():
            rows, twin, some = rows[inside], twin[:, inside], objective.take(rows[inside])
            curve, other = some.values(np.stack([theta[:, rows], twin], axis=1))
            same = row_norm(other - curve) <= 1e-9 * row_norm(curve)
            theta[:, rows[same]] = twin[:, same]

    for which in singles + pairs:
        rows = np.flatnonzero((theta[which] < 0).all(axis=0))
        try_change(rows, which, -theta[which][:, rows])
    for which in singles:
        rows = np.flatnonzero((np.abs(theta[which[0]]) > np.pi) & (np.abs(theta[which[0]]) < 1e7))
        # One row tells whether this is a phase.
        for some in (rows[:1], rows[1:]):
            try_change(some, which, (theta[which][:, some] + np.pi) % (2 * np.pi) - np.pi)
            if not some.size or abs(theta[which[0], some[0]]) > np.pi:
                break
    return theta


def made_feasible(objective: Objective, theta: Array, linear: Array) -> Array:
    """A loss such as Poisson's may forbid a dip below zero, which a raised level mends."""
    if not isinstance(objective.loss, Poisson | UserLoss) or not linear.any():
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
