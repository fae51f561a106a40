"""Bootstraps for data that are not independent and alike: clusters, uneven noise, tables, runs."""

import os
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats
from sklearn.linear_model import LinearRegression

from skinv import BootstrapCI, FitWarning, GroupedInverter, NewtonInverter, TikhonovRegressor


def line(x, a, b):
    return a + b * x


def subjects(count=8, seed=0):
    """Each has its own line, so the pooled fit is the mean of their own fits."""
    rng = np.random.default_rng(seed)
    who, x = np.repeat(np.arange(count), 6), np.tile(np.linspace(0, 1, 6), count)
    y = line(x, rng.normal(1, 1, count)[who], rng.normal(2, 0.5, count)[who])
    y += rng.normal(0, 0.05, len(x))
    return who, x, y, np.polyfit(x[:6], y.reshape(count, 6).T, 1)[::-1]


def clustered(estimator, count=1000, **settings):
    return BootstrapCI(estimator, count, "cluster", random_state=0, **settings)


@pytest.mark.parametrize("method", ["percentile", "basic", "bca"])
def test_clusters_give_the_t_interval_of_the_subjects(method):
    who, x, y, own = subjects()
    boot = clustered(NewtonInverter(line), 3000, method=method)
    boot.fit(x, y, groups=[f"subject {k}" for k in who])
    error = stats.sem(own, axis=1)
    assert_allclose(boot.stderr_, error, rtol=0.05)
    assert_allclose(np.diff(boot.conf_int()).ravel(), 2 * stats.t.isf(0.025, 7) * error, rtol=0.1)
    assert_allclose(boot.derive(b=lambda b: b)["b"][2:], boot.conf_int()[1])
    assert_allclose(boot.predict_interval([0.0])[0], boot.conf_int()[0])


def test_clusters_around_another_library():
    who, x, y, _ = subjects()
    ours = clustered(NewtonInverter(line), 40).fit(x, y, groups=who)
    theirs = clustered(LinearRegression(), 40).fit(x[:, None], y, groups=who)
    assert_allclose(theirs.samples_[:, 0], ours.samples_[:, 1], rtol=1e-4)
    assert_allclose(theirs.predict_interval([[0.5]]), ours.predict_interval([0.5]), rtol=1e-4)


@pytest.mark.parametrize("method", ["percentile", "bca"])
@pytest.mark.parametrize("noise_model", ["white", "correlated"])
def test_a_group_that_is_not_drawn_spoils_nothing(method, noise_model):
    who, x, y, own = subjects()
    inner = NewtonInverter(line, [1, 1], noise_model=noise_model)
    boot = clustered(GroupedInverter(inner, by=0, shared=["b"]), 300, method=method)
    boot = pickle.loads(pickle.dumps(boot.fit(np.c_[who, x], y)))
    assert boot.n_failed_ == 0
    assert np.isnan(boot.samples_[:, ::2]).mean() == pytest.approx((7 / 8) ** 7, abs=0.03)
    assert_allclose(boot.stderr_[1::2], stats.sem(own[1]), rtol=0.15)
    assert (boot.stderr_[::2] > 0.8 * boot.estimator_.stderr_[:, 0]).all()
    assert np.isfinite(boot.conf_int()).all() and np.isfinite(boot.covariance_).all()
    assert np.isfinite(boot.derive(end=lambda a, b: a + b)["end"]).all()
    for kind in ("confidence", "prediction"):
        assert np.isfinite(boot.predict_interval(np.c_[who, x], kind=kind)).all()


def test_subjects_within_treatments():
    who, x, y, own = subjects(20)
    grouped = GroupedInverter(NewtonInverter(line, [1, 1]), by=0)
    boot = clustered(grouped, statistic=lambda m: m[2] - m[0])
    boot.fit(np.c_[who % 2, x], y, groups=who)
    error = np.hypot(stats.sem(own[0, ::2]), stats.sem(own[0, 1::2]))
    assert_allclose(boot.stderr_, error, rtol=0.12)


def test_groups_that_share_nothing_keep_their_own_errors():
    who, x, y, _ = subjects(5)
    boot = clustered(GroupedInverter(NewtonInverter(line), by=0), 500)
    with pytest.warns(FitWarning, match="share no parameter"):
        boot.fit(np.c_[who, x], y)
    assert boot.stderr_ == pytest.approx(boot.estimator_.stderr_.ravel(), rel=0.15)


