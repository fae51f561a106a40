"""Stand-ins for the parameters, which record what NumPy is asked to do with them."""

import math
import operator
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from .complex_terms import COMPLEX_ARITHMETIC, Parts
from .graph import OPERATIONS, UntraceableError
from .terms import Term

# A graph holds a truth value as the number 0 or 1.
_COMPARISONS: dict[Any, Callable[..., Term]] = {
    np.less: lambda u, v: u.call("less", v),
    np.less_equal: lambda u, v: u.call("less_equal", v),
    np.greater: lambda u, v: v.call("less", u),
    np.greater_equal: lambda u, v: v.call("less_equal", u),
    np.equal: lambda u, v: u.call("equal", v),
    np.not_equal: lambda u, v: -u.call("equal", v) + 1,
}
_LOGIC: dict[Any, Callable[..., Term]] = {
    **dict.fromkeys((np.logical_and, np.bitwise_and), operator.mul),
    **dict.fromkeys((np.logical_or, np.bitwise_or), lambda u, v: u.call("maximum", v)),
    **dict.fromkeys((np.logical_not, np.invert), lambda u: -u + 1),
}
_NAMES = {function: name for name, function in OPERATIONS.items()}
_ARITHMETIC: dict[Any, Callable[..., Term]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.negative: operator.neg,
    np.positive: lambda u: u,
    np.reciprocal: Term.inverse,
    np.square: lambda u: u * u,
    np.power: operator.pow,
    np.float_power: operator.pow,
    np.fabs: lambda u: u.call("absolute"),
    np.exp2: lambda u: (u * math.log(2)).call("exp"),
    np.log2: lambda u: u.call("log") / math.log(2),
    np.log10: lambda u: u.call("log") / math.log(10),
    **dict.fromkeys((np.deg2rad, np.radians), lambda u: u * (math.pi / 180)),
    **dict.fromkeys((np.rad2deg, np.degrees), lambda u: u * (180 / math.pi)),
    np.heaviside: lambda u, v: u.call("equal", 0.0).where(v, (-u).call("less", 0.0)),
    np.hypot: lambda u, v: (u * u + v * v).call("sqrt"),
    special.rel_entr: lambda u, v: (-u).call("less", 0.0).where(u * (u / v).call("log"), 0.0),
    special.expit: lambda u: ((-u).call("exp") + 1).inverse(),
}


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise UntraceableError


def _is_truth(value: Any) -> bool:
    return value.is_truth if isinstance(value, Symbol) else np.asarray(value).dtype == bool


class Symbol(NDArrayOperatorsMixin):
    """A parameter, or a number or an array that depends on one."""

    __bool__ = __float__ = __int__ = __index__ = __complex__ = __array__ = _refuse

    def __init__(self, term: Term, is_truth: bool = False):
        self._term = term
        self.is_truth = is_truth  # whether NumPy would hold it as bool
        term.graph.n_symbols += 1

    def __del__(self) -> None:
        self._term.graph.n_symbols -= 1

    def term_of(self, value: Any) -> Term:
        return value._term if isinstance(value, Symbol) else self._term.like(value)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(value, Vector | Complex) for value in inputs):
            return NotImplemented
        if any(not isinstance(value, Symbol) and np.iscomplexobj(value) for value in inputs):
            return Complex.of(self, self._term).__array_ufunc__(ufunc, method, *inputs, **options)
        (out,) = options.pop("out", (None,))
        if method != "__call__" or options:
            raise UntraceableError
        result = self._apply(ufunc, inputs)
        if isinstance(out, Symbol):
            # An array changes under all of its names, but `+=` on a number makes a new one.
            if out._term.shape.by_point:
                out._term = result._term
                out.is_truth = result.is_truth and out.is_truth
                return out
        elif out is not None:
            self._term.graph.overwrite(out)
        return result

    def _apply(self, ufunc: np.ufunc, inputs: tuple[Any, ...]) -> "Symbol":
        terms = [self.term_of(value) for value in inputs]
        if ufunc in _COMPARISONS:
            return Symbol(_COMPARISONS[ufunc](*terms), is_truth=True)
        if all(map(_is_truth, inputs)):
            # NumPy's arithmetic on bools is not that of 0 and 1, so only logic is recorded.
            logic = _LOGIC.get(np.logical_and if ufunc is np.multiply else ufunc, _refuse)
            return Symbol(logic(*terms), is_truth=True)
        if ufunc in _ARITHMETIC:
            return Symbol(_ARITHMETIC[ufunc](*terms))
        if ufunc in _NAMES:
            return Symbol(terms[0].call(_NAMES[ufunc], *terms[1:]))
        raise UntraceableError

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function is np.where and len(args) == 3:
            return Symbol(Term.where(*map(self.term_of, args)))
        return _FUNCTIONS.get(function, _refuse)(*args, **kwargs)

    def ravel(self) -> "Symbol":
        return self

    def copy(self) -> "Symbol":
        return Symbol(self._term, self.is_truth)

    flatten = __copy__ = copy

    def __deepcopy__(self, memo: Any) -> "Symbol":
        return self.copy()


