"""Models from many fields, simulated in their usual units and in others, for fits with no start."""

import numpy as np
from numpy import cos, exp, geomspace, linspace, log, log10, pi, sin, sqrt, tanh
from scipy.optimize import least_squares
from scipy.special import erf, exp1, expit, j1


def bell(x, centre, width):
    return exp(-0.5 * ((x - centre) / width) ** 2)


GRID = np.array([(a, b) for a in (0.5, 1, 2, 5, 10, 20) for b in (0, 2, 5, 15)])

# The model, its points, and the truth.
MODELS = {
    "decay": (lambda t, a, tau, c: a * exp(-t / tau) + c, linspace(0, 900, 25), [60, 240, 21]),
    "two decays": (lambda t, a, k, b, m: a * exp(-k * t) + b * exp(-m * t), geomspace(0.1, 48, 18), [40, 1.5, 9, 0.06]),
    "stretched": (lambda t, a, tau, b: a * exp(-((t / tau) ** b)), geomspace(1e-3, 50, 40), [0.9, 2.5, 0.6]),
    "inversion recovery": (lambda t, a, b, T: np.abs(a - b * exp(-t / T)), geomspace(30, 5000, 14), [800, 1500, 900]),
    "gompertz": (lambda t, a, b, c: a * exp(-b * exp(-c * t)), linspace(0, 120, 20), [3500, 4, 0.045]),
    "richards": (lambda t, a, k, m, v: a / (1 + v * exp(-k * (t - m))) ** (1 / v), linspace(0, 60, 30), [250, 0.2, 25, 0.6]),
    "logistic years": (lambda t, K, r, m: K / (1 + exp(-r * (t - m))), linspace(1950, 2020, 15), [8e6, 0.11, 1988]),
    "verhulst": (lambda t, K, n, r: K * n / (n + (K - n) * exp(-r * t)), linspace(0, 18, 19), [660, 10, 0.54]),
    "bertalanffy": (lambda t, L, k, t0: L * (1 - exp(-k * (t - t0))), linspace(1, 14, 14), [95, 0.21, -0.7]),
    "bass": (lambda t, m, p, q: m * (1 - exp(-(p + q) * t)) / (1 + q / p * exp(-(p + q) * t)), linspace(1, 20, 20), [5e4, 0.02, 0.4]),
    "hill": (lambda c, b, t, e, n: b + (t - b) / (1 + (e / c) ** n), geomspace(1e-10, 1e-5, 16), [5, 98, 4e-8, 1.3]),
    "log dose": (lambda u, b, t, e, n: b + (t - b) / (1 + 10 ** ((e - u) * n)), linspace(-10, -4, 13), [200, 3400, -7.2, 0.9]),
    "five-parameter": (lambda c, a, d, e, b, g: d + (a - d) / (1 + (c / e) ** b) ** g, geomspace(1, 3e4, 24), [0.05, 3, 300, 1.2, 0.7]),
    "substrate inhibition": (lambda s, v, k, i: v * s / (k + s + s**2 / i), geomspace(0.01, 30, 14), [120, 0.3, 4]),
    "competitive": (lambda X, v, k, i: v * X[:, 0] / (k * (1 + X[:, 1] / i) + X[:, 0]), GRID, [45, 2, 3]),
    "two sites": (lambda c, a, k, b, m: a * c / (k + c) + b * c / (m + c), geomspace(0.01, 1e3, 22), [30, 0.2, 80, 60]),
    "tight binding": (lambda c, f, k, p: f * (p + c + k - sqrt((p + c + k) ** 2 - 4 * p * c)) / (2 * p), linspace(0, 50, 20), [2.5, 1.5, 10]),
    "freundlich": (lambda c, k, n: k * c ** (1 / n), geomspace(2, 400, 9), [14, 2.6]),
    "bet": (lambda p, v, c: v * c * p / ((1 - p) * (1 + (c - 1) * p)), linspace(0.02, 0.6, 14), [35, 80]),
    "arrhenius": (lambda T, A, E: A * exp(-E / (8.314 * T)), linspace(290, 360, 10), [4e9, 6.2e4]),
    "antoine": (lambda T, A, B, C: 10 ** (A - B / (C + T)), linspace(5, 95, 19), [8.07, 1730, 233]),
    "vogel": (lambda T, a, B, T0: a + B / (T - T0), linspace(800, 1500, 15), [-2.5, 4400, 520]),
    "planck": (lambda w, a, T: a / w**5 / (exp(1.4388e7 / (w * T)) - 1), linspace(300, 2500, 40), [1e16, 5200]),
    "diode": (lambda v, i, n: i * (exp(v / (0.02585 * n)) - 1), linspace(0.4, 0.7, 16), [2e-9, 1.8]),
    "gaussian": (lambda x, a, m, s, c: a * bell(x, m, s) + c, linspace(640, 680, 80), [900, 656.3, 1.1, 120]),
    "dip": (lambda x, a, m, s, c, d: c + d * x - a * bell(x, m, s), linspace(100, 200, 90), [0.3, 171, 2.5, 1, 1e-3]),
    "lorentzian": (lambda f, a, m, g, c: a * g / pi / ((f - m) ** 2 + g**2) + c, linspace(2.80e9, 2.95e9, 100), [4e6, 2.87e9, 5e6, 0.1]),
    "two peaks": (lambda x, a, m, s, b, n, r: a * bell(x, m, s) + b * bell(x, n, r), linspace(20, 40, 120), [50, 26, 0.7, 30, 31, 1.2]),
    "log-normal": (lambda d, a, m, s: a / d * bell(log(d), m, s), geomspace(5, 900, 35), [4e4, 4.3, 0.45]),
    "gamma variate": (lambda t, k, a, b: k * t**a * exp(-t / b), linspace(0.5, 40, 40), [0.8, 3, 2.8]),
    "edge": (lambda x, a, m, w, c: a * erf((x - m) / w) + c, linspace(-3, 9, 40), [-4, 5.2, 0.6, 7]),
    "tanh": (lambda T, a, b, m, w: a + b * tanh((T - m) / w), linspace(-150, 100, 18), [90, 80, -35, 28]),
    "melting": (lambda T, a, b, H, m: a + b * expit(H / 8.314 * (1 / m - 1 / T)), linspace(293, 363, 36), [-12, 10, 3e5, 331]),
    "sine": (lambda t, a, f, p, c: a * sin(2 * pi * f * t + p) + c, linspace(0, 0.2, 150), [3, 50, 1, 0.4]),
    "period": (lambda t, a, T, p: a * cos(2 * pi * (t - p) / T), 700 * linspace(0, 1, 60) ** 1.3, [55, 83, 20]),
    "ring-down": (lambda t, a, g, w, p: a * exp(-g * t) * cos(w * t + p), linspace(0, 12, 140), [0.2, 0.25, 7.3, -0.8]),
    "rabi": (lambda t, a, w, T, c: a * sin(w * t / 2) ** 2 * exp(-t / T) + c, linspace(0, 2e-6, 90), [0.8, 2e7, 3e-6, 0.05]),
    "malus": (lambda u, a, p, c: a * cos(np.radians(u - p)) ** 2 + c, linspace(0, 350, 36), [420, 37, 12]),
    "slit": (lambda x, a, k, m: a * np.sinc(k * (x - m)) ** 2, linspace(-30, 30, 100), [7, 0.14, 2]),
    "airy": (lambda r, a, k: a * (2 * j1(k * r) / (k * r)) ** 2, linspace(0.1, 25, 50), [4000, 0.45]),
    "resonance": (lambda w, a, r, g: a / sqrt((r**2 - w**2) ** 2 + (g * w) ** 2), linspace(100, 900, 50), [3e5, 440, 45]),
    "low pass": (lambda f, g, c, n: g - 10 * log10(1 + (f / c) ** (2 * n)), geomspace(10, 1e5, 25), [6, 1600, 2]),
    "oral dose": (lambda t, v, a, e: 500 / v * a / (a - e) * (exp(-e * t) - exp(-a * t)), geomspace(0.25, 36, 12), [32, 1.4, 0.09]),
    "theis": (lambda t, T, S: 60 / T * exp1(225 * S / (T * t)), geomspace(1e-4, 1, 25), [460, 2e-4]),
    "genuchten": (lambda h, r, s, a, n: r + (s - r) / (1 + (a * h) ** n) ** (1 - 1 / n), geomspace(1, 1.5e4, 16), [0.07, 0.43, 0.036, 1.56]),
    "rating curve": (lambda h, a, z, b: a * (h - z) ** b, linspace(101.5, 106, 18), [22, 101.1, 1.7]),
    "herschel": (lambda g, y, k, n: y + k * g**n, geomspace(0.1, 1e3, 20), [12, 3.5, 0.45]),
    "carreau": (lambda g, e, s, n: e * (1 + (s * g) ** 2) ** ((n - 1) / 2), geomspace(0.01, 1e3, 22), [4200, 0.8, 0.35]),
    "morse": (lambda r, D, a, e, c: D * (1 - exp(-a * (r - e))) ** 2 + c, linspace(0.5, 3, 22), [4.7, 1.9, 0.74, -31]),
    "lennard-jones": (lambda r, e, s: 4 * e * ((s / r) ** 12 - (s / r) ** 6), linspace(3.3, 8, 25), [0.0104, 3.4]),
    "murnaghan": (lambda V, E, B, P, U: E + B * V / P * ((U / V) ** P / (P - 1) + 1) - U * B / (P - 1), linspace(13, 20, 13), [-56, 0.55, 4.2, 16.5]),
    "curie-weiss": (lambda T, C, m, c: C / (T - m) + c, linspace(60, 300, 25), [1.9, 42, 1e-3]),
    "correlation": (lambda t, n, d, c: c + 1 / n / (1 + t / d) / sqrt(1 + t / (25 * d)), geomspace(1e-6, 1, 50), [7, 3e-4, 1]),
    "ricker": (lambda s, a, b: a * s * exp(-b * s), linspace(500, 3e4, 20), [3.2, 1.1e-4]),
    "nelson-siegel": (lambda t, a, b, c, s: a + (b + c) * (1 - exp(-t / s)) * s / t - c * exp(-t / s), geomspace(0.25, 30, 12), [4.5, -3, 3, 1.8]),
    "variogram": (lambda h, n, s, r: n + s * np.where(h < r, 1.5 * h / r - 0.5 * (h / r) ** 3, 1), linspace(50, 1500, 15), [0.05, 0.6, 900]),
    "broken stick": (lambda x, a, b, c, k: a + b * x + c * np.maximum(x - k, 0), linspace(50, 400, 25), [1, 0.002, 0.05, 270]),
    "cobb-douglas": (lambda X, a, p, q: a * X[:, 0] ** p * (X[:, 1] + 1) ** q, 100 * GRID, [1.2, 0.7, 0.3]),
    "spot": (lambda X, a, u, v, s, c: a * bell(X[:, 0], u, s) * bell(X[:, 1], v, s) + c, np.indices((13, 13)).reshape(2, -1).T + 100.0, [800, 108.3, 104.6, 1.4, 50]),
    "debye": (lambda w, r, s, t: r + s / (1 + 1j * w * t), geomspace(1, 1e6, 25), [20, 250, 2e-3]),
}  # fmt: skip

