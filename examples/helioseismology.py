"""
Rotation inside a star
======================

Tikhonov's method fits the data with a smooth profile. Backus-Gilbert averages are less sharp, but
each is a known local average of the truth, with no bias besides.
"""

import matplotlib.pyplot as plt

from skinv import BackusGilbertRegressor, TikhonovRegressor
from skinv.datasets import make_helioseismology
from skinv.plot import ResolutionDisplay

problem = make_helioseismology(3000, 100, noise=0.002, random_state=0)
radius, given = problem.grid, (problem.kernel, problem.data, None, problem.sigma)
smooth = TikhonovRegressor(penalty="gradient").fit(*given)
averages = BackusGilbertRegressor(0.003, form="mollifier", width=0.04, coordinates=radius).fit(
    *given
)

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(radius, problem.truth, "k--", label="truth")
left.plot(radius, smooth.coef_, label="Tikhonov")
shown = slice(15, None, 5)
left.errorbar(
    radius[shown],
    averages.coef_[shown],
    averages.stderr_[shown],
    fmt="o",
    ms=4,
    label="Backus-Gilbert",
)
left.set(xlabel="radius / stellar radius", ylabel="rotation rate (nHz)")
left.legend()
ResolutionDisplay.from_estimator(
    averages, [30, 50, 70, 90], coordinates=radius, label="radius / stellar radius", ax=right
)
right.set_ylim(top=0.16)
plt.show()
