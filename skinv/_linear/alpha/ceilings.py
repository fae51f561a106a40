"""Upper bounds on the noise, from the periodogram of the data.

Noise cannot be stronger at any frequency than the data are. Singular values alone miss this. Under
a mild kernel, such as Abel's, a smooth model spreads over them just as noise would, and without a
ceiling the rule takes precise data for noise and smooths the model away.
"""

from functools import reduce

import numpy as np
from scipy import fft, special

from skinv._core.typing import Array
from skinv._linear.problem.problem import LinearProblem

from .noise_models import CORRELATED, by_frequency, by_signal, squared_frequencies

# Along an axis this short, as across a few responses, neighbours mean nothing.
_SHORT_AXIS = 4
# Each of the highest octaves gives a bound, if it has enough modes. Lower ones hold the signal.
_N_OCTAVES = 4
_LEAST_IN_OCTAVE = 6
# The chance that noise shows less power in an octave than the bound allows for.
_CHANCE = 1e-3
# The bound is widened, because noise may be stronger at the ends, which the window hides.
_MARGIN = 10.0
# The mean of a model's spectrum in each octave is taken from at most this many modes.
_SAMPLED_MODES = 20_000


class DataGrid:
    """Where the data lie: in a line, or on a grid that may have gaps."""

    def __init__(self, problem: LinearProblem):
        shape = problem.data_shape or (problem.kernel.shape[0],)
        self.keep = problem.noise.keep
        if len(shape) == 1:
            # Gaps in a line are closed up.
            shape = (problem.n_rows,)
            self.keep = None
        self.shape = shape
        self.length = max(shape)
        # These are the axes along which noise may be correlated.
        self.axes = [axis for axis, n in enumerate(shape) if n > _SHORT_AXIS or n == self.length]
        along = tuple(n if axis in self.axes else 1 for axis, n in enumerate(shape))
        self.squared_frequencies = np.broadcast_to(squared_frequencies(along), shape).ravel()

    def to_modes(self, columns: Array) -> Array:
        """The cosine transform of each column, with zeros in the gaps."""
        size = len(self.squared_frequencies)
        if self.keep is not None:
            whole = np.zeros((size, columns.shape[1]))
            whole[self.keep] = columns
            columns = whole
        modes = fft.dctn(columns.reshape(*self.shape, -1), axes=self.axes, norm="ortho")
        return modes.reshape(size, -1)

    def hann_window(self) -> Array:
        """A taper that keeps the signal at the edges from leaking into high frequencies."""
        tapers = [
            np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2 if axis in self.axes else np.ones(n)
            for axis, n in enumerate(self.shape)
        ]
        window = reduce(np.kron, tapers)
        return window if self.keep is None else window[self.keep]


class Ceilings:
    """The largest variance that each model of the noise could have in these data.

    Frequencies depend on the order of the rows, so the ceilings are infinite unless correlated
    noise is among the `kinds`, which says that the order counts.
    """

    def __init__(self, problem: LinearProblem, target: Array, kinds: tuple[str, ...]):
        self.grid = DataGrid(problem)
        squares = self.grid.squared_frequencies
        window = self.grid.hann_window()
        self._row_weights = window**2 / np.sum(window**2)
        power = self.grid.to_modes((window * target)[:, None])[:, 0] ** 2 / np.sum(window**2)

        # Octave 0 is the highest. All that lies below the octaves in use gets the last number.
        depth = -np.log2(squares / squares.max() + 1e-9) // 2
        octave = np.clip(depth, 0, _N_OCTAVES).astype(int)
        counts = np.bincount(octave, minlength=_N_OCTAVES + 1)
        used = np.flatnonzero(counts[:_N_OCTAVES] >= _LEAST_IN_OCTAVE)
        mean_power = len(power) * np.bincount(octave, power)[used] / counts[used]

        # This is the upper confidence limit of a variance, from the chi-square distribution.
        # The window correlates neighbouring modes, which halves their degrees of freedom.
        dof = counts[used] / 2
        least_share = special.chdtri(dof, 1 - _CHANCE) / dof
        rounding = 1e-30 * np.mean(target**2) + 1e-300
        self._bounds = _MARGIN * mean_power / least_share + rounding
        if CORRELATED not in kinds:
            self._bounds[:] = np.inf

        step = len(octave) // _SAMPLED_MODES + 1
        self._sampled = squares[::step]
        self._in_octave = 1.0 * (octave[::step, None] == used)

    @property
    def white(self) -> float:
        return float(self._bounds.min(initial=np.inf))

    def coloured(self, signal: Array) -> Array:
        """The ceiling of each model of `by_frequency`, and then of `by_signal`."""
        variances = by_frequency(self._sampled, self.grid.length).variances
        levels = variances @ self._in_octave / self._in_octave.sum(axis=0)
        correlated = np.fmin.reduce(self._bounds / levels, axis=1, initial=np.inf)
        # Relative noise is white, with the variance of the rows that the window lets through.
        relative = self.white / (by_signal(signal).variances @ self._row_weights)
        return np.r_[correlated, relative]
