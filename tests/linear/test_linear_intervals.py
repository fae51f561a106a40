"""Intervals that allow for bias, and the marginal likelihood."""

import pickle

import numpy as np
import pytest
from linear.test_linear_noise import bell
from noises import smooth_problems
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.sparse.linalg import aslinearoperator

import skinv
from skinv import TikhonovRegressor
from skinv.datasets import make_integral_equation
from skinv.operators import Convolution, Kronecker

pytestmark = pytest.mark.filterwarnings("ignore:The best alpha is at the upper end")


def noisy(kernel, truth, level, rng):
    clean = kernel @ truth
    return clean + level * np.sqrt(np.mean(clean**2)) * rng.normal(size=len(clean))


def held_and_width(fit, truth):
    """The share of cells that are held, and the median width over what the real error needs."""
    low, high = fit.conf_int().T
    needed = 2 * 1.96 * np.sqrt(np.mean((fit.params_ - truth) ** 2))
    return np.mean((low <= truth) & (truth <= high)), np.median(high - low) / needed


@pytest.mark.parametrize(
    "estimator",
    [
        TikhonovRegressor(),
        TikhonovRegressor(penalty="gradient"),
        TikhonovRegressor(penalty="curvature"),
        TikhonovRegressor(10.0),
        TikhonovRegressor(bounds=(-1, 2.5)),
        skinv.TruncatedSVDRegressor(),
        skinv.ConjugateGradientRegressor(),
    ],
    ids=repr,
)
def test_intervals_hold_the_truth_and_are_not_much_too_wide(estimator):
    rng = np.random.default_rng(0)
    found = np.array(
        [
            [
                held_and_width(estimator.fit(kernel, noisy(kernel, truth, level, rng)), truth)
                for level in (1e-3, 1e-2, 1e-1) * 2
            ]
            for kernel, truth in smooth_problems(50)
        ]
    )
    assert found[..., 0].mean() > 0.92 and found[..., 0].mean(axis=1).min() > 0.8
    assert np.median(found[..., 1]) < 3


def blurred_picture(boundary, lopsided=False):
    x = np.linspace(-1, 1, 36)
    truth = (bell(x, 0.2, 0.2)[:, None] * bell(x, -0.1, 0.3) + 0.2).ravel()
    line = bell(np.arange(-4, 5), 0, 1.5)
    psf = np.outer(line, np.roll(line, lopsided))
    return Convolution(psf / psf.sum(), (36, 36), boundary=boundary), truth


@pytest.mark.parametrize("penalty", ["identity", "gradient"])
@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
def test_the_fourier_solver_gives_the_dense_intervals(penalty, boundary):
    t = np.linspace(0, 1, 120)
    blur = Convolution(bell(np.arange(-15, 16), 0, 4), (120,), boundary=boundary)
    data = noisy(blur, bell(t, 0.5, 0.1), 0.01, np.random.default_rng(0))
    fast, dense = (
        TikhonovRegressor(0.1, penalty=penalty, solver=solver, noise_model="white").fit(blur, data)
        for solver in ("fft", "svd")
    )
    assert_allclose(np.diff(fast.conf_int()), np.diff(dense.conf_int()), rtol=0.25)


@pytest.mark.parametrize("form", ["periodic", "lopsided", "sparse", "kronecker"])
def test_large_problems_get_intervals_too(form):
    kernel, truth = blurred_picture(
        "periodic" if form == "periodic" else "reflect", form == "lopsided"
    )
    factor = bell(np.arange(36)[:, None], np.arange(36), 1.5)
    factor[factor < 1e-3] = 0
    if form in ("sparse", "kronecker"):
        kernel = (
            sparse.kron(factor, factor, "csr") if form == "sparse" else Kronecker(factor, factor)
        )
    fit = TikhonovRegressor().fit(kernel, noisy(kernel, truth, 0.02, np.random.default_rng(0)))
    held, width = held_and_width(fit, truth)
    assert held > 0.8 and width < 3


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_intervals_follow_the_units_the_level_and_the_targets(unit):
    problem = make_integral_equation("gravity", random_state=0)
    fit = TikhonovRegressor(fit_intercept=True).fit(problem.kernel, problem.data)
    targets = np.c_[problem.data[::-1], unit * problem.data]
    many = TikhonovRegressor(fit_intercept=True).fit(aslinearoperator(problem.kernel), targets)
    assert_allclose(many.conf_int()[1] / unit, fit.conf_int(), rtol=1e-3, atol=1e-3)
    assert (np.diff(fit.conf_int(0.5)) < 0.4 * np.diff(fit.conf_int())).all()
    assert_allclose(pickle.loads(pickle.dumps(fit)).conf_int(), fit.conf_int())


