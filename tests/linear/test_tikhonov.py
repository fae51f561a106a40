"""Tikhonov's method and its relatives, against closed forms and scikit-learn."""

import pickle

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import lsq_linear, minimize
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline

from skinv import (
    BackusGilbertRegressor,
    BootstrapCI,
    FitWarning,
    TikhonovRegressor,
    TikhonovRegressorCV,
    TruncatedSVDRegressor,
)
from skinv._linear.direct import bidiagonal
from skinv.operators import Convolution, difference

ORDERS = {"identity": 0, "gradient": 1, "curvature": 2}
FORMS = [np.asarray, sparse.csr_array, aslinearoperator, pylops.MatrixMult]


def smoothing_problem(n=40, p=30, noise=0.01, seed=0):
    s, t = np.linspace(0, 1, n)[:, None], np.linspace(0, 1, p)
    K, truth = np.exp(-np.abs(s - t) / 0.1) / p, np.maximum(np.sin(7 * t), 0)
    return K, K @ truth + np.random.default_rng(seed).normal(0, noise, n), truth


def normal_equations(K, d, L, alpha, weight=None, mean=0.0):
    weighted = K.T if weight is None else K.T @ weight
    inverse = np.linalg.solve(weighted @ K + alpha * L.T @ L, weighted)
    return mean + inverse @ (d - K @ (mean + np.zeros(K.shape[1]))), inverse


@pytest.mark.parametrize("form", FORMS[:3])
@pytest.mark.parametrize("shape", [(50, 8), (8, 50), (150, 120), (120, 150)])
@pytest.mark.parametrize("intercept", [False, True])
def test_equals_ridge(form, shape, intercept):
    rng = np.random.default_rng(0)
    K, y, weight = rng.normal(size=shape) + 1, rng.normal(size=(shape[0], 2)), rng.random(shape[0])
    fit = TikhonovRegressor(0.3, fit_intercept=intercept).fit(form(K), y, weight)
    ridge = Ridge(0.3, fit_intercept=intercept, solver="svd").fit(K, y, weight)
    assert_allclose(fit.coef_, ridge.coef_, atol=1e-8)
    assert_allclose(fit.predict(form(K)), ridge.predict(K), atol=1e-7)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("penalty", ORDERS)
@pytest.mark.parametrize("shape", [(30,), (5, 6), (3, 2, 5)])
def test_penalties_priors_and_correlated_noise(form, penalty, shape):
    K, d, truth = smoothing_problem()
    covariance = 1e-4 * 0.5 ** np.abs(np.subtract.outer(range(40), range(40)))
    L, weight = difference(shape, ORDERS[penalty]).toarray(), np.linalg.inv(covariance)
    expected, inverse = normal_equations(K, d, L, 2, weight, truth / 2)
    for given in (penalty, form(L)):
        fit = TikhonovRegressor(2, penalty=given, shape=shape, prior_mean=truth / 2)
        assert_allclose(fit.fit(form(K), d, sigma=covariance).coef_, expected, atol=1e-7)
    assert_allclose(fit.covariance_, inverse @ covariance @ inverse.T, atol=1e-9)
    assert_allclose(
        fit.covariance("posterior"), np.linalg.inv(K.T @ weight @ K + 2 * L.T @ L), atol=1e-8
    )
    assert_allclose(fit.resolution_matrix(), inverse @ K, atol=1e-8)


def test_a_large_penalty_operator():
    shape, rng = (30, 40), np.random.default_rng(0)
    K, d = sparse.random(500, 1200, 0.02, random_state=0).tocsr(), rng.normal(size=500)
    fits = [
        TikhonovRegressor(0.5, penalty=penalty, shape=shape).fit(K, d).coef_
        for penalty in ("gradient", pylops.Gradient(shape, kind="forward"))
    ]
    L = difference(shape).toarray()
    assert_allclose(fits, [normal_equations(K.toarray(), d, L, 0.5)[0]] * 2, atol=1e-7)


