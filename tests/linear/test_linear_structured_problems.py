"""Uneven cells, images, and complex or structured kernels."""

import numpy as np
import pylops
import pytest
from linear.test_linear_noise import bell
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator

import skinv
from skinv import TikhonovRegressor, TotalVariationRegressor
from skinv.operators import Convolution, Kronecker, parallel_beam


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
