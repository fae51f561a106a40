import numpy as np
import pandas as pd
import pytest
from common import STDERR, T, X, Y, line, noisy_decay, sine
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats
from sklearn.exceptions import ConvergenceWarning

from skinv import FitWarning, GaussianPrior, MetropolisInverter, NewtonInverter
from skinv._nonlinear.sampling.metropolis import diagnose


def test_linear_gaussian_posterior():
    rng = np.random.default_rng(0)
    K, y = rng.normal(size=(12, 4)) + 1, rng.normal(size=12)
    covariance = np.linalg.inv(K.T @ K / 0.25 + 2 * np.eye(4))
    sampler = MetropolisInverter(lambda K, m: K @ m, prior=GaussianPrior(alpha=2), random_state=0)
    fit, scale = sampler.fit(K, y, sigma=0.5), np.sqrt(np.diag(covariance))
    assert_allclose((fit.params_ - covariance @ K.T @ y / 0.25) / scale, 0, atol=0.06)
    assert_allclose((fit.covariance_ - covariance) / np.outer(scale, scale), 0, atol=0.06)
    assert fit.samples_.shape == (64_000, 4) and (fit.r_hat_ < 1.02).all()


def test_unknown_noise_gives_students_intervals():
    d = noisy_decay()[:8]
    fit, exact = (
        MetropolisInverter(line, random_state=0).fit(T[:8], d),
        NewtonInverter(line).fit(T[:8], d),
    )
    assert_allclose((fit.conf_int() - exact.conf_int()) / exact.stderr_[:, None], 0, atol=0.15)
    for kind in ("confidence", "prediction"):
        assert_allclose(*(np.ptp(f.predict_interval(T, kind=kind), 1) for f in (fit, exact)), 0.06)


@pytest.mark.filterwarnings("ignore:The (fit is worse|misfit is far too large)")
@pytest.mark.parametrize("log", [True, False])
def test_flat_likelihood_shows_the_null_density(log):
    sampler = MetropolisInverter(
        lambda x, m: 0 * m * x, bounds=(1e-2, 1e3), log_params=["m"] * log, random_state=0
    )
    draws = sampler.fit(X, Y, sigma=1).samples_[:, 0]
    law = stats.loguniform(1e-2, 1e3) if log else stats.uniform(1e-2, 1e3)
    assert stats.kstest(draws, law.cdf).statistic < 0.02


def test_minor_modes_do_not_trap_chains():
    x = np.linspace(0, 1, 40)
    d = sine(x, 1.21, 1.54) + np.random.default_rng(0).normal(0, 0.4, 40)
    fit = MetropolisInverter(sine, bounds=(0, 2), random_state=0).fit(x, d, sigma=0.4)
    assert_allclose(fit.params_, NewtonInverter(sine, [1.21, 1.54]).fit(x, d).params_, atol=0.005)


def test_chains_that_do_not_agree():
    with pytest.warns(ConvergenceWarning, match="R-hat"):
        fit = MetropolisInverter(lambda x, m: m**2 * x, max_iter=4, random_state=0).fit(
            X, Y, sigma=0.1
        )
    assert not fit.converged_


def by_quadrature(model, x, y, sigma, axes):
    """The mass at each node of a fine grid."""
    a, b = np.meshgrid(*axes, indexing="ij")
    misfit = np.sum((model(x, a[..., None], b[..., None]) - y) ** 2, axis=-1)
    mass = (
        np.exp(-(misfit - misfit.min()) / (2 * sigma**2)) if sigma else misfit ** (-len(x) / 2)
    ) * np.outer(*map(np.gradient, axes))
    return mass / mass.sum()


@pytest.mark.filterwarnings("ignore:The posterior is curved")
@pytest.mark.parametrize("seed", range(2))
def test_unequal_modes_get_their_weights(seed):
    def model(x, a, b):
        return np.where(a > 0, a, 3 * a) ** 2 * x + b

    axes = np.linspace(-3, 3, 3000), np.linspace(0, 2, 200)
    fit = MetropolisInverter(model, bounds=[(-3, 3), (0, 2)], random_state=seed).fit(
        X, Y, sigma=0.2
    )
    expected = by_quadrature(model, X, Y, 0.2, axes)[axes[0] > 0].sum()
    assert np.mean(fit.samples_[:, 0] > 0) == pytest.approx(expected, abs=0.02)


@pytest.mark.filterwarnings("ignore:The posterior is curved")
@pytest.mark.parametrize("seed", range(2))
def test_a_plateau_gets_its_weight(seed):
    def model(t, a, k):
        return a * np.exp(-k * t)

    t, axes = np.linspace(0, 3, 8), (np.linspace(0, 3, 300), np.geomspace(0.01, 1000, 1500))
    y = model(t, 1, 1) + np.random.default_rng(0).normal(0, 0.1, 8)
    fit = MetropolisInverter(model, bounds=[(0, 3), (0.01, 1000)], random_state=seed).fit(t, y)
    expected = by_quadrature(model, t, y, None, axes)[:, axes[1] > 10].sum()
    assert np.mean(fit.samples_[:, 1] > 10) == pytest.approx(expected, rel=0.2)


def test_a_banana():
    fit = MetropolisInverter(
        lambda x, a, b: np.where(x == 0, a, b - a**2), [0.1, 0.1], random_state=1
    )
    fit.fit([0.0, 1], [0, 0], sigma=[1, 0.3])
    assert_allclose([fit.params_, fit.stderr_], [[0, 1], [1, 2.09**0.5]], atol=0.1)


@pytest.mark.parametrize(
    ("x", "y", "arguments"),
    [
        (X + 1.7e9, Y, {}),
        (pd.Series(X), list(Y), {"p0": [1e-12, 1], "bounds": (-10, 10)}),
        (X, np.ma.array(Y), {"vectorized": False, "n_chains": 8}),
    ],
)
def test_hard_inputs(x, y, arguments):
    fit = MetropolisInverter(line, random_state=0, **arguments).fit(x, y, sigma=0.216025)
    assert fit.params_[1] == pytest.approx(2, abs=0.006)
    assert fit.stderr_[1] == pytest.approx(STDERR[1], rel=0.05)


def test_fixed_and_unused_parameters():
    fit = MetropolisInverter(line, fixed={"a": 0.1}, random_state=0).fit(X, Y, sigma=1)
    assert (fit.params_[0], fit.stderr_[0]) == (0.1, 0)
    with pytest.warns(ConvergenceWarning), pytest.warns(FitWarning, match="'b'"):
        fit = MetropolisInverter(lambda x, a, b: a * x, random_state=0).fit(X, Y, sigma=1)
    assert fit.stderr_[1] == np.inf


def test_a_seed_repeats():
    fits = [MetropolisInverter(line, random_state=np.random.default_rng(1)) for _ in range(2)]
    assert_array_equal(*(fit.fit(X, Y, sigma=1).samples_ for fit in fits))


def test_effective_sample_size_of_an_autoregression():
    chains = signal.lfilter(
        [1], [1, -0.8], np.random.default_rng(0).normal(size=(5000, 1, 16)), axis=0
    )
    assert_allclose(diagnose(chains), [[1], [80_000 / 9]], rtol=0.1)
