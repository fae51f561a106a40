"""loss="binomial", against R's glm and closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, ndtr

from skinv import (
    BatchInverter,
    BootstrapCI,
    GroupedInverter,
    MetropolisInverter,
    NewtonInverter,
    SimplexInverter,
)
from tests.public_data import r_table

X = np.linspace(-3, 3, 13)
TRIALS = np.arange(20, 33)


def logistic(x, a, b):
    return expit(a + b * x)


def proportions(seed, count=None):
    size = None if count is None else (count, len(X))
    return np.random.default_rng(seed).binomial(TRIALS, logistic(X, 0.3, 1.2), size) / TRIALS


def fitted(y, model=logistic, **options):
    return NewtonInverter(model, loss="binomial", **options).fit(X, y, sample_weight=TRIALS)


def test_menarche_is_as_in_r():
    table = r_table("menarche")
    fit = NewtonInverter(logistic, loss="binomial")
    fit.fit(table["Age"], table["Menarche"] / table["Total"], sample_weight=table["Total"])
    assert_allclose(fit.params_, [-21.2264, 1.63197], rtol=1e-5)
    assert_allclose(fit.stderr_, [0.77068, 0.058953], rtol=5e-5)
    assert_allclose(fit.aic_, 114.7553, rtol=1e-6)
    assert_allclose(fit.derive(half=lambda a, b: -a / b)["half"][:2], [13.00662, 0.038666], 5e-5)


def test_errors_likelihood_and_bands_have_their_closed_forms():
    y = proportions(0)
    fit = fitted(y)
    chance = fit.predict(X)
    design = np.c_[np.ones(len(X)), X]
    assert_allclose(design.T @ (TRIALS * (y - chance)), 0, atol=1e-6)
    covariance = np.linalg.inv(design.T * (TRIALS * chance * (1 - chance)) @ design)
    assert_allclose(fit.covariance_, covariance, rtol=1e-5)
    log_likelihood = stats.binom.logpmf(np.round(y * TRIALS), TRIALS, chance).sum()
    assert_allclose(fit.aic_, 4 - 2 * log_likelihood)

    error = np.sqrt(np.diag(design @ covariance @ design.T))
    z = stats.norm.ppf([0.025, 0.975])
    band = expit((design @ fit.params_)[:, None] + z * error[:, None])
    assert_allclose(fit.predict_interval(X), band, rtol=1e-5)
    variance = chance * (1 - chance) / TRIALS + (chance * (1 - chance) * error) ** 2
    band = np.clip(chance[:, None] + z * np.sqrt(variance)[:, None], 0, 1)
    assert_allclose(fit.predict_interval(X, kind="prediction"), band, atol=1e-6)
    far = fit.predict_interval([-1e4, -30, 30, 1e4])
    assert ((far >= 0) & (far <= 1)).all()


def test_a_model_that_saturates_fits_as_without_those_rows():
    def probit(x, middle, width):
        return ndtr((x - middle) / width)

    y = proportions(1)
    wide = NewtonInverter(probit, loss="binomial")
    wide.fit(np.r_[-500, X, 13, 500], np.r_[0, y, 1, 1], sample_weight=np.r_[9, TRIALS, 9, 9])
    assert_allclose(wide.params_, fitted(y, probit).params_, rtol=1e-5)
    assert_allclose(wide.stderr_, fitted(y, probit).stderr_, rtol=1e-4)


@pytest.mark.parametrize("p0", [None, [1, 1]])
@pytest.mark.parametrize("y", [X > 0.2, (np.sign(X) + 1) / 2, 0 * X, 0 * X + 1])
@pytest.mark.filterwarnings("ignore")
def test_separation_is_told(y, p0):
    fit = fitted(y.astype(float), p0=p0)
    assert not fit.trusted_ and "separated" in fit.message_


@pytest.mark.parametrize("p0", [None, [0, 1]])
def test_batches_and_groups_agree_with_single_fits(p0):
    sets = proportions(2, 15)
    singles = [fitted(y, p0=[0, 1]) for y in sets]
    one = NewtonInverter(logistic, p0, loss="binomial")
    table = pd.DataFrame({"x": np.tile(X, 15), "set": np.arange(15).repeat(len(X))})
    grouped = GroupedInverter(one, "set").fit(table, sets.ravel(), np.tile(TRIALS, 15))
    shared = BatchInverter(one, X, sample_weight=TRIALS).fit(sets)
    own = BatchInverter(one, X, sample_weight=np.tile(TRIALS, (15, 1))).fit(sets)
    for many in (grouped, shared, own):
        for name in ("params_", "stderr_", "misfit_"):
            expected = [getattr(fit, name) for fit in singles]
            assert_allclose(getattr(many, name), expected, rtol=1e-4, atol=1e-6)
    assert_allclose(shared.aic_, [fit.aic_ for fit in singles])
    assert_allclose(grouped.aic_, sum(fit.aic_ for fit in singles))
    assert_allclose(
        grouped.predict_interval(table[: len(X)], kind="prediction"),
        singles[0].predict_interval(X, kind="prediction"),
        atol=1e-5,
    )


@pytest.mark.filterwarnings("ignore")
def test_a_separated_set_is_flagged_among_many():
    sets = proportions(3, 20)
    sets[4] = X > 0.2
    sets[5] = (np.sign(X) + 1) / 2
    one = NewtonInverter(logistic, [0, 1], loss="binomial")
    batch = BatchInverter(one, X, sample_weight=TRIALS).fit(sets)
    assert np.flatnonzero(~batch.trusted_).tolist() == [4, 5]


def test_other_methods_agree():
    y = proportions(4)
    fit = fitted(y)
    simplex = SimplexInverter(logistic, [0, 1], loss="binomial").fit(X, y, TRIALS)
    assert_allclose(simplex.params_, fit.params_, rtol=1e-3)
    one = NewtonInverter(logistic, loss="binomial")
    for other in (
        BootstrapCI(one, 400, resample="parametric", random_state=0),
        MetropolisInverter(logistic, [0, 1], loss="binomial", random_state=0),
    ):
        assert_allclose(other.fit(X, y, sample_weight=TRIALS).stderr_, fit.stderr_, rtol=0.15)
        with pytest.raises(ValueError, match="number of trials"):
            other.predict_interval(X, kind="prediction")


def test_pairs_of_single_trials_give_the_fisher_errors():
    rng = np.random.default_rng(5)
    x = rng.normal(size=400)
    y = rng.random(400) < logistic(x, 0.3, 1)
    one = NewtonInverter(logistic, loss="binomial")
    boot = BootstrapCI(one, 300, resample="pairs", random_state=0).fit(x, y)
    assert_allclose(boot.stderr_, boot.estimator_.stderr_, rtol=0.2)


def test_counts_and_missing_trials_are_refused():
    with pytest.raises(ValueError, match=r"outside \[0, 1\]"):
        fitted(proportions(0) * TRIALS)
    with pytest.raises(ValueError, match="trials as sample_weight"):
        NewtonInverter(logistic, loss="binomial").fit(X, proportions(0))


@pytest.mark.parametrize("seed", range(3))
def test_a_start_is_found_where_least_squares_leaves_the_range(seed):
    def with_plateaus(x, low, high, middle, width):
        return low + (high - low) * expit((x - middle) / width)

    x = np.linspace(0, 1000, 15)
    truth = [0.03, 0.95, 500, 60]
    y = np.random.default_rng(seed).binomial(40, with_plateaus(x, *truth)) / 40
    found, expected = (
        NewtonInverter(with_plateaus, p0, loss="binomial").fit(x, y, np.full(15, 40))
        for p0 in (None, truth)
    )
    assert_allclose(found.misfit_, expected.misfit_)


def test_shared_parameters_agree_with_one_model_of_all_groups():
    y = proportions(6, 2).ravel()
    trials = np.tile(TRIALS, 2)
    table = pd.DataFrame({"x": np.tile(X, 2), "g": np.arange(2).repeat(len(X))})
    grouped = GroupedInverter(NewtonInverter(logistic, loss="binomial"), "g", ["b"])
    grouped.fit(table, y, trials)
    whole = NewtonInverter(lambda x, g, a, c, b: logistic(x, a + (c - a) * g, b), loss="binomial")
    whole.fit(table, y, trials)
    assert_allclose(grouped.params_.ravel(), whole.params_[[0, 2, 1, 2]], rtol=1e-4)
    assert_allclose(grouped.stderr_.ravel(), whole.stderr_[[0, 2, 1, 2]], rtol=1e-4)
    assert_allclose(grouped.aic_, whole.aic_)


def test_a_masked_value_in_a_batch_takes_its_trials_along():
    sets = np.ma.array(proportions(7, 3))
    sets[1, 5] = np.ma.masked
    one = NewtonInverter(logistic, [0, 1], loss="binomial")
    batch = BatchInverter(one, X, sample_weight=TRIALS).fit(sets)
    assert_allclose(batch.stderr_[1], fitted(sets[1]).stderr_, rtol=1e-4)
    assert_allclose(batch.aic_[1], fitted(sets[1]).aic_)
