"""Many Newton runs at once, and the distinct minima that they reach."""

from dataclasses import dataclass, replace

import numpy as np

from skinv._core.parallel import split
from skinv._core.typing import Array
from skinv._nonlinear.local.fitting import fit
from skinv._nonlinear.local.projection import find_linear
from skinv._nonlinear.local.solution import Settings, Solution
from skinv._nonlinear.problem.objective import Objective, cost_of_rounding
from skinv._nonlinear.starts.local import MOST_SEARCHED

from .landscape import Landscape

_SCREENED_PER_START = 16
# Longer runs take 16% more evaluations, and solve no more NIST problems.
_ITERATIONS_PER_RUN = 50
# Far from any simple fraction, so that the point between two aliases is no minimum itself.
_BETWEEN = 0.381966


@dataclass
class Minima:
    """Columns of theta, best first, and for each start the index of its minimum or -1."""

    theta: Array
    cost: Array
    starts: Array
    basins: Array


def run_from(landscape: Landscape, theta: Array, settings: Settings) -> Solution:
    """Short Newton runs from these points, which lack the linear parameters."""
    starts = landscape.complete(theta)
    short = replace(settings, max_iter=min(settings.max_iter, _ITERATIONS_PER_RUN), exact=False)
    runs = fit(landscape.whole, starts, short, linear=landscape.linear, persist=False)
    landscape.offer(runs.theta, runs.cost)
    return runs


def _group(objective: Objective, runs: Solution) -> tuple[Array, Array]:
    """Runs share a minimum if they end at the same cost, with no hill between them."""
    basins = np.full(len(runs.cost), -1)
    heads: list[int] = []  # the best run of each minimum
    rounding = cost_of_rounding(objective)
    waiting = np.argsort(runs.cost, kind="stable")
    sound = runs.converged & np.isfinite(runs.cost)
    sound[waiting[0]] = True
    waiting = waiting[sound[waiting]]
    while waiting.size:
        head = waiting[0]
        # A thousandth of one datum's share is far below anything that the data can tell apart.
        ceiling = runs.cost[head] + 1e-3 * abs(runs.cost[head]) / objective.n_data + rounding
        level = waiting[runs.cost[waiting] <= ceiling]
        origin = runs.theta[:, [head]]
        between = origin + _BETWEEN * (runs.theta[:, level] - origin)
        no_hill = objective.energy(between) <= ceiling
        basins[level[no_hill]] = len(heads)
        basins[head] = len(heads)
        heads.append(head)
        waiting = waiting[basins[waiting] < 0]
    return np.array(heads), basins


def _screened_per_start(landscape: Landscape) -> int:
    """A wide box is covered in two ways, so it gets more points where they cost little.

    Without them, 1 of 30 textbook models in a wide box is missed.
    """
    batches = landscape.whole.batches
    points = landscape.best.theta.repeat(3, axis=1)
    points[~landscape.linear] = landscape.to_theta(np.tile([0.2, 0.5, 0.7], (landscape.size, 1)))
    if not landscape.is_wide or landscape.whole.integrates or batches is None:
        return _SCREENED_PER_START
    return _SCREENED_PER_START * (4 if batches(points) else 1)


def _variations(landscape: Landscape, rng: np.random.Generator, count: int) -> Array:
    """The best point with a parameter or two drawn afresh: the others are often right already.

    Amplitudes are solved for, since a term that moves to its right place needs another one.
    Without that, 2 of 30 textbook models in a wide box are missed.
    """
    whole = landscape.whole
    best = landscape.best.theta
    linear = landscape.linear
    if whole.loss.is_squared and len(best) <= MOST_SEARCHED and not linear.any():
        linear = find_linear(whole, landscape.to_theta(rng.random((len(best), 12))), ~linear)
    view = Landscape(whole, best, linear, landscape.progress) if not linear.all() else landscape
    redrawn = rng.random((view.size, count)) < 0.5 / view.size
    redrawn[np.arange(count) % view.size, np.arange(count)] = True
    fresh = rng.random((*redrawn.shape, _screened_per_start(view)))
    unit = np.where(redrawn[..., None], fresh, view.to_unit(best[~view.linear])[..., None])
    cost = view.at_unit(unit.reshape(view.size, -1)).reshape(count, -1)
    chosen = view.to_theta(unit[:, np.arange(count), cost.argmin(axis=1)])
    return view.complete(chosen)[~landscape.linear]


def find_minima(
    landscape: Landscape,
    rng: np.random.Generator,
    n_starts: int,
    settings: Settings,
) -> Minima:
    # A third of the starts cover the box blindly, and a third are the best of a larger sample.
    # The rest vary the best result so far, in two rounds.
    blind = (n_starts + 2) // 3
    screened = (n_starts + 1) // 3
    varied = n_starts // 3
    sample, cost = landscape.seeds(rng, _screened_per_start(landscape) * n_starts)
    promising = blind + np.argsort(cost[blind:], kind="stable")
    theta = landscape.to_theta(sample[:, np.r_[:blind, promising[:screened]]])
    starts = landscape.complete(theta)
    runs = run_from(landscape, theta, settings)
    for part in split(varied, (varied + 1) // 2):
        theta = _variations(landscape, rng, part.stop - part.start)
        starts = np.hstack([starts, landscape.complete(theta)])
        runs = runs.joined(run_from(landscape, theta, settings))
    landscape.best.n_iter[0] = runs.n_iter.max()
    landscape.best.status[0] = runs.status[runs.cost.argmin()]
    heads, basins = _group(landscape.whole, runs)
    return Minima(runs.theta[:, heads], runs.cost[heads], starts, basins)
