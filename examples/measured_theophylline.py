"""
A fit for each subject, and a shared rate
=========================================

Twelve people took theophylline by mouth, and their blood was sampled at different times. Each
absorbs it at their own rate. Do they also differ in how fast they eliminate it? The warning says
that the noise grows with the concentration, so the errors here are somewhat too small.

Data: Upton's study, in Boeckmann, Sheiner and Beal (1994), from R's datasets package.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from data_folder import R_SOURCE, find

from skinv import GroupedInverter, NewtonInverter, compare
from skinv.plot import FitDisplay


def oral(Time, Dose, ka, ke, volume):
    return Dose * ka / (volume * (ka - ke)) * (np.exp(-ke * Time) - np.exp(-ka * Time))


table = pd.read_csv(find("r_datasets/Theoph.csv", R_SOURCE))
each = GroupedInverter(NewtonInverter(oral), by="Subject").fit(table, table.conc)
shared = GroupedInverter(NewtonInverter(oral), by="Subject", shared=["ke"]).fit(table, table.conc)
print(each.derive(half_life=lambda ke: np.log(2) / ke)["half_life"].value.round(1))
print(compare({"one ke": shared, "a ke for each": each}))

FitDisplay.from_estimator(each, table, table.conc, x="Time", xlabel="time (h)", ylabel="mg/L")
plt.show()
