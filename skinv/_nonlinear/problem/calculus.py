"""Exact derivatives of a problem, from the trace of its model."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from skinv._core.model.forward import TRACE_TOLERANCE, sets_to_confirm
from skinv._core.model.tracer import Recorded
from skinv._core.reductions import row_norm
from skinv._core.trace.compiled_loop import CompiledLoop, source_of, worth_compiling
from skinv._core.trace.graph import UntraceableError
from skinv._core.trace.program import Program, Source, Table
from skinv._core.typing import Array

from .normal_equations import constants_of, normal_equations, tables_of

if TYPE_CHECKING:
    from .objective import Objective
    from .problem import Problem

# A cost takes about this share of a fit's work on the same data.
_SHARE_OF_COST = 1 / 25
# Fewer values than this are never worth a compiler's time.
_LEAST_COST_VALUES = 20_000_000
# A trace is checked at a second point, unless the model has so many values that this is costly.
_MOST_FOR_SECOND_POINT = 100_000
# The graph of a prior grows as the cube of the number of parameters.
_MOST_WITH_PRIOR = 10
_MOST_PROGRAMS = 8

# From theta, and the problems that it belongs to.
CostOf = Callable[[Array, Array], Array]


def _allowed_change(objective: "Objective", values: Array, cost: Array) -> Array:
    """By about so much the cost changes, if the values change by the tolerance of a trace."""
    size = row_norm(objective.target)
    if objective.loss.sets_noise:
        # A likelihood has no units, and its terms may cancel.
        return TRACE_TOLERANCE * objective.n_data * (size + np.sqrt(np.abs(cost)))
    step = TRACE_TOLERANCE * (size + row_norm(values))
    slope = objective.working_residuals(values, cost, np.ones(len(cost))).gradient_norm
    # The second term is for exact fits. An absolute residual keeps its slope there.
    return 2 * step * slope + (0 if objective.loss.has_corner else step**2)


@dataclass
class TracedSums:
    """The normal equations of an objective's problems, at any theta."""

    problem: "Problem"
    program: Program
    loop: CompiledLoop | None
    inputs: list[Table]
    constants: list[Any]
    groups: Array | None

    def arguments(self, theta: Array, rows: Array | None) -> tuple[Array, list[Source]]:
        """The program's parameters and sources, for the problems in `rows`; by default all."""
        size, count = theta.shape

        def own(values: Any) -> Any:
            return values if rows is None or np.size(values) == 1 else values[rows]

        params = np.empty((size + len(self.constants), count))
        params[:size] = theta
        for row, values in zip(params[size:], self.constants):
            row[:] = own(values)
        groups = None if self.groups is None else np.broadcast_to(own(self.groups), count)
        return params, self.program.sources(groups, self.inputs, rows)

    def __call__(self, theta: Array, rows: Array | None = None) -> Array:
        self.problem.model.n_evaluations += theta.shape[1]
        return (self.loop or self.program).sums(*self.arguments(theta, rows))

    def confirm(self, objective: "Objective", theta: Array, cost_of: CostOf | None = None) -> bool:
        """Check the costs against the objective's own, and give up the shortcut if they differ.

        `theta` has a column for each problem, or many for one. `cost_of` stands for other code
        that ran these sums. A cost that is not finite counts for nothing, since the callers leave
        those to the model.
        """
        # The model's trace has its own check, and only a tie adds more of the user's code.
        if not self.loop and not self.problem.space.ties:
            return True
        model = self.problem.model
        rows = sets_to_confirm(theta)
        if not rows.size:
            return True
        some, points = objective.take(rows), theta[:, rows]
        evaluations = model.n_evaluations
        found = cost_of(points, rows) if cost_of else self(points, rows)[-1]
        values = some.values(points)
        expected = some.cost(values)
        model.n_evaluations = evaluations
        # A fit may end on the edge of its loss's domain, and rounding then decides the side.
        on_edge = np.isinf(expected) & np.isfinite(values).all(axis=1)
        differs = np.abs(found - expected) > _allowed_change(some, values, expected)
        if not (np.isfinite(found) & ~on_edge & (differs | np.isinf(expected))).any():
            return True
        if self.loop:
            model.tracer.loop_failed = True
            model.tracer.evaluation = None
        else:
            model.tracer.keep(None)
        return False


