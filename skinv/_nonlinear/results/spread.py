"""How the parameters scatter, in the two forms that carry over to functions of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from skinv._core.typing import Array
from skinv._core.warnings import warn

from .delta import Function, propagate, slopes_of
from .intervals import reach_of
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


@dataclass
class Linearised:
    """A row for each fit. `shape` is how the fits are laid out; () for a single one."""

    names: list[str]
    shape: tuple[int, ...]
    params: Array
    covariance: Array
    dof: Array

    def row(self, index: int) -> Self:
        parts = {name: getattr(self, name)[[index]] for name in ("params", "covariance", "dof")}
        return replace(self, **parts)

    def of(self, function: Function, tail: float) -> Estimate:
        """The function's value, with its error by the delta method and its Wald interval."""
        value = function(self.params)
        stderr = np.sqrt(np.einsum("rii->ri", self.covariance))
        error = propagate(slopes_of(function, self.params, stderr), self.covariance)
        reach = reach_of(critical_value(tail, self.dof)[:, None], error)
        return Estimate(value, error, value - reach, value + reach)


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
        return Estimate(centre, samples[kept].std(axis=0, ddof=1), *ends.T).reshaped(value.shape)


Spread = Linearised | Sampled
