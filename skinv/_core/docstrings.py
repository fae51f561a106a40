"""Putting shared sections into docstrings."""

from collections.abc import Callable, Mapping
from typing import TypeVar

Class = TypeVar("Class", bound=type)


def fill_doc(parts: Mapping[str, str]) -> Callable[[Class], Class]:
    """Replace each `{name}` in a class's docstring with text that several classes share."""

    def decorate(cls: Class) -> Class:
        for name, text in parts.items():
            lines = (cls.__doc__ or "").split("\n")
            for number, line in enumerate(lines):
                if line.strip() == "{" + name + "}":
                    indent = line[: line.index("{")]
                    lines[number] = indent + text.strip("\n").replace("\n", "\n" + indent)
            cls.__doc__ = "\n".join(lines)
        return cls

    return decorate
