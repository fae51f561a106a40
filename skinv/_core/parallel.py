"""Spreading work through joblib, when that pays."""

import io
import os
import pickle
import time
import warnings
from asyncio import CancelledError
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from functools import cache, partial
from types import BuiltinFunctionType, FunctionType
from typing import Any, Self, TypeVar
from uuid import uuid4

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs, wrap_non_picklable_objects
from joblib.parallel import LokyBackend, get_active_backend
from sklearn import config_context, get_config

from .threads import in_turns
from .typing import Array
from .warnings import warn

Result = TypeVar("Result")

# Starting local worker processes takes about this long; reaching started ones far less.
_START_SECONDS = 1.0
_DISPATCH_SECONDS = 0.03
# Tasks are sent again after a worker is lost, but not for ever: they may be what kills it.
_MOST_ATTEMPTS = 3
_PLAIN_DATA = (type(None), bool, int, float, str, bytes, tuple, list, dict, set, np.ndarray)
_OTHER_MODEL = (
    "The model gives other values in a worker than in this process. Workers import its module "
    "afresh, and miss what was set or edited since. Pass such settings by functools.partial, or "
    "as attributes of a callable object."
)
_workers_started = False
# In a worker, the keys of the latest witnesses that it has satisfied.
_witnessed: deque[str] = deque(maxlen=16)


def count_workers(n_jobs: int | None) -> int:
    """As in scikit-learn, None takes the number from joblib's current configuration."""
    if n_jobs is None:
        backend, n_jobs = get_active_backend()
        n_jobs = n_jobs or backend.default_n_jobs
    return 1 if n_jobs == 1 else effective_n_jobs(n_jobs)


def _is_local() -> bool:
    return isinstance(get_active_backend()[0], LokyBackend)


def _uses_threads() -> bool:
    return getattr(get_active_backend()[0], "uses_threads", False)


def worth_spreading(
    seconds: float, n_jobs: int | None, spent: float = 0.0, bulk: bool = True
) -> bool:
    """Whether work of `seconds` should go to workers, after `spent` on such work without them."""
    if count_workers(n_jobs) == 1:
        return False
    if not _is_local():
        # The user chose this backend, such as a cluster, so it gets all work that comes in bulk.
        return bulk or seconds > _DISPATCH_SECONDS
    return seconds > _DISPATCH_SECONDS and (_workers_started or seconds + spent > _START_SECONDS)


@cache
def _warm_allocator() -> None:
    """Free one large block, never touched, so that chunks reuse memory instead of faulting it in.

    glibc hands freed memory back to the system until it has seen a block of about this size. That
    lasts, so it is for worker processes only.
    """
    np.empty(30_000_000, np.uint8)


class WorkersUnfitError(Exception):
    """Workers cannot be given the model that this process has."""


@dataclass
class Witness:
    """Numbers from the user's code, which a worker must reproduce before it does any work.

    A function travels by its name, so a worker imports its module afresh, and misses whatever the
    program has set there since. `compute` takes what the tasks share.
    """

    compute: Callable[[Any], Array]
    expected: Array
    key: str = field(default_factory=lambda: uuid4().hex)

    @classmethod
    def of(cls, compute: Callable[[Any], Array], shared: Any) -> Self:
        return cls(compute, compute(shared))

    def holds(self, shared: Any) -> bool:
        """Whether the numbers agree up to rounding, which may differ between machines."""
        found = self.compute(shared)
        largest = np.abs(self.expected[np.isfinite(self.expected)]).max(initial=0)
        return found.shape == self.expected.shape and np.allclose(
            found, self.expected, rtol=1e-6, atol=1e-12 * largest, equal_nan=True
        )


class _SharingPickler(pickle.Pickler):
    """Copies within this process. Functions are shared, and so are locks and the like."""

    def __init__(self, file: io.BytesIO):
        super().__init__(file)
        self.kept: list[Any] = []

    def persistent_id(self, value: Any) -> int | None:
        if type(value) in _PLAIN_DATA:
            return None
        if not isinstance(value, type | FunctionType | BuiltinFunctionType | np.ufunc):
            with suppress(Exception):
                # An object that reduces to a string is a global, which pickle finds by name.
                if not isinstance(value.__reduce_ex__(pickle.DEFAULT_PROTOCOL), str):
                    return None
        self.kept.append(value)
        return len(self.kept) - 1


def _pack(value: Any, for_threads: bool) -> tuple[bytes, list[Any]]:
    """A pickle of the value, and the objects in it that are shared and not copied.

    Threads too get copies, since a model may write to buffers of its own.
    """
    try:
        return pickle.dumps(wrap_non_picklable_objects(value, keep_wrapper=False)), []
    except Exception as error:
        if not for_threads:
            raise WorkersUnfitError(
                f"The model cannot be sent to worker processes ({error}). Threads need no "
                "pickling: use joblib.parallel_config(backend='threading')."
            ) from error
    file = io.BytesIO()
    pickler = _SharingPickler(file)
    pickler.dump(value)
    return file.getvalue(), pickler.kept


class _SharingUnpickler(pickle.Unpickler):
    kept: list[Any]

    def persistent_load(self, place: Any) -> Any:
        return self.kept[place]


def _unpack(packed: Array, kept: list[Any]) -> Any:
    if not kept:
        return pickle.loads(packed.data)
    unpickler = _SharingUnpickler(io.BytesIO(packed.data))
    unpickler.kept = kept
    return unpickler.load()


