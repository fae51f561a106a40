"""What a model remembers of its trace."""

from dataclasses import dataclass, field
from typing import Any

from skinv._core.trace.compiled_loop import CompiledLoop, source_of
from skinv._core.trace.program import PointLayout, Program
from skinv._core.trace.recording import Trace

Recorded = tuple[Trace, PointLayout]
# From the slowest to the quickest.
EVALUATIONS = ("looped", "batched", "traced", "compiled")


@dataclass
class Tracer:
    """The trace, once it has been recorded and while it agrees with the model."""

    is_untried: bool
    recorded: Recorded | None = None
    evaluation: str | None = None  # the quickest way in which the trace has been run
    compiles: bool | None = None  # settled in advance for many fits, so that workers agree
    loop_failed: bool = False  # a compiled loop once gave other costs than the model
    stands_in: bool = False  # for batched calls, which the model refuses
    programs: dict[Any, Any] = field(default_factory=dict)  # built from the trace, for reuse

    def keep(self, recorded: Recorded | None) -> None:
        self.is_untried = False
        self.recorded = recorded
        self.stands_in &= recorded is not None
        self.evaluation = None
        self.programs = {}

    def of_values(self, compiled: bool) -> Program | CompiledLoop | None:
        """What gives the model's values, if there is a trace and it can be run in that way."""
        if self.recorded is None or (compiled and self.loop_failed):
            return None
        if (key := ("values", compiled)) not in self.programs:
            trace, points = self.recorded
            program = Program([trace.value], points)
            self.programs[key] = (
                CompiledLoop.of(program, source_of(program)) if compiled else program
            )
        return self.programs[key]

    def __getstate__(self) -> dict[str, Any]:
        # A trace is not pickled. A worker records its own.
        is_untried = self.is_untried or bool(self.recorded)
        return vars(self) | {"is_untried": is_untried, "recorded": None, "programs": {}}
