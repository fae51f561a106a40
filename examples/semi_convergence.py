"""
Semi-convergence
================

The misfit falls with every step, but the model's error falls and then rises as noise is fitted.
The dots are where ``stop="auto"`` ends, without knowing the truth or the noise level.
"""

import matplotlib.pyplot as plt
import numpy as np

import skinv
from skinv.datasets import make_tomography
from skinv.plot import ConvergenceDisplay

problem = make_tomography(32, 36, noise=0.05, random_state=0)
methods = {
    "Landweber": skinv.LandweberRegressor(),
    "steepest descent": skinv.SteepestDescentRegressor(),
    "conjugate gradients": skinv.ConjugateGradientRegressor(),
    "Kaczmarz": skinv.KaczmarzRegressor(relaxation=0.1),
    "MART": skinv.MARTRegressor(),
}


def error(fit):
    return np.linalg.norm(fit.coef_ - problem.truth) / np.linalg.norm(problem.truth)


_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
steps = np.unique(np.geomspace(1, 600, 22).astype(int))
for name, method in methods.items():
    method.fit(problem.kernel, problem.data)
    ConvergenceDisplay.from_estimator(method, name=name, ax=left)
    (dot,) = right.plot(method.n_iter_, error(method), "o")
    errors = [
        error(method.set_params(stop=None, max_iter=k).fit(problem.kernel, problem.data))
        for k in steps
    ]
    right.semilogx(steps, errors, color=dot.get_color())
right.set(xlabel="step", ylabel="relative model error", ylim=(0, 0.8))
plt.show()
