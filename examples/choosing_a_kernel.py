"""
Choosing a kernel's width
=========================

An instrument blurs a spectrum, but its width is not known. Every width that is small enough fits
the data, so the misfit cannot choose. The evidence can: it is the probability of the data, averaged
over all the models that the penalty allows.
"""

import matplotlib.pyplot as plt
import numpy as np

from skinv import TikhonovRegressor

rng = np.random.default_rng(0)
channel = np.arange(200)
lines = rng.exponential(1, 200) * (rng.random(200) < 0.15)


def blur(width):
    return np.exp(-0.5 * ((channel[:, None] - channel) / width) ** 2)


spectrum = blur(3.0) @ lines + rng.normal(0, 0.01, 200)

widths = np.linspace(2.4, 3.4, 21)
evidence = [TikhonovRegressor().fit(blur(width), spectrum).log_evidence_ for width in widths]
print(f"The likeliest width is {widths[np.argmax(evidence)]:.2f} channels; the truth is 3.")

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(channel, spectrum, ".-", lw=0.5)
left.set(xlabel="channel", ylabel="intensity", title="The measured spectrum")
right.plot(widths, evidence, "o-")
right.axvline(3, color="0.5", ls=":", label="true width")
right.set(xlabel="width of the blur (channels)", ylabel="log evidence")
right.legend()
plt.show()
