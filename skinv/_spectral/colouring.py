"""How each kind of noise falls along the singular vectors, for each kind of solver."""

from dataclasses import replace

import numpy as np

from .._typing import Array
from .noise_models import NoiseModels, by_frequency, by_signal
from .rows import Ceilings
from .spectrum import Coloured, Spectrum

_TRUSTED_MODES = 6
_MOST_POINTS, _MOST_LEAK_WORK, _N_BANDS = 160, 2e7, 24


def _merged(spectrum: Spectrum, levels: Array) -> tuple[Spectrum, Array]:
    """With neighbours among many singular values taken together."""
    if (count := len(spectrum.squares)) <= _MOST_POINTS:
        return spectrum, levels
    logs = np.log(spectrum.squares[0] / spectrum.squares)
    place = (logs / (logs[-1] or 1) + np.arange(count) / count) * _MOST_POINTS / 2
    starts = np.flatnonzero(np.diff(place.astype(int), prepend=-1))
    counts = np.diff(starts, append=count) * 1.0
    squares, gain, levels = (
        np.add.reduceat(v, starts, axis=-1) / counts
        for v in (spectrum.squares, spectrum.gain, levels)
    )
    power = np.add.reduceat(spectrum.power, starts)
    return replace(
        spectrum, squares=squares, power=power, gain=gain, nodes=squares, counts=counts
    ), levels


def _in_basis(
    models: NoiseModels, taken: Array, residual: Array, rank: int, kept: float
) -> tuple[Array, Array, Array]:
    """The level along the first `rank` of the vectors `taken`; and the power and volume outside.

    The models' covariances are diagonal in this basis.
    """
    squares, variances = taken**2, models.variances
    levels, free = variances @ squares[:, :rank], np.maximum(kept - squares.sum(axis=1), 0)
    if free.sum() < 0.5:
        return levels, np.zeros(len(levels)), np.zeros(len(levels))
    if kept == 1 and taken.size * taken.shape[1] <= _MOST_LEAK_WORK:
        # Taking the vectors out carries strong noise over to where the noise itself is weak.
        leak = np.einsum("hni,ni->hn", taken @ (taken.T @ (variances[:, :, None] * taken)), taken)
        leaked = (variances * (2 * free - 1) + leak) / np.maximum(free, 1e-6)
        variances = np.where(
            free > 1e-6, np.maximum(leaked, variances.min(axis=1, keepdims=True)), variances
        )
    return levels, (1 / variances) @ residual**2, np.log(variances) @ free


def along_vectors(
    ceilings: Ceilings, spectrum: Spectrum, taken: Array, residual: Array, signal: Array
) -> Coloured:
    """`taken` holds the left singular vectors, and then what the penalty leaves free."""
    rows, rank = ceilings.rows, len(spectrum.squares)
    modes, kinds = (
        rows.to_modes(np.c_[taken, residual]),
        [by_frequency(rows.squares, rows.length), by_signal(signal)],
    )
    found = [
        _in_basis(kinds[0], modes[:, :-1], modes[:, -1], rank, len(taken) / len(modes)),
        _in_basis(kinds[1], taken, residual, rank, 1),
    ]
    levels, outside, volume = (np.concatenate(parts) for parts in zip(*found))
    spectrum, levels = _merged(spectrum, levels)
    return Coloured(
        kinds[0].names + kinds[1].names,
        np.r_[kinds[0].priors, kinds[1].priors],
        spectrum,
        levels,
        levels,
        outside,
        volume,
        ceilings.coloured(signal),
    )


def bands_of(squares: Array) -> Array:
    """Narrow at low frequencies, where correlated noise changes most."""
    return (np.sqrt(np.sqrt(squares / squares.max())) * (_N_BANDS - 1e-3)).astype(np.intp)


def _trust(counts: Array) -> Array:
    """No law describes a real spectrum so well that a thousand modes would say more than a few."""
    return 1 / (1 + counts / _TRUSTED_MODES)