def _run_packed(
    function: Callable[[Any, Any], Result],
    packed: Any,
    task: Any,
    kept: list[Any],
    config: dict[str, Any],
    parent: int | None,
) -> Result | WorkersUnfitError:
    """Run one task in a worker. `parent` is the process that sent it, if that is on this machine.

    The error is returned, since joblib would answer a raised one by ending all workers.
    """
    if parent not in (None, os.getpid()):
        _warm_allocator()
    with config_context(**config):
        try:
            shared, witness = _unpack(packed, kept)
        except (ImportError, AttributeError) as error:
            return WorkersUnfitError(
                f"A worker cannot find the model ({error}). Put it in a module on its path."
            )
        if witness is not None and witness.key not in _witnessed:
            # The check has a copy of its own, so that it leaves no mark on the task.
            if not witness.holds(_unpack(packed, kept)[0]):
                return WorkersUnfitError(_OTHER_MODEL)
            _witnessed.append(witness.key)
        return function(shared, task)


def _lost_a_worker(error: BaseException) -> bool:
    """Told by the names of Dask's errors, so that Dask need not be imported."""
    return "Cancelled" in type(error).__name__ or type(error).__name__ == "KilledWorker"


def _dispatch(
    function: Callable[[Any, Any], Result],
    shared: Any,
    tasks: Sequence[Any],
    n_jobs: int | None,
    witness: Witness | None,
) -> Iterator[Result]:
    """Yield each task's result from joblib, and send the rest again if a worker is lost."""
    global _workers_started
    threads = _uses_threads()
    stream, kept = _pack((shared, witness), threads)
    _workers_started |= _is_local()
    form = "generator" if get_active_backend()[0].supports_return_generator else "list"
    # Where it cannot start workers, loky runs the tasks in this process.
    context = kept, get_config(), os.getpid() if _is_local() else None
    done = attempts = 0
    while done < len(tasks):
        done_before = done
        # As one array, what the tasks share is scattered once by Dask, and mapped once by loky.
        packed = np.frombuffer(stream, np.uint8)
        calls = (delayed(_run_packed)(function, packed, task, *context) for task in tasks[done:])
        try:
            # Libraries that set warning filters race each other in threads, and leave some behind.
            with warnings.catch_warnings() if threads else nullcontext():
                results = iter(Parallel(n_jobs=n_jobs, return_as=form)(calls))
                for result in results:
                    if isinstance(result, WorkersUnfitError):
                        deque(results, maxlen=0)  # Let the other tasks end.
                        raise result
                    done += 1
                    yield result
        except (Exception, CancelledError) as error:
            # Scattered data die with their worker, and Dask then cancels the tasks that need them.
            attempts = attempts + 1 if done == done_before else 1
            if not _lost_a_worker(error) or attempts > _MOST_ATTEMPTS:
                raise


@dataclass
class Workers:
    """The workers of one fit. If they cannot be given the caller's model, the work is done here.

    `sample` takes what the tasks share, and gives numbers that depend on the user's code.
    """

    n_jobs: int | None
    sample: Callable[[Any], Array]
    _witness: Witness | None = None
    _model_is_random: bool = False

    def spread(
        self, function: Callable[[Any, Any], Result], shared: Any, tasks: Sequence[Any]
    ) -> Iterator[Result]:
        """Yield `function(shared, task)` for each task, in order."""
        if self._witness is None and not (self._model_is_random or _uses_threads()):
            self._witness = Witness.of(self.sample, shared)
        done = 0
        try:
            for result in _dispatch(function, shared, tasks, self.n_jobs, self._witness):
                done += 1
                yield result
        except WorkersUnfitError as error:
            if self._witness is not None and not self._witness.holds(shared):
                # A model that does not repeat itself here cannot be checked elsewhere.
                self._witness = None
                self._model_is_random = True
                yield from self.spread(function, shared, tasks[done:])
                return
            self.n_jobs = 1
            warn(f"{error} The work was done without workers.", UserWarning)
            yield from (function(shared, task) for task in tasks[done:])

    def run(
        self, function: Callable[[Any, Any], Result], shared: Any, tasks: Sequence[Any]
    ) -> Iterator[Result]:
        """Like `spread`, but tasks run here until their timing shows that workers would pay."""
        spent = 0.0
        for done, task in enumerate(tasks):
            remaining = len(tasks) - done
            if remaining > 1 and worth_spreading(spent / max(done, 1) * remaining, self.n_jobs):
                yield from self.spread(function, shared, tasks[done:])
                return
            began = time.perf_counter()
            result = function(shared, task)
            spent += time.perf_counter() - began
            yield result

    def run_on_threads(
        self, function: Callable[[Any, Any], Result], shared: Any, tasks: Sequence[Any]
    ) -> Iterator[Result]:
        """Like `run`, for compiled work. A backend that the user chose still gets it."""
        n_threads = min(count_workers(self.n_jobs), len(tasks))
        if n_threads == 1 or not _is_local():
            return self.run(function, shared, tasks)
        stream, kept = _pack(shared, for_threads=True)
        copy = partial(_unpack, np.frombuffer(stream, np.uint8), kept)
        return in_turns(function, copy, tasks, n_threads)


def split(count: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` that cover `count` items."""
    size = max(size, 1)
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]
