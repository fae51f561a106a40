"""
Deblurring a photograph
=======================

The blur is an operator, so no matrix is ever formed, and alpha is chosen without the noise level.

Photograph: Grace Hopper, by the U.S. Navy (public domain), as shipped with matplotlib.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import cbook

from skinv import TikhonovRegressor
from skinv.operators import Convolution

with cbook.get_sample_data("grace_hopper.jpg") as file:
    sharp = plt.imread(file)[60:380, 100:420].mean(axis=2) / 255

# A lens out of focus spreads each point over a disc.
disc = np.hypot(*(np.indices((13, 13)) - 6)) <= 6
blur = Convolution(disc / disc.sum(), sharp.shape, boundary="reflect")
blurred = blur @ sharp.ravel() + np.random.default_rng(0).normal(0, 0.003, sharp.size)

fit = TikhonovRegressor(tol=1e-3).fit(blur, blurred)

_, axes = plt.subplots(1, 3, figsize=(11, 4), layout="constrained")
for ax, name, image in zip(axes, ["original", "blurred", "restored"], [sharp, blurred, fit.coef_]):
    error = np.sqrt(np.mean((image.ravel() - sharp.ravel()) ** 2))
    ax.imshow(image.reshape(sharp.shape), cmap="gray", vmin=0, vmax=1)
    ax.set_title(f"{name}, RMS error {error:.3f}" if error else name)
    ax.set_axis_off()
plt.show()
