"""Losses, priors and intervals, against closed forms and SciPy."""

import numpy as np
import pytest
from common import ENGINE, TRUTH, T, X, Y, decay, line, noisy_decay
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import least_squares, linprog, minimize

from skinv import BatchInverter, GaussianPrior, NewtonInverter
from skinv.operators import difference


def with_outliers(seed=0):
    d = noisy_decay(seed)
    d[[5, 17, 30]] += [1.0, -0.8, 1.5]
    return d


@pytest.mark.parametrize("method", ENGINE)
@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_robust_losses_match_scipy(method, loss):
    d = with_outliers()
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    peer = least_squares(lambda m: decay(T, *m) - d, TRUTH, loss=loss, f_scale=0.05, **tight)
    fit = method(decay, loss=loss, loss_scale=0.05).fit(T, d)
    assert_allclose(fit.params_, peer.x, rtol=1e-6)
    assert fit.misfit_ == pytest.approx(2 * peer.cost)


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy", "absolute"])
def test_robust_losses_do_not_depend_on_units(loss):
    fits = [
        NewtonInverter(decay, [k, 1, 0], loss=loss).fit(T, k * with_outliers()) for k in (1, 1e-6)
    ]
    assert_allclose(fits[0].params_, TRUTH, atol=0.06)
    assert_allclose(fits[1].params_ * [1e6, 1, 1e6], fits[0].params_, rtol=1e-5)
    assert_allclose(fits[1].stderr_ * [1e6, 1, 1e6], fits[0].stderr_, rtol=1e-4)


@pytest.mark.parametrize("sigma", [None, 0.03])
@pytest.mark.parametrize("loss", ["squared", "huber", "cauchy", "absolute"])
def test_standard_errors_match_the_scatter(loss, sigma):
    fits = BatchInverter(NewtonInverter(decay, loss=loss), T, sigma).fit(noisy_decay(count=400))
    assert_allclose(np.median(fits.stderr_, axis=0), fits.params_.std(axis=0), rtol=0.17)


@pytest.mark.parametrize("seed", range(3))
def test_absolute_loss_matches_linear_programming(seed):
    rng = np.random.default_rng(seed)
    K = rng.normal(size=(60, 4))
    y, weight = K @ [1, 2, 3, 4] + rng.standard_cauchy(60), rng.uniform(0.5, 2, 60)
    program = linprog(
        np.r_[np.zeros(4), weight, weight],
        A_eq=np.hstack([K, np.eye(60), -np.eye(60)]),
        b_eq=y,
        bounds=[(None, None)] * 4 + [(0, None)] * 120,
    )
    fit = NewtonInverter(lambda K, m: K @ m, loss="absolute").fit(K, y, weight)
    assert_allclose(fit.params_, program.x[:4], atol=1e-6)


def test_poisson_matches_the_closed_form():
    exposure, counts = np.array([1.0, 2, 3, 4]), np.array([0, 7, 8, 15])
    fit = NewtonInverter(lambda x, rate: rate * x, loss="poisson").fit(exposure, counts)
    assert_allclose([fit.params_[0], fit.stderr_[0]], [3, np.sqrt(30) / 10], rtol=1e-8)
    with pytest.raises(ValueError, match="negative, first in row 1"):
        fit.fit(exposure, [0, -1, 2, 3])
    with pytest.raises(ValueError, match="sigma has no meaning"):
        fit.fit(exposure, counts, sigma=1)


def test_callable_loss():
    counts = np.random.default_rng(0).poisson(decay(T, 30, 1.3, 1))

    def deviance(y, predicted):
        return -2 * stats.poisson.logpmf(y, predicted)

    own = NewtonInverter(decay, [20, 1, 1], loss=deviance).fit(T, counts)
    named = NewtonInverter(decay, [20, 1, 1], loss="poisson").fit(T, counts)
    peer = minimize(
        lambda m: deviance(counts, decay(T, *m)).sum(), [30, 1, 1], method="Nelder-Mead", tol=1e-10
    )
    assert_allclose([own.params_, named.params_], [peer.x, peer.x], rtol=1e-5)
    assert_allclose(own.stderr_, named.stderr_, rtol=0.1)
    gaussian = NewtonInverter(line, loss=lambda y, f: ((y - f) / 0.1) ** 2).fit(X, Y)
    assert_allclose(gaussian.stderr_, [0.07746, 0.031623], rtol=1e-4)


