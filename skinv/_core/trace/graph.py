"""A graph of elementwise operations, in which equal expressions are one node."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from skinv._core.typing import Array


class UntraceableError(Exception):
    """The model does something that a graph cannot record."""


_NUMPY = """add subtract multiply reciprocal negative power sqrt cbrt absolute sign floor ceil
exp expm1 log log1p sin cos tan arcsin arccos arctan arctan2 sinh cosh tanh arcsinh arccosh arctanh
maximum minimum logaddexp less less_equal equal"""
_SPECIAL = "erf erfc erfcx gamma gammaln psi ndtr exp1 dawsn j0 j1 i0 i1 k0 k1"
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _NUMPY.split()},
    **{name: getattr(special, name) for name in _SPECIAL.split()},
    "where": lambda condition, yes, no: np.where(condition != 0, yes, no),
}
# A larger graph comes from a long Python loop, which would take longer to trace than it saves.
_MOST_NODES = 2000


@dataclass(eq=False)
class Node:
    """An operation on `args`; or a leaf: a "number", a "parameter", known "data" or an "input".

    `value` is the number, the data, or the place of the parameter or the input. The operation
    "total" sums the product of its two arguments over the points.
    """

    op: str
    args: tuple["Node", ...] = ()
    value: Any = None
    by_point: bool = False  # whether it varies from one data point to the next
    by_set: bool = False  # whether it varies from one parameter set to the next
    number: int = 0  # its place in the order of creation, in which arguments come earlier

    @property
    def is_constant(self) -> bool:
        return self.op in ("number", "data")


class Graph:
    """The nodes of one trace, whose arrays all have `length` points."""

    def __init__(self, length: int):
        self.length = length
        self._nodes: dict[Any, Node] = {}
        self.most_nodes: float = _MOST_NODES
        self.n_symbols = 0  # Those still alive after the call have been kept by the model.
        self._overwritten: list[tuple[Array, Array]] = []
        self.zero, self.one, self.minus_one = map(self.constant, (0.0, 1.0, -1.0))

    def _node(
        self,
        key: Any,
        op: str,
        args: tuple[Node, ...] = (),
        value: Any = None,
        by_point: bool = False,
        by_set: bool = False,
    ) -> Node:
        """The node with this key, which is made if it is new."""
        node = self._nodes.get(key)
        if node is None:
            if len(self._nodes) > self.most_nodes:
                raise UntraceableError
            node = self._nodes[key] = Node(op, args, value, by_point, by_set, len(self._nodes))
        return node

    def parameter(self, index: int) -> Node:
        return self._node(("parameter", index), "parameter", value=index, by_set=True)

    def input(self, index: int) -> Node:
        """Values for each point of each set, which are given when the graph is run."""
        return self._node(("input", index), "input", value=index, by_point=True, by_set=True)

    def constant(self, value: Any) -> Node:
        """The node for a number, or for an array with a value at each point."""
        if type(value) is not float:
            if type(value) is not np.ndarray and not isinstance(value, int | np.generic | list):
                raise UntraceableError
            array = np.asarray(value)
            if array.dtype.kind not in "biuf" or array.shape not in ((), (1,), (self.length,)):
                raise UntraceableError
            if array.shape == (self.length,):
                self._check_is_current(array)
                return self._data(array)
            value = float(array.item())
        self._check_is_current(value)
        return self._node(value, "number", value=value)

    def overwrite(self, array: Array) -> None:
        """The model writes a result to an array of its own, which cannot hold a symbol.

        After `total += symbol`, the name holds the result, but any other name of that array would
        still see the old values. NaN marks them, so that their use is noticed.
        """
        if type(array) is not np.ndarray or array.dtype != float:
            raise UntraceableError
        before = array.copy()
        array[...] = np.nan
        self._overwritten.append((array, before))

    def restore_arrays(self) -> None:
        while self._overwritten:
            array, before = self._overwritten.pop()
            array[...] = before

    def _check_is_current(self, values: Any) -> None:
        """Refuse values that stem from an array marked by `overwrite`."""
        if self._overwritten and np.isnan(values).any():
            raise UntraceableError

    def _data(self, array: Array) -> Node:
        for node in self._nodes.values():
            # Comparing one entry first spares most comparisons of whole arrays.
            may_match = node.op == "data" and node.value[-1] == array[-1]
            if may_match and (node.value is array or (node.value == array).all()):
                return node
        if array.flags.writeable:
            array = array.copy()  # The model may yet write to an array of its own.
        values = np.ascontiguousarray(array, float)
        return self._node(("data", len(self._nodes)), "data", value=values, by_point=True)

    def apply(self, op: str, *args: Node) -> Node:
        """The node for an operation. Constants are folded, and factors of 0 and 1 simplified."""
        if op in ("add", "multiply") and args[0].number > args[1].number:
            args = args[::-1]  # This makes a + b and b + a one node.
        if op == "multiply":
            if self.zero in args:
                return self.zero
            if args[0] is self.one:
                return args[1]
        if all(arg.is_constant for arg in args):
            with np.errstate(all="ignore"):
                return self.constant(np.asarray(OPERATIONS[op](*(arg.value for arg in args))))
        by_point = any(arg.by_point for arg in args)
        by_set = any(arg.by_set for arg in args)
        return self._node((op, *args), op, args, by_point=by_point, by_set=by_set)

    def total(self, a: Node, b: Node) -> Node:
        args = (a, b) if a.number <= b.number else (b, a)
        return self._node(("total", *args), "total", args, by_set=True)

    def repeat_points(self, times: int) -> None:
        """Put so many copies of each point in its place."""
        self.length *= times
        for node in self._nodes.values():
            if node.op == "data":
                node.value = node.value.repeat(times)


def needed_by(outputs: Iterable[Node]) -> list[Node]:
    """The outputs and all that they depend on, in an order in which they can be computed."""
    found: set[Node] = set()
    waiting = list(outputs)
    while waiting:
        node = waiting.pop()
        if node not in found:
            found.add(node)
            waiting += node.args
    return sorted(found, key=lambda node: node.number)
