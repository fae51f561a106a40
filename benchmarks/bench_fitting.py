"""Curve fitting against curve_fit and lmfit."""

import subprocess
import sys
import tempfile
from pathlib import Path

import lmfit
import numpy as np
from harness import Row, peak_megabytes, race
from scipy.optimize import curve_fit

from skinv import BatchInverter, BootstrapCI, NewtonInverter


def decay(t, amplitude, rate, floor):
    return amplitude * np.exp(-rate * t) + floor


def peak(x, height, centre, width):
    return height * np.exp(-0.5 * ((x - centre) / width) ** 2)


# The model, its points, the typical truth, and the start.
PROBLEMS = [
    (decay, np.linspace(0, 4, 40), [2.0, 1.3, 0.5], [1.0, 1.0, 0.0]),
    (peak, np.linspace(0, 10, 30), [2.0, 5.0, 1.2], [1.0, 4.5, 1.0]),
]


def simulate(model, x, truth, count, spread=0.15):
    rng = np.random.default_rng(0)
    params = np.array(truth)[:, None, None] * rng.uniform(1 - spread, 1 + spread, (3, count, 1))
    return model(x, *params) + rng.normal(0, 0.03, (count, len(x)))


def in_errors(ours, theirs, stderr):
    return f"within {np.max(np.abs(ours - theirs) / stderr):.0e} std. errors"


def _batch_row(model, x, truth, p0):
    sets = simulate(model, x, truth, 10_000)

    def untraceable(x, a, b, c):
        return np.asarray(model(x, a, b, c))

    def ours():
        return BatchInverter(NewtonInverter(untraceable, p0), x).fit(sets)

    (mine, peer), (fit, looped) = race(ours, lambda: [curve_fit(model, x, d, p0)[0] for d in sets])
    accuracy = in_errors(fit.params_, looped, fit.stderr_)
    task = f"10,000 sets, {model.__name__}, {len(x)} points, {fit.evaluation_}"
    return Row(task, "curve_fit loop", peer / mine, accuracy, peak_megabytes(ours))


def _bootstrap_row(model, x, truth, p0):
    d = simulate(model, x, truth, 1)[0]

    def ours():
        return BootstrapCI(NewtonInverter(model, p0), 2000, random_state=0).fit(x, d)

    def loop():
        best = curve_fit(model, x, d, p0)[0]
        picks = np.random.default_rng(0).integers(len(x), size=(2000, len(x)))
        return np.array([curve_fit(model, x[rows], d[rows], best)[0] for rows in picks])

    (mine, peer), (fit, looped) = race(ours, loop, repeats=5)
    gap = np.max(np.abs(fit.conf_int().T - np.quantile(looped, [0.025, 0.975], 0)) / fit.stderr_)
    accuracy = f"ends within {gap:.1f} std. errors (other draws)"
    task = f"2,000 resamples, {model.__name__}, {len(x)} points"
    return Row(task, "curve_fit loop", peer / mine, accuracy, peak_megabytes(ours))


def batch():
    yield from (_batch_row(*problem) for problem in PROBLEMS)


def bootstrap():
    yield from (_bootstrap_row(*problem) for problem in PROBLEMS)


