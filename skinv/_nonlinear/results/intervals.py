"""Confidence intervals of a fitted inverter's parameters."""

from dataclasses import replace
from typing import Any

import numpy as np

from skinv._core.model.parameters import ParameterSpace
from skinv._core.typing import Array
from skinv._core.warnings import warn
from skinv._nonlinear.local.profile import profile_interval
from skinv._nonlinear.problem.objective import Objective

from .stored_fit import StoredFit

# A tie is held this many times as tightly as the data hold it, which widens it by 1 in 20,000.
_STIFFNESS = 100


def moved(params: Array, move: Array, space: ParameterSpace | None) -> Array:
    """In log space for log parameters, and cut at the bounds. The last axis is the parameters'."""
    with np.errstate(all="ignore"):
        ends = params + move
        if space is not None:
            ends = np.where(space.is_log, params * np.exp(move / params), ends)
            ends = np.where(
                space.lower < space.upper, np.clip(ends, space.lower, space.upper), ends
            )
    return ends


def wald_intervals(params: Array, reach: Array, space: ParameterSpace | None) -> Array:
    return np.moveaxis(moved(params, np.stack([-reach, reach]), space), 0, -1)


def reach_of(critical: Any, stderr: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return np.where(stderr == 0, 0, critical * stderr)


def _with_tied_parameter(
    objective: Objective, space: ParameterSpace, index: int, stderr: float
) -> Objective:
    """With one more unknown, which a stiff penalty holds at the value of a tied parameter."""
    stiffness = _STIFFNESS / stderr
    limits = objective.constraints

    def curves(theta: Array, sets: Array | None) -> Array:
        gap = space.to_params(theta[:-1])[index] - theta[-1]
        return np.column_stack([objective.curves(theta[:-1], sets), stiffness * gap])

    return replace(
        objective,
        curves=curves,
        target=np.append(objective.target, [[0.0]], axis=1),
        lower=np.append(objective.lower, [[-np.inf]], axis=0),
        upper=np.append(objective.upper, [[np.inf]], axis=0),
        jacobian=None,
        batches=None,
        calculus=None,
        constraints=limits and limits._replace(matrix=np.pad(limits.matrix, [(0, 0), (0, 1)])),
    )


def _profile_intervals(fit: StoredFit, ends: Array, reach: Array, rise: float) -> None:
    """Replace Wald's `ends`, which are `reach` from the estimates, by where the cost has risen."""
    space = fit.space
    params = fit.state._optimum[:, None]
    objective = fit.problem().objective()
    theta = space.to_theta(params)
    width = reach[space.free] / space.slopes(params)[:, 0]
    rises = rise * fit.inflation
    found, lowest = profile_interval(objective, theta, width, rises, np.arange(len(theta)))
    ends[space.free] = space.to_params(found)[space.free]
    for tie in space.ties:
        if isinstance(tie.source, int):
            ends[tie.index] = ends[tie.source]
        elif 0 < reach[tie.index] < np.inf:
            # The penalty is in the units of the cost.
            unit_error = reach[tie.index] / np.sqrt(rise)
            ends[tie.index] = profile_interval(
                _with_tied_parameter(objective, space, tie.index, unit_error),
                np.append(theta, params[[tie.index]], axis=0),
                np.append(width, reach[tie.index]),
                np.append(rises, rises.mean()),
                np.array([len(theta)]),
            )[0][0]
    if lowest < -0.01 * fit.state._dispersion:
        warn(
            "The profile found a lower misfit than the fit did, so the fit is not at the minimum "
            "and these intervals do not hold. Try MultiStartInverter."
        )


def parameter_intervals(fit: StoredFit, confidence_level: float, method: str) -> Array:
    critical = fit.critical(confidence_level)
    params = fit.state._optimum if method == "profile" else fit.state.params_
    reach = reach_of(critical, fit.state.stderr_)
    ends = wald_intervals(params, reach, fit.space)
    rise = critical**2 * fit.state._dispersion
    if method == "profile" and 0 < rise < np.inf and len(fit.space.free):
        with np.errstate(all="ignore"):
            _profile_intervals(fit, ends, reach, rise)
    return ends
