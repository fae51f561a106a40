"""Fitting the noise and the model in turn, by iterated generalised least squares."""

from dataclasses import replace

import numpy as np

from skinv._core.data.fitted_noise import NoiseFilter, NoiseShape
from skinv._core.losses.squared import Squared
from skinv._core.typing import Array
from skinv._nonlinear.local.fitting import fit
from skinv._nonlinear.local.solution import Settings, Solution
from skinv._nonlinear.noise.hypotheses import Linearisation
from skinv._nonlinear.noise.weighing import Weighing
from skinv._nonlinear.problem.objective import Objective
from skinv._nonlinear.problem.problem import Problem

from .errors import Scatter, Uncertainty, assess, from_solver, mark_runaways
from .inverse import DenseInverse, matrix_root

# Two refits nearly always settle. A fit on a bound never does, since its step leads beyond it.
MOST_REFITS = 4
# This leaves about a thousandth of a standard error, far less than the noise's own fit does.
_BATCH_REFIT_TOL = 1e-4


def linearise(
    problem: Problem, objective: Objective, theta: Array
) -> tuple[Linearisation, DenseInverse]:
    """`objective` takes the noise as white."""
    values = objective.values(theta)
    inverse = DenseInverse(objective, theta, values)
    return Linearisation.of(problem, objective, values, inverse.basis.transpose(1, 0, 2)), inverse


def with_noise_of_the_data(problem: Problem, resamples: Objective, theta: Array) -> Objective:
    """Resamples that draw rows keep the noise of the data, whose solution is `theta`.

    Repeated and missing rows would mislead a new fit of it.
    """
    part = linearise(problem, resamples.without_counts(), theta)[0]
    weighing = Weighing([part], problem.noise_kinds, problem.noise_is_known)
    return resamples.filtered(part.filter(weighing.shapes()[0]))


def variances(root: Array, covariance: Array) -> Array:
    """Of the parameters, from a covariance along the columns of `root`."""
    return (np.einsum("ijb,jkb->ikb", root, covariance) * root).sum(axis=1)


def _averaged_errors(
    inverse: DenseInverse, part: Linearisation, weighing: Weighing, noise: NoiseFilter, known: bool
) -> Scatter:
    """The scatter under `noise`. The inverse becomes the average over all hypotheses."""
    misfit = (part.counts * noise.whiten(part.columns[-1]) ** 2).sum(axis=1)
    n_used = weighing.families[0].n_data
    information = Squared.information_from_misfit(misfit, n_used, known)
    scatter = Scatter.of(information, misfit, n_used, inverse.n_fitted())
    covariance = weighing.covariance(about=weighing.step)
    relative = (covariance / scatter.dispersion).transpose(2, 0, 1)
    # Exact data, or too few, say nothing of the noise.
    relative[~np.isfinite(relative).all(axis=(1, 2))] = np.eye(len(covariance))
    inverse.root = np.einsum("ijb,bjk->ikb", inverse.root, matrix_root(relative))
    return scatter


def fit_noise(
    problem: Problem, objective: Objective, solution: Solution, settings: Settings
) -> tuple[NoiseFilter, Uncertainty]:
    """Move each problem from its `solution` under white noise to that under the likeliest noise.

    The errors allow for doubt about that noise.
    """
    known = problem.noise_is_known
    if not settings.exact:
        settings = replace(settings, tol=max(settings.tol, _BATCH_REFIT_TOL))
    objective = replace(objective, precision=max(objective.precision, solution.precision.max()))
    errors = from_solver(objective, solution, known)
    count = len(solution.cost)
    table = NoiseShape.white(count, problem.data.width).to_table()
    noise = NoiseFilter.white(count, objective.n_data)
    rows = np.flatnonzero(np.isfinite(solution.cost))
    for n_refits in range(MOST_REFITS + 1):
        if not rows.size:
            break
        part, inverse = linearise(problem, objective.take(rows), solution.theta[:, rows])
        weighing = Weighing([part], problem.noise_kinds, known)
        errors.put(
            rows, inverse, _averaged_errors(inverse, part, weighing, noise.take(rows), known)
        )
        # A first fit that failed shows its own failure, and not the noise.
        moves = ~weighing.has_settled(NoiseShape.from_table(table).kind[rows])
        moves &= solution.converged[rows]
        if n_refits == MOST_REFITS or not moves.any():
            break
        shape = weighing.shapes()[0]
        rows = rows[moves]
        table[rows] = shape.to_table()[moves]
        noise.put(rows, part.filter(shape).take(moves))
        # Problems without correlation go apart, since they can take the engine's quick way.
        is_correlated = noise.correlation[rows].any(axis=1)
        for some in (rows[~is_correlated], rows[is_correlated]):
            if some.size:
                filtered = objective.take(some).filtered(noise.take(some))
                solution.continue_with(some, fit(filtered, solution.theta[:, some], settings))
    if count == 1:
        # A profile follows the cost under the likeliest noise alone, and must be widened as much.
        certain = assess(objective.filtered(noise), solution, known).stderr
        errors.inflation = np.nan_to_num((errors.stderr / certain) ** 2, nan=1.0, posinf=1.0)
    errors.noise = NoiseShape.from_table(table)
    mark_runaways(errors, solution.theta)
    return noise, errors
