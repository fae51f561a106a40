"""Confidence intervals of a fitted inverter's parameters."""

from typing import Any

import numpy as np

from skinv._core.model.parameters import ParameterSpace
from skinv._core.typing import Array
from skinv._core.warnings import warn
from skinv._nonlinear.local.profile import profile_interval

from .stored_fit import StoredFit


def wald_intervals(params: Array, reach: Array, space: ParameterSpace | None) -> Array:
    """In log space for log parameters, and cut at the bounds. The last axis is the parameters'."""
    with np.errstate(all="ignore"):
        move = np.stack([-reach, reach])
        ends = params + move
        if space is not None:
            ends = np.where(space.is_log, params * np.exp(move / params), ends)
            ends = np.where(
                space.lower < space.upper, np.clip(ends, space.lower, space.upper), ends
            )
    return np.moveaxis(ends, 0, -1)


def reach_of(critical: Any, stderr: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return np.where(stderr == 0, 0, critical * stderr)


def parameter_intervals(fit: StoredFit, confidence_level: float, method: str) -> Array:
    space, critical = fit.space, fit.critical(confidence_level)
    params = fit.state._optimum if method == "profile" else fit.state.params_
    reach, rise = reach_of(critical, fit.state.stderr_), critical**2 * fit.state._dispersion
    ends = wald_intervals(params, reach, space)
    if method != "profile" or not 0 < rise < np.inf or not len(space.free):
        return ends
    with np.errstate(all="ignore"):
        theta, width = (
            space.to_theta(params[:, None]),
            reach[space.free] / space.slopes(params[:, None])[:, 0],
        )
        found, lowest = profile_interval(
            fit.problem().objective(), theta, width, rise * fit.inflation
        )
        ends[space.free] = space.to_params(found)[space.free]
    for tie in space.ties:
        if isinstance(tie.source, int):
            ends[tie.index] = ends[tie.source]
    if lowest < -0.01 * fit.state._dispersion:
        warn(
            "The profile found a lower misfit than the fit did, so the fit is not at the minimum "
            "and these intervals do not hold. Try MultiStartInverter."
        )
    return ends
