"""Warnings, attributed to the user's line of code."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple

from .reasons import Reason
from .typing import Array

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_MOST_LISTED = 10


class FitWarning(UserWarning):
    """A fit ran to its end, but some of its result should not be taken at face value."""


class Notice(NamedTuple):
    """Something that the user should know of a fit."""

    message: str
    category: type[Warning] = FitWarning
    reason: Reason = Reason.OTHER


def list_names(names: list[str], chosen: Array) -> str:
    listed = [name for name, flag in zip(names, chosen) if flag]
    more = len(listed) - _MOST_LISTED
    return ", ".join(map(repr, listed[:_MOST_LISTED])) + (f" and {more} more" if more > 0 else "")


_silent: ContextVar[bool] = ContextVar("skinv_silent", default=False)


class _WhileSilent(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _silent.get()


class _Silenced(Warning, metaclass=_WhileSilent):
    """As a filter's category, it matches every warning inside `silenced`, and none elsewhere."""


@contextmanager
def silenced() -> Iterator[None]:
    """No warnings from this thread. Unlike `catch_warnings`, it is safe beside other threads."""
    filters: Any = warnings.filters
    entry, token = ("ignore", None, _Silenced, None, 0), _silent.set(True)
    filters.insert(0, entry)
    try:
        yield
    finally:
        _silent.reset(token)
        with suppress(ValueError):
            filters.remove(entry)


def warn(message: str, category: type[Warning] = FitWarning) -> None:
    if _silent.get():
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