def test_a_singular_prior_covariance_gives_the_gaussian_posterior():
    K, d, _ = smoothing_problem()
    prior = np.exp(-((np.subtract.outer(range(30), range(30)) / 8) ** 2))
    gain = prior @ K.T @ np.linalg.inv(K @ prior @ K.T + 1e-4 * np.eye(40))
    fit = TikhonovRegressor(1, prior_cov=prior).fit(K, d, sigma=0.01)
    assert_allclose(fit.coef_, gain @ d, atol=1e-8)
    assert_allclose(fit.covariance_, prior - gain @ K @ prior, atol=1e-8)


@pytest.mark.parametrize("penalty", ORDERS)
@pytest.mark.parametrize(
    ("alpha", "positive"),
    [(3.0, True), *((a, False) for a in (3.0, "auto", "gcv", "discrepancy", "lcurve"))],
)
@pytest.mark.filterwarnings("ignore:The L-curve has no corner", "ignore:Chi-square is")
def test_the_three_solvers_agree(penalty, alpha, positive):
    image = np.exp(-np.sum((np.indices((16, 13)) - 6.0) ** 2, axis=0) / 12).ravel()
    psf = np.exp(-np.add.outer(np.arange(-3, 4) ** 2, np.arange(-3, 5) ** 2) / 4)
    K = Convolution(psf, (16, 13))
    d = K @ image + np.random.default_rng(0).normal(0, 0.1, image.size)
    svd, by_fft, krylov = (
        TikhonovRegressor(alpha, penalty=penalty, solver=solver, positive=positive).fit(
            K, d, sigma=0.1
        )
        for solver in ("svd", "auto", "krylov")
    )
    assert by_fft.solver_ == "fft"
    assert_allclose(by_fft.coef_, svd.coef_, atol=2e-3 if isinstance(alpha, str) else 1e-6)
    assert_allclose(krylov.coef_, svd.coef_, atol=0.03 if isinstance(alpha, str) else 1e-6)
    if alpha == 3:
        assert_allclose(by_fft.stderr_, svd.stderr_, rtol=1e-6)
        assert_allclose(by_fft.filter_factors_, svd.filter_factors_, atol=1e-9)


def test_krylov_without_room_for_its_vectors(monkeypatch):
    monkeypatch.setattr(bidiagonal, "_MOST_STORED_VECTORS", 5)
    K, d, _ = smoothing_problem(200, 150)
    assert_allclose(
        *(TikhonovRegressor(1e-5).fit(form(K), d).coef_ for form in FORMS[:2]), atol=1e-7
    )


@pytest.mark.parametrize("form", FORMS[:3])
def test_positive_matches_bounded_least_squares(form):
    K, d, _ = smoothing_problem()
    L = 0.01 * difference(30).toarray()
    peer = lsq_linear(np.vstack([K, L]), np.r_[d, np.zeros(29)], (0, np.inf), "bvls", tol=1e-14)
    fit = TikhonovRegressor(1e-4, penalty="gradient", positive=True).fit(form(K), d)
    assert_allclose(fit.coef_, peer.x, atol=1e-7)
    assert (fit.coef_ == 0).any()


def test_errors_match_ordinary_least_squares_and_survive_pickling():
    K, d, _ = smoothing_problem(40, 5)
    variance = np.linalg.lstsq(K, d, rcond=None)[1] / 35
    fit = pickle.loads(saved := pickle.dumps(TikhonovRegressor(0).fit(K, d)))
    assert_allclose(fit.covariance_, variance * np.linalg.inv(K.T @ K))
    assert b"skinv._" not in saved


def test_an_operator_that_cannot_be_pickled_is_left_behind():
    K, d, _ = smoothing_problem()
    fit = TikhonovRegressor().fit(LinearOperator(K.shape, lambda m: K @ m, lambda v: K.T @ v), d)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(K), fit.predict(K))


def test_filter_factors_and_picard_coefficients():
    K, d, _ = smoothing_problem()
    U, s, _ = np.linalg.svd(K, full_matrices=False)
    fit = TikhonovRegressor(1e-4).fit(K, d)
    assert_allclose([fit.singular_values_, fit.picard_coefficients_], [s, np.abs(U.T @ d)])
    assert_allclose(fit.filter_factors_, s**2 / (s**2 + 1e-4))


