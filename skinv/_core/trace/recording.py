"""One call of the model with symbols, and what follows from the record."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from skinv._core.typing import Array

from .graph import Graph, UntraceableError
from .program import PointLayout, Program
from .snapshot import Snapshot
from .symbols import Symbol, Vector
from .terms import Term, derivative

# Each parameter takes a pass over the graph to differentiate, so the cost grows as their square.
_MOST_PARAMETERS = 40


def _call_with_symbols(call: Callable[[Any], Any], graph: Graph, n_params: int) -> Term:
    """The model's output. The symbols die on return, unless the model has kept them."""
    symbols = [Symbol(Term.of(graph, graph.parameter(index))) for index in range(n_params)]
    output = call(Vector(symbols))
    if not isinstance(output, Symbol):
        raise UntraceableError
    return output.term_of(output)


@dataclass
class Trace:
    """The model's value at each point, and its slope by each parameter."""

    value: Term
    slopes: list[Term]

    @classmethod
    def record(cls, call: Callable[[Any], Any], n_params: int, length: int) -> Self | None:
        """None if the model cannot be traced. No symbol is left in the model's own objects."""
        if n_params > _MOST_PARAMETERS:
            return None
        graph = Graph(length)
        # Of a caller, only the function is the user's.
        snapshot = Snapshot(getattr(call, "function", call))
        try:
            value = _call_with_symbols(call, graph, n_params)
            return cls(value, [derivative(value, index) for index in range(n_params)])
        except Exception:
            # Whatever else is wrong with the model, a plain call shows it better.
            return None
        finally:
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
