"""Whether the misfit bears out the intervals that the standard errors give. It runs on demand."""

import numpy as np

from skinv._core.typing import Array
from skinv._core.warnings import list_names, silenced
from skinv._nonlinear.local.profile import profile
from skinv._nonlinear.problem.objective import Objective, cost_of_rounding

from .noise_check import MOST_CHECKED_PARAMETERS
from .stored_fit import StoredFit

# A level is the square root of the cost's rise at an end of the 95% interval, over the rise that
# belongs there. At this level the truth lies beyond that end in one fit of six, not of forty.
_TOO_SHORT = 0.5
# An interval is also too short if the profile levels off, and reaches this many times as far.
_FAR = 5.0
# An interval is far too long if both of its ends are above this level.
_TOO_LONG = 4.0
# Within this distance of 1 at every end the model is nearly linear, and no refit is needed.
_NEARLY_LINEAR = 0.25


def _levels(objective: Objective, theta: Array, moves: Array, rise: Array) -> Array:
    """At `theta + moves`, whose columns are the lower and the upper end of each parameter in turn.

    An end that a bound cuts short cannot be too short, so its level is at least 1.
    """
    held = np.arange(len(theta)).repeat(2)
    ends = (held, np.arange(len(held)))
    points = np.clip(theta + moves, objective.lower, objective.upper)
    is_cut = points[ends] != (theta + moves)[ends]
    least = objective.energy(theta)[0]

    def level_of(cost: Array) -> Array:
        return np.maximum(np.sqrt(np.maximum(cost - least, 0) / rise[held]), is_cut)

    cost = objective.energy(points)
    if (np.abs(level_of(cost) - 1) > _NEARLY_LINEAR).any():
        # In a curved valley the straight line may be a worse start than the solution is.
        starts = np.hstack([points, theta.repeat(len(held), axis=1)])
        refitted = profile(objective, starts, np.tile(held, 2), np.tile(points[ends], 2))[0]
        cost = np.fmin(cost, np.fmin(*refitted.reshape(2, -1)))
    return level_of(cost).reshape(-1, 2)


def wald_warning(fit: StoredFit) -> str | None:
    """What to tell, if the profile of some parameter is far from its parabola."""
    state = fit.state
    space = fit.space
    if state.covariance_ is None or not 0 < len(space.free) <= MOST_CHECKED_PARAMETERS:
        return None
    stderr = state.stderr_[space.free]
    # A fit that is not trusted has had its warning.
    if not state.trusted_ or not (np.isfinite(stderr) & (stderr > 0)).all():
        return None
    with silenced(), np.errstate(all="ignore"):
        problem = fit.problem()
        if problem.loss.has_corner:
            # Such a cost is a parabola only on average, which its errors allow for.
            return None
        objective = problem.objective()
        critical = fit.critical(0.95)
        rise = critical**2 * state._dispersion * fit.inflation
        if not (rise > 100 * cost_of_rounding(objective)).all():
            return None
        covariance = state.covariance_[np.ix_(space.free, space.free)]
        # As one parameter goes to its end, the others follow by their covariance with it.
        moves = critical * covariance / stderr / space.slopes(state._optimum[:, None])
        moves = np.kron(moves, [-1, 1])
        levels = _levels(objective, problem.start, moves, rise)
        is_short = levels < _TOO_SHORT
        if (is_low := levels < 1 - _NEARLY_LINEAR).any():
            is_short |= is_low & (_levels(objective, problem.start, _FAR * moves, rise) < 1)
    for what, chosen in (
        ("too short", is_short.any(axis=1)),
        ("too long", levels.min(axis=1) > _TOO_LONG),
    ):
        if chosen.any():
            names = list_names([space.names[index] for index in space.free], np.asarray(chosen))
            return (
                f"The standard errors give intervals that are far {what} for {names}: the misfit "
                "is no parabola there, as when the data stop short of a plateau or the model has a "
                "corner. Use conf_int(method='profile')."
            )
    return None
