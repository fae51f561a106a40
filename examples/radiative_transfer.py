"""
A temperature profile from radiances
====================================

Twenty-four channels cannot fix forty layers, so a prior says that the profile is smooth and near
250 K. The same prior serves the linear microwave problem and the nonlinear infrared one.
"""

import matplotlib.pyplot as plt
import numpy as np

from skinv import GaussianPrior, NewtonInverter, TikhonovRegressor
from skinv.datasets import make_radiative_transfer
from skinv.plot import ResolutionDisplay

microwave = make_radiative_transfer(random_state=0)
infrared = make_radiative_transfer(linear=False, random_state=0)
height = microwave.grid
prior_cov = 30**2 * np.exp(-np.abs(height[:, None] - height) / 40)

linear = TikhonovRegressor(alpha=1, prior_mean=250, prior_cov=prior_cov)
linear.fit(microwave.kernel, microwave.data, sigma=microwave.sigma)
nonlinear = NewtonInverter(infrared.forward, np.full(40, 250), prior=GaussianPrior(250, prior_cov))
nonlinear.fit(infrared.X, infrared.data, sigma=infrared.sigma)

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
left.plot(microwave.truth, height, "k--", label="truth")
for name, fit in {"microwave": linear, "infrared": nonlinear}.items():
    left.plot(fit.params_, height, label=f"{name}, with 1 std. error")
    left.fill_betweenx(height, fit.params_ - fit.stderr_, fit.params_ + fit.stderr_, alpha=0.25)
left.set(xlabel="temperature (K)", ylabel="height (km)")
left.legend(loc="center right", bbox_to_anchor=(1, 0.33))
ResolutionDisplay.from_estimator(
    nonlinear, [3, 13, 23, 33], coordinates=height, label="height (km)", ax=right
)
plt.show()
