"""
An ODE model
============

A reaction A → B → C, with A and B measured. The resamples of the bootstrap are all integrated
together, each with its own steps.
"""

import matplotlib.pyplot as plt
import numpy as np

from skinv import BootstrapCI, NewtonInverter
from skinv.models import ODE
from skinv.plot import FitDisplay


def rates(t, c, k1, k2):
    return [-k1 * c[0], k1 * c[0] - k2 * c[1]]


model = ODE(rates, y0=["initial", 0])
t = np.linspace(0.25, 10, 25)
measured = model(t, k1=0.8, k2=0.3, initial=2) + np.random.default_rng(0).normal(0, 0.04, (25, 2))

fit = NewtonInverter(model).fit(t, measured)
print(BootstrapCI(fit, random_state=0).fit(t, measured).summary())
display = FitDisplay.from_estimator(
    fit, t, measured, xlabel="time (min)", ylabel="concentration (mM)"
)
display.ax_[0].set_title("A (blue) and B (orange)")
plt.show()
