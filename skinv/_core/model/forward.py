"""The one object that owns the user's model, and evaluates it at many parameter sets."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from functools import partial
from typing import Any, TypeVar

import numpy as np

from skinv._core.arguments import check_fits_in_memory
from skinv._core.data.arrays import flatten
from skinv._core.parallel import Workers, count_workers, split, worth_spreading
from skinv._core.trace.program import PointLayout
from skinv._core.trace.recording import Trace
from skinv._core.trace.snapshot import Snapshot
from skinv._core.typing import Array
from skinv._core.warnings import silenced

from .calling import MOST_REMEMBERED, Caller, Convention
from .failures import BUGS
from .patience import TooMuchWork, call_within, is_exploring, patience_for
from .reduction_guard import ReductionGuard
from .tracer import Recorded, Tracer

Result = TypeVar("Result")

# Values in one batched call: few enough that the model's temporaries stay in cache.
CHUNK_VALUES = 32_000
_CONFIRMED_SETS = 50
TRACE_TOLERANCE = 1e-9
_FLOAT = np.dtype(float)
_BULK = 200
_MESH_BUFFER = 1024
_FEWER_AT_ONCE = "Use fewer chains, starts or trials at a time, or fewer data."


def sets_to_confirm(params: Array) -> Array:
    """Places of columns. Of many, those that are extreme in a parameter, and some in between."""
    if params.shape[1] <= _CONFIRMED_SETS:
        return np.arange(params.shape[1])
    finite = np.flatnonzero(np.isfinite(params).all(axis=0))
    if len(finite) <= _CONFIRMED_SETS:
        return finite
    first = params[:16].take(finite, axis=1)
    between = np.linspace(0, len(finite) - 1, _CONFIRMED_SETS).astype(int)
    return finite[np.concatenate([first.argmin(axis=1), first.argmax(axis=1), between])]


class ForwardModel:
    """Maps parameters of shape (n_params, n_sets) to flat real data of shape (n_sets, size).

    `layout` says how sets are batched: "rows" passes each parameter as a column and gets a row
    for each set; "columns" passes m as a matrix, which suits `X @ m`; "loop" makes plain calls.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        X: Array,
        convention: Convention,
        vectorized: bool | str = "auto",
        n_jobs: int | None = 1,
    ):
        self.function, self.convention, self.n_jobs = function, convention, n_jobs
        self.shape = (len(X), *convention.response_shape)
        self.size = math.prod(self.shape) * (1 + convention.is_complex)
        self.n_evaluations = self.n_failures = 0
        self._last: tuple[bytes, Array] = (b"", np.empty(0))
        self.failures: dict[str, str] = {}
        self._call = Caller(function, X, convention)
        self.may_batch = bool(vectorized)
        self._forced = vectorized != "auto" and bool(vectorized)
        # An ODE of ours checks its own batches, and wants few calls with many sets in each.
        own_chunk = getattr(function, "_values_per_call", 0)
        self.integrates = bool(own_chunk and vectorized)
        self._sets_per_call = (own_chunk or CHUNK_VALUES) // self.size
        can_batch = vectorized and convention.x_form != "rows" and self._sets_per_call > 1
        self.layout: str | None = "loop" if not can_batch else "rows" if own_chunk else None
        self._loop_seconds, self._looped_sets = 0.0, 0
        self._workers: Workers | None = None
        # A search sets the first, so that Ctrl-C makes the model NaN and spares what was computed.
        self.absorbs_interrupts = self.interrupted = False
        self._exploring, self._last_evaluation = False, math.inf
        self._most_calls: int | None = None
        self.tracer = Tracer(bool(vectorized) and not own_chunk and convention.is_plain)

    @property
    def evaluation(self) -> str:
        return self.tracer.evaluation or ("batched" if self.vectorized else "looped")

    def record(self, params: Array) -> Recorded | None:
        trace = Trace.record(self._call, len(params), self.size)
        return (trace, PointLayout()) if trace else None

    def plain_for(self, params: Array, groups: Array | None) -> Array:
        """The values that batched calls and a trace must have."""
        return self.plain(params)

    def _groups_of(self, count: int) -> Array | None:
        """The group of each of so many sets, where there are groups."""
        return None

    def traced(self, params: Array) -> Recorded | None:
        """`params` are sets at which to confirm a new trace."""
        if self.tracer.is_untried and not self.interrupted:
            with silenced():
                self.tracer.keep(self.record(params))
                if self.tracer.recorded:
                    groups = self._groups_of(params.shape[1])
                    self._check_trace(params, self.plain_for(params, groups), groups)
        return self.tracer.recorded

    def _check_trace(self, params: Array, plain: Array, groups: Array | None) -> bool:
        """The trace orders its arithmetic otherwise, and leaves to the model what overflows."""
        if not (recorded := self.tracer.recorded):
            return True
        values = recorded[0].values(params, recorded[1], groups)
        if not self.agree(np.where(np.isfinite(values), values, plain), plain, TRACE_TOLERANCE):
            self.tracer.keep(None)
        return bool(self.tracer.recorded)

    @contextmanager
    def exploring(self, start: Array, budget: int) -> Iterator[None]:
        """For parameters that may be wild: whatever goes wrong gives NaN, and no warning.

        A model that cannot be batched also gives NaN after `budget` more evaluations, and where it
        works far harder than at `start`, as an ODE solver does at an absurd rate.
        """
        self._exploring, token = True, is_exploring.set(True)
        try:
            with silenced():
                if not self.vectorized:
                    self._last_evaluation = self.n_evaluations + budget
                    self._most_calls = patience_for(lambda: self._one(start))
                yield
        finally:
            is_exploring.reset(token)
            self._exploring, self._last_evaluation, self._most_calls = False, math.inf, None

    @property
    def evaluations_left(self) -> float:
        return self._last_evaluation - self.n_evaluations

    @property
    def vectorized(self) -> bool:
        return self.layout in ("rows", "columns")

    def predict(self, params: Array) -> Array:
        """One plain call, with output in the shape and type of the data."""
        output = np.asarray(self._call(params))
        if output.size == 1:
            output = np.broadcast_to(output.reshape(()), self.shape)
        elif output.shape not in (self.shape, self.shape + (1,)):
            raise ValueError(
                f"The model returned shape {output.shape} where {self.shape} was expected. "
                "It must return one value (or one row) for each row of X."
            )
        return np.array(self.cast(output)).reshape(self.shape)

    def __call__(self, params: Array, sets: Array | None = None) -> Array:
        count = params.shape[1]
        if self.interrupted or count > self.evaluations_left:
            return np.full((count, self.size), np.nan)
        if count == 1:
            return self._remembered(params)
        self.n_evaluations += count
        if count > self._sets_per_call:
            check_fits_in_memory("The model's values", (count, self.size), _FEWER_AT_ONCE)
        if self.layout is None:
            self.probe(params)
        if self.vectorized:
            try:
                return self._in_chunks(params)
            except Exception:
                pass  # One bad set can raise for all; plain calls tell which.
        return self._loop(params)

    def move_to(self, X: Array) -> None:
        """Take other rows, as many as before."""
        self._call, self._last = Caller(self.function, X, self.convention), (b"", np.empty(0))

    def remember(self, params: Array, output: Array) -> None:
        """Spare a call whose output is known."""
        self._last = params.tobytes(), flatten(self.cast(output))[None]

    def _remembered(self, params: Array) -> Array:
        """A fit often asks for its last point again, and a model that loops may be slow."""
        if (
            self.vectorized
            or self.size > MOST_REMEMBERED
            or self._last[0] != (key := params.tobytes())
        ):
            self.n_evaluations += 1
            values = self.plain(params)
            if (
                self.vectorized
                or self.size > MOST_REMEMBERED
                or self._exploring
                or self.interrupted
            ):
                return values
            self._last = key, values
        return self._last[1].copy()

    def values_at(self, X: Array, params: Array) -> Array:
        """At other rows than those of the data; NaN if the model does not take them."""
        other = ForwardModel(self.function, X, self.convention)
        try:
            return other._batched(params, self.layout)
        except Exception:
            return np.full((params.shape[1], other.size), np.nan)

    def _in_chunks(self, params: Array) -> Array:
        if params.shape[1] <= self._sets_per_call:
            return self._batched(params, self.layout).copy()
        out = np.empty((params.shape[1], self.size))
        for part in split(len(out), self._sets_per_call):
            out[part] = self._batched(params[:, part], self.layout)
        return out

    def on_mesh(self, axes: Sequence[Array]) -> Array:
        """Values at every combination of the axes' entries, in C order.

        Open meshes let NumPy compute a term once for all values of the parameters not in it.
        """
        lengths = tuple(len(axis) for axis in axes)
        self.n_evaluations += math.prod(lengths)
        # NumPy broadcasts through buffers, and its default ones overflow the fastest cache.
        usual = np.setbufsize(_MESH_BUFFER)
        try:
            output = np.asarray(self._call([mesh[..., None].copy() for mesh in np.ix_(*axes)]))
        finally:
            np.setbufsize(usual)
        output = np.broadcast_to(self.cast(output), lengths + self.shape)
        return flatten(output, len(lengths)).reshape(-1, self.size)

    def cast(self, output: Array) -> Array:
        if self.convention.is_complex:
            return output.astype(complex, copy=False)
        if output.dtype.kind == "c":
            output = np.where(output.imag == 0, output.real, np.nan)
        return output.astype(float, copy=False)

    def _one(self, params: Array) -> Array:
        """Flat values, which may be in the model's own buffer."""
        if not self.interrupted:
            try:
                if self._most_calls is None:
                    output = np.asarray(self._call(params))
                else:
                    output = np.asarray(call_within(self._most_calls, self._call, params))
            except (Exception, TooMuchWork) as error:
                # math.sqrt(-1) raises where np.sqrt gives NaN; both mean "not here".
                if isinstance(error, BUGS) and not self._exploring:
                    raise
                self._count_failure(f"{type(error).__name__}: {str(error)[:200]}")
            except KeyboardInterrupt:
                if not self.absorbs_interrupts:
                    raise
                self.interrupted = True
            else:
                if output.dtype is _FLOAT and output.shape == self.shape == (self.size,):
                    return output
                if output.size == 1:
                    output = np.broadcast_to(output.reshape(()), self.shape)
                if output.size == math.prod(self.shape):
                    return flatten(self.cast(output))
                self._count_failure(f"it returned shape {output.shape}, and not {self.shape}")
        return np.full(self.size, np.nan)

    def _count_failure(self, reason: str) -> None:
        if not self._exploring:
            self.failures[reason.partition(":")[0]] = reason
            self.n_failures += 1

    def describe_failures(self) -> str:
        if not self.n_failures:
            return ""
        reasons = "; ".join(list(self.failures.values())[:2])
        return f"The model failed at {self.n_failures} trial(s), which were rejected ({reasons})."

    def plain(self, params: Array) -> Array:
        if params.shape[1] == 1:
            # Allocating after the call keeps a large problem's peak memory down.
            return self._one(params[:, 0]).reshape(1, self.size).copy()
        out = np.empty((params.shape[1], self.size))
        for index in range(len(out)):
            out[index] = self._one(params[:, index])
        return out

    def _loop(self, params: Array) -> Array:
        count, done, out = params.shape[1], 0, np.empty((params.shape[1], self.size))
        while done < count:
            left = count - done
            if self.interrupted:
                out[done:] = np.nan
                break
            seconds = self._loop_seconds / max(self._looped_sets, 1) * left
            if left > 1 and worth_spreading(seconds, self.n_jobs, self._loop_seconds, left > _BULK):
                workers = count_workers(self.n_jobs)
                pieces = workers * int(np.clip(seconds / workers, 1, 16))
                tasks = np.array_split(params[:, done:], min(pieces, left), axis=1)
                if self._workers is None:
                    sample = partial(values_for_workers, params[:, [0, -1]])
                    self._workers = Workers(self.n_jobs, sample)
                found = list(self._workers.spread(_plain_calls, self, tasks))
                self.n_jobs = self._workers.n_jobs
                out[done:] = np.concatenate([values for values, _, _ in found])
                for _, n_failures, failures in found:
                    self.n_failures, self.failures = (
                        self.n_failures + n_failures,
                        self.failures | failures,
                    )
                break
            # Time a few calls before deciding about the rest.
            stop = done + (min(left, 2) if self._looped_sets < 2 and self.n_jobs != 1 else left)
            began = time.perf_counter()
            out[done:stop] = self.plain(params[:, done:stop])
            self._loop_seconds += time.perf_counter() - began
            self._looped_sets += stop - done
            done = stop
        return out

    def _batched(self, params: Array, layout: str | None, watch: bool = False) -> Array:
        count = params.shape[1]
        argument = params[:, :, None].copy() if layout == "rows" else params.copy()
        output = np.asarray(self._call(argument.view(ReductionGuard) if watch else argument))
        if (
            layout == "rows"
            and output.dtype is _FLOAT
            and output.shape == (count, self.size)
            and len(self.shape) == 1
        ):
            return output
        if layout == "columns":
            output = np.moveaxis(output, -1, 0)
        if output.shape != (count, *self.shape):
            output = np.broadcast_to(output, (count, *self.shape))
        return flatten(self.cast(output), 1)

    def agree(self, batched: Array, plain: Array, share: float = 1e-12) -> bool:
        """Equal but for rounding, which differs between NumPy's scalar and vector loops."""
        if (batched == plain).all():
            return True
        finite = np.isfinite(plain)
        if not (finite == np.isfinite(batched)).all():
            return False
        largest = np.where(finite, np.abs(plain), 0).max(axis=1, keepdims=True)
        tolerance = max(share, 16 * self.convention.precision) * largest
        return not (np.abs(batched - plain) > tolerance).any()

    def probe(self, params: Array) -> None:
        """Choose the layout by comparing batched and plain calls at a few of these sets."""
        # In the middle set every parameter differs from the first, if it does in any set.
        farthest = np.abs(params - params[:, :1]).argmax(axis=1)
        middle = params[np.arange(len(params)), farthest]
        sets = np.column_stack([params[:, 0], middle, params[:, -1]])
        if self._last[0] == sets[:, 0].tobytes():
            plain = np.concatenate([self._last[1], self.plain(sets[:, 1:])])
        else:
            plain = self.plain(sets)
        if self.interrupted or not np.isfinite(plain).any():
            return
        snapshot = Snapshot(self.function)
        with silenced():
            for layout in ("rows", "columns") if self.convention.vector else ("rows",):
                try:
                    if self.agree(self._batched(sets, layout, not self._forced), plain):
                        self.layout = layout
                        return
                except Exception:
                    pass
                # The model may have kept arrays where it expects numbers.
                snapshot.restore()
        self._stop_batching()

    def _stop_batching(self) -> None:
        if self._forced:
            raise ValueError(
                "vectorized=True, but the model fails or gives other values when its parameters "
                "are arrays of shape (n_sets, 1). Use vectorized='auto'."
            )
        self.layout = "loop"

    def _sets_to_confirm(self, params: Array) -> Array:
        return sets_to_confirm(params)

    def confirm(self, params: Array) -> bool:
        """Check batched calls and the trace against plain calls, and drop what differs."""
        if self.interrupted or not (self.vectorized or self.tracer.recorded) or self.integrates:
            return True
        chosen, groups = self._sets_to_confirm(params), self._groups_of(params.shape[1])
        if not chosen.size:
            return True
        params, groups = params[:, chosen], None if groups is None else groups[chosen]
        plain, evaluations = self.plain_for(params, groups), self.n_evaluations
        batch_holds = not self.vectorized or self.agree(self(params, groups), plain)
        self.n_evaluations = evaluations
        if not batch_holds:
            self._stop_batching()
        return self._check_trace(params, plain, groups) and batch_holds

    def confirmed(self, run: Callable[[], Result], params_of: Callable[[Result], Array]) -> Result:
        """The result of `run`, which is repeated without any shortcut that changed the model."""
        while not self.confirm(params_of(result := run())):
            pass
        return result


def values_for_workers(params: Array, model: ForwardModel) -> Array:
    """What a worker must reproduce."""
    with silenced(), np.errstate(all="ignore"):
        return _plain_calls(model, params)[0]


def _plain_calls(model: ForwardModel, params: Array) -> tuple[Array, int, dict[str, str]]:
    # The caller adds the failures up, also where this runs in its own process.
    model = copy(model)
    model.n_failures, model.failures = 0, {}
    with np.errstate(all="ignore"):
        values = model.plain(params)
    if model.interrupted:
        raise KeyboardInterrupt
    return values, model.n_failures, model.failures
