"""
How alpha is chosen
===================

Buried mass is recovered from its gravity along the surface. The diagnostics show what the data
can tell, and what each rule makes of that.
"""

import matplotlib.pyplot as plt

from skinv import TikhonovRegressor
from skinv.datasets import make_integral_equation
from skinv.plot import LCurveDisplay, PicardDisplay, ResolutionDisplay, RuleCurveDisplay

problem = make_integral_equation("gravity", random_state=0)
fit = TikhonovRegressor().fit(problem.kernel, problem.data)

_, axes = plt.subplots(3, 2, figsize=(10, 11), layout="constrained")
model = axes[0, 0]
model.plot(problem.grid, problem.truth, "k--", label="truth")
model.plot(problem.grid, fit.coef_, label="estimate")
low, high = fit.coef_ - 2 * fit.stderr_, fit.coef_ + 2 * fit.stderr_
model.fill_between(problem.grid, low, high, alpha=0.3, label="noise, 2 std. errors")
model.set(xlabel="position (km)", ylabel="density contrast (g/cm³)", ylim=(-0.1, 1.8))
model.legend()
PicardDisplay.from_estimator(fit, ax=axes[0, 1])
LCurveDisplay.from_estimator(fit, ax=axes[1, 0])
RuleCurveDisplay.from_estimator(fit, ax=axes[1, 1])
RuleCurveDisplay.from_estimator(fit, "gcv", ax=axes[2, 0])
ResolutionDisplay.from_estimator(
    fit, coordinates=problem.grid, label="position (km)", ax=axes[2, 1]
)
plt.show()
