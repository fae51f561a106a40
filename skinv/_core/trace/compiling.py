"""What a compiled loop calls, as LLVM instructions without branches, so that it is vectorised.

This is the one module that imports numba.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_DOUBLE, _INTEGER = ir.DoubleType(), ir.IntType(64)
_TINY = 2.0**-1022
# Adding this rounds a number to an integer, which then lies in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
# The first part of log(2) ends in zeros, so its product with an exponent is exact.
_LOG_2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LOG_2_LOW = (math.log(2) - _LOG_2_HIGH) + 2.3190468138462996e-17


def _real(value: Any) -> Any:
    return ir.Constant(_DOUBLE, value) if isinstance(value, float) else value


def _call(code: Any, name: str, *args: Any) -> Any:
    signature = ir.FunctionType(_DOUBLE, [_DOUBLE] * len(args))
    return code.call(
        code.module.declare_intrinsic(f"llvm.{name}", [_DOUBLE], signature), map(_real, args)
    )


def _unless(code: Any, x: Any, relation: str, limit: float, special: Any, usual: Any) -> Any:
    return code.select(code.fcmp_ordered(relation, x, _real(limit)), _real(special), usual)


def _polynomial(code: Any, x: Any, coefficients: list[float]) -> Any:
    """From the constant up. Even and odd powers are summed apart, so that they overlap in time."""
    square, halves = code.fmul(x, x), []
    for part in (coefficients[::2], coefficients[1::2]):
        total = _real(part[-1])
        for coefficient in part[-2::-1]:
            total = _call(code, "fmuladd", total, square, coefficient)
        halves.append(total)
    return _call(code, "fmuladd", halves[1], x, halves[0])


def _exp(code: Any, x: Any) -> Any:
    """Below 1e-307 it gives zero, and from 1e308 infinity."""
    shifted = _call(code, "fmuladd", x, 1 / math.log(2), _ROUNDER)
    doublings = code.fsub(shifted, _real(_ROUNDER))
    rest = _call(code, "fmuladd", doublings, -_LOG_2_HIGH, x)
    rest = _call(code, "fmuladd", doublings, -_LOG_2_LOW, rest)
    biased = code.add(code.bitcast(shifted, _INTEGER), _INTEGER(1023))
    power = code.bitcast(code.shl(biased, _INTEGER(52)), _DOUBLE)
    value = code.fmul(power, _polynomial(code, rest, [1 / math.factorial(k) for k in range(13)]))
    return _unless(code, x, ">", 709.0, math.inf, _unless(code, x, "<", -708.0, 0.0, value))


def _log(code: Any, x: Any) -> Any:
    """From the series of artanh, with x scaled by a power of two to lie about 1."""
    # The bits of a subnormal number hold no exponent, so it is first scaled up.
    bits = code.bitcast(_unless(code, x, "<", _TINY, code.fmul(x, _real(2.0**54)), x), _INTEGER)
    doublings = code.ashr(
        code.sub(bits, code.bitcast(_real(math.sqrt(0.5)), _INTEGER)), _INTEGER(52)
    )
    near = code.bitcast(code.sub(bits, code.shl(doublings, _INTEGER(52))), _DOUBLE)
    z = code.fdiv(code.fsub(near, _real(1.0)), code.fadd(near, _real(1.0)))
    series = code.fmul(z, _polynomial(code, code.fmul(z, z), [2 / k for k in range(1, 23, 2)]))
    lift = _unless(code, x, "<", _TINY, 54.0, _real(0.0))
    exponent = code.fsub(code.sitofp(doublings, _DOUBLE), lift)
    value = _call(code, "fmuladd", exponent, math.log(2), series)
    value = _unless(code, x, ">", 0.0, value, _real(math.nan))
    value = _unless(code, x, "==", 0.0, -math.inf, value)
    return _unless(code, x, "==", math.inf, math.inf, value)


def _power(code: Any, base: Any, exponent: Any) -> Any:
    """As in NumPy, a negative base needs a whole exponent, and x ** 0 and 1 ** y are 1."""

    def if_whole(x: Any, yes: Any, no: Any) -> Any:
        return _unless(code, x, "==", _call(code, "floor", x), yes, _real(no))

    size = _exp(code, code.fmul(exponent, _log(code, _call(code, "fabs", base))))
    half = code.fmul(exponent, _real(0.5))
    sign = if_whole(half, 1.0, if_whole(exponent, -1.0, math.nan))
    value = _unless(code, base, "<", 0.0, code.fmul(sign, size), size)
    return _unless(code, exponent, "==", 0.0, 1.0, _unless(code, base, "==", 1.0, 1.0, value))


def _tanh(code: Any, x: Any) -> Any:
    below = code.fadd(_exp(code, code.fadd(x, x)), _real(1.0))
    far = code.fsub(_real(1.0), code.fdiv(_real(2.0), below))
    terms = [1.0, -1 / 3, 2 / 15, -17 / 315, 62 / 2835, -1382 / 155925]
    near = code.fmul(x, _polynomial(code, code.fmul(x, x), terms))
    return _unless(code, _call(code, "fabs", x), "<", 0.06, near, far)


def _gather(code: Any, total: Any, a: Any, b: Any) -> Any:
    """Only these sums may be reordered; the model's own arithmetic stays as it is."""
    return code.fadd(total, code.fmul(a, b, flags=["contract"]), flags=["reassoc", "contract"])


def _of_one(build: Callable[..., Any]) -> Any:
    def typed(context: Any, x: Any) -> Any:
        return types.float64(types.float64), lambda _, code, __, args: build(code, *args)

    return intrinsic(typed)


def _of_two(build: Callable[..., Any]) -> Any:
    def typed(context: Any, x: Any, y: Any) -> Any:
        signature = types.float64(types.float64, types.float64)
        return signature, lambda _, code, __, args: build(code, *args)

    return intrinsic(typed)


def _of_three(build: Callable[..., Any], first: Any) -> Any:
    def typed(context: Any, x: Any, y: Any, z: Any) -> Any:
        signature = types.float64(first, types.float64, types.float64)
        return signature, lambda _, code, __, args: build(code, *args)

    return intrinsic(typed)


_NAMES = {
    "math": math,
    "exp": _of_one(_exp),
    "log": _of_one(_log),
    "power": _of_two(_power),
    "tanh": _of_one(_tanh),
    "root": _of_one(lambda code, x: _call(code, "sqrt", x)),
    "gather": _of_three(_gather, types.float64),
    "choose": _of_three(lambda code, *args: code.select(*args), types.boolean),
}


def compile_loop(source: str, n_tables: int) -> Any:
    """None if the user has switched numba off."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return None
    names, table = dict(_NAMES), types.Array(types.float64, 2, "C", readonly=True)
    exec(source, names)
    arguments = types.float64[:, ::1], table, types.uint64[:, ::1], types.int64, *[table] * n_tables
    options: Any = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(types.void(*arguments), **options)(names["loop"])
