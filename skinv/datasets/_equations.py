"""Textbook problems in one dimension."""

from collections.abc import Callable

import numpy as np
from numpy import pi
from sklearn.utils import Bunch

from skinv._core.arguments import check_count, check_option
from skinv._core.typing import Array, Seed

from ._common import check_size, midpoints, observe, observe_linear


def sine_model(x: Array, m1: float, m2: float) -> Array:
    """The forward model of `make_sine`.

    Parameters
    ----------
    x : ndarray
        Where to evaluate it.
    m1, m2 : float
        The parameters.

    Returns
    -------
    ndarray
        ``sin(20 * m1 * x) + m1 * m2``.
    """
    return np.sin(20 * m1 * x) + m1 * m2


# A saved estimator names its model, so the name must not depend on the private layout.
sine_model.__module__ = "skinv.datasets"


def make_sine(n_samples: int = 40, *, noise: float = 0.4, random_state: Seed = None) -> Bunch:
    """A two-parameter problem whose misfit has many local minima.

    The model is ``sin(20 m1 x) + m1 m2``, and the truth is (1.21, 1.54).

    Parameters
    ----------
    n_samples : int, default=40
        Points on [0, 1].
    noise : float, default=0.4
        The noise's standard deviation.
    random_state : int or Generator, optional
        The seed.

    Returns
    -------
    Bunch
        ``X``, ``data``, ``truth``, ``sigma``, ``forward``, and ``bounds`` for a search.
    """
    check_size(check_count("n_samples", n_samples))
    x = np.linspace(0, 1, n_samples)
    truth = np.array([1.21, 1.54])
    parts = {"X": x, "truth": truth, "forward": sine_model, "bounds": [(0, 2), (0, 2)]}
    return observe(sine_model(x, *truth), noise, random_state, **parts)


def _bell(t: Array, centre: float, width: float) -> Array:
    return np.exp(-(((t - centre) / width) ** 2))


def _raised_cosine(t: Array) -> Array:
    return 1 + np.cos(pi * np.clip(t / 3, -1, 1))


def _heat_pulse(s: Array, t: Array) -> Array:
    # The response at the end of each time step, which keeps the diagonal from vanishing.
    delay = np.maximum(s - t + t[0], 1e-6)
    return np.exp(-0.25 / delay) / np.sqrt(4 * pi * delay**3)


Equation = tuple[tuple[float, float], Callable[[Array, Array], Array], Callable[[Array], Array]]

# The interval, the kernel k(s, t), and the solution.
_EQUATIONS: dict[str, Equation] = {
    "shaw": (
        (-pi / 2, pi / 2),
        lambda s, t: (np.cos(s) + np.cos(t)) ** 2 * np.sinc(np.sin(s) + np.sin(t)) ** 2,
        lambda t: 2 * _bell(t, 0.8, 6**-0.5) + _bell(t, -0.5, 2**-0.5),
    ),
    "phillips": ((-6, 6), lambda s, t: _raised_cosine(s - t), _raised_cosine),
    "baart": ((0, pi), lambda s, t: np.exp(s / 2 * np.cos(t)), np.sin),
    "foxgood": ((0, 1), lambda s, t: np.sqrt(s**2 + t**2), lambda t: t.copy()),
    "gravity": (
        (0, 1),
        lambda s, t: 0.25 / np.hypot(0.25, s - t) ** 3,
        lambda t: np.sin(pi * t) * (1 + np.cos(pi * t)),
    ),
    "deriv2": ((0, 1), lambda s, t: s * t - np.minimum(s, t), lambda t: 0.5 - np.abs(t - 0.5)),
    "heat": ((0, 1), _heat_pulse, lambda t: _bell(t, 0.2, 0.08)),
    "blur": (
        (0, 1),
        lambda s, t: _bell(s - t, 0, 0.03),
        lambda t: ((t > 0.2) & (t < 0.4)) + _bell(t, 0.7, 0.06),
    ),
}


def make_integral_equation(
    name: str = "shaw", n: int = 128, *, noise: float = 0.01, random_state: Seed = None
) -> Bunch:
    """A classic integral equation of the first kind, by the midpoint rule.

    Parameters
    ----------
    name : str, default="shaw"
        "shaw" (diffraction at a slit), "phillips", "baart", "foxgood", "gravity" (a buried
        mass), "deriv2" (the second derivative), "heat" (inverse heat conduction) or "blur".
    n : int, default=128
        The number of data, and of unknowns.
    noise : float, default=0.01
        The noise's standard deviation, as a share of the data's root mean square.
    random_state : int or Generator, optional
        The seed.

    Returns
    -------
    Bunch
        ``X`` and ``kernel``, ``data``, ``truth``, ``sigma``, and the points t as ``grid``.
    """
    check_option("name", name, _EQUATIONS)
    (low, high), kernel, solution = _EQUATIONS[name]
    check_size(check_count("n", n), n)
    t = midpoints(low, high, n)
    return observe_linear(
        kernel(t[:, None], t) * (high - low) / n, solution(t), noise, random_state, grid=t
    )
