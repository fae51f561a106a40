"""Noise that is not white: kinds with a mean variance of about 1, and uneven errors."""

import warnings

import numpy as np
from scipy import ndimage, signal
from sklearn.base import clone

from skinv import MaxEntropyRegressor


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


def uneven_errors(kernels, n_draws, seed):
    """Yield a kernel, a positive model, its data, and their true errors, which differ widely."""
    rng = np.random.default_rng(seed)
    for kernel in kernels:
        t = np.linspace(0, 1, kernel.shape[1])
        for truth in (
            0.02 + np.exp(-(((t - 0.55) / 0.12) ** 2)),
            np.exp(-6 * t),
            1.2 + np.sin(7 * t),
        ):
            clean = kernel @ truth
            top = np.abs(clean).max()
            in_percent = 0.03 * np.abs(clean) + 1e-4 * top
            of_counts = 0.02 * np.sqrt(top * np.abs(clean) + 1e-3 * top**2)
            scattered = top * 10 ** rng.uniform(-3, -1.5, len(clean))
            for sigma in [in_percent, of_counts, scattered] * n_draws:
                yield kernel, truth, clean + sigma * rng.normal(size=len(clean)), sigma


def least_tikhonov_error(kernel, truth, data, sigma):
    left, values, right = np.linalg.svd(kernel / sigma[:, None], full_matrices=False)
    filters = values / (values**2 + values[0] ** 2 * np.logspace(-20, 1, 200)[:, None])
    return np.linalg.norm(filters * (data / sigma @ left) @ right - truth, axis=1).min()


def stated_noise_ratios(estimator, draws, as_weights):
    """The error of each fit over the least that any alpha gives, and whether it warned.

    The least is Tikhonov's, except for maximum entropy, which has another bias.
    """
    ratios, warned = [], []
    for kernel, truth, data, sigma in draws:
        stated = {"sample_weight": (sigma.mean() / sigma) ** 2} if as_weights else {"sigma": sigma}
        with warnings.catch_warnings(record=True, action="always") as caught:
            error = np.linalg.norm(estimator.fit(kernel, data, **stated).coef_ - truth)
        if isinstance(estimator, MaxEntropyRegressor):
            alphas = estimator.alpha_ * np.logspace(-5, 3, 9)
            with warnings.catch_warnings(action="ignore"):
                fits = [
                    clone(estimator).set_params(alpha=a).fit(kernel, data, **stated) for a in alphas
                ]
            least = min(np.linalg.norm(fit.coef_ - truth) for fit in fits)
        else:
            least = least_tikhonov_error(kernel, truth, data, sigma)
        ratios.append(error / least)
        warned.append(bool(caught))
    return np.array(ratios), np.array(warned)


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
