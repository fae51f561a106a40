"""Batches of five models against a curve_fit loop: with NumPy alone, and with a compiled loop."""

import os
import subprocess
import sys
import time
import warnings
from contextlib import contextmanager
from unittest import mock

import numpy as np
from harness import Row, peak_megabytes, race
from scipy.integrate import odeint
from scipy.optimize import curve_fit

from skinv import BatchInverter, BootstrapCI, NewtonInverter
from skinv._core.trace.compiled_loop import CompiledLoop
from skinv.models import ODE


def peak(x, height, centre, width, floor):
    return height * np.exp(-0.5 * ((x - centre) / width) ** 2) + floor


def sigmoid(x, top, middle, width, bottom):
    return bottom + (top - bottom) / (1 + np.exp(-(x - middle) / width))


def two_exponentials(x, a, fast, b, slow):
    return a * np.exp(-fast * x) + b * np.exp(-slow * x)


def rational(x, a, b, c):
    return (a + b * x) / (1 + c * x**2)


def spot(X, height, row, column, width, floor):
    squares = (X[:, 0] - row) ** 2 + (X[:, 1] - column) ** 2
    return height * np.exp(-squares / (2 * width**2)) + floor


LINE = np.linspace(0, 10, 40)
# The model, its points, and the typical truth, from which every fit starts.
PROBLEMS = [
    (peak, LINE, [2.0, 5.0, 1.2, 0.5]),
    (sigmoid, LINE, [2.5, 5.0, 0.8, 0.5]),
    (two_exponentials, LINE, [1.2, 2.0, 0.8, 0.2]),
    (rational, LINE, [1.0, 1.5, 0.3]),
    (spot, np.indices((7, 7)).reshape(2, -1).T * 1.0, [2.0, 3.0, 3.0, 1.2, 0.5]),
]
LOOPED_SETS = 2000


def simulate(model, x, truth, count, noise):
    """Each parameter is up to 15% off the typical one, and the signal is about 2."""
    rng = np.random.default_rng(0)
    params = np.array(truth)[:, None, None] * rng.uniform(0.85, 1.15, (len(truth), count, 1))
    return model(x, *params) + rng.normal(0, noise, (count, len(x)))


def looped(model, x, sets, p0):
    found = np.full((len(sets), len(p0)), np.nan)
    for row, data in zip(found, sets):
        try:
            row[:] = curve_fit(model, x, data, p0)[0]
        except RuntimeError:
            continue
    return found


@contextmanager
def compiling(wish):
    with mock.patch.dict(os.environ, SKINV_COMPILE=wish), warnings.catch_warnings(action="ignore"):
        yield


def share_in_loop(run):
    inside, sums = [], CompiledLoop.sums

    def timed(*args):
        began, result = time.perf_counter(), sums(*args)
        inside.append(time.perf_counter() - began)
        return result

    with mock.patch.object(CompiledLoop, "sums", timed):
        began = time.perf_counter()
        run()
        return sum(inside) / (time.perf_counter() - began)


def agreement(model, x, sets, fit, theirs):
    """Where noise leaves several minima or none, a fit counts if it is as good as the peer's."""
    count = len(theirs)
    misfit = np.sum((model(x, *theirs.T[:, :, None]) - sets[:count]) ** 2, axis=1)
    gaps = np.max(np.abs(fit.params_[:count] - theirs) / fit.stderr_[:count], axis=1)
    worse = np.mean(fit.misfit_[:count] > misfit * (1 + 1e-6))
    return f"median gap {np.nanmedian(gaps):.0e} std. errors; a worse fit in {worse:.1%}"


def _row(problem, count, noise, wish, target):
    model, x, truth = problem
    sets = simulate(model, x, truth, count, noise)

    def ours():
        return BatchInverter(NewtonInverter(model, truth), x).fit(sets)

    with compiling(wish):
        (mine, peer), (fit, theirs) = race(
            ours, lambda: looped(model, x, sets[:LOOPED_SETS], truth)
        )
        note = agreement(model, x, sets, fit, theirs)
        note += f"; {share_in_loop(ours):.0%} in the compiled loop" if wish == "always" else ""
        task = f"{count:,} sets, {model.__name__}, S/N {2 / noise:.0f}, {fit.evaluation_}"
        speedup = peer / LOOPED_SETS * count / mine
        return Row(task, "curve_fit loop", speedup, note, peak_megabytes(ours))


def numpy_alone():
    yield from (_row(problem, 20_000, 0.02, "never", 40) for problem in PROBLEMS)


def noisy():
    yield from (_row(problem, 20_000, 0.4, "never", 15) for problem in PROBLEMS)


def compiled():
    yield from (_row(problem, 100_000, 0.02, "always", 100) for problem in PROBLEMS)


def _cold_seconds(number):
    model, x, truth = PROBLEMS[number]
    sets, began = simulate(model, x, truth, 1_000_000, 0.02), time.perf_counter()
    assert BatchInverter(NewtonInverter(model, truth), x).fit(sets).evaluation_ == "compiled"
    return time.perf_counter() - began


def million_sets():
    """Each in a new process, which has yet to import numba."""
    for number, (model, x, truth) in enumerate(PROBLEMS):
        with compiling("auto"):
            mine = float(subprocess.check_output([sys.executable, __file__, str(number)]))
        sets = simulate(model, x, truth, LOOPED_SETS, 0.02)
        peer = race(lambda given=(model, x, sets, truth): looped(*given))[0][0] / LOOPED_SETS * 1e6
        task = f"a million sets, {model.__name__}, with compiling"
        yield Row(task, "curve_fit loop", peer / mine, f"{mine:.1f} s", np.nan)


def chain(t, y, k1, k2):
    return [-k1 * y[0], k1 * y[0] - k2 * y[1]]


def differential_equations():
    t, truth = np.linspace(0.25, 10, 25), [0.8, 0.3, 2.0]
    model, rng = ODE(chain, ["initial", 0], observe=1), np.random.default_rng(0)

    def by_odeint(t, k1, k2, initial):
        return odeint(chain, [initial, 0], np.r_[0, t], (k1, k2), tfirst=True)[1:, 1]

    sets = simulate(model, t, truth, 1000, 0.02)
    picks = rng.integers(len(t), size=(200, len(t)))
    runs = {
        "sets": (
            lambda: BatchInverter(NewtonInverter(model, truth), t).fit(sets),
            lambda: looped(by_odeint, t, sets[:200], truth),
        ),
        "resamples": (
            lambda: BootstrapCI(NewtonInverter(model, truth), 1000, random_state=0).fit(t, sets[0]),
            lambda: np.array(
                [curve_fit(by_odeint, t[k], sets[0, k], truth)[0] for k in np.sort(picks)]
            ),
        ),
    }
    for name, (ours, loop) in runs.items():
        (mine, peer), (fit, theirs) = race(ours, loop)
        if name == "sets":
            gap = np.median(np.abs(fit.params_[:200] - theirs) / fit.stderr_[:200])
            note = f"median gap {gap:.0e} std. errors"
        else:
            gap = np.abs(fit.stderr_ / theirs.std(axis=0) - 1).max()
            note = f"errors within {gap:.0%} (other draws)"
        yield Row(
            f"1,000 {name} of an ODE",
            "curve_fit on odeint",
            5 * peer / mine,
            note,
            peak_megabytes(ours),
        )


if __name__ == "__main__":
    print(_cold_seconds(int(sys.argv[1])))
