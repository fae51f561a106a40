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
    programs: dict[Any, Any] = field(default_factory=dict)  # built from the trace, for reuse

    def keep(self, recorded: Recorded | None) -> None:
        self.is_untried = False
        self.recorded = recorded
        self.evaluation = None
        self.programs = {}

    def loop_of_values(self) -> CompiledLoop | None:
        if self.recorded is None or self.loop_failed:
            return None
        if "values" not in self.programs:
            trace, points = self.recorded
            program = Program([trace.value], points)
            self.programs["values"] = CompiledLoop.of(program, source_of(program))
        return self.programs["values"]

    def __getstate__(self) -> dict[str, Any]:
        # A trace is not pickled. A worker records its own.
        is_untried = self.is_untried or bool(self.recorded)
        return vars(self) | {"is_untried": is_untried, "recorded": None, "programs": {}}
