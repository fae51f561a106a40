import numpy as np
import pandas as pd
import pytest
from common import TRUTH, T, decay, noisy_decay
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge

from skinv import BatchInverter, GaussianPrior, NewtonInverter, SimplexInverter

D = noisy_decay(count=12)


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"p0": lambda t, d: [d[0] - d[-1], 1, d[-1]]},
        {"bounds": {"floor": (0.5, 1)}, "log_params": ["rate"]},
        {"fixed": {"floor": 0.5}, "loss": "huber"},
        {"prior": GaussianPrior(1, alpha=0.01)},
        {"linear_params": ["amplitude", "floor"]},
    ],
)
@pytest.mark.parametrize("sigma", [None, 0.03, 0.02 + 0.01 * D])
def test_equals_single_fits(arguments, sigma):
    estimator = NewtonInverter(decay, **arguments)
    batch = BatchInverter(estimator, T, sigma).fit(D)
    for row in (0, 5, 11):
        single = estimator.fit(T, D[row], sigma=sigma[row] if np.ndim(sigma) else sigma)
        assert_allclose(batch.params_[row], single.params_, rtol=1e-6)
        assert_allclose(batch.stderr_[row], single.stderr_, rtol=1e-4)
        assert batch.misfit_[row] == pytest.approx(single.misfit_, rel=1e-5)


def test_a_failed_set_costs_no_other():
    def fragile(t, amplitude, rate, floor):
        if amplitude > 100:
            raise RuntimeError("the solver gave up")
        return decay(t, amplitude, rate, floor)

    spoilt = D.copy()
    spoilt[0, 3], spoilt[4], spoilt[7] = np.nan, np.inf, 1000 * D[7]
    with pytest.warns(ConvergenceWarning, match="3 of 12 data sets"):
        batch = BatchInverter(NewtonInverter(fragile), T).fit(spoilt)
    assert_array_equal(np.flatnonzero(~batch.converged_), [0, 4, 7])
    assert np.isnan(batch.params_[~batch.converged_]).all()
    clean = BatchInverter(NewtonInverter(decay), T).transform(D)
    assert_allclose(batch.params_[batch.converged_], clean[batch.converged_], rtol=1e-7)


def test_masked_entries_are_left_out():
    masked = np.ma.array(D, mask=np.random.default_rng(0).random(D.shape) < 0.2)
    batch = BatchInverter(NewtonInverter(decay), T).fit(masked)
    single = NewtonInverter(decay).fit(T, masked[3])
    assert_allclose([batch.params_[3], batch.stderr_[3]], [single.params_, single.stderr_], 1e-4)


def test_complex_sets():
    truth = np.array([[1.0, 2], [3, -4]])
    sets = (truth[:, :1] + 1j * truth[:, 1:]) * T
    assert_allclose(
        BatchInverter(NewtonInverter(lambda x, a, b: (a + 1j * b) * x), T).transform(sets), truth
    )


def test_any_estimator_and_named_columns():
    K = np.vander(T, 3)
    assert_allclose(BatchInverter(Ridge(), K).fit_transform(D), Ridge().fit(K, D.T).coef_)
    table = BatchInverter(NewtonInverter(decay), T).set_output(transform="pandas")
    assert list(table.fit_transform(pd.DataFrame(D))) == ["amplitude", "rate", "floor"]


def test_wrong_arguments_raise():
    with pytest.raises(ValueError, match="transposing"):
        BatchInverter(NewtonInverter(decay), T).fit(D.T)
    with pytest.raises(ValueError, match="valid names"):
        BatchInverter(NewtonInverter(decay, fixed={"typo": 1}), T).fit(D)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_only_the_row_whose_model_raised_is_nan():
    def fragile(t, amplitude, rate, floor):
        if amplitude > 100:
            raise RuntimeError("the solver gave up")
        return decay(t, amplitude, rate, floor)

    spoilt = D * np.where(np.arange(12) == 7, 1000, 1)[:, None]
    batch = BatchInverter(NewtonInverter(fragile, [1, 1, 1], max_iter=2), T).fit(spoilt)
    assert not batch.converged_.any()
    assert_array_equal(np.isnan(batch.params_).any(axis=1), np.arange(12) == 7)
    assert_array_equal(["gave up" in message for message in batch.message_], np.arange(12) == 7)


@pytest.mark.parametrize("p0", [None, [1, 1, 1]])
def test_a_simplex_that_is_stopped_by_a_failing_model_has_no_result(p0):
    def fragile(t, amplitude, rate, floor):
        if amplitude > 100:
            raise RuntimeError("the solver gave up")
        return decay(t, amplitude, rate, floor)

    with pytest.warns(ConvergenceWarning, match="1 of 3"):
        fit = BatchInverter(SimplexInverter(fragile, p0), T).fit(
            noisy_decay(count=3) * [[1], [100], [1]]
        )
    assert np.isnan(fit.params_[1]).all()
    assert_allclose(fit.params_[::2], [TRUTH] * 2, atol=0.1)


def test_a_model_that_mixes_sets_is_found_out_where_a_parameter_has_no_effect():
    def padded(t, p):
        q = np.append(p, [np.nan] * 3)
        return q[0] + q[1] * np.exp(-q[2] * t)

    t = 1e4 * (T + 0.1)
    fit = NewtonInverter(padded).fit(t, padded(t, [0.5, 2, 1.3e-4]))
    assert_allclose(fit.params_, [0.5, 2, 1.3e-4], 1e-6)
