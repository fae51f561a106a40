"""Batches of five models against a curve_fit loop: with NumPy alone, and with a compiled loop."""

import inspect
import os
import subprocess
import sys
import time
import warnings
from contextlib import contextmanager
from functools import partial, wraps
from unittest import mock

import numpy as np
from harness import Row, peak_megabytes, race
from scipy.integrate import odeint
from scipy.optimize import curve_fit

from skinv import BatchInverter, BootstrapCI, NewtonInverter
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
IN_UNITS_OF_Y = {
    peak: [1, 0, 0, 1],
    sigmoid: [1, 0, 0, 1],
    two_exponentials: [1, 0, 1, 0],
    rational: [1, 1, 0],
    spot: [1, 0, 0, 0, 1],
}
LOOPED_SETS = 1000
SINGLE_FITS = 50
CASES = ["clean", "S/N 5", "Poisson", "a tie", "no start", "Poisson and no start", "Huber"]
CASES += ["Huber with a given scale"]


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
    inside = []

    @contextmanager
    def timed():
        began = time.perf_counter()
        yield
        inside.append(time.perf_counter() - began)

    with mock.patch("skinv._nonlinear.local.compiled_steps.letting_others_run", timed):
        began = time.perf_counter()
        run()
        return sum(inside) / (time.perf_counter() - began)


def as_case(case, model, x, truth, count):
    """The estimator's arguments and the sets; and the peer's model and start."""
    arguments, noise = {"p0": truth}, 0.4 if case == "S/N 5" else 0.02
    sets = simulate(model, x, truth, count, 0 if "Poisson" in case else noise)
    rng = np.random.default_rng(1)
    if "Poisson" in case:
        # There are about a hundred counts at the top.
        truth = [value * 50**power for value, power in zip(truth, IN_UNITS_OF_Y[model])]
        sets, arguments = 1.0 * rng.poisson(50 * sets), {"p0": truth, "loss": "poisson"}
    if "no start" in case:
        del arguments["p0"]
    if "Huber" in case:
        sets += (rng.random(sets.shape) < 0.05) * rng.normal(0, 0.3, sets.shape)
        arguments |= {"loss": "huber", "loss_scale": 0.027 if "given" in case else "auto"}
    if case == "untraceable":
        arguments["forward"] = wraps(model)(lambda *given: np.asarray(model(*given)))
    if case != "a tie":
        return {"forward": model} | arguments, sets, model, truth
    first, *_, last = list(inspect.signature(model).parameters)[1:]
    ratio = truth[-1] / truth[0]

    def reduced(x, *params):
        return model(x, *params, ratio * params[0])

    def tie(**params):
        return ratio * params[first]

    tie.__signature__ = inspect.Signature([inspect.signature(model).parameters[first]])
    sets = simulate(reduced, x, truth[:-1], count, noise)
    return {"forward": model, "p0": truth, "tied": {last: tie}}, sets, reduced, truth[:-1]


def agreement(arguments, x, sets, fit):
    """With single fits. Where noise leaves several minima, a fit counts if it is as good."""
    singles = [NewtonInverter(**arguments).fit(x, data) for data in sets[:SINGLE_FITS]]
    misfit = np.array([single.misfit_ for single in singles])
    curves = fit.inverse_transform(fit.params_[:SINGLE_FITS])
    theirs = np.array([single.predict(x) for single in singles])
    # In units of the noise, which bounds the gap in each parameter by its standard error.
    gaps = np.linalg.norm(curves - theirs, axis=1) / np.std(sets[:SINGLE_FITS] - theirs)
    worse = (fit.misfit_[:SINGLE_FITS] > misfit * (1 + 1e-6)) & (gaps > 0.05)
    return np.nanmedian(gaps), worse.mean()


def _row(case, count, wish):
    """Over the five models: the median speed-up, with each one's in the note."""
    speedups, shares, gaps = [], [], []
    for model, x, truth in PROBLEMS:
        arguments, sets, *given = as_case(case, model, x, truth, count)
        ours = partial(BatchInverter(NewtonInverter(**arguments), x).fit, sets)
        with compiling(wish):
            (mine, peer), (fit, _) = race(
                ours, partial(looped, given[0], x, sets[:LOOPED_SETS], given[1]), repeats=5
            )
            shares.append(share_in_loop(ours) if wish == "always" else 0)
        speedups.append(peer / LOOPED_SETS * count / mine)
        with compiling("never"):
            gaps.append(agreement(arguments, x, sets, fit))
    gap, worse = np.max(gaps, axis=0)
    note = f"by model {', '.join(f'{s:.0f}' for s in speedups)}; gap {gap:.0e}; {worse:.0%} worse"
    note += f"; {min(shares):.0%} to {max(shares):.0%} in the loop" if wish == "always" else ""
    task = f"{count:,} sets, {case}, {fit.evaluation_}"
    return Row(task, "curve_fit loop", np.median(speedups), note, np.nan)


def numpy_alone():
    yield from (_row(case, 20_000, "never") for case in [*CASES, "untraceable"])


def compiled():
    yield from (_row(case, 100_000, "always") for case in CASES)


def two_threads():
    model, x, truth = PROBLEMS[0]
    sets = simulate(model, x, truth, 1_000_000, 0.02)
    batches = [BatchInverter(NewtonInverter(model, truth), x, n_jobs=n_jobs) for n_jobs in (2, 1)]
    with compiling("always"):
        (two, one), fits = race(*(partial(batch.fit, sets) for batch in batches), repeats=7)
    note = f"gap {np.abs(fits[0].params_ - fits[1].params_).max():.0e}"
    yield Row("a million sets, compiled, two jobs", "one job", one / two, note, np.nan)


def _cold_seconds(number):
    model, x, truth = PROBLEMS[number]
    sets, began = simulate(model, x, truth, 1_000_000, 0.02), time.perf_counter()
    assert BatchInverter(NewtonInverter(model, truth), x).fit(sets).evaluation_ == "compiled"
    return time.perf_counter() - began


def million_sets():
    """Each in a new process, which has yet to import numba. The loop is in its cache on disk."""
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
