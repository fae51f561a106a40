"""The one place that decides whether a nonlinear fit should be doubted, and why.

It gives `Reason` flags for any number of problems, and a single fit is one of them. `messages.py`
puts the flags into words.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from skinv._core.data.noise import is_beyond_noise
from skinv._core.losses.scale import MEDIAN_EFFICIENCY
from skinv._core.reasons import Reason
from skinv._core.reductions import row_dot, row_mean, row_norm, sum_by_response
from skinv._core.typing import Array
from skinv._nonlinear.local.fitting import robust_scale
from skinv._nonlinear.local.solution import Solution, Status
from skinv._nonlinear.problem.objective import Objective
from skinv._nonlinear.problem.problem import Problem

from .errors import Uncertainty
from .patterns import (
    LEAST_FOR_FEATURES,
    STRONG,
    follows_x,
    has_local_feature,
    has_pattern,
    residuals_in_order,
)

# In so many values, it pays to look at every few data first.
_LEAST_FOR_SAMPLE = 50_000
_SAMPLE_STEP = 5
# By status. A fit that converged, or that the user's callback stopped, has no such reason.
_STOP_REASONS = np.array([Reason.__members__.get(status.name, 0) for status in Status])
OF_RESIDUALS = (
    Reason.WORSE_THAN_CONSTANT | Reason.BEYOND_NOISE | Reason.MISSES_SIGNAL | Reason.MISSES_FEATURE
)


def diagnose(
    problem: Problem, objective: Objective, solution: Solution, errors: Uncertainty | None
) -> Array:
    """The `Reason` flags of each problem. Without `errors`, only the solver can tell of any."""
    reasons = _STOP_REASONS[solution.status]
    if problem.jac_error:
        reasons |= Reason.INEXACT_JACOBIAN.value
    if errors is None:
        reasons[solution.degenerate] |= Reason.UNDETERMINED.value
        return reasons
    reasons[errors.undetermined.any(axis=0)] |= Reason.UNDETERMINED.value
    reasons[errors.dispersion == np.inf] |= Reason.NO_FREEDOM.value
    if (converged := solution.converged).any():
        # Where a prior's share of the degrees of freedom was not counted, all of them are assumed.
        dof = np.where(np.isnan(errors.dof), objective.n_used, errors.dof)
        reasons |= converged * judge(problem, objective, solution.theta, errors.misfit, dof)
    return reasons


def judge(problem: Problem, objective: Objective, theta: Array, misfit: Array, dof: Array) -> Array:
    """What the residuals say, since a stationary point is not yet an answer. One flag, or none."""
    verdict = np.zeros(len(misfit), dtype=int)
    verdict[misses_feature(problem, objective, theta, misfit)] = Reason.MISSES_FEATURE.value
    if problem.noise_is_known and objective.loss.is_deviance:
        verdict[_exceeds_noise(problem, objective, theta, misfit, dof)] = Reason.BEYOND_NOISE.value
    rows, constant = explain_little(problem, objective, misfit)
    if not rows.size:
        return verdict
    count = objective.n_used[rows]
    residual = residuals_in_order(problem, objective.take(rows), theta[:, rows])
    is_patterned = has_pattern(residual, len(theta), STRONG, count)
    patterned = rows[
        is_patterned & follows_x(problem, residual) if is_patterned.any() else is_patterned
    ]
    # A linear model has no other minimum, and summary() speaks of its residuals.
    if patterned.size and not _is_linear(objective.take(patterned[:1]), theta[:, patterned[:1]]):
        verdict[patterned] = Reason.MISSES_SIGNAL.value
    # Where there is no signal, a constant may win by chance, by a few data's share of the misfit.
    is_worse = misfit[rows] > constant * (1 + 6 / np.maximum(count - 1, 1))
    verdict[rows[is_worse]] = Reason.WORSE_THAN_CONSTANT.value
    return verdict


def misses_feature(problem: Problem, objective: Objective, theta: Array, misfit: Array) -> Array:
    """A robust loss expects such stretches, a prior causes them, and exact data have no noise."""
    loss = objective.loss
    is_plain = loss.is_deviance and not loss.is_robust and problem.prior is None
    if objective.n_data < LEAST_FOR_FEATURES or not is_plain or problem.data.x_variance is not None:
        return np.zeros(len(misfit), dtype=bool)
    found = has_local_feature(residuals_in_order(problem, objective, theta))
    if found.any():
        # Below this share of the data, a residual may be the error of an integrator or of rounding.
        least = max(1e-6, 100 * objective.precision) * row_norm(objective.target)
        found &= misfit > least**2
    return found


def _exceeds_noise(
    problem: Problem, objective: Objective, theta: Array, misfit: Array, dof: Array
) -> Array:
    if not objective.loss.is_robust:
        return is_beyond_noise(misfit / problem.data.noise.repeats, dof)
    # Outliers are expected, so the bulk of the residuals must tell, and by a factor of two.
    effective_dof = MEDIAN_EFFICIENCY * dof
    spread = robust_scale(objective, theta)[:, 0]
    return is_beyond_noise(effective_dof * spread**2, effective_dof) & (spread > 2)


def explain_little(problem: Problem, objective: Objective, misfit: Array) -> tuple[Array, Array]:
    """The fits that explain under half of the data's variation, and their `constant_misfit`."""
    rows = np.arange(len(misfit))
    # A robust loss's constant is near the best one only for plain data.
    is_plain = objective.weight is None and objective.response is None
    if objective.target.size >= _LEAST_FOR_SAMPLE and (is_plain or not objective.loss.is_robust):
        # A constant misses all data by more than it misses some, which clears most sound fits.
        rows = rows[~(misfit <= constant_misfit(problem, objective, _SAMPLE_STEP) / 2)]
        objective = objective.take(rows)
    constant = constant_misfit(problem, objective) if rows.size else np.empty(0)
    is_little = misfit[rows] > constant / 2
    return rows[is_little], np.full(len(rows), constant)[is_little]


