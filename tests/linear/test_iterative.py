"""Iterative and convex linear methods."""

import numpy as np
import pytest
from common import ITERATIVE
from linear.test_tikhonov import FORMS, smoothing_problem
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import LinearConstraint, minimize, nnls
from scipy.sparse.linalg import aslinearoperator, lsqr
from scipy.special import xlogy
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso

import skinv
from skinv import (
    ConjugateGradientRegressor,
    KaczmarzRegressor,
    LandweberRegressor,
    MARTRegressor,
    MaxEntropyRegressor,
    TikhonovRegressor,
    TotalVariationRegressor,
)
from skinv._linear.iterative import normal
from skinv.datasets import make_deblurring, make_tomography
from skinv.operators import difference

every = pytest.mark.parametrize("method", ITERATIVE)


def test_landweber_is_a_filter():
    K, d, _ = smoothing_problem()
    U, s, Vt = np.linalg.svd(K, full_matrices=False)
    fit = LandweberRegressor(stop=None, max_iter=25).fit(K, d)
    assert_allclose(fit.coef_, Vt.T @ ((1 - (1 - fit.step_ * s**2) ** 25) / s * (U.T @ d)))
    assert fit.step_ == pytest.approx(1 / s[0] ** 2, rel=0.01) and len(fit.history_) == 26
    with pytest.raises(ValueError, match="would diverge"):
        LandweberRegressor(step=2.1 / s[0] ** 2).fit(K, d)


@pytest.mark.parametrize("steps", [1, 3, 6])
def test_cgls_iterates_are_lsqrs(steps):
    K, d, _ = smoothing_problem()
    fit = ConjugateGradientRegressor(stop=None, max_iter=steps).fit(K, d)
    assert_allclose(fit.coef_, lsqr(K, d, atol=0, btol=0, iter_lim=steps)[0], atol=1e-9)


@pytest.mark.parametrize("form", FORMS[:3])
@pytest.mark.parametrize("relaxation", [1, 0.3])
@pytest.mark.parametrize("density", [0.002, 0.2])
def test_a_kaczmarz_sweep_is_the_row_loop(form, relaxation, density):
    K = sparse.random(200, 700, density, random_state=0).toarray()
    d, model = np.random.default_rng(0).normal(size=200), np.zeros(700)
    for row, datum in [*zip(K, d)] * 2:
        if row.any():
            model += relaxation * (datum - row @ model) / (row @ row) * row
    fit = KaczmarzRegressor(stop=None, max_iter=2, relaxation=relaxation).fit(form(K), d)
    assert_allclose(fit.coef_, model, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    "method",
    [*ITERATIVE, lambda **given: KaczmarzRegressor(order="random", random_state=0, **given)],
)
@pytest.mark.parametrize("form", FORMS[:3])
@pytest.mark.parametrize("penalty", ["identity", "gradient"])
def test_with_alpha_they_reach_tikhonovs_model(method, form, penalty):
    K, d, _ = smoothing_problem()
    shared, sigma = {"alpha": 30, "penalty": penalty, "prior_mean": 2}, np.linspace(0.01, 0.02, 40)
    expected = TikhonovRegressor(**shared).fit(K, d + 0.2, sigma=sigma).coef_
    fit = method(**shared).fit(form(K), d + 0.2, sigma=sigma, coef_init=np.full(30, 5.0))
    assert_allclose(fit.coef_, expected, rtol=1e-6)


@every
@pytest.mark.parametrize("sigma", [None, 0.1])
def test_well_posed_data_give_least_squares(method, sigma):
    rng = np.random.default_rng(0)
    K = rng.random((60, 8))
    d = K @ np.arange(1, 9) + rng.normal(0, 0.1, 60)
    assert_allclose(
        method().fit(K, d, sigma=sigma).coef_, np.linalg.lstsq(K, d, rcond=None)[0], rtol=1e-6
    )


@pytest.mark.parametrize("method", ITERATIVE[:3])
def test_positive_reaches_nnls(method):
    rng = np.random.default_rng(0)
    K, d = rng.normal(size=(40, 10)), rng.normal(size=40)
    assert_allclose(method(positive=True).fit(K, d).coef_, nnls(K, d)[0], atol=1e-8)


def least_error(method, problem, steps, n_tried=9):
    counts = np.unique(np.geomspace(1, 3 * steps + 5, n_tried).astype(int))
    fits = (method(stop=None, max_iter=k).fit(problem.X, problem.data) for k in counts)
    return min(np.linalg.norm(fit.coef_ - problem.truth) for fit in fits)


@every
@pytest.mark.parametrize(("make", "noise"), [(make_tomography, 0.02), (make_deblurring, 0.05)])
def test_the_automatic_stop_is_near_the_best_step(method, make, noise):
    problem = make(
        24,
        noise=noise,
        random_state=0,
        **({"blur": 1} if make is make_deblurring else {"n_angles": 24}),
    )
    fits = [method().fit(problem.X, problem.data, sigma=sigma) for sigma in (None, problem.sigma)]
    least = least_error(method, problem, fits[0].n_iter_)
    assert max(np.linalg.norm(fit.coef_ - problem.truth) for fit in fits) < 1.3 * least


