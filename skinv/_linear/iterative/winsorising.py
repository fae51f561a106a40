"""Drawing outliers in, so that a rule for the regularisation sees the noise of the other data.

A datum is judged by what the others predict for it, under the posterior of the automatic rule.
Tikhonov's own residual would not do: its bias at a peak looks like outliers, and an outlier at an
edge draws the fit to itself.
"""

from dataclasses import replace

import numpy as np

from skinv._core.losses.scale import robust_std
from skinv._core.typing import Array
from skinv._linear.alpha.noise_models import WHITE
from skinv._linear.alpha.posterior import Posterior
from skinv._linear.direct.choosing import Solver, choose_alpha, choose_solver, exact_if_small
from skinv._linear.direct.dense import DenseSolver
from skinv._linear.problem.problem import LinearProblem

# Gaussian noise hardly changes if it is clipped at so many standard deviations.
_CLIP = 2.5
_MOST_ROUNDS = 60
# The clipping has settled once it moves no datum by this many standard deviations.
_SETTLED = 0.2
# Nothing can be said against a datum that the others leave almost free.
_LEAST_SLACK = 1e-3
_NEAR_WORST = 0.9


def _residuals(solver: Solver, target: Array) -> tuple[Array, Array | float]:
    """Those of the posterior mean, and one minus the leverage."""
    chooser = choose_alpha(solver, target, "auto")[0]
    spectrum = chooser.spectrum
    if not spectrum.squares.size or not spectrum.power.any():
        return target - solver.problem.operator @ solver.solve(target[:, None], 1.0)[:, 0], 1.0
    filters = Posterior(chooser.evidence, len(solver.problem.mean)).filters
    residual = target - solver.problem.operator @ solver.filtered_by(target, filters)
    if isinstance(solver, DenseSolver):
        return residual, np.maximum(1 - solver.leverage(filters(solver.svd[1] ** 2)), _LEAST_SLACK)
    return residual, max(1 - filters(spectrum.nodes) @ spectrum.counts / len(target), _LEAST_SLACK)


def winsorised(problem: LinearProblem) -> tuple[LinearProblem, float]:
    """The problem of one data set with its outliers clipped, and the noise of the other data."""
    solver = exact_if_small(choose_solver(replace(problem, noise_kinds=(WHITE,))))
    target = problem.targets[:, 0]
    rounding = 1e-12 * np.abs(problem.noise.whiten(problem.data)).max() + 1e-300
    excess = np.zeros(len(target))
    level = np.inf
    for _ in range(_MOST_ROUNDS):
        residual, slack = _residuals(solver, problem.centre(target - excess))
        # The studentised residual that each datum would have if it alone were not clipped.
        root = np.sqrt(slack)
        scores = residual / root + excess * root
        bulk = max(float(robust_std(scores[None])[0, 0]), rounding)
        # The limit falls gradually, since the fit is smooth for as long as outliers remain.
        level = max(bulk, min(float(np.sqrt(np.mean(residual**2 / slack))), level / 2))
        # Data within a known sigma are never outliers.
        limit = _CLIP * (max(level, 1.0) if problem.noise.known else level)
        # A gross outlier gives way to its prediction, as under Hampel's redescending function.
        kept = np.sign(scores) * np.clip(2 * limit - np.abs(scores), 0, np.abs(scores))
        change = (scores - kept) / root - excess
        sizes = np.abs(change * root)
        if sizes.max() < _SETTLED * level and level == bulk:
            break
        # An outlier makes its neighbours look wrong too, the more so the higher their leverage.
        # So there only the worst give way in each round.
        excess += change * (sizes >= np.minimum(2 * (1 - slack), _NEAR_WORST) * sizes.max())
    data = problem.data.copy()
    data[0, problem.noise.select(np.arange(data.shape[1]))] -= problem.noise.colour(excess)
    return replace(problem, data=data), bulk
