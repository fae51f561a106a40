"""The random choices that all kinds of problem share."""

import zlib

import numpy as np

FEWEST_ROWS, MOST_ROWS = 5, 50_000

# In each table of choices, a value that is listed twice is drawn twice as often.
SHARED_CHOICES = {
    "x_unit": [1, 1, 1, 1e-6, 1e-3, 1e3, 1e6],
    "y_unit": [1, 1, 1, 1e-9, 1e-3, 1e4, 1e9],
    "order": ["natural", "natural", "reversed", "shuffled", "by y"],
    "noise": [1e-4, 1e-3, 1e-2, 1e-2, 3e-2, 1e-1],
    "spread": ["even", "even", "proportional", "square root", "scattered"],
    "stated": ["nothing", "sigma", "sample_weight"],
}


def stream(seed, purpose):
    """Each purpose has its own generator, so a new choice leaves the others of a seed alone."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])


def pick(seed, purpose, values):
    return values[stream(seed, purpose).integers(len(values))]


def log_uniform_count(seed, purpose, fewest, most):
    return round(fewest * (most / fewest) ** stream(seed, purpose).random())


def draw_choices(seed, table):
    choices = {name: pick(seed, name, values) for name, values in (table | SHARED_CHOICES).items()}
    choices["rows"] = log_uniform_count(seed, "rows", FEWEST_ROWS, MOST_ROWS)
    # Uneven noise that is not stated has no closed form to be judged by.
    if choices["stated"] == "nothing":
        choices["spread"] = "even"
    return choices


def noise_std(seed, choices, clean):
    """The standard deviation of each datum. `noise` is its share of the largest signal."""
    size = np.abs(clean) / np.abs(clean).max()
    shape = {
        "even": np.ones(len(size)),
        "proportional": size + 1e-3,
        "square root": np.sqrt(size + 1e-3),
        "scattered": np.exp(0.7 * stream(seed, "scatter").normal(size=len(size))),
    }[choices["spread"]]
    return choices["noise"] * np.abs(clean).max() * shape


def stated_noise(choices, std):
    """What the user tells `fit` of the noise. Weights are right only up to a factor."""
    return {
        "nothing": {},
        "sigma": {"sigma": std},
        "sample_weight": {"sample_weight": (np.median(std) / std) ** 2},
    }[choices["stated"]]


def row_order(seed, choices, y):
    rows = np.arange(len(y))
    return {
        "natural": rows,
        "reversed": rows[::-1],
        "shuffled": stream(seed, "shuffle").permutation(rows),
        "by y": np.argsort(y, kind="stable"),
    }[choices["order"]]
