"""Published estimation problems for differential equations, with the least misfit known."""

from types import SimpleNamespace

import numpy as np
from public_data import data_path

from skinv.models import ODE


def _problem(model, name, least, bounds=None):
    table = np.loadtxt(data_path("kinetics", f"{name}.csv"), delimiter=",", skiprows=1)
    return SimpleNamespace(model=model, t=table[:, 0], y=table[:, 1:], least=least, bounds=bounds)


def pinene():
    def isomerisation(t, y, k1, k2, k3, k4, k5):
        dimerising = k4 * y[2] - k5 * y[4]
        lost = k3 * y[2]
        return [-(k1 + k2) * y[0], k1 * y[0], k2 * y[0] - lost - dimerising, lost, dimerising]

    return _problem(ODE(isomerisation, [100, 0, 0, 0, 0]), "pinene", 19.8721)


def gas_oil():
    def cracking(t, y, k1, k2, k3):
        oil, petrol = y
        return [-(k1 + k3) * oil**2, k1 * oil**2 - k2 * petrol]

    return _problem(ODE(cracking, [1, 0]), "gasoil", 5.2366e-3)


def methanol():
    def conversion(t, y, k1, k2, k3, k4, k5):
        oxygenates, olefins, _ = y
        carbene = k1 * oxygenates / ((k2 + k5) * oxygenates + olefins)
        return [
            carbene * olefins - (2 * k2 + k3 + k4) * oxygenates,
            carbene * (k2 * oxygenates - olefins) + k3 * oxygenates,
            carbene * (olefins + k5 * oxygenates) + k4 * oxygenates,
        ]

    return _problem(ODE(conversion, [1, 0, 0]), "methanol", 9.02229e-3, bounds=(0, None))


def influenza():
    """Boys in bed at an English boarding school (British Medical Journal 1978, 1:587)."""

    def sir(t, y, beta, gamma):
        infections, recoveries = beta * y[0] * y[1], gamma * y[1]
        return [-infections, infections - recoveries, recoveries]

    in_bed = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4.0])
    model = ODE(sir, [762, 1, 0], observe=1)
    return SimpleNamespace(model=model, t=np.arange(1.0, 15), y=in_bed, least=4121.94, bounds=None)


WITH_NO_START = [pinene, gas_oil, methanol, influenza]


def _stat5(t, y, epo_decay, export_mixed, export_pure, import_mixed, import_pure, phosphorylation):
    a, b, ab, aa, bb, nuclear_aa, nuclear_ab, nuclear_bb = y
    rate = 1.25e-7 * np.exp(-epo_decay * t) * phosphorylation
    volumes = 0.45 / 1.4
    out_aa, out_bb = export_pure * nuclear_aa, export_pure * nuclear_bb
    out_ab = export_mixed * nuclear_ab
    return [
        volumes * (2 * out_aa + out_ab) - rate * a * (2 * a + b),
        volumes * (2 * out_bb + out_ab) - rate * b * (2 * b + a),
        rate * a * b - import_mixed * ab,
        rate * a * a - import_pure * aa,
        rate * b * b - import_pure * bb,
        import_pure * aa / volumes - out_aa,
        import_mixed * ab / volumes - out_ab,
        import_pure * bb / volumes - out_bb,
    ]


def _stat5_percentages(y):
    a, b, ab, aa, bb = y[:5]
    total_a = ab + 0.107 * (a + 2 * aa)
    total_b = ab + 0.893 * (b + 2 * bb)
    shares = (ab + 0.214 * aa) / total_a, (ab + 1.786 * bb) / total_b, total_a / (total_a + total_b)
    return [100 * share for share in shares]


def boehm():
    """Dimers of STAT5 (Boehm et al. 2014), a stiff system. `near` is a good start."""
    import pandas

    table = pandas.read_csv(data_path("kinetics", "boehm.csv"))
    wide = table.pivot(index="t", columns="observable", values="value")
    return SimpleNamespace(
        model=ODE(_stat5, [207.6 * 0.693, 207.6 * 0.307] + [0] * 6, _stat5_percentages),
        t=wide.index.to_numpy(),
        y=wide.to_numpy(),
        sigma=np.array([3.852612, 6.591478, 3.152713]),
        least=47.9765,
        bounds=(1e-5, 1e5),
        near=[0.04, 1.3e-5, 0.004, 0.023, 78000, 11000],
    )
