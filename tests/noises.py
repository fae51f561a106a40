"""Noise that is not white, each kind with a mean variance of about 1."""

import numpy as np
from scipy import ndimage, signal


def _autoregressive(correlation):
    def draw(rng, clean):
        white = rng.normal(size=len(clean) + 100)
        return signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white)[100:]

    return draw


def _smoothed(rng, clean):
    white, choice = rng.normal(size=len(clean)), rng.integers(4)
    if choice < 2:
        smooth = ndimage.gaussian_filter1d(white, 1.0 + choice)
    else:
        smooth = np.convolve(white, np.ones(2 * choice - 1), "same")
    return smooth / smooth.std()


NOISES = {
    "white": lambda rng, clean: rng.normal(size=len(clean)),
    "relative": lambda rng, clean: rng.normal(size=len(clean)) * clean / np.sqrt(np.mean(clean**2)),
    "autoregressive 0.5": _autoregressive(0.5),
    "autoregressive 0.8": _autoregressive(0.8),
    "smoothed": _smoothed,
}