@pytest.mark.parametrize("mean", [np.mean, np.nanmean])
def test_a_mean_over_the_drawn_groups_is_doubted(mean):
    who, x, y, _ = subjects()
    grouped = GroupedInverter(NewtonInverter(line, [1, 1]), by=0, shared=["b"])
    clustered(grouped, 30, statistic=lambda m: [m[1], m[0] - m[2]]).fit(np.c_[who, x], y)
    with pytest.warns(FitWarning, match="spans the groups"):
        clustered(grouped, 30, statistic=lambda m: mean(m[::2])).fit(np.c_[who, x], y)


def test_clusters_that_cannot_serve():
    who, x, y, _ = subjects()
    boot = clustered(NewtonInverter(line), 20)
    gap = np.where(who == 1, np.nan, who)
    for groups, words in [
        (None, "groups="),
        (who[1:], "48 rows"),
        (0 * who, "two"),
        (gap, "row 6"),
    ]:
        with pytest.raises(ValueError, match=words):
            boot.fit(x, y, groups=groups)
    with pytest.warns(FitWarning, match="only 3 groups"):
        boot.fit(x, y, groups=who % 3)
    with pytest.raises(ValueError, match="resample='cluster'"):
        BootstrapCI(NewtonInverter(line)).fit(x, y, groups=who)
    with pytest.raises(ValueError, match="'bca'"):
        boot.set_params(method="studentized").fit(x, y, groups=who)


@pytest.mark.skipif("SKINV_DATA" not in os.environ, reason="SKINV_DATA is not set")
def test_orange_trees_match_the_clustered_errors_of_r():
    pandas = pytest.importorskip("pandas")
    trees = pandas.read_csv(Path(os.environ["SKINV_DATA"]) / "r_datasets" / "Orange.csv")
    growth = NewtonInverter(lambda age, top, mid, scale: top / (1 + np.exp((mid - age) / scale)))
    boot = clustered(growth).fit(trees.age, trees.circumference, groups=trees.Tree)
    assert_allclose(boot.stderr_, [14.94, 34.29, 18.77], rtol=0.15)


@pytest.mark.parametrize("scheme", ["pairs", "wild"])
@pytest.mark.parametrize(
    "estimator", [NewtonInverter(line), TikhonovRegressor(1e-9, fit_intercept=True)]
)
def test_studentizing_uses_the_sandwich_errors(scheme, estimator):
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, 400)
    y = line(x, 1, 2) + x**4 * rng.normal(size=400)
    boot = BootstrapCI(estimator, 1500, scheme, "studentized", random_state=0).fit(x[:, None], y)
    design = np.c_[x**0, x]
    pull = np.linalg.pinv(design)
    scores = pull * (y - boot.predict(x[:, None])) / (1 - np.diag(design @ pull))
    hc3 = np.linalg.norm(scores, axis=1)[-len(boot.params_) :]
    assert_allclose(boot._own_errors[0], hc3, rtol=0.01)
    assert_allclose(np.diff(boot.conf_int()).ravel(), 2 * 1.96 * hc3, rtol=0.1)


@pytest.mark.parametrize("method", ["percentile", "bca", "studentized"])
def test_a_frequency_table_stands_for_its_samples(method):
    samples = np.random.default_rng(1).poisson(2, 300)
    values, counts = np.unique(samples, return_counts=True)
    density = NewtonInverter(lambda x, m: stats.poisson.pmf(x, m), [2], loss="density")
    boot = BootstrapCI(density, 600, method=method, random_state=0)
    boot.fit(values, sample_weight=counts)
    error = stats.sem(samples)
    assert_allclose(boot.stderr_, error, rtol=0.1)
    assert_allclose(boot.conf_int()[0], samples.mean() + np.array([-2, 2]) * error, atol=error / 2)


@pytest.mark.parametrize("along", ["x", "rows"])
def test_blocks_run_the_way_that_the_noise_is_correlated(along):
    rng = np.random.default_rng(0)
    t, mixed = np.linspace(0, 5, 300), rng.permutation(300)
    noise = signal.lfilter([0.6], [1, -0.8], rng.normal(size=300))
    y = noise[mixed] if along == "x" else noise
    x = t[mixed]
    boot = BootstrapCI(NewtonInverter(line), 500, "block", random_state=0)
    boot.fit(x, y)
    place = mixed if along == "x" else np.arange(300)
    pull = np.linalg.pinv(np.c_[x**0, x])
    exact = np.sqrt(np.diag(pull @ 0.8 ** np.abs(place - place[:, None]) @ pull.T))
    assert_allclose(boot.stderr_, exact, rtol=0.35)
