"""The one object that owns the user's model, and confirms the shortcuts taken to evaluate it.

Plain calls (plain.py) define the model. Batched calls (batching.py) and a trace are shortcuts,
which are compared with plain calls at the result of a fit, and dropped if they differ.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from skinv._core.reductions import row_sum
from skinv._core.trace.program import PointLayout
from skinv._core.trace.recording import Trace
from skinv._core.typing import Array
from skinv._core.warnings import silenced

from .batching import BatchedModel
from .calling import Convention
from .tracer import Recorded, Tracer

Result = TypeVar("Result")

# A trace orders its arithmetic otherwise than the model, so it may differ by more than a batch.
TRACE_TOLERANCE = 1e-9
# Each set that is confirmed costs a plain call. These limits keep that small beside a large batch.
_CONFIRMED_SETS = 50
_CONFIRMED_PARAMETERS = 16
# Fewer are not worth compiling a loop for.
_LEAST_COMPILED_VALUES = 20_000


def sets_to_confirm(params: Array) -> Array:
    """Indices of columns: all of a few, or those extreme in a parameter and an even sample."""
    if params.shape[1] <= _CONFIRMED_SETS:
        return np.arange(params.shape[1])
    finite = np.flatnonzero(np.isfinite(params).all(axis=0))
    if len(finite) <= _CONFIRMED_SETS:
        return finite
    leading = params[:_CONFIRMED_PARAMETERS].take(finite, axis=1)
    sample = np.linspace(0, len(finite) - 1, _CONFIRMED_SETS).astype(int)
    return finite[np.concatenate([leading.argmin(axis=1), leading.argmax(axis=1), sample])]


def _not_finite(values: Array) -> Array:
    """These rows need the model. A trace orders its arithmetic otherwise, and may overflow."""
    return np.flatnonzero(~np.isfinite(row_sum(values)))


class ForwardModel(BatchedModel):
    """A batched model that may also be traced. A subclass may give each set its own rows of X."""

    def __init__(
        self,
        function: Callable[..., Any],
        X: Array,
        convention: Convention,
        vectorized: bool | str = "auto",
        n_jobs: int | None = 1,
    ):
        super().__init__(function, X, convention, vectorized, n_jobs)
        self.tracer = Tracer(self.may_batch and not self.integrates and convention.is_plain)

    @property
    def vectorized(self) -> bool:
        return super().vectorized or self.tracer.stands_in

    @property
    def evaluation(self) -> str:
        """The quickest way in which the model has been evaluated."""
        return self.tracer.evaluation or ("batched" if self.vectorized else "looped")

    def record(self, params: Array) -> Recorded | None:
        trace = Trace.record(self._call, len(params), self.shape[0], self.size // self.shape[0])
        return (trace, PointLayout()) if trace else None

    def plain_for(self, params: Array, groups: Array | None) -> Array:
        """The values that batched calls and a trace must have."""
        return self.plain(params)

    def _groups_of(self, count: int) -> Array | None:
        """The group of each of `count` sets, where there are groups."""
        return None

    def _sets_to_confirm(self, params: Array) -> Array:
        return sets_to_confirm(params)

    def traced(self, params: Array) -> Recorded | None:
        """The trace, if there is one. The first call records it, and checks it at these sets."""
        if self.tracer.is_untried and not self.interrupted:
            with silenced():
                self.tracer.keep(self.record(params))
                if self.tracer.recorded:
                    groups = self._groups_of(params.shape[1])
                    self._check_trace(params, self.plain_for(params, groups), groups)
        return self.tracer.recorded

    def compiled(self, params: Array, sets: Array | None) -> Array:
        """The model's values from its compiled trace, if there is one and they are many."""
        count = params.shape[1]
        are_many = count * self.size >= _LEAST_COMPILED_VALUES
        if not are_many or not (loop := self.tracer.of_values(compiled=True)):
            return self(params, sets)
        self.n_evaluations += count
        values = loop.values(params, sets)[0]
        if (rows := _not_finite(values)).size:
            values[rows] = self(params[:, rows], None if sets is None else sets[rows])
        return values

    def batch_by_trace(self) -> None:
        """Let a trace stand in for batched calls, if the model refuses those.

        One that ends in `np.column_stack` does. Its trace would otherwise get small tasks only.
        """
        self.tracer.stands_in = self.layout == "loop" and self.tracer.recorded is not None

    def _in_chunks(self, params: Array) -> Array:
        if not self.tracer.stands_in:
            return super()._in_chunks(params)
        self.traced(params[:, :1])  # A worker has yet to record it.
        if not (program := self.tracer.of_values(compiled=False)):
            return self.plain(params)
        values = program.values(params, None)[0]
        if not self._exploring and (rows := _not_finite(values)).size:
            values[rows] = self.plain(params[:, rows])
        return values

    def _check_trace(self, params: Array, plain: Array, groups: Array | None) -> bool:
        """Drop the trace, and return False, if it does not give the plain values."""
        if self.tracer.recorded is None:
            return True
        trace, points = self.tracer.recorded
        values = trace.values(params, points, groups)
        # Where the trace overflows, its users fall back on the model.
        values = np.where(np.isfinite(values), values, plain)
        if self.agree(values, plain, TRACE_TOLERANCE):
            return True
        self.tracer.keep(None)
        return False

    def confirm(self, params: Array) -> bool:
        """Check batched calls and the trace against plain calls, and drop what differs."""
        has_shortcut = self.vectorized or self.tracer.recorded is not None
        if self.interrupted or self.integrates or not has_shortcut:
            return True
        chosen = self._sets_to_confirm(params)
        if not chosen.size:
            return True
        groups = self._groups_of(params.shape[1])
        if groups is not None:
            groups = groups[chosen]
        params = params[:, chosen]
        plain = self.plain_for(params, groups)

        # The check is not counted among the fit's evaluations.
        n_evaluations = self.n_evaluations
        batch_holds = not super().vectorized or self.agree(self(params, groups), plain)
        self.n_evaluations = n_evaluations
        if not batch_holds:
            self._stop_batching()
        return self._check_trace(params, plain, groups) and batch_holds

    def confirmed(self, run: Callable[[], Result], params_of: Callable[[Result], Array]) -> Result:
        """The result of `run`, which is repeated without any shortcut that changed the model."""
        while True:
            result = run()
            if self.confirm(params_of(result)):
                return result
