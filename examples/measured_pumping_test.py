"""
An aquifer from a pumping test
==============================

At Oude Korendijk a well was pumped at 788 m³/day, and the water level was followed 30 m and 90 m
away. Theis's solution turns the drawdown into transmissivity T and storativity S.

Data: Kruseman and de Ridder (1970).
"""

import matplotlib.pyplot as plt
import numpy as np
from data_folder import find
from scipy.special import exp1

from skinv import BootstrapCI, NewtonInverter

SOURCE = "docs/03pumpingtests/data/ in the GitHub repository mbakker7/ttim"
PUMPING_RATE = 788.0

rows = []
for distance in (30, 90):
    minutes, head = np.loadtxt(find(f"pumping_test/piezometer_h{distance}.txt", SOURCE)).T
    rows.append(np.column_stack([np.full(len(head), distance), minutes / 1440, -head]))
X, drawdown = np.vstack(rows)[:, :2], np.vstack(rows)[:, 2]


def theis(X, T, S):
    distance, days = X[:, 0], X[:, 1]
    return PUMPING_RATE / (4 * np.pi * T) * exp1(distance**2 * S / (4 * T * days))


estimator = NewtonInverter(theis, p0={"T": 100, "S": 1e-3}, log_params=["T", "S"])
boot = BootstrapCI(estimator, n_resamples=2000, random_state=0).fit(X, drawdown)
(T, S), (T_ends, S_ends) = boot.params_, boot.conf_int()
print(f"T = {T:.1f} m2/day, 95% interval {T_ends[0]:.1f} to {T_ends[1]:.1f}")
print(f"S = {S:.3e}, 95% interval {S_ends[0]:.3e} to {S_ends[1]:.3e}")

# Huber's loss discounts the early readings, which Theis's solution fits worst.
robust = BootstrapCI(estimator.set_params(loss="huber"), random_state=0).fit(X, drawdown)
print("\nWith Huber's loss:", robust.summary(), sep="\n")

_, ax = plt.subplots(layout="constrained")
for well in rows:
    days = np.geomspace(well[0, 1], well[-1, 1], 100)
    along = np.column_stack([np.full(100, well[0, 0]), days])
    ax.semilogx(well[:, 1] * 1440, well[:, 2], "o", ms=4, label=f"well at {well[0, 0]:.0f} m")
    ax.fill_between(days * 1440, *boot.predict_interval(along).T, alpha=0.4)
ax.set(xlabel="time (min)", ylabel="drawdown (m)", title="Theis's solution, with its 95% band")
ax.legend()
plt.show()
