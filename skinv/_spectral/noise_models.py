"""The kinds of noise that the automatic rules weigh beside white noise."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from .._typing import Array

WHITE, CORRELATED, RELATIVE, DRIFTING = "white", "correlated", "relative", "systematic"


class NoiseModels(NamedTuple):
    """A row of `variances` for each, with a mean of 1, over frequencies or over the rows."""

    names: list[str]
    priors: Array  # against white noise
    variances: Array


def _gathered(models: list[tuple[str, float, Array]], counts: Array | None) -> NoiseModels:
    names, priors, variances = zip(*models)
    means = np.average(variances, axis=1, weights=counts)
    return NoiseModels(list(names), np.array(priors), np.array(variances) / means[:, None])


def squared_frequencies(shape: tuple[int, ...]) -> Array:
    """Of each cosine mode, in radians a cell."""
    return reduce(np.add.outer, [(np.pi * np.arange(length) / length) ** 2 for length in shape])


def by_frequency(squares: Array, length: int, counts: Array | None = None) -> NoiseModels:
    """Noise that neighbours share, at these squared frequencies, along `length` cells."""
    rough = np.where(squares < np.pi**2, 4 * np.sin(np.sqrt(squares) / 2) ** 2, 4.0)
    models = [
        (CORRELATED, 0.05, 1 / ((1 - r) ** 2 + r * rough))
        for r in (0.25, 0.45, 0.6, 0.72, 0.82, 0.9, 0.96)
    ]
    models += [(CORRELATED, 0.01, (1 + rough * w**2 / 2) ** -2.0) for w in (1, 1.7, 3)]
    # Smoothing, interpolation and compression leave next to nothing at high frequencies.
    models += [
        (CORRELATED, prior, np.exp(-squares * w**2) + floor)
        for w in (0.6, 0.8, 1, 1.2, 1.5, 2, 2.5, 3, 4, 5.5)
        for prior, floor in ((5e-4, 5e-2), (1e-3, 3e-3), (3e-3, 1e-4), (1e-2, 1e-7), (3e-3, 1e-11))
    ]
    # A moving average leaves nothing at some frequencies.
    turns = np.sqrt(squares) / (2 * np.pi)
    models += [
        (
            CORRELATED,
            5e-3,
            (np.sinc(w * turns) / np.sinc(np.minimum(turns, 0.5))) ** 2 + 0.5 / length,
        )
        for w in (2, 3, 4, 5, 7, 9)
    ]
    # An offset, or an error in the kernel, is smooth, and comes on top of white noise.
    slow = 1 / (1 + rough * (length / 8) ** 2)
    models += [(DRIFTING, 2e-4, slow + floor) for floor in (1e-2, 1e-3, 1e-4, 1e-5)]
    return _gathered(models, counts)


def by_signal(signal: Array, counts: Array | None = None) -> NoiseModels:
    """Noise that grows with the signal: in proportion, or as for counts."""
    size = np.abs(signal) / (np.abs(signal).max() or 1)
    models = [(RELATIVE, 0.04, size**2 + floor**2) for floor in (0.3, 0.1, 0.02, 0.002)]
    models += [(RELATIVE, 0.04, size + floor) for floor in (0.1, 0.003)]
    return _gathered(models, counts)
