"""The model at the rows of a new long table, each with the parameters of its own group."""

from collections.abc import Callable

import numpy as np

from skinv._core.data.labels import Groups
from skinv._core.model.forward import ForwardModel
from skinv._core.typing import Array

from .model import GroupModel


class ModelByRow:
    """`codes` has the group of each row of `table`, or -1 for a row that is left out.

    Calls for many groups at once are confirmed at `params`, which has a row for each group.
    """

    def __init__(
        self, model: ForwardModel, table: Array, codes: Array, params: Array, together: bool
    ):
        self.table = table
        self.codes = codes
        self.like = model.convention.zeros(len(table))
        self._width = model.size // len(table)
        self._buckets = []
        groups = Groups(codes, len(params), key=table[:, 0] if model.integrates else None)
        present = np.flatnonzero(groups.sizes)
        for places in groups.buckets(present):
            chosen = present[places]
            rows, real = groups.padded(chosen)
            part = GroupModel(model, table, rows, real, together)
            with np.errstate(all="ignore"):
                part.confirm(params[chosen].T)
            self._buckets.append((part, chosen, rows, real))

    def each(self, compute: Callable[[GroupModel, Array], Array]) -> Array:
        """A row of flat values for each row of the table; NaN where that has no group.

        `compute` takes the model of some groups and their numbers, and gives a row for each group.
        """
        out = np.full((len(self.codes), self._width), np.nan)
        with np.errstate(all="ignore"):
            for model, chosen, rows, real in self._buckets:
                out[rows[real]] = compute(model, chosen).reshape(*real.shape, -1)[real]
        return out

    def values(self, params: Array) -> Array:
        return self.each(lambda model, chosen: model(params[chosen].T))
