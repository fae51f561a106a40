"""What a compiled loop calls, as LLVM instructions without branches, so that it is vectorised."""

import math
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_DOUBLE, _INTEGER = ir.DoubleType(), ir.IntType(64)
# A double has 52 bits of fraction, and above them its exponent plus a bias of 1023.
_FRACTION_BITS = _INTEGER(52)
_BIAS = _INTEGER(1023)
_SMALLEST_NORMAL = 2.0**-1022
# Adding this rounds a number to an integer, which then lies in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
# The first part of log(2) ends in zeros, so its product with an exponent is exact. The second
# includes what math.log(2) loses to rounding.
_LOG_2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LOG_2_LOW = (math.log(2) - _LOG_2_HIGH) + 2.3190468138462996e-17

# Each Taylor series has enough terms for about 15 digits over the range in which it is used.
_EXP_SERIES = [1 / math.factorial(k) for k in range(13)]
_ARTANH_SERIES = [2 / k for k in range(1, 23, 2)]
_TANH_SERIES = [1.0, -1 / 3, 2 / 15, -17 / 315, 62 / 2835, -1382 / 155925]
_TANH_SERIES_RANGE = 0.06


def _real(value: Any) -> Any:
    return ir.Constant(_DOUBLE, value) if isinstance(value, float) else value


def _call(code: Any, name: str, *args: Any) -> Any:
    signature = ir.FunctionType(_DOUBLE, [_DOUBLE] * len(args))
    function = code.module.declare_intrinsic(f"llvm.{name}", [_DOUBLE], signature)
    return code.call(function, map(_real, args))


def _unless(code: Any, x: Any, relation: str, limit: Any, special: Any, usual: Any) -> Any:
    """`special` if `x relation limit` holds, and otherwise `usual`, as it is for NaN."""
    return code.select(code.fcmp_ordered(relation, x, _real(limit)), _real(special), _real(usual))


def _polynomial(code: Any, x: Any, coefficients: list[float]) -> Any:
    """Horner's rule, with the constant coefficient first.

    Even and odd powers are summed apart, so that the processor can overlap the two chains.
    """
    square = code.fmul(x, x)
    halves = []
    for part in (coefficients[::2], coefficients[1::2]):
        total = _real(part[-1])
        for coefficient in part[-2::-1]:
            total = _call(code, "fmuladd", total, square, coefficient)
        halves.append(total)
    return _call(code, "fmuladd", halves[1], x, halves[0])


def _exp(code: Any, x: Any) -> Any:
    """As 2**k exp(x - k log 2), by Cody and Waite's range reduction and a Taylor series.

    Below 1e-307 it gives zero, and from 1e308 infinity.
    """
    shifted = _call(code, "fmuladd", x, 1 / math.log(2), _ROUNDER)
    k = code.fsub(shifted, _real(_ROUNDER))
    rest = _call(code, "fmuladd", k, -_LOG_2_HIGH, x)
    rest = _call(code, "fmuladd", k, -_LOG_2_LOW, rest)
    biased = code.add(code.bitcast(shifted, _INTEGER), _BIAS)
    power_of_two = code.bitcast(code.shl(biased, _FRACTION_BITS), _DOUBLE)
    value = code.fmul(power_of_two, _polynomial(code, rest, _EXP_SERIES))
    value = _unless(code, x, "<", -708.0, 0.0, value)
    return _unless(code, x, ">", 709.0, math.inf, value)


