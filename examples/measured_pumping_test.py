"""
An aquifer from a pumping test
==============================

At Oude Korendijk a well was pumped at 788 m³/day, and the water level was followed 30 m and 90 m
away. Theis's solution turns the drawdown into transmissivity T and storativity S.

Data: Kruseman and de Ridder (1970).
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from data_folder import find
from scipy.special import exp1

from skinv import NewtonInverter
from skinv.plot import FitDisplay

SOURCE = "docs/03pumpingtests/data/ in the GitHub repository mbakker7/ttim"
PUMPING_RATE = 788.0

table = pd.concat(
    pd.read_csv(
        find(f"pumping_test/piezometer_h{r}.txt", SOURCE),
        sep=r"\s+",
        comment="#",
        names=["minutes", "head"],
    ).assign(distance=r)
    for r in (30, 90)
)
drawdown = -table["head"]


def theis(distance, minutes, T, S):
    return PUMPING_RATE / (4 * np.pi * T) * exp1(distance**2 * S / (4 * T * minutes / 1440))


plain = NewtonInverter(theis, log_params=["T", "S"]).fit(table, drawdown)
print(plain.summary())

# %%
# The summary says that the residuals of each well drift, so 69 readings are worth far fewer
# independent ones. With the noise fitted too, the errors allow for that. The fit now follows the
# changes from one reading to the next, and takes the offset of the nearer well for drift.

fit = NewtonInverter(theis, log_params=["T", "S"], noise_model="auto").fit(table, drawdown)
print(fit.summary())

FitDisplay.from_estimator(fit, table, drawdown, x="minutes", xscale="log", ylabel="drawdown (m)")
plt.show()
