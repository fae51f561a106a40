"""Inputs that users bring, for every nonlinear optimiser."""

import math

import numpy as np
import pandas as pd
import pytest
from common import LOCAL, OPTIMISERS, STDERR, T, X, Y, build, decay, line, noisy_decay
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from sklearn.exceptions import ConvergenceWarning, DataConversionWarning

from skinv import FitWarning

every = pytest.mark.parametrize("method", OPTIMISERS)
local = pytest.mark.parametrize("method", LOCAL)


@every
def test_nanoseconds(method):
    t = np.arange(10) * 1e-9
    fit = build(method, lambda t, a, tau: a * np.exp(-t / tau), (1, 1e-9), [(0, 10), (0, 1e-7)])
    if method in LOCAL:
        fit.set_params(bounds=(0, np.inf))
    assert_allclose(fit.fit(t, 2 * np.exp(-t / 3e-9)).params_, [2, 3e-9], rtol=1e-6)


@every
def test_tiny_data(method):
    fit = build(method, lambda x, k: 1e-9 * np.exp(-k * x), [2], bounds=(0, 10))
    assert_allclose(fit.fit(X, 1e-9 * np.exp(-0.5 * X)).params_, 0.5, rtol=1e-6)


@every
def test_timestamps_as_x(method):
    fit = build(method, line, box=[(-1e10, 1e10), (-10, 10)]).fit(X + 1.7e9, Y)
    assert fit.params_[1] == pytest.approx(2, abs=1e-5)
    assert fit.stderr_[1] == pytest.approx(STDERR[1], rel=1e-4)


@every
def test_narrow_peak_far_from_zero(method):
    def peak(x, height, centre, width):
        return height * np.exp(-(((x - centre) / width) ** 2))

    x, box = np.linspace(-5, 5, 41) + 1.7e9, [(0, 9), (1.7e9 - 3, 1.7e9 + 3), (0.5, 4)]
    fit = build(method, peak, [1, 1.7e9, 1], box).fit(x, peak(x, 3, 1.7e9 + 0.5, 1.5))
    assert_allclose(fit.params_ - [0, 1.7e9, 0], [3, 0.5, 1.5], atol=1e-5)


@every
@pytest.mark.parametrize(("start", "shift"), [((1e-12, 1), 0), ((1, 1), 1), ((0, 0), 0)])
def test_parameters_near_zero(method, start, shift):
    fit = build(method, line, start).fit(X, Y - shift)
    assert_allclose(fit.params_, [1 - shift, 2], atol=1e-6)
    assert_allclose(fit.stderr_, STDERR, rtol=1e-5)


@every
def test_start_on_a_bound(method):
    fit = build(method, lambda x, a: a * x, [0], bounds=(0, 10)).fit(X, 2 * X)
    assert_allclose(fit.params_, 2, rtol=1e-6)


@every
def test_answer_on_a_bound(method):
    fit = build(method, lambda x, a: a * x, bounds=(0, 1)).fit(X, 2 * X)
    assert fit.params_[0] == 1 and fit.at_bound_[0] and fit.converged_
    assert "on bound" in fit.summary()


@local
def test_start_where_the_model_does_not_respond(method):
    x = np.arange(490.0, 511)
    fit = build(method, lambda x, a, c, w: a * np.exp(-((x - c) ** 2) / (2 * w**2)), (1, 1, 1))
    with pytest.warns(ConvergenceWarning, match="does not respond.*Try a p0"):
        fit.fit(x, 5 * np.exp(-((x - 500) ** 2) / 8))
    assert not fit.converged_


@every
@pytest.mark.parametrize("sqrt", [np.sqrt, np.vectorize(math.sqrt)])
def test_undefined_trials_are_rejected(method, sqrt):
    fit = build(method, lambda x, a: sqrt(x - a), [-5]).fit(X + 1, np.sqrt(X + 0.01))
    assert_allclose(fit.params_, 0.99, rtol=1e-6)


@local
def test_undefined_start_is_blamed(method):
    with pytest.raises(ValueError, match="at the start, a=2.*p0"):
        build(method, lambda x, a: np.sqrt(x - a), [2]).fit(X + 1, np.sqrt(X + 0.01))


@local
def test_too_few_iterations(method):
    d, start = noisy_decay(), (5, 0.2, -1)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        fit = build(method, decay, start, max_iter=2).fit(T, d)
    assert not fit.converged_ and fit.n_iter_ == 2
    assert fit.misfit_ == pytest.approx(np.sum((fit.predict(T) - d) ** 2))
    assert fit.misfit_ == pytest.approx(fit.history_.min())
    assert fit.misfit_ < np.sum((decay(T, *start) - d) ** 2)


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


@every
@pytest.mark.parametrize("form", [list, pd.Series, read_only, lambda v: np.repeat(v, 2)[::2]])
def test_containers(method, form):
    assert_allclose(build(method, line).fit(form(X), form(Y)).params_, [1, 2], rtol=1e-6)


