"""Groups of a long table, against pandas with curve_fit, and against lmfit."""

from functools import partial

import lmfit
import numpy as np
import pandas as pd
from bench_fitting import decay, in_errors
from harness import Row, peak_megabytes, race
from scipy.optimize import curve_fit

from skinv import GroupedInverter, NewtonInverter

START = [1.0, 1.0, 0.0]


def long_table(count, noise=0.03, one_rate=False):
    """Each group has 10 to 30 points at its own times."""
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(count), rng.integers(10, 31, count))
    t = (np.arange(len(group)) * 0.618034 % 1 + rng.uniform(0, 0.02, len(group))) * 4
    truth = np.array([[2], [1.3], [0.5]]) * rng.uniform(0.8, 1.2, (3, count))
    truth[1] = 1.3 if one_rate else truth[1]
    y = decay(t, *truth[:, group]) + rng.normal(0, noise, len(t))
    return pd.DataFrame({"subject": [f"s{k:06}" for k in group], "t": t, "y": y})


def grouped(table, p0=START, shared=None):
    return GroupedInverter(NewtonInverter(decay, p0), "subject", shared).fit(
        table[["subject", "t"]], table.y
    )


def _ragged_row(noise, p0):
    table = long_table(5000, noise)

    def loop():
        return [
            curve_fit(decay, part.t.to_numpy(), part.y.to_numpy(), START)[0]
            for _, part in table.groupby("subject")
        ]

    (mine, peer), (fit, looped) = race(lambda: grouped(table, p0), loop)
    task = f"5,000 ragged groups, noise {noise}" + ", no start" * (p0 is None)
    accuracy, memory = (
        in_errors(fit.params_, looped, fit.stderr_),
        peak_megabytes(lambda: grouped(table, p0)),
    )
    return Row(task, "groupby with curve_fit", peer / mine, accuracy, memory)


def ragged():
    yield from (_ragged_row(*case) for case in [(0.03, START), (0.1, START), (0.03, None)])


def shared():
    table = long_table(200, one_rate=True)
    codes, t, y = table.subject.factorize()[0], table.t.to_numpy(), table.y.to_numpy()

    def residual(params):
        values = np.array([part.value for part in params.values()])
        return decay(t, values[1:201][codes], values[0], values[201:][codes]) - y

    def by_lmfit():
        starts = (
            {"rate": 1.0} | {f"a{k}": 1.0 for k in range(200)} | {f"c{k}": 0.0 for k in range(200)}
        )
        return lmfit.minimize(residual, lmfit.create_params(**starts)).params["rate"]

    def ours():
        return grouped(table, shared=["rate"])

    (mine, peer), (fit, rate) = race(ours, by_lmfit)
    accuracy = in_errors(fit.params_[0, 1], rate.value, rate.stderr)
    accuracy += f"; errors within {abs(fit.stderr_[0, 1] / rate.stderr - 1):.0e}"
    yield Row("200 groups with a shared rate", "lmfit", peer / mine, accuracy, peak_megabytes(ours))


def _scaling_row(count, names):
    runs = [
        partial(grouped, long_table(n, one_rate=True), shared=names) for n in (count, 10 * count)
    ]
    (small, large), memory = race(*runs)[0], list(map(peak_megabytes, runs))
    task = f"{10 * count:,} groups" + " with a shared rate" * bool(names)
    growth = f"time x {large / small:.1f}, memory x {memory[1] / memory[0]:.1f}"
    return Row(task, f"12 times {count:,} groups", 12 * small / large, growth, memory[1])


def scaling():
    yield from (_scaling_row(*case) for case in [(5000, None), (200, ["rate"]), (2000, ["rate"])])
