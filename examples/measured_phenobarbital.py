"""
Repeated doses in a differential equation
=========================================

Fifty-nine premature infants were given phenobarbital every twelve hours or so, and their blood
was sampled a few times. The table has a row for each dose and each sample. The drug leaves the
body at a steady relative rate, and clearance and volume are taken to grow with the weight ``Wt``.

Data: Grasela and Donn (1985), from R's nlme package.
"""

import matplotlib.pyplot as plt
import pandas as pd
from data_folder import R_SOURCE, find

from skinv import BootstrapCI, NewtonInverter
from skinv.models import ODE
from skinv.plot import FitDisplay

table = pd.read_csv(find("r_datasets/Phenobarb.csv", R_SOURCE))
model = ODE(
    lambda time, amount, clearance, volume: -clearance / volume * amount,
    y0=[0],
    observe=lambda amount, volume, Wt: amount[0] / (volume * Wt),
    by="Subject",
    inputs=["Wt"],
    doses={"dose": 0},
)
fit = NewtonInverter(model, p0=[0.01, 1], nan_policy="omit").fit(table, table.conc)
print(fit.summary())

# %%
# The samples of one infant are not independent, so the bootstrap resamples whole infants.
boot = BootstrapCI(fit, 200, resample="cluster", random_state=0).fit(
    table, table.conc, groups=table.Subject
)
print(boot.to_frame())

some = table[table.Subject <= 3]
FitDisplay.from_estimator(fit, some, some.conc, xlabel="time (h)", ylabel="concentration (mg/L)")
plt.show()
