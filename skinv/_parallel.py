"""Spreading work through joblib, when that pays."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import LokyBackend, get_active_backend

Result = TypeVar("Result")

# Starting local worker processes takes about this long; reaching started ones far less.
_START_SECONDS = 1.0
_DISPATCH_SECONDS = 0.03
_workers_started = False


def count_workers(n_jobs: int | None) -> int:
    if n_jobs is None:
        n_jobs = get_active_backend()[1]
    return 1 if n_jobs in (None, 1) else effective_n_jobs(n_jobs)


def worth_spreading(seconds: float, n_jobs: int | None, spent: float = 0.0) -> bool:
    """Whether work of `seconds` should go to workers, after `spent` on such work without them."""
    if count_workers(n_jobs) == 1:
        return False
    # A backend that the user chose, such as a cluster, is always used.
    if not isinstance(get_active_backend()[0], LokyBackend):
        return True
    return seconds > _DISPATCH_SECONDS and (_workers_started or seconds + spent > _START_SECONDS)


def spread(
    function: Callable[[Any, Any], Result], shared: Any, tasks: Sequence[Any], n_jobs: int | None
) -> Iterator[Result]:
    """Yield `function(shared, task)` for each task, in order, computed by workers."""
    global _workers_started
    _workers_started |= isinstance(get_active_backend()[0], LokyBackend)
    parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    yield from parallel(delayed(function)(shared, task) for task in tasks)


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