def _log(code: Any, x: Any) -> Any:
    """For x = 2**k m with m within a factor sqrt(2) of 1: k log 2 + 2 artanh((m - 1) / (m + 1))."""
    # The bits of a subnormal number hold no exponent, so it is first scaled up.
    normal = _unless(code, x, "<", _SMALLEST_NORMAL, code.fmul(x, _real(2.0**54)), x)
    bits = code.bitcast(normal, _INTEGER)
    least_m = code.bitcast(_real(math.sqrt(0.5)), _INTEGER)
    k = code.ashr(code.sub(bits, least_m), _FRACTION_BITS)
    m = code.bitcast(code.sub(bits, code.shl(k, _FRACTION_BITS)), _DOUBLE)
    z = code.fdiv(code.fsub(m, _real(1.0)), code.fadd(m, _real(1.0)))
    series = code.fmul(z, _polynomial(code, code.fmul(z, z), _ARTANH_SERIES))
    scaled_by = _unless(code, x, "<", _SMALLEST_NORMAL, 54.0, 0.0)
    exponent = code.fsub(code.sitofp(k, _DOUBLE), scaled_by)
    value = _call(code, "fmuladd", exponent, math.log(2), series)
    value = _unless(code, x, ">", 0.0, value, math.nan)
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
    """As 1 - 2 / (exp(2 x) + 1), or near zero, where that cancels, by its Taylor series."""
    denominator = code.fadd(_exp(code, code.fadd(x, x)), _real(1.0))
    far = code.fsub(_real(1.0), code.fdiv(_real(2.0), denominator))
    near = code.fmul(x, _polynomial(code, code.fmul(x, x), _TANH_SERIES))
    return _unless(code, _call(code, "fabs", x), "<", _TANH_SERIES_RANGE, near, far)


def _add_product(code: Any, total: Any, a: Any, b: Any) -> Any:
    """total + a * b. Only these sums may be reordered; the model's own arithmetic may not."""
    return code.fadd(total, code.fmul(a, b, flags=["contract"]), flags=["reassoc", "contract"])


# numba reads the number of arguments from a signature, so each number needs its own wrapper.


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


_DOUBLES = types.CPointer(types.float64)
_KERNEL = types.void(_DOUBLES, _DOUBLES, _DOUBLES, types.CPointer(types.intp), types.intp)
# Compiled code allocates nothing, and divides by zero as NumPy does.
OPTIONS: Any = {"error_model": "numpy", "_nrt": False}


@intrinsic
def _doubles_at(context: Any, address: Any) -> Any:
    return _DOUBLES(types.intp), lambda _, code, __, args: code.inttoptr(
        *args, _DOUBLE.as_pointer()
    )


@intrinsic(prefer_literal=True)
def on_stack(context: Any, length: Any) -> Any:
    """Room for a constant number of doubles, which the compiler may keep in registers."""

    def build(_: Any, code: Any, *__: Any) -> Any:
        return cgutils.alloca_once(code, _DOUBLE, size=length.literal_value)

    return _DOUBLES(length), build


@intrinsic
def call_kernel(
    context: Any, address: Any, out: Any, params: Any, numbers: Any, rows: Any, length: Any
) -> Any:
    """A kernel is called by its address, so that one compiled caller serves every model."""

    def build(target: Any, code: Any, signature: Any, args: Any) -> None:
        arrays = zip(signature.args[1:-1], args[1:-1])
        given = [target.make_array(kind)(target, code, array).data for kind, array in arrays]
        given.append(args[-1])
        function = ir.FunctionType(ir.VoidType(), [value.type for value in given])
        code.call(code.inttoptr(args[0], function.as_pointer()), given)

    return types.void(types.intp, out, params, numbers, rows, types.intp), build


@numba.njit(nogil=True, no_cfunc_wrapper=True, **OPTIONS)
def run_kernel(kernel: Any, params: Any, out: Any) -> None:
    """`params` and `out` have a row for each set."""
    address, numbers, rows, length = kernel
    for b in range(len(out)):
        call_kernel(address, out[b], params[b], numbers, rows[b], length)


_NAMES = {
    "doubles_at": _doubles_at,
    "math": math,
    "exp": _of_one(_exp),
    "log": _of_one(_log),
    "power": _of_two(_power),
    "tanh": _of_one(_tanh),
    "root": _of_one(lambda code, x: _call(code, "sqrt", x)),
    "add_product": _of_three(_add_product, types.float64),
    "choose": _of_three(lambda code, *args: code.select(*args), types.boolean),
}


def compile_kernel(source: str) -> Any:
    """The function that `source` defines, compiled; None if the user has switched numba off."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return None
    names = dict(_NAMES)
    exec(source, names)
    return numba.cfunc(_KERNEL, **OPTIONS)(names["sums"])
