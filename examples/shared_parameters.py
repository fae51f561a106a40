"""
Parameters shared between data sets
===================================

Three runs have their own amplitudes and one decay rate. Stack them, and put the run's number in a
column of X. Together they fix the rate better than any does alone.
"""

import matplotlib.pyplot as plt
import numpy as np

from skinv import NewtonInverter


def decays(X, rate, a0, a1, a2):
    t, run = X[:, 0], X[:, 1]
    return (a0 * (run == 0) + a1 * (run == 1) + a2 * (run == 2)) * np.exp(-rate * t)


rng = np.random.default_rng(0)
X = np.vstack(
    [
        np.column_stack([np.sort(rng.uniform(0, 4, n)), np.full(n, run)])
        for run, n in enumerate([12, 20, 9])
    ]
)
y = decays(X, 0.7, 1, 2, 3) + rng.normal(0, 0.08, len(X))

fit = NewtonInverter(decays, linear_params=["a0", "a1", "a2"]).fit(X, y)
print(fit.summary())

_, ax = plt.subplots(layout="constrained")
t = np.linspace(0, 4, 100)
for run in range(3):
    rows = X[:, 1] == run
    alone = NewtonInverter(lambda t, rate, a: a * np.exp(-rate * t)).fit(X[rows, 0], y[rows])
    label = f"run {run}; alone {alone.params_[0]:.2f} ± {alone.stderr_[0]:.3f}"
    ax.plot(X[rows, 0], y[rows], "o", ms=4, label=label)
    ax.fill_between(t, *fit.predict_interval(np.column_stack([t, np.full(100, run)])).T, alpha=0.3)
ax.set(
    xlabel="time (s)",
    ylabel="signal (V)",
    title=f"shared rate {fit.params_[0]:.2f} ± {fit.stderr_[0]:.3f} / s",
)
ax.legend()
plt.show()
