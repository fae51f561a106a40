"""Exact derivatives of a problem, from the trace of its model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from skinv._core.model.forward import TRACE_TOLERANCE, sets_to_confirm
from skinv._core.model.tracer import Recorded
from skinv._core.trace.compiled_loop import CompiledLoop, source_of, worth_compiling
from skinv._core.trace.program import Program, Table
from skinv._core.trace.terms import Term
from skinv._core.typing import Array

if TYPE_CHECKING:
    from .objective import Objective
    from .problem import Problem

# A cost takes about this share of a fit's work on the same data.
_SHARE_OF_COST = 1 / 25
# Fewer values than this are never worth a compiler's time.
_LEAST_COST_VALUES = 20_000_000
# A trace is checked at a second point, unless the model has so many values that this is costly.
_MOST_FOR_SECOND_POINT = 100_000


@dataclass
class Squares:
    """Sums of products among the slopes by theta and the residual, which comes last."""

    problem: "Problem"
    program: Program
    runner: Program | CompiledLoop
    inputs: list[Table]
    groups: Array | None

    def __call__(self, theta: Array, rows: Array | None = None) -> Array:
        """For the problems in `rows`, by default all: the lower triangle, row by row."""
        program = self.program
        count = theta.shape[1]
        sets = self.groups
        if sets is not None:
            sets = np.broadcast_to(sets, count) if rows is None else sets[rows]
        params = self.problem.params_of(theta, sets)
        known = program.scalars(params)
        sums = self.runner.sums(known, count, program.sources(sets, self.inputs, rows))
        self.problem.model.n_evaluations += count
        if self._order is not None:
            sums = sums[self._order]
        # Factors that are the same for all data were left out of the loop.
        factors = program.scales(known, count)
        if len(factors) > 1 and not self.problem.space.is_plain:
            factors[:-1] *= self.problem.space.slopes(params)
        for row, factor in enumerate(factors):
            sums[row * (row + 1) // 2 :][: row + 1] *= factor * factors[: row + 1]
        return sums

    def confirm(self, objective: "Objective", theta: Array) -> bool:
        """Check a compiled loop's costs against the model's, and give up compiling if they differ.

        `theta` has a column for each problem, or many for one. A cost that is not finite counts
        for nothing, since the callers leave those to the model.
        """
        if not isinstance(self.runner, CompiledLoop):
            return True
        model = self.problem.model
        rows = sets_to_confirm(theta)
        if not rows.size:
            return True
        some = objective.take(rows)
        evaluations = model.n_evaluations
        found = np.sqrt(self(theta[:, rows], rows)[-1])
        expected = np.sqrt(some.cost(some.values(theta[:, rows])))
        model.n_evaluations = evaluations
        allowed = TRACE_TOLERANCE * (np.linalg.norm(some.target, axis=1) + found)
        if (np.isfinite(found) & (np.abs(found - expected) > allowed)).any():
            model.tracer.loop_failed = True
            model.tracer.evaluation = None
        return not model.tracer.loop_failed

    @cached_property
    def _order(self) -> Array | None:
        """Where two slopes have the same shape, they share their sums."""
        places = self.program.places
        if len(places) == len(self.program.shapes):
            return None
        pairs = np.array(np.tril_indices(len(places)))
        low, high = np.sort(places[pairs], axis=0)
        return high * (high + 1) // 2 + low


class Calculus:
    """Nothing is traced until a solver asks."""

    def __init__(self, problem: "Problem"):
        self.problem = problem
        self.model = problem.model
        self._cost_values = 0  # how many data values `energy` has been asked for
        self._cost: tuple[Objective | None, Squares | None] = None, None

    def _recorded(self, theta: Array) -> Recorded | None:
        if self.model.tracer.is_untried:
            params = self.problem.space.to_params(theta[:, :1])
            if self.model.size < _MOST_FOR_SECOND_POINT:
                params = np.hstack([params, self.problem.space.generic_point()[:, None]])
            self.model.traced(params)
        return self.model.tracer.recorded

    def _note_evaluation(self, how: str) -> None:
        if self.model.tracer.evaluation != "compiled":
            self.model.tracer.evaluation = how

    @cached_property
    def _slopes(self) -> Program:
        assert self.model.tracer.recorded is not None
        trace, points = self.model.tracer.recorded
        return Program(trace.slopes, points)

    def columns(self, theta: Array, sets: Array | None) -> Array | None:
        """As for `Objective.jacobian`."""
        if not self._recorded(theta):
            return None
        self._note_evaluation("traced")
        self.model.n_evaluations += theta.shape[1]
        params = self.problem.params_of(theta, sets)
        return self.problem.finish_jacobian(self._slopes.values(params, sets), params)

    def _program(
        self, objective: "Objective", theta: Array, with_slopes: bool
    ) -> tuple[Program, list[Table]] | None:
        """The weighted slopes and residual, and their inputs; only for plain least squares."""
        problem, noise = self.problem, self.problem.data.noise
        if (
            not objective.loss.is_squared
            or noise.is_correlated
            or problem.prior
            or problem.space.ties
        ):
            return None
        if objective.carry is not None or not (recorded := self._recorded(theta)):
            return None
        trace, points = recorded
        weight = objective.factor
        if noise.factor is not None:
            weight = noise.factor * (np.ones((1, objective.n_data)) if weight is None else weight)
        graph = trace.value.graph
        inputs = [Table(objective.target)]
        terms = [trace.slopes[index] for index in problem.space.free if with_slopes] + [trace.value]
        if weight is not None:
            inputs.append(Table(np.broadcast_to(weight, (len(weight), objective.n_data))))
            terms = [term * Term.of(graph, graph.input(1)) for term in terms]
        terms[-1] = Term.of(graph, graph.apply("subtract", graph.input(0), terms[-1].node))
        return Program(terms, points._replace(keep=noise.keep)), inputs

    def plan(self, objective: "Objective", theta: Array, work: float) -> None:
        """Decide whether to compile. `work` counts the data values that are to be fitted."""
        found = self._program(objective, theta, True)
        self.model.tracer.compiles = bool(found and worth_compiling(source_of(found[0]), work))

    def squares(
        self, objective: "Objective", theta: Array, work: float, with_slopes: bool = True
    ) -> Squares | None:
        if not (found := self._program(objective, theta, with_slopes)):
            return None
        program, inputs = found
        compiles = self.model.tracer.compiles
        if compiles is None or not with_slopes:
            compiles = worth_compiling(source_of(program), work)
        loop = CompiledLoop.of(program) if compiles and not self.model.tracer.loop_failed else None
        if loop or with_slopes:
            self._note_evaluation("compiled" if loop else "traced")
        return Squares(self.problem, program, loop or program, inputs, objective.sets)

    def energy(
        self, objective: "Objective", theta: Array, plain: Callable[[Array], Array]
    ) -> Array:
        """The cost of one problem at many points: compiled, once there have been enough."""
        before = self._cost_values
        self._cost_values += theta.shape[1] * objective.n_data
        if self._cost_values < _LEAST_COST_VALUES:
            return plain(theta)
        owner, squares = self._cost
        # Asking again at each doubling costs next to nothing.
        doubled = before.bit_length() < self._cost_values.bit_length()
        if not squares and doubled:
            found = self.squares(objective, theta, _SHARE_OF_COST * self._cost_values / 2, False)
            if found and isinstance(found.runner, CompiledLoop):
                self._cost = owner, squares = objective, found
        if owner is not objective or not squares or not self.model.tracer.recorded:
            return plain(theta)
        if self.model.tracer.loop_failed or (doubled and not squares.confirm(objective, theta)):
            return plain(theta)
        cost = squares(theta)[0]
        # The loop orders its arithmetic otherwise, so it may overflow where the model does not.
        if (rows := np.flatnonzero(~np.isfinite(cost))).size:
            cost[rows] = plain(theta[:, rows])
        return cost