def test_named_stops():
    K, d, truth = smoothing_problem(200, 100)
    fit = ConjugateGradientRegressor(stop="discrepancy", discrepancy_factor=1.1).fit(
        K, d, sigma=0.01
    )
    assert fit.history_[-1] <= 220 < fit.history_[-2] and fit.stopped_by_ == "rule"
    for stop in ("discrepancy", "ncp"):
        model = LandweberRegressor(stop=stop).fit(K, d).coef_
        assert np.linalg.norm(model - truth) < 0.25 * np.linalg.norm(truth)
    with pytest.warns(skinv.FitWarning, match="no root"):
        fit.fit(K[:, ::10], d, sigma=1e-4)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert not LandweberRegressor(stop="tol", max_iter=3).fit(K, d).converged_


def test_threads_give_the_same_model():
    problem = make_tomography(80, 60, random_state=0)
    fits = [ConjugateGradientRegressor(stop=None, max_iter=5, n_jobs=n) for n in (1, 2)]
    assert_allclose(*(fit.fit(problem.X, problem.data).coef_ for fit in fits), atol=1e-9)


@pytest.mark.parametrize("update", ["ratio", "em"])
def test_mart_steps_and_zeros(update):
    K, d, _ = smoothing_problem(noise=0.001)
    start = np.arange(30.0) % 5
    ratio = K.T @ d / (K.T @ K @ start) if update == "ratio" else K.T @ (d / (K @ start)) / K.sum(0)
    fit = MARTRegressor(update=update, stop=None, max_iter=1)
    assert_allclose(fit.fit(K, d, coef_init=start).coef_, start * ratio)
    model = (
        fit.set_params(max_iter=50, alpha=1e-3, penalty="curvature")
        .fit(K, d, coef_init=start)
        .coef_
    )
    assert_array_equal(model > 0, start > 0)
    with pytest.raises(ValueError, match="Negative values"):
        fit.fit(aslinearoperator(K - 0.01), d)


def test_em_minimises_the_penalised_deviance():
    rng = np.random.default_rng(0)
    K, L = rng.random((12, 4)), difference(4).toarray()
    counts = rng.poisson(K @ [3, 9, 5, 7])

    def cost(m):
        return 2 * np.sum(K @ m - xlogy(counts, K @ m)) + 0.2 * np.sum((L @ m) ** 2)

    fit = MARTRegressor(0.2, update="em", penalty="gradient").fit(K, counts)
    assert_allclose(
        fit.coef_,
        minimize(cost, np.ones(4), method="Nelder-Mead", tol=1e-12, options={"maxiter": 9999}).x,
        1e-5,
    )


@pytest.fixture(params=["factorised", "matrix-free"])
def tight(request, monkeypatch):
    if request.param == "matrix-free":
        monkeypatch.setattr(normal, "_MOST_FOR_CHOLESKY", 0)
    return {"tol": 1e-7}


def test_maximum_entropy_matches_a_general_optimiser(tight):
    K, d, _ = smoothing_problem(15, 12)

    def cost(m):
        residual = (K @ m - d) / 0.01
        return residual @ residual + 2 * np.sum(
            m * np.log(m / 0.3) - m
        ), 200 * K.T @ residual + 2 * np.log(m / 0.3)

    peer = minimize(cost, np.ones(12), jac=True, bounds=[(1e-12, None)] * 12, tol=1e-15)
    assert_allclose(
        MaxEntropyRegressor(2, prior_mean=0.3, **tight).fit(K, d, sigma=0.01).coef_,
        peer.x,
        atol=1e-5,
    )


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("shape", [(12,), (3, 4)])
def test_total_variation_matches_a_general_optimiser(tight, positive, shape):
    K, d, _ = smoothing_problem(15, 12)
    K, d, L = 10 * K, 10 * d - 0.3, difference(shape).toarray()
    # The least bounds t with -t <= L m <= t.
    above = LinearConstraint(np.block([[L, np.eye(len(L))], [-L, np.eye(len(L))]]), 0)
    peer = minimize(
        lambda v: np.sum((K @ v[:12] - d) ** 2) + 0.2 * v[12:].sum(),
        np.ones(12 + len(L)),
        constraints=above,
        bounds=[(0 if positive else None, None)] * (12 + len(L)),
        tol=1e-14,
        options={"maxiter": 999},
    )
    fit = TotalVariationRegressor(0.2, shape=shape, positive=positive, **tight).fit(K, d)
    assert_allclose(fit.coef_, peer.x[:12], atol=1e-5)


def test_the_identity_penalty_is_the_lasso():
    K, d, _ = smoothing_problem()
    lasso = Lasso(1e-3 / 80, tol=1e-13, max_iter=10**6).fit(K, d)
    fit = TotalVariationRegressor(1e-3, penalty="identity", fit_intercept=True).fit(K, d)
    assert_allclose(fit.coef_, lasso.coef_, atol=1e-4)
    assert_array_equal(fit.coef_ == 0, lasso.coef_ == 0)


@pytest.mark.parametrize("method", [TotalVariationRegressor, MaxEntropyRegressor])
@pytest.mark.parametrize("size", [20, 40])
def test_they_beat_tikhonov_on_a_blocky_image(method, size):
    problem = make_tomography(size, size // 2, random_state=0)
    errors = [
        np.linalg.norm(kind(shape=problem.shape).fit(problem.X, problem.data).coef_ - problem.truth)
        for kind in (method, TikhonovRegressor)
    ]
    assert errors[0] < 0.7 * errors[1]
