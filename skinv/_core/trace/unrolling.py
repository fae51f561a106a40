"""Small matrix algebra on lanes, as straight code.

The compiler does not unroll the nested loops over a triangle, whose counters then cost more than
the arithmetic. So such a function runs once, in Python, on stand-ins that emit an instruction for
each operation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types

from .lanes import LANES, call_llvm, intrinsic


def _emitting(instruction: str) -> Callable[..., "_Value"]:
    def operate(self: "_Value", other: "_Value") -> "_Value":
        emit = getattr(self.code, instruction)
        return _Value(self.code, emit(self.value, other.value, flags=["contract"]))

    return operate


@dataclass
class _Value:
    code: Any
    value: Any

    __add__ = _emitting("fadd")
    __sub__ = _emitting("fsub")
    __mul__ = _emitting("fmul")

    def __rtruediv__(self, number: float) -> "_Value":
        return _Value(self.code, self.code.fdiv(LANES.ir_type(float(number)), self.value))

    def sqrt(self) -> "_Value":
        return _Value(self.code, call_llvm(self.code, "sqrt", self.value))


@dataclass
class _Entries:
    """Stands for a pointer to lanes."""

    code: Any
    pointer: Any

    def _address(self, index: int) -> Any:
        return self.code.gep(self.pointer, [ir.IntType(32)(index)])

    def __getitem__(self, index: int) -> _Value:
        return _Value(self.code, self.code.load(self._address(index)))

    def __setitem__(self, index: int, entry: _Value | float) -> None:
        value = entry.value if isinstance(entry, _Value) else LANES.ir_type(entry)
        self.code.store(value, self._address(index))


def unrolled(function: Callable[[int, Any, Any], None]) -> Any:
    """For compiled code to call, with a constant size and two pointers to lanes."""

    @intrinsic(prefer_literal=True)
    def call(context: Any, size: Any, first: Any, second: Any) -> Any:
        def build(_: Any, code: Any, __: Any, args: Any) -> None:
            function(size.literal_value, *(_Entries(code, pointer) for pointer in args[1:]))

        return types.void(size, first, second), build

    return call