# In these, other units would change the model itself, or leave its domain.
FIXED_UNITS_OF_X = {"bet", "malus", "log dose", "cobb-douglas"}
FIXED_UNITS_OF_Y = {"low pass"}


def textbook_problems(seed, other_units=False):
    """Yield a name, a model, x, y, and the sum of squares of the best fit near the truth."""
    rng = np.random.default_rng(seed)
    for name, (model, x, truth) in MODELS.items():
        clean = model(x, *truth)
        noise = rng.normal(size=(2, len(x))) * rng.choice([0.003, 0.01, 0.03]) * np.std(clean)
        y = clean + (noise[0] + 1j * noise[1] if np.iscomplexobj(clean) else noise[0])
        with np.errstate(all="ignore"):
            near = least_squares(
                lambda m, f=model, x=x, y=y, size=truth: (
                    np.abs(f(x, *(m * size)) - y) if np.iscomplexobj(y) else f(x, *(m * size)) - y
                ),
                np.ones(len(truth)),
                gtol=None,
            )
        x_unit, y_unit = 10.0 ** rng.choice([-6, -3, -2, 2, 3, 6], 2) if other_units else (1, 1)
        x_unit = 1 if name in FIXED_UNITS_OF_X else x_unit
        y_unit = 1 if name in FIXED_UNITS_OF_Y else y_unit
        yield name, model, x * x_unit, y * y_unit, 2 * near.cost * y_unit**2
