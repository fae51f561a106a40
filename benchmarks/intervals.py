"""Print how often 95% intervals hold the truth, and how often a sound fit is warned of."""

import sys
import warnings
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import skinv

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from common import TRUTH, T, decay
from textbook_models import MODELS

N_FITS, SIGMA = 500, 0.03
WEIGHT = np.random.default_rng(0).permutation(np.geomspace(0.2, 5, len(T)))
COLUMNS = [
    (known, weighted, spoilt)
    for spoilt in (False, True)
    for weighted in (False, True)
    for known in (False, True)
]


def gaussian(y, predicted):
    return ((y - predicted) / SIGMA) ** 2


def wald(loss, known, weighted, spoilt):
    """With outliers, one point in ten has ten times the noise."""
    if loss in ("poisson", gaussian) and (known or spoilt):
        return ""
    rng, weight = np.random.default_rng(1), WEIGHT if weighted else np.ones(len(T))
    truth, held, warned = TRUTH * [20, 1, 20] if loss == "poisson" else TRUTH, [], []
    for _ in range(N_FITS):
        size = SIGMA / np.sqrt(weight) * np.where(spoilt * rng.random(len(T)) > 0.9, 10, 1)
        clean = decay(T, *truth)
        y = rng.poisson(weight * clean) / weight if loss == "poisson" else rng.normal(clean, size)
        fit = skinv.NewtonInverter(decay, truth, loss=loss)
        low, high = (
            fit.fit(T, y, weight if weighted else None, SIGMA if known else None).conf_int().T
        )
        held.append((low < truth) & (truth < high))
        warned.append(not fit.trusted_)
    return f"{np.mean(held):.1%}" + f" ({np.mean(warned):.0%} warn)" * bool(
        np.mean(warned) >= 0.005
    )


def eight_points(scheme, method):
    rng, t, held = np.random.default_rng(2), np.linspace(0, 4, 8), []
    for seed in range(N_FITS):
        boot = skinv.BootstrapCI(
            skinv.NewtonInverter(decay, TRUTH), 999, scheme, method, random_state=seed
        )
        low, high = boot.fit(t, rng.normal(decay(t, *TRUTH), SIGMA)).conf_int().T
        held.append((low < TRUTH) & (high > TRUTH))
    return f"{np.mean(held):.1%}"


def false_alarms():
    """Every textbook model with no start, in turn with and without its true sigma."""
    rng, warned = np.random.default_rng(3), []
    for draw in range(10):
        for model, x, truth in MODELS.values():
            clean = model(x, *truth)
            sigma = np.std(clean) * (0.003, 0.01, 0.03)[draw % 3]
            noise = rng.normal(0, sigma, (2, len(x)))
            y = clean + noise[0] + (1j * noise[1] if np.iscomplexobj(clean) else 0)
            fit = skinv.NewtonInverter(model).fit(x, y, sigma=sigma if draw % 2 else None)
            warned.append(not fit.trusted_)
    return f"{sum(warned)} of {len(warned)} sound fits are warned of."


def print_table(header, rows):
    print("", "| " + " | ".join(header) + " |", "|---" * len(header) + "|", sep="\n")
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        names = [
            ", ".join(np.compress(c, ["sigma", "weights", "outliers"])) or "plain" for c in COLUMNS
        ]
        losses = ["squared", "huber", "soft_l1", "cauchy", "absolute", "poisson", gaussian]
        print_table(
            ["loss", *names],
            (
                ["callable" if callable(loss) else loss, *(wald(loss, *c) for c in COLUMNS)]
                for loss in losses
            ),
        )
        methods, schemes = (
            ["percentile", "bca", "studentized"],
            ["pairs", "residual", "wild", "parametric"],
        )
        print_table(
            ["8 points", *methods], ([s, *(eight_points(s, m) for m in methods)] for s in schemes)
        )
        print("", false_alarms(), sep="\n")