def test_least_squares_and_a_stated_prior_get_their_exact_intervals():
    rng = np.random.default_rng(0)
    kernel, data = rng.normal(size=(12, 3)), rng.normal(size=12)
    fit = TikhonovRegressor(0).fit(kernel, data)
    assert_allclose(fit.conf_int().T, stats.t.interval(0.95, 9, fit.coef_, fit.stderr_))
    fit = TikhonovRegressor(1, prior_cov=0.1).fit(kernel, data, sigma=1.0)
    std = np.sqrt(np.diag(np.linalg.inv(kernel.T @ kernel + 10 * np.eye(3))))
    assert_allclose(fit.conf_int().T, stats.norm.interval(0.95, fit.coef_, std))


def test_a_nonlinear_fit_under_a_rule_allows_for_its_bias():
    rng = np.random.default_rng(0)
    t = np.linspace(0, 1, 30)
    kernel, truth = bell(np.linspace(0, 1, 60)[:, None], t, 0.08) / 6, bell(t, 0.5, 0.12)
    found = []
    for _ in range(4):
        data = np.exp(-kernel @ truth) + rng.normal(0, 0.003, 60)
        prior = skinv.GaussianPrior(alpha="auto")
        fit = skinv.NewtonInverter(lambda X, m: np.exp(-X @ m), np.zeros(30), prior=prior)
        found.append(held_and_width(fit.fit(kernel, data), truth))
    held, width = np.mean(found, axis=0)
    assert held > 0.9 and width < 3


@pytest.mark.parametrize("name", ["MaxEntropy", "TotalVariation", "BackusGilbert"])
def test_other_methods_say_what_to_use(name):
    fit = getattr(skinv, f"{name}Regressor")(1.0).fit(np.eye(4) + 1, [1, 2, 3, 4])
    with pytest.raises(ValueError, match="TikhonovRegressor"):
        fit.conf_int()


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("n_rows", [8, 30])
def test_the_evidence_is_the_density_of_the_data(form, n_rows):
    rng = np.random.default_rng(0)
    kernel, sigma = rng.normal(size=(n_rows, 12)), rng.uniform(0.5, 2, n_rows)
    data = kernel @ rng.normal(1, 0.5, 12) + sigma * rng.normal(size=n_rows)

    def density(alpha):
        covariance = np.diag(sigma**2) + kernel @ kernel.T / alpha
        return stats.multivariate_normal(kernel.sum(axis=1), covariance).logpdf(data)

    for alpha, expected in [
        (3.0, density(3)),
        ("auto", max(map(density, np.logspace(-1, 2, 300)))),
    ]:
        fit = TikhonovRegressor(alpha, prior_mean=1).fit(form(kernel), data, sigma=sigma)
        assert fit.log_evidence_ == pytest.approx(expected, abs=1e-3)


def test_the_evidence_finds_a_width_and_a_penalty():
    rng = np.random.default_rng(0)
    t = np.arange(150)
    for penalty, truth in [
        ("identity", rng.normal(size=150)),
        ("gradient", rng.normal(size=150).cumsum()),
    ]:
        data = noisy(bell(t[:, None], t, 3), truth, 0.005, rng)
        for unit in (1e-6, 1e6):
            evidence = {
                (name, width): TikhonovRegressor(penalty=name)
                .fit(bell(t[:, None], t, width), unit * data)
                .log_evidence_
                for name in ("identity", "gradient")
                for width in (2, 3, 4)
            }
            assert max(evidence, key=evidence.get) == (penalty, 3)