class Calculus:
    """Nothing is traced until a solver asks."""

    def __init__(self, problem: "Problem"):
        self.problem = problem
        self.model = problem.model
        self._cost_values = 0  # how many data values `energy` has been asked for
        self._cost: tuple[Objective | None, TracedSums | None] = None, None

    def recorded(self, theta: Array) -> Recorded | None:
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
        if not self.recorded(theta):
            return None
        self._note_evaluation("traced")
        self.model.n_evaluations += theta.shape[1]
        params = self.problem.params_of(theta, sets)
        return self.problem.finish_jacobian(self._slopes.values(params, sets), params)

    def _program(
        self, objective: "Objective", theta: Array, size: int, tables: tuple[str, ...]
    ) -> tuple[Program, str | None] | None:
        """That of `normal_equations`, and its source; None if they cannot be traced."""
        problem, space, noise = self.problem, self.problem.space, self.problem.data.noise
        previous = None if objective.carry is None else objective.previous
        if not objective.loss.is_traceable or noise.is_correlated:
            return None
        if problem.prior is not None and len(space.names) > _MOST_WITH_PRIOR:
            return None
        if previous is not None and (len(previous) > 1 or problem.group_rows is not None):
            return None
        if not (recorded := self.recorded(theta)):
            return None
        arrays = space.free, space.is_log, space.unit, noise.keep, previous
        # The entry holds on to these, so that no other object can take their id.
        objects = objective.loss, problem.prior, *space.ties
        key = size, tables, *map(id, objects), *(a if a is None else a.tobytes() for a in arrays)
        programs = self.model.tracer.programs
        if key not in programs:
            if len(programs) > _MOST_PROGRAMS:
                programs.clear()
            programs[key] = None, objects
            # A tie may do what cannot be traced.
            with suppress(Exception if space.ties else UntraceableError):
                terms = normal_equations(problem, objective, recorded[0], tables, size)
                program = Program(terms, recorded[1]._replace(keep=noise.keep))
                programs[key] = (program, source_of(program)), objects
        return programs[key][0]

    def plan(self, objective: "Objective", theta: Array, work: float) -> None:
        """Decide whether to compile. `work` counts the data values that are to be fitted."""
        tables = tuple(tables_of(self.problem, objective))
        found = self._program(objective, theta, len(theta), tables)
        self.model.tracer.compiles = bool(found and worth_compiling(found[1], work))

    def sums(
        self, objective: "Objective", theta: Array, work: float, with_slopes: bool = True
    ) -> TracedSums | None:
        tables = tables_of(self.problem, objective)
        found = self._program(objective, theta, len(theta) if with_slopes else 0, tuple(tables))
        if not found:
            return None
        program, source = found
        tracer = self.model.tracer
        compiles = tracer.compiles
        if compiles is None or not with_slopes:
            compiles = worth_compiling(source, work)
        loop = CompiledLoop.of(program, source) if compiles and not tracer.loop_failed else None
        if loop or with_slopes:
            self._note_evaluation("compiled" if loop else "traced")
        inputs = [Table(table) for table in tables.values()]
        constants = constants_of(self.problem, objective)
        return TracedSums(self.problem, program, loop, inputs, constants, objective.sets)

    def energy(
        self, objective: "Objective", theta: Array, plain: Callable[[Array], Array]
    ) -> Array:
        """The cost of one problem at many points: compiled, once there have been enough."""
        before = self._cost_values
        self._cost_values += theta.shape[1] * objective.n_data
        if self._cost_values < _LEAST_COST_VALUES:
            return plain(theta)
        owner, sums = self._cost
        # Asking again at each doubling costs next to nothing.
        doubled = before.bit_length() < self._cost_values.bit_length()
        if not sums and doubled:
            found = self.sums(objective, theta, _SHARE_OF_COST * self._cost_values / 2, False)
            if found and found.loop:
                self._cost = owner, sums = objective, found
        if owner is not objective or not sums or not self.model.tracer.recorded:
            return plain(theta)
        if self.model.tracer.loop_failed or (doubled and not sums.confirm(objective, theta)):
            return plain(theta)
        cost = sums(theta)[0]
        # The loop orders its arithmetic otherwise, so it may overflow where the model does not.
        if (rows := np.flatnonzero(~np.isfinite(cost))).size:
            cost[rows] = plain(theta[:, rows])
        return cost
