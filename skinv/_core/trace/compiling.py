"""What a compiled kernel calls, as LLVM instructions without branches, so that it is vectorised."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core.errors import NumbaError

from .lanes import (
    DOUBLE,
    FLAGS,
    LANES,
    N_LANES,
    OPTIONS,
    call_c,
    call_llvm,
    define,
    intrinsic,
    stack_of,
)

# The values in a block of points: few enough that all stages of a kernel stay in the fastest cache.
_BLOCK = 128
_INTEGER = ir.IntType(64)
# A double has 52 bits of fraction, and above them its exponent plus a bias of 1023.
_FRACTION_BITS = 52
_BIAS = 1023
_SMALLEST_NORMAL = 2.0**-1022
# Adding this rounds a number to an integer, which then lies in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
# The first part of log(2) ends in zeros, so its product with an exponent is exact. The second
# includes what math.log(2) loses to rounding.
_LOG_2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LOG_2_LOW = (math.log(2) - _LOG_2_HIGH) + 2.3190468138462996e-17
# The first two parts of pi have 25 bits each, so their products with so many half turns are exact.
_PI_HIGH = math.floor(math.pi * 2**23) / 2**23
_PI_MIDDLE = math.floor((math.pi - _PI_HIGH) * 2**48) / 2**48
_PI_LOW = (math.pi - _PI_HIGH - _PI_MIDDLE) + 1.2246467991473532e-16
_MOST_HALF_TURNS = 2.0**27

# Each Taylor series has enough terms for about 15 digits over the range in which it is used.
_EXP_SERIES = [1 / math.factorial(k) for k in range(13)]
_ARTANH_SERIES = [2 / k for k in range(1, 23, 2)]
_SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_TANH_SERIES = [1.0, -1 / 3, 2 / 15, -17 / 315, 62 / 2835, -1382 / 155925]
_TANH_SERIES_RANGE = 0.06


def _like(x: Any, value: Any) -> Any:
    """A float as a constant of the type of x, which is a number or lanes."""
    return x.type(value) if isinstance(value, float) else value


def _call(code: Any, name: str, x: Any, *others: Any) -> Any:
    return call_llvm(code, name, x, *(_like(x, other) for other in others))


def _bits(code: Any, x: Any) -> Any:
    return code.bitcast(x, _INTEGER if x.type == DOUBLE else ir.VectorType(_INTEGER, N_LANES))


def _unless(code: Any, x: Any, relation: str, limit: Any, special: Any, usual: Any) -> Any:
    """`special` if `x relation limit` holds, and otherwise `usual`, as it is for NaN."""
    holds = code.fcmp_ordered(relation, x, _like(x, limit))
    return code.select(holds, _like(x, special), _like(x, usual))


def _polynomial(code: Any, x: Any, coefficients: list[float]) -> Any:
    """Horner's rule, with the constant coefficient first.

    Even and odd powers are summed apart, so that the processor can overlap the two chains.
    """
    square = code.fmul(x, x)
    halves = []
    for part in (coefficients[::2], coefficients[1::2]):
        total = _like(x, part[-1])
        for coefficient in part[-2::-1]:
            total = _call(code, "fmuladd", total, square, coefficient)
        halves.append(total)
    return _call(code, "fmuladd", halves[1], x, halves[0])


def _exp(code: Any, x: Any) -> Any:
    """As 2**k exp(x - k log 2), by Cody and Waite's range reduction and a Taylor series.

    Below 1e-307 it gives zero, and from 1e308 infinity.
    """
    shifted = _call(code, "fmuladd", x, 1 / math.log(2), _ROUNDER)
    k = code.fsub(shifted, _like(x, _ROUNDER))
    rest = _call(code, "fmuladd", k, -_LOG_2_HIGH, x)
    rest = _call(code, "fmuladd", k, -_LOG_2_LOW, rest)
    bits = _bits(code, shifted)
    biased = code.add(bits, bits.type(_BIAS))
    power_of_two = code.bitcast(code.shl(biased, bits.type(_FRACTION_BITS)), x.type)
    value = code.fmul(power_of_two, _polynomial(code, rest, _EXP_SERIES))
    value = _unless(code, x, "<", -708.0, 0.0, value)
    return _unless(code, x, ">", 709.0, math.inf, value)


def _log(code: Any, x: Any) -> Any:
    """For x = 2**k m with m within a factor sqrt(2) of 1: k log 2 + 2 artanh((m - 1) / (m + 1))."""
    # The bits of a subnormal number hold no exponent, so it is first scaled up.
    normal = _unless(code, x, "<", _SMALLEST_NORMAL, code.fmul(x, _like(x, 2.0**54)), x)
    bits = _bits(code, normal)
    least_m = _bits(code, _like(x, math.sqrt(0.5)))
    k = code.ashr(code.sub(bits, least_m), bits.type(_FRACTION_BITS))
    m = code.bitcast(code.sub(bits, code.shl(k, bits.type(_FRACTION_BITS))), x.type)
    z = code.fdiv(code.fsub(m, _like(x, 1.0)), code.fadd(m, _like(x, 1.0)))
    series = code.fmul(z, _polynomial(code, code.fmul(z, z), _ARTANH_SERIES))
    scaled_by = _unless(code, x, "<", _SMALLEST_NORMAL, 54.0, 0.0)
    exponent = code.fsub(code.sitofp(k, x.type), scaled_by)
    value = _call(code, "fmuladd", exponent, math.log(2), series)
    value = _unless(code, x, ">", 0.0, value, math.nan)
    value = _unless(code, x, "==", 0.0, -math.inf, value)
    return _unless(code, x, "==", math.inf, math.inf, value)


def _power(code: Any, base: Any, exponent: Any) -> Any:
    """As in NumPy, a negative base needs a whole exponent, and x ** 0 and 1 ** y are 1."""

    def if_whole(x: Any, yes: Any, no: Any) -> Any:
        return _unless(code, x, "==", _call(code, "floor", x), yes, no)

    size = _exp(code, code.fmul(exponent, _log(code, _call(code, "fabs", base))))
    half = code.fmul(exponent, _like(base, 0.5))
    sign = if_whole(half, 1.0, if_whole(exponent, -1.0, math.nan))
    value = _unless(code, base, "<", 0.0, code.fmul(sign, size), size)
    return _unless(code, exponent, "==", 0.0, 1.0, _unless(code, base, "==", 1.0, 1.0, value))


def _tanh(code: Any, x: Any) -> Any:
    """As 1 - 2 / (exp(2 x) + 1), or near zero, where that cancels, by its Taylor series."""
    denominator = code.fadd(_exp(code, code.fadd(x, x)), _like(x, 1.0))
    far = code.fsub(_like(x, 1.0), code.fdiv(_like(x, 2.0), denominator))
    near = code.fmul(x, _polynomial(code, code.fmul(x, x), _TANH_SERIES))
    return _unless(code, _call(code, "fabs", x), "<", _TANH_SERIES_RANGE, near, far)


def _sine(code: Any, x: Any, lead: float) -> Any:
    """sin(x + lead * pi), as a Taylor series about the nearest zero. It is NaN beyond 4e8."""
    nearest = code.fadd(_call(code, "fmuladd", x, 1 / math.pi, lead), _like(x, _ROUNDER))
    half_turns = code.fsub(code.fsub(nearest, _like(x, _ROUNDER)), _like(x, lead))
    rest = x
    for part in (_PI_HIGH, _PI_MIDDLE, _PI_LOW):
        rest = _call(code, "fmuladd", half_turns, -part, rest)
    value = _bits(code, code.fmul(rest, _polynomial(code, code.fmul(rest, rest), _SINE_SERIES)))
    # At every other zero the sine falls, so the lowest bit of their count goes to the sign.
    value = code.bitcast(code.xor(value, code.shl(_bits(code, nearest), value.type(63))), x.type)
    return _unless(code, _call(code, "fabs", half_turns), "<", _MOST_HALF_TURNS, value, math.nan)


def _add_product(code: Any, total: Any, a: Any, b: Any) -> Any:
    """total + a * b. Only these sums may be reordered; the model's own arithmetic may not."""
    return code.fadd(total, code.fmul(a, b, flags=["contract"]), flags=["reassoc", "contract"])


