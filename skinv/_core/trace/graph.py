"""A graph of elementwise operations, in which equal expressions are one node."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from skinv._core.typing import Array


class UntraceableError(Exception):
    """The model does something that a graph cannot record."""


def _where(condition: Any, yes: Any, no: Any, out: Array | None = None) -> Array:
    chosen = np.where(condition != 0, yes, no)
    if out is None:
        return chosen
    out[...] = chosen
    return out


_NUMPY = """add subtract multiply reciprocal negative power sqrt cbrt absolute sign floor ceil
exp expm1 log log1p sin cos tan arcsin arccos arctan arctan2 sinh cosh tanh arcsinh arccosh arctanh
maximum minimum hypot logaddexp less less_equal equal"""
_SPECIAL = "erf erfc erfcx gamma gammaln psi ndtr exp1 dawsn j0 j1 i0 i1 k0 k1"
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _NUMPY.split()},
    **{name: getattr(special, name) for name in _SPECIAL.split()},
    "where": _where,
}
_MOST_NODES = 2000


@dataclass(eq=False)
class Node:
    """An operation on `args`; or a leaf: a "number", a "parameter", known "data" or an "input".

    `value` is the number, the data, or the place of the parameter or the input.
    """

    op: str
    args: tuple["Node", ...] = ()
    value: Any = None
    by_point: bool = False
    by_set: bool = False
    number: int = 0  # arguments come earlier

    @property
    def is_constant(self) -> bool:
        return self.op in ("number", "data")


class Graph:
    """For `length` points."""

    def __init__(self, length: int):
        self.length, self._nodes = length, dict[Any, Node]()
        self.n_symbols = 0  # that are alive
        self._overwritten: list[tuple[Array, Array]] = []
        self.zero, self.one, self.minus_one = map(self.constant, (0.0, 1.0, -1.0))

    def _node(self, key: Any, *fields: Any) -> Node:
        if (node := self._nodes.get(key)) is None:
            if len(self._nodes) > _MOST_NODES:
                raise UntraceableError
            node = self._nodes[key] = Node(*fields)
            node.number = len(self._nodes)
        return node

    def parameter(self, index: int) -> Node:
        return self._node(("parameter", index), "parameter", (), index, False, True)

    def input(self, index: int) -> Node:
        """Values for each point of each set, which are given when the graph is run."""
        return self._node(("input", index), "input", (), index, True, True)

    def constant(self, value: Any) -> Node:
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
        return self._node(value, "number", (), value)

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
        if self._overwritten and np.isnan(values).any():
            raise UntraceableError

    def _data(self, array: Array) -> Node:
        for node in self._nodes.values():
            old = node.value
            if (
                node.op == "data"
                and old[-1] == array[-1]
                and (old is array or (old == array).all())
            ):
                return node
        # The model may yet write to an array of its own.
        own = (
            np.array(array, float) if array.flags.writeable else np.ascontiguousarray(array, float)
        )
        return self._node(("data", len(self._nodes)), "data", (), own, True)

    def apply(self, op: str, *args: Node) -> Node:
        if op in ("add", "multiply") and args[0].number > args[1].number:
            args = args[::-1]
        if op == "multiply":
            if self.zero in args:
                return self.zero
            if args[0] is self.one:
                return args[1]
        if all(arg.is_constant for arg in args):
            with np.errstate(all="ignore"):
                return self.constant(np.asarray(OPERATIONS[op](*(arg.value for arg in args))))
        by_point, by_set = any(a.by_point for a in args), any(a.by_set for a in args)
        return self._node((op, *args), op, args, None, by_point, by_set)


def needed_by(outputs: Iterable[Node]) -> list[Node]:
    """In an order in which they can be computed."""
    found, waiting = set(), list(outputs)
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            waiting += node.args
    return sorted(found, key=lambda node: node.number)


def linear_parameters(outputs: Iterable[Node], candidates: Iterable[int]) -> list[int]:
    """Some of the candidates, in all of which together the outputs are affine."""
    outputs, linear = list(outputs), list[int]()
    nodes = needed_by(outputs)
    for candidate in candidates:
        degree: dict[Node, int] = {}
        for node in nodes:
            parts = [degree[arg] for arg in node.args]
            if node.op == "parameter":
                degree[node] = node.value in (*linear, candidate)
            elif node.op == "multiply":
                degree[node] = sum(parts)
            elif node.op in ("add", "subtract", "negative") or (
                node.op == "where" and not parts[0]
            ):
                degree[node] = max(parts)
            else:
                degree[node] = 2 * any(parts)
        if max(degree[output] for output in outputs) <= 1:
            linear.append(candidate)
    return linear
