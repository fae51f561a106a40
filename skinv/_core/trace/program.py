"""Running a graph with NumPy, in pieces that stay in the cache."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from skinv._core.parallel import split
from skinv._core.typing import Array

from .graph import OPERATIONS, Node, needed_by
from .terms import Term

# Values in one piece: few enough that several buffers fit in the second-level cache.
_PIECE_VALUES = 16_000
# NumPy copies rows that are shorter than its buffer, which costs more than the operations do.
# Flipped pieces therefore get the smallest buffer that it allows.
_SMALLEST_BUFFER = 16
_DEFAULT_BUFFER = 8192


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
        self.values = np.ascontiguousarray(values, float)

    def piece(self, rows: Array | None, sets: slice, points: slice, flipped: bool) -> Array:
        """The values at some sets and points; sets along the last axis if `flipped`."""
        if len(self.values) == 1:
            values = self.values[:, points]
        elif rows is None:
            values = self.values[sets, points]
        else:
            values = self.values[:, points].take(rows[sets], 0)
        return np.ascontiguousarray(values.T) if flipped else values


# A table, and its row for each parameter set. None means that the rows are in order.
Source = tuple[Table, Array | None]


def _compute_into(out: Array, op: str, args: list[Any]) -> Array:
    # With its own `out`, a comparison would cast its flags in small, slow pieces.
    if op in ("where", "less", "less_equal", "equal"):
        out[...] = OPERATIONS[op](*args)
        return out
    return OPERATIONS[op](*args, out=out)


class Program:
    """Computes terms for many parameter sets.

    The nodes that are the same for all points are computed first, for all sets. Each of the others
    is a step that writes to a buffer, which a later step takes over once it is free. Any totals
    over the points come next, and last the nodes that need those.
    """

    def __init__(self, terms: Sequence[Term], points: PointLayout):
        self.terms = terms
        self.points = points
        self.length = points.of(np.empty(terms[0].graph.length)).shape[1]
        nodes = needed_by(part for term in terms for part in (term.shape, term.scale))
        self.totals = [node for node in nodes if node.op == "total"]
        # The nodes whose values at the points are wanted.
        summed = [arg for node in self.totals for arg in node.args]
        self.shapes = list(dict.fromkeys([*(term.shape for term in terms), *summed]))
        late = dict.fromkeys(self.totals)
        for node in nodes:
            if any(arg in late for arg in node.args):
                late[node] = None
        self.early = [node for node in nodes if not node.by_point and node not in late]
        self.late = list(late)[len(self.totals) :]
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

    def _scalars(self, nodes: list[Node], params: Array, known: dict[Node, Any]) -> None:
        """Add the values of these nodes, which are the same for all points, to those `known`."""
        for node in nodes:
            if node.args:
                value = OPERATIONS[node.op](*(known[arg] for arg in node.args))
                known[node] = value.astype(float, copy=False)
            else:
                known[node] = params[node.value] if node.op == "parameter" else node.value

    def _scales(self, known: dict[Node, Any], count: int) -> Array:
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
        are_alike: bool = False,
    ) -> Iterator[tuple[slice, slice, dict[Node, Any]]]:
        """The shapes for some sets and some points; sets along the last axis if `flipped`.

        If the sets `are_alike` in their parameters, steps without their data are done once.
        """
        width = min(self.length, _PIECE_VALUES)
        n_pieces = math.ceil(count / (_PIECE_VALUES // width))
        height = math.ceil(count / n_pieces)
        if self._buffers.shape[-1] < width * height:
            self._buffers = np.empty((len(set(self._buffer_of.values())), width * height))
        varying = [(node, known[node]) for node in self.early if node.by_set]
        values = dict(known)
        for sets in split(count, height):
            for node, whole in varying:
                own = slice(1) if are_alike else sets
                values[node] = whole[own] if flipped else whole[own, None]
            for points in split(self.length, width):
                shape = (sets.stop - sets.start, points.stop - points.start)
                if flipped:
                    shape = shape[::-1]
                buffers = [row[: shape[0] * shape[1]].reshape(shape) for row in self._buffers]
                for node, (table, rows) in zip(self.leaves, sources):
                    values[node] = table.piece(rows, sets, points, flipped)
                for node in self.steps:
                    args = [values[arg] for arg in node.args]
                    out = buffers[self._buffer_of[node]]
                    if are_alike and all(np.size(arg) <= width for arg in args):
                        out = np.empty(np.broadcast(*args).shape)
                    values[node] = _compute_into(out, node.op, args)
                yield sets, points, {node: values[node] for node in self.shapes}

    def values(self, params: Array, groups: Array | None) -> Array:
        """Of shape (n_terms, n_sets, n_points)."""
        count = params.shape[1]
        known: dict[Node, Any] = {}
        self._scalars(self.early, params, known)
        scales = self._scales(known, count)
        sources = self.sources(groups, (), None)
        out = np.empty((len(self.terms), count, self.length))
        for sets, points, shapes in self._pieces(known, count, sources, flipped=False):
            for row, scale, term in zip(out, scales, self.terms):
                np.multiply(shapes[term.shape], scale[sets, None], out=row[sets, points])
        return out

    def sums(self, params: Array, sources: list[Source]) -> Array:
        """Of shape (n_terms, n_sets), for terms that are totals over the points."""
        count = params.shape[1]
        known: dict[Node, Any] = {}
        self._scalars(self.early, params, known)
        out = np.zeros((len(self.totals), count))
        # NumPy is quickest along a long last axis, so many short data sets are transposed.
        flipped = count > 2 * self.length
        # A batch often has one start.
        are_alike = flipped and bool((params == params[:, :1]).all())
        usual_buffer = np.setbufsize(_SMALLEST_BUFFER if flipped else _DEFAULT_BUFFER)
        try:
            for sets, points, shapes in self._pieces(known, count, sources, flipped, are_alike):
                ones = np.ones((points.stop - points.start, 1))
                # A shape that is a number is the 1 of a term that has only a scale.
                columns = {
                    node: ones if isinstance(shape, float) else shape if flipped else shape.T
                    for node, shape in shapes.items()
                }
                for total, node in zip(out[:, sets], self.totals):
                    a, b = columns[node.args[0]], columns[node.args[1]]
                    if b.shape[1] == 1:
                        total += b[:, 0] @ a
                    elif a.shape[1] == 1:
                        total += a[:, 0] @ b
                    else:
                        total += np.einsum("nb,nb->b", a, b)
        finally:
            np.setbufsize(usual_buffer)
        known.update(zip(self.totals, out))
        self._scalars(self.late, params, known)
        return self._scales(known, count)