def _function(build: Callable[..., Any], *kinds: Any) -> Any:
    """A new name for compiled code to call, with numbers or lanes."""

    def name(*args: Any) -> None:
        raise NotImplementedError("Only compiled code can call this.")

    define(name, build, LANES, *kinds)
    return name


def _from_c(name: str, n_args: int = 1) -> Any:
    return _function(lambda code, *args: call_c(code, name, *args), *[LANES] * n_args)


def select(code: Any, *args: Any) -> Any:
    return code.select(*args)


@intrinsic
def values_at(context: Any, address: Any, like: Any) -> Any:
    """The address as a pointer to values like those of `like`, an array or a pointer."""
    pointer = types.CPointer(like.dtype)

    def build(target: Any, code: Any, _: Any, args: Any) -> Any:
        return code.inttoptr(args[0], target.get_value_type(pointer))

    return pointer(types.intp, like), build


@intrinsic
def call_kernel(
    context: Any, address: Any, out: Any, params: Any, numbers: Any, rows: Any, length: Any
) -> Any:
    """A kernel is called by its address, so that one compiled caller serves every model."""

    def build(target: Any, code: Any, signature: Any, args: Any) -> None:
        given = [
            target.make_array(kind)(target, code, arg).data
            if isinstance(kind, types.Array)
            else arg
            for kind, arg in zip(signature.args[1:], args[1:])
        ]
        function = ir.FunctionType(ir.VoidType(), [value.type for value in given])
        code.call(code.inttoptr(args[0], function.as_pointer()), given)

    return types.void(types.intp, out, params, numbers, rows, types.intp), build


