"""
Tomography from few angles
==========================

Thirty projections leave much of the image open, so the result shows what each method assumes.
"""

import matplotlib.pyplot as plt
import numpy as np

import skinv
from skinv.datasets import make_tomography

problem = make_tomography(64, n_angles=30, noise=0.02, random_state=0)
images = {"truth": problem.truth}
for name, estimator in {
    "conjugate gradients": skinv.ConjugateGradientRegressor(),
    "Tikhonov, gradient": skinv.TikhonovRegressor(penalty="gradient", shape=problem.shape),
    "MART": skinv.MARTRegressor(),
    "maximum entropy": skinv.MaxEntropyRegressor(),
    "total variation": skinv.TotalVariationRegressor(shape=problem.shape, positive=True),
}.items():
    model = estimator.fit(problem.kernel, problem.data, sigma=problem.sigma).coef_
    error = np.linalg.norm(model - problem.truth) / np.linalg.norm(problem.truth)
    images[f"{name}: error {error:.0%}"] = model

figure, axes = plt.subplots(2, 3, figsize=(10, 6.4), layout="constrained")
for ax, (title, image) in zip(axes.flat, images.items()):
    shown = ax.imshow(image.reshape(problem.shape), cmap="gray", vmin=0, vmax=1)
    ax.set_title(title, size=10)
    ax.set_axis_off()
figure.colorbar(shown, ax=axes, label="attenuation per pixel", shrink=0.7)
plt.show()
