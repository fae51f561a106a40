"""Errors in x against odrpack, and network inversion against curve_fit."""

import numpy as np
from bench_fitting import PROBLEMS, decay, in_errors
from harness import Row, peak_megabytes, race
from odrpack import odr_fit
from scipy.optimize import curve_fit

from skinv import MLPInverter, OrthogonalDistanceInverter


def orthogonal_distance():
    t, (_, _, truth, p0) = np.linspace(0, 4, 100_000), PROBLEMS[0]
    x, y = np.random.default_rng(0).normal([t, decay(t, *truth)], [[0.02], [0.03]])
    p0 = np.add(p0, [0, 0, 0.1])

    def ours():
        return OrthogonalDistanceInverter(decay, p0).fit(x, y, sigma=0.03, sigma_x=0.02)

    def theirs():
        return odr_fit(
            lambda x, m: decay(x, *m), x, y, p0, weight_x=0.02**-2, weight_y=0.03**-2
        ).beta

    (mine, peer), (fit, beta) = race(ours, theirs)
    accuracy = in_errors(fit.params_, beta, fit.stderr_)
    yield Row(
        "100,000 points with errors in x", "odrpack", peer / mine, accuracy, peak_megabytes(ours)
    )


def _network_row(model, x, typical, p0):
    rng, box = np.random.default_rng(1), np.outer(typical, [0.6, 1.4])
    truth = rng.uniform(*box.T, (10_000, 3))
    sets = model(x, *truth.T[:, :, None]) + rng.normal(0, 0.03, (len(truth), len(x)))
    (training,), (network,) = race(
        lambda: MLPInverter(model, bounds=box, random_state=0).fit(x, sigma=0.03), repeats=1
    )
    (mine, peer), found = race(
        lambda: network.invert(sets), lambda: [curve_fit(model, x, d, typical)[0] for d in sets]
    )
    errors = [np.sqrt(np.mean((np.abs(estimate) - truth) ** 2, axis=0)) for estimate in found]
    accuracy = (
        f"error {np.max(errors[0] / errors[1]):.2f} times the peer's; trained in {training:.1f} s"
    )
    return Row(
        f"network, {model.__name__}",
        "curve_fit loop",
        peer / mine,
        accuracy,
        peak_megabytes(lambda: network.invert(sets)),
    )


def network():
    yield from (_network_row(*problem) for problem in PROBLEMS)
