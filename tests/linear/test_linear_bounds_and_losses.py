"""Linear fits within bounds and under robust losses, and their errors."""

import numpy as np
import pytest
from linear.test_linear_noise import bell, decays, distance
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.sparse.linalg import aslinearoperator

import skinv
from skinv import TikhonovRegressor
from skinv.operators import difference


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("penalty", ["identity", "gradient"])
def test_many_bounded_cells(form, penalty):
    t = np.linspace(0, 1, 200)
    kernel, truth = bell(t[::2, None], t, 0.05), 1.0 * (abs(t - 0.5) < 0.2)
    data = kernel @ truth + np.random.default_rng(0).normal(0, 0.05, 100)
    low, high = np.where(t < 0.1, -np.inf, 0), np.where(t > 0.95, 1e-3, 1)
    rows = np.vstack([kernel, 0.1 * difference(200, int(penalty == "gradient")).toarray()])
    peer = optimize.lsq_linear(
        rows, np.r_[data, np.zeros(len(rows) - 100)], (low, high), "bvls", 1e-14
    )
    fit = TikhonovRegressor(0.01, penalty=penalty, bounds=(low, high)).fit(form(kernel), data)
    assert_allclose(fit.coef_, peer.x, atol=1e-4)
    assert (fit.coef_ >= low).all() and fit.coef_.max() == 1


@pytest.mark.parametrize("name", ["Landweber", "SteepestDescent", "Kaczmarz", "TotalVariation"])
def test_other_methods_keep_within_bounds(name):
    t = np.linspace(0, 1, 60)
    kernel, truth = bell(t[:, None], t, 0.04), 1.0 * (abs(t - 0.5) < 0.2)
    data = kernel @ truth + np.random.default_rng(0).normal(0, 0.1, 60)
    model = getattr(skinv, f"{name}Regressor")(bounds=(0, 1)).fit(kernel, data).coef_
    assert model.min() >= 0 and model.max() <= 1 and distance(model, truth) < 0.2


@pytest.mark.parametrize("method", [skinv.TruncatedSVDRegressor, skinv.MARTRegressor])
def test_bounds_are_refused_by_name(method):
    with pytest.raises(ValueError, match="bounds"):
        method(bounds=(0, 1)).fit(np.eye(3), np.ones(3))


@pytest.mark.parametrize("loss", ["huber", "cauchy", "absolute"])
@pytest.mark.parametrize("sigma", [None, 0.02])
def test_automatic_alpha_with_outliers(loss, sigma):
    (kernel, truth), rng = decays(), np.random.default_rng(0)
    clean = kernel @ truth + rng.normal(0, 0.02, 200)
    data = clean + 30 * (np.arange(200) % 11 == 5)
    fit, plain = (
        TikhonovRegressor(loss=loss).fit(kernel, data, sigma=sigma),
        TikhonovRegressor().fit(kernel, clean),
    )
    assert distance(fit.coef_, truth) < 1.6 * distance(plain.coef_, truth)
    assert 0.4 < np.median(fit.stderr_ / plain.stderr_) < 2.5


def test_least_absolute_deviations():
    rng = np.random.default_rng(0)
    kernel, data = rng.normal(size=(30, 3)), rng.standard_cauchy(30)
    dual = optimize.linprog(-data, A_eq=kernel.T, b_eq=np.zeros(3), bounds=(-1, 1))
    fit = TikhonovRegressor(0, loss="absolute").fit(kernel, data)
    assert fit.misfit_ == pytest.approx(-2 * dual.fun, rel=1e-4)


def test_errors_under_a_constraint_are_the_scatter():
    (kernel, truth), rng = decays(), np.random.default_rng(0)
    sets = (kernel @ truth)[:, None] + rng.normal(0, 0.02, (200, 300))
    scatter = TikhonovRegressor(10, positive=True).fit(kernel, sets, sigma=0.02).coef_.std(axis=0)
    fit = TikhonovRegressor(10, positive=True).fit(kernel, sets[:, 0], sigma=0.02)
    moving = scatter > 0.2 * scatter.max()
    assert (fit.coef_[moving] == 0).any()
    assert np.abs(np.log(fit.stderr_[moving] / scatter[moving])).mean() < 0.3
    assert_allclose(np.diag(fit.covariance_), fit.stderr_**2)


def narrow_peaks(level, seed):
    t = np.linspace(0, 1, 60)
    kernel = bell(np.linspace(0, 1, 100)[:, None], t, 0.05)
    truth = bell(t, 0.3, 0.02) + 0.7 * bell(t, 0.65, 0.025)
    clean = kernel @ truth
    return kernel, truth, clean + np.random.default_rng(seed).normal(0, level * clean.std(), 100)


@pytest.mark.parametrize("penalty", ["identity", "curvature"])
def test_the_automatic_alpha_allows_for_the_bounds(penalty):
    ratios = []
    for seed, level in enumerate([1e-3, 1e-2, 5e-2] * 3):
        kernel, truth, data = narrow_peaks(level, seed)
        fit = TikhonovRegressor(penalty=penalty, positive=True).fit(kernel, data)
        others = [
            TikhonovRegressor(alpha, penalty=penalty, positive=True).fit(kernel, data)
            for alpha in fit.alpha_ * np.logspace(-4, 2, 13)
        ]
        assert fit.alpha_ <= TikhonovRegressor(penalty=penalty).fit(kernel, data).alpha_
        ratios.append(distance(fit.coef_, truth) / min(distance(o.coef_, truth) for o in others))
    assert np.mean(np.less(ratios, 2)) > 0.85


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy", "absolute"])
@pytest.mark.parametrize("penalty", ["identity", "curvature"])
def test_a_robust_fit_keeps_clean_peaks_and_drops_an_outlier_at_the_edge(loss, penalty):
    kernel, truth, data = narrow_peaks(3e-3, 0)
    squared = distance(TikhonovRegressor(penalty=penalty).fit(kernel, data).coef_, truth)
    fit = TikhonovRegressor(loss=loss, penalty=penalty)
    assert distance(fit.fit(kernel, data).coef_, truth) < 1.5 * squared
    data[[0, 31, 64, 99]] += [3, -2, 5, 1]
    assert distance(fit.fit(kernel, data).coef_, truth) < 2 * squared


@pytest.mark.parametrize("noise", [0, 0.03])
def test_the_automatic_lasso_finds_few_spikes_among_many_cells(noise):
    rng = np.random.default_rng(0)
    kernel, truth = rng.normal(size=(50, 150)), np.zeros(150)
    truth[[3, 40, 77, 120]] = 1e3, -600, 800, 500
    data = kernel @ truth + 1e3 * noise * rng.normal(size=50)
    fit = skinv.TotalVariationRegressor(penalty="identity").fit(kernel, data)
    assert distance(fit.coef_, truth) < 0.005 + noise
