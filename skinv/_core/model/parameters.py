"""The parameters: names, start, bounds, and the coordinates that solvers work in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, Self

import numpy as np

from skinv._core.data.arrays import as_finite
from skinv._core.typing import Array

from .bounds import index_of, mask_of_names, read_bounds
from .constraints import Constraints
from .ties import Tie, read_ties

# A range whose ends differ by this factor is better covered evenly in its logarithm.
WIDE_RATIO = 50.0
# Beyond this many decades from 1, products of a few parameters or slopes can overflow.
_EXTREME_DECADES = 60
_SMALLEST, _LARGEST = 10.0**-_EXTREME_DECADES, 10.0**_EXTREME_DECADES
# Any number serves that is unlikely to be special to a model, as 0, 1/2 and 1 may be.
_GENERIC = 0.37
# Starts to try if the model refuses the first. Most are positive, as most parameters are.
_OTHER_STARTS = 16
_POSITIVE_STARTS = 12


class Origin(IntEnum):
    """Where a start came from: the user's p0, a default in the signature, or our guess."""

    GIVEN = 0
    SIGNATURE = 1
    GUESSED = 2


@dataclass
class ParameterSpace:
    """All parameters, in the user's units.

    Solvers see `theta`: the free parameters only, some as logarithms. In both, the first axis
    runs over parameters and any others over problems.
    """

    names: list[str]
    start: Array
    lower: Array
    upper: Array
    is_log: Array
    origin: Array | None = None  # of each start; None if all are settled
    unit: Array | None = None  # theta is in these, where a parameter's square could overflow
    ties: Sequence[Tie] = ()  # their parameters have equal bounds, like fixed ones
    # On the free parameters. The first so many are the user's, and the rest are the bounds of ties.
    constraints: Constraints | None = None
    n_own_constraints: int = 0

    @cached_property
    def free(self) -> Array:
        return (self.lower < self.upper).nonzero()[0]

    @cached_property
    def _logs(self) -> Array:
        return self.is_log[self.free].nonzero()[0]

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The bounds of theta, as columns."""
        with np.errstate(divide="ignore"):
            ends = self.to_theta(np.array([self.lower, self.upper]).T)
        return ends[:, :1], ends[:, 1:]

    @property
    def theta_constraints(self) -> Constraints | None:
        """No parameter in a constraint is a logarithm."""
        if self.constraints is None or self.unit is None:
            return self.constraints
        return self.constraints._replace(matrix=self.constraints.matrix * self.unit[self.free])

    def without_constraints(self, other_argument: str) -> Self:
        """For a method that cannot take them. The bounds of ties become walls of NaN again."""
        if self.n_own_constraints:
            raise ValueError(
                f"constraints do not go with {other_argument}. State an equality in tied, or an "
                "inequality as the bound of a new parameter, such as a difference."
            )
        ties = [replace(tie, is_constrained=False) for tie in self.ties]
        return replace(self, ties=ties, constraints=None)

    @property
    def is_plain(self) -> bool:
        """Whether theta is the free parameters themselves."""
        return self.unit is None and not self._logs.size

    @property
    def is_identity(self) -> bool:
        """Whether theta is all of the parameters themselves."""
        return self.is_plain and len(self.free) == len(self.names)

    def to_theta(self, params: Array) -> Array:
        theta = params[self.free]
        if self.unit is not None:
            theta = (theta.T / self.unit[self.free]).T
        if self._logs.size:
            theta[self._logs] = np.log(theta[self._logs])
        return theta

    def to_params(self, theta: Array, held: Mapping[int, Array] | None = None) -> Array:
        """All parameters, for theta of shape (n_free, n_problems).

        `held` has the values of fixed parameters that differ between the problems.
        """
        if self.unit is not None:
            theta = theta * self.unit[self.free, None]
        if len(theta) == len(self.names) and not self._logs.size:
            return theta
        params = np.repeat(self.start[:, None], theta.shape[1], axis=1)
        params[self.free] = theta
        if self._logs.size:
            params[self.free[self._logs]] = self._from_logs(theta[self._logs])
        for place, values in (held or {}).items():
            params[place] = values
        for tie in self.ties:
            params[tie.index] = tie.value(params)
        return params

    def _from_logs(self, logs: Array) -> Array:
        """The exponential, exact at the bounds, which exp(log(bound)) can miss by rounding."""
        low, high = self.box
        index = self.free[self._logs]
        lower, upper = self.lower[index, None], self.upper[index, None]
        values = np.minimum(np.maximum(np.exp(logs), lower), upper)
        values = np.where(logs == low[self._logs], lower, values)
        return np.where(logs == high[self._logs], upper, values)

    def slopes(self, params: Array) -> Array:
        """The derivative of each free parameter by its theta."""
        if self.is_plain:
            return np.ones((len(self.free), params.shape[1]))
        unit = 1.0 if self.unit is None else self.unit[self.free, None]
        return np.where(self.is_log[self.free, None], params[self.free], unit)

    def push_forward(self, change: Array, params: Array) -> Array:
        """From changes of theta, shaped (n_free, k, n_problems), to those of all parameters."""
        whole = np.zeros((len(params), *change.shape[1:]))
        whole[self.free] = change * self.slopes(params)[:, None]
        for tie in self.ties:
            whole[tie.index] = sum(tie.slope(params, k) * whole[k] for k in tie.sources)
        return whole

    def pull_back(self, slopes: Array, params: Array) -> Array:
        """From derivatives by all parameters, shaped (n_params, n_problems, k), to theta's."""
        if self.is_identity:
            return slopes
        slopes = slopes.copy() if self.ties else slopes
        for tie in reversed(self.ties):
            for source in tie.sources:
                slopes[source] += tie.slope(params, source)[:, None] * slopes[tie.index]
        return slopes[self.free] * self.slopes(params)[:, :, None]

    def started_at(self, params: Array) -> Self:
        """With a settled start, and with units for those of its values that are extreme."""
        size = np.where((params == 0) | self.is_log, 1.0, np.abs(params))
        extreme = np.abs(np.log10(size)) > _EXTREME_DECADES
        # Powers of two scale without rounding.
        unit = np.where(extreme, 2.0 ** np.floor(np.log2(size)), 1.0) if extreme.any() else None
        return replace(self, start=params, origin=None, unit=unit)

    def not_given(self, least: Origin = Origin.SIGNATURE) -> Array:
        """Which free parameters have a start that is not the user's."""
        if self.origin is None:
            return np.zeros(len(self.free), dtype=bool)
        return self.origin[self.free] >= least

    def generic_point(self) -> Array:
        """The start, but off zero, where a vanishing amplitude would hide the model's structure."""
        inward = np.where(self.upper > 0, self.upper, self.lower)
        return np.where(self.start == 0, _GENERIC * np.clip(inward, -1, 1), self.start)

    def other_starts(self) -> list["ParameterSpace"]:
        """Other values for the starts not given: within finite bounds, or from 1e-3 to 1e3."""
        if self.origin is None:
            return []
        shares = np.random.default_rng(0).random((_OTHER_STARTS, len(self.names)))
        anywhere = 10 ** (6 * shares - 3)
        anywhere[_POSITIVE_STARTS:] *= -1
        anywhere = np.clip(anywhere, self.lower, self.upper)
        with np.errstate(invalid="ignore"):
            starts = self.lower + shares * (self.upper - self.lower)
        starts = np.where(np.isfinite(starts), starts, anywhere)
        keep = (self.origin == Origin.GIVEN) | (self.is_log & (starts <= 0))
        return [replace(self, start=row) for row in np.where(keep, self.start, starts)]

    def describe(self, params: Array) -> str:
        shown = [f"{name}={value:.6g}" for name, value in zip(self.names[:8], params)]
        if len(shown) < len(self.names):
            shown.append("...")
        return ", ".join(shown)

    def to_state(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name in self.__dataclass_fields__ if name != "ties"}
        return state | {"constraints": self.constraints and tuple(self.constraints)}

    @classmethod
    def from_state(cls, state: dict[str, Any], tied: Any = None) -> Self:
        rows = state.get("constraints")
        parts: dict[str, Any] = state | {"constraints": rows and Constraints(*rows)}
        return cls(**parts, ties=read_ties(tied, state["names"]))


