"""
Quick start
===========

Fit a decay, read its errors, and check them with a bootstrap.
"""

from importlib.util import find_spec

import numpy as np

from skinv import BootstrapCI, NewtonInverter
from skinv.plot import FitDisplay


def decay(t, amplitude, rate, floor):
    return amplitude * np.exp(-rate * t) + floor


t = np.linspace(0, 4, 40)
d = decay(t, 2.0, 1.3, 0.5) + np.random.default_rng(0).normal(0, 0.03, t.size)

fit = NewtonInverter(decay).fit(t, d, sigma=0.03)
print(fit.summary())
print()
print(BootstrapCI(fit, random_state=0).fit(t, d).summary())

if find_spec("matplotlib"):
    import matplotlib.pyplot as plt

    FitDisplay.from_estimator(fit, t, d, sigma=0.03, xlabel="time (s)", ylabel="signal (V)")
    plt.show()
