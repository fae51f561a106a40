"""A type for numba that holds one number for each of several problems, in a vector register.

A small fit waits most of the time for the result of its last operation. Several at once wait no
longer. Lanes have NumPy's operators, and a number among them stands for itself in every lane.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import (
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
)


def _has_wide_registers() -> bool:
    try:
        return bool(binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:
        return False  # LLVM does not know this processor.


# Lanes that take two registers each push the sums out to memory, which costs a tenth of the time.
N_LANES = 8 if _has_wide_registers() else 4
# Compiled code allocates nothing, and divides by zero as NumPy does.
OPTIONS: Any = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
# Compiled code calls an intrinsic without its first argument, which a type checker cannot know.
intrinsic: Any = extending.intrinsic
DOUBLE = ir.DoubleType()
_PLACE = ir.IntType(32)
_BITS = ir.IntType(N_LANES)


class _Vector(types.Type):
    def __init__(self, name: str, scalar: Any, element: Any):
        super().__init__(name)
        self.scalar = scalar
        self.ir_type = ir.VectorType(element, N_LANES)

    def can_convert_from(self, context: Any, other: Any) -> Any:
        is_scalar = isinstance(other, types.Number | types.Boolean)
        return Conversion.safe if is_scalar and context.can_convert(other, self.scalar) else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, types.Number | types.Boolean) else None


LANES = _Vector("Lanes", types.float64, DOUBLE)
FLAGS = _Vector("Flags", types.boolean, ir.IntType(1))


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector):
        super().__init__(manager, kind, kind.ir_type)


@lower_cast(types.Number, _Vector)
@lower_cast(types.Boolean, _Vector)
def _repeated(context: Any, code: Any, kind: Any, vector: Any, value: Any) -> Any:
    value = context.cast(code, value, kind, vector.scalar)
    first = code.insert_element(vector.ir_type(ir.Undefined), value, _PLACE(0))
    return code.shuffle_vector(first, first, ir.VectorType(_PLACE, N_LANES)(None))


def call_llvm(code: Any, name: str, *args: Any) -> Any:
    """One of LLVM's own functions, for numbers or lanes."""
    kind = args[0].type
    suffix = "f64" if kind == DOUBLE else f"v{N_LANES}f64"
    signature = ir.FunctionType(kind, [kind] * len(args))
    return code.call(
        cgutils.get_or_insert_function(code.module, signature, f"llvm.{name}.{suffix}"), args
    )


def call_c(code: Any, name: str, *args: Any) -> Any:
    """A function of the C library, which takes one lane after the other."""
    signature = ir.FunctionType(DOUBLE, [DOUBLE] * len(args))
    function = cgutils.get_or_insert_function(code.module, signature, name)
    if args[0].type == DOUBLE:
        return code.call(function, args)
    result = args[0]
    for lane in map(_PLACE, range(N_LANES)):
        value = code.call(function, [code.extract_element(arg, lane) for arg in args])
        result = code.insert_element(result, value, lane)
    return result


def define(
    function: Any, build: Callable[..., Any], result: Any, *kinds: Any, scalars: bool = True
) -> None:
    """Let compiled code call `function` with these kinds of vector; by default with numbers too."""

    def signature_for(*given: Any) -> Any:
        if len(given) != len(kinds):
            return None
        if any(isinstance(kind, _Vector) for kind in given):
            return result(*kinds)
        return result.scalar(*(kind.scalar for kind in kinds)) if scalars else None

    # numba reads the number of arguments from a signature.
    typers = (
        lambda x: signature_for(x),
        lambda x, y: signature_for(x, y),
        lambda x, y, z: signature_for(x, y, z),
    )
    type_callable(function)(lambda context: typers[len(kinds) - 1])
    for own in [kinds, [kind.scalar for kind in kinds]][: 1 + scalars]:
        lower_builtin(function, *own)(lambda _, code, __, args: build(code, *args))


def _define_operators() -> None:
    def by_method(method: str, *first: str) -> Callable[..., Any]:
        return lambda code, *args: getattr(code, method)(*first, *args)

    def by_llvm(name: str) -> Callable[..., Any]:
        return lambda code, *args: call_llvm(code, name, *args)

    def add(name: str, build: Callable[..., Any], result: Any, *kinds: Any) -> None:
        define(getattr(operator, name), build, result, *kinds, scalars=False)

    for name, method in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
        add(name, by_method(method), LANES, LANES, LANES)
        add(f"i{name}", by_method(method), LANES, LANES, LANES)
    for name, relation in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
        add(name, by_method("fcmp_ordered", relation), FLAGS, LANES, LANES)
    add("ne", by_method("fcmp_unordered", "!="), FLAGS, LANES, LANES)
    for name in ("and", "or"):
        add(f"{name}_", by_method(f"{name}_"), FLAGS, FLAGS, FLAGS)
        add(f"i{name}", by_method(f"{name}_"), FLAGS, FLAGS, FLAGS)
    add("invert", by_method("not_"), FLAGS, FLAGS)
    add("neg", by_method("fneg"), LANES, LANES)
    add("pow", by_llvm("pow"), LANES, LANES, LANES)
    define(abs, by_llvm("fabs"), LANES, LANES, scalars=False)


_define_operators()


@intrinsic
def bits_of(context: Any, flags: Any) -> Any:
    """An integer with a bit for each lane, the first lowest. It is true if any flag is."""

    def build(target: Any, code: Any, _: Any, args: Any) -> Any:
        return code.zext(code.bitcast(args[0], _BITS), target.get_value_type(types.intp))

    return types.intp(FLAGS), build


@intrinsic
def flags_of(context: Any, bits: Any) -> Any:
    """The inverse of `bits_of`."""

    def build(_: Any, code: Any, __: Any, args: Any) -> Any:
        return code.bitcast(code.trunc(args[0], _BITS), FLAGS.ir_type)

    return FLAGS(types.intp), build


def stack_of(kind: Any) -> Any:
    """A function that makes room for a constant number of such values, perhaps in registers."""

    @intrinsic(prefer_literal=True)
    def on_stack(context: Any, length: Any) -> Any:
        def build(target: Any, code: Any, *_: Any) -> Any:
            return cgutils.alloca_once(code, target.get_value_type(kind), size=length.literal_value)

        return types.CPointer(kind)(length), build

    return on_stack


on_stack = stack_of(LANES)


@intrinsic
def numbers_in(context: Any, room: Any, lane: Any) -> Any:
    """From a pointer to lanes, one to the numbers of one lane. They lie `N_LANES` apart."""

    def build(_: Any, code: Any, __: Any, args: Any) -> Any:
        return code.gep(code.bitcast(args[0], DOUBLE.as_pointer()), [args[1]])

    return types.CPointer(types.float64)(room, types.intp), build
