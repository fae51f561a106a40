"""What a model's signature says about its parameters."""

import inspect
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from types import FunctionType
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from .bounds import count_in_bounds

_Parameter = inspect.Parameter
# Without p0, the length of m in f(X, m) is found by trying each one below this, at a call apiece.
LARGEST_GUESSED_VECTOR = 32
# Reading a signature takes as long as two iterations of a small fit.
_KNOWN: WeakKeyDictionary[Any, list[_Parameter]] = WeakKeyDictionary()


@dataclass
class Signature:
    """One reading of a signature: `f(X, m)` if `vector`, else `f(x, a, b, ...)`."""

    names: list[str]
    vector: bool = False
    keywords: list[str] = field(default_factory=list)
    defaults: dict[str, float] = field(default_factory=dict)
    may_be_vector: bool = False  # whether a reading as a vector follows this one


def has_numeric_default(argument: _Parameter) -> bool:
    return isinstance(argument.default, Real) and not isinstance(argument.default, bool)


def arguments_of(function: Callable[..., Any]) -> list[_Parameter]:
    """The function's arguments. One without a readable signature counts as f(*p)."""
    if not callable(function):
        raise TypeError(f"The model must be a function such as f(x, a, b); got {function!r}.")
    is_plain = isinstance(function, FunctionType)
    if is_plain and function in _KNOWN:
        return _KNOWN[function]
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return [_Parameter("p", _Parameter.VAR_POSITIONAL)]
    if is_plain:
        _KNOWN[function] = arguments
    return arguments


def columns_named(argument: str, names: Sequence[str]) -> list[str]:
    """The column of this name, or else those that are so named after a transformer's prefix."""
    return [argument] if argument in names else [n for n in names if n.endswith(f"__{argument}")]


def leading_columns(
    function: Callable[..., Any], names: Sequence[str], parameters: Collection[Any]
) -> list[str]:
    """The columns for the first arguments, until one is named like none, or is a parameter."""
    columns = []
    for argument in arguments_of(function)[:-1]:
        found = columns_named(argument.name, names)
        is_positional = argument.kind <= _Parameter.POSITIONAL_OR_KEYWORD
        if len(found) != 1 or not is_positional or argument.name in parameters:
            break
        columns += found
    return columns


def _entry_names(stem: str, count: int, keys: list[str]) -> list[str]:
    """Names for the entries of a vector: the user's keys if they fit, else m[0], m[1], ..."""
    indexed = [f"{stem}[{index}]" for index in range(count)]
    return keys if len(keys) == count and not set(keys) & set(indexed) else indexed


def _new_names(by_name: Any) -> list[str]:
    """The keys of a dict that are neither indices nor of the form m[0]."""
    keys = by_name if isinstance(by_name, Mapping) else ()
    return [key for key in keys if isinstance(key, str) and not key.endswith("]")]


def count_of_parameters(p0: Any, bounds: Any) -> int | None:
    """As far as p0, or else the bounds, tell it."""
    given = bounds if p0 is None else p0
    if isinstance(given, Mapping):
        return len(given) if _new_names(given) else None
    return count_in_bounds(bounds) if p0 is None else int(np.size(p0))


def leading_parameters(arguments: Sequence[_Parameter]) -> list[_Parameter]:
    """The positional arguments, up to the first whose default is not a number."""
    parameters = []
    for argument in arguments:
        is_option = argument.default is not _Parameter.empty and not has_numeric_default(argument)
        if is_option or argument.kind > _Parameter.POSITIONAL_OR_KEYWORD:
            break
        parameters.append(argument)
    return parameters


def read_signatures(
    function: Callable[..., Any], p0: Any, bounds: Any, n_features: int, n_inputs: int = 1
) -> Iterator[Signature]:
    """The possible readings, likeliest first. Only `f(x, m)` can have more than one."""
    arguments = arguments_of(function)
    if arguments and arguments[0].kind is not _Parameter.VAR_POSITIONAL:
        arguments = arguments[n_inputs:]
    keys = _new_names(bounds if p0 is None else p0)
    count = count_of_parameters(p0, bounds)

    positional = leading_parameters(arguments)
    names = [argument.name for argument in positional]
    n_required = sum(argument.default is _Parameter.empty for argument in positional)
    defaults = {a.name: float(a.default) for a in positional if has_numeric_default(a)}
    defaults |= getattr(function, "_defaults", {})
    # A later argument is a parameter if it has no default, or if the user names it.
    keywords = [
        argument.name
        for argument in arguments[len(positional) :]
        if argument.kind in (_Parameter.POSITIONAL_OR_KEYWORD, _Parameter.KEYWORD_ONLY)
        and (argument.default is _Parameter.empty or argument.name in keys)
    ]

    starred = next((a.name for a in arguments if a.kind is _Parameter.VAR_POSITIONAL), None)
    if starred is not None:
        if count is None:
            raise ValueError(f"The model takes *{starred}. Pass p0 to say how many values that is.")
        other_keys = [key for key in keys if key not in names + keywords]
        names += _entry_names(starred, count - len(names) - len(keywords), other_keys)
    elif p0 is not None and not isinstance(p0, Mapping) and count is not None:
        # As in curve_fit, trailing arguments that p0 does not reach keep their defaults.
        names = names[: max(count - len(keywords), n_required)]
    if not names + keywords:
        raise ValueError("The model has no parameters. Write it as f(x, a, b, ...) or f(X, m).")

    may_be_vector = n_required == 1 and not keywords and starred is None
    names_suffice = set(keys) <= set(names) and (count or 0) <= len(names)
    # A lone unknown name is more likely a misspelling than a vector of one.
    if names_suffice or not may_be_vector or count == 1:
        yield Signature(
            names + keywords,
            keywords=keywords,
            defaults=defaults,
            may_be_vector=may_be_vector and len(names) == 1,
        )
    if may_be_vector:
        guesses = sorted({*range(1, LARGEST_GUESSED_VECTOR), n_features})
        for size in guesses if count is None else [count]:
            yield Signature(_entry_names(names[0], size, keys), vector=True)
