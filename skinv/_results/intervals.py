"""Confidence intervals of a fitted inverter's parameters."""

import numpy as np

from .._newton.profile import profile_interval
from .._typing import Array
from .._warnings import warn
from .stored_fit import StoredFit


def parameter_intervals(fit: StoredFit, confidence_level: float, method: str) -> Array:
    space, critical = fit.space, fit.critical(confidence_level)
    params = (fit.state._optimum if method == "profile" else fit.state.params_)[:, None]
    theta, rise = space.to_theta(params), critical**2 * fit.state._dispersion
    with np.errstate(all="ignore"):
        width = critical * fit.state.stderr_[space.free, None] / space.slopes(params)
        ends = np.clip(theta + width * [-1, 1], *space.box)
        if method == "profile" and 0 < rise < np.inf and len(theta):
            ends, lowest = profile_interval(
                fit.problem().objective(), theta, width[:, 0], rise * fit.inflation
            )
            if lowest < -0.01 * fit.state._dispersion:
                warn(
                    "The profile found a lower misfit than the fit did, so the fit is not at "
                    "the minimum and these intervals do not hold. Try MultiStartInverter."
                )
        return space.to_params(ends)
