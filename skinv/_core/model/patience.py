"""Cutting short a model that runs away. Work is counted in Python calls, so that results repeat."""

import math
import sys
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

# A model may make this many times the Python calls that it makes at the start. The floor leaves
# room for a solver that had little to do there.
_TIMES_THE_USUAL = 10
_LEAST_CALLS = 10_000
# A model that makes fewer calls has no solver inside, and is spared the cost of counting.
_CALLS_OF_A_SOLVER = 25

# Set while parameters may be wild, for a model of ours that can give up by itself.
is_exploring: ContextVar[bool] = ContextVar("skinv_exploring", default=False)


class TooMuchWork(BaseException):
    """It is not an Exception, so that no `except Exception` in the model swallows it."""


def _counting(most: float, function: Callable[..., Any], *given: Any) -> tuple[Any, int]:
    """The function's result and its number of Python calls, counted by the profiling hook."""
    calls = 0

    def count(frame: Any, event: str, argument: Any) -> None:
        nonlocal calls
        calls += event == "call"
        if calls > most:
            raise TooMuchWork

    if sys.getprofile() is not None:
        return function(*given), 0  # A profiler has the hook.
    sys.setprofile(count)
    try:
        return function(*given), calls
    finally:
        sys.setprofile(None)


def patience_for(usual: Callable[[], Any]) -> int | None:
    """How many calls to allow. None for a model that makes so few that it has no solver inside."""
    calls = _counting(math.inf, usual)[1]
    return None if calls < _CALLS_OF_A_SOLVER else max(_TIMES_THE_USUAL * calls, _LEAST_CALLS)


def call_within(most: int, function: Callable[..., Any], *given: Any) -> Any:
    """The function's result, or TooMuchWork once it has made `most` Python calls."""
    return _counting(most, function, *given)[0]
