"""The normal equations of an objective, as terms in the graph of its model.

The loss and any ties are traced like the model, so their formulas stand in one place. The graph's
parameters are now theta, followed by the `constants_of` each problem.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from skinv._core.model.ties import Tie
from skinv._core.trace.graph import Graph, needed_by
from skinv._core.trace.recording import Trace
from skinv._core.trace.symbols import Symbol, Vector
from skinv._core.trace.terms import Term, derivative, substituted
from skinv._core.typing import Array
from skinv._linear.problem.matrices import to_dense

if TYPE_CHECKING:
    from .objective import Objective
    from .problem import Problem


def tables_of(problem: "Problem", objective: "Objective") -> dict[str, Array]:
    """Those that it has, with a column for each datum. They are the graph's inputs, in order."""
    data = slice(objective.n_data)
    factor = None if objective.factor is None else objective.factor[:, data]
    carry = objective.carry
    if (shared := problem.noise_factor) is not None:
        factor = np.atleast_2d(shared) if factor is None else shared * factor
        if carry is not None and objective.previous is not None:
            carry = carry * np.broadcast_to(shared, objective.n_data)[objective.previous]
    tables = {"target": objective.target[:, data], "factor": factor, "weight": objective.weight}
    return {
        name: np.broadcast_to(table, (len(table), objective.n_data))
        for name, table in (tables | {"carry": carry}).items()
        if table is not None
    }


def constants_of(problem: "Problem", objective: "Objective") -> list[Any]:
    """The fixed parameters, the loss's scale and the prior's targets: numbers, or one for each."""
    space, held = problem.space, problem.held or {}
    fixed = np.flatnonzero(space.lower == space.upper).tolist()
    values = [
        held[index][objective.sets] if index in held else space.start[index] for index in fixed
    ]
    return [*values, objective.scale[:, 0], *objective.target[:, objective.n_data :].T]


def _tied(tie: Tie, params: Sequence[Term]) -> Term:
    if isinstance(tie.source, int):
        return params[tie.source]
    given = {
        name: Symbol(params[at]) if isinstance(at, int) else Vector([Symbol(params[k]) for k in at])
        for name, at in tie.source.places.items()
    }
    value = tie.source.function(**given)
    if tie.has_limits and not tie.is_constrained:
        value = np.where((value < tie.limits[0]) | (value > tie.limits[1]), np.nan, value)
    return Symbol(params[0]).term_of(value)


def _parameters(problem: "Problem", graph: Graph) -> list[Term]:
    """The model's parameters, as `ParameterSpace.to_params` makes them."""
    space = problem.space
    order = np.r_[space.free, np.flatnonzero(space.lower == space.upper)]
    params = [Term.of(graph, graph.parameter(place)) for place in order.argsort().tolist()]
    for index in space.free:
        if space.is_log[index]:
            params[index] = params[index].call("exp")
        elif space.unit is not None:
            params[index] *= space.unit[index]
    for tie in space.ties:
        params[tie.index] = _tied(tie, params)
    return params


def _at_previous(problem: "Problem", previous: Array, terms: list[Term]) -> list[Term]:
    """The terms at the datum before each one, for correlated noise."""
    graph = terms[0].graph
    source = np.arange(graph.length)
    kept = problem.data.noise.select(source)
    source[kept] = kept[previous]
    data = [node for node in needed_by(term.shape for term in terms) if node.op == "data"]
    return substituted(terms, {node: graph.constant(node.value[source]) for node in data})


def _prior_rows(problem: "Problem", params: list[Term], size: int) -> list[list[Term]]:
    """For each row of the prior, its slopes by the first `size` of theta, and its residual."""
    if (prior := problem.prior) is None:
        return []
    graph, zero = params[0].graph, params[0].like(0.0)
    logged = np.zeros(len(params), bool) if prior.logged is None else prior.logged
    seen = [term.call("log") if is_log else term for term, is_log in zip(params, logged)]
    rows = []
    for place, weights in enumerate(to_dense(prior.matrix), len(params) + 1):
        value = sum((term * weight for term, weight in zip(seen, weights)), zero)
        target = Term.of(graph, graph.parameter(place))
        rows.append([*(derivative(value, index) for index in range(size)), target - value])
    return rows


def normal_equations(
    problem: "Problem", objective: "Objective", trace: Trace, tables: Sequence[str], size: int
) -> list[Term]:
    """J.T W J, the gradient and the cost, as `triangles` lays them out.

    `size` is that of theta, or zero for the cost alone.
    """
    graph = trace.value.graph
    zero, one = trace.value.like(0.0), trace.value.like(1.0)
    table = {name: Term.of(graph, graph.input(place)) for place, name in enumerate(tables)}

    # The slopes by theta, and the value last, in the units of the target.
    params = _parameters(problem, graph)
    leaves = {graph.parameter(index): term.node for index, term in enumerate(params)}
    *by_params, value = substituted([*trace.slopes, trace.value], leaves)
    plain = [
        sum((slope * derivative(term, index) for slope, term in zip(by_params, params)), zero)
        for index in range(size)
    ] + [value]
    weighed = [term * table.get("factor", one) for term in plain]
    if objective.carry is not None and objective.previous is not None:
        before = _at_previous(problem, objective.previous[0], plain)
        weighed = [term - table["carry"] * other for term, other in zip(weighed, before)]
    *slopes, value = weighed

    loss = objective.loss
    if loss.is_squared:
        score = table["target"].call("subtract", value)
        curvature, cost = one, score.dot(score)
    else:
        scale = Term.of(graph, graph.parameter(len(params)))
        given: Any = [Symbol(term) for term in (table["target"], value, scale)]
        found = loss.derivatives(*given)
        share = loss.irls_share
        blend = (1 - share) * np.maximum(found.curvature, 0) + share * found.irls_weight
        score, curvature, misfit = map(given[0].term_of, (found.score, blend, loss.value(*given)))
        weight = table.get("weight", one)
        if "weight" in table:
            misfit = weight.where(misfit, 0.0)
        score, curvature, cost = weight * score, weight * curvature, weight.dot(misfit)

    lower = [(curvature * a).dot(b) for row, a in enumerate(slopes) for b in slopes[: row + 1]]
    sums = [*lower, *(score.dot(slope) for slope in slopes), cost]
    for row in _prior_rows(problem, params, size):
        sums = [total + row[i] * row[j] for total, i, j in zip(sums, *np.tril_indices(size + 1))]
    return sums
