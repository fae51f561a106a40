"""
Cross-validating regularisation in a Pipeline
=============================================

Splines turn positions into a kernel, and ``GridSearchCV`` tunes the penalty and its weight. The
known noise follows the rows into each fold.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import SplineTransformer

from skinv import FitWarning, TikhonovRegressor

rng = np.random.default_rng(0)
depth, sigma = np.sort(rng.uniform(0, 10, (120, 1)), axis=0), rng.uniform(0.1, 0.4, 120)
anomaly = np.sin(depth[:, 0]) + 0.2 * depth[:, 0] + rng.normal(0, sigma)

pipeline = Pipeline([("splines", SplineTransformer(n_knots=40)), ("fit", TikhonovRegressor())])
grid = {"fit__alpha": np.logspace(-1, 4, 11), "fit__penalty": ["identity", "gradient", "curvature"]}
search = GridSearchCV(pipeline, grid, cv=KFold(5, shuffle=True, random_state=0))
# Much of the grid smooths too hard on purpose, and each such fit would warn that it is poor.
with warnings.catch_warnings(action="ignore", category=FitWarning):
    search.fit(depth, anomaly, fit__sigma=sigma)
print(search.best_params_)

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
scores = search.cv_results_["mean_test_score"].reshape(11, 3)
left.semilogx(grid["fit__alpha"], scores, "o-", ms=3, label=grid["fit__penalty"])
left.set(xlabel="alpha", ylabel="held-out R²", ylim=(0.6, 1))
left.legend(title="penalty", ncols=3)
right.errorbar(depth[:, 0], anomaly, sigma, fmt="k.", elinewidth=0.5, label="data")
right.plot(depth, search.predict(depth), zorder=3, label="best fit")
right.set(xlabel="depth (m)", ylabel="temperature anomaly (K)")
right.legend()
plt.show()
