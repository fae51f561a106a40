"""What BatchInverter and BootstrapCI share: failures, masks and inner estimators."""

import pickle

import numpy as np
import pytest
from common import T, decay, noisy_decay
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import toeplitz
from scipy.optimize import curve_fit
from scipy.sparse.linalg import LinearOperator
from sklearn.exceptions import ConvergenceWarning
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import skinv
from skinv import BatchInverter, BootstrapCI, NewtonInverter, SimplexInverter, TikhonovRegressor

D, START = noisy_decay(count=6), [2, 1.3, 0.5]
KERNEL = np.exp(-np.outer(T, [1.3, 4]))


def raising(error, when):
    def model(t, amplitude, rate, floor):
        if when(float(amplitude)):
            raise error
        return decay(t, amplitude, rate, floor)

    return model


@pytest.mark.parametrize("method", [NewtonInverter, SimplexInverter])
@pytest.mark.parametrize("error", [NameError, TypeError, KeyError, MemoryError, KeyboardInterrupt])
def test_a_bug_is_no_failed_fit(method, error):
    fit = method(raising(error, lambda amplitude: amplitude > 50), START)
    with pytest.raises(error):
        BatchInverter(fit, T).fit([D[0], 100 * D[1]])


@pytest.mark.parametrize("method", [NewtonInverter, skinv.MultiStartInverter])
@pytest.mark.parametrize("error", [AttributeError, MemoryError, KeyboardInterrupt])
def test_a_bug_is_no_failed_resample(method, error):
    calls = []
    model = raising(error, lambda _: calls.append(0) or len(calls) > limit)
    fit, limit = method(model, START, bounds=(0, 3)), np.inf
    fit.set_params(**{"n_starts": 2, "random_state": 0} if method is not NewtonInverter else {})
    fit.fit(T, D[0])
    limit = 3 * len(calls)
    with pytest.raises(error):
        BootstrapCI(fit, 50, random_state=0).fit(T, D[0])


def test_ctrl_c_stops_the_training_of_a_network(monkeypatch):
    def interrupt(*given, **named):
        raise KeyboardInterrupt

    monkeypatch.setattr("sklearn.neural_network._multilayer_perceptron.shuffle", interrupt)
    with pytest.raises(KeyboardInterrupt):
        skinv.MLPInverter(decay, bounds=(0, 3), n_simulations=100).fit(T, sigma=0.03)


@pytest.mark.parametrize("method", [NewtonInverter, SimplexInverter])
def test_each_failure_has_its_reason(method):
    sets, sigma = np.ma.array(D.copy()), np.full(D.shape, 0.03)
    sets[0, 3], sets[1], sets[2], sigma[3, 9] = np.nan, 100 * D[1], np.ma.masked, 0
    fit = method(raising(RuntimeError("no root"), lambda amplitude: amplitude > 50), START)
    with pytest.warns((ConvergenceWarning, skinv.FitWarning), match="of 6 data sets"):
        batch = BatchInverter(fit, T, sigma).fit(sets)
    for message, word in zip(batch.message_, ["NaN", "no root", "masked", "sigma", "Converged"]):
        assert word in message
    assert_array_equal(batch.trusted_, [False] * 4 + [True] * 2)
    assert np.isnan(batch.params_[:4]).all()


def test_the_model_is_not_heard_at_masked_points():
    x = np.arange(10.0)
    sets = np.ma.masked_invalid(np.where(x > 0, [[2], [3]] / np.maximum(x, 1), np.nan))
    sets[1, 4] = np.ma.masked
    for loss in ("squared", "huber", "poisson"):
        fit = NewtonInverter(lambda x, a: a / x, [1], loss=loss)
        assert_allclose(BatchInverter(fit, x).transform(list(sets)), [[2], [3]])


def test_a_callable_start_sees_only_what_counts():
    sets, seen = np.ma.masked_invalid(np.where(np.eye(6, 40), np.nan, D)), []
    BatchInverter(NewtonInverter(decay, lambda t, d: seen.append(d) or START), T).fit(sets)
    assert all(len(d) == 39 and d.min() > 0.3 for d in seen)


def test_a_covariance_for_each_set():
    covariances = np.array([1e-3 * toeplitz(rho ** np.arange(40)) for rho in (0.2, 0.4)])
    batch = BatchInverter(NewtonInverter(decay), T, covariances).fit(D[:2])
    for row in (0, 1):
        params, covariance = curve_fit(decay, T, D[row], START, covariances[row], True)
        assert_allclose(batch.params_[row], params, 1e-5)
        assert_allclose(batch.stderr_[row], np.sqrt(np.diag(covariance)), 1e-4)


@pytest.mark.parametrize("gaps", [False, True])
def test_a_covariance_of_rows_equals_that_of_all_values(gaps):
    def pair(t, amplitude, rate, floor):
        return np.stack([decay(t, amplitude, rate, floor)] * 2, axis=-1)

    rows = 1e-3 * toeplitz(0.3 ** np.arange(40))
    y = np.ma.array(D[:2].T, mask=gaps * np.eye(40, 2, -3))
    fits = [NewtonInverter(pair).fit(T, y, sigma=C) for C in (rows, np.kron(rows, np.eye(2)))]
    assert_allclose(*([fit.params_, fit.stderr_] for fit in fits), rtol=1e-7)
    small, large = (len(pickle.dumps(fit.set_params(forward=None))) for fit in fits)
    assert small < 0.6 * large


