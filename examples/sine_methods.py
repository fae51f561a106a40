"""
Every nonlinear method on one hard problem
==========================================

The misfit of ``sin(20 m1 x) + m1 m2`` has many minima. From (0.6, 1) a local method ends wherever
the slope leads; the searches find the deepest, near (1.21, 1.54). Only the class name changes.
A cross marks a fit that stopped above the deepest minimum.
"""

import warnings

import matplotlib.pyplot as plt

import skinv
from skinv.datasets import make_sine
from skinv.plot import MisfitSurfaceDisplay

problem = make_sine(random_state=0)
methods = [
    skinv.NewtonInverter,
    skinv.LevenbergMarquardtInverter,
    skinv.GradientInverter,
    skinv.SimplexInverter,
    skinv.GridSearchInverter,
    skinv.MonteCarloInverter,
    skinv.AnnealingInverter,
    skinv.GeneticInverter,
    skinv.MultiStartInverter,
    skinv.MetropolisInverter,
]

_, axes = plt.subplots(5, 2, figsize=(9, 14), layout="constrained")
for method, ax in zip(methods, axes.flat):
    estimator = method(problem.forward, p0=[0.6, 1.0], bounds=problem.bounds)
    if "random_state" in estimator.get_params():
        estimator.set_params(random_state=0)
    # The local methods warn that their fit is poor. `trusted_` says the same.
    with warnings.catch_warnings(action="ignore"):
        fit = estimator.fit(problem.X, problem.data, sigma=problem.sigma)
    print(f"{method.__name__:28} chi-square {fit.misfit_:6.1f}  trusted: {fit.trusted_}")
    MisfitSurfaceDisplay.from_estimator(fit, ax=ax)
    ax.set_title(f"{method.__name__}, chi-square {fit.misfit_:.0f}", size=10)
plt.show()
