"""Linear problems. A new argument joins `CHOICES`, and `settings` learns what it means."""

import numpy as np

import skinv

from .drawing import draw_choices, log_uniform_count, noise_std, row_order, stated_noise, stream


def bump(t, centre, width):
    return np.exp(-0.5 * ((t - centre) / width) ** 2)


# Functions of the place s of a datum and the place t of a cell, both from 0 to 1.
KERNELS = {
    "blur": lambda s, t: bump(s, t, 0.04),
    "wide blur": lambda s, t: 1 / (1 + ((s - t) / 0.15) ** 2),
    "depth": lambda s, t: (0.04 + (s - t) ** 2) ** -1.5,
    "laplace": lambda s, t: np.exp(-10 * s * t),
    "running sum": lambda s, t: (1 + np.tanh((s - t) / 0.01)) / 2,
    "string": lambda s, t: np.minimum(s, t) * (1 - np.maximum(s, t)),
}
MODELS = {
    "peak": lambda t: 0.01 + bump(t, 0.4, 0.08),
    "two peaks": lambda t: bump(t, 0.3, 0.1) + 0.6 * bump(t, 0.7, 0.06),
    "arch": lambda t: np.sin(np.pi * t),
    "decay": lambda t: np.exp(-5 * t),
    "box": lambda t: 0.1 + (np.abs(t - 0.5) < 0.2),
}
METHODS = {
    "auto": ("TikhonovRegressor", {}),
    "discrepancy": ("TikhonovRegressor", {"alpha": "discrepancy"}),
    "svd": ("TruncatedSVDRegressor", {}),
    "iterative": ("ConjugateGradientRegressor", {}),
}
CHOICES = {
    # A table is an ordinary regression, whose rows are independent and have no natural order.
    "kernel": [*KERNELS, "table", "table"],
    "model": list(MODELS),
    "method": ["auto"] * 3 + list(METHODS),
    "penalty": ["identity", "identity", "gradient"],
    "positive": [False] * 4 + [True],
}


class KernelProblem:
    """A kernel, a known model, its noisy data, and what the user says of them."""

    kind = "kernel"

    def __init__(self, seed, **overrides):
        self.seed = seed
        choices = draw_choices(seed, CHOICES)
        choices["cells"] = log_uniform_count(seed, "cells", 8, 64)
        if choices["kernel"] == "table":
            choices["cells"] = min(choices["cells"] // 2, choices["rows"] // 2)
        if choices["method"] in ("svd", "iterative"):
            choices |= {"positive": False, "penalty": "identity"}
        self.choices = choices = choices | overrides
        rows, cells = choices["rows"], choices["cells"]
        s, t = ((np.arange(count) + 0.5) / count for count in (rows, cells))
        if choices["kernel"] == "table":
            kernel = stream(seed, "table").normal(size=(rows, cells))
            choices["noise"] *= 3
        else:
            kernel = KERNELS[choices["kernel"]](s[:, None], t)
        kernel = kernel * choices["x_unit"]
        self.truth = MODELS[choices["model"]](t) * choices["y_unit"] / choices["x_unit"]
        clean = kernel @ self.truth
        std = noise_std(seed, choices, clean)
        y = clean + std * stream(seed, "data").normal(size=rows)
        order = row_order(seed, choices, y)
        self.x, self.y, self.std = kernel[order], y[order], std[order]
        self.stated = stated_noise(choices, self.std)

    def draw_data(self, purpose):
        return self.x @ self.truth + self.std * stream(self.seed, purpose).normal(size=len(self.y))

    def settings(self):
        return METHODS[self.choices["method"]][1] | {
            name: self.choices[name] for name in ("penalty", "positive")
        }

    def estimator(self, **changes):
        return getattr(skinv, METHODS[self.choices["method"]][0])(**self.settings() | changes)

    def fit(self, estimator):
        return estimator.fit(self.x, self.y, **self.stated)

    def penalty_matrix(self):
        order = ["identity", "gradient"].index(self.choices["penalty"])
        return np.diff(np.eye(len(self.truth)), order, axis=0)
