"""Signatures, starts, bounds, noise and batching."""

from functools import partial

import numpy as np
import pytest
from common import TRUTH, T, X, Y, decay, line, noisy_decay
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, curve_fit
from sklearn.exceptions import NotFittedError

from skinv import BatchInverter, NewtonInverter


@pytest.mark.parametrize(
    ("model", "p0", "names"),
    [
        (lambda X, m: m[0] + m[1] * X, [0, 0], ["m[0]", "m[1]"]),
        (lambda X, m: m[0] + m[1] * X[:, 0], None, ["m[0]", "m[1]"]),
        (lambda X, m: m[0] + X @ m[1:], lambda X, y: [y[0], 0], ["m[0]", "m[1]"]),
        (lambda x, m: np.polyval(m[::-1], x), {"low": 0, "high": 0}, ["low", "high"]),
        (lambda x, *p: line(x, *p), [0, 0], ["p[0]", "p[1]"]),
        (lambda x, a=3, b=4, label="fit": line(x, a, b), None, ["a", "b"]),
        (lambda x, a, b, power=1: a + b * x**power, [0, 0], ["a", "b"]),
        (partial(lambda x, a, power, b: a + b * x**power, power=1), {"b": 5}, ["a", "b"]),
    ],
)
def test_signatures(model, p0, names):
    fit = NewtonInverter(model, p0).fit(X, Y)
    assert fit.param_names_ == names
    assert_allclose(fit.params_, [1, 2])


def test_a_vector_of_unknown_length_is_refused():
    with pytest.raises(ValueError, match="Pass p0"):
        NewtonInverter(lambda x, m: np.polyval(m, x)).fit(X, Y)


def test_default_start():
    fit = NewtonInverter(lambda x, a, b=7: line(x, a, b), bounds={"a": (0, 4)}).fit(X, Y)
    assert_allclose(fit.path_[0], [2, 7])


@pytest.mark.parametrize(
    "bounds",
    [
        {"b": (0.5, 1.5)},
        {1: (None, 1.5)},
        [(0, 5), (0.5, 1.5)],
        ([0, 0.5], [5, 1.5]),
        (0, [5, 1.5]),
        ((0, 5), (0.5, 1.5)),
        Bounds([0, 0.5], [5, 1.5]),
    ],
)
def test_forms_of_bounds(bounds):
    assert_allclose(NewtonInverter(line, bounds=bounds).fit(X, Y).params_, [2, 1.5])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": ((0, 1), (2, 3))}, "ambiguous.*dict"),
        ({"bounds": {"a": (2, 1)}}, "bounds of a"),
        ({"bounds": [(0, 1)] * 3}, "does not fit the 2 parameter"),
        ({"bounds": (0, 1), "p0": [0.5, 3]}, "start of b.*outside"),
        ({"p0": [1, 2, 3]}, "p0 has 3"),
        ({"p0": [1, np.nan]}, "p0 contains NaN"),
        ({"p0": [1, -1], "log_params": ["b"]}, "b is in log_params"),
        ({"loss": "l2"}, "loss must be one of"),
        ({"max_iter": 0}, "max_iter must be"),
    ],
)
def test_bad_arguments(arguments, message):
    estimator = NewtonInverter(line, **arguments)
    with pytest.raises(ValueError, match=message):
        estimator.fit(X, Y)
    with pytest.raises(NotFittedError):
        estimator.predict(X)


def test_the_model_is_never_called_outside_its_bounds():
    def guarded(t, amplitude, rate, floor):
        assert 0.6 <= floor <= 1 and 0 <= rate <= 1.2
        return decay(t, amplitude, rate, floor)

    bounds = ([-np.inf, 0, 0.6], [np.inf, 1.2, 1])
    fit = NewtonInverter(guarded, bounds=bounds).fit(T, noisy_decay())
    fit.conf_int(method="profile")
    assert_allclose(fit.params_, curve_fit(decay, T, noisy_decay(), bounds=bounds)[0], rtol=1e-6)


def test_everything_fixed():
    fit = NewtonInverter(line, fixed={"a": 1, "b": 2}).fit(X, Y)
    assert fit.misfit_ == pytest.approx(0.14) and fit.dof_ == 5
    assert_allclose(fit.conf_int(), [[1, 1], [2, 2]])


def test_log_parameters_report_in_the_users_units():
    plain = NewtonInverter(decay).fit(T, noisy_decay())
    logged = NewtonInverter(decay, log_params=["rate", 0]).fit(T, noisy_decay())
    assert_allclose(logged.params_, plain.params_, rtol=1e-8)
    assert_allclose(logged.covariance_, plain.covariance_, rtol=1e-6)