class Complex(NDArrayOperatorsMixin):
    """A complex number or array that depends on a parameter. It is never changed in place."""

    __bool__ = __complex__ = __array__ = _refuse

    def __init__(self, parts: Parts):
        self.real, self.imag = map(Symbol, parts)

    @classmethod
    def of(cls, value: Any, like: Term) -> "Complex":
        if isinstance(value, Complex):
            return value
        if isinstance(value, Symbol):
            return cls((value._term, like.like(0.0)))
        real, imag = (part if np.any(part) else 0.0 for part in (np.real(value), np.imag(value)))
        return cls((like.like(real), like.like(imag)))

    @property
    def parts(self) -> Parts:
        return self.real._term, self.imag._term

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc not in COMPLEX_ARITHMETIC:
            raise UntraceableError
        found = COMPLEX_ARITHMETIC[ufunc](*(Complex.of(z, self.real._term).parts for z in inputs))
        return Symbol(found) if isinstance(found, Term) else Complex(found)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return _FUNCTIONS.get(function, _refuse)(*args, **kwargs)


class Columns:
    """Several responses side by side. Nothing more can be done with them."""

    __array__ = _refuse

    def __init__(self, columns: Any, axis: int = 1):
        if axis not in (1, -1):
            raise UntraceableError
        self.columns = list(columns)


class Vector(NDArrayOperatorsMixin):
    """The parameters as one argument, or a part of that."""

    __array__ = __bool__ = _refuse

    def __init__(self, entries: list[Symbol]):
        self._entries = entries
        self.size = len(entries)
        self.shape = (self.size,)

    def __len__(self) -> int:
        return self.size

    def __iter__(self) -> Iterator[Symbol]:
        return iter(self._entries)

    def __getitem__(self, index: Any) -> Any:
        return Vector(self._entries[index]) if isinstance(index, slice) else self._entries[index]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            raise UntraceableError
        if ufunc is np.matmul:
            return _dot(*inputs)
        if not all(isinstance(value, Vector | int | float) for value in inputs):
            raise UntraceableError
        parts = [value if isinstance(value, Vector) else [value] * self.size for value in inputs]
        return Vector([ufunc(*values) for values in zip(*parts, strict=True)])

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return _FUNCTIONS.get(function, _refuse)(*args, **kwargs)


def _dot(matrix: Any, vector: Any) -> Any:
    if type(matrix) is not np.ndarray or matrix.shape[1:] != (len(vector),):
        raise UntraceableError
    return sum(column * entry for column, entry in zip(matrix.T, vector))


def _clip(value: Any, low: Any, high: Any) -> Any:
    # The unary plus makes a new value, as np.clip does.
    value = +value if low is None else np.maximum(value, low)
    return value if high is None else np.minimum(value, high)


def _sinc(value: Any) -> Any:
    # At so small an angle the ratio is exactly its limit, 1.
    angle = np.pi * np.where(value == 0, 1e-20, value)
    return np.sin(angle) / angle


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.column_stack: Columns,
    np.stack: lambda arrays, axis=0: Columns(arrays, axis),
    np.real: lambda value: value.real,
    np.imag: lambda value: value.imag,
    np.dot: _dot,
    np.clip: _clip,
    np.sinc: _sinc,
    np.ravel: lambda value: value,
    np.polyval: lambda powers, x: reduce(lambda total, next_: total * x + next_, powers),
}
