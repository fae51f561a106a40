"""One call of the model with symbols, and what follows from the record."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any, Self

import numpy as np

from skinv._core.typing import Array

from .graph import Graph, UntraceableError
from .program import PointLayout, Program
from .snapshot import Snapshot
from .symbols import Columns, Complex, Symbol, Vector
from .terms import Term, derivative

# Each parameter takes a pass over the graph to differentiate, so the cost grows as their square.
_MOST_PARAMETERS = 40
# So does the cost of the values in a row.
_MOST_WIDTH = 6


def _call_with_symbols(call: Callable[[Any], Any], graph: Graph, n_params: int) -> list[Term]:
    """The real values of a row. The symbols die on return, unless the model has kept them."""
    parameters = [Term.of(graph, graph.parameter(index)) for index in range(n_params)]
    output = call(Vector([Symbol(term) for term in parameters]))
    if not isinstance(output, Symbol | Complex | Columns):
        raise UntraceableError
    columns = output.columns if isinstance(output, Columns) else [output]
    n_parts = 2 if any(isinstance(column, Complex) for column in columns) else 1
    return [part for z in columns for part in Complex.of(z, parameters[0]).parts[:n_parts]]


def _interleaved(terms: list[Term]) -> Term:
    """One term over the flat values. Each point computes its whole row, and picks its own entry."""
    if len(terms) == 1:
        return terms[0]
    graph = terms[0].graph
    picks = np.tile(np.eye(len(terms)), graph.length)
    graph.repeat_points(len(terms))
    return reduce(operator.add, map(operator.mul, terms, picks))


@dataclass
class Trace:
    """The model's value at each point, and its slope by each parameter."""

    value: Term
    slopes: list[Term]

    @classmethod
    def record(
        cls, call: Callable[[Any], Any], n_params: int, length: int, width: int = 1
    ) -> Self | None:
        """The model has `length` rows of `width` real values. None if it cannot be traced.

        No symbol is left in the model's own objects.
        """
        if n_params > _MOST_PARAMETERS or width > _MOST_WIDTH:
            return None
        graph = Graph(length)
        # Of a caller, only the function is the user's.
        snapshot = Snapshot(getattr(call, "function", call))
        try:
            row = _call_with_symbols(call, graph, n_params)
            if len(row) != width:
                return None
            value = _interleaved(row)
            return cls(value, [derivative(value, index) for index in range(n_params)])
        except Exception:
            # Whatever else is wrong with the model, a plain call shows it better.
            return None
        finally:
            graph.most_nodes = math.inf
            graph.restore_arrays()
            if graph.n_symbols:
                snapshot.restore()

    def values(self, params: Array, points: PointLayout, sets: Array | None) -> Array:
        return Program([self.value], points).values(params, sets)[0]


def is_elementwise(function: Callable[..., Any], n_arguments: int) -> bool:
    """Whether the function can be traced with a symbol for every argument, and uses no array."""

    def call(symbols: Vector) -> Any:
        return function(*symbols)

    call.function = function  # type: ignore[attr-defined]
    return Trace.record(call, n_arguments, length=0) is not None
