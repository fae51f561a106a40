"""Small problems, and the estimators that each must pass."""

import numpy as np

import skinv

# A straight line whose fit is known by hand.
X = np.arange(5.0)
Y = np.array([1.1, 2.8, 5.2, 6.8, 9.1])
STDERR = np.array([0.167332, 0.068313])

T = np.linspace(0, 4, 40)
TRUTH = np.array([2.0, 1.3, 0.5])

ENGINE = [skinv.NewtonInverter, skinv.LevenbergMarquardtInverter]
LOCAL = [*ENGINE, skinv.GradientInverter, skinv.SimplexInverter]
SEARCHES = [
    skinv.GridSearchInverter,
    skinv.MonteCarloInverter,
    skinv.AnnealingInverter,
    skinv.GeneticInverter,
    skinv.MultiStartInverter,
]
OPTIMISERS = LOCAL + SEARCHES
ITERATIVE = [
    skinv.LandweberRegressor,
    skinv.SteepestDescentRegressor,
    skinv.ConjugateGradientRegressor,
    skinv.KaczmarzRegressor,
    skinv.MARTRegressor,
]
LINEAR = [
    skinv.TikhonovRegressor,
    skinv.TikhonovRegressorCV,
    skinv.TruncatedSVDRegressor,
    skinv.BackusGilbertRegressor,
    skinv.MaxEntropyRegressor,
    skinv.TotalVariationRegressor,
    *ITERATIVE,
]


def line(x, a, b):
    return a + b * x


def decay(t, amplitude, rate, floor):
    return amplitude * np.exp(-rate * t) + floor


def sine(x, m1, m2):
    return np.sin(20 * m1 * x) + m1 * m2


def noisy_decay(seed=0, noise=0.03, count=None):
    shape = len(T) if count is None else (count, len(T))
    return decay(T, *TRUTH) + np.random.default_rng(seed).normal(0, noise, shape)


def build(method, model, p0=None, box=(-10, 10), **arguments):
    """A seeded estimator. Searches, which need bounds, get `box` unless they have their own."""
    if method in SEARCHES:
        arguments.setdefault("bounds", box)
    estimator = method(model, p0, **arguments)
    if "random_state" in estimator.get_params():
        estimator.set_params(random_state=0)
    return estimator
