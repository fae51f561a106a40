"""How each kind of noise falls along the singular vectors, for each kind of solver."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skinv._core.typing import Array

from .noise_models import NoiseModels, by_frequency, by_signal
from .rows import Ceilings
from .spectrum import Coloured, Spectrum

_TRUSTED_MODES, _TRUSTED_DATA = 6, 300
_MOST_POINTS, _MOST_LEAK_WORK, _N_BANDS = 160, 2e7, 24


def _merged(spectrum: Spectrum, levels: Array) -> tuple[Spectrum, Array]:
    """With neighbours among many singular values taken together."""
    if (count := len(spectrum.squares)) <= _MOST_POINTS or spectrum.unweighted is not None:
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


def _tilted(spectrum: Spectrum, frequencies: Array, at_nodes: Array, length: int) -> Spectrum:
    """From the squared frequency of each singular vector."""
    tilt, node_tilt = (-2 * np.log(f + (np.pi / length) ** 2) for f in (frequencies, at_nodes))
    shift = np.log(spectrum.strength.max()) - tilt.max()
    return replace(spectrum, tilt=tilt + shift, node_tilt=node_tilt + shift)


def _tempered(spectrum: Spectrum, frequencies: Array, at_nodes: Array, length: int) -> Spectrum:
    """With many data, the least flaw in the signal's law would be decisive for some other noise."""
    trust = min(_TRUSTED_DATA / max(spectrum.counts.sum(), 1), 1.0)
    tilted = _tilted(spectrum, frequencies, at_nodes, length)
    return replace(tilted, trust=trust, outer_trust=trust)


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
    spectrum, levels = _merged(spectrum, np.vstack([levels, rows.squares @ modes[:, :rank] ** 2]))
    spectrum, levels = _tempered(spectrum, levels[-1], levels[-1], rows.length), levels[:-1]
    return Coloured(
        kinds[0].models + kinds[1].models,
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
    merged = _tilted(merged, mean(frequencies), mean(frequencies), length)
    merged.trust = _trust(merged.counts)
    own = bands[len(logs) :]
    sums, lost_power, lost_counts = (
        np.bincount(own, v, _N_BANDS) for v in (lost[0] * lost[2], lost[1], lost[2])
    )
    everywhere = np.r_[mean(frequencies), sums / np.maximum(lost_counts, 1)]
    models = by_frequency(everywhere, length, np.r_[merged.counts, lost_counts])
    levels, beyond = np.split(models.variances, [len(squares)], axis=1)
    merged.outer_trust = float(lost_counts @ _trust(lost_counts) / max(lost_counts.sum(), 1))
    return Coloured(
        models.models,
        merged,
        levels,
        levels,
        (1 / beyond) @ lost_power,
        np.log(beyond) @ lost_counts,
        np.full(len(levels), np.inf),
    )


def along_probes(
    ceilings: Ceilings,
    spectrum: Spectrum,
    of_data: Callable[[Array], Array],
    of_probe: Callable[[Array], Array],
    signal_of: Callable[[Array], Array],
    alpha: float,
) -> Coloured:
    """Without singular vectors, from the residuals that white noise leaves at rising alphas.

    The difference of two of those lies along the singular values between them. `of_data` and
    `of_probe` give a residual for each alpha, and `signal_of` takes one of the data's.
    """
    rows, spectrum = ceilings.rows, spectrum.binned(_MOST_POINTS)
    top = max(float(spectrum.squares.max()), 10 * alpha)
    alphas = np.geomspace(alpha, top, int(np.clip(np.log10(top / alpha), 1, 7)) + 1)
    own, probes = of_data(np.r_[2 * alpha, alphas[:2]]), of_probe(np.r_[2 * alpha, alphas])
    # Twice a residual, less that of twice the alpha, holds next to none of the signal.
    pure = [2 * residuals[:, 1] - residuals[:, 0] for residuals in (own, probes)]
    columns, signal = np.c_[*pure, np.diff(probes[:, 1:], axis=1)], signal_of(own[:, 2])
    ranks = np.argsort(np.argsort(np.abs(signal))) * 12 // len(signal)
    views = [
        (rows.to_modes(columns), bands_of(rows.squares), rows.squares),
        (columns, ranks, np.abs(signal)),
    ]
    places = np.log(np.r_[alphas[0] / 3, np.sqrt(alphas[1:] * alphas[:-1])])
    candidates, levels, volume = [], [], []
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
        candidates += models.models
        levels.append(level)
        if not number:
            frequencies = shares[1:] @ centres + 1e-300
    level = np.vstack([*levels, frequencies])
    at_squares, at_nodes = (
        np.exp([np.interp(np.log(v), places, row) for row in np.log(level)])
        for v in (spectrum.squares, spectrum.nodes)
    )
    spectrum = _tempered(spectrum, at_squares[-1], at_nodes[-1], rows.length)
    level, at_squares, at_nodes = level[:-1], at_squares[:-1], at_nodes[:-1]
    total = np.concatenate(volume) + spectrum.n_outside * np.log(level[:, 0])
    return Coloured(
        candidates,
        spectrum,
        at_squares,
        at_nodes,
        spectrum.outside / level[:, 0],
        total,
        ceilings.coloured(signal),
    )