@numba.njit(nogil=True, **OPTIONS)
def run_kernel(kernel: Any, params: Any, out: Any) -> None:
    """For one set after the other. `params` and `out` have a row for each."""
    address, numbers, rows, length = kernel
    for b in range(len(out)):
        call_kernel(address, out[b], params[b], numbers, rows[b], length)


_IN_C = "tan asin acos atan sinh cosh asinh acosh atanh expm1 erf erfc tgamma lgamma"
_NAMES = {
    **{name: _from_c(name) for name in _IN_C.split()},
    "atan2": _from_c("atan2", 2),
    "exp": _function(_exp, LANES),
    "log": _function(_log, LANES),
    "power": _function(_power, LANES, LANES),
    "sin": _function(partial(_sine, lead=0.0), LANES),
    "cos": _function(partial(_sine, lead=0.5), LANES),
    "tanh": _function(_tanh, LANES),
    "root": _function(lambda code, x: _call(code, "sqrt", x), LANES),
    "add_product": _function(_add_product, LANES, LANES, LANES),
    "choose": _function(select, FLAGS, LANES, LANES),
    "values_at": values_at,
}


@contextmanager
def blaming_numba() -> Iterator[None]:
    """An error of the compiler must not pass for that of a data set, which would be retried."""
    try:
        yield
    except NumbaError as error:
        raise NotImplementedError(
            f"numba {numba.__version__} cannot compile this fit. Set the environment variable "
            "SKINV_COMPILE to 'never', or install another version of numba."
        ) from error


@blaming_numba()
def compile_kernel(source: str, in_lanes: bool) -> Any:
    """The function that `source` defines: for one set, or for several with interleaved values."""
    kind = LANES if in_lanes else types.float64
    names = _NAMES | {
        "on_stack": stack_of(kind),
        "BLOCK": _BLOCK // N_LANES if in_lanes else _BLOCK,
    }
    exec(source, names)
    values = types.CPointer(kind)
    others = types.CPointer(types.float64), types.CPointer(types.intp), types.intp
    return numba.cfunc(types.void(values, values, *others), error_model="numpy")(names["kernel"])
