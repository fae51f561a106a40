"""The groups of a long table."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skinv._core.typing import Array

# Groups of unlike length are padded to the longest, while that costs less than another batch would:
# at most this many rows, plus this share of the real ones.
_AFFORDABLE_PADDING = 6000
_PADDING_SHARE = 0.15


def _is_missing(label: Any) -> bool:
    return label is None or type(label).__name__ == "NAType" or bool(label != label)


def encode(column: Array) -> tuple[Array, Array]:
    """The distinct labels, sorted if they can be, and each row's place among them; -1 for none."""
    if column.dtype.kind != "O":
        values = np.asarray(column)
        present = (values == values) & ~np.ma.getmaskarray(column)
        codes = np.full(len(values), -1)
        labels, codes[present] = np.unique(values[present], return_inverse=True)
        return labels, codes
    # A long table mostly repeats its labels in runs, so only the first of each is looked up.
    first = np.ones(len(column), dtype=bool)
    with suppress(TypeError, ValueError):
        first[1:] = np.asarray(column[1:]) != np.asarray(column[:-1])
    items = np.asarray(column)[first].tolist()
    try:
        places = dict.fromkeys(items, -1)
    except TypeError as error:
        raise TypeError(
            f"A label in the argument must be a string, a number or a date: {error}"
        ) from error
    distinct = [label for label in places if not _is_missing(label)]
    with suppress(TypeError):
        distinct = sorted(distinct)
    places.update(zip(distinct, range(len(distinct))))
    codes = np.fromiter(map(places.__getitem__, items), int)
    return np.fromiter(distinct, object), codes[np.cumsum(first) - 1]


@dataclass
class Groups:
    """`codes` has the group of each row, or -1. Padded groups are sorted by `key`."""

    codes: Array
    count: int
    key: Array | None = None

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.codes + 1, minlength=self.count + 1)[1:]

    @cached_property
    def order(self) -> Array:
        """The rows that have a group, sorted by it."""
        return np.argsort(self.codes, kind="stable")[len(self.codes) - self.sizes.sum() :]

    @cached_property
    def starts(self) -> Array:
        """Where each group begins in `order`."""
        return np.cumsum(self.sizes) - self.sizes

    def rows(self, group: int) -> Array:
        """In the order of the table."""
        return self.order[self.starts[group] :][: self.sizes[group]]

    def padded(self, chosen: Array) -> tuple[Array, Array]:
        """Each group's rows, with the last repeated to a common length; and which are real."""
        sizes = self.sizes[chosen, None]
        slots = np.arange(sizes.max())
        within = np.minimum(slots, sizes - 1)
        real = slots < sizes
        rows = self.order[self.starts[chosen, None] + within]
        if self.key is not None:
            order = np.where(real, self.key[rows], np.inf).argsort(axis=1, kind="stable")
            rows = np.take_along_axis(rows, np.take_along_axis(order, within, 1), 1)
        return rows, real

    def buckets(self, chosen: Array) -> list[Array]:
        """Places in `chosen` of groups that are alike enough in length to be padded together."""
        order = np.argsort(self.sizes[chosen], kind="stable")
        sizes = self.sizes[chosen][order]
        buckets = []
        while order.size:
            total = np.cumsum(sizes)
            waste = sizes * np.arange(1, len(sizes) + 1) - total
            count = np.append(waste > _PADDING_SHARE * total + _AFFORDABLE_PADDING, True).argmax()
            buckets.append(order[:count])
            order = order[count:]
            sizes = sizes[count:]
        return buckets
