"""
Deblurring a photograph
=======================

The blur is an operator, so no matrix is ever formed, and alpha is chosen without the noise level.
Light from beyond the frame has been blurred into it, as in any real photograph.

Photograph: Grace Hopper, by the U.S. Navy (public domain), as shipped with matplotlib.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import cbook
from scipy import ndimage

from skinv import TikhonovRegressor
from skinv.operators import Convolution

with cbook.get_sample_data("grace_hopper.jpg") as file:
    scene = plt.imread(file).mean(axis=2) / 255

# A lens out of focus spreads each point over a disc.
disc = np.hypot(*(np.indices((13, 13)) - 6)) <= 6
psf, frame = disc / disc.sum(), np.s_[60:380, 100:420]
sharp, blurred = scene[frame], np.round(255 * ndimage.convolve(scene, psf)[frame]) / 255

blur = Convolution(psf, blurred.shape, boundary="unknown")
fit = TikhonovRegressor(penalty="gradient").fit(blur, blurred)

_, axes = plt.subplots(1, 3, figsize=(11, 4), layout="constrained")
for ax, name, image in zip(axes, ["original", "blurred", "restored"], [sharp, blurred, fit.coef_]):
    error = np.sqrt(np.mean((image.ravel() - sharp.ravel()) ** 2))
    ax.imshow(image.reshape(sharp.shape), cmap="gray", vmin=0, vmax=1)
    ax.set_title(f"{name}, RMS error {error:.3f}" if error else name)
    ax.set_axis_off()
plt.show()