def along_frequencies(
    spectrum: Spectrum, frequencies: Array, lost: tuple[Array, Array, Array], length: int
) -> Coloured:
    """For singular vectors that each have one squared frequency.

    `lost` has the same, the power and the counts of the modes that the kernel wipes out.
    """
    logs, bands = np.log(spectrum.squares), bands_of(np.r_[frequencies, lost[0]])
    steps = ((logs - logs.min()) * (59.99 / (np.ptp(logs) or 1))).astype(np.intp)
    cells = steps * _N_BANDS + bands[: len(logs)]
    filled = np.flatnonzero(counts := np.bincount(cells, spectrum.counts))

    def mean(values: Array) -> Array:
        return np.bincount(cells, spectrum.counts * values)[filled] / counts[filled]

    squares, power = np.exp(mean(logs)), np.bincount(cells, spectrum.power)[filled]
    merged = replace(
        spectrum,
        squares=squares,
        power=power,
        gain=mean(spectrum.gain),
        nodes=squares,
        counts=counts[filled],
    )
    tilt = -2 * np.log(mean(frequencies) + (np.pi / length) ** 2)
    merged.tilt, merged.trust = tilt - tilt.max() + logs.max(), _trust(merged.counts)
    own = bands[len(logs) :]
    sums, lost_power, lost_counts = (
        np.bincount(own, v, _N_BANDS) for v in (lost[0] * lost[2], lost[1], lost[2])
    )
    everywhere = np.r_[mean(frequencies), sums / np.maximum(lost_counts, 1)]
    models = by_frequency(everywhere, length, np.r_[merged.counts, lost_counts])
    levels, beyond = np.split(models.variances, [len(squares)], axis=1)
    lost_trust = _trust(lost_counts)
    merged.outside, merged.n_data = (
        float(lost_power @ lost_trust),
        float(merged.counts.sum() + lost_counts @ lost_trust),
    )
    return Coloured(
        models.names,
        models.priors,
        merged,
        levels,
        levels,
        (1 / beyond) @ (lost_power * lost_trust),
        np.log(beyond) @ (lost_counts * lost_trust),
        np.full(len(levels), np.inf),
    )


def along_probes(
    ceilings: Ceilings,
    spectrum: Spectrum,
    alphas: Array,
    residual: Array,
    probes: Array,
    signal: Array,
) -> Coloured:
    """Without singular vectors, from the residuals that white noise leaves at rising alphas.

    The difference of two of those lies along the singular values between them. `residual` is the
    data's at the first alpha.
    """
    rows, spectrum = ceilings.rows, spectrum.binned(_MOST_POINTS)
    columns = np.c_[residual, probes[:, :1], np.diff(probes, axis=1)]
    ranks = np.argsort(np.argsort(np.abs(signal))) * 12 // len(signal)
    views = [
        (rows.to_modes(columns), bands_of(rows.squares), rows.squares),
        (columns, ranks, np.abs(signal)),
    ]
    places = np.log(np.r_[alphas[0] / 3, np.sqrt(alphas[1:] * alphas[:-1])])
    names, priors, levels, volume = [], [], [], []
    for number, (values, band, feature) in enumerate(views):
        filled = np.flatnonzero(counts := np.bincount(band))
        power = np.array([np.bincount(band, column**2)[filled] for column in values.T])
        centres = np.bincount(band, feature)[filled] / counts[filled]
        models = (
            by_signal(centres, counts[filled])
            if number
            else by_frequency(centres, rows.length, counts[filled])
        )
        shares = power / (power.sum(axis=1, keepdims=True) + 1e-300)
        level = models.variances @ shares[1:].T + 1e-300
        # How much likelier each model makes the spread of the residual over the bands.
        relative, count = models.variances / level[:, :1], float(spectrum.dof(alphas[:1])[0]) / 2
        volume.append(count * (np.log(relative) @ shares[1] + np.log((1 / relative) @ shares[0])))
        names += models.names
        priors.append(models.priors)
        levels.append(level)
    level = np.vstack(levels)
    at_squares, at_nodes = (
        np.exp([np.interp(np.log(v), places, row) for row in np.log(level)])
        for v in (spectrum.squares, spectrum.nodes)
    )
    total = np.concatenate(volume) + spectrum.n_outside * np.log(level[:, 0])
    return Coloured(
        names,
        np.concatenate(priors),
        spectrum,
        at_squares,
        at_nodes,
        spectrum.outside / level[:, 0],
        total,
        ceilings.coloured(signal),
    )


def probing_alphas(spectrum: Spectrum, alpha: float) -> Array:
    top = max(float(spectrum.squares.max()), 10 * alpha)
    return np.geomspace(alpha, top, int(np.clip(np.log10(top / alpha), 1, 7)) + 1)
