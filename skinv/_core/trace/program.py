"""Running a graph with NumPy, in pieces that stay in the cache."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from skinv._core.parallel import split
from skinv._core.typing import Array

from .graph import OPERATIONS, Node, needed_by
from .terms import Term

Item = TypeVar("Item")

# Values in one piece: few enough that several buffers fit in the second-level cache.
_PIECE_VALUES = 16_000
# NumPy copies rows that are shorter than its buffer, which costs more than the operations do.
# Flipped pieces therefore get the smallest buffer that it allows.
_SMALLEST_BUFFER = 16
_DEFAULT_BUFFER = 8192


def lower_pairs(items: Sequence[Item]) -> list[tuple[Item, Item]]:
    """Each item with each earlier one and itself: the lower triangle of a matrix, by rows."""
    return [(a, b) for row, a in enumerate(items) for b in items[: row + 1]]


class PointLayout(NamedTuple):
    """The graph's points are `n_groups` rows, of which those at `keep` count."""

    n_groups: int = 1
    keep: Array | None = None

    def of(self, data: Array) -> Array:
        rows = data.reshape(self.n_groups, -1)
        return rows if self.keep is None else rows.take(self.keep, axis=1)


class Table:
    """Values with a row for each set, for each group, or one for all."""

    def __init__(self, values: Array):
        self.values = np.ascontiguousarray(values)

    def piece(self, rows: Array | None, sets: slice, points: slice, flipped: bool) -> Array:
        """The values at some sets and points; sets along the last axis if `flipped`."""
        if len(self.values) == 1:
            values = self.values[:, points]
        elif rows is None:
            values = self.values[sets, points]
        else:
            values = self.values[:, points].take(rows[sets], 0)
        return values.T if flipped else values


# A table, and its row for each parameter set. None means that the rows are in order.
Source = tuple[Table, Array | None]


class Program:
    """Computes terms for many parameter sets.

    The nodes that are the same for all points are computed first, for all sets. Each of the others
    is a step that writes to a buffer, which a later step takes over once it is free.
    """

    def __init__(self, terms: Sequence[Term], points: PointLayout):
        self.terms = terms
        self.points = points
        self.length = points.of(np.empty(terms[0].graph.length)).shape[1]
        # Terms may share a shape. `places` has the index of each term's shape.
        self.shapes = list(dict.fromkeys(term.shape for term in terms))
        self.places = np.array([self.shapes.index(term.shape) for term in terms])
        nodes = needed_by([*self.shapes, *(term.scale for term in terms)])
        self.by_set = [node for node in nodes if not node.by_point]
        self.leaves = [node for node in nodes if node.by_point and not node.args]
        self.steps = [node for node in nodes if node.by_point and node.args]
        self.tables = {n: Table(points.of(n.value)) for n in self.leaves if n.op == "data"}
        self._buffer_of = self._share_buffers()
        self._buffers = np.empty((0, 0))

    def _share_buffers(self) -> dict[Node, int]:
        """The index of each step's buffer, as in a compiler's linear-scan register allocation."""
        last_use = {arg: node for node in self.steps for arg in node.args}
        buffer_of: dict[Node, int] = {}
        free: list[int] = []
        for node in self.steps:
            for arg in dict.fromkeys(node.args):
                if arg in buffer_of and last_use[arg] is node and arg not in self.shapes:
                    free.append(buffer_of[arg])
            buffer_of[node] = free.pop() if free else len(set(buffer_of.values()))
        return buffer_of

    def scalars(self, params: Array) -> dict[Node, Any]:
        """The values of the nodes that are the same for all points."""
        known: dict[Node, Any] = {}
        for node in self.by_set:
            if node.args:
                value = OPERATIONS[node.op](*(known[arg] for arg in node.args))
                known[node] = value.astype(float, copy=False)
            else:
                known[node] = params[node.value] if node.op == "parameter" else node.value
        return known

    def scales(self, known: dict[Node, Any], count: int) -> Array:
        """Of shape (n_terms, n_sets), from the values that `scalars` gave."""
        scales = np.empty((len(self.terms), count))
        for row, term in zip(scales, self.terms):
            row[:] = known[term.scale]
        return scales

    def sources(
        self, groups: Array | None, inputs: Sequence[Table], rows: Array | None
    ) -> list[Source]:
        """For each leaf its table, and the row of that for each set."""
        return [
            (self.tables[n], groups) if n.op == "data" else (inputs[n.value], rows)
            for n in self.leaves
        ]

    def _pieces(
        self,
        known: dict[Node, Any],
        count: int,
        sources: list[Source],
        flipped: bool,
    ) -> Iterator[tuple[slice, slice, list[Any]]]:
        """The shapes for some sets and some points; sets along the last axis if `flipped`."""
        width = min(self.length, _PIECE_VALUES)
        n_pieces = math.ceil(count / (_PIECE_VALUES // width))
        height = math.ceil(count / n_pieces)
        if self._buffers.shape[-1] < width * height:
            self._buffers = np.empty((len(set(self._buffer_of.values())), width * height))
        varying = [(node, known[node]) for node in self.by_set if node.by_set]
        values = dict(known)
        for sets in split(count, height):
            for node, whole in varying:
                values[node] = whole[sets] if flipped else whole[sets, None]
            for points in split(self.length, width):
                shape = (sets.stop - sets.start, points.stop - points.start)
                if flipped:
                    shape = shape[::-1]
                buffers = [row[: shape[0] * shape[1]].reshape(shape) for row in self._buffers]
                for node, (table, rows) in zip(self.leaves, sources):
                    values[node] = table.piece(rows, sets, points, flipped)
                for node in self.steps:
                    args = [values[arg] for arg in node.args]
                    values[node] = OPERATIONS[node.op](*args, out=buffers[self._buffer_of[node]])
                yield sets, points, [values[node] for node in self.shapes]

    def values(self, params: Array, groups: Array | None) -> Array:
        """Of shape (n_terms, n_sets, n_points)."""
        count = params.shape[1]
        known = self.scalars(params)
        scales = self.scales(known, count)
        sources = self.sources(groups, (), None)
        out = np.empty((len(self.terms), count, self.length))
        for sets, points, shapes in self._pieces(known, count, sources, flipped=False):
            for row, scale, place in zip(out, scales, self.places):
                np.multiply(shapes[place], scale[sets, None], out=row[sets, points])
        return out

    def sums(self, known: dict[Node, Any], count: int, sources: list[Source]) -> Array:
        """The Gram matrix of the shapes for each set, with a row for each of `lower_pairs`."""
        size = len(self.shapes)
        out = np.zeros((size * (size + 1) // 2, count))
        # NumPy is quickest along a long last axis, so many short data sets are transposed.
        flipped = count > 2 * self.length
        usual_buffer = np.setbufsize(_SMALLEST_BUFFER if flipped else _DEFAULT_BUFFER)
        try:
            for sets, points, shapes in self._pieces(known, count, sources, flipped):
                ones = np.ones((points.stop - points.start, 1))
                if not flipped:
                    shapes = [s if isinstance(s, float) else s.T for s in shapes]
                # A shape that is a number is the 1 of a term that has only a scale.
                columns = [ones if isinstance(s, float) else s for s in shapes]
                for total, (a, b) in zip(out[:, sets], lower_pairs(columns)):
                    if b.shape[1] == 1:
                        total += b[:, 0] @ a
                    elif a.shape[1] == 1:
                        total += a[:, 0] @ b
                    else:
                        total += np.einsum("nb,nb->b", a, b)
        finally:
            np.setbufsize(usual_buffer)
        return out
