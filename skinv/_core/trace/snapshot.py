"""What a model's own objects hold, so that they can be put back after a trial call.

A model may keep its arguments or its results, in an attribute, a cache, a closure or a global.
Our stand-ins for the parameters must not stay there.
"""

import gc
import sys
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from itertools import islice
from types import (
    CellType,
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

# The nearest objects come first, so these limits leave out only large bodies of data.
_MOST_OBJECTS = 2000
_MOST_ITEMS = 100
_LIBRARIES = sys.stdlib_module_names | {"numpy", "scipy", "pandas", "sklearn", "numba", "skinv"}
_WRAPPERS = (tuple, MethodType, partial, staticmethod, classmethod, property)
_ABSENT: Any = object()


def _is_users(module: Any) -> bool:
    return str(module).partition(".")[0] not in _LIBRARIES


def _names_in(code: CodeType) -> list[str]:
    """The global and attribute names that this code, or a function inside it, mentions."""
    names = list(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names += _names_in(constant)
    return names


def _restore_entries(mapping: dict[Any, Any], saved: dict[Any, Any]) -> None:
    for key, value in saved.items():
        if value is _ABSENT:
            mapping.pop(key, None)
        elif mapping.get(key, _ABSENT) is not value:
            mapping[key] = value


def _restore_dict(mapping: dict[Any, Any], saved: dict[Any, Any]) -> None:
    _restore_entries(mapping, dict.fromkeys(list(mapping), _ABSENT) | saved)


def _restore_items(container: Any, saved: list[Any]) -> None:
    if list(map(id, container)) != list(map(id, saved)):
        container.clear()
        if isinstance(container, set):
            container.update(saved)
        else:
            container.extend(saved)


def _restore_class(kind: type, saved: dict[str, Any]) -> None:
    for name in vars(kind).keys() - saved.keys():
        delattr(kind, name)
    for name, value in saved.items():
        if vars(kind).get(name, _ABSENT) is not value:
            setattr(kind, name, value)


def _restore_slot(slot: Any, owner: Any, saved: Any) -> None:
    with suppress(AttributeError, ValueError):
        if saved is _ABSENT:
            slot.__delete__(owner)
        else:
            slot.__set__(owner, saved)


class Snapshot:
    """Notes which object each name or container refers to. The objects are not copied."""

    def __init__(self, function: Any):
        self._undo: list[Callable[[], None]] = []
        # The search is breadth first. `seen` keeps its objects alive, so that no id is reused.
        waiting = deque([function])
        seen: dict[int, Any] = {}
        while waiting and len(seen) < _MOST_OBJECTS:
            owner = waiting.popleft()
            if owner is not None and id(owner) not in seen:
                seen[id(owner)] = owner
                waiting.extend(self._note(owner))

    def restore(self) -> None:
        for undo in self._undo:
            undo()

    def _note(self, owner: Any) -> Iterable[Any]:
        """Note what this object holds, and return the objects that it leads to."""
        kind = type(owner)
        if kind is FunctionType:
            return self._note_function(owner)
        if kind is ModuleType or owner is _ABSENT:
            return ()
        if kind is CellType:
            return [self._note_slot(vars(CellType)["cell_contents"], owner)]
        if issubclass(kind, type):
            if not _is_users(owner.__module__):
                return ()
            members = dict(vars(owner))
            self._undo.append(partial(_restore_class, owner, members))
            return [*members.values(), *owner.__bases__]
        if issubclass(kind, dict):
            entries = dict(dict.items(owner))
            self._undo.append(partial(_restore_dict, owner, entries))
            return islice(entries.values(), _MOST_ITEMS)
        if issubclass(kind, list | set | deque):
            items = list(owner)
            self._undo.append(partial(_restore_items, owner, items))
            return items[:_MOST_ITEMS]
        if issubclass(kind, _WRAPPERS):
            return gc.get_referents(owner)[-_MOST_ITEMS:]
        # A library's objects, such as a queue or a logger, may be in use by other threads.
        module = str(kind.__module__)
        if _is_users(module) or kind is SimpleNamespace or module.startswith("skinv.models"):
            return self._note_instance(owner)
        return ()

    def _note_function(self, function: FunctionType) -> list[Any]:
        found: list[Any] = list(function.__closure__ or ())
        if _is_users(function.__module__):
            names = _names_in(function.__code__)
            values = self._note_entries(function.__globals__, names)
            for value in values:
                if isinstance(value, ModuleType) and _is_users(value.__name__):
                    found += self._note_entries(vars(value), names)
            found += [*values, vars(function), function.__defaults__, function.__kwdefaults__]
        return found

    def _note_instance(self, owner: Any) -> list[Any]:
        found: list[Any] = [type(owner)]
        with suppress(AttributeError):
            found.append(object.__getattribute__(owner, "__dict__"))
        for base in type(owner).__mro__:
            if "__slots__" in vars(base):
                slots = (v for v in vars(base).values() if isinstance(v, MemberDescriptorType))
                found += [self._note_slot(slot, owner) for slot in slots]
        return found

    def _note_entries(self, namespace: dict[str, Any], names: list[str]) -> list[Any]:
        saved = {name: namespace.get(name, _ABSENT) for name in names}
        self._undo.append(partial(_restore_entries, namespace, saved))
        return list(saved.values())

    def _note_slot(self, slot: Any, owner: Any) -> Any:
        try:
            saved = slot.__get__(owner)
        except (AttributeError, ValueError):
            saved = _ABSENT
        self._undo.append(partial(_restore_slot, slot, owner, saved))
        return saved
