"""Arithmetic on a graph that keeps apart what is the same for all points, and its derivatives."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from .graph import Graph, Node, UntraceableError, needed_by

# Whole and half powers up to this become a few multiplications, which are quicker than np.power.
MOST_MULTIPLIED = 8
_HUGE = 1e300
_TWO_BY_ROOT_PI = 2 / math.sqrt(math.pi)


class Term(NamedTuple):
    """`scale` times `shape`, of which only `shape` varies from point to point.

    A scale costs one operation for each data set, and can be applied after summing over points.
    """

    graph: Graph
    scale: Node
    shape: Node

    @classmethod
    def of(cls, graph: Graph, node: Node) -> "Term":
        return cls(graph, graph.one, node) if node.by_point else cls(graph, node, graph.one)

    @property
    def node(self) -> Node:
        return self.graph.apply("multiply", self.scale, self.shape)

    @property
    def is_zero(self) -> bool:
        return self.scale is self.graph.zero

    def like(self, value: Any) -> "Term":
        """A number or an array as a term of the same graph."""
        return value if isinstance(value, Term) else Term.of(self.graph, self.graph.constant(value))

    def call(self, op: str, *others: Any) -> "Term":
        """An operation on this term and others, which does not keep their scales apart."""
        nodes = [self.like(other).node for other in others]
        return Term.of(self.graph, self.graph.apply(op, self.node, *nodes))

    def __mul__(self, other: Any) -> "Term":
        graph = self.graph
        other = self.like(other)
        if self.is_zero or other.is_zero:
            return self.like(0.0)
        scale = graph.apply("multiply", self.scale, other.scale)
        return Term(graph, scale, graph.apply("multiply", self.shape, other.shape))

    def __add__(self, other: Any) -> "Term":
        graph = self.graph
        other = self.like(other)
        if self.is_zero or other.is_zero:
            return other if self.is_zero else self
        if self.shape is other.shape:
            return Term(graph, graph.apply("add", self.scale, other.scale), self.shape)
        if self.scale is other.scale:
            return Term(graph, self.scale, graph.apply("add", self.shape, other.shape))
        for first, second in ((self, other), (other, self)):
            if second.scale is graph.minus_one:
                return Term.of(graph, graph.apply("subtract", first.node, second.shape))
        return self.call("add", other)

    def __neg__(self) -> "Term":
        return self * -1.0

    def __sub__(self, other: Any) -> "Term":
        return self + -self.like(other)

    def inverse(self) -> "Term":
        graph = self.graph
        return Term(graph, *(graph.apply("reciprocal", node) for node in (self.scale, self.shape)))

    def __truediv__(self, other: Any) -> "Term":
        return self * self.like(other).inverse()

    def __pow__(self, other: Any) -> "Term":
        power = self.like(other).node
        is_small = power.op == "number" and abs(power.value) <= MOST_MULTIPLIED
        if not is_small or 2 * power.value % 1 != 0:
            return self.call("power", other)
        if power.value < 0:
            return (self**-power.value).inverse()
        if power.value % 1 != 0:
            return self ** (power.value - 0.5) * self.call("sqrt")
        if power.value == 0:
            return self.like(1.0)
        # The rest is exponentiation by squaring.
        half = self ** (power.value // 2)
        return half * half * self if power.value % 2 else half * half

    def dot(self, other: "Term") -> "Term":
        """The sum over the points of the product of the two."""
        graph = self.graph
        scale = graph.apply("multiply", self.scale, other.scale)
        return Term.of(graph, scale) * Term.of(graph, graph.total(self.shape, other.shape))

    def where(self, yes: Any, no: Any) -> "Term":
        """`yes` where this term is not zero, and `no` elsewhere."""
        yes, no = self.like(yes), self.like(no)
        return yes if yes.is_zero and no.is_zero else self.call("where", yes, no)


def substituted(terms: Sequence[Term], leaves: Mapping[Node, Node]) -> list[Term]:
    """The terms, with other nodes in the place of these leaves."""
    graph = terms[0].graph
    new = dict(leaves)
    for node in needed_by(part for term in terms for part in (term.scale, term.shape)):
        if node not in new:
            new[node] = (
                graph.apply(node.op, *map(new.__getitem__, node.args)) if node.args else node
            )
    return [Term.of(graph, new[term.scale]) * Term.of(graph, new[term.shape]) for term in terms]


def _log_of_base(base: Term) -> Term:
    """At zero, where a positive power and its slope by the exponent vanish, any number serves."""
    return base.call("equal", 0.0).where(1.0, base).call("log")


# From an operation's result and arguments, its slope by each argument.
_SLOPES: dict[str, Callable[..., tuple[Any, ...]]] = {
    "add": lambda y, u, v: (1.0, 1.0),
    "subtract": lambda y, u, v: (1.0, -1.0),
    "multiply": lambda y, u, v: (v, u),
    "reciprocal": lambda y, u: (-y * y,),
    "power": lambda y, u, v: (v * u ** (v - 1), y * _log_of_base(u)),
    "sqrt": lambda y, u: (y.inverse() * 0.5,),
    "cbrt": lambda y, u: (y**-2 / 3,),
    "absolute": lambda y, u: (u.call("less", 0.0) * -2 + 1,),
    "exp": lambda y, u: (y,),
    "expm1": lambda y, u: (u.call("exp"),),
    "log": lambda y, u: (u.inverse(),),
    "log1p": lambda y, u: ((u + 1).inverse(),),
    "sin": lambda y, u: (u.call("cos"),),
    "cos": lambda y, u: (-u.call("sin"),),
    "tan": lambda y, u: (y * y + 1,),
    "arcsin": lambda y, u: ((-u * u + 1) ** -0.5,),
    "arccos": lambda y, u: (-((-u * u + 1) ** -0.5),),
    "arctan": lambda y, u: ((u * u + 1).inverse(),),
    "arctan2": lambda y, u, v: (v / (u * u + v * v), -u / (u * u + v * v)),
    "sinh": lambda y, u: (u.call("cosh"),),
    "cosh": lambda y, u: (u.call("sinh"),),
    "tanh": lambda y, u: (((u * 2).call("exp") + (u * -2).call("exp") + 2).inverse() * 4,),
    "arcsinh": lambda y, u: ((u * u + 1) ** -0.5,),
    "arccosh": lambda y, u: ((u * u - 1) ** -0.5,),
    "arctanh": lambda y, u: ((-u * u + 1).inverse(),),
    "logaddexp": lambda y, u, v: ((u - y).call("exp"), (v - y).call("exp")),
    "erf": lambda y, u: ((-u * u).call("exp") * _TWO_BY_ROOT_PI,),
    "erfc": lambda y, u: ((-u * u).call("exp") * -_TWO_BY_ROOT_PI,),
    "erfcx": lambda y, u: (u * y * 2 - _TWO_BY_ROOT_PI,),
    "gamma": lambda y, u: (y * u.call("psi"),),
    "gammaln": lambda y, u: (u.call("psi"),),
    "ndtr": lambda y, u: ((u * u * -0.5).call("exp") / math.sqrt(2 * math.pi),),
    "exp1": lambda y, u: (-(-u).call("exp") / u,),
    "dawsn": lambda y, u: (u * y * -2 + 1,),
    "j0": lambda y, u: (-u.call("j1"),),
    "j1": lambda y, u: (u.call("j0") - y / u,),
    "i0": lambda y, u: (u.call("i1"),),
    "i1": lambda y, u: (u.call("i0") - y / u,),
    "k0": lambda y, u: (-u.call("k1"),),
    "k1": lambda y, u: (-u.call("k0") - y / u,),
}
# These are piecewise constant, so their derivative is zero. Only differences can sense a jump.
_STEPPED = ("sign", "floor", "ceil", "less", "less_equal", "equal")


def derivative(term: Term, index: int) -> Term:
    """The derivative by the parameter at `index`, by symbolic differentiation in forward mode."""
    graph = term.graph
    zero = term.like(0.0)
    known = {graph.parameter(index): term.like(1.0)}

    nodes = needed_by([term.scale, term.shape])
    divisors = set(needed_by(node for node in nodes if node.op == "reciprocal"))

    def of(node: Node) -> Term:
        if node not in known:
            known[node] = derive(node) if node.args and node.op not in _STEPPED else zero
        return known[node]

    def derive(node: Node) -> Term:
        inner = [of(arg) for arg in node.args]
        args = [Term.of(graph, arg) for arg in node.args]
        if all(part.is_zero for part in inner):
            return zero
        # Choosing, and not multiplying by zero, leaves out a NaN on the side that is not used.
        if node.op == "where":
            return args[0].where(*inner[1:])
        if node.op in ("maximum", "minimum"):
            order = inner[::-1] if node.op == "maximum" else inner
            return args[0].call("less", args[1]).where(*order)
        if node.op not in _SLOPES:
            raise UntraceableError
        if node.op == "power" and node.args[0].op == "multiply":
            # The slope of (x / k) ** n by k is finite at x = 0, but the general rule gives
            # 0 * inf there for n < 1. The logarithmic derivative avoids that.
            for factor, other in (node.args[0].args, node.args[0].args[::-1]):
                if other.is_constant:
                    relative = args[1] * of(factor) / Term.of(graph, factor)
                    return (relative + inner[1] * _log_of_base(args[0])) * Term.of(graph, node)
        if node.op == "exp" and node in divisors:
            # Far out on a sigmoid it overflows, and the slope of zero would become 0 * inf.
            return inner[0] * Term.of(graph, node).call("minimum", _HUGE)
        slopes = _SLOPES[node.op](Term.of(graph, node), *args)
        return sum((part * slope for part, slope in zip(inner, slopes)), zero)

    return of(term.scale) * Term.of(graph, term.shape) + of(term.shape) * Term.of(graph, term.scale)
