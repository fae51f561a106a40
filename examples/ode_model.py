"""
An ODE model
============

A reaction A → B → C, with A and B measured. A solver cannot be batched, so skinv calls it in a
loop; nothing has to be declared. Give the solver a tight tolerance, since its error is noise to
the fit.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

from skinv import NewtonInverter
from skinv.plot import FitDisplay


def concentrations(t, initial, k1, k2):
    def rates(_, c):
        return [-k1 * c[0], k1 * c[0] - k2 * c[1]]

    solution = solve_ivp(
        rates, (0, t.max()), [initial, 0], dense_output=True, rtol=1e-8, atol=1e-10
    )
    return solution.sol(t).T


t = np.linspace(0.25, 10, 25)
measured = concentrations(t, 2.0, 0.8, 0.3) + np.random.default_rng(0).normal(0, 0.04, (25, 2))

fit = NewtonInverter(concentrations, log_params=["k1", "k2"]).fit(t, measured)
print(fit.summary())
display = FitDisplay.from_estimator(
    fit, t, measured, xlabel="time (min)", ylabel="concentration (mM)"
)
display.ax_[0].set_title("A (blue) and B (orange)")
plt.show()
