"""Calling the model at many parameter sets at once, and probing whether it allows that."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from skinv._core.arguments import check_fits_in_memory
from skinv._core.data.arrays import flatten
from skinv._core.parallel import split
from skinv._core.trace.snapshot import Snapshot
from skinv._core.typing import Array
from skinv._core.warnings import silenced

from .calling import MOST_REMEMBERED, Caller, Convention
from .looping import Loop
from .patience import is_exploring, patience_for
from .plain import FLOAT, PlainModel
from .reduction_guard import ReductionGuard

# Values in one batched call: few enough that the model's temporaries stay in cache.
CHUNK_VALUES = 32_000
# NumPy broadcasts through buffers, and those of its default size overflow the fastest cache.
_MESH_BUFFER = 1024
# The rounding errors of a chain of operations add up to several times the precision of one.
_ROUNDINGS = 16
_FEWER_AT_ONCE = "Use fewer chains, starts or trials at a time, or fewer data."


class BatchedModel(PlainModel):
    """Maps parameters of shape (n_params, n_sets) to flat real data of shape (n_sets, size).

    `layout` says how sets are batched, and is None until the model has been probed:

    - "rows" passes each parameter as a column, and gets a row for each set;
    - "columns" passes m as a matrix, which suits `X @ m`;
    - "loop" makes plain calls.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        X: Array,
        convention: Convention,
        vectorized: bool | str = "auto",
        n_jobs: int | None = 1,
    ):
        super().__init__(function, X, convention)
        self.n_jobs = n_jobs
        self.n_evaluations = 0
        self._evaluation_limit = math.inf
        self._loop = Loop()
        # The bytes of the latest single parameter set, and its values.
        self._last: tuple[bytes, Array] = (b"", np.empty(0))

        self.may_batch = bool(vectorized)
        self._must_batch = self.may_batch and vectorized != "auto"
        # An ODE of ours checks its own batches, and wants few calls with many sets in each.
        own_chunk = getattr(function, "_values_per_call", 0)
        self.integrates = self.may_batch and bool(own_chunk)
        self._sets_per_call = (own_chunk or CHUNK_VALUES) // self.size
        self.layout: str | None = None
        if not self.may_batch or convention.x_form == "rows" or self._sets_per_call <= 1:
            self.layout = "loop"
        elif self.integrates:
            self.layout = "rows"

    @property
    def vectorized(self) -> bool:
        return self.layout in ("rows", "columns")

    @property
    def evaluations_left(self) -> float:
        return self._evaluation_limit - self.n_evaluations

    def __call__(self, params: Array, sets: Array | None = None) -> Array:
        """`sets` names the group of each column, for a subclass that has groups."""
        count = params.shape[1]
        if self.interrupted or count > self.evaluations_left:
            return np.full((count, self.size), np.nan)
        if count == 1:
            return self._single(params)
        self.n_evaluations += count
        if count > self._sets_per_call:
            check_fits_in_memory("The model's values", (count, self.size), _FEWER_AT_ONCE)
        if self.layout is None:
            self.probe(params)
        if self.vectorized:
            try:
                return self._in_chunks(params)
            except Exception:
                pass  # One bad set can raise for all. Plain calls tell which it is.
        values = self._loop.run(self, params, self.n_jobs)
        if self._loop.lost_workers:
            self.n_jobs = 1
        return values

    @contextmanager
    def exploring(self, start: Array, budget: float = math.inf) -> Iterator[None]:
        """For parameters that may be wild: whatever goes wrong gives NaN, and no warning.

        A model that cannot be batched also gives NaN after `budget` more evaluations, and where it
        works far harder than at `start`, as an ODE solver does at an absurd rate.
        """
        self._exploring = True
        token = is_exploring.set(True)
        try:
            with silenced():
                if not self.vectorized:
                    self._evaluation_limit = self.n_evaluations + budget
                    self._most_calls = patience_for(lambda: self.evaluate_one(start))
                yield
        finally:
            is_exploring.reset(token)
            self._exploring = False
            self._evaluation_limit = math.inf
            self._most_calls = None

    def has_solver(self, start: Array) -> bool:
        """Whether it is an ODE or works like one, so that wild parameters can take very long."""
        if self.integrates or self.vectorized:
            return self.integrates
        with self.exploring(start, 0):
            return self._most_calls is not None

    def move_to(self, X: Array) -> None:
        """Take other rows, as many as before."""
        self._call = Caller(self.function, X, self.convention)
        self._last = b"", np.empty(0)

    def remember(self, params: Array, output: Array) -> None:
        """Spare a call whose output is known."""
        self._last = params.tobytes(), flatten(self.cast(output))[None]

    def _single(self, params: Array) -> Array:
        """One set. A fit often asks for its last point again, so a model that loops caches it."""
        caches = not self.vectorized and self.size <= MOST_REMEMBERED
        if caches and self._last[0] == params.tobytes():
            return self._last[1].copy()
        self.n_evaluations += 1
        values = self.plain(params)
        # While exploring or after Ctrl-C, a NaN may only mean that the call was cut short.
        if caches and not self._exploring and not self.interrupted:
            self._last = params.tobytes(), values.copy()
        return values

    def values_at(self, X: Array, params: Array) -> Array:
        """The values at other rows than those of the data; NaN if the model refuses them."""
        other = BatchedModel(self.function, X, self.convention)
        try:
            if self.layout == "loop":
                return other.plain(params)
            return other._batched(params, self.layout)
        except Exception:
            return np.full((params.shape[1], other.size), np.nan)

    def on_mesh(self, axes: Sequence[Array]) -> Array:
        """Values at every combination of the axes' entries, in C order.

        Open meshes let NumPy compute a term once for all values of the parameters not in it.
        """
        lengths = tuple(len(axis) for axis in axes)
        self.n_evaluations += math.prod(lengths)
        usual_buffer = np.setbufsize(_MESH_BUFFER)
        try:
            output = np.asarray(self._call([mesh[..., None].copy() for mesh in np.ix_(*axes)]))
        finally:
            np.setbufsize(usual_buffer)
        output = np.broadcast_to(self.cast(output), lengths + self.shape)
        return flatten(output, len(lengths)).reshape(-1, self.size)

    def _in_chunks(self, params: Array) -> Array:
        if params.shape[1] <= self._sets_per_call:
            return self._batched(params, self.layout).copy()
        out = np.empty((params.shape[1], self.size))
        for part in split(len(out), self._sets_per_call):
            out[part] = self._batched(params[:, part], self.layout)
        return out

    def _batched(self, params: Array, layout: str | None, guarded: bool = False) -> Array:
        """One call for all sets. The result may be in the model's own buffer."""
        count = params.shape[1]
        argument = params[:, :, None].copy() if layout == "rows" else params.copy()
        output = np.asarray(self._call(argument.view(ReductionGuard) if guarded else argument))
        if layout == "columns":
            output = np.moveaxis(output, -1, 0)
        if output.shape != (count, *self.shape):
            output = np.broadcast_to(output, (count, *self.shape))
        elif output.dtype is FLOAT and self.shape == (self.size,):
            return output
        return flatten(self.cast(output), 1)

    def agree(self, batched: Array, plain: Array, share: float = 1e-12) -> bool:
        """Whether the values differ by at most this share of the largest in their row.

        They need not be equal, since NumPy's scalar and vector loops round differently.
        """
        if (batched == plain).all():
            return True
        finite = np.isfinite(plain)
        if not (finite == np.isfinite(batched)).all():
            return False
        largest = np.where(finite, np.abs(plain), 0).max(axis=1, keepdims=True)
        tolerance = max(share, _ROUNDINGS * self.convention.precision) * largest
        return not (np.abs(batched - plain) > tolerance).any()

    def probe(self, params: Array) -> None:
        """Choose the layout by comparing batched and plain calls at three parameter sets."""
        # In the middle set every parameter differs from the first, if it does in any set.
        farthest = np.abs(params - params[:, :1]).argmax(axis=1)
        middle = params[np.arange(len(params)), farthest]
        sets = np.array([params[:, 0], middle, params[:, -1]]).T
        last_params, last_values = self._last
        if last_params == sets[:, 0].tobytes():
            plain = np.concatenate([last_values, self.plain(sets[:, 1:])])
        else:
            plain = self.plain(sets)
        if self.interrupted or not np.isfinite(plain).any():
            return  # There is nothing to compare, so the next call probes again.

        layouts = ("rows", "columns") if self.convention.vector else ("rows",)
        snapshot = Snapshot(self.function)
        with silenced():
            for layout in layouts:
                with suppress(Exception):
                    if self.agree(self._batched(sets, layout, not self._must_batch), plain):
                        self.layout = layout
                        return
                # The model may have kept arrays where it expects numbers.
                snapshot.restore()
        self._stop_batching()

    def _stop_batching(self) -> None:
        if self._must_batch:
            raise ValueError(
                "vectorized=True, but the model fails or gives other values when its parameters "
                "are arrays of shape (n_sets, 1). Use vectorized='auto'."
            )
        self.layout = "loop"
