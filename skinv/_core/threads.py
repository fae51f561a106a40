"""Threads that take turns to run Python, and overlap only inside a compiled loop.

The user's model is thus never called by two at once, and no data are copied.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from sklearn import config_context, get_config

Result = TypeVar("Result")

# In such a thread: the lock that it holds during its `turn`, and its copy of what is `shared`.
_own = threading.local()


@contextmanager
def letting_others_run() -> Iterator[None]:
    """Around a call that releases the interpreter's lock, and touches nothing that is shared."""
    if (turn := getattr(_own, "turn", None)) is None:
        yield
        return
    turn.release()
    try:
        yield
    finally:
        turn.acquire()


def in_turns(
    function: Callable[[Any, Any], Result],
    copy_shared: Callable[[], Any],
    tasks: Sequence[Any],
    n_threads: int,
) -> Iterator[Result]:
    """Yield `function(shared, task)` for each task, in order."""
    turn = threading.Lock()
    config = get_config()

    def run(task: Any) -> Result:
        with turn, config_context(**config):
            if not hasattr(_own, "turn"):
                _own.shared, _own.turn = copy_shared(), turn
            return function(_own.shared, task)

    with ThreadPoolExecutor(n_threads) as pool:
        yield from pool.map(run, tasks)
