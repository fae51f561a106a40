"""
Overlapping peaks in a spectrum
===============================

Three simulated lines stand on a falling background. The model finds its own start, the two lines of
the doublet share their width, and the summary gives each line's area and full width.
"""

import matplotlib.pyplot as plt
import numpy as np

from skinv import NewtonInverter
from skinv.models import Exponential, Gaussian, Lorentzian
from skinv.plot import FitDisplay

model = Gaussian("a") + Gaussian("b") + Lorentzian("c") + Exponential("background")
energy = np.linspace(0, 20, 300)
counts = np.random.default_rng(0).poisson(
    model(energy, 300, 6, 0.5, 170, 7.4, 0.5, 120, 14, 0.8, 200, 0.1)
)

fit = NewtonInverter(model, loss="poisson", tied={"b_width": "a_width"}).fit(energy, counts)
print(fit.summary())
FitDisplay.from_estimator(
    fit, energy, counts, components=True, xlabel="energy (keV)", ylabel="counts"
)
plt.show()