def constant_misfit(problem: Problem, objective: Objective, step: int = 1) -> Array:
    """Of the best level for each response, at every `step`th datum.

    It is NaN where a constant is no rival to the model.
    """
    if not problem.has_constant_rival:
        return np.full(len(objective.target), np.nan)
    data = slice(0, objective.n_data, step)
    target = objective.target[:, data]
    if step > 1 and len(target) > target.shape[1]:
        # NumPy is slow along short rows, so the problems are laid side by side. A compact copy
        # first spares a pass over all of the data for each column.
        target = np.asfortranarray(target.copy())
    is_unweighted = objective.factor is None and problem.data.noise.is_uniform
    if objective.loss.is_squared and is_unweighted and objective.response is None:
        centred = target - row_mean(target)[:, None]
        misfit = row_dot(centred, centred)
    else:
        some = replace(
            objective,
            target=target,
            n_data=target.shape[1],
            weight=None if objective.weight is None else objective.weight[:, data],
            response=None if objective.response is None else objective.response[data],
        )
        misfit = some.misfit(_best_constant(some, problem.unit_values(objective)[:, data]))
    # Constant data, such as zeros, mean that the model returns residuals of its own.
    rounding = 1e-20 * objective.n_data * np.abs(target[:, 0]) ** (objective.loss.degree or 1)
    return np.where(misfit > rounding, misfit, np.nan)


def _best_constant(objective: Objective, unit: Array) -> Array:
    """The values of a model that is a weighted mean, or a median, of each response."""
    target, response, count = objective.target, objective.response, objective.n_data
    if objective.loss.is_robust and response is None:
        # Many short rows are sorted faster than np.median selects from them.
        middle = np.sort(target / unit, axis=1)[:, (count - 1) // 2 : count // 2 + 1]
        level = row_mean(middle)[:, None]
    else:
        weight = unit if objective.weight is None else unit * objective.weight
        total = sum_by_response(weight * target, response)
        level = total / sum_by_response(weight * unit, response)
    level = np.nan_to_num(level if response is None else level[:, response])
    return np.multiply(unit, level, out=np.empty_like(target))


def _is_linear(objective: Objective, theta: Array) -> bool:
    """Whether the second difference along one direction is rounding."""
    if not len(theta):
        return True
    step = 0.01 * np.linspace(0.5, 1, len(theta))[:, None] * np.abs(theta)
    step = np.minimum(step, (objective.upper - objective.lower) / 4)
    step = np.where(theta + 2 * step > objective.upper, -step, step)
    here, near, far = objective.values(np.stack([theta, theta + step, theta + 2 * step], axis=1))
    curvature = row_norm(far - 2 * near + here)
    return bool(curvature[0] <= 1e3 * objective.precision * row_norm(here)[0])


def stands_out(misfit: Array, dof: Array) -> Array:
    """Which of many fits leave far more than the better ones among them do."""
    if not (usable := (dof > 0) & np.isfinite(misfit)).any():
        return usable
    # The lower quartile gives the noise's variance, even if most of the fits are poor.
    variance = np.quantile((misfit / special.chdtri(np.maximum(dof, 1), 0.75))[usable], 0.25)
    is_significant = special.chdtrc(dof, misfit / variance) < 1e-4
    return usable & (misfit > 3 * variance * dof) & is_significant