@pytest.mark.parametrize("sigma", [np.full(40, 0.03), 1e-3 * np.eye(40) + 1e-4])
def test_sigma_is_not_read_where_y_is_masked(sigma):
    spoilt, kept = sigma.copy(), np.arange(40) != 3
    spoilt[3] = spoilt[..., 3] = np.nan
    fit = NewtonInverter(decay).fit(T, np.ma.array(D[0], mask=~kept), sigma=spoilt)
    assert_allclose(
        fit.params_,
        curve_fit(
            decay,
            T[kept],
            D[0, kept],
            START,
            sigma[np.ix_(*[kept] * sigma.ndim)],
        )[0],
        1e-5,
    )


def test_a_masked_error_of_x_drops_its_point():
    sigma_x, kept = np.ma.masked_invalid(np.where(T[3] == T, np.nan, 0.01)), T[3] != T
    method = skinv.OrthogonalDistanceInverter(decay, START)
    expected = method.fit(T[kept], D[0, kept], sigma=0.03, sigma_x=0.01).params_
    assert_allclose(method.fit(T, D[0], sigma=0.03, sigma_x=sigma_x).params_, expected, 1e-6)


@pytest.mark.parametrize("method", [NewtonInverter, SimplexInverter])
def test_a_model_at_the_end_of_a_pipeline_sees_its_rows_in_order(method):
    def model(t, amplitude, rate, floor):
        assert_array_equal(t, 2 * T)
        return decay(t, amplitude, rate / 2, floor)

    inner = make_pipeline(FunctionTransformer(lambda X: 2 * X), make_pipeline(method(model, START)))
    boots = [
        BootstrapCI(fit, 8, random_state=0).fit(T[:, None], D[0])
        for fit in (inner, method(decay, START))
    ]
    assert_allclose(boots[0].samples_, boots[1].samples_, 1e-5)


@pytest.mark.parametrize("resample", ["pairs", "residual"])
def test_bands_need_no_clones(resample):
    inners = [
        TikhonovRegressor(0, fit_intercept=True),
        LinearRegression(),
        make_pipeline(StandardScaler(), LinearRegression()),
        make_pipeline(StandardScaler(), TikhonovRegressor(0, fit_intercept=True)),
    ]
    bands = []
    for inner in inners:
        saved = pickle.dumps(BootstrapCI(inner, 50, resample, random_state=0).fit(KERNEL, D[0]))
        assert len(saved) < 12_000
        bands.append(pickle.loads(saved).predict_interval(KERNEL[:5]))
    # A foreign estimator does not say that its intercept costs a degree of freedom.
    assert_allclose(bands[1:], [bands[0]] * 3, atol=1e-9 if resample == "pairs" else 1e-3)


def test_an_operator_of_lambdas_reaches_workers(monkeypatch):
    monkeypatch.setattr("skinv._linear.results.filter_fitter._VALUES_PER_TASK", 400)
    operator = LinearOperator(KERNEL.shape, lambda m: KERNEL @ m, lambda d: KERNEL.T @ d)
    boot = BootstrapCI(TikhonovRegressor(1.0), 30, "residual", random_state=0)
    expected = boot.fit(KERNEL, D[0]).samples_
    with parallel_config(backend="threading", n_jobs=2):
        assert_allclose(boot.fit(operator, D[0]).samples_, expected, 1e-6)


def test_what_cannot_be_refitted_is_refused():
    frozen = FrozenEstimator(NewtonInverter(decay).fit(T, D[0]))
    with pytest.raises(ValueError, match="FrozenEstimator"):
        BootstrapCI(make_pipeline(frozen)).fit(T, D[0])
    with pytest.raises(ValueError, match="FrozenEstimator"):
        BatchInverter(frozen, T).fit(D)
    with pytest.raises(TypeError, match="ImplicitInverter takes no y"):
        BatchInverter(skinv.ImplicitInverter(lambda Z, a: Z[:, 0] - a), T).fit(D)


def test_columns_are_named_before_any_fit():
    batch = BatchInverter(NewtonInverter(decay), T).set_output(transform="pandas")
    assert list(batch.transform(D)) == ["amplitude", "rate", "floor"]


def test_a_statistic_may_name_its_values():
    boot = BootstrapCI(NewtonInverter(decay), 9, statistic=lambda m: {"tau": 1 / m[1], "m": m[::2]})
    assert boot.fit(T, D[0]).param_names_ == ["tau", "m[0]", "m[1]"]
    assert_allclose(boot.params_, [1 / 1.3, 2, 0.5], 0.05)


def test_groups_reach_the_splitter_and_a_bootstrap():
    groups, kernel = np.arange(40) % 4, np.vander(T / 4, 12)
    folds = list(GroupKFold(4).split(kernel, groups=groups))
    fit = skinv.TikhonovRegressorCV(cv=GroupKFold(4))
    expected = skinv.TikhonovRegressorCV(cv=folds).fit(kernel, D[0]).mse_path_
    assert_allclose(
        BootstrapCI(fit, 3).fit(kernel, D[0], groups=groups).estimator_.mse_path_, expected
    )


def test_the_noise_of_a_logarithmic_fit_is_relative():
    y = 50 * np.exp(-2 * T + np.random.default_rng(0).normal(0, 0.1, 40))
    for resample in ("residual", "wild", "parametric"):
        boot = BootstrapCI(skinv.LinearizedInverter(reweight=False), 100, resample, random_state=0)
        assert_allclose(boot.fit(T, y).stderr_, boot.estimator_.stderr_, 0.3)


@pytest.mark.parametrize("loss", ["huber", "cauchy", "absolute"])
@pytest.mark.parametrize("resample", ["residual", "block", "parametric"])
def test_outliers_neither_shift_nor_widen_a_robust_bootstrap(loss, resample):
    y = D[0] + 30 * (np.arange(40) % 15 == 12)
    boot = BootstrapCI(NewtonInverter(decay, START, loss=loss), 100, resample, random_state=0)
    low, high = boot.fit(T, y).conf_int()[2]
    assert 0.45 < low < boot.params_[2] < high < 0.55
