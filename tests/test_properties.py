"""What must hold for every estimator, on generated problems.

Set SKINV_EXAMPLES to a few hundred for a longer search.
"""

import io
import os
import pickle

import joblib
import numpy as np
import pytest
from common import LINEAR, OPTIMISERS, SEARCHES
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import least_squares
from scipy.sparse.linalg import aslinearoperator
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import skinv

quick = settings(
    max_examples=int(os.environ.get("SKINV_EXAMPLES", "4")),
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
seeds, units = st.integers(0, 10**6), st.integers(-12, 12).map(lambda power: 10.0**power)


def decay(x, a, k, c):
    return a * np.exp(-k * x) + c


def peak(x, a, k, c):
    return a * np.exp(-((k * (x - 1.5)) ** 2)) + c


def saturation(x, a, k, c):
    return a * k * x / (1 + k * x) + c


models = st.sampled_from([decay, peak, saturation])
CURVES = [*OPTIMISERS, skinv.OrthogonalDistanceInverter, skinv.MLPInverter]
BOX = np.array([(0.5, 5), (0.3, 4), (-1, 2)])
LIGHT = {
    skinv.GridSearchInverter: {"n_points": 10},
    skinv.MonteCarloInverter: {"n_trials": 300},
    skinv.AnnealingInverter: {"max_iter": 100},
    skinv.MultiStartInverter: {"n_starts": 12},
    skinv.MetropolisInverter: {"max_iter": 900},
    skinv.MLPInverter: {"n_simulations": 300, "max_iter": 8, "polish": True},
}


def curve_data(model, seed):
    rng = np.random.default_rng(seed)
    x, sigma = np.sort(rng.uniform(0, 4, 25)), rng.uniform(0.005, 0.02, 25)
    return x, model(x, *rng.uniform([1, 0.7, 0], [3, 2, 1])) + rng.normal(0, sigma), sigma


def make(method, model, unit=1.0, **arguments):
    start, box = np.array([1.5, 1.2, 0.3]) * unit, BOX * np.reshape(unit, (-1, 1))
    if method in [*SEARCHES, skinv.MLPInverter]:
        arguments.setdefault("bounds", [tuple(pair) for pair in box])
    estimator = method(model, start, **LIGHT.get(method, {}), **arguments)
    return seeded(estimator)


def seeded(estimator):
    return (
        estimator.set_params(random_state=0)
        if "random_state" in estimator.get_params()
        else estimator
    )


def fit_curve(estimator, x, y, sigma, x_unit=1.0):
    errors_in_x = isinstance(estimator, skinv.OrthogonalDistanceInverter)
    return estimator.fit(x, y, sigma=sigma, **{"sigma_x": 0.003 * x_unit} if errors_in_x else {})


def assert_same_fit(fit, reference, unit=1.0, share=1e-3):
    assert_allclose((fit.params_ / unit - reference.params_) / reference.stderr_, 0, atol=share)
    assert_allclose(fit.stderr_ / unit, reference.stderr_, rtol=share)


@pytest.mark.parametrize("method", [*CURVES, skinv.MetropolisInverter])
@quick
@given(models, seeds, units, units, units)
def test_units_rescale_the_answer(method, model, seed, x_unit, y_unit, k_unit):
    def rescaled(x, a, k, c):
        return model(x / x_unit, a, k / k_unit, c)

    (x, y, sigma), unit = curve_data(model, seed), np.array([y_unit, k_unit, y_unit])
    fit = fit_curve(make(method, rescaled, unit), x * x_unit, y * y_unit, sigma * y_unit, x_unit)
    share = 0.25 if method is skinv.MetropolisInverter else 1e-3
    assert_same_fit(fit, fit_curve(make(method, model), x, y, sigma), unit, share)


@pytest.mark.parametrize("method", CURVES)
@quick
@given(models, seeds)
def test_row_order_and_batching_do_not_matter(method, model, seed):
    x, y, sigma = curve_data(model, seed)
    reference, order = (
        fit_curve(make(method, model), x, y, sigma),
        np.random.default_rng(seed).permutation(25),
    )
    assert_same_fit(fit_curve(make(method, model), x[order], y[order], sigma[order]), reference)
    if "vectorized" in reference.get_params():
        assert_same_fit(fit_curve(make(method, model, vectorized=False), x, y, sigma), reference)


@pytest.mark.filterwarnings("ignore:The (fit is worse|fit leaves most|misfit is far too large)")
@pytest.mark.filterwarnings("ignore:.*does not reproduce")
@pytest.mark.parametrize("method", CURVES)
@quick
@given(models, seeds, st.booleans())
def test_the_best_point_within_the_bounds(method, model, seed, log):
    x, y, sigma = curve_data(model, seed)
    below, above = np.random.default_rng(seed).uniform(0, [[1, 0.8, 0.5]] * 2)
    lower, upper = [1.5, 1.2, 0.3] - below, [1.5, 1.2, 0.3] + above
    given_bounds = {"bounds": (lower, upper), "log_params": ["k"] * log}
    fit = fit_curve(make(method, model, **given_bounds), x, y, sigma, x_unit=0)
    assert (lower <= fit.path_).all() and (fit.path_ <= upper).all()
    peer = least_squares(
        lambda m: (model(x, *m) - y) / sigma,
        fit.params_,
        bounds=(lower, upper),
        xtol=1e-14,
        ftol=1e-14,
    )
    assert fit.misfit_ <= 2 * peer.cost * (1 + 1e-7)


def kernel_data(seed):
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(20, 40), rng.integers(4, 16)
    K = rng.random((rows, columns)) * (rng.random((rows, columns)) < 0.5) + np.eye(rows, columns)
    sigma = rng.uniform(0.05, 0.1, rows)
    return K, K @ rng.uniform(1, 3, columns) + rng.normal(0, sigma), sigma


def regressor(method):
    """With its regularisation given, or chosen by a factorisation."""
    if method in (skinv.TruncatedSVDRegressor, skinv.BackusGilbertRegressor):
        return method()
    return method([2.0]) if method is skinv.TikhonovRegressorCV else seeded(method(2.0))


@pytest.mark.parametrize("method", LINEAR)
@quick
@given(seeds)
def test_the_form_and_order_of_a_kernel_do_not_matter(method, seed):
    K, y, sigma = kernel_data(seed)
    order, reference = (
        np.random.default_rng(seed).permutation(len(y)),
        regressor(method).fit(K, y, sigma=sigma),
    )
    for form in (np.asarray, sparse.coo_matrix, aslinearoperator):
        fit = regressor(method).fit(form(K[order]), y[order], sigma=sigma[order])
        # The width of its averages rests on a rule, and rules look for noise that neighbours share.
        slack = 0.05 if method is skinv.BackusGilbertRegressor else 1e-4
        assert_allclose(fit.coef_, reference.coef_, rtol=slack)


@pytest.mark.filterwarnings("ignore:The best alpha.*lower end")
@pytest.mark.parametrize("method", LINEAR)
@quick
@given(seeds, units, units, st.booleans())
def test_units_rescale_a_linear_model(method, seed, kernel_unit, y_unit, known):
    K, y, sigma = kernel_data(seed)
    reference = method().fit(K, y, sigma=sigma if known else None)
    fit = method().fit(K * kernel_unit, y * y_unit, sigma=sigma * y_unit if known else None)
    assert_allclose(fit.coef_ * kernel_unit / y_unit, reference.coef_, rtol=1e-4)


def on_curve(Z, a, k, c):
    return decay(Z[:, 0], a, k, c) - Z[:, 1]


def any_problem(method, seed):
    """An estimator, the arguments of its fit, and the name of the method that applies it."""
    x, y, sigma = curve_data(decay, seed)
    if method in LINEAR:
        K, y, sigma = kernel_data(seed)
        return seeded(method()), {"X": K, "y": y, "sigma": sigma}, "predict"
    if method is skinv.BatchInverter:
        return (
            method(skinv.NewtonInverter(decay), x, sigma),
            {"X": np.array([y, y + 1])},
            "transform",
        )
    if method is skinv.GroupedInverter:
        grouped = method(make(skinv.NewtonInverter, decay), 1, ["k"])
        return grouped, {"X": np.c_[x, np.arange(25) % 2], "y": y, "sigma": sigma}, "predict"
    if method is skinv.ImplicitInverter:
        return make(method, on_curve), {"X": np.c_[x, y], "sigma": sigma}, "predict"
    if method is skinv.BootstrapCI:
        estimator = seeded(method(skinv.NewtonInverter(decay), 20, "wild"))
    else:
        estimator = method() if method is skinv.LinearizedInverter else make(method, decay)
    return (
        estimator,
        {
            "X": x,
            "y": y + 0.2,
            "sigma": 30 * sigma if method is skinv.LinearizedInverter else sigma,
        },
        "predict",
    )


EVERYTHING = [name for name in skinv.__all__ if hasattr(getattr(skinv, name), "fit")]


@pytest.mark.filterwarnings("ignore:The best alpha.*lower end")
@pytest.mark.parametrize("name", EVERYTHING)
@quick
@given(seeds)
def test_a_fit_repeats_changes_nothing_and_can_be_saved(name, seed):
    estimator, arguments, use = any_problem(getattr(skinv, name), seed)
    before, settings_before = pickle.dumps(arguments), pickle.dumps(clone(estimator))
    result = getattr(estimator.fit(**arguments), use)(arguments["X"])
    assert pickle.dumps(arguments) == before and pickle.dumps(clone(estimator)) == settings_before
    assert_array_equal(clone(estimator).fit(**arguments).params_, estimator.params_)

    file = io.BytesIO()
    joblib.dump(estimator, file)
    assert b"skinv._" not in file.getvalue()
    file.seek(0)
    assert_array_equal(getattr(joblib.load(file), use)(arguments["X"]), result)

    # Nor may the fit keep a hold on the user's arrays.
    saved = pickle.dumps(estimator)
    for array in arguments.values():
        array[...] = 1
    assert pickle.dumps(estimator) == saved


@pytest.mark.filterwarnings("ignore:The best alpha.*lower end")
@pytest.mark.parametrize("name", EVERYTHING)
def test_a_failed_fit_leaves_the_estimator_as_it_was(name, monkeypatch):
    estimator, arguments, _ = any_problem(getattr(skinv, name), 0)
    fitted = clone(estimator).fit(**arguments)
    saved = pickle.dumps(fitted)

    def fail(*given, **named):
        raise MemoryError

    # Every estimator reports its progress from inside its work.
    monkeypatch.setattr("skinv._core.progress.Progress.__exit__", fail)
    for candidate in (estimator, fitted):
        with pytest.raises(MemoryError):
            candidate.fit(**arguments)
    assert pickle.dumps(fitted) == saved
    with pytest.raises(NotFittedError):
        estimator._check_fitted()
    assert not [attribute for attribute in vars(estimator) if attribute.endswith("_")]
