"""
Curves as features for a classifier
===================================

Two kinds of sample differ in their decay rate, but that is hidden under a varying amplitude and
floor. ``BatchInverter`` turns each curve into its parameters, where one threshold tells them apart.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeClassifier

from skinv import BatchInverter, NewtonInverter


def decay(t, amplitude, rate, floor):
    return amplitude * np.exp(-rate * t) + floor


rng, t = np.random.default_rng(0), np.linspace(0, 4, 30)
kind = rng.integers(2, size=600)
truth = np.array([rng.uniform(1, 4, 600), rng.normal(1 + 0.4 * kind, 0.08), rng.uniform(0, 2, 600)])
curves = decay(t, *truth[:, :, None]) + rng.normal(0, 0.03, (600, 30))

features, tree = (
    BatchInverter(NewtonInverter(decay), t),
    DecisionTreeClassifier(max_depth=3, random_state=0),
)
raw, fitted = (
    cross_val_score(model, curves, kind).mean() for model in (tree, make_pipeline(features, tree))
)

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
params = features.fit_transform(curves)
for index, name in enumerate(["slow kind", "fast kind"]):
    left.plot(t, curves[kind == index][:15].T, color=f"C{index}", lw=0.8)
    right.plot(*params[kind == index, :2].T, ".", label=name)
left.set(xlabel="time (s)", ylabel="signal (V)", title=f"on the curves: {raw:.0%} right")
right.set(
    xlabel="amplitude (V)", ylabel="rate (1/s)", title=f"on the parameters: {fitted:.0%} right"
)
right.set_ylim(0.6, 2.05)
right.legend(ncols=2, loc="upper center")
plt.show()