def test_data_sets_are_fitted_apart():
    K, d, _ = smoothing_problem()
    y = np.ma.array(np.c_[d, smoothing_problem(noise=0.001)[1]])
    for mask, sigma in [(False, None), (np.eye(40, 2), None), (False, [0.01, 0.001])]:
        y.mask = mask
        both = TikhonovRegressor().fit(K, y, sigma=sigma)
        second = TikhonovRegressor().fit(K, y[:, 1], sigma=sigma and sigma[1])
        assert_allclose([both.coef_[1], both.stderr_[1]], [second.coef_, second.stderr_], atol=1e-9)


def test_forward_in_place_of_a_kernel():
    x, y = np.linspace(0, 1, 9), np.cos(np.linspace(0, 1, 9))
    fit = TikhonovRegressor(0, forward=lambda x, m: np.polyval(m, x), n_params=3).fit(x, y)
    assert_allclose(fit.predict([2.0]), np.polyval(np.polyfit(x, y, 2), [2.0]))
    for model in (
        lambda x, m: np.abs(m[0]) * x,
        lambda x, m: m[0] * x + 1,
        lambda x, m: m[0] ** 3 * x,
    ):
        with pytest.raises(ValueError, match="not linear"):
            TikhonovRegressor(forward=model, n_params=1).fit(x, y)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("size", [(40, 30), (200, 170), (170, 200)])
def test_cross_validation_matches_grid_search(form, size):
    K, d, _ = smoothing_problem(*size)
    alphas, cv = np.logspace(-7, -1, 7), KFold(4, shuffle=True, random_state=0)
    search = GridSearchCV(Ridge(), {"alpha": alphas}, cv=cv, scoring="neg_mean_squared_error").fit(
        K, d
    )
    fit = TikhonovRegressorCV(alphas, cv, fit_intercept=True).fit(form(K), d)
    assert_allclose(fit.mse_path_.mean(axis=1), -search.cv_results_["mean_test_score"], rtol=1e-3)
    assert_allclose(fit.coef_, search.best_estimator_.coef_, atol=1e-6)


def test_leave_one_out_is_exact():
    K, d, _ = smoothing_problem()
    alphas = np.logspace(-6, 1, 8)
    peer = RidgeCV(alphas, store_cv_results=True).fit(K, d)
    fit = TikhonovRegressorCV(alphas, fit_intercept=True).fit(pylops.MatrixMult(K), d)
    assert_allclose(fit.mse_path_[:, 0], peer.cv_results_.mean(axis=0), rtol=1e-6)
    smooth = [TikhonovRegressorCV(alphas, cv, penalty="curvature").fit(K, d) for cv in (None, 40)]
    assert_allclose(*(fit.mse_path_.mean(axis=1) for fit in smooth), rtol=1e-6)
    with pytest.warns(FitWarning, match="lower end"):
        TikhonovRegressorCV([1, 10]).fit(K, d)


def test_truncation_matches_the_pseudo_inverse():
    K, d, _ = smoothing_problem()
    s = np.linalg.svd(K, compute_uv=False)
    inverse = np.linalg.pinv(K, 0.999 * s[6] / s[0])
    fit = TruncatedSVDRegressor(7).fit(K, d, sigma=0.01)
    assert_allclose(fit.coef_, inverse @ d)
    assert_allclose(fit.stderr_, 0.01 * np.linalg.norm(inverse, axis=1))
    assert fit.filter_factors_.sum() == pytest.approx(7)