@pytest.mark.parametrize("method", ENGINE)
@pytest.mark.parametrize("penalty", ["identity", "gradient", "curvature"])
def test_underdetermined_problem_with_a_prior(method, penalty):
    rng = np.random.default_rng(0)
    K, y, mean = rng.normal(size=(5, 12)), rng.normal(size=5), rng.normal(size=12)
    L = difference(12, ["identity", "gradient", "curvature"].index(penalty)).toarray()
    covariance = np.linalg.inv(K.T @ K / 0.04 + 3 * L.T @ L)
    prior = GaussianPrior(mean, penalty=penalty, alpha=3)
    fit = method(lambda K, m: K @ m, np.full(12, 9.0), prior=prior).fit(K, y, sigma=0.2)
    assert_allclose(fit.params_, mean + covariance @ K.T @ (y - K @ mean) / 0.04, atol=1e-8)
    assert_allclose(fit.covariance_, covariance, atol=1e-8)
    assert_allclose(fit.resolution_matrix(), covariance @ K.T @ K / 0.04, atol=1e-7)


def test_prior_covariance_and_names():
    G, cov = np.column_stack([np.ones(5), X]), np.array([[0.01, 0.004], [0.004, 0.02]])
    for prior, precision in [
        (GaussianPrior(0.5, cov), np.linalg.inv(cov)),
        (GaussianPrior({"b": 0.5}, 0.01), np.diag([0, 100])),
    ]:
        fit = NewtonInverter(line, prior=prior).fit(X, Y, sigma=1)
        expected = np.linalg.solve(G.T @ G + precision, G.T @ Y + precision @ [0.5, 0.5])
        assert_allclose(fit.params_, expected)


@pytest.mark.parametrize("theory_cov", [0.03, np.full(5, 0.03), 0.03 * np.eye(5)])
def test_theory_error_adds_to_the_noise(theory_cov):
    fit = NewtonInverter(line, theory_cov=theory_cov).fit(X, Y, sigma=0.1)
    assert_allclose(fit.stderr_, [2 * 0.07746, 2 * 0.031623], rtol=1e-4)


def test_full_hessian_is_quicker_with_large_residuals():
    t, y = np.array([1.0, 2, 3]), np.array([2, 4, -1.0])
    fits = [
        NewtonInverter(lambda t, k: np.exp(k * t), [0.3], hessian=hessian).fit(t, y)
        for hessian in ("gauss-newton", "full")
    ]
    assert_allclose(fits[0].params_, fits[1].params_, rtol=1e-6)
    assert fits[1].n_iter_ < fits[0].n_iter_ / 2


def test_intervals_of_a_linear_model_are_students():
    fit, reference = NewtonInverter(line).fit(X, Y), stats.linregress(X, Y)
    width = stats.t.ppf(0.95, 3) * np.array([[reference.intercept_stderr], [reference.stderr]])
    for how in ("wald", "profile"):
        assert_allclose(fit.conf_int(0.9, how), [[1], [2]] + width * [-1, 1], rtol=1e-6)


def test_profile_ends_raise_the_misfit_as_promised():
    d = noisy_decay(noise=0.3)
    fit = NewtonInverter(decay).fit(T, d, sigma=0.3)
    for index, ends in enumerate(fit.conf_int(method="profile")):
        for end in ends:
            held = NewtonInverter(decay, fixed={index: end}).fit(T, d, sigma=0.3)
            assert held.misfit_ - fit.misfit_ == pytest.approx(stats.chi2.ppf(0.95, 1), rel=1e-5)


def test_profile_without_an_end():
    fit = NewtonInverter(lambda x, k: np.exp(-k * x)).fit([1, 2], [0.05, 0.0], sigma=0.1)
    assert fit.conf_int(method="profile")[0, 1] == np.inf


@pytest.mark.filterwarnings("ignore:The (fit is worse|misfit is far too large)")
def test_summary():
    text = NewtonInverter(line).fit(X + 100, Y, sigma=0.01).summary()
    # The deviance is 1400 + 5 log(2 pi 0.01^2).
    for part in ("chi-square 1400", "AIC 1367.14", "BIC 1366.36", "a and b: -0.9999", "too large"):
        assert part in text


def test_poisson_from_a_start_that_expects_next_to_no_counts():
    def peak(x, height, centre, width):
        return height * np.exp(-(((x - centre) / width) ** 2))

    counts = np.random.default_rng(0).poisson(peak(T, 10, 2, 0.5))
    near, far = (
        NewtonInverter(peak, [5, 2, w], loss="poisson").fit(T, counts) for w in (0.5, 0.07)
    )
    assert_allclose(far.params_, near.params_, rtol=1e-6)
