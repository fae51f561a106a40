"""Batches of a decay, each with one more feature, against a plain curve_fit loop."""

from functools import partial

import numpy as np
from bench_traced import compiling, looped
from harness import Row, race

from skinv import BatchInverter, GaussianPrior, NewtonInverter

T = np.linspace(0, 10, 40)
TRUTH = [2.0, 2.0, 0.5]
LOOPED_SETS = 500
SINGLE_FITS = 20


def decay(t, height, lifetime, floor):
    return height * np.exp(-t / lifetime) + floor


def decay_and_product(t, height, lifetime, floor):
    return np.column_stack(
        [decay(t, height, lifetime, floor), height - decay(t, height, lifetime, 0)]
    )


def circuit(t, height, lifetime, floor):
    return floor + height / (1 + 1j * t * lifetime)


def _cases(count):
    """Name, model, points, typical truth and sets; the estimator's and the batch's arguments."""
    rng = np.random.default_rng(0)

    def clean(model=decay, t=T, truth=TRUTH):
        truths = np.multiply(truth, rng.uniform(0.85, 1.15, (count, 3)))
        return np.array([model(t, *own) for own in truths])

    def noisy(model=decay):
        curves = clean(model)
        return curves + rng.normal(0, 0.02, curves.view(float).shape).view(curves.dtype)

    sets = noisy()
    plain = decay, T, TRUTH
    gappy = np.ma.array(sets, mask=rng.random(sets.shape) < 0.05)
    prior = GaussianPrior({"lifetime": 2}, {"lifetime": 0.1})
    yield "nothing more", *plain, sets, {}, {}
    yield "weights", *plain, sets, {}, {"sample_weight": rng.uniform(0.5, 2, len(T))}
    yield "5% masked", *plain, gappy, {}, {}
    yield "half of the sets on a bound", *plain, sets, {"bounds": {"floor": (0.5, 1)}}, {}
    yield "a prior", *plain, sets, {"prior": prior}, {"sigma": 0.02}
    yield "two responses", decay_and_product, T, TRUTH, noisy(decay_and_product), {}, {}
    yield "complex data", circuit, T, TRUTH, noisy(circuit), {}, {}
    yield "fitted noise", *plain, sets, {"noise_model": "relative"}, {}
    for loss in ("soft_l1", "cauchy", "absolute"):
        yield f"the {loss} loss", *plain, sets, {"loss": loss}, {}

    chances = [0.7, 2.0, 0.1]
    shares = rng.binomial(50, clean(truth=chances)) / 50
    trials = {"sample_weight": np.full(len(T), 50)}
    yield "the binomial loss", decay, T, chances, shares, {"loss": "binomial"}, trials

    bins, counts = np.linspace(0, 10, 64), {"loss": "poisson"}
    bright, faint = [200, 2.0, 5], [30, 2.0, 0.3]
    yield (
        "counts in 64 bins",
        decay,
        bins,
        bright,
        rng.poisson(clean(t=bins, truth=bright)),
        counts,
        {},
    )
    few = decay, bins, faint, rng.poisson(clean(t=bins, truth=faint))
    yield "faint counts, bounded", *few, counts | {"bounds": (0, None)}, {}
    yield "faint counts, unbounded", *few, counts, {}


def _real(values):
    return np.ravel(values).view(float) if np.iscomplexobj(values) else np.ravel(values)


def _rows(wish, count):
    for name, model, t, truth, sets, options, given in _cases(count):
        inner = NewtonInverter(model, truth, **options)
        # The peer gets every datum, and takes flat real values only.
        flat = model if model is decay else lambda *point, model=model: _real(model(*point))
        some = [_real(row) for row in np.asarray(sets[:LOOPED_SETS])]
        with compiling(wish):
            ours = partial(BatchInverter(inner, t, **given).fit, sets)
            (mine, peer), (fit, _) = race(ours, partial(looped, flat, t, some, truth))
        with compiling("never"):
            singles = [inner.fit(t, row, **given).params_ for row in sets[:SINGLE_FITS]]
        gap = np.max(np.abs(fit.params_[:SINGLE_FITS] - singles) / fit.stderr_[:SINGLE_FITS])
        note = f"within {gap:.0e} std. errors; {1 - fit.converged_.mean():.2%} failed"
        task = f"{count:,} decays, {name}, {fit.evaluation_}"
        yield Row(task, "curve_fit loop", peer / LOOPED_SETS * count / mine, note, np.nan)


def numpy_alone():
    yield from _rows("never", 10_000)


def compiled():
    yield from _rows("always", 40_000)
