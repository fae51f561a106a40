"""Complex arithmetic on pairs of real terms."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from .terms import MOST_MULTIPLIED, Term

# The real part and the imaginary part.
Parts = tuple[Term, Term]


def _times(z: Parts, w: Parts) -> Parts:
    return z[0] * w[0] - z[1] * w[1], z[0] * w[1] + z[1] * w[0]


def _squared_size(z: Parts) -> Term:
    return z[0] * z[0] + z[1] * z[1]


def _inverse(z: Parts) -> Parts:
    if z[1].is_zero:
        return z[0].inverse(), z[1]
    return z[0] / _squared_size(z), -z[1] / _squared_size(z)


def _exp(z: Parts) -> Parts:
    size = z[0].call("exp")
    return size * z[1].call("cos"), size * z[1].call("sin")


def _log(z: Parts) -> Parts:
    return _squared_size(z).call("log") * 0.5, z[1].call("arctan2", z[0])


def _power(z: Parts, power: Parts) -> Parts:
    number = power[0].node.value if power[0].node.op == "number" and power[1].is_zero else 0
    if abs(number) not in range(1, MOST_MULTIPLIED + 1):
        return _exp(_times(power, _log(z)))
    return reduce(_times, [z if number > 0 else _inverse(z)] * int(abs(number)))


def _tanh(z: Parts) -> Parts:
    """From exp(-2 z), which cannot overflow in the right half plane, where impedances have it."""
    real, imag = _exp((z[0] * -2, z[1] * -2))
    return _times((-real + 1, -imag), _inverse((real + 1, imag)))


COMPLEX_ARITHMETIC: dict[Any, Callable[..., Any]] = {
    np.add: lambda z, w: (z[0] + w[0], z[1] + w[1]),
    np.subtract: lambda z, w: (z[0] - w[0], z[1] - w[1]),
    np.multiply: _times,
    np.divide: lambda z, w: _times(z, _inverse(w)),
    np.negative: lambda z: (-z[0], -z[1]),
    np.conjugate: lambda z: (z[0], -z[1]),
    np.reciprocal: _inverse,
    np.square: lambda z: _times(z, z),
    np.absolute: lambda z: _squared_size(z).call("sqrt"),
    np.exp: _exp,
    np.log: _log,
    np.power: _power,
    np.sqrt: lambda z: _power(z, (z[0].like(0.5), z[0].like(0.0))),
    np.tanh: _tanh,
}
