"""
Bootstrap against linearised intervals
======================================

These data stop short of saturation, so the misfit is lopsided. Standard errors give symmetric
intervals; the profile, the bootstrap and the posterior show the long upper tail.
"""

import matplotlib.pyplot as plt
import numpy as np

from skinv import BootstrapCI, MetropolisInverter, NewtonInverter
from skinv.plot import CornerDisplay, ProfileDisplay


def rate(substrate, v_max, k_m):
    return v_max * substrate / (k_m + substrate)


substrate = np.linspace(0.2, 4, 16)
v = rate(substrate, 10, 4) + np.random.default_rng(0).normal(0, 0.25, 16)

fit = NewtonInverter(rate, bounds=(0, 100)).fit(substrate, v, sigma=0.25)
boot = BootstrapCI(fit, 5000, "parametric", random_state=0).fit(substrate, v, sigma=0.25)
posterior = MetropolisInverter(rate, bounds=(0, 100), random_state=0).fit(substrate, v, sigma=0.25)
print(f"k_m = {fit.params_[1]:.2f} mM, with the 95% interval")
for name, ends in {
    "linearised": fit.conf_int(),
    "profile": fit.conf_int(method="profile"),
    "bootstrap": boot.conf_int(),
    "posterior": posterior.conf_int(),
}.items():
    print(f"  {name:11}{ends[1].round(2)}")

labels = ["v_max (mM/s)", "k_m (mM)"]
for ax, label in zip(ProfileDisplay.from_estimator(fit).ax_, labels):
    ax.set_xlabel(label)
CornerDisplay.from_estimator(boot, labels=labels)
plt.show()
