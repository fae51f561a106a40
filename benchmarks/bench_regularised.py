"""Many targets, constraints and counts, against scikit-learn, SciPy and scikit-image."""

import numpy as np
from harness import Row, peak_megabytes, race
from scipy.optimize import LinearConstraint, minimize
from skimage import data, restoration
from sklearn.linear_model import RidgeCV

from skinv import NewtonInverter, TikhonovRegressor, TotalVariationRegressor
from skinv.operators import Convolution


def bell(x, centre, width):
    return np.exp(-0.5 * ((x - centre) / width) ** 2)


def _targets_row(task, kernel, truth, repeats):
    clean = kernel @ truth
    y = clean + 0.1 * clean.std() * np.random.default_rng(2).normal(size=clean.shape)
    ridge = RidgeCV(np.logspace(-3, 3, 30), fit_intercept=False, alpha_per_target=True)

    def ours():
        return TikhonovRegressor().fit(kernel, y)

    (mine, peer), fits = race(ours, lambda: ridge.fit(kernel, y), repeats=repeats)
    errors = [np.linalg.norm(fit.coef_.T - truth) / np.linalg.norm(truth) for fit in fits]
    accuracy = "model error {:.3f}; the peer {:.3f}".format(*errors)
    return Row(task, "RidgeCV, 30 alphas", peer / mine, accuracy, peak_megabytes(ours))


def many_targets():
    rng = np.random.default_rng(0)
    table, truth = rng.normal(size=(100, 30)), rng.normal(size=(30, 1000))
    yield _targets_row("1,000 targets on a table", table, truth, 3)
    yield _targets_row("one target on a table", table, truth[:, 0], 30)
    blur = bell(np.linspace(0, 1, 100)[:, None], np.linspace(0, 1, 30), 0.05)
    yield _targets_row("200 targets on a blur", blur, truth[:, :200].cumsum(axis=0), 1)


def _constrained_row(task, ours, cost, gradient, start, constraints):
    def theirs():
        given = {"jac": gradient, "constraints": constraints, "options": {"ftol": 1e-12}}
        return minimize(cost, start, method="SLSQP", **given)

    (mine, peer), (fit, found) = race(ours, theirs, repeats=5)
    accuracy = f"objective {cost(fit.params_) / found.fun:.7f} times the peer's"
    return Row(task, "SLSQP", peer / mine, accuracy, peak_megabytes(ours))


def constrained():
    rng = np.random.default_rng(0)
    t = np.linspace(0, 1, 100)
    kernel = bell(t[:, None], t, 0.05)
    truth = np.clip(4 * t - 1.5, 0, 1) / 50
    y = kernel @ truth + rng.normal(0, 0.005, 100)
    limits = [LinearConstraint(np.ones(100), 1, 1), LinearConstraint(np.diff(np.eye(100)).T, 0)]
    yield _constrained_row(
        "100 rising cells that sum to 1",
        lambda: TikhonovRegressor(0.1, constraints=limits).fit(kernel, y),
        lambda m: np.sum((kernel @ m - y) ** 2) + 0.1 * m @ m,
        lambda m: 2 * kernel.T @ (kernel @ m - y) + 0.2 * m,
        np.full(100, 0.01),
        limits,
    )

    def decays(t, a, k, b, rate):
        return a * np.exp(-k * t) + b * np.exp(-rate * t)

    curve = decays(6 * t, 2, 0.4, 1, 1.5) + rng.normal(0, 0.02, 100)
    rules = [LinearConstraint([1, 0, 1, 0], 2.95, 2.95), LinearConstraint([0, -5, 0, 1], 0)]
    start = [1.5, 0.3, 1.45, 3]
    yield _constrained_row(
        "two decays under two constraints",
        lambda: NewtonInverter(decays, start, constraints=rules).fit(6 * t, curve),
        lambda p: np.sum((decays(6 * t, *p) - curve) ** 2),
        None,
        start,
        rules,
    )


def _counts_row(estimator, peak):
    truth = data.camera()[::4, ::4] / 255 * peak
    psf = np.outer(*[bell(np.arange(-5, 6), 0, 1.5)] * 2)
    psf /= psf.sum()
    blur = Convolution(psf, truth.shape, boundary="reflect")
    counts = np.random.default_rng(0).poisson(blur @ truth.ravel()).reshape(truth.shape)

    def error(model):
        # The peer takes the scene to be dark beyond the edges, so those do not count.
        inner = np.s_[10:-10, 10:-10]
        gap = model.reshape(truth.shape) - truth
        return np.linalg.norm(gap[inner]) / np.linalg.norm(truth[inner])

    def theirs():
        steps = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
        return min(error(restoration.richardson_lucy(1.0 * counts, psf, n, False)) for n in steps)

    (mine, peer), (fit, least) = race(lambda: estimator.fit(blur, counts), theirs, repeats=1)
    task = f"128 x 128 counts up to {peak}, {type(estimator).__name__}"
    accuracy = f"model error {error(fit.coef_):.4f}; the peer's best step {least:.4f}"
    return Row(task, "12 runs of Richardson-Lucy", peer / mine, accuracy, np.nan)


def counts():
    for peak in (30, 1000):
        yield _counts_row(
            TikhonovRegressor(loss="poisson", penalty="gradient", positive=True), peak
        )
        yield _counts_row(TotalVariationRegressor(loss="poisson", isotropic=True), peak)
