"""The models of noise that the automatic rules weigh beside white noise.

Each has a covariance of known shape and unknown size, which is diagonal either over frequencies or
over the rows. Their parameters lie on coarse grids, because alpha depends on them only weakly. The
priors are odds against white noise, and are lowest for the models that look most like signal.
"""

from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from skinv._core.typing import Array

WHITE = "white"
CORRELATED = "correlated"
RELATIVE = "relative"
SYSTEMATIC = "systematic"


def read_noise_model(noise_model: Any) -> tuple[str, ...] | None:
    """The kinds of noise that the user allows, or None for "auto"."""
    if isinstance(noise_model, str) and noise_model == "auto":
        return None
    kinds = tuple(noise_model) if isinstance(noise_model, list | tuple) else (noise_model,)
    names = [kind for kind in kinds if isinstance(kind, str)]
    if "levels" in names:
        raise ValueError(
            "noise_model='levels' is not for linear estimators. Each column of y is fitted apart "
            "and gets its own level already; for groups of rows, pass sigma or sample_weight."
        )
    if not kinds or len(names) < len(kinds) or set(names) - {WHITE, RELATIVE, CORRELATED}:
        raise ValueError(
            "noise_model must be 'auto', or 'white', 'relative' or 'correlated', or a list of "
            f"those three; got {noise_model!r}."
        )
    return kinds


class NoiseModel(NamedTuple):
    """One kind of noise, with values for its parameters."""

    kind: str
    prior: float  # the prior odds against white noise
    params: dict[str, float]


class NoiseModels(NamedTuple):
    """A row of `variances` for each model, with a mean of 1, over frequencies or over the rows."""

    models: list[NoiseModel]
    variances: Array


def _normalised(pairs: list[tuple[NoiseModel, Array]], counts: Array | None) -> NoiseModels:
    models, variances = zip(*pairs)
    means = np.average(variances, axis=1, weights=counts)
    return NoiseModels(list(models), np.array(variances) / means[:, None])


def squared_frequencies(shape: tuple[int, ...]) -> Array:
    """The squared frequency of each cosine mode, in radians a cell."""
    return reduce(np.add.outer, [(np.pi * np.arange(length) / length) ** 2 for length in shape])


def by_frequency(squares: Array, length: int, counts: Array | None = None) -> NoiseModels:
    """The power spectra of noise that neighbours share, along an axis of `length` cells.

    `squares` are squared frequencies, and `counts` says how many modes each stands for.
    """
    # This is the squared response of a first difference. It stays level beyond the Nyquist
    # frequency, which the diagonal modes of an image exceed.
    difference = np.where(squares < np.pi**2, 4 * np.sin(np.sqrt(squares) / 2) ** 2, 4.0)
    pairs = []

    def add(kind: str, prior: float, variance: Array, **params: float) -> None:
        pairs.append((NoiseModel(kind, prior, params), variance))

    # Autoregressive noise of the first order.
    for r in (0.25, 0.45, 0.6, 0.72, 0.82, 0.9, 0.96):
        add(CORRELATED, 0.05, 1 / ((1 - r) ** 2 + r * difference), correlation=r)
    # Smoothing, interpolation and compression leave only a floor of noise at high frequencies.
    prior_of_floor = {5e-2: 5e-4, 3e-3: 1e-3, 1e-4: 3e-3, 1e-7: 1e-2, 1e-11: 3e-3}
    for width in (0.6, 0.8, 1.0, 1.2, 1.5, 2.0, 2.5, 3.0, 4.0, 5.5):
        for floor, prior in prior_of_floor.items():
            add(CORRELATED, prior, np.exp(-squares * width**2) + floor, width=width)
    # A moving average leaves nothing at some frequencies, except what the ends leak into them.
    cycles = np.sqrt(squares) / (2 * np.pi)
    for window in (2, 3, 4, 5, 7, 9):
        passed = np.sinc(window * cycles) / np.sinc(np.minimum(cycles, 0.5))
        add(CORRELATED, 5e-3, passed**2 + 0.5 / length, window=window)
    # An offset, or an error in the kernel, is smooth, and comes on top of white noise.
    width = length / 8
    for floor in (1e-2, 1e-3, 1e-4, 1e-5):
        add(SYSTEMATIC, 2e-4, 1 / (1 + difference * width**2) + floor, width=width)
    return _normalised(pairs, counts)


def by_signal(signal: Array, counts: Array | None = None) -> NoiseModels:
    """The variance in each row of noise that grows with the signal, over a floor.

    A power of 1 gives errors in percent, and a power of 1/2 those of counts.
    """
    return _normalised(list(relative_variances(signal)), counts)


def relative_variances(signal: Array) -> Iterator[tuple[NoiseModel, Array]]:
    """As `by_signal`, of any size, and for rows along the last axis."""
    size = np.abs(signal) / (np.abs(signal).max(axis=-1, keepdims=True) + 1e-300)
    floors_of_power = {1.0: (0.3, 0.1, 0.02, 0.002), 0.5: (0.1**0.5, 0.003**0.5)}
    for power, floors in floors_of_power.items():
        for floor in floors:
            model = NoiseModel(RELATIVE, 0.04, {"power": power, "floor": floor})
            yield model, size ** (2 * power) + floor**2
