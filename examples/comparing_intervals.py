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

intervals = {
    "standard errors": fit.conf_int(),
    "profile": fit.conf_int(method="profile"),
    "bootstrap": boot.conf_int(),
    "posterior": posterior.conf_int(),
}
_, ax = plt.subplots(figsize=(6.4, 2.8), layout="constrained")
ax.hlines(list(intervals), *np.transpose([ends[1] for ends in intervals.values()]), lw=4)
ax.axvline(fit.params_[1], color="k", lw=1, label="estimate")
ax.axvline(4, color="C1", ls="--", label="truth")
ax.set(xlabel="k_m (mM)", title="Four 95% intervals", ylim=(3.6, -1.4))
ax.legend(loc="upper right", ncols=2)

# %%
# The profile rises more slowly than the parabola on the right, and the resamples trail off there.
labels = ["v_max (mM/s)", "k_m (mM)"]
for ax, label in zip(ProfileDisplay.from_estimator(fit).ax_, labels):
    ax.set_xlabel(label)
CornerDisplay.from_estimator(boot, labels=labels)
plt.show()
