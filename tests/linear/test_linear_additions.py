"""Bounds, losses, uneven cells, complex and structured kernels, alone and in pairs."""

import pickle
from itertools import combinations

import numpy as np
import pylops
import pytest
from linear.test_linear_noise import bell, decays, distance
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator

import skinv
from skinv import TikhonovRegressor, TotalVariationRegressor
from skinv.operators import Convolution, Kronecker, difference, parallel_beam

FEATURES = [
    "bounds",
    "loss",
    "spacing",
    "complex",
    "sigma",
    "mask",
    "weight",
    "sparse",
    "prior_mean",
    "fit_intercept",
]


@pytest.mark.filterwarnings("ignore:Chi-square is")
@pytest.mark.parametrize("features", list(combinations(FEATURES, 2)), ids="+".join)
@pytest.mark.parametrize("method", [TikhonovRegressor, skinv.ConjugateGradientRegressor])
def test_each_pair_minimises_its_cost(features, method):
    rng, places = np.random.default_rng(0), np.geomspace(1, 4, 8)
    kernel = rng.normal(size=(40, 8)) + (
        1j * rng.normal(size=(40, 8)) if "complex" in features else 0
    )
    data = kernel @ np.sin(places) + rng.normal(0, 0.1, 40) + 3 * (np.arange(40) % 13 == 0)
    given = {
        "bounds": (-0.2, np.linspace(0.5, 1, 8)),
        "loss": "soft_l1",
        "spacing": places,
        "prior_mean": 0.3 * places,
        "fit_intercept": True,
    }
    settings = {name: given[name] for name in features if name in given}
    sigma = rng.uniform(0.5, 1, 40) if "sigma" in features else None
    weight = rng.uniform(0.5, 2, 40) if "weight" in features else None
    used = np.arange(40) % 7 > 0 if "mask" in features else np.ones(40, bool)
    X = sparse.csr_array(kernel) if "sparse" in features else kernel
    estimator = method(2.0, penalty="gradient", loss_scale=0.2, **settings)
    if features == ("complex", "fit_intercept"):
        with pytest.raises(ValueError, match="fit_intercept"):
            estimator.fit(X, data)
        return
    fit = estimator.fit(X, np.ma.array(data, mask=~used), weight, sigma)
    penalty = difference(8, spacing=settings.get("spacing"))

    def cost(x):
        residual = (data - kernel @ x[:8] - x[8] * fit.fit_intercept) / (
            1 if sigma is None else sigma
        )
        terms = np.array([residual.real, residual.imag]) ** 2
        terms = 0.08 * (np.sqrt(1 + terms / 0.04) - 1) if "loss" in features else terms
        rough = penalty @ (x[:8] - settings.get("prior_mean", 0))
        return np.sum(terms * used * (1 if weight is None else weight)) + 2 * rough @ rough

    box = [(-0.2, high) for high in given["bounds"][1]] + [(None, None)]
    options = {"ftol": 1e-15, "gtol": 1e-10}
    best = optimize.minimize(
        cost,
        np.zeros(9),
        jac="3-point",
        method="L-BFGS-B",
        options=options,
        bounds=box if "bounds" in features else None,
    ).x
    slack = 2e-3 if features == ("loss", "sparse") else 1e-5
    assert_allclose(np.r_[fit.coef_, fit.intercept_], best, atol=slack)
    assert_allclose(fit.predict(X), kernel @ best[:8] + best[8], atol=10 * slack)
    if method is TikhonovRegressor:
        assert_allclose(pickle.loads(pickle.dumps(fit)).stderr_, fit.stderr_)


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


def test_uneven_cells_give_the_same_curve():
    x, fine = np.linspace(0, 1, 30), np.linspace(0, 1, 200)
    curves = []
    for t in (fine, fine**2):
        kernel = bell(x[:, None], t, 0.1) * np.gradient(t)
        fit = TikhonovRegressor(1e-6, penalty="curvature", spacing=t).fit(
            kernel, 0.2 * np.sin(4 * x)
        )
        curves.append(np.interp(fine, t, fit.coef_))
    assert_allclose(*curves, atol=0.02)


def test_a_complex_operator():
    rng = np.random.default_rng(0)
    kernel, truth = np.exp(2j * np.pi * rng.random((6, 9))), rng.normal(size=9)
    fit = TikhonovRegressor(1e-12).fit(aslinearoperator(kernel), kernel @ truth)
    assert_allclose(fit.coef_, truth, atol=1e-6)
    assert fit.score(kernel, kernel @ truth) == pytest.approx(1)


@pytest.mark.parametrize(
    "settings", [{}, {"positive": True}, {"penalty": "gradient", "positive": True}]
)
def test_kronecker_equals_its_matrix(settings):
    rng = np.random.default_rng(0)
    factors = [
        np.exp(-np.outer(np.geomspace(0.01, 10, n), np.geomspace(0.1, 100, m)))
        for n, m in ((9, 12), (40, 10))
    ]
    truth, whole = np.outer(bell(np.arange(12), 4, 1), bell(np.arange(10), 6, 1)), np.kron(*factors)
    image = factors[0] @ truth @ factors[1].T + rng.normal(0, 1e-3, (9, 40))
    fit = TikhonovRegressor(**settings).fit(Kronecker(*factors), image)
    dense = TikhonovRegressor(fit.alpha_, shape=(12, 10), **settings).fit(whole, image.ravel())
    assert fit.solver_ == ("krylov" if "penalty" in settings else "kronecker")
    assert_allclose(fit.coef_, dense.coef_, atol=1e-4)
    assert_allclose(fit.predict(Kronecker(*factors)), image, atol=5e-3)
    if not settings:
        assert_allclose(fit.stderr_, dense.stderr_, rtol=1e-3)
    with pytest.raises(ValueError, match="transposing"):
        fit.fit(Kronecker(*factors), image.T)


