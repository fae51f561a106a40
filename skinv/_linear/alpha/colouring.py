"""How each model of the noise falls along the singular vectors.

A model's covariance C is diagonal over frequencies or over rows. The likelihood needs the variance
u.T C u along each left singular vector u, and neglects the covariances between them. Solvers know
different things of those vectors, so there are three ways:

- `along_vectors`, if the vectors are at hand;
- `along_frequencies`, if they are waves;
- `along_probes`, if there are only residuals.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skinv._core.typing import Array

from .ceilings import Ceilings
from .noise_models import NoiseModels, by_frequency, by_signal, relative_variances
from .spectrum import Coloured, Spectrum

# The signal's law is only roughly true. With many data, its least flaw would be decisive evidence
# for some other noise. So the likelihood is tempered, to count as at most this many components in
# all, or as this many for each group of like waves.
_TRUSTED_COMPONENTS = 300
_TRUSTED_WAVES = 6
# Every model is scored at every point, so the points are first merged into about this many.
_MOST_POINTS = 160
# Waves are grouped by singular value and by frequency, and rows by the size of their signal.
_N_VALUE_BANDS = 60
_N_FREQUENCY_BANDS = 24
_N_SIGNAL_BANDS = 12
# Probes tell apart at most this many ranges of singular values, each a decade of alpha or more.
_MOST_RANGES = 7


def _tilted(
    spectrum: Spectrum, frequencies: Array, node_frequencies: Array, length: int
) -> Spectrum:
    """The spectrum with a tilt, from the mean squared frequency of each singular vector.

    The tilt is the logarithm of frequency to the power of -4, levelled off at the longest wave and
    shifted to the range of the log strengths, so that the same corners serve both.
    """
    lowest = (np.pi / length) ** 2
    tilt = -2 * np.log(frequencies + lowest)
    node_tilt = -2 * np.log(node_frequencies + lowest)
    shift = np.log(spectrum.strength.max()) - tilt.max()
    return replace(spectrum, tilt=tilt + shift, node_tilt=node_tilt + shift)


def _tempered(spectrum: Spectrum) -> Spectrum:
    tempering = min(_TRUSTED_COMPONENTS / max(spectrum.counts.sum(), 1), 1.0)
    return replace(spectrum, tempering=tempering, outside_tempering=tempering)


def _frequency_bands(squares: Array) -> Array:
    """The band of each squared frequency. Low bands are narrow, as spectra change most there."""
    place = np.sqrt(np.sqrt(squares / squares.max()))
    return (place * (_N_FREQUENCY_BANDS - 1e-3)).astype(np.intp)


def _merged(spectrum: Spectrum, levels: Array) -> tuple[Spectrum, Array]:
    """The spectrum and the levels, with neighbours among many singular values taken together."""
    count = len(spectrum.squares)
    if count <= _MOST_POINTS or spectrum.unweighted is not None:
        return spectrum, levels
    # Half of the points are spread evenly over the log singular values, and half over their ranks.
    logs = np.log(spectrum.squares[0] / spectrum.squares)
    place = (logs / (logs[-1] or 1) + np.arange(count) / count) * _MOST_POINTS / 2
    starts = np.flatnonzero(np.diff(place.astype(int), prepend=-1))
    counts = np.diff(starts, append=count).astype(float)

    def mean(values: Array) -> Array:
        return np.add.reduceat(values, starts, axis=-1) / counts

    squares = mean(spectrum.squares)
    power = np.add.reduceat(spectrum.power, starts)
    gain = mean(spectrum.gain)
    merged = replace(
        spectrum, squares=squares, power=power, gain=gain, nodes=squares, counts=counts
    )
    return merged, mean(levels)


def _in_basis(
    variances: Array, fitted: Array, residual: Array, rank: int, coverage: float
) -> tuple[Array, Array, Array]:
    """The `levels`, `outside` and `log_det` of models whose covariances are diagonal in this basis.

    The first `rank` columns of `fitted` are the singular vectors. `coverage` is the share of the
    grid that has data.
    """
    squares = fitted**2
    levels = variances @ squares[:, :rank]
    # This is one minus the leverage: the degrees of freedom that each coordinate has left.
    unfitted = np.maximum(coverage - squares.sum(axis=1), 0)
    if unfitted.sum() < 0.5:
        return levels, np.zeros(len(levels)), np.zeros(len(levels))
    return levels, (1 / variances) @ residual**2, np.log(variances) @ unfitted


def may_be_relative(signals: Array, residuals: Array, slack: Array) -> Array:
    """Whether the residuals of least squares make relative noise likelier than white noise.

    Each data set has a row. With many spare data, this quick test tells nearly all that weighing
    would. `slack` is one minus the leverage of each datum.
    """
    squares = residuals**2 + 1e-300
    odds = np.zeros(len(signals))
    for model, variance in relative_variances(signals):
        ratio = np.sum(squares / variance, axis=1) / squares.sum(axis=1)
        odds += model.prior * np.exp(-(slack.sum() * np.log(ratio) + np.log(variance) @ slack) / 2)
    return odds > 1


def along_vectors(
    ceilings: Ceilings, spectrum: Spectrum, fitted: Array, residual: Array, signal: Array
) -> Coloured:
    """The models of the noise, for a solver that has the singular vectors.

    `fitted` holds the left singular vectors, and then the data of what the penalty leaves free.
    `residual` is the part of the data that is orthogonal to all of them.
    """
    grid = ceilings.grid
    rank = len(spectrum.squares)
    modes = grid.to_modes(np.c_[fitted, residual])
    correlated = by_frequency(grid.squared_frequencies, grid.length)
    relative = by_signal(signal)
    coverage = len(fitted) / len(modes)
    in_modes = _in_basis(correlated.variances, modes[:, :-1], modes[:, -1], rank, coverage)
    in_rows = _in_basis(relative.variances, fitted, residual, rank, coverage=1)
    levels, outside, log_det = (np.concatenate(pair) for pair in zip(in_modes, in_rows))

    frequencies = grid.squared_frequencies @ modes[:, :rank] ** 2
    spectrum, merged = _merged(spectrum, np.vstack([levels, frequencies]))
    levels, frequencies = merged[:-1], merged[-1]
    return Coloured(
        models=correlated.models + relative.models,
        spectrum=_tempered(_tilted(spectrum, frequencies, frequencies, grid.length)),
        levels=levels,
        node_levels=levels,
        outside=outside,
        log_det=log_det,
        ceiling=ceilings.coloured(signal),
    )


def _tempering_of_waves(counts: Array) -> Array:
    return 1 / (1 + counts / _TRUSTED_WAVES)


def _grouped_waves(spectrum: Spectrum, frequencies: Array, bands: Array) -> tuple[Spectrum, Array]:
    """Merge the waves that are alike in singular value and in band; also give their frequencies."""
    logs = np.log(spectrum.squares)
    scale = (_N_VALUE_BANDS - 0.01) / (np.ptp(logs) or 1)
    groups = ((logs - logs.min()) * scale).astype(np.intp) * _N_FREQUENCY_BANDS + bands
    counts = np.bincount(groups, spectrum.counts)
    filled = np.flatnonzero(counts)

    def mean(values: Array) -> Array:
        return np.bincount(groups, spectrum.counts * values)[filled] / counts[filled]

    squares = np.exp(mean(logs))
    grouped = replace(
        spectrum,
        squares=squares,
        power=np.bincount(groups, spectrum.power)[filled],
        gain=mean(spectrum.gain),
        nodes=squares,
        counts=counts[filled],
        tempering=_tempering_of_waves(counts[filled]),
    )
    return grouped, mean(frequencies)


def along_frequencies(
    spectrum: Spectrum, frequencies: Array, lost: tuple[Array, Array, Array], length: int
) -> Coloured:
    """The models of the noise, for singular vectors that each have one squared frequency.

    `lost` has the squared frequencies, the power and the counts of the modes that the kernel wipes
    out. Relative noise is not diagonal over waves, so it is not among the models.
    """
    lost_frequencies, lost_power, lost_counts = lost
    bands = _frequency_bands(np.r_[frequencies, lost_frequencies])
    bands, lost_bands = np.split(bands, [len(frequencies)])
    spectrum, frequencies = _grouped_waves(spectrum, frequencies, bands)
    spectrum = _tilted(spectrum, frequencies, frequencies, length)

    def by_band(values: Array) -> Array:
        return np.bincount(lost_bands, values, _N_FREQUENCY_BANDS)

    counts = by_band(lost_counts)
    centres = by_band(lost_frequencies * lost_counts) / np.maximum(counts, 1)
    spectrum.outside_tempering = float(counts @ _tempering_of_waves(counts) / max(counts.sum(), 1))

    noise = by_frequency(np.r_[frequencies, centres], length, np.r_[spectrum.counts, counts])
    levels, lost_levels = np.split(noise.variances, [len(frequencies)], axis=1)
    return Coloured(
        models=noise.models,
        spectrum=spectrum,
        levels=levels,
        node_levels=levels,
        outside=(1 / lost_levels) @ by_band(lost_power),
        log_det=np.log(lost_levels) @ counts,
        ceiling=np.full(len(levels), np.inf),
    )


class _Bands(NamedTuple):
    """How the power of some columns is spread over bands of frequency, or of signal."""

    centres: Array
    counts: Array
    shares: Array  # a row for each column, which adds up to 1

    @classmethod
    def of(cls, columns: Array, band: Array, feature: Array) -> "_Bands":
        counts = np.bincount(band)
        filled = np.flatnonzero(counts)
        power = np.array([np.bincount(band, column**2)[filled] for column in columns.T])
        centres = np.bincount(band, feature)[filled] / counts[filled]
        return cls(centres, counts[filled], power / (power.sum(axis=1, keepdims=True) + 1e-300))


def _probed(noise: NoiseModels, bands: _Bands, dof: float) -> tuple[Array, Array]:
    """Each model's level in each range of singular values, and the residual's deviance.

    The first row of shares is the data's residual, the second the probe's, and the rest are the
    probe's ranges. The deviance is -2 times the log likelihood ratio against white noise.
    """
    data_shares, probe_shares = bands.shares[:2]
    levels = noise.variances @ bands.shares[1:].T + 1e-300
    relative = noise.variances / levels[:, :1]
    return levels, dof * (np.log(relative) @ probe_shares + np.log((1 / relative) @ data_shares))


def along_probes(
    ceilings: Ceilings,
    spectrum: Spectrum,
    of_data: Callable[[Array], Array],
    of_probe: Callable[[Array], Array],
    signal_of: Callable[[Array], Array],
    alpha: float,
) -> Coloured:
    """The models of the noise, from the residuals that a probe of white noise leaves.

    The difference of the residuals at two alphas lies along the singular vectors whose squared
    values are between them, so it stands for those vectors. `of_data` and `of_probe` give a
    residual for each alpha. `signal_of` gives the fitted data that go with a residual.
    """
    grid = ceilings.grid
    spectrum = spectrum.binned(_MOST_POINTS)
    largest = max(float(spectrum.squares.max()), 10 * alpha)
    n_ranges = int(np.clip(np.log10(largest / alpha), 1, _MOST_RANGES))
    alphas = np.geomspace(alpha, largest, n_ranges + 1)
    data = of_data(np.r_[2 * alpha, alphas[:2]])
    probe = of_probe(np.r_[2 * alpha, alphas])
    # The signal left in a residual is in proportion to alpha, so Richardson extrapolation from
    # alpha and twice alpha removes it.
    columns = np.c_[
        2 * data[:, 1] - data[:, 0], 2 * probe[:, 1] - probe[:, 0], np.diff(probe[:, 1:], axis=1)
    ]
    signal = signal_of(data[:, 2])

    squares = grid.squared_frequencies
    in_modes = _Bands.of(grid.to_modes(columns), _frequency_bands(squares), squares)
    ranks = np.argsort(np.argsort(np.abs(signal)))
    in_rows = _Bands.of(columns, ranks * _N_SIGNAL_BANDS // len(signal), np.abs(signal))
    correlated = by_frequency(in_modes.centres, grid.length, in_modes.counts)
    relative = by_signal(in_rows.centres, in_rows.counts)
    # Bands only approximate the residual's covariance, so it counts with half its freedom.
    dof = float(spectrum.dof(alphas[:1])[0]) / 2
    scored = _probed(correlated, in_modes, dof), _probed(relative, in_rows, dof)
    levels, deviance = (np.concatenate(pair) for pair in zip(*scored))
    frequencies = in_modes.shares[1:] @ in_modes.centres + 1e-300

    # The residual stands for the values below alpha, and each range for its geometric centre.
    places = np.log(np.r_[alphas[0] / 3, np.sqrt(alphas[1:] * alphas[:-1])])

    def at(points: Array, values: Array) -> Array:
        return np.exp(np.interp(np.log(points), places, np.log(values)))

    nodes = spectrum.nodes
    tilted = _tilted(
        spectrum, at(spectrum.squares, frequencies), at(nodes, frequencies), grid.length
    )
    return Coloured(
        models=correlated.models + relative.models,
        spectrum=_tempered(tilted),
        levels=np.array([at(spectrum.squares, row) for row in levels]),
        node_levels=np.array([at(nodes, row) for row in levels]),
        outside=spectrum.outside / levels[:, 0],
        log_det=deviance + spectrum.n_outside * np.log(levels[:, 0]),
        ceiling=ceilings.coloured(signal),
    )
