"""One call of the model with symbols, and what follows from the record."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

from .._typing import Array
from .graph import Graph, linear_parameters
from .program import PointLayout, Program
from .symbols import Symbol, Vector
from .terms import Term, derivative

_MOST_PARAMETERS = 40


@dataclass
class Trace:
    """The model's value at each point, and its slope by each parameter."""

    value: Term
    slopes: list[Term]

    @classmethod
    def record(cls, call: Callable[[Any], Any], n_params: int, length: int) -> Self | None:
        """None if the model cannot be followed."""
        if n_params > _MOST_PARAMETERS:
            return None
        graph = Graph(length)
        symbols = [Symbol(Term.of(graph, graph.parameter(index))) for index in range(n_params)]
        try:
            if not isinstance(output := call(Vector(symbols)), Symbol):
                return None
            value = output.term_of(output)
            return cls(value, [derivative(value, index) for index in range(n_params)])
        except Exception:
            # Whatever else is wrong with the model, a plain call shows it better.
            return None

    def linear(self, candidates: Sequence[int]) -> list[int]:
        return linear_parameters([self.value.node], candidates)

    def values(self, params: Array, points: PointLayout, sets: Array | None) -> Array:
        return Program([self.value], points).values(params, sets)[0]
