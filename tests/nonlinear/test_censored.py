"""fit(censored=), against R's survreg and a likelihood written out in full."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline

from skinv import (
    BatchInverter,
    BootstrapCI,
    FitWarning,
    GroupedInverter,
    MetropolisInverter,
    NewtonInverter,
    SimplexInverter,
    compare,
)
from tests.public_data import r_table

X = np.linspace(0, 8, 60)


def decay(x, a, k):
    return a * np.exp(-k * x)


def limited(seed, count=None):
    shape = len(X) if count is None else (count, len(X))
    y = decay(X, 10, 0.4) + np.random.default_rng(seed).normal(0, 0.7, shape)
    return np.clip(y, 2, 8), 1 * (y > 8) - (y < 2)


def deviance(params, std, y, side):
    z = (y - decay(X, *params)) / std
    terms = np.where(side == 0, stats.norm.logpdf(z) - np.log(std), stats.norm.logcdf(-side * z))
    return -2 * terms.sum()


def test_tobin_is_as_in_r():
    table = r_table("tobin")
    fit = NewtonInverter(lambda X, a, b, c: a + b * X[:, 0] + c * X[:, 1])
    y = table["durable"]
    fit.fit(np.c_[table["age"], table["quant"]], y, censored=np.where(y == 0, -1, 0))
    assert_allclose(fit.params_, [15.1449, -0.129059, -0.0455417], rtol=1e-5)
    assert_allclose(fit.stderr_, [16.079, 0.21858, 0.058254], rtol=5e-5)
    assert_allclose(fit.noise_params_["level"], 5.57254, rtol=1e-5)
    assert_allclose(fit.aic_, 2 * 28.9401 + 8, rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e7])
def test_weights_are_relative_precisions_in_any_unit(unit):
    y, side = limited(0)
    weight = np.linspace(50, 200, len(X))
    best = optimize.minimize(
        lambda p: deviance(p[:2], p[2] / np.sqrt(weight), y, side),
        [10, 0.4, 7],
        method="Nelder-Mead",
        tol=1e-9,
    )
    fit = NewtonInverter(decay).fit(X, unit * y, weight, censored=side)
    assert_allclose(fit.params_, best.x[:2] * [unit, 1], rtol=1e-5)
    assert_allclose(fit.aic_, best.fun + 6 + 2 * np.sum(side == 0) * np.log(unit))


def test_known_sigma_gives_the_likelihood_and_its_profile():
    y, side = limited(1)
    sigma = np.linspace(0.9, 0.6, len(X))
    fit = NewtonInverter(decay).fit(X, y, sigma=sigma, censored=side)
    least = deviance(fit.params_, sigma, y, side)
    assert_allclose(fit.aic_, least + 4)
    for k in fit.conf_int(method="profile")[1]:
        best = optimize.minimize_scalar(lambda a, k=k: deviance([a, k], sigma, y, side), (9, 11))
        assert_allclose(best.fun - least, stats.chi2.ppf(0.95, 1), rtol=1e-2)


def test_the_profile_and_the_bands_allow_for_the_level():
    y, side = limited(2)
    fit = pickle.loads(pickle.dumps(NewtonInverter(decay).fit(X, y, censored=side)))
    critical = stats.t.ppf(0.975, len(X) - 2)
    for k in fit.conf_int(method="profile")[1]:
        best = optimize.minimize(lambda p, k=k: deviance([p[0], k], p[1], y, side), [10, 0.7])
        assert_allclose(best.fun - (fit.aic_ - 6), critical**2, rtol=1e-2)
    reach = critical * np.hypot(fit.stderr_[0], fit.noise_params_["level"])
    assert_allclose(np.ptp(fit.predict_interval([0.0], kind="prediction")), 2 * reach, rtol=1e-5)


def test_rows_that_are_left_out_take_their_marks_along():
    y, side = limited(3)
    gaps = np.arange(len(X)) % 7 == 0
    fit = NewtonInverter(decay, nan_policy="omit")
    fit.fit(X, np.where(gaps, np.nan, y), censored=np.where(gaps, np.nan, side))
    expected = NewtonInverter(decay).fit(X[~gaps], y[~gaps], censored=side[~gaps])
    assert_allclose(fit.params_, expected.params_, rtol=1e-6)


def test_batches_and_groups_agree_with_single_fits():
    sets, side = limited(4, 4)
    side[2] = 0
    one = NewtonInverter(decay, [9, 0.5])
    singles = [sklearn.clone(one).fit(X, y, censored=marks) for y, marks in zip(sets, side)]
    table = pd.DataFrame({"x": np.tile(X, 4), "set": np.arange(4).repeat(len(X))})
    grouped = GroupedInverter(one, "set").fit(table, sets.ravel(), censored=side.ravel())
    batch = BatchInverter(one, X).fit(sets, censored=side)
    stack = BatchInverter(one, X, axis=0).fit(sets.T, censored=side.T)
    for many in (grouped, batch, stack):
        assert_allclose(many.params_, [fit.params_ for fit in singles])
        assert_allclose(many.stderr_, [fit.stderr_ for fit in singles])
        assert_allclose(np.sum(many.aic_), sum(fit.aic_ for fit in singles))
    assert_allclose(
        grouped.predict_interval(table[:60], kind="prediction"),
        singles[0].predict_interval(X, kind="prediction"),
        rtol=1e-5,
    )
    with pytest.raises(ValueError, match="censored"):
        batch.transform(sets)
    with pytest.raises(ValueError, match="shared does not go with censored"):
        GroupedInverter(one, "set", ["k"]).fit(table, sets.ravel(), censored=side.ravel())
    with pytest.raises(ValueError, match="takes no censored"):
        BootstrapCI(grouped, 20).fit(table, sets.ravel(), censored=side.ravel())


@pytest.mark.parametrize("routing", [False, True])
def test_marks_follow_the_rows_through_scikit_learn(routing):
    y, side = limited(5)
    folds = KFold(3, shuffle=True, random_state=0)
    pipeline = make_pipeline(NewtonInverter(decay, [9, 0.5]))
    marks = {"censored" if routing else "newtoninverter__censored": side}
    with sklearn.config_context(enable_metadata_routing=routing):
        found = cross_validate(
            pipeline, X[:, None], y, cv=folds, params=marks, return_estimator=True
        )
        search = GridSearchCV(pipeline, {"newtoninverter__max_iter": [99]}, cv=folds)
        search.fit(X[:, None], y, **marks)
    fits = [*found["estimator"], search.best_estimator_]
    for fit, rows in zip(fits, [train for train, _ in folds.split(X)] + [slice(None)]):
        expected = NewtonInverter(decay).fit(X[rows], y[rows], censored=side[rows])
        assert_allclose(fit[-1].params_, expected.params_, rtol=1e-6)


def test_other_methods_agree():
    y, side = limited(6)
    fit = NewtonInverter(decay).fit(X, y, censored=side)
    chain = MetropolisInverter(decay, [9, 0.5], random_state=0).fit(X, y, censored=side)
    assert_allclose(chain.stderr_, fit.stderr_, rtol=0.25)
    refits = [
        NewtonInverter(decay, fit.params_).fit(X[rows], y[rows], censored=side[rows]).params_
        for rows in np.random.default_rng(0).integers(len(X), size=(100, len(X)))
    ]
    for one in (NewtonInverter(decay), SimplexInverter(decay, [9, 0.5])):
        boot = BootstrapCI(one, 200, resample="pairs", random_state=0).fit(X, y, censored=side)
        assert_allclose(boot.params_, fit.params_, rtol=1e-4)
        assert_allclose(boot.stderr_, np.std(refits, axis=0), rtol=0.25)
    widths = [
        np.ptp(each.predict_interval([7.0], kind="prediction")) for each in (fit, boot, chain)
    ]
    assert_allclose(widths, widths[0], rtol=0.3)
    with pytest.raises(ValueError, match="censored"):
        BootstrapCI(one, 20, resample="residual").fit(X, y, censored=side)


def test_nested_fits_get_the_likelihood_ratio():
    y, side = limited(7)
    full = NewtonInverter(decay).fit(X, y, censored=side)
    simple = NewtonInverter(decay, fixed={"k": 0.37}).fit(X, y, censored=side)
    row = compare({"simple": simple, "full": full}).rows["full"]
    assert row["test"] == "LR(1)"
    assert_allclose(row["statistic"], simple.aic_ - full.aic_ + 2)


def test_a_fit_that_misses_the_data_is_doubted():
    y, side = limited(8)
    with pytest.warns(FitWarning, match="worse than a constant"):
        NewtonInverter(decay, fixed={"k": -0.3}).fit(X, y, censored=side)
    with pytest.warns(FitWarning, match="far too large"):
        NewtonInverter(decay).fit(X, y, sigma=0.05, censored=side)


@pytest.mark.filterwarnings("ignore")
def test_a_parameter_that_only_limits_bear_on_is_undetermined():
    y = np.where(X < 4, 5 + np.sin(9 * X), 2)
    fit = NewtonInverter(lambda x, a, b: np.where(x < 4, a, b), [1, 1])
    fit.fit(X, y, censored=np.where(X < 4, 0, -1))
    assert not fit.trusted_ and np.isinf(fit.stderr_).tolist() == [False, True]


@pytest.mark.parametrize(
    ("settings", "change", "message"),
    [
        ({"loss": "huber"}, np.copy, "only with loss='squared'"),
        ({"noise_model": "auto"}, np.copy, "noise_model='white'"),
        ({}, lambda side: side != 0, "tell no side"),
        ({}, lambda side: 2 * side, "censored is 2 in row 0"),
        ({}, lambda side: side[..., 1:], "censored has shape"),
        ({}, np.ones_like, "Only 0 data are not censored"),
    ],
)
def test_what_cannot_be_done_is_refused(settings, change, message):
    y, side = limited(9)
    one = NewtonInverter(decay, **settings)
    with pytest.raises(ValueError, match=message):
        one.fit(X, y, censored=change(side))
    with pytest.raises(ValueError, match=message):
        BatchInverter(one, X).fit(y[None], censored=change(side[None]))
