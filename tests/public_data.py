"""Readers for the public data sets, which are found through SKINV_DATA."""

import os
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy import arctan, cos, exp, pi, sin
from scipy import sparse


def data_path(*parts):
    if not os.environ.get("SKINV_DATA"):
        pytest.skip("needs the public data: set SKINV_DATA to their folder (see docs/data.md)")
    return Path(os.environ["SKINV_DATA"]).joinpath(*parts)


def r_table(name):
    import pandas

    return pandas.read_csv(data_path("r_datasets", f"{name}.csv"))


def _saturation(x, a, k):
    return a * (1 - exp(-k * x))


def _chwirut(x, a, b, c):
    return exp(-a * x) / (b + c * x)


def _two_peaks(x, a, k, h1, c1, w1, h2, c2, w2):
    return a * exp(-k * x) + h1 * exp(-((x - c1) ** 2) / w1**2) + h2 * exp(-((x - c2) ** 2) / w2**2)


def _cubic_ratio(x, a, b, c, d, e, f, g):
    return (a + b * x + c * x**2 + d * x**3) / (1 + e * x + f * x**2 + g * x**3)


def _three_decays(x, a, k, b, m, c, n):
    return a * exp(-k * x) + b * exp(-m * x) + c * exp(-n * x)


def _cycles(x, mean, c0, s0, p1, c1, s1, p2, c2, s2):
    cycles = ((12, c0, s0), (p1, c1, s1), (p2, c2, s2))
    return mean + sum(c * cos(2 * pi * x / p) + s * sin(2 * pi * x / p) for p, c, s in cycles)


NIST_MODELS = {
    "Bennett5": lambda x, a, b, c: a * (b + x) ** (-1 / c),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda x, a, b: a * x**b,
    "ENSO": _cycles,
    "Eckerle4": lambda x, a, w, c: a / w * exp(-0.5 * ((x - c) / w) ** 2),
    "Gauss1": _two_peaks,
    "Gauss2": _two_peaks,
    "Gauss3": _two_peaks,
    "Hahn1": _cubic_ratio,
    "Kirby2": lambda x, a, b, c, d, e: (a + b * x + c * x**2) / (1 + d * x + e * x**2),
    "Lanczos1": _three_decays,
    "Lanczos2": _three_decays,
    "Lanczos3": _three_decays,
    "MGH09": lambda x, a, b, c, d: a * (x**2 + x * b) / (x**2 + x * c + d),
    "MGH10": lambda x, a, b, c: a * exp(b / (x + c)),
    "MGH17": lambda x, a, b, c, k, m: a + b * exp(-x * k) + c * exp(-x * m),
    "Misra1a": _saturation,
    "Misra1b": lambda x, a, b: a * (1 - (1 + b * x / 2) ** -2),
    "Misra1c": lambda x, a, b: a * (1 - (1 + 2 * b * x) ** -0.5),
    "Misra1d": lambda x, a, b: a * b * x / (1 + b * x),
    "Nelson": lambda X, a, b, c: a - b * X[:, 0] * exp(-c * X[:, 1]),
    "Rat42": lambda x, a, b, c: a / (1 + exp(b - c * x)),
    "Rat43": lambda x, a, b, c, d: a / (1 + exp(b - c * x)) ** (1 / d),
    "Roszman1": lambda x, a, b, c, d: a - b * x - arctan(c / (x - d)) / pi,
    "Thurber": _cubic_ratio,
}


def nist_nonlinear(name):
    path = data_path("nist_nonlinear", f"{name}.dat")
    text, table = path.read_text(), np.loadtxt(path, skiprows=60)
    rows = np.array([row.split() for row in re.findall(r"^\s+b\d+ =(.*)$", text, re.M)], float)
    certified = rows[:, 2]
    # Each side spans two decades, and the answer lies off its centre, a fifth to nine tenths out.
    rng = np.random.default_rng(list(name.encode()))
    centres = certified * 10 ** (rng.uniform(0.2, 0.9, len(rows)) * rng.choice([-1, 1], len(rows)))
    return SimpleNamespace(
        model=NIST_MODELS[name],
        X=table[:, 1:].squeeze(),
        y=np.log(table[:, 0]) if name == "Nelson" else table[:, 0],
        starts=rows[:, :2].T,
        params=certified,
        stderr=rows[:, 3],
        squares=float(re.search(r"Residual Sum of Squares:\s+(\S+)", text)[1]),
        box=[tuple(sorted((value / 10, value * 10))) for value in centres],
    )


NIST_LINEAR = ["Norris", "Pontius", "NoInt1", "NoInt2", "Filip", "Longley"]
NIST_LINEAR += [f"Wampler{number}" for number in range(1, 6)]


def nist_linear(name):
    """The kernel, the data, and the certified parameters with their standard errors."""
    path = data_path("nist_linear", f"{name}.dat")
    table = np.loadtxt(path, skiprows=60)
    rows = np.array(re.findall(r"^\s+B(\d+)\s+(\S+)\s+(\S+)", path.read_text(), re.M), float)
    kernel = (
        np.insert(table[:, 1:], 0, 1, axis=1) if name == "Longley" else table[:, 1:] ** rows[:, 0]
    )
    return kernel, table[:, 0], rows[:, 1], rows[:, 2]


def australia():
    """The kernel, the slownesses, the roughness operator and the published model."""
    stored = np.load(data_path("australia_surface_waves", "sw_tomography.npz"))
    kernel, roughness = (
        sparse.csr_array(
            tuple(stored[f"{name}_{part}"] for part in ("data", "indices", "indptr")),
            tuple(stored[f"{name}_shape"]),
        )
        for name in ("jac", "R")
    )
    return kernel, stored["slowness"], roughness, stored["model"]
