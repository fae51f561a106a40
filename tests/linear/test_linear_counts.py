"""The Poisson loss under a penalty, and a known background."""

import warnings

import numpy as np
import pytest
from linear.test_linear_noise import bell, distance
from numpy.testing import assert_allclose
from scipy import optimize, sparse, special
from scipy.sparse.linalg import aslinearoperator

import skinv
from skinv import TikhonovRegressor
from skinv.operators import Convolution

CELLS = np.linspace(0, 1, 20)
KERNEL = bell(np.linspace(0, 1, 40)[:, None], CELLS, 0.06)
SHAPE = bell(CELLS, 0.35, 0.07) + 0.5 * bell(CELLS, 0.7, 0.06)


def counts_of(peak, background, seed=0):
    truth = SHAPE * peak / (KERNEL @ SHAPE).max()
    return truth, np.random.default_rng(seed).poisson(KERNEL @ truth + background)


def deviance(counts, expected):
    return 2 * special.kl_div(counts, expected)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize(("peak", "background"), [(5, 0.0), (3000, np.linspace(1, 9, 40))])
@pytest.mark.parametrize("method", ["Tikhonov", "MaxEntropy", "TotalVariation"])
def test_the_penalised_deviance_is_least(method, peak, background, form):
    truth, counts = counts_of(peak, background)
    exposure = np.random.default_rng(0).uniform(0.5, 1, 40)
    alpha, options, penalty = {
        "Tikhonov": (0.1 / peak, {"positive": True}, lambda m: m @ m),
        "MaxEntropy": (0.05, {"prior_mean": 2}, lambda m: special.kl_div(m, 2).sum()),
        "TotalVariation": (0.3, {"positive": True, "penalty": "identity"}, np.sum),
    }[method]
    fit = getattr(skinv, f"{method}Regressor")(alpha, loss="poisson", **options)
    fit.fit(form(KERNEL), counts, exposure, background=background)

    def misfit(model):
        return exposure @ deviance(counts, KERNEL @ model + background)

    def cost(model):
        return misfit(model) + alpha * penalty(model)

    given = {"bounds": [(1e-12, None)] * 20, "options": {"ftol": 1e-15, "gtol": 1e-9}}
    peer = optimize.minimize(cost, truth + 0.1, method="L-BFGS-B", jac="3-point", **given)
    assert cost(fit.coef_) < peer.fun * (1 + 1e-6)
    assert fit.misfit_ == pytest.approx(misfit(fit.coef_))
    assert_allclose(fit.predict(KERNEL), KERNEL @ fit.coef_ + background)


@pytest.mark.parametrize("fit_intercept", [False, True])
def test_without_bounds_only_the_expectation_is_kept_from_going_negative(fit_intercept):
    truth, counts = counts_of(30, 0)
    fit = TikhonovRegressor(0.1, loss="poisson", fit_intercept=fit_intercept).fit(KERNEL, counts)
    whole = np.c_[KERNEL, np.full(40, 1.0 * fit_intercept)]

    def cost(x):
        return deviance(counts, np.maximum(whole @ x, 1e-300)).sum() + 0.1 * x[:20] @ x[:20]

    allowed = optimize.LinearConstraint(whole, 0, np.inf)
    options = {"ftol": 1e-14, "maxiter": 500}
    peer = optimize.minimize(cost, np.r_[truth + 1, 0], constraints=allowed, options=options)
    assert fit.predict(KERNEL).min() > -1e-5 and fit.coef_.min() < 0
    assert cost(np.r_[fit.coef_, fit.intercept_]) == pytest.approx(peer.fun, rel=1e-5)


def test_errors_are_those_of_a_generalised_linear_model():
    kernel = np.c_[np.ones(30), np.linspace(0, 1, 30)]
    counts = np.random.default_rng(0).poisson(kernel @ [40, -25])
    fit = TikhonovRegressor(0, loss="poisson").fit(kernel, counts)
    peer = skinv.NewtonInverter(lambda X, m: X @ m, [30, 0], loss="poisson").fit(kernel, counts)
    assert_allclose([fit.coef_, fit.stderr_], [peer.params_, peer.stderr_], rtol=1e-5)
    boot = skinv.BootstrapCI(fit, 100, "parametric", random_state=0)
    assert_allclose(boot.fit(kernel, counts, background=2).stderr_, fit.stderr_, rtol=0.25)


