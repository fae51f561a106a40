"""Fits with no start."""

import numpy as np
from harness import Row, peak_megabytes, race
from scipy.optimize import curve_fit

from skinv import BatchInverter, NewtonInverter


def peak(x, height, centre, width, floor):
    return height * np.exp(-0.5 * ((x - centre) / width) ** 2) + floor


def _wandering_row(count, noise):
    rng, x = np.random.default_rng(0), np.linspace(0, 10, 60)
    truth = rng.uniform([0.8, 1, 0.3, 0], [1.2, 9, 0.8, 0.5], (count, 4))
    sets = peak(x, *truth.T[:, :, None]) + rng.normal(0, noise, (count, len(x)))

    def misfit_from(d, start):
        try:
            return np.sum((d - peak(x, *curve_fit(peak, x, d, start)[0])) ** 2)
        except RuntimeError:
            return np.inf

    def ours():
        return BatchInverter(NewtonInverter(peak), x).fit(sets).misfit_

    def loop():
        return [misfit_from(d, [np.ptp(d), x[d.argmax()], 0.5, d.min()]) for d in sets]

    (mine, peer), found = race(ours, loop)
    least = np.array([misfit_from(d, start) for d, start in zip(sets, truth)])
    shares = np.mean(np.array(found) <= 1.0001 * least, axis=1)
    accuracy = "the best fit in {:.1%} of rows; the peer {:.1%}".format(*shares)
    task = f"{count:,} wandering peaks, no start, noise {noise:.0%}"
    return Row(task, "curve_fit loop from argmax", peer / mine, accuracy, peak_megabytes(ours))


def wandering_peaks():
    yield from (_wandering_row(*case) for case in [(300, 0.05), (5000, 0.05), (5000, 0.2)])
