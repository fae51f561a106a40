"""Spreading work through joblib, when that pays."""

import os
import pickle
import time
import warnings
from asyncio import CancelledError
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import cache
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs, wrap_non_picklable_objects
from joblib.parallel import LokyBackend, get_active_backend
from sklearn import config_context, get_config

Result = TypeVar("Result")

# Starting local worker processes takes about this long; reaching started ones far less.
_START_SECONDS = 1.0
_DISPATCH_SECONDS = 0.03
_MOST_ATTEMPTS = 3
_workers_started = False


def count_workers(n_jobs: int | None) -> int:
    if n_jobs is None:
        backend, n_jobs = get_active_backend()
        n_jobs = n_jobs or backend.default_n_jobs
    return 1 if n_jobs == 1 else effective_n_jobs(n_jobs)


def _is_local() -> bool:
    return isinstance(get_active_backend()[0], LokyBackend)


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


def _run_packed(
    function: Callable[[Any, Any], Result],
    packed: Any,
    task: Any,
    config: dict[str, Any],
    parent: int | None,
) -> Result:
    if parent not in (None, os.getpid()):
        _warm_allocator()
    with config_context(**config):
        return function(pickle.loads(packed.data), task)


def _lost_a_worker(error: BaseException) -> bool:
    return "Cancelled" in type(error).__name__ or type(error).__name__ == "KilledWorker"


def spread(
    function: Callable[[Any, Any], Result], shared: Any, tasks: Sequence[Any], n_jobs: int | None
) -> Iterator[Result]:
    """Yield `function(shared, task)` for each task, in order, computed by workers."""
    global _workers_started
    _workers_started |= _is_local()
    # As one array, what the tasks share is scattered once by Dask, and mapped once by loky.
    stream = pickle.dumps(wrap_non_picklable_objects(shared, keep_wrapper=False))
    form = "generator" if get_active_backend()[0].supports_return_generator else "list"
    # Where it cannot start workers, loky runs the tasks in this process.
    context = get_config(), os.getpid() if _is_local() else None
    done, attempts, threads = 0, 0, getattr(get_active_backend()[0], "uses_threads", False)
    while done < len(tasks):
        packed, before = np.frombuffer(stream, np.uint8), done
        calls = (delayed(_run_packed)(function, packed, task, *context) for task in tasks[done:])
        try:
            # Libraries that set warning filters race each other in threads, and leave some behind.
            with warnings.catch_warnings() if threads else nullcontext():
                for result in Parallel(n_jobs=n_jobs, return_as=form)(calls):
                    done += 1
                    yield result
        except (Exception, CancelledError) as error:
            # Scattered data die with their worker, and Dask then cancels the tasks that need them.
            attempts = attempts + 1 if done == before else 1
            if not _lost_a_worker(error) or attempts > _MOST_ATTEMPTS:
                raise


def run_tasks(
    function: Callable[[Any, Any], Result], shared: Any, tasks: Sequence[Any], n_jobs: int | None
) -> Iterator[Result]:
    """Like `spread`, but tasks run here until their timing shows that workers would pay."""
    spent = 0.0
    for done, task in enumerate(tasks):
        remaining = len(tasks) - done
        if remaining > 1 and worth_spreading(spent / max(done, 1) * remaining, n_jobs):
            yield from spread(function, shared, tasks[done:], n_jobs)
            return
        began = time.perf_counter()
        result = function(shared, task)
        spent += time.perf_counter() - began
        yield result


def split(count: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` that cover `count` items."""
    size = max(size, 1)
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]
