"""Standard errors against closed forms and simulation, beyond plain least squares."""

import re
import warnings

import numpy as np
import pytest
from common import TRUTH, T, X, Y, decay, line, noisy_decay
from numpy.testing import assert_allclose
from scipy import stats

from skinv import BatchInverter, BootstrapCI, MLPInverter, NewtonInverter

ROBUST = ["huber", "soft_l1", "cauchy", "absolute"]


@pytest.mark.parametrize("loss", ROBUST)
@pytest.mark.parametrize("sigma", [None, 0.1])
def test_outliers_beyond_sigma(loss, sigma):
    rng = np.random.default_rng(0)
    sets = line(T, 1, 2) + rng.normal(0, 0.1, (600, 40)) * rng.choice(
        [1, 10], (600, 40), p=[0.85, 0.15]
    )
    with warnings.catch_warnings(action="ignore"):
        batch = BatchInverter(NewtonInverter(line, [1, 2], loss=loss), T, sigma).fit(sets)
    assert_allclose(np.median(batch.stderr_, axis=0), batch.params_.std(axis=0), 0.15)


@pytest.mark.parametrize("loss", ROBUST)
def test_weights_under_a_robust_loss(loss):
    std, rng = np.geomspace(0.03, 0.5, 40), np.random.default_rng(0)
    fit = NewtonInverter(line, [1, 2], loss=loss)
    found = [
        np.r_[fit.fit(T, rng.normal(line(T, 1, 2), std), std**-2).params_, fit.stderr_]
        for _ in range(30)
    ]
    assert_allclose(np.mean(found, axis=0)[2:], np.std(found, axis=0)[:2], 0.5)


def test_no_counts_at_all():
    """The likelihood is exp(-n b): its width is 1 / n, and the deviance 2 n b."""
    fit = NewtonInverter(lambda x, b: b + 0 * x, bounds=(0, None), loss="poisson").fit(T, 0 * T)
    assert_allclose(
        [fit.stderr_[0], fit.conf_int(method="profile")[0, 1]], [1 / 40, 3.84146 / 80], 1e-4
    )
    assert fit.predict_interval(T, kind="prediction").min() == 0


def test_faint_tails_keep_fishers_errors():
    counts = np.random.default_rng(0).poisson(100 * np.exp(-3 * T))
    fit = NewtonInverter(lambda t, a, b: np.exp(a + b * t), [4, -2], loss="poisson").fit(T, counts)
    design = np.vander(T, 2, increasing=True)
    assert_allclose(fit.covariance_, np.linalg.inv(design.T * fit.predict(T) @ design), 1e-6)


@pytest.mark.parametrize("unit", [1e-5, 1, 1e6])
@pytest.mark.parametrize("log", [False, True])
def test_a_likelihood_has_the_errors_of_its_hessian(unit, log):
    z = unit * np.random.default_rng(0).normal(3, 2, 25)
    density, loss = (
        (stats.norm.logpdf, lambda _, p: -2 * p)
        if log
        else (stats.norm.pdf, lambda _, p: -2 * np.log(p))
    )
    fit = NewtonInverter(lambda z, mean, std: density(z, mean, std), loss=loss).fit(z, 0 * z)
    assert_allclose(fit.params_, [z.mean(), z.std()], 1e-5)
    assert_allclose(fit.stderr_, z.std() / np.sqrt([25, 50]), 2e-3)


def test_a_likelihood_over_many_decades():
    y = np.exp(3 - 5 * T + np.random.default_rng(0).normal(0, 0.1, 40))
    fit = NewtonInverter(
        lambda t, a, k: a * np.exp(k * t), [15, -4.5], loss=lambda y, p: 100 * np.log(y / p) ** 2
    )
    slope, intercept = np.polyfit(T, np.log(y), 1)
    assert_allclose(fit.fit(T, y).params_, [np.exp(intercept), slope], 1e-6)


@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_responses_with_different_noise(loss):
    def pair(t, a, b, k):
        return np.stack([a * np.exp(-k * t), b * (1 - np.exp(-k * t))], axis=-1)

    sets = pair(T, 1, 100, 1) + np.random.default_rng(0).normal(size=(300, 40, 2)) * [0.01, 3]
    fit = NewtonInverter(pair, [1, 100, 1], loss=loss)
    with warnings.catch_warnings(action="ignore"):
        batch = BatchInverter(fit, T).fit(sets)
    assert_allclose(np.median(batch.stderr_, axis=0), batch.params_.std(axis=0), 0.25)
    boot = BootstrapCI(fit, 100, "parametric", random_state=0).fit(T, sets[0])
    assert_allclose(boot.stderr_, batch.stderr_[0], 0.4)
    widths = np.ptp(boot.estimator_.predict_interval(T[-1:], kind="prediction"), axis=-1)
    assert_allclose(widths, [[0.04, 12]], 0.4)
    assert "responses differ" in boot.estimator_.summary()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_network_counts_its_own_error():
    box = [(1, 3), (0.8, 2), (0, 1)]
    network = MLPInverter(decay, bounds=box, hidden_layer_sizes=(4,), n_simulations=500, max_iter=8)
    truth = np.random.default_rng(0).uniform(*np.transpose(box), (100, 3))
    sets = decay(T, *truth.T[:, :, None]) + np.random.default_rng(1).normal(0, 1e-3, (100, 40))
    batch = BatchInverter(network.set_params(random_state=0), T, 1e-3).fit(sets)
    assert np.mean(np.abs(batch.params_ - truth) < 2 * batch.stderr_) > 0.9


@pytest.mark.parametrize("statistic", [None, lambda m: [m[0], 2 * m[1]]])
def test_studentized_intervals_of_a_line_are_students(statistic):
    fit = NewtonInverter(line, [1, 2])
    boot = BootstrapCI(fit, 40_000, "parametric", "studentized", statistic, random_state=0).fit(
        X, Y
    )
    exact = fit.fit(X, Y).conf_int() * ([[1], [2]] if statistic else 1)
    assert_allclose(boot.conf_int(), exact, atol=0.02)
    assert_allclose(boot.predict_interval([2]), [[5 - 0.307454, 5 + 0.307454]], atol=0.012)


def test_aic_follows_each_likelihood():
    def aic(loss, weight=None, y=None):
        y = noisy_decay() if y is None else y
        fit = NewtonInverter(decay, TRUTH, loss=loss).fit(T, y, weight)
        return float(re.search(r"AIC (\S+),", fit.summary())[1]), fit.predict(T), y

    weight = np.geomspace(0.01, 3, 40)
    found, fitted, y = aic("squared", weight)
    std = np.sqrt(np.mean(weight * (y - fitted) ** 2) / weight)
    assert found == pytest.approx(8 - 2 * stats.norm.logpdf(y, fitted, std).sum(), 1e-5)
    found, fitted, y = aic("absolute")
    width = np.abs(y - fitted).mean()
    assert found == pytest.approx(8 - 2 * stats.laplace.logpdf(y, fitted, width).sum(), 1e-5)
    found, fitted, y = aic("poisson", y=np.random.default_rng(0).poisson(decay(T, 20, 1, 5)))
    assert found == pytest.approx(6 - 2 * stats.poisson.logpmf(y, fitted).sum(), 1e-5)
