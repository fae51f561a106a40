"""The rules that choose alpha."""

import numpy as np
import pytest
from linear.test_tikhonov import ORDERS, normal_equations, smoothing_problem
from numpy.testing import assert_allclose
from public_data import NIST_LINEAR, australia, data_path, nist_linear
from scipy import sparse
from sklearn.datasets import load_diabetes
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import cross_val_score

from skinv import FitWarning, TikhonovRegressor, TruncatedSVDRegressor
from skinv.operators import difference

RULES = ["auto", "discrepancy", "lcurve", "gcv"]


def varied_problems(n):
    """From mildly to severely ill-posed kernels, with smooth and rough models."""
    s, t, rng = (
        (np.arange(n)[:, None] + 0.5) / n,
        (np.arange(n) + 0.5) / n,
        np.random.default_rng(n),
    )
    kernels = [1.0 * (t <= s), (t <= s) / np.sqrt(np.abs(s - t) + 0.5 / n), np.exp(-10 * s * t)]
    kernels += [np.exp(-(((s - t) / width) ** 2)) for width in (1.5 / n, 0.1)]
    for K in kernels:
        for truth in (
            np.sin(np.pi * t),
            1 + t**2,
            1.0 * (abs(t - 0.4) < 0.15),
            rng.normal(size=n).cumsum(),
        ):
            for level in (1e-3, 1e-2, 1e-1):
                clean = K @ truth
                yield K, clean + level * np.sqrt(np.mean(clean**2)) * rng.normal(size=n), truth


def least_error(K, d, truth, L):
    alphas = np.linalg.norm(K, 2) ** 2 * np.logspace(-13, 6, 60)
    return min(np.linalg.norm(normal_equations(K, d, L, alpha)[0] - truth) for alpha in alphas)


@pytest.mark.filterwarnings("ignore:The best alpha is at the upper end", "ignore:The data cannot")
@pytest.mark.parametrize(
    ("penalty", "form"),
    [("identity", sparse.csr_array), ("gradient", np.asarray), ("curvature", np.asarray)],
)
def test_auto_is_near_the_best_alpha(penalty, form):
    L, ratios = difference(70, ORDERS[penalty]).toarray(), []
    for K, d, truth in varied_problems(70):
        error = np.linalg.norm(TikhonovRegressor(penalty=penalty).fit(form(K), d).coef_ - truth)
        ratios.append(error / least_error(K, d, truth, L))
    assert np.mean(np.array(ratios) < 2) >= 0.9
    assert max(ratios) < 10


def test_auto_on_ordinary_regression():
    X, y = load_diabetes(return_X_y=True)
    scores = [
        cross_val_score(e, X, y).mean() for e in (TikhonovRegressor(fit_intercept=True), RidgeCV())
    ]
    assert scores[0] > scores[1] - 0.02


def test_auto_leaves_exact_data_alone():
    K = np.random.default_rng(0).normal(size=(12, 4))
    for rows in (12, 4):
        assert_allclose(
            TikhonovRegressor().fit(K[:rows], K[:rows] @ [1, 2, 3, 4]).coef_, [1, 2, 3, 4], 1e-3
        )


@pytest.mark.parametrize("positive", [False, True])
def test_discrepancy_meets_its_target(positive):
    K, d, _ = smoothing_problem()
    fit = TikhonovRegressor("discrepancy", discrepancy_factor=1, positive=positive).fit(
        K, d, sigma=0.01
    )
    assert np.sum((fit.predict(K) - d) ** 2) / 1e-4 == pytest.approx(40, rel=0.01)


def test_gcv_and_corner_match_brute_force():
    K, d, _ = smoothing_problem()
    alphas = np.logspace(-5, -2, 400)
    models, inverses = zip(*(normal_equations(K, d, np.eye(30), alpha) for alpha in alphas))
    residual = np.linalg.norm(np.array(models) @ K.T - d, axis=1)
    gcv = residual / [40 - np.trace(K @ inverse) for inverse in inverses]
    dx, dy = np.gradient(np.log([residual, np.linalg.norm(models, axis=1)]), axis=1)
    curvature = (dx * np.gradient(dy) - dy * np.gradient(dx)) / np.hypot(dx, dy) ** 3
    for rule, best in (("gcv", gcv.argmin()), ("lcurve", curvature.argmax())):
        fit = TikhonovRegressor(rule).fit(K, d)
        assert fit.alpha_ == pytest.approx(alphas[best], rel=0.03)
    curve = fit.rule_curve("lcurve")
    assert np.interp(fit.alpha_, curve.alphas, curve.criterion) == pytest.approx(
        curvature.max(), 0.05
    )


