"""Peaks, each with its height at its centre."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
from scipy import special

from skinv._core.model.signature import arguments_of
from skinv._core.typing import Array

from ._base import ReadyMade, with_names

_GAUSSIAN_FWHM = 2 * np.sqrt(2 * np.log(2))
# Each gains a bit, and a float has 53.
_BISECTIONS = 55


def _gaussian(z: Any) -> Any:
    return np.exp(-0.5 * z**2)


def _lorentzian(z: Any) -> Any:
    return 1 / (1 + z**2)


def _halfway(z: Any) -> Any:
    return (_gaussian(z) + _lorentzian(z)) / 2


def _solved_for_factor(quantity: Any, factor: str, others: list[str], source: Any) -> Any:
    """The value of a `factor` of the quantity at which that equals the `source`."""
    source = source if callable(source) else with_names(lambda value: value, [source])
    needs = [a.name for a in arguments_of(source) if a.default is a.empty]
    names = list(dict.fromkeys([*needs, *others]))

    def solved(*values: Any) -> Any:
        given = dict(zip(names, values))
        unit = quantity(**{name: given[name] for name in others}, **{factor: 1.0})
        return source(**{name: given[name] for name in needs}) / unit

    return with_names(solved, names)


class Peak(ReadyMade):
    _names: Sequence[str] = ("height", "center", "width")
    _bounds: ClassVar = {"width": (0, np.inf)}
    # The shape with which a start is sought. For a Voigt profile a rough one will do.
    _profile = staticmethod(_halfway)

    def _area(self, *values: Any) -> Any:
        raise NotImplementedError

    def _fwhm(self, *values: Any) -> Any:
        return 2 * values[2]

    @property
    def area(self) -> Callable[..., Any]:
        """The area under the peak, as a function for an estimator's ``derive``."""
        return with_names(self._area, self.param_names)

    @property
    def fwhm(self) -> Callable[..., Any]:
        """The full width at half the height, as a function for an estimator's ``derive``."""
        return with_names(self._fwhm, self.param_names)

    @property
    def _derived(self) -> dict[str, Callable[..., Any]]:
        # Each takes only what it depends on, so that the rest may be tied to it.
        height, _, *shape = self.param_names
        area = with_names(lambda height, *shape: self._area(height, 0.0, *shape), [height, *shape])
        fwhm = with_names(lambda *shape: self._fwhm(1.0, 0.0, *shape), shape)
        return {self._named("area"): area, self._named("fwhm"): fwhm}

    def _with_own_ties(self, ties: dict[Any, Any]) -> dict[Any, Any]:
        ties = dict(ties)
        height, _, width, *rest = self.param_names
        for name, place, others in (("area", height, [width, *rest]), ("fwhm", width, rest)):
            if (source := ties.pop(self._named(name), None)) is None:
                continue
            if place in ties or (name == "fwhm" and "gamma" in self._names):
                raise ValueError(
                    f"{self._named(name)} cannot be tied here, since it would not set {place} "
                    "alone. Tie the parameters themselves."
                )
            ties[place] = _solved_for_factor(
                self._derived[self._named(name)], place, others, source
            )
        return ties

    @property
    def _peaks(self) -> list[tuple[list[str], Callable[[Array], Array]]]:
        return [(self.param_names, self._profile)]

    def _evaluate(self, x: Any, *values: Any) -> Any:
        height, center, width = values
        return height * self._profile((x - center) / width)

    def _sort_key(self, *values: Array) -> Array:
        return values[1]


class Gaussian(Peak):
    """``height * exp(-((x - center) / width)**2 / 2)``. The width is the standard deviation.

    Parameters
    ----------
    prefix : str, optional
        Put before the names of the parameters, with an underscore.
    """

    _profile = staticmethod(_gaussian)

    def _area(self, *values: Any) -> Any:
        return np.sqrt(2 * np.pi) * values[0] * values[2]

    def _fwhm(self, *values: Any) -> Any:
        return _GAUSSIAN_FWHM * values[2]


class Lorentzian(Peak):
    """``height / (1 + ((x - center) / width)**2)``. The width is half of that at half the height.

    Parameters
    ----------
    prefix : str, optional
        Put before the names of the parameters, with an underscore.
    """

    _profile = staticmethod(_lorentzian)

    def _area(self, *values: Any) -> Any:
        return np.pi * values[0] * values[2]


class PseudoVoigt(Peak):
    """A `fraction` of a Lorentzian, and the rest a Gaussian, both of this `height` and `center`.

    For both, `width` is half of that at half the height.

    Parameters
    ----------
    prefix : str, optional
        Put before the names of the parameters, with an underscore.
    """

    _names = ("height", "center", "width", "fraction")
    _bounds: ClassVar = {"width": (0, np.inf), "fraction": (0, 1)}

    def _evaluate(self, x: Any, *values: Any) -> Any:
        height, center, width, fraction = values
        z = (x - center) / width
        return height * (fraction * _lorentzian(z) + (1 - fraction) * np.exp(-np.log(2) * z**2))

    def _area(self, *values: Any) -> Any:
        height, _, width, fraction = values
        return height * width * (fraction * np.pi + (1 - fraction) * np.sqrt(np.pi / np.log(2)))


class Voigt(Peak):
    """A Gaussian of standard deviation `width`, convolved with a Lorentzian of half width `gamma`.

    It has this `height` at its `center`.

    Parameters
    ----------
    prefix : str, optional
        Put before the names of the parameters, with an underscore.
    """

    _names = ("height", "center", "width", "gamma")
    _bounds: ClassVar = {"width": (0, np.inf), "gamma": (0, np.inf)}

    def _evaluate(self, x: Any, *values: Any) -> Any:
        _, center, width, gamma = values
        return special.voigt_profile(x - center, width, gamma) * self._area(*values)

    def _area(self, *values: Any) -> Any:
        height, _, width, gamma = values
        return height / special.voigt_profile(0.0, np.abs(width), np.abs(gamma))

    def _fwhm(self, *values: Any) -> Any:
        width, gamma = np.abs(values[2]), np.abs(values[3])
        # Bisect for the half width, which is at most the sum of those of the two parts.
        low = 0 * width
        high = 1.2 * width + gamma
        half = special.voigt_profile(0.0, width, gamma) / 2
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            above = special.voigt_profile(middle, width, gamma) > half
            low = np.where(above, middle, low)
            high = np.where(above, high, middle)
        return low + high
