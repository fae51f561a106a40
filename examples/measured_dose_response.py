"""
A dose-response curve
=====================

Ferulic acid stunts the roots of ryegrass. Which concentrations cost a half, and a tenth, of the
growth, and at which are the roots 5 cm long?

Data: Inderjit, Streibig and Olofsdotter (2002), from R's drc package.
"""

import matplotlib.pyplot as plt
import pandas as pd
from data_folder import R_SOURCE, find

from skinv import NewtonInverter
from skinv.models import Hill
from skinv.plot import FitDisplay

table = pd.read_csv(find("r_datasets/ryegrass.csv", R_SOURCE))
fit = NewtonInverter(Hill()).fit(table.conc, table.rootl)
print(fit.to_frame())
print(fit.derive(ed10=lambda ec50, slope: ec50 * 9 ** (-1 / slope)), fit.calibrate(5), sep="\n")

labels = {"xlabel": "ferulic acid (mM)", "ylabel": "root length (cm)"}
FitDisplay.from_estimator(fit, table.conc, table.rootl, xscale="log", **labels)
plt.show()
