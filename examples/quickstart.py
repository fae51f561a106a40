"""
Quick start
===========

Fit a decay, read its errors, and check them with a bootstrap.
"""

import numpy as np

from skinv import BootstrapCI, NewtonInverter


def decay(t, amplitude, rate, floor):
    return amplitude * np.exp(-rate * t) + floor


t = np.linspace(0, 4, 40)
d = decay(t, 2.0, 1.3, 0.5) + np.random.default_rng(0).normal(0, 0.03, t.size)

fit = NewtonInverter(decay, p0=[1, 1, 0]).fit(t, d, sigma=0.03)
print(fit.summary())
print()
print(BootstrapCI(fit, random_state=0).fit(t, d).summary())
