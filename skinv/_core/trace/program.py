"""Running a graph with NumPy, in pieces that stay in the cache."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from skinv._core.parallel import split
from skinv._core.typing import Array

from .graph import OPERATIONS, Node, needed_by
from .terms import Term

_PIECE_VALUES = 16_000
# NumPy copies short rows into buffers of this size, which costs more than the operations do.
_BUFFER = 16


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
        self.values, self._flipped = np.ascontiguousarray(values), None

    def piece(self, rows: Array | None, sets: slice, points: slice, flipped: bool) -> Array:
        """Without `rows`, the sets are all of them, in order."""
        if len(self.values) == 1:
            return self.values[:, points].T if flipped else self.values[:, points]
        values = (
            self.values[sets, points]
            if rows is None
            else self.values[:, points].take(rows[sets], 0)
        )
        return values.T if flipped else values


class Program:
    """Computes terms for many parameter sets.

    The nodes that are the same for all points are computed first, for all sets. Each of the others
    is a step that writes to a buffer, which a later step takes over once it is free.
    """

    def __init__(self, terms: Sequence[Term], points: PointLayout):
        self.terms, self.points, graph = terms, points, terms[0].graph
        self.length = points.of(np.empty(graph.length)).shape[1]
        self.shapes = list(dict.fromkeys(term.shape for term in terms))
        self.places = np.array([self.shapes.index(term.shape) for term in terms])
        nodes = needed_by([*self.shapes, *(term.scale for term in terms)])
        self.by_set = [node for node in nodes if not node.by_point]
        self.leaves = [node for node in nodes if node.by_point and not node.args]
        self.steps = [node for node in nodes if node.by_point and node.args]
        self.tables = {n: Table(points.of(n.value)) for n in self.leaves if n.op == "data"}
        self._buffer_of, self._buffers = self._share_buffers(), np.empty((0, 0))

    def _share_buffers(self) -> dict[Node, int]:
        last_use = {arg: node for node in self.steps for arg in node.args}
        buffer_of, free = dict[Node, int](), list[int]()
        for node in self.steps:
            for arg in dict.fromkeys(node.args):
                if arg in buffer_of and last_use[arg] is node and arg not in self.shapes:
                    free.append(buffer_of[arg])
            buffer_of[node] = free.pop() if free else len(set(buffer_of.values()))
        return buffer_of

    def scalars(self, params: Array) -> dict[Node, Any]:
        known: dict[Node, Any] = {}
        for node in self.by_set:
            if node.args:
                value = OPERATIONS[node.op](*(known[arg] for arg in node.args))
                known[node] = value.astype(float, copy=False)
            else:
                known[node] = params[node.value] if node.op == "parameter" else node.value
        return known

    def scales(self, known: dict[Node, Any], count: int) -> Array:
        scales = np.empty((len(self.terms), count))
        for row, term in zip(scales, self.terms):
            row[:] = known[term.scale]
        return scales

    def sources(
        self, groups: Array | None, inputs: Sequence[Table], rows: Array | None
    ) -> list[tuple[Table, Array | None]]:
        """For each leaf its table, and the row of that for each set."""
        return [
            (self.tables[n], groups) if n.op == "data" else (inputs[n.value], rows)
            for n in self.leaves
        ]

    def _pieces(
        self,
        known: dict[Node, Any],
        count: int,
        sources: list[tuple[Table, Array | None]],
        flipped: bool,
    ) -> Iterator[tuple[slice, slice, list[Any]]]:
        """The shapes for some sets and some points; sets along the last axis if `flipped`."""
        width = min(self.length, _PIECE_VALUES)
        height = -(-count // -(-count // (_PIECE_VALUES // width)))
        if self._buffers.shape[-1] < width * height:
            self._buffers = np.empty((len(set(self._buffer_of.values())), width * height))
        varying = [(node, known[node]) for node in self.by_set if node.by_set]
        values = dict(known)
        for sets in split(count, height):
            for node, whole in varying:
                values[node] = whole[sets] if flipped else whole[sets, None]
            for points in split(self.length, width):
                shape = (sets.stop - sets.start, points.stop - points.start)[
                    :: -1 if flipped else 1
                ]
                buffers = [row[: shape[0] * shape[1]].reshape(shape) for row in self._buffers]
                for node, (table, rows) in zip(self.leaves, sources):
                    values[node] = table.piece(rows, sets, points, flipped)
                for node in self.steps:
                    args = [values[arg] for arg in node.args]
                    values[node] = OPERATIONS[node.op](*args, out=buffers[self._buffer_of[node]])
                yield sets, points, [values[node] for node in self.shapes]

    def values(self, params: Array, groups: Array | None) -> Array:
        """Of shape (n_terms, n_sets, n_points)."""
        count, known = params.shape[1], self.scalars(params)
        out, scales = np.empty((len(self.terms), count, self.length)), self.scales(known, count)
        for sets, points, shapes in self._pieces(
            known, count, self.sources(groups, (), None), False
        ):
            for row, scale, place in zip(out, scales, self.places):
                np.multiply(shapes[place], scale[sets, None], out=row[sets, points])
        return out

    def sums(
        self, known: dict[Node, Any], count: int, sources: list[tuple[Table, Array | None]]
    ) -> Array:
        """Over the points, of the product of each shape with itself and with each earlier one."""
        size, flipped = len(self.shapes), count > 2 * self.length
        out, usual = (
            np.zeros((size * (size + 1) // 2, count)),
            np.setbufsize(_BUFFER if flipped else 8192),
        )
        try:
            for sets, points, shapes in self._pieces(known, count, sources, flipped):
                ones = np.ones((points.stop - points.start, 1))
                shapes = [ones if isinstance(s, float) else s if flipped else s.T for s in shapes]
                pairs = ((a, b) for row, a in enumerate(shapes) for b in shapes[: row + 1])
                for total, (a, b) in zip(out[:, sets], pairs):
                    if b.shape[1] == 1:
                        total += b[:, 0] @ a
                    elif a.shape[1] == 1:
                        total += a[:, 0] @ b
                    else:
                        total += np.einsum("nb,nb->b", a, b)
        finally:
            np.setbufsize(usual)
        return out
