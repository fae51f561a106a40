"""Parameters that follow from others."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from skinv._core.typing import Array

from .bounds import index_of
from .by_name import NamedFunction

# The cube root of the machine precision, which is the best relative step for a central difference.
_STEP = 6e-6
# A difference below this share of the value has too few digits left.
_LOST_IN_ROUNDING = 1e-11


@dataclass
class Tie:
    """`source` is the parameter that it equals, or a function.

    Outside `limits` it is NaN, unless a constraint keeps the fit within them.
    """

    index: int
    source: int | NamedFunction
    limits: tuple[float, float] = (-np.inf, np.inf)
    is_constrained: bool = False

    @property
    def has_limits(self) -> bool:
        """Those of a plain equality have passed to its source."""
        return not isinstance(self.source, int) and bool(np.isfinite(self.limits).any())

    @property
    def sources(self) -> list[int]:
        return [self.source] if isinstance(self.source, int) else self.source.sources

    def value(self, params: Array) -> Array:
        if isinstance(self.source, int):
            return params[self.source]
        values = self.source(params)
        if values.ndim > 1:
            raise ValueError(f"A function in tied must return one number, not {values.shape[1:]}.")
        if self.is_constrained:
            rounding = _LOST_IN_ROUNDING * np.abs(params[self.sources]).sum(axis=0)
            for limit in self.limits:
                values = np.where(np.abs(values - limit) <= rounding, limit, values)
            return values
        return np.where((values < self.limits[0]) | (values > self.limits[1]), np.nan, values)

    def slope(self, params: Array, source: int) -> Array:
        """The derivative by the parameter at index `source`, by central differences."""
        if isinstance(self.source, int):
            return np.ones(params.shape[1])
        size = np.abs(params[source])
        slope = np.zeros(params.shape[1])
        # The second step serves a source so near zero that the first is lost in rounding.
        for step in (_STEP * size, _STEP * np.maximum(size, 1)):
            move = np.eye(len(params))[:, [source]] * step
            up, down = self.source(params + move), self.source(params - move)
            seen = (slope == 0) & (np.abs(up - down) > _LOST_IN_ROUNDING * np.abs(up))
            slope[seen] = (up - down)[seen] / (2 * step[seen])
        return slope


def read_ties(tied: Any, names: Sequence[str]) -> list[Tie]:
    """In an order in which they can be computed."""
    if tied is None:
        return []
    if not isinstance(tied, Mapping):
        raise ValueError(f"tied must be a dict {{name: other name or function}}; got {tied!r}.")
    ties = {}
    for key, given in tied.items():
        index = index_of(key, names, "tied")
        label = f"tied[{key!r}]"
        if callable(given):
            ties[index] = Tie(index, NamedFunction.of(label, given, names))
        else:
            ties[index] = Tie(index, index_of(given, names, label))
    try:
        order = list(TopologicalSorter({k: tie.sources for k, tie in ties.items()}).static_order())
    except CycleError as error:
        circle = " -> ".join(names[index] for index in error.args[1])
        raise ValueError(
            f"tied goes round in a circle: {circle}. Leave one of them free."
        ) from None
    return [ties[index] for index in order if index in ties]
