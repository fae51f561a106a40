"""Nonlinear problems with many unknowns, for the tests and the benchmarks."""

from types import SimpleNamespace

import numpy as np
from public_data import data_path
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from skinv.operators import Convolution

THICKNESS = np.diff(np.r_[0, np.geomspace(5, 2e5, 49)])


def sounding(frequency, m):
    """Log apparent resistivity and phase over 50 layers whose log resistivities are m."""
    omega_mu = 8e-7 * np.pi**2 * frequency
    impedance = np.sqrt(1j * omega_mu * 10.0 ** m[-1])
    for level, thickness in zip(m[-2::-1], THICKNESS[::-1]):
        own = np.sqrt(1j * omega_mu * 10.0**level)
        tanh = np.tanh(own * thickness / 10.0**level)
        impedance = own * (impedance + own * tanh) / (own + impedance * tanh)
    return np.stack(
        [np.log10(np.abs(impedance) ** 2 / omega_mu), np.angle(impedance, deg=True)], -1
    )


def measured_sounding():
    table = np.loadtxt(data_path("mt_sounding", "16-A_KN2.dat"), skiprows=1)
    frequency, rho, rho_error, phase, phase_error = table.T
    sigma = np.c_[np.maximum(rho_error / rho, 0.05) / np.log(10), np.maximum(phase_error, 1.4324)]
    return frequency, np.c_[np.log10(rho), phase], sigma


def _bumps(rng, z):
    return sum(
        rng.uniform(-1, 1)
        * np.exp(-(((z - rng.uniform(0.15, 0.85)) / rng.uniform(0.08, 0.25)) ** 2))
        for _ in range(3)
    )


def ill_posed(name, seed):
    """With a smooth random truth, and a noise level between 0.3% and 3%."""
    rng, z, x = np.random.default_rng(seed), np.linspace(0, 1, 50), np.linspace(0, 1, 70)
    blur, jac, level = np.exp(-(((x[:, None] - z) / 0.07) ** 2)) / 6, None, 0.0
    if name == "log blur":
        model, jac = (lambda X, m: blur @ np.exp(m)), (lambda X, m: blur * np.exp(m))
    elif name == "absorption":
        paths = (z <= x[:, None]) / 25
        model, level = (lambda X, m: np.exp(-paths @ m)), 1.0
    elif name == "basin gravity":
        offsets, level = (x[:, None] - z) ** 2, 1.5

        def model(X, m):
            return np.log1p((0.1 * m) ** 2 / (offsets + 1e-3)).mean(axis=1)

        def jac(X, m):
            return 0.02 * m / (offsets + 1e-3 + (0.1 * m) ** 2) / 50
    else:
        model, x, level = sounding, np.geomspace(1e-3, 1e4, 35), 2.0
    truth = level + _bumps(rng, z) * (0.5 if name in ("absorption", "basin gravity") else 1)
    unit = [0.03, 1] if model is sounding else 1.0
    clean = model(x, truth) / unit
    y = clean + rng.normal(0, 10 ** rng.uniform(-2.5, -1.5) * np.std(clean) * 3, clean.shape)
    forward = (lambda X, m: sounding(X, m) / unit) if model is sounding else model
    return SimpleNamespace(
        forward=forward, jac=jac, x=x, y=y, truth=truth, start=np.full(50, level)
    )


ILL_POSED = ["log blur", "absorption", "basin gravity", "sounding"]


def log_image(side, seed=0):
    """The logarithm of a scene, seen through a blur. Its Jacobian is an operator."""
    rng, axis = np.random.default_rng(seed), np.linspace(0, 1, side)
    truth = sum(np.outer(_bumps(rng, axis), _bumps(rng, axis)) for _ in range(3))
    truth = (truth + 0.7 * (np.hypot(axis[:, None] - 0.4, axis - 0.6) < 0.15)).ravel()
    bell = np.exp(-0.5 * (np.arange(-6, 7) / 2) ** 2)
    blur = Convolution(np.outer(bell, bell) / bell.sum() ** 2, (side, side))

    def forward(X, m):
        return blur @ np.exp(m)

    def jac(X, m):
        scene = np.exp(m)
        return LinearOperator(
            blur.shape,
            lambda v: blur @ (scene * v.ravel()),
            lambda v: scene * (blur.T @ v.ravel()),
            dtype=float,
        )

    x = np.zeros(side**2)
    y = forward(x, truth) + rng.normal(0, 0.02, side**2)
    return SimpleNamespace(forward=forward, jac=jac, x=x, y=y, truth=truth, start=np.zeros(side**2))


def earthquakes(n_events, n_stations=30, picks=12, seed=0):
    """Each event's place and time, and a delay for every station but the first, from arrivals."""
    rng = np.random.default_rng(seed)
    stations = np.c_[rng.uniform(-50, 50, (n_stations, 2)), np.zeros(n_stations)]
    events = rng.uniform([-30, -30, 8, -1], [30, 30, 25, 1], (n_events, 4))
    event = np.arange(n_events).repeat(picks)
    station = np.argsort(rng.random((n_events, n_stations)), axis=1)[:, :picks].ravel()
    truth = np.r_[events.ravel(), rng.normal(0, 0.1, n_stations - 1)]
    rows = np.r_[np.arange(len(event)).repeat(4), np.flatnonzero(station)]
    columns = np.r_[
        (4 * event[:, None] + np.arange(4)).ravel(), 4 * n_events + station[station > 0] - 1
    ]

    def rays(m):
        own = m[: 4 * n_events].reshape(-1, 4)[event]
        path = own[:, :3] - stations[station]
        return path, np.sqrt((path**2).sum(axis=1)), own[:, 3]

    def forward(X, m):
        _, length, time = rays(m)
        return time + length / 6 + np.r_[0, m[4 * n_events :]][station]

    def jac(X, m):
        path, length, _ = rays(m)
        entries = np.c_[path / (6 * length[:, None]), np.ones(len(event))].ravel()
        return sparse.csr_array(
            (np.r_[entries, np.ones(len(rows) - len(entries))], (rows, columns))
        )

    start = np.r_[
        (events + rng.normal(0, [3, 3, 2, 0.5], events.shape)).ravel(), np.zeros(n_stations - 1)
    ]
    y, pattern = forward(None, truth) + rng.normal(0, 0.02, len(event)), jac(None, start) != 0
    return SimpleNamespace(
        forward=forward, jac=jac, x=event, y=y, truth=truth, start=start, pattern=pattern
    )
