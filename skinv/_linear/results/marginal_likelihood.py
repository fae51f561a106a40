"""The marginal likelihood, or evidence, of data under Tikhonov's penalty read as a prior.

With white noise of variance v, the prior has the precision alpha L.T L / v. The data along a
singular value s are then Gaussian, with the variance v (1 + s^2 / alpha). What the penalty leaves
free has no prior, so the data there get the variance that suits them best. That keeps penalties
with different null spaces comparable, in any units.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from skinv._core.typing import Array
from skinv._linear.alpha.noise_models import WHITE
from skinv._linear.alpha.rules import Chooser
from skinv._linear.alpha.spectrum import Spectrum
from skinv._linear.direct.choosing import choose_solver, exact_if_small
from skinv._linear.problem.face import Face
from skinv._linear.problem.problem import LinearProblem


def _penalised_part(spectrum: Spectrum, alphas: Array) -> tuple[Array, Array]:
    """The deviance of the data that the free models cannot fit, and the noise's variance."""
    alphas = alphas[:, None]
    misfit = alphas / (spectrum.squares + alphas) @ spectrum.power + spectrum.outside
    log_det = np.log1p(spectrum.nodes / alphas) @ spectrum.counts
    count = spectrum.n_data
    variance = np.ones(len(alphas)) if spectrum.known else misfit / max(count, 1) + 1e-300
    return count * np.log(2 * np.pi * variance) + log_det + misfit / variance, variance


def _likeliest_alpha(spectrum: Spectrum) -> float:
    if not spectrum.squares.size:
        return 1.0
    chooser = Chooser(spectrum)

    def deviance(logs: Array) -> Array:
        return _penalised_part(chooser.spectrum, np.exp(logs))[0]

    logs = np.log(chooser.candidates(below=1e-8, above=1e8))
    best = int(deviance(logs).argmin())
    bracket = logs[max(best - 1, 0)], logs[min(best + 1, len(logs) - 1)]
    return float(np.exp(minimize_scalar(lambda x: deviance(np.r_[x])[0], bounds=bracket).x))


def log_evidence(problem: LinearProblem, column: int, alpha: float | None) -> float:
    """At this alpha, or for None at the likeliest. Bounds and inequalities play no part."""
    problem = replace(problem, noise_kinds=(WHITE,))
    if face := Face.of_equalities(problem):
        problem = face.problem
    solver = exact_if_small(choose_solver(problem))
    target = problem.targets[:, column]
    spectrum = solver.spectrum(target, lambda rough: alpha or _likeliest_alpha(rough))
    deviance, variance = _penalised_part(spectrum, np.r_[alpha or _likeliest_alpha(spectrum)])

    if n_free := problem.n_rows - spectrum.n_data:
        white = problem.noise.whiten(problem.data[column] - problem.kernel @ problem.mean)
        power = max(white @ white - spectrum.total_power, 0)
        wide = max(power / n_free, variance[0])
        deviance += n_free * np.log(2 * np.pi * wide) + power / wide
    return float(-(deviance[0] + problem.noise.log_determinant(problem.n_rows)) / 2)
