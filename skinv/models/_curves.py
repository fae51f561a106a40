"""Decays, growth, saturation, waves and polynomials."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from scipy import special

from skinv._core.arguments import check_count
from skinv._core.typing import Array

from ._base import Model, ReadyMade


class Exponential(ReadyMade):
    """``amplitude * exp(-rate * x)``. In a sum, the fastest comes first.

    Parameters
    ----------
    prefix : str, optional
        Put before the names of the parameters, with an underscore.
    """

    _names = ("amplitude", "rate")

    def _evaluate(self, x: Any, *values: Any) -> Any:
        amplitude, rate = values
        return amplitude * np.exp(-rate * x)

    def _sort_key(self, *values: Array) -> Array:
        return -values[1]


class PowerLaw(ReadyMade):
    """``amplitude * x**exponent``.

    Parameters
    ----------
    prefix : str, optional
        Put before the names of the parameters, with an underscore.
    """

    _names = ("amplitude", "exponent")

    def _evaluate(self, x: Any, *values: Any) -> Any:
        amplitude, exponent = values
        return amplitude * np.power(x, exponent)

    def _sort_key(self, *values: Array) -> Array:
        return values[1]


class Logistic(ReadyMade):
    """``height / (1 + exp(-(x - center) / width))``. A negative width makes it fall.

    Parameters
    ----------
    prefix : str, optional
        Put before the names of the parameters, with an underscore.
    """

    _names = ("height", "center", "width")

    def _evaluate(self, x: Any, *values: Any) -> Any:
        height, center, width = values
        return height * special.expit((x - center) / width)

    def _sort_key(self, *values: Array) -> Array:
        return values[1]


class Hill(ReadyMade):
    """``bottom + (top - bottom) / (1 + (x / ec50)**slope)``, the four-parameter dose response.

    `top` is the higher level, so a curve that rises with the dose has a negative slope.

    Parameters
    ----------
    prefix : str, optional
        Put before the names of the parameters, with an underscore.
    """

    _names = ("bottom", "top", "ec50", "slope")
    _bounds: ClassVar = {"ec50": (0, np.inf)}

    def _evaluate(self, x: Any, *values: Any) -> Any:
        bottom, top, ec50, slope = values
        with np.errstate(divide="ignore", over="ignore"):
            return bottom + (top - bottom) / (1 + np.power(x / ec50, slope))

    def _canonical(self, *values: Array) -> Sequence[Array]:
        bottom, top, ec50, slope = values
        return (
            np.minimum(bottom, top),
            np.maximum(bottom, top),
            ec50,
            np.where(top < bottom, -slope, slope),
        )


class MichaelisMenten(ReadyMade):
    """``vmax * x / (km + x)``.

    Parameters
    ----------
    prefix : str, optional
        Put before the names of the parameters, with an underscore.
    """

    _names = ("vmax", "km")

    def _evaluate(self, x: Any, *values: Any) -> Any:
        vmax, km = values
        return vmax * x / (km + x)

    def _sort_key(self, *values: Array) -> Array:
        return values[1]


class Sine(ReadyMade):
    """``amplitude * sin(2 pi * frequency * x + phase)``, with the phase within half a turn of 0.

    Parameters
    ----------
    prefix : str, optional
        Put before the names of the parameters, with an underscore.
    """

    _names = ("amplitude", "frequency", "phase")

    def _evaluate(self, x: Any, *values: Any) -> Any:
        amplitude, frequency, phase = values
        return amplitude * np.sin(2 * np.pi * frequency * x + phase)

    def _canonical(self, *values: Array) -> Sequence[Array]:
        amplitude, frequency, phase = values
        phase = np.where(frequency < 0, np.pi - phase, phase)
        phase = np.where(amplitude < 0, phase + np.pi, phase)
        turns = np.round(phase / (2 * np.pi))
        return np.abs(amplitude), np.abs(frequency), phase - 2 * np.pi * turns

    def _sort_key(self, *values: Array) -> Array:
        return values[1]


class Polynomial(Model):
    """``c0 + c1 * x + ...``. Degree 0 is a constant.

    Parameters
    ----------
    degree : int
        The highest power.
    prefix : str, optional
        Put before the names of the parameters, with an underscore. It may also come first.
    """

    def __init__(self, degree: Any, prefix: Any = ""):
        if isinstance(degree, str):
            degree, prefix = prefix, degree
        self.degree = check_count("degree", degree, 0)
        self._names = [f"c{power}" for power in range(self.degree + 1)]
        self._set_prefix(prefix)

    def _evaluate(self, x: Any, *values: Any) -> Any:
        # This is Horner's rule. A constant takes the shape of x from 0 * x.
        total = values[-1] if self.degree else values[-1] + 0 * x
        for coefficient in values[-2::-1]:
            total = total * x + coefficient
        return total

    def _arguments(self) -> list[str]:
        return [str(self.degree)]