def correlated(n):
    scale = np.linspace(0.02, 0.06, n)
    return np.outer(scale, scale) * 0.6 ** np.abs(np.subtract.outer(range(n), range(n)))


@pytest.mark.parametrize("sigma", [np.linspace(0.02, 0.06, 40), correlated(40)])
def test_sigma_matches_curve_fit(sigma):
    params, covariance = curve_fit(decay, T, noisy_decay(), sigma=sigma, absolute_sigma=True)
    fit = NewtonInverter(decay).fit(T, noisy_decay(), sigma=sigma)
    assert_allclose(fit.params_, params, rtol=1e-5)
    assert_allclose(fit.covariance_, covariance, rtol=1e-4)


@pytest.mark.parametrize("sigma", [None, correlated(40)])
def test_zero_weight_drops_a_row(sigma):
    weight, d = np.arange(40) % 4, noisy_decay()
    kept = weight > 0
    whole = NewtonInverter(decay).fit(T, d, weight, sigma)
    part = None if sigma is None else sigma[np.ix_(kept, kept)]
    cut = NewtonInverter(decay).fit(T[kept], d[kept], weight[kept], part)
    assert whole.dof_ == 27
    assert_allclose([whole.params_, whole.stderr_], [cut.params_, cut.stderr_], rtol=1e-7)


def test_several_responses_share_parameters():
    def both(t, a, k):
        return np.stack([a * np.exp(-k * t), a * (1 - np.exp(-k * t))], axis=-1)

    y = both(T, 2, 0.7) + np.random.default_rng(0).normal(0, [0.01, 0.1], (40, 2))
    fit = NewtonInverter(both).fit(T, y, sigma=[0.01, 0.1])
    params, covariance = curve_fit(
        lambda t, a, k: both(t, a, k).ravel(), T, y.ravel(), None, np.tile([0.01, 0.1], 40), True
    )
    assert fit.vectorized_ and fit.predict(T).shape == (40, 2)
    assert_allclose([fit.params_, fit.stderr_], [params, np.sqrt(np.diag(covariance))], rtol=1e-5)
    band = fit.predict_interval(T, kind="prediction")
    assert_allclose(np.ptp(band, axis=-1).mean(axis=0) / 3.92, [0.01, 0.1], rtol=0.05)


def test_batching_is_found_and_can_be_overridden():
    assert NewtonInverter(decay).fit(T, noisy_decay()).vectorized_
    assert not NewtonInverter(decay, vectorized=False).fit(T, noisy_decay()).vectorized_
    with pytest.raises(ValueError, match="vectorized=True"):
        NewtonInverter(lambda x, a, b: float(a) + b * x, vectorized=True).fit(X, Y)


@pytest.mark.parametrize(
    "rescale",
    [
        lambda y, a: y / np.maximum(1, y.max() / 2.2),
        lambda y, a: y * (1.1 if np.all(np.asarray(a) > 1.9) else 1),
        lambda y, a: np.cumsum(y, axis=0) / 10,
    ],
)
def test_models_that_agree_at_the_start_and_differ_elsewhere(rescale):
    def model(t, a, k):
        return rescale(a * np.exp(-k * t), a)

    truth = np.column_stack([np.linspace(1, 2.1, 150), np.linspace(0.5, 1, 150)])
    sets = np.array([model(T, *row) for row in truth])
    auto, looped = (
        BatchInverter(NewtonInverter(model, vectorized=how), T).fit_transform(sets)
        for how in ("auto", False)
    )
    assert_allclose(auto, looped, rtol=1e-9)


def test_a_start_with_the_wrong_amplitude():
    for factor in (1e-12, 1e12):
        fit = NewtonInverter(decay).fit(T, factor * decay(T, *TRUTH))
        assert_allclose(fit.params_, TRUTH * [factor, 1, factor], rtol=1e-7)


def test_a_failed_refit_keeps_the_earlier_fit():
    fit = NewtonInverter(line).fit(X, Y)
    with pytest.raises(ValueError):
        fit.fit(np.ones((5, 2)), Y)
    assert_allclose(fit.predict([2]), 5)


def test_a_lone_misspelt_name_is_no_vector():
    for argument in ({"bounds": {"b": (0, 5)}}, {"p0": {"b": 1}}):
        with pytest.raises(ValueError, match="'b'.*valid names are 'a'"):
            NewtonInverter(lambda x, a: a * x, **argument).fit(X, Y)


def test_indices_into_a_vector_of_unstated_length():
    fit = NewtonInverter(lambda x, m: m[0] + m[1] * x, bounds={1: (0, 1.5)}).fit(X, Y)
    assert_allclose(fit.params_, [2, 1.5])
