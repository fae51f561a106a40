import warnings

import numpy as np
import pytest
from common import TRUTH, T, X, Y, decay, line, noisy_decay
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skinv import BootstrapCI, FitWarning, NewtonInverter

SCHEMES = ["pairs", "residual", "wild", "parametric", "block"]
FIT = NewtonInverter(decay, [1, 1, 0])


@pytest.mark.parametrize(
    ("resample", "method"),
    [(scheme, "percentile") for scheme in SCHEMES] + [("pairs", "bca"), ("residual", "basic")],
)
def test_intervals_hold_the_truth(resample, method):
    held, n_doubted = [], 0
    for seed, d in enumerate(noisy_decay(count=120)):
        boot = BootstrapCI(FIT, 400, resample, method, random_state=seed)
        boot.fit(T, d)
        with warnings.catch_warnings(record=True, action="always") as caught:
            low, high = boot.conf_int().T
        n_doubted += len(caught)
        held.append((low < TRUTH) & (high > TRUTH))
    assert n_doubted <= 2
    assert 0.89 <= np.mean(held) <= 0.98


def test_blocks_see_correlated_noise():
    x, white = np.arange(900.0), np.random.default_rng(0).normal(size=904)
    y = np.convolve(white, np.ones(5), "valid")
    errors = [
        BootstrapCI(NewtonInverter(lambda x, c: c), 400, scheme, random_state=0).fit(x, y).stderr_
        for scheme in ("block", "residual")
    ]
    assert_allclose(np.ravel(errors), [5 / 30, 5**0.5 / 30], rtol=0.25)


@pytest.mark.parametrize("method", ["percentile", "basic", "bca"])
def test_intervals_match_scipy(method):
    y = np.random.default_rng(0).exponential(size=25)
    peer = stats.bootstrap((y,), np.mean, n_resamples=40_000, method=method, random_state=0)
    boot = BootstrapCI(NewtonInverter(lambda x, c: c), 40_000, method=method, random_state=0)
    assert_allclose(boot.fit(y, y).conf_int()[0], peer.confidence_interval, atol=0.02)


def test_bca_of_equal_values():
    boot = BootstrapCI(NewtonInverter(lambda x, c: c), method="bca", random_state=0)
    assert_allclose(boot.fit(X, np.full(5, 2.0)).conf_int(), [[2, 2]], atol=1e-12)


@pytest.mark.filterwarnings("ignore:The residuals follow a pattern")  # The model is wrong.
@pytest.mark.parametrize("resample", SCHEMES)
def test_engine_and_clones_agree(resample):
    d, weight = noisy_decay(), np.arange(40) % 5
    ours = NewtonInverter(lambda X, b, a: a + b * X[:, 0])
    piped = make_pipeline(FunctionTransformer(), ours)
    boots = [
        BootstrapCI(inner, 30, resample, random_state=0).fit(T[:, None], d, weight)
        for inner in (ours, piped)
    ]
    assert_allclose(boots[0].samples_, boots[1].samples_, rtol=1e-6)
    assert_allclose(*(boot.predict_interval(T[:, None]) for boot in boots), atol=1e-6)


def test_foreign_estimator():
    boot = BootstrapCI(LinearRegression(), 200, random_state=0).fit(T[:, None], noisy_decay())
    own = BootstrapCI(NewtonInverter(line), 200, random_state=0).fit(T, noisy_decay())
    assert_allclose(boot.samples_[:, 0], own.samples_[:, 1], rtol=1e-6)
    with pytest.raises(ValueError, match="takes no sigma"):
        boot.fit(T[:, None], noisy_decay(), sigma=1)


@pytest.mark.parametrize("resample", ["parametric", "residual", "pairs"])
def test_full_covariance(resample):
    covariance = 0.001 * 0.5 ** np.abs(np.subtract.outer(range(40), range(40)))
    d = np.random.default_rng(1).multivariate_normal(
        decay(T, *TRUTH), covariance, method="cholesky"
    )
    boot = BootstrapCI(FIT, resample=resample, random_state=0).fit(T, d, sigma=covariance)
    assert_allclose(boot.stderr_, boot.estimator_.stderr_, rtol=0.1 if resample[2] == "r" else 0.7)


def test_poisson_counts_are_drawn():
    boot = BootstrapCI(NewtonInverter(lambda x, c: c, loss="poisson"), 4000, "parametric")
    assert_allclose(boot.set_params(random_state=0).fit(X, [18, 22, 20, 25, 15]).stderr_, 2, 0.05)


@pytest.mark.parametrize("inner", [FIT, make_pipeline(FIT)])
def test_any_n_jobs_gives_the_same_numbers(inner):
    count, d = 12_000 if inner is FIT else 25, noisy_decay()
    one = BootstrapCI(inner, count, random_state=3).fit(T, d)
    with parallel_config(backend="threading"):
        two = BootstrapCI(inner, count, random_state=3, n_jobs=2).fit(T, d)
    assert_array_equal(one.samples_, two.samples_)


def test_statistic_and_bands():
    d = noisy_decay()
    plain = BootstrapCI(FIT, resample="residual", random_state=0).fit(T, d)
    derived = BootstrapCI(FIT, resample="residual", statistic=lambda m: 1 / m[1], random_state=0)
    assert_allclose(derived.fit(T, d).samples_[:, 0], 1 / plain.samples_[:, 1])
    assert_allclose(derived.params_, 1 / plain.params_[1])
    for kind in ("confidence", "prediction"):
        widths = [
            np.ptp(fit.predict_interval(T, kind=kind), 1) for fit in (derived, plain.estimator_)
        ]
        assert_allclose(*widths, rtol=0.25)


def test_failed_resamples_are_counted():
    with pytest.warns(FitWarning, match="of 3000 resamples failed"):
        boot = BootstrapCI(NewtonInverter(line), 3000, random_state=0).fit(X[:3], Y[:3])
    # One resample in nine repeats a single point, which fixes no line.
    assert boot.n_failed_ == pytest.approx(3000 / 9, rel=0.2)
    assert len(boot.samples_) == 3000 - boot.n_failed_


def test_progress(capsys):
    BootstrapCI(FIT, 50, verbose=True, random_state=0).fit(T, noisy_decay())
    assert "50/50" in capsys.readouterr().err
