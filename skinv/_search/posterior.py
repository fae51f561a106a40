"""The posterior density of a Problem, and where to start chains on it."""

from collections.abc import Callable

import numpy as np

from .._data.losses import Absolute
from .._newton.engine import Settings
from .._newton.fitting import fit
from .._newton.solution import Solution
from .._newton.uncertainty import Uncertainty
from .._nonlinear.objective import Objective
from .._nonlinear.problem import Problem
from .._progress import Progress
from .._starts.local import fit_locally
from .._typing import Array
from .driver import open_sides
from .landscape import Landscape
from .multistart import find_minima

_N_STARTS = 48
# A mode this much higher in energy holds about a thousandth of the probability.
_NEGLIGIBLE_MODE = 14.0
_TINY = 1e-300


def find_modes(problem: Problem, linear: Array, rng: np.random.Generator) -> tuple[Solution, Array]:
    """The best minimum, and all that were found: over the box if there is one."""
    objective, start = problem.objective(), problem.start
    modes = np.empty((len(start), 0))
    if not open_sides(problem, linear).any() and not linear.all():
        landscape = Landscape(objective, start, linear, Progress(), start)
        modes = find_minima(landscape, rng, _N_STARTS, Settings(tol=1e-6)).theta
        start, modes = modes[:, :1], modes[:, 1:]
    elif problem.space.origin is not None:
        found = fit_locally(problem, Settings(), Progress())
        start = problem.space.to_theta(found.problem.space.to_params(found.solution.theta))
    best = fit(objective, start, Settings(), linear=linear)
    if best.cost[0] == np.inf:
        problem.check_start()
    return best, np.hstack([best.theta, modes])


def energy_function(problem: Problem, noise_level: float) -> Callable[[Array], Array]:
    """-2 log posterior in theta, which is flat in the logarithm of a log parameter."""
    objective = problem.objective()
    # With density 1/s for an unknown noise level s, integrating it out leaves a power of the cost.
    exponent = objective.target.shape[1] * (2 if isinstance(problem.loss, Absolute) else 1)
    marginal = not problem.noise_is_known and isinstance(problem.loss, Absolute | None)
    variance = 1.0 if problem.noise_is_known else noise_level**2

    def energy(theta: Array) -> Array:
        cost = _cost_inside(objective, theta)
        return exponent * np.log(cost + _TINY) if marginal else cost / variance

    return energy


def _cost_inside(objective: Objective, theta: Array) -> Array:
    if objective.is_bounded:
        outside = (theta < objective.lower) | (theta > objective.upper)
        if outside.any():
            cost, inside = np.full(theta.shape[1], np.inf), ~outside.any(axis=0)
            if inside.any():
                cost[inside] = objective.energy(theta[:, inside])
            return cost
    return objective.energy(theta)


def first_shape(objective: Objective, theta: Array, errors: Uncertainty) -> Array:
    """A root of the covariance from the linearisation, or the box where that says little."""
    stderr, width = errors.stderr[:, 0], (objective.upper - objective.lower)[:, 0]
    if ((stderr > 0) & (stderr < width)).all():
        return errors.root[:, :, 0] * np.sqrt(errors.dispersion[0])
    size = np.where(theta == 0, 1, np.abs(theta))[:, 0]
    fallback = np.where(np.isfinite(width), width / 4, size)
    return np.diag(np.where(stderr < width, np.maximum(stderr, 1e-15 * size), fallback))


def scatter_chains(
    energy: Callable[[Array], Array],
    modes: Array,
    shape: Array,
    n_chains: int,
    rng: np.random.Generator,
) -> Array:
    """Starts around every mode that matters, wider than the posterior, so that R-hat can tell."""
    levels = energy(modes)
    modes = modes[:, levels <= levels[0] + _NEGLIGIBLE_MODE]
    centres = modes[:, np.arange(n_chains) % modes.shape[1]]
    theta, waiting = centres.copy(), np.ones(n_chains, dtype=bool)
    for attempt in range(20):
        trial = centres + 2 * 0.7**attempt * shape @ rng.standard_normal(centres.shape)
        placed = waiting & (energy(trial) < levels[0] + 30 * len(theta))
        theta[:, placed], waiting = trial[:, placed], waiting & ~placed
        if not waiting.any():
            break
    return theta
