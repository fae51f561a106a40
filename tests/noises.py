"""Noise that is not white, each kind with a mean variance of about 1."""

import warnings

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


def smooth_problems(n):
    """Kernels and models, from severely to moderately ill-posed."""
    t = (np.arange(n) + 0.5) / n
    s, bump = t[:, None], np.exp(-(((t - 0.6) / 0.1) ** 2))
    return [
        (np.exp(-20 * s * t), t * (1 - t) + bump),
        (np.exp(-(((s - t) / 0.1) ** 2)), np.sin(5 * t) + 1),
        (1 / (1 + ((s - t) / 0.05) ** 2), bump + 0.2),
        (np.exp(-12 * np.abs(s - t)), np.sin(np.pi * t) + bump),
        (np.sinc(12 * (s - t)), np.cos(3 * t) + bump),
    ]


def error_ratios(estimator, kind, problems, levels, seed, form=np.asarray):
    """The error of each fit over the least that any alpha gives, and whether it warned."""
    rng, ratios, warned = np.random.default_rng(seed), [], []
    for kernel, truth in problems:
        left, values, right = np.linalg.svd(kernel, full_matrices=False)
        filters = values / (values**2 + values[0] ** 2 * np.logspace(-16, 1, 200)[:, None])
        clean = kernel @ truth
        for level in levels:
            data = clean + level * np.sqrt(np.mean(clean**2)) * NOISES[kind](rng, clean)
            with warnings.catch_warnings(record=True, action="always") as caught:
                model = estimator.fit(form(kernel), data).coef_
            least = np.linalg.norm(filters * (data @ left) @ right - truth, axis=1).min()
            ratios.append(np.linalg.norm(model - truth) / least)
            warned.append(bool(caught))
    return np.array(ratios), np.array(warned)
