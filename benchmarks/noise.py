"""Print how often 95% intervals hold the truth when the noise is not white."""

import warnings

import numpy as np
from intervals import print_table
from scipy import signal
from threadpoolctl import threadpool_limits

import skinv

N_FITS = 500
CURVES = {
    "decay": (lambda x, a, k, c: a * np.exp(-k * x) + c, np.linspace(0, 5, 60), [100, 0.8, 2]),
    "saturation": (
        lambda x, top, half: top * x / (half + x),
        np.geomspace(0.02, 20, 50),
        [10, 1.5],
    ),
    "peak": (
        lambda x, height, centre, width, c: height / (1 + ((x - centre) / width) ** 2) + c,
        np.linspace(0, 10, 120),
        [50, 4, 0.6, 3],
    ),
    "growth": (
        lambda x, top, lag, rate: top * np.exp(-np.exp(-rate * (x - lag))),
        np.linspace(1, 12, 80),
        [20, 4, 0.6],
    ),
    "power law": (lambda x, a, b: a * x**b, np.linspace(1, 30, 100), [3, 1.6]),
    "damped wave": (
        lambda x, a, k, w, c: a * np.exp(-k * x) * np.cos(w * x) + c,
        np.linspace(0, 10, 200),
        [4, 0.2, 3, 5],
    ),
}
NOISES = ["white", "proportional", "square root", "constant + proportional", "AR 0.5", "AR 0.8"]


def simulate(noise, clean, count):
    """Noise of some 3% of the largest value."""
    unit = np.random.default_rng(0).normal(size=(count, len(clean)))
    top = clean.max()
    if noise.startswith("AR"):
        correlation = float(noise.split()[1])
        unit[:, 1:] *= np.sqrt(1 - correlation**2)
        unit = signal.lfilter([1], [1, -correlation], unit)
    sizes = {
        "proportional": 0.08 * clean,
        "square root": 0.05 * np.sqrt(clean * top),
        "constant + proportional": np.hypot(0.01 * top, 0.06 * clean),
    }
    return clean + unit * sizes.get(noise, 0.03 * top)


def measure(noise, model, x, truth):
    """For the worst parameter of one curve."""
    sets = simulate(noise, model(x, *truth), N_FITS)
    auto = skinv.BatchInverter(skinv.NewtonInverter(model, truth, noise_model="auto"), x)
    fitted = auto.fit(sets).conf_int()
    default, warned = [], []
    for y in sets:
        with warnings.catch_warnings(record=True, action="always") as caught:
            default.append(skinv.NewtonInverter(model, truth).fit(x, y).conf_int())
        warned.append([bool(caught)])

    def holds(ends):
        return (ends[..., 0] < truth) & (ends[..., 1] > truth)

    default = np.array(default)
    return {
        "default": holds(default).mean(axis=0).min(),
        "or warns": (holds(default) | warned).mean(axis=0).min(),
        "warns": np.mean(warned),
        "auto": holds(fitted).mean(axis=0).min(),
        "width": (np.diff(fitted).mean(axis=0) / np.diff(default).mean(axis=0)).max(),
    }


def row(noise):
    found = [measure(noise, *curve) for curve in CURVES.values()]

    def span(name, form):
        values = [curve[name] for curve in found]
        return f"{min(values):{form}} to {max(values):{form}}"

    shares = [span(name, ".1%") for name in ("default", "warns", "or warns", "auto")]
    return [noise, *shares, span("width", ".2f")]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header = ["noise", "default holds", "warns", "holds or warns", '"auto" holds', "its width"]
    with threadpool_limits(1):
        print_table(header, map(row, NOISES))
