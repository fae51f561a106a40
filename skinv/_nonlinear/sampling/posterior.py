"""The posterior density of a Problem, and where to start chains on it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from skinv._core.progress import Progress
from skinv._core.reductions import row_norm
from skinv._core.typing import Array
from skinv._nonlinear.local.fitting import fit
from skinv._nonlinear.local.solution import Settings, Solution
from skinv._nonlinear.noise.weighing import Weighing
from skinv._nonlinear.problem.objective import Objective
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.errors import Uncertainty, assess
from skinv._nonlinear.results.noise_fit import linearise
from skinv._nonlinear.search.driver import open_sides
from skinv._nonlinear.search.landscape import Landscape
from skinv._nonlinear.search.multistart import find_minima
from skinv._nonlinear.starts.local import fit_locally

from .mixture import Mixture

# -2 log posterior for each column of theta, but for a constant.
Energy = Callable[[Array], Array]

_N_STARTS = 48
# A mode this much higher in energy matters only if it is very much wider.
_NEGLIGIBLE_MODE = 25.0
_MOST_MODES = 16
# Each costs a pass over the residuals at every step. So many hold nearly all of the posterior.
_MOST_NOISE_HYPOTHESES = 16
_TINY = 1e-300


def find_modes(problem: Problem, linear: Array, rng: np.random.Generator) -> tuple[Solution, Array]:
    """The best minimum, and all that were found: over the box if there is one."""
    objective = problem.objective()
    start = problem.start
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


def energy_function(problem: Problem, noise_level: float) -> Energy:
    """-2 log posterior in theta, which is flat in the logarithm of a log parameter."""
    objective = problem.objective()
    # With density 1/s for an unknown noise level s, integrating it out leaves a power of the cost.
    degree = problem.loss.degree
    marginal = not problem.noise_is_known and degree is not None
    exponent = 2 * objective.target.shape[1] / (degree or 2)
    variance = 1.0 if problem.noise_is_known else noise_level**2

    def energy(theta: Array) -> Array:
        cost = _inside(objective.energy, objective, theta)
        return exponent * np.log(cost + _TINY) if marginal else cost / variance

    return energy


def energy_over_noise(problem: Problem, theta: Array) -> Energy:
    """The same with the noise summed over its hypotheses, as they are at the solution `theta`."""
    objective = problem.objective()
    part = linearise(problem, objective, theta)[0]
    weighing = Weighing([part], problem.noise_kinds, problem.noise_is_known)
    priors, filters = zip(*weighing.likeliest(_MOST_NOISE_HYPOTHESES))
    constants = [noise.log_determinant() - 2 * prior for prior, noise in zip(priors, filters)]

    def energy(points: Array) -> Array:
        residual = objective.target - objective.values(points)
        of_data, of_prior = np.split(residual, [objective.n_data], axis=1)
        cost = np.array([row_norm(noise.whiten(of_data)) ** 2 for noise in filters])
        cost += row_norm(of_prior) ** 2
        if not problem.noise_is_known:
            cost = residual.shape[1] * np.log(cost + _TINY)
        total = -2 * np.logaddexp.reduce(-(cost + constants) / 2, axis=0)
        return np.where(np.isnan(total), np.inf, total)

    return partial(_inside, energy, objective)


def _inside(energy: Energy, objective: Objective, theta: Array) -> Array:
    """The energy, which is infinite outside the bounds. The model is not called there."""
    if not objective.is_bounded:
        return energy(theta)
    outside = (theta < objective.lower) | (theta > objective.upper)
    if not outside.any():
        return energy(theta)
    inside = ~outside.any(axis=0)
    cost = np.full(theta.shape[1], np.inf)
    if inside.any():
        cost[inside] = energy(theta[:, inside])
    return cost


def _covariance_root(objective: Objective, theta: Array, errors: Uncertainty) -> Array:
    """A root of the covariance from the linearisation, or the box where that says little."""
    stderr = errors.stderr[:, 0]
    width = (objective.upper - objective.lower)[:, 0]
    if ((stderr > 0) & (stderr < width)).all():
        return errors.root[:, :, 0] * np.sqrt(errors.dispersion[0])
    size = np.where(theta == 0, 1, np.abs(theta))[:, 0]
    fallback = np.where(np.isfinite(width), width / 4, size)
    return np.diag(np.where(stderr < width, np.maximum(stderr, 1e-15 * size), fallback))


def around_modes(problem: Problem, energy: Energy, modes: Array, errors: Uncertainty) -> Mixture:
    """Laplace's approximation at each minimum that may matter. `errors` are those of the first."""
    objective = problem.objective()
    levels = energy(modes)
    chosen = np.flatnonzero(levels <= levels[0] + _NEGLIGIBLE_MODE)[:_MOST_MODES]
    roots = [_covariance_root(objective, modes[:, :1], errors)]
    for theta in modes.T[chosen[1:], :, None]:
        solution = Solution.at(theta, objective.energy(theta))
        found = assess(objective, solution, problem.noise_is_known)
        roots.append(_covariance_root(objective, theta, found))
    log_masses = np.linalg.slogdet(roots)[1] - levels[chosen] / 2
    shares = np.exp(log_masses - log_masses.max())
    # The approximation may underrate a mode, so each is proposed now and then.
    shares = shares / shares.sum() + 0.02
    return Mixture(shares / shares.sum(), modes.T[chosen], np.array(roots))


def scatter_chains(
    energy: Energy,
    modes: Mixture,
    population: Array | None,
    n_chains: int,
    rng: np.random.Generator,
) -> Array:
    """Starts around every mode, wider than the posterior, so that R-hat can tell if chains mix.

    Every third chain starts at a member of the `population`, if there is one.
    """
    mode_of_chain = np.arange(n_chains) % len(modes.shares)
    centres = modes.centres[mode_of_chain].T
    roots = modes.roots[mode_of_chain]
    widening = 1 + 2 / np.sqrt(modes.size + 3)
    # A typical draw lies 1 higher for each dimension. A start far above that is drawn closer.
    ceiling = energy(centres[:, :1])[0] + 30 * modes.size
    theta = centres.copy()
    waiting = np.ones(n_chains, dtype=bool)
    for attempt in range(20):
        moves = np.einsum("cij,jc->ic", roots, rng.standard_normal(centres.shape))
        trial = centres + widening * 0.7**attempt * moves
        placed = waiting & (energy(trial) < ceiling)
        theta[:, placed] = trial[:, placed]
        waiting &= ~placed
        if not waiting.any():
            break
    if population is not None:
        chains = np.arange(n_chains)[::-3]
        theta[:, chains] = population[:, rng.integers(population.shape[1], size=len(chains))]
    return theta
