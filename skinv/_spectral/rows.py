"""The data as they lie in their rows, where noise shows as roughness."""

from functools import reduce

import numpy as np
from scipy import fft, special

from .._linear.problem import LinearProblem
from .._typing import Array
from .noise_models import by_frequency, by_signal, squared_frequencies

_LEAST_ROWS, _LEAST_IN_BAND = 12, 6
# Noise may be stronger at the ends, which the window hides.
_CHANCE, _MARGIN = 1e-3, 10.0


def may_be_coloured(problem: LinearProblem) -> bool:
    return not problem.noise.is_correlated and problem.n_rows >= _LEAST_ROWS


class Rows:
    """The standardised data, in a line or on a grid with gaps."""

    def __init__(self, problem: LinearProblem):
        shape, self.keep = problem.data_shape or (problem.kernel.shape[0],), problem.noise.keep
        if len(shape) == 1:
            shape, self.keep = (problem.n_rows,), None
        # Across a few responses, neighbours mean nothing.
        self.axes = [axis for axis, length in enumerate(shape) if length > min(4, max(shape) - 1)]
        self.shape, self.length = shape, max(shape)
        along = tuple(length if axis in self.axes else 1 for axis, length in enumerate(shape))
        self.squares = np.broadcast_to(squared_frequencies(along), shape).ravel()

    def to_modes(self, columns: Array) -> Array:
        if self.keep is not None:
            whole = np.zeros((len(self.squares), columns.shape[1]))
            whole[self.keep], columns = columns, whole
        modes = fft.dctn(columns.reshape(*self.shape, -1), axes=self.axes, norm="ortho")
        return modes.reshape(len(self.squares), -1)


class Ceilings:
    """Noise cannot be stronger at any frequency than the data are.

    Singular values alone miss this: a smooth model may spread over them as noise would.
    """

    def __init__(self, problem: LinearProblem, target: Array):
        self.rows = rows = Rows(problem)
        tapers = [
            np.sin(np.pi * (np.arange(n) + 0.5) / n) ** (2 * (axis in rows.axes))
            for axis, n in enumerate(rows.shape)
        ]
        window = reduce(np.kron, tapers)[slice(None) if rows.keep is None else rows.keep]
        self.weights = window**2 / np.sum(window**2)
        power = rows.to_modes((window * target)[:, None])[:, 0] ** 2 / np.sum(window**2)
        octave = np.clip(-np.log2(rows.squares / rows.squares.max() + 1e-9) // 2, 0, 4).astype(int)
        counts = np.bincount(octave, minlength=5)
        used = np.flatnonzero(counts[:4] >= _LEAST_IN_BAND)
        least = special.chdtri(counts[used] / 2, 1 - _CHANCE) / (counts[used] / 2)
        self.bands = _MARGIN * len(power) * np.bincount(octave, power)[used] / counts[used] / least
        self.bands += 1e-30 * np.mean(target**2) + 1e-300
        step = len(octave) // 20_000 + 1
        self.sampled = rows.squares[::step]
        self.members = 1.0 * (octave[::step, None] == used)

    @property
    def white(self) -> float:
        return float(self.bands.min(initial=np.inf))

    def coloured(self, signal: Array) -> Array:
        """For the models by frequency, and then those by signal."""
        variances = by_frequency(self.sampled, self.rows.length).variances
        levels = variances @ self.members / self.members.sum(axis=0)
        by_band = np.fmin.reduce(self.bands / levels, axis=1, initial=np.inf)
        return np.r_[by_band, self.white / (by_signal(signal).variances @ self.weights)]