@pytest.mark.parametrize("penalty", ["identity", "gradient", "curvature"])
@pytest.mark.parametrize(
    "psf", [np.outer([1, 3, 1], [1, 2, 4, 2, 1]), np.array([[1, 0, 2], [4, 3, 0]])]
)
def test_cosine_transforms_solve_a_reflecting_blur(psf, penalty):
    blur, image = (
        Convolution(psf, (29, 35), "reflect"),
        np.random.default_rng(0).normal(size=(29, 35)),
    )
    fast, dense = (
        TikhonovRegressor(
            0.5, penalty=penalty, solver=solver, fit_intercept=penalty == "identity"
        ).fit(blur, image)
        for solver in ("auto", "svd")
    )
    assert fast.solver_ == "fft"
    assert_allclose(fast.coef_, dense.coef_, atol=1e-6)
    if len(psf) == 3 and penalty == "gradient":
        assert_allclose(fast.stderr_, dense.stderr_, rtol=1e-6)


def test_an_image_with_its_sigma_and_a_pylops_operator():
    rng, psf = np.random.default_rng(0), np.outer([1, 2, 1], [1, 2, 1]) / 16
    operator = pylops.signalprocessing.Convolve2D((7, 11), psf, offset=(1, 1))
    image, sigma = rng.normal(size=(7, 11)), rng.uniform(1, 2, (7, 11))
    fit = TikhonovRegressor(1, penalty="gradient").fit(operator, image, sigma=sigma)
    flat = TikhonovRegressor(1, penalty="gradient", shape=(7, 11)).fit(
        operator.todense(), image.ravel(), sigma=sigma.ravel()
    )
    assert_allclose(fit.coef_, flat.coef_, atol=1e-6)
    assert fit.score(operator, image) == pytest.approx(
        flat.score(operator.todense(), image.ravel())
    )


def test_isotropic_total_variation_minimises_its_cost():
    image = np.random.default_rng(0).normal(size=(4, 5))

    def cost(x):
        x = x.reshape(4, 5)
        down, across = np.diff(x, axis=0, append=x[-1:]), np.diff(x, append=x[:, -1:])
        return np.sum((x - image) ** 2) + 0.6 * np.sqrt(down**2 + across**2 + 1e-12).sum()

    fit = TotalVariationRegressor(0.6, isotropic=True, shape=(4, 5)).fit(np.eye(20), image)
    best = optimize.minimize(cost, image.ravel()).fun
    assert best - 0.01 < cost(fit.coef_) < best + 1e-4


def test_total_variation_of_uneven_cells_is_the_sum_of_the_jumps():
    data, places = np.array([0, 0.1, 3, 3.2, 1]), np.array([0, 1, 1.5, 4, 8.0])
    uneven = TotalVariationRegressor(2.0, spacing=places).fit(np.eye(5), data)
    mean_cell = np.gradient(places).mean()
    assert_allclose(
        uneven.coef_, TotalVariationRegressor(2 / mean_cell).fit(np.eye(5), data).coef_, atol=1e-4
    )


def test_a_rotation_centre_shifts_the_detector():
    image = np.random.default_rng(0).random(64)
    centred, shifted = (
        (parallel_beam(8, 5, 20, center) @ image).reshape(5, 20) for center in (None, 11.5)
    )
    assert_allclose(shifted[:, 2:], centred[:, :-2])
    with pytest.warns(UserWarning, match="degrees"):
        parallel_beam(8, np.arange(0, 180, 20))


def test_errors_under_a_constraint_are_the_scatter():
    (kernel, truth), rng = decays(), np.random.default_rng(0)
    sets = (kernel @ truth)[:, None] + rng.normal(0, 0.02, (200, 300))
    scatter = TikhonovRegressor(10, positive=True).fit(kernel, sets, sigma=0.02).coef_.std(axis=0)
    fit = TikhonovRegressor(10, positive=True).fit(kernel, sets[:, 0], sigma=0.02)
    moving = scatter > 0.2 * scatter.max()
    assert (fit.coef_[moving] == 0).any()
    assert np.abs(np.log(fit.stderr_[moving] / scatter[moving])).mean() < 0.3
    assert_allclose(np.diag(fit.covariance_), fit.stderr_**2)


def test_errors_of_a_large_fit():
    gains = np.linspace(0.5, 2, 20_000)
    fit = TikhonovRegressor(1).fit(sparse.diags(gains), 0 * gains, sigma=1)
    ratio = fit.stderr_ / (gains / (gains**2 + 1))
    assert abs(ratio.mean() - 1) < 0.02 and ratio.std() < 0.15


@pytest.mark.parametrize("scheme", ["pairs", "residual"])
def test_an_image_is_resampled_by_its_pixels(scheme):
    rng = np.random.default_rng(0)
    kernel, image = Kronecker(rng.random((5, 2)), rng.random((6, 2))), rng.normal(size=(5, 6))
    boot = skinv.BootstrapCI(TikhonovRegressor(0.1), 10, scheme, random_state=0)
    assert_allclose(boot.fit(kernel, image).samples_, boot.fit(kernel, image.ravel()).samples_)
