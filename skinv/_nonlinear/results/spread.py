"""How the parameters scatter, in the two forms that carry over to functions of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from skinv._core.model.parameters import ParameterSpace
from skinv._core.typing import Array
from skinv._core.warnings import warn

from .delta import Function, propagate, slopes_of
from .intervals import moved, reach_of
from .stored_fit import critical_value


class Estimate(NamedTuple):
    """A quantity with its standard error, and the ends of its interval."""

    value: Any
    stderr: Any
    low: Any
    high: Any

    def reshaped(self, shape: tuple[int, ...]) -> "Estimate":
        parts = (np.reshape(part, shape) for part in self)
        return Estimate(*(part if shape else part.item() for part in parts))


def std_of(samples: Array) -> Array:
    """Of each column, without its NaN."""
    present = np.ma.masked_where(np.isnan(samples), samples)
    # The shift makes the error of a fixed parameter exactly zero.
    return np.ma.filled((present - present.min(axis=0)).std(axis=0, ddof=1), np.nan)


@dataclass
class Linearised:
    """A row for each fit. `shape` is how the fits are laid out; () for a single one."""

    names: list[str]
    shape: tuple[int, ...]
    params: Array
    covariance: Array
    dof: Array
    space: ParameterSpace | None = None

    def row(self, index: int) -> Self:
        parts = {name: getattr(self, name)[[index]] for name in ("params", "covariance", "dof")}
        return replace(self, **parts)

    def of(self, function: Function, tail: float) -> Estimate:
        """The function's value, with its error by the delta method and its Wald interval."""
        value = function(self.params)
        stderr = np.sqrt(np.einsum("rii->ri", self.covariance))
        slopes = slopes_of(function, self.params, stderr)
        error = propagate(slopes, self.covariance)
        critical = critical_value(tail, self.dof)[:, None]
        reach = reach_of(critical, error)
        found = Estimate(value, error, value - reach, value + reach)
        if self.space is not None and self.space.is_log.any():
            self._follow_logs(found, function, slopes, critical)
        return found

    def _follow_logs(
        self, found: Estimate, function: Function, slopes: Array, critical: Array
    ) -> None:
        """Give a value that depends on a log parameter the ends that it has in log space.

        They are the function at the two points of the confidence region where it is least and
        greatest to first order. That is exact for any product of powers of log parameters.
        """
        assert self.space is not None
        is_log = (slopes[..., self.space.is_log] != 0).any(axis=-1) & np.isfinite(found.stderr)
        covariance = np.where(np.isfinite(self.covariance), self.covariance, 0)
        for column in np.flatnonzero(is_log.any(axis=0)):
            value = found.value[:, column]
            direction = np.einsum("rij,rj->ri", covariance, slopes[:, column])
            move = np.nan_to_num(critical * direction / found.stderr[:, [column]])
            low, high = (
                function(moved(self.params, step, self.space))[:, column] for step in (-move, move)
            )
            # A function that turns back on the way keeps the symmetric interval.
            rows = is_log[:, column] & (low <= value) & (value <= high)
            found.low[rows, column] = low[rows]
            found.high[rows, column] = high[rows]


@dataclass
class Sampled:
    """`samples` has a first axis over the draws, and then a row for each fit.

    `interval` gives the ends from the function at any such array, at the samples and at `params`.
    """

    names: list[str]
    shape: tuple[int, ...]
    params: Array
    samples: Array
    interval: Callable[[Function, Array, Array, float], Array] | None = None
    rows: Any = None  # those of the fits that are asked about
    averages: bool = False  # the value is the mean of the draws, as for a chain

    def row(self, index: int) -> Self:
        return replace(self, params=self.params[[index]], rows=[index])

    def of(self, function: Function, tail: float) -> Estimate:
        """The function's value, with the error and the interval that its samples show."""

        def at(points: Array) -> Array:
            fits = points.reshape(len(points), -1, len(self.names))
            fits = fits if self.rows is None else fits[:, self.rows]
            return function(fits.reshape(-1, len(self.names))).reshape(len(points), -1)

        value = function(self.params)
        samples = at(self.samples)
        defined = np.isfinite(samples) | ~np.isfinite(value.ravel())
        # A group that a resample did not draw has no value, by no fault of the function.
        by_fit = self.samples.reshape(len(samples), -1, len(self.names))
        absent = np.asarray(np.isnan(by_fit).any(axis=2))
        absent = absent if self.rows is None else absent[:, self.rows]
        defined |= absent.repeat(value.shape[1], axis=1)
        kept = np.asarray(defined.all(axis=1))
        if not kept.all():
            warn(
                f"The quantity is undefined for {np.sum(~kept)} of {len(kept)} samples. They are "
                "left out, so its interval may be too narrow."
            )
        if kept.sum() < 2:
            return Estimate(value, *np.full((3, *value.shape), np.nan))
        if self.interval is None:
            ends = np.quantile(samples[kept], [tail, 1 - tail], axis=0).T
        else:
            ends = self.interval(at, np.where(kept[:, None], samples, np.nan), value.ravel(), tail)
        centre = samples[kept].mean(axis=0) if self.averages else value
        return Estimate(centre, std_of(samples[kept]), *ends.T).reshaped(value.shape)


Spread = Linearised | Sampled