def is_extreme(theta: Array) -> bool:
    """Whether any value is so large or small that it needs a unit."""
    return any(v and not _SMALLEST < abs(v) < _LARGEST for v in theta.ravel().tolist())


def read_start(p0: Any, names: Sequence[str]) -> Array:
    """The start as a vector, with NaN where p0 says nothing."""
    start = np.full(len(names), np.nan)
    if isinstance(p0, Mapping):
        for key, value in p0.items():
            start[index_of(key, names, "p0")] = _one_number(f"p0[{key!r}]", value)
    elif p0 is not None:
        values = as_finite("p0", p0).ravel()
        if len(values) != len(names):
            raise ValueError(
                f"p0 has {len(values)} value(s) but the model has {len(names)} parameter(s): "
                f"{', '.join(names)}. Give one value for each, or a dict by name."
            )
        start[:] = values
    return start


def _one_number(name: str, value: Any) -> float:
    number = as_finite(name, value)
    if number.size != 1:
        raise ValueError(f"{name} must be one number; got shape {number.shape}.")
    return number.item()


def _inside(low: float, high: float, is_log: bool) -> float:
    """A start within these bounds: their middle, geometric if they span decades, or else 1."""
    if np.isfinite(low) and np.isfinite(high):
        wide = low * high > 0 and (is_log or max(high / low, low / high) >= WIDE_RATIO)
        return np.copysign(np.sqrt(low * high), low) if wide else low / 2 + high / 2
    if low < 1 < high:
        return 1.0
    return low + abs(low) if np.isfinite(low) else high - (abs(high) or 1.0)