@every
@pytest.mark.parametrize("form", [lambda v: v[:, None], pd.DataFrame])
@pytest.mark.parametrize("model", [line, lambda X, a, b: a + b * X[:, 0]])
def test_columns(method, form, model):
    with pytest.warns(DataConversionWarning):
        fit = build(method, model).fit(form(X), form(Y))
    assert_allclose(fit.params_, [1, 2], rtol=1e-6)
    assert_allclose(fit.predict(X), 1 + 2 * X, rtol=1e-6)


@every
@pytest.mark.parametrize(
    "model",
    [
        line,
        lambda x, a, b: line(x, a, b).astype(np.float32),
        lambda x, a, b: line(x, a, b).astype(np.float32).astype(float),
    ],
)
def test_float32(method, model):
    fit = build(method, model).fit(X.astype(np.float32), Y.astype(np.float32))
    assert_allclose(fit.params_, [1, 2], rtol=1e-4)
    assert_allclose(fit.stderr_, STDERR, rtol=1e-2)


@every
def test_small_integers_do_not_overflow(method):
    x = np.array([100, 200, 300], dtype=np.int16)
    fit = build(method, lambda x, a: a * x**2).fit(x, [2e4, 8e4, 18e4])
    assert_allclose(fit.params_, 2, rtol=1e-6)


@every
@pytest.mark.parametrize("hidden", [999, np.nan])
def test_masked_rows_are_left_out(method, hidden):
    mask = [0, 0, 1, 0, 0]
    y = np.ma.array([1, 3, hidden, 7, 9], mask=mask)
    fit = build(method, line).fit(X, y)
    assert_allclose(fit.params_, [1, 2], rtol=1e-6)
    assert fit.dof_ == 2 and fit.score(X, y) == pytest.approx(1)
    x = np.ma.array([0, 1, hidden, 3, 4], mask=mask)
    assert_allclose(fit.fit(x, [1, 3, 999, 7, 9]).params_, [1, 2], rtol=1e-6)


BAD_INPUTS = [
    ({"y": [1, 2, np.nan, 4, 5]}, "y contains NaN.*row 2.*Remove"),
    ({"X": [0, np.inf, 2, 3, 4]}, "X contains infinity.*row 1.*Remove"),
    ({"y": [1, 2, 3, None, 5]}, "y contains NaN.*row 3"),
    ({"sigma": [1, 1, 1, 0, 1]}, "sigma must be positive.*row 3"),
    ({"sigma": -1}, "sigma must be positive"),
    ({"sigma": [1, 1]}, "sigma has 2 rows but X has 5"),
    ({"sigma": np.ones((5, 5))}, "sigma.*not positive definite"),
    ({"sigma": np.tril(np.ones((5, 5)))}, "sigma.*not symmetric"),
    ({"sample_weight": [1, -1, 1, 1, 1]}, "sample_weight is negative.*row 1"),
    ({"sample_weight": np.zeros(5)}, "No data are left"),
    ({"y": Y[:4]}, "y has 4 rows but X has 5"),
    ({"X": np.empty((0, 1)), "y": []}, "X has no rows"),
    ({"y": [1, 2, "n/a", 4, 5]}, "y holds text.*row 2.*Convert"),
    ({"X": pd.date_range("2020", periods=5)}, "X holds dates.*Convert"),
    ({"X": pd.Series(pd.date_range("2020", periods=5, tz="UTC"))}, "X holds dates"),
]


@every
@pytest.mark.parametrize(("change", "message"), BAD_INPUTS)
def test_bad_input_is_named(method, change, message):
    with pytest.raises(ValueError, match=message):
        build(method, line).fit(**{"X": X, "y": Y} | change)


@every
def test_pandas_indices_that_disagree(method):
    with pytest.warns(FitWarning, match="matched by position"):
        fit = build(method, line).fit(pd.Series(X), pd.Series(Y, index=[4, 3, 2, 1, 0]))
    assert_allclose(fit.params_, [1, 2], rtol=1e-6)


@every
def test_complex_data(method):
    x = np.arange(4.0)
    fit = build(method, lambda x, a, b: (a + 1j * b) * x).fit(x, (2 + 3j) * x)
    assert_allclose(fit.params_, [2, 3], rtol=1e-6)
    assert fit.score(x, (2 + 3j) * x) == pytest.approx(1)


@every
def test_models_with_side_effects(method):
    buffer = np.empty(5)

    def reuses_buffer(x, a, b):
        buffer[:] = a + b * x
        return buffer

    def changes_x(x, a, b):
        x *= b
        x += a
        return x

    for model in (reuses_buffer, changes_x):
        x, y = X.copy(), Y.copy()
        fit = build(method, model).fit(x, y)
        first = fit.predict(x)
        fit.predict(x + 1)
        assert_allclose(first, 1 + 2 * X, rtol=1e-6)
        assert_array_equal([x, y], [X, Y])


def with_branch(t, a, k):
    return a * np.exp(-k * t) if a > 0 else 0 * t


def with_math(t, a, k):
    return a * math.exp(-k) ** t


def with_ode(t, a, k):
    return solve_ivp(lambda _, y: -k * y, (0, 4), [a], t_eval=t, rtol=1e-6).y[0]


def with_maximum(t, a, k):
    y = np.exp(-k * (t - 1))
    return a * y / y.max()


