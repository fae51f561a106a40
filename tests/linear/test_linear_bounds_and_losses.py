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
