"""The data as they lie in their rows, where noise shows as roughness."""

from functools import reduce

import numpy as np
from scipy import fft, sparse, special

from skinv._core.typing import Array
from skinv._linear.problem.matrices import is_operator
from skinv._linear.problem.problem import LinearProblem

from .noise_models import (
    CORRELATED,
    DRIFTING,
    RELATIVE,
    WHITE,
    by_frequency,
    by_signal,
    squared_frequencies,
)

_LEAST_ROWS, _LEAST_IN_BAND = 12, 6
# Noise may be stronger at the ends, which the window hides.
_CHANCE, _MARGIN = 1e-3, 10.0
# The power of second differences over that of first ones is 3 for values in a random order, 2 for
# steps and random walks, and near 0 for a smooth curve.
_JITTER = 2.25
# One peak or edge, however sharp, makes fewer jumps than this.
_LEAST_JUMPS = 5
_SAMPLED_ROWS, _SAMPLED_COLUMNS = 4000, 32
_SAMPLED_TRIPLES = 500
_UNEVEN_ERRORS = 3.0
# A natural order may double back at a rare seam. So few exchanged rows cannot colour the noise.
_MOST_DOUBLING_BACK = 0.02


def is_table(problem: LinearProblem) -> bool:
    """Whether the rows are unrelated records, and not readings along an axis.

    Most columns of a table jump about from row to row, even after it is sorted by one of them.
    Its order then says nothing about the noise.
    """
    kernel = problem.kernel
    rows = problem.noise.select(np.arange(kernel.shape[0]))[:_SAMPLED_ROWS]
    step = kernel.shape[1] // (_SAMPLED_COLUMNS + 1) + 1
    if sparse.issparse(kernel):
        columns = sparse.csr_array(kernel)[rows][:, ::step].toarray()
    else:
        columns = kernel[rows, ::step]
    columns = columns[:, np.ptp(columns, axis=0) > 0]
    if not columns.size:
        return False
    first = np.diff(columns / np.ptp(columns, axis=0), axis=0)
    power = np.mean(first**2, axis=0)
    jitters = np.mean(np.diff(first, axis=0) ** 2, axis=0) > _JITTER * power
    n_jumps = len(first) * np.mean(np.abs(first), axis=0) ** 2 / power
    unordered = jitters & (n_jumps > max(_LEAST_JUMPS, len(rows) / 10))
    return bool(np.mean(unordered) >= 0.5)


def is_sorted_by_data(problem: LinearProblem) -> bool:
    """Whether the rows were put in the order of y, which is not the kernel's own order.

    Sorting moves each row to where its noise fits in, so white noise comes to look smooth. But y
    may also be monotonic by nature, as a precise decay curve is. The kernel tells the two apart.
    Along its own axis, each row is further from the next but one than from the next. Sorting
    exchanges rows, so that the sequence often doubles back.
    """
    rows = problem.noise.select(np.arange(problem.kernel.shape[0]))
    changes = np.diff(problem.data[:, rows])
    is_monotonic = (changes >= 0).all(axis=1) | (changes <= 0).all(axis=1)
    if not is_monotonic.any():
        return False
    kernel = sparse.csr_array(problem.kernel) if sparse.issparse(problem.kernel) else problem.kernel
    starts = np.arange(0, len(rows) - 2, len(rows) // _SAMPLED_TRIPLES + 1)
    first, second, third = (kernel[rows[starts + offset]] for offset in range(3))
    one_step = ((second - first) ** 2).sum(axis=1)
    two_steps = ((third - first) ** 2).sum(axis=1)
    # The margin keeps rounding from deciding between equal distances, as in an identity matrix.
    doubles_back = two_steps < 0.99 * one_step
    return bool(doubles_back.mean() > _MOST_DOUBLING_BACK)


def kinds_to_weigh(problem: LinearProblem) -> tuple[str, ...]:
    """The kinds of noise that the user allows, or else those that these rows could show."""
    stated = problem.noise_kinds
    if stated is not None and WHITE not in stated:
        return stated
    if problem.noise.is_correlated or problem.n_rows < _LEAST_ROWS:
        return (WHITE,)
    if stated is not None:
        return stated
    kinds = [WHITE]
    # Uneven errors state the pattern of the noise. They also scatter the standardised signal,
    # which a mild kernel would then let pass for noise in proportion to itself.
    factor = problem.noise.factor
    if factor is None or factor.max() <= _UNEVEN_ERRORS * factor.min():
        kinds.append(RELATIVE)
    cannot_be_sorted = is_operator(problem.kernel) or problem.data_shape is not None
    if cannot_be_sorted or not (is_table(problem) or is_sorted_by_data(problem)):
        kinds += [CORRELATED, DRIFTING]
    return tuple(kinds)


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
    Frequencies depend on the order of the rows, so there is a ceiling only where that counts.
    """

    def __init__(self, problem: LinearProblem, target: Array, kinds: tuple[str, ...]):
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
        if CORRELATED not in kinds:
            self.bands[:] = np.inf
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
