"""Profiles of the atmosphere and of the Sun, sounded from outside."""

import numpy as np
from sklearn.utils import Bunch

from skinv._core.arguments import check_count
from skinv._core.typing import Array, Seed

from ._common import check_size, midpoints, observe, observe_linear, relative_sigma

_TOP_KM = 60.0
_SCALE_HEIGHT_KM = 7.0
# The radiation constants, for wavenumbers in 1/cm and radiances in mW / (m2 sr 1/cm).
_C1, _C2 = 1.191042e-5, 1.438777
_SOLAR_RADIUS_KM = 6.957e5


def _layer_weights(peaks: Array, n_layers: int) -> Array:
    """Each layer's share of what a channel sees. The ground radiates as the lowest layer does."""
    edges = np.linspace(0, _TOP_KM, n_layers + 1)
    pressure = np.exp(-edges / _SCALE_HEIGHT_KM) - np.exp(-_TOP_KM / _SCALE_HEIGHT_KM)
    transmittance = np.exp(-pressure * np.exp(peaks[:, None] / _SCALE_HEIGHT_KM))
    transmittance[:, 0] = 0
    return np.diff(transmittance, axis=1)


def radiance_model(X: Array, temperature: Array) -> Array:
    """The forward model of `make_radiative_transfer`.

    Parameters
    ----------
    X : ndarray of shape (n_channels, 2)
        Each channel's wavenumber, and the height to which it is most sensitive.
    temperature : ndarray
        Of each layer, in kelvin.

    Returns
    -------
    ndarray
        The radiance in each channel.
    """
    wavenumber = X[:, :1]
    planck = _C1 * wavenumber**3 / np.expm1(_C2 * wavenumber / temperature)
    return np.sum(_layer_weights(X[:, 1], len(temperature)) * planck, axis=1)


radiance_model.__module__ = "skinv.datasets"


def make_radiative_transfer(
    n_channels: int = 24,
    n_layers: int = 40,
    *,
    linear: bool = True,
    noise: float = 0.001,
    random_state: Seed = None,
) -> Bunch:
    """An atmosphere's temperature profile, from the radiances that a satellite sees.

    A well-mixed gas absorbs, so each channel sees a broad layer about the height where its
    optical depth is 1.

    Parameters
    ----------
    n_channels : int, default=24
        Channels, which peak from 2 to 48 km.
    n_layers : int, default=40
        Layers up to 60 km.
    linear : bool, default=True
        True gives microwave brightness temperatures in K, which are linear in the profile. False
        gives infrared radiances near 15 micrometres, through Planck's law.
    noise : float, default=0.001
        The noise's standard deviation, as a share of the data's root mean square.
    random_state : int or Generator, optional
        The seed.

    Returns
    -------
    Bunch
        ``X``, ``data``, ``truth`` in K, ``sigma``, the heights in km as ``grid``, and ``kernel``
        or ``forward``.
    """
    check_size(check_count("n_channels", n_channels), check_count("n_layers", n_layers, 2))
    heights = midpoints(0, _TOP_KM, n_layers)
    # The U.S. Standard Atmosphere.
    truth = np.interp(
        heights,
        [0, 11, 20, 32, 47, 51, 60],
        [288.15, 216.65, 216.65, 228.65, 270.65, 270.65, 245.45],
    )
    peaks = np.linspace(2, 48, n_channels)
    if linear:
        return observe_linear(
            _layer_weights(peaks, n_layers), truth, noise, random_state, grid=heights
        )
    X = np.column_stack([np.linspace(750, 668, n_channels), peaks])
    clean = radiance_model(X, truth)
    sigma = relative_sigma(clean, noise)
    return observe(
        clean, sigma, random_state, X=X, truth=truth, forward=radiance_model, grid=heights
    )


def _sound_speed(radius: Array) -> Array:
    """In km/s: an adiabatic envelope, softened to the Sun's value at the centre."""
    return 356 * np.sqrt((1 - radius) / (radius + 0.45))


def make_helioseismology(
    n_modes: int = 300, n_shells: int = 80, *, noise: float = 0.001, random_state: Seed = None
) -> Bunch:
    """The Sun's rotation with depth, from the frequency splittings of its acoustic modes.

    In the ray approximation a mode averages the rotation rate by the time that it spends at each
    radius above its turning point. The true profile has a tachocline and a shear layer near the
    surface.

    Parameters
    ----------
    n_modes : int, default=300
        Modes, of degree 1 to 200 and frequency 1.5 to 4 mHz.
    n_shells : int, default=80
        Shells of equal thickness.
    noise : float, default=0.001
        The noise's standard deviation, as a share of the data's root mean square.
    random_state : int or Generator, optional
        The seed.

    Returns
    -------
    Bunch
        ``X`` and ``kernel`` (rows of unit sum), ``data`` and ``truth`` in nHz, ``sigma``, and
        the fractional radii as ``grid``.
    """
    check_size(check_count("n_modes", n_modes), check_count("n_shells", n_shells, 2))
    radii = midpoints(0, 1, n_shells)
    truth = 432 + 16 * (1 + np.tanh((radii - 0.7) / 0.04)) - 14 * np.exp((radii - 1) / 0.03)
    degrees = np.rint(np.geomspace(1, 200, n_modes))
    # Multiples of the golden ratio spread the frequencies evenly at every degree.
    frequencies = 2 * np.pi * (1.5e-3 + 2.5e-3 * (np.arange(n_modes) * 0.618034 % 1))
    # A mode turns where the sound speed over the radius equals its horizontal angular speed.
    turning_speeds = frequencies * _SOLAR_RADIUS_KM / (degrees + 0.5)
    inwards = midpoints(0, 1, 20_000)[::-1]
    turning_radii = np.interp(turning_speeds, _sound_speed(inwards) / inwards, inwards)
    angles = midpoints(0, np.pi / 2, 100 * n_shells)
    kernel = np.empty((n_modes, n_shells))
    for row, turning in zip(kernel, turning_radii):
        # This substitution removes the singularities at the turning point and at the surface.
        radius = turning + (1 - turning) * np.sin(angles) ** 2
        speed = _sound_speed(radius)
        horizontal = speed / radius * turning / _sound_speed(turning)
        time = np.sin(2 * angles) / (speed * np.sqrt(1 - horizontal**2))
        row[:] = np.histogram(radius, n_shells, (0, 1), weights=time / time.sum())[0]
    return observe_linear(kernel, truth, noise, random_state, grid=radii)