@pytest.mark.parametrize("method", [TikhonovRegressor, TruncatedSVDRegressor])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("rule", RULES)
def test_rules_do_not_depend_on_units(method, form, rule):
    K, d, truth = smoothing_problem()
    model = method(rule).fit(form(K), d).coef_
    assert np.linalg.norm(model - truth) < 0.5 * np.linalg.norm(truth)
    for kernel, data in ((1e6, 1), (1e-6, 1), (1, 1e6), (1, 1e-6)):
        assert_allclose(
            method(rule).fit(form(kernel * K), data * d).coef_ * kernel / data, model, atol=1e-5
        )


TALL = np.random.default_rng(0).normal(size=(30, 3))
NOISE = np.random.default_rng(1).normal(0, 0.01, 30)


@pytest.mark.parametrize(
    ("rule", "K", "noise", "sigma", "message"),
    [
        ("lcurve", TALL, NOISE, None, "no corner"),
        ("gcv", np.eye(3), 0, None, "flat"),
        ("gcv", TALL, 0, None, "lower end"),
        ("discrepancy", TALL, NOISE, 1e-4, "no root"),
        ("auto", np.eye(3), 0, None, "cannot be told from noise"),
        ("auto", TALL, NOISE, 1e-4, "times as much as sigma"),
    ],
)
def test_a_rule_without_an_answer_says_so(rule, K, noise, sigma, message):
    with pytest.warns(FitWarning) as caught:
        fit = TikhonovRegressor(rule).fit(K, K @ [1, 2, 3] + noise, sigma=sigma)
    assert message in str(caught[0].message)
    assert_allclose(fit.coef_, [1, 2, 3], atol=0.01)


def test_data_within_their_noise_give_the_prior():
    with pytest.warns(FitWarning, match="no root.*too large"):
        fit = TikhonovRegressor("discrepancy", prior_mean=0.001).fit(TALL, NOISE, sigma=1)
    assert_allclose(fit.coef_, 0.001, rtol=1e-5)


@pytest.mark.parametrize("name", NIST_LINEAR)
def test_nist_linear(name):
    K, y, params, stderr = nist_linear(name)
    fit = TikhonovRegressor(0).fit(K, y)
    assert_allclose(fit.coef_, params, rtol=1e-5 if name in ("Wampler4", "Wampler5") else 1e-7)
    assert_allclose(fit.stderr_, stderr, rtol=1e-5, atol=1e-9 * (not stderr.any()))


def test_australia():
    K, d, roughness, published = australia()
    assert_allclose(TikhonovRegressor(0.015**2, penalty=roughness).fit(K, d).coef_, published, 0.01)
    held = np.random.default_rng(1).random(len(d)) < 0.2
    fit = TikhonovRegressor(penalty=roughness).fit(K[~held], d[~held])
    assert np.sqrt(np.mean((fit.predict(K[held]) - d[held]) ** 2)) < 7.5e-6


def test_sandstone():
    t, _, real, imaginary = np.loadtxt(
        data_path("nmr_sandstone", "CPMG_bunter.txt"), skiprows=168
    ).T
    echoes = real + 1j * imaginary
    signal, T2 = (echoes * np.exp(-1j * np.angle(echoes[:50].sum()))).real, np.logspace(-2, 4, 121)
    share = TikhonovRegressor(positive=True).fit(np.exp(-t[:, None] / T2), signal).coef_
    assert np.exp(share @ np.log(T2) / share.sum()) == pytest.approx(12.777, rel=0.03)


@pytest.mark.filterwarnings("ignore::skinv.FitWarning")
@pytest.mark.parametrize("sigma", [None, 0.1])
@pytest.mark.parametrize("noise_model", ["auto", "white"])
@pytest.mark.parametrize("is_table", [False, True])
def test_many_targets_get_the_alphas_of_single_fits(is_table, noise_model, sigma):
    rng = np.random.default_rng(0)
    t = np.linspace(0, 1, 25)
    kernel = np.exp(-((np.linspace(0, 1, 60)[:, None] - t) ** 2) / 0.01)
    kernel = rng.normal(size=(60, 25)) if is_table else kernel
    clean = kernel @ (rng.normal(size=(25, 67)).cumsum(axis=0) * np.logspace(-2, 3, 67))
    targets = clean + 0.1 * rng.normal(size=clean.shape) * np.where(np.arange(67) == 40, clean, 1)
    estimator = TikhonovRegressor(noise_model=noise_model)
    many = vars(estimator.fit(kernel, targets, sigma=sigma)).copy()
    for column in (0, 20, 40, 63, 64, 66):
        estimator.fit(kernel, targets[:, column], sigma=sigma)
        assert many["noise_model_"][column] == estimator.noise_model_
        for name in ("alpha_", "noise_level_", "coef_"):
            assert_allclose(many[name][column], getattr(estimator, name), rtol=1e-6)