@pytest.mark.parametrize("positive", [False, True])
def test_the_automatic_alpha_is_near_the_best(positive):
    ratios = []
    for seed, peak in enumerate([10, 100, 1000, 10_000] * 2):
        truth, counts = counts_of(peak, 1, seed)
        fit = TikhonovRegressor(loss="poisson", positive=positive).fit(KERNEL, counts, background=1)
        error = distance(fit.coef_, truth)
        with warnings.catch_warnings(action="ignore"):
            alphas = fit.alpha_ * np.logspace(-2, 2, 5)
            fits = (fit.set_params(alpha=a).fit(KERNEL, counts, background=1) for a in alphas)
            ratios.append(error / min(distance(other.coef_, truth) for other in fits))
    assert max(ratios) < 2


def test_a_picture_is_restored_better_than_by_the_best_step_of_richardson_lucy():
    x = np.linspace(-1, 1, 40)
    truth = (3 + 60 * (np.hypot(x[:, None], x) < 0.5) + 40 * bell(x, 0.6, 0.1)[:, None]).ravel()
    line = bell(np.arange(-5, 6), 0, 1.5)
    blur = Convolution(np.outer(line, line) / line.sum() ** 2, (40, 40))
    counts = np.random.default_rng(0).poisson(blur @ truth)
    model, least = np.full(1600, counts.mean()), np.inf
    for _ in range(60):
        model = model * (blur.T @ (counts / (blur @ model)))
        least = min(least, distance(model, truth))
    fit = skinv.TotalVariationRegressor(loss="poisson", isotropic=True)
    assert distance(fit.fit(blur, counts.reshape(40, 40)).coef_, truth) < least
    fit = TikhonovRegressor(1e-2, loss="poisson", penalty="gradient", positive=True).fit(
        blur, counts
    )
    slope = blur.T @ (1 - counts / (blur @ fit.coef_))
    picture = fit.coef_.reshape(40, 40)
    roughness = sum(picture - np.roll(picture, k, axis) for k in (1, -1) for axis in (0, 1))
    assert (
        np.abs(slope + 1e-2 * roughness.ravel())[fit.coef_ > 0].max() < 0.01 * np.abs(slope).max()
    )


def test_em_takes_the_background_into_the_expectation():
    background = np.linspace(20, 50, 40)
    sets = np.column_stack([counts_of(100, scale * background)[1] for scale in (1, 2)])
    both = np.c_[background, 2 * background]
    fit = skinv.MARTRegressor(update="em", stop=None, max_iter=7)
    fit.fit(KERNEL, sets, coef_init=1, background=both)
    for counts, own, found in zip(sets.T, both.T, fit.coef_):
        model = np.ones(20)
        for _ in range(7):
            model = model * (KERNEL.T @ (counts / (KERNEL @ model + own))) / KERNEL.sum(axis=0)
        assert_allclose(found, model)


def test_a_background_serves_only_its_own_rows():
    background = np.linspace(1, 9, 40)
    counts = counts_of(100, background)[1]
    fit = TikhonovRegressor().fit(KERNEL, counts, background=background)
    assert_allclose(fit.coef_, TikhonovRegressor().fit(KERNEL, counts - background).coef_)
    with pytest.raises(ValueError, match="other rows"):
        fit.predict(KERNEL[::-1])
    assert_allclose(fit.predict(KERNEL[:5], background[:5]), fit.predict(KERNEL)[:5])
    fit.fit(KERNEL, counts, background=5)
    assert_allclose(fit.predict(KERNEL[:5]), KERNEL[:5] @ fit.coef_ + 5)


def test_bad_counts_are_refused_or_warned_of():
    counts = counts_of(100, 1)[1]
    fit = TikhonovRegressor(loss="poisson", positive=True)
    for kernel, given, words in [
        (KERNEL, {"y": counts - 5}, "negative"),
        (KERNEL, {"y": counts, "sigma": 1}, "sigma"),
        (KERNEL, {"y": counts, "background": np.ones(3)}, "background has shape"),
        (KERNEL * (np.arange(40) != 15)[:, None], {"y": counts}, "positive expectation"),
    ]:
        with pytest.raises(ValueError, match=words):
            fit.fit(kernel, **given)
    with pytest.warns(skinv.FitWarning, match="raw counts"):
        fit.fit(KERNEL, 30 * counts, background=30)
    with pytest.raises(ValueError, match="MARTRegressor"):
        skinv.ConjugateGradientRegressor(loss="poisson").fit(KERNEL, counts)