def with_scalar_x(t, a, k):
    return a * math.exp(-k * t)


@every
@pytest.mark.parametrize("model", [with_branch, with_math, with_maximum, with_scalar_x])
def test_models_that_cannot_be_batched(method, model):
    y = 2 * np.exp(-0.7 * X)
    auto = build(method, model, box=(0.1, 5)).fit(X, y)
    looped = build(method, model, box=(0.1, 5), vectorized=False).fit(X, y)
    assert not auto.vectorized_
    assert_array_equal(auto.params_, looped.params_)
    assert_allclose(auto.params_, [2, 0.7], rtol=1e-6)


@local
def test_ode_model(method):
    fit = build(method, with_ode).fit(X, 2 * np.exp(-0.7 * X))
    assert not fit.vectorized_
    assert_allclose(fit.params_, [2, 0.7], rtol=1e-4)


@every
def test_wrong_shape_and_wrong_names(method):
    with pytest.raises(ValueError, match=r"\(4,\).*\(5,\)"):
        build(method, lambda x, a, b: line(x, a, b)[:-1]).fit(X, Y)
    with pytest.raises(ValueError, match=r"shape \(\).*\(5,\)"):
        build(method, lambda x, a, b: line(x, a, b).sum()).fit(X, Y)
    for argument in ("fixed", "p0"):
        with pytest.raises(ValueError, match="'slope'.*valid names are 'a', 'b'"):
            build(method, line, **{argument: {"slope": 1}}).fit(X, Y)


@every
def test_lambda_with_two_jobs(method):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    fits = [build(method, lambda x, a, b: a + b * x, n_jobs=n).fit(X, Y) for n in (1, 2)]
    assert_array_equal(fits[0].params_, fits[1].params_)
    assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


@every
def test_known_sigma_is_absolute(method):
    assert_allclose(build(method, line).fit(X, Y, sigma=0.1).stderr_, [0.07746, 0.031623], 1e-4)
    fit = build(method, lambda x, c: c).fit([0, 1], [0, 10], sigma=[1, 2])
    assert_allclose([fit.params_[0], fit.stderr_[0]], [2, 0.894427], rtol=1e-6)


@every
def test_fixed_parameter(method):
    for how in ({"fixed": {"a": 0}}, {"bounds": {"a": (0, 0), "b": (-9, 9)}}):
        fit = build(method, line, **how).fit(X, Y)
        assert_allclose([fit.params_, fit.stderr_], [[0, 2.333333], [0, 0.122701]], rtol=1e-5)


@every
def test_bands(method):
    fit = build(method, line).fit(X, Y)
    for kind, width in (("confidence", 0.307454), ("prediction", 0.753104)):
        assert_allclose(fit.predict_interval([2], kind=kind), [[5 - width, 5 + width]], atol=2e-6)


@every
def test_no_degrees_of_freedom(method):
    with pytest.warns(FitWarning, match="No degrees of freedom remain"):
        fit = build(method, line).fit(X[:2], Y[:2])
    assert_allclose(fit.params_, [1.1, 1.7], rtol=1e-6)
    assert np.isinf(fit.stderr_).all() and "degrees of freedom" in fit.summary()


@every
@pytest.mark.parametrize("bounds", [{}, {"bounds": (-10, 10)}])
def test_undetermined_parameters(method, bounds):
    with pytest.warns(FitWarning, match="determine 'a', 'b':"):
        fit = build(method, lambda x, a, b, c: (a + b) * x + c, **bounds).fit(X, Y)
    assert_allclose(fit.stderr_, [np.inf, np.inf, STDERR[0]], rtol=1e-5)
    assert_allclose(fit.predict_interval([2]), [[5 - 0.307454, 5 + 0.307454]], atol=1e-5)
    with pytest.warns(FitWarning, match="determine 'unused':"):
        fit = build(method, lambda x, a, b, unused: a + b * x, **bounds).fit(X, Y)
    assert_allclose(fit.stderr_, [*STDERR, np.inf], rtol=1e-5)


@every
def test_analytic_jacobian_is_checked(method):
    def jac(factor):
        return lambda x, a, b: np.column_stack([np.ones_like(x), factor * x])

    assert_allclose(build(method, line, jac=jac(1)).fit(X, Y).stderr_, STDERR, rtol=1e-5)
    with pytest.raises(ValueError, match=r"column 1 \('b'\)"):
        build(method, line, jac=jac(2)).fit(X, Y)


@pytest.mark.filterwarnings("ignore:The (fit is worse|misfit is far too large)")
@every
def test_profile_at_a_bound(method):
    fit = build(method, lambda x, a: a * x, bounds=(0, np.inf if method in LOCAL else 10))
    ends = fit.fit(X, -X, sigma=1).conf_int(math.erf(0.5**0.5), method="profile")
    assert_allclose(ends, [[0, np.sqrt(31 / 30) - 1]], rtol=1e-5)


@every
def test_absolute_loss_ignores_an_outlier(method):
    fit = build(method, line, loss="absolute").fit(X, [1, 3, 50, 7, 9])
    assert_allclose(fit.params_, [1, 2], atol=1e-6)