def two_jobs():
    model, x, truth, p0 = PROBLEMS[0]

    def fit(sets, n_jobs):
        return BatchInverter(NewtonInverter(model, p0), x, n_jobs=n_jobs).fit(sets).params_

    many, few = simulate(model, x, truth, 1_000_000), simulate(model, x, truth, 200)
    (one, two), (serial, parallel) = race(lambda: fit(many, 1), lambda: fit(many, 2))
    # Parameters, errors, misfit and flag are the output.
    memory = peak_megabytes(lambda: fit(many, 1)) - len(many) * 57 / 1e6
    same = "identical" if (serial == parallel).all() else "DIFFERENT"
    yield Row("a million sets, n_jobs=2", "one job", one / two, same, memory)

    def resample(n_jobs):
        return BootstrapCI(NewtonInverter(model, p0), 500_000, n_jobs=n_jobs, random_state=0).fit(
            x, few[0]
        )

    (one, two), (serial, parallel) = race(lambda: resample(1), lambda: resample(2))
    same = "identical" if (serial.samples_ == parallel.samples_).all() else "DIFFERENT"
    memory = peak_megabytes(lambda: resample(1))
    yield Row("500,000 resamples, n_jobs=2", "one job", one / two, same, memory)

    (one, every), (serial, parallel) = race(lambda: fit(few, 1), lambda: fit(few, -1), repeats=20)
    same = "identical" if (serial == parallel).all() else "DIFFERENT"
    memory = peak_megabytes(lambda: fit(few, -1))
    yield Row("200 sets, n_jobs=-1", "one job", one / every, same, memory)


def single_fit():
    model, t, truth, p0 = PROBLEMS[0]
    d = simulate(model, t, truth, 1)[0]
    lmfit_model, start = lmfit.Model(model), dict(zip(["amplitude", "rate", "floor"], p0))

    def by_minimize():
        return lmfit.minimize(
            lambda p: model(t, **p.valuesdict()) - d, lmfit.create_params(**start)
        )

    def ours():
        return NewtonInverter(model, p0).fit(t, d)

    seconds, results = race(
        ours,
        lambda: curve_fit(model, t, d, p0),
        lambda: lmfit_model.fit(d, t=t, **start),
        by_minimize,
        repeats=500,
    )
    accuracy = in_errors(results[0].params_, results[1][0], results[0].stderr_)
    for peer, theirs in zip(["curve_fit", "lmfit.Model", "lmfit.minimize"], seconds[1:]):
        yield Row("one 40-point fit", peer, theirs / seconds[0], accuracy, peak_megabytes(ours))


SMALL_FITS = """
import timeit, numpy as np, skinv
t = np.linspace(0, 4, 40)
def decay(t, amplitude, rate, floor):
    return amplitude * np.exp(-rate * t) + floor
d = decay(t, 2, 1.3, 0.5) + np.random.default_rng(0).normal(0, 0.03, 40)
for p0 in [2, 1.3, 0.5], [1, 1, 0], [10, 0.1, 3]:
    fit = lambda: skinv.NewtonInverter(decay, p0).fit(t, d)
    print(min(timeit.repeat(fit, number=1, repeat=500)), fit().misfit_)
"""


def single_fit_in_the_first_release():
    """Python looks in the working directory first, so each process finds the skinv there."""
    root = Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", "44cc23a", "skinv"], cwd=root)
        subprocess.run(["tar", "-x"], input=archive, cwd=release, check=True)
        command = [sys.executable, "-c", SMALL_FITS]
        runs = [subprocess.check_output(command, cwd=where) for where in [root, release] * 5]
    ours, theirs = np.array([run.split() for run in runs], float).reshape(5, 2, 3, 2).min(axis=0)
    for start, now, then in zip(["good", "rough", "far"], ours, theirs):
        accuracy = f"misfit {now[1] / then[1]:.7f} times the peer's"
        task = f"one 40-point fit, from a {start} start"
        yield Row(task, "skinv 0.1.0", then[0] / now[0], accuracy, np.nan)


def million_rows():
    model, _, truth, p0 = PROBLEMS[0]
    t = np.linspace(0, 4, 1_000_000)
    d = simulate(model, t, truth, 1)[0]

    def ours():
        return NewtonInverter(model, p0).fit(t, d)

    (mine, peer), (fit, theirs) = race(ours, lambda: curve_fit(model, t, d, p0)[0])
    accuracy = in_errors(fit.params_, theirs, fit.stderr_)
    yield Row("a million rows", "curve_fit", peer / mine, accuracy, peak_megabytes(ours))