def read_parameters(
    names: list[str],
    defaults: Mapping[str, float],
    p0: Any,
    bounds: Any,
    fixed: Any,
    log_params: Any,
    tied: Any = None,
    limits: Mapping[str, tuple[float, float]] | None = None,
) -> ParameterSpace:
    """`limits` are the model's own bounds, which close the ends that the user left open."""
    start = read_start(p0, names)
    ties = read_ties(tied, names)
    lower, upper = read_bounds(bounds, names, start)
    _close_open_ends(limits or {}, names, lower, upper)
    _fix(fixed, names, lower, upper)
    for tie in reversed(ties):
        _pass_on_bounds(tie, names, lower, upper)
    is_log = mask_of_names(log_params, names, "log_params") & (lower < upper)
    space = ParameterSpace(names, start, lower, upper, is_log, ties=ties)

    origins = [Origin.GIVEN] * len(names)
    is_settled = (lower <= start) & (start <= upper) & (lower < upper) & ~is_log
    for index in np.flatnonzero(~is_settled).tolist():
        origins[index] = _settle_start(space, index, defaults.get(names[index], np.nan))
    if any(origins):
        space.origin = np.array(origins, int)
    for tie in ties:
        value = replace(tie, limits=(-np.inf, np.inf)).value(start[:, None])[0]
        start[tie.index] = lower[tie.index] = upper[tie.index] = np.nan_to_num(value)
    return space


def _close_open_ends(
    limits: Mapping[str, tuple[float, float]], names: list[str], lower: Array, upper: Array
) -> None:
    for name, (low, high) in limits.items():
        if name in names:
            index = names.index(name)
            if lower[index] == -np.inf:
                lower[index] = low
            if upper[index] == np.inf:
                upper[index] = high


def _fix(fixed: Any, names: list[str], lower: Array, upper: Array) -> None:
    """Set both bounds of each fixed parameter to its value."""
    if fixed is None:
        return
    if not isinstance(fixed, Mapping):
        raise ValueError(f"fixed must be a dict {{name: value}}; got {fixed!r}.")
    for key, value in fixed.items():
        index = index_of(key, names, "fixed")
        number = _one_number(f"fixed[{key!r}]", value)
        if not lower[index] <= number <= upper[index]:
            raise ValueError(
                f"{names[index]} is fixed at {number:g}, outside its bounds "
                f"({lower[index]:g}, {upper[index]:g}). Change the value or drop the bounds."
            )
        lower[index] = upper[index] = number


def _settle_start(space: ParameterSpace, index: int, default: float) -> Origin:
    """Check one parameter's start or fill it in, and say where it came from."""
    name = space.names[index]
    start = space.start[index]
    is_log = space.is_log[index]
    if is_log:
        if space.upper[index] <= 0 or start <= 0:
            raise ValueError(
                f"{name} is in log_params or under a prior on logarithms, so it must be "
                "positive, but its start (p0) or its bounds are not. Give positive values, or "
                "take it out of log_params."
            )
        space.lower[index] = max(space.lower[index], 0.0)
    low, high = space.lower[index], space.upper[index]
    if low == high:
        space.start[index] = low
    elif np.isnan(start):
        if low <= default <= high and (default > 0 or not is_log):
            space.start[index] = default
            return Origin.SIGNATURE
        space.start[index] = _inside(low, high, is_log)
        return Origin.GUESSED
    elif not low <= start <= high:
        raise ValueError(
            f"The start of {name} in p0, {start:g}, is outside its bounds "
            f"({low:g}, {high:g}). Move the start or widen the bounds."
        )
    return Origin.GIVEN


def _pass_on_bounds(tie: Tie, names: list[str], lower: Array, upper: Array) -> None:
    """A tied parameter's bounds go to the one that it equals, or else limit its function."""
    low, high = tie.limits = lower[tie.index], upper[tie.index]
    if low == high:
        raise ValueError(f"{names[tie.index]} is both tied and fixed. Take it out of one of them.")
    source = tie.source
    if isinstance(source, int):
        lower[source] = max(lower[source], low)
        upper[source] = min(upper[source], high)
        if lower[source] > upper[source]:
            raise ValueError(
                f"{names[tie.index]} is tied to {names[source]}, but their bounds share no value."
            )
    lower[tie.index] = upper[tie.index] = 0.0