@pytest.mark.parametrize("form", ["spread", "mollifier"])
def test_backus_gilbert_matches_a_constrained_optimiser(form):
    K, d, truth = smoothing_problem(8, 30)
    distance = np.arange(30) - 11.0
    target = np.exp(-(distance**2) / 8) / np.exp(-(distance**2) / 8).sum()

    def cost(a):
        kernel = a @ K
        shape = 12 * distance**2 @ kernel**2 if form == "spread" else np.sum((kernel - target) ** 2)
        return shape + 0.5 * np.sum((0.01 * a) ** 2)

    area = {"type": "eq", "fun": lambda a: np.sum(a @ K) - 1}
    best = minimize(cost, np.ones(8), constraints=area, tol=1e-15, options={"maxiter": 999}).x
    fit = BackusGilbertRegressor(0.5, form=form, width=2).fit(K, d, sigma=0.01)
    assert_allclose([fit.coef_[11], fit.stderr_[11]], [best @ d, 0.01 * np.linalg.norm(best)], 1e-4)
    assert_allclose(fit.averaging_kernels_.sum(axis=1), 1)
    assert_allclose(fit.fit(K, K @ truth, sigma=0.01).coef_, fit.averaging_kernels_ @ truth)
    K, d, truth = smoothing_problem(noise=0.001)
    assert np.abs(BackusGilbertRegressor(form=form).fit(K, d).coef_ - truth).mean() < 0.04


@pytest.mark.parametrize(
    "estimator", [TikhonovRegressor(), TikhonovRegressorCV(), TruncatedSVDRegressor()]
)
def test_bootstrap_with_one_factorisation_equals_refitting(estimator):
    K, d, _ = smoothing_problem()
    quick, slow = (
        BootstrapCI(inner, count, "parametric", random_state=0).fit(K, d, sigma=0.01)
        for inner, count in ((estimator, 3000), (make_pipeline(estimator), 10))
    )
    assert_allclose(quick.samples_[:10], slow.samples_, atol=1e-9)
    assert_allclose(quick.stderr_, quick.estimator_.stderr_, rtol=0.07)
    assert quick.predict_interval(K).shape == (40, 2)


def test_what_cannot_fit_in_memory_is_refused():
    size = 300_000
    K, d = sparse.identity(size, format="csr"), np.ones(size)
    with pytest.raises(ValueError, match="limit.*krylov"):
        TikhonovRegressor(1, solver="svd").fit(K, d)
    fit = TikhonovRegressor(1).fit(K, d)
    assert_allclose(fit.coef_, 0.5)
    for ask in (lambda: fit.covariance_, fit.resolution_matrix):
        with pytest.raises(ValueError, match="limit.*BootstrapCI"):
            ask()


@pytest.mark.parametrize("bounds", [(0, None), (0, 1.2)])
@pytest.mark.parametrize("noise", [1e-10, 1e-7, 1e-3])
def test_a_bounded_fit_of_precise_data_reaches_the_minimum(bounds, noise):
    """No model within the bounds, the true one included, can cost less than the minimum."""
    x = np.linspace(0, 1, 70)
    K, truth = np.exp(-(((x[:, None] - x) / 0.07) ** 2)), np.exp(-(((x - 0.4) / 0.05) ** 2))
    d, alpha = K @ truth + np.random.default_rng(0).normal(0, noise, 70), 10 * noise**2
    model = TikhonovRegressor(alpha, bounds=bounds).fit(K, d).coef_
    found, feasible = (np.sum((K @ m - d) ** 2) + alpha * m @ m for m in (model, truth))
    assert model.min() >= 0 and found <= feasible


@pytest.mark.parametrize("n_rows", [1500, 2500, 40_000])
def test_krylov_keeps_its_vectors_orthogonal_beyond_the_rank_of_a_tall_kernel(n_rows):
    times, rates = np.linspace(0, 1, n_rows), np.linspace(0, 10, 44)
    kernel = np.exp(-np.outer(times, rates))
    clean = kernel @ np.exp(-((rates - 4) ** 2))
    y = np.random.default_rng(0).normal(clean, 1e-4)
    fit = TikhonovRegressor(solver="krylov", noise_model="white").fit(kernel, y)
    assert fit.noise_level_ == pytest.approx(1e-4, rel=0.1)
    assert np.abs(fit.predict(kernel) - clean).max() < 1e-4
