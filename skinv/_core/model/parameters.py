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
from .ties import Tie, read_ties

# A range whose ends differ by this factor is better covered evenly in its logarithm.
WIDE_RATIO = 50.0
_EXTREME_DECADES = 60


class Origin(IntEnum):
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
    def is_plain(self) -> bool:
        """Whether theta is the free parameters themselves."""
        return self.unit is None and not self._logs.size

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
        if (rows := self._logs).size:
            (low, high), logs, index = self.box, theta[rows], self.free[rows]
            lower, upper = self.lower[index, None], self.upper[index, None]
            # exp(log(bound)) can miss the bound by a rounding error.
            value = np.where(
                logs == low[rows], lower, np.minimum(np.maximum(np.exp(logs), lower), upper)
            )
            params[index] = np.where(logs == high[rows], upper, value)
        for place, values in (held or {}).items():
            params[place] = values
        for tie in self.ties:
            params[tie.index] = tie.value(params)
        return params

    def slopes(self, params: Array) -> Array:
        """The derivative of each free parameter by its theta."""
        if self.is_plain:
            return np.ones((len(self.free), params.shape[1]))
        unit = 1.0 if self.unit is None else self.unit[self.free, None]
        return np.where(self.is_log[self.free, None], params[self.free], unit)

    def spread(self, change: Array, params: Array) -> Array:
        """From changes of theta, shaped (n_free, k, n_problems), to those of all parameters."""
        whole = np.zeros((len(params), *change.shape[1:]))
        whole[self.free] = change * self.slopes(params)[:, None]
        for tie in self.ties:
            whole[tie.index] = sum(tie.slope(params, k) * whole[k] for k in tie.sources)
        return whole

    def gather(self, slopes: Array, params: Array) -> Array:
        """From derivatives by all parameters, shaped (n_params, n_problems, k), to theta's."""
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
        return np.where(self.start == 0, 0.37 * np.clip(inward, -1, 1), self.start)

    def other_starts(self) -> list["ParameterSpace"]:
        """For what was not given: spread over finite bounds, or else over some decades."""
        if self.origin is None:
            return []
        shares = np.random.default_rng(0).random((16, len(self.names)))
        anywhere = np.clip(
            10 ** (6 * shares - 3) * (-1) ** (np.arange(16)[:, None] // 12), self.lower, self.upper
        )
        with np.errstate(invalid="ignore"):
            starts = self.lower + shares * (self.upper - self.lower)
        starts = np.where(np.isfinite(starts), starts, anywhere)
        keep = (self.origin == Origin.GIVEN) | (self.is_log & (starts <= 0))
        return [replace(self, start=row) for row in np.where(keep, self.start, starts)]

    def describe(self, params: Array) -> str:
        shown = [f"{name}={value:.6g}" for name, value in zip(self.names[:8], params)]
        return ", ".join(shown + ["..."] * (len(self.names) > 8))

    def to_state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__ if name != "ties"}


def is_extreme(theta: Array) -> bool:
    return any(v and not 1e-60 < abs(v) < 1e60 for v in theta.ravel().tolist())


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
    start, ties = read_start(p0, names), read_ties(tied, names)
    lower, upper = read_bounds(bounds, names, start)
    for name in set(limits or ()).intersection(names):
        index, (low, high) = names.index(name), (limits or {})[name]
        lower[index] = low if lower[index] == -np.inf else lower[index]
        upper[index] = high if upper[index] == np.inf else upper[index]
    if fixed is not None and not isinstance(fixed, Mapping):
        raise ValueError(f"fixed must be a dict {{name: value}}; got {fixed!r}.")
    for key, value in (fixed or {}).items():
        index, number = index_of(key, names, "fixed"), _one_number(f"fixed[{key!r}]", value)
        if not lower[index] <= number <= upper[index]:
            raise ValueError(
                f"{names[index]} is fixed at {number:g}, outside its bounds "
                f"({lower[index]:g}, {upper[index]:g}). Change the value or drop the bounds."
            )
        lower[index] = upper[index] = number
    for tie in reversed(ties):
        _pass_on_bounds(tie, names, lower, upper)
    is_log = mask_of_names(log_params, names, "log_params") & (lower < upper)
    origin = [Origin.GIVEN] * len(names)
    plain = (lower <= start) & (start <= upper) & (lower < upper) & ~is_log
    for index in np.flatnonzero(~plain).tolist():
        name = names[index]
        if is_log[index]:
            if upper[index] <= 0 or start[index] <= 0:
                raise ValueError(
                    f"{name} is in log_params or under a prior on logarithms, so it must be "
                    "positive, but its start (p0) or its bounds are not. Give positive values, or "
                    "take it out of log_params."
                )
            lower[index] = max(lower[index], 0.0)
        low, high = lower[index], upper[index]
        if low == high:
            start[index] = low
        elif np.isnan(start[index]):
            default = defaults.get(name, np.nan)
            usable = low <= default <= high and (default > 0 or not is_log[index])
            start[index] = default if usable else _inside(low, high, is_log[index])
            origin[index] = Origin.SIGNATURE if usable else Origin.GUESSED
        elif not low <= start[index] <= high:
            raise ValueError(
                f"The start of {name} in p0, {start[index]:g}, is outside its bounds "
                f"({low:g}, {high:g}). Move the start or widen the bounds."
            )
    for tie in ties:
        value = replace(tie, limits=(-np.inf, np.inf)).value(start[:, None])[0]
        start[tie.index] = lower[tie.index] = upper[tie.index] = np.nan_to_num(value)
    origins = np.array(origin, int) if any(origin) else None
    return ParameterSpace(names, start, lower, upper, is_log, origins, ties=ties)


def _pass_on_bounds(tie: Tie, names: list[str], lower: Array, upper: Array) -> None:
    """A tied parameter's bounds go to its twin, or else wall in its function."""
    low, high = tie.limits = lower[tie.index], upper[tie.index]
    if low == high:
        raise ValueError(f"{names[tie.index]} is both tied and fixed. Take it out of one of them.")
    if isinstance(twin := tie.source, int):
        lower[twin], upper[twin] = max(lower[twin], low), min(upper[twin], high)
        if lower[twin] > upper[twin]:
            raise ValueError(
                f"{names[tie.index]} is tied to {names[twin]}, but their bounds share no value."
            )
    lower[tie.index] = upper[tie.index] = 0.0
