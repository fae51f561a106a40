"""Columns by name, missing values, and other libraries' objects."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from common import LINEAR, STDERR, TRUTH, T, X, Y, decay, line, noisy_decay
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.model_selection import KFold, cross_val_score

import skinv
from skinv import BatchInverter, BootstrapCI, FitWarning, GaussianPrior, NewtonInverter

DOSE = np.tile([1.0, 2.0], 20)
COLUMNS = {"who": ["a", "b"] * 20, "dose": DOSE, "t": T}


def dosed(t, dose, amplitude, rate, floor):
    return dose * decay(t, amplitude, rate, floor)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_leading_arguments_get_their_columns(library):
    table, y = pytest.importorskip(library).DataFrame(COLUMNS), DOSE * noisy_decay()
    by_place = NewtonInverter(lambda X, a, k, c: dosed(*X.T, a, k, c)).fit(np.c_[T, DOSE], y)
    fit = NewtonInverter(dosed).fit(table, y)
    assert fit.param_names_ == ["amplitude", "rate", "floor"] and fit.vectorized_
    assert_allclose(fit.params_, by_place.params_)
    assert_allclose(fit.predict(table[["t", "dose"]]), by_place.predict(np.c_[T, DOSE]))
    assert_allclose(fit.predict_interval(table), by_place.predict_interval(np.c_[T, DOSE]), 1e-6)
    assert_allclose(BatchInverter(fit, table).fit([y]).params_[0], fit.params_, 1e-6)
    assert_allclose(BootstrapCI(fit, 200, random_state=0).fit(table, y).stderr_, fit.stderr_, 0.4)
    with pytest.raises(ValueError, match="lacks the column 'dose'"):
        fit.predict(table[["t", "who"]])


def test_a_model_that_takes_the_whole_table_keeps_it():
    table = pd.DataFrame({"x": X, "a": X**2})
    with pytest.warns(FitWarning, match="'a' is a parameter"):
        fit = NewtonInverter(lambda x, a, b: a + b * x[:, 0]).fit(table, Y)
    assert_allclose(fit.params_, [1, 2])


def test_errors_in_named_columns():
    angle = np.linspace(0, 6, 12)
    points = pd.DataFrame({"v": 2 * np.sin(angle), "u": 1 + 2 * np.cos(angle)})
    circle = skinv.ImplicitInverter(lambda u, v, c, r: (u - c) ** 2 + v**2 - r**2, [0.5, 1.5])
    assert_allclose(circle.fit(points, sigma=0.1).params_, [1, 2])
    assert circle.score(points) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("where", ["X", "y", "sigma", "sample_weight"])
@pytest.mark.parametrize("method", [NewtonInverter, skinv.OrthogonalDistanceInverter, *LINEAR[:3]])
def test_omitting_nan_is_dropping_its_row(method, where):
    linear = method in LINEAR
    given = {
        "X": np.c_[T**0, T] if linear else T,
        "y": 1 + 2 * T + noisy_decay() - decay(T, *TRUTH),
    }
    given |= {"sigma": np.full(40, 0.03), "sample_weight": np.ones(40)}
    settings = {"alpha": 1e-3} if method is LINEAR[0] else {} if linear else {"forward": line}
    settings |= {"alphas": [1e-3]} if method is LINEAR[1] else {}
    expected = method(**settings).fit(**{k: np.delete(v, 7, 0) for k, v in given.items()})
    given[where] = given[where].copy()
    given[where][7] = np.nan
    with pytest.raises(ValueError, match=f"{where} contains NaN, first in row 7"):
        method(**settings).fit(**given)
    fit = method(**settings, nan_policy="omit").fit(**given)
    assert_allclose(fit.params_, expected.params_, 1e-7)
    assert np.isnan(fit.predict(given["X"])).sum() == (where == "X")
    assert fit.score(given["X"], given["y"]) > 0.99


@pytest.mark.parametrize("scheme", ["pairs", "residual"])
@pytest.mark.parametrize("method", [NewtonInverter, skinv.GradientInverter])
def test_meta_estimators_follow_the_inner_policy(method, scheme):
    y, inner = noisy_decay(), method(decay, TRUTH, nan_policy="omit")
    y[::4] = np.nan
    fits = [
        BootstrapCI(inner, 5, scheme, random_state=0).fit(T, d)
        for d in (y, np.ma.masked_invalid(y))
    ]
    assert_array_equal(fits[0].samples_, fits[1].samples_)
    batch = BatchInverter(inner, T).fit([y, y * np.nan])
    assert_allclose(batch.params_, [fits[0].params_, [np.nan] * 3], 1e-5)
    assert cross_val_score(inner, T, y, cv=KFold(3, shuffle=True, random_state=0)).min() > 0.95


def test_series_are_read_by_name():
    series = pd.Series({"b": 3.0, "a": 0.5})
    fit = NewtonInverter(line, series, bounds=pd.Series({"b": (2.5, 4), "a": (-9, 9)})).fit(X, Y)
    assert fit.path_[0].tolist() == [0.5, 3] and fit.params_[1] == 2.5
    assert NewtonInverter(line, fixed=series[["a"]]).fit(X, Y).params_[0] == 0.5
    assert_allclose(
        NewtonInverter(line, prior=GaussianPrior(series, alpha=1e9)).fit(X, Y).params_,
        [0.5, 3],
        1e-5,
    )
    assert NewtonInverter(line, pd.Series([3.0, 0.5])).fit(X, Y).path_[0].tolist() == [3, 0.5]


def test_the_constraints_of_lmfit_hold():
    def parameter(value, vary=True, high=np.inf, expr=None):
        return SimpleNamespace(value=value, vary=vary, min=-np.inf, max=high, expr=expr)

    p0 = {"a": parameter(0.0, vary=False), "b": parameter(1.0, high=2.1)}
    assert NewtonInverter(line, p0).fit(X, Y).params_.tolist() == [0, 2.1]
    with pytest.warns(FitWarning, match="expr of 'a'.*tied"):
        NewtonInverter(line, p0 | {"a": parameter(1.0, False, expr="b / 2")}).fit(X, Y)


def test_units_are_converted_or_warned_of():
    u = pytest.importorskip("astropy.units")
    fit = NewtonInverter(line).fit(X * u.s, Y * u.V, sigma=100 * u.mV)
    assert_allclose(fit.stderr_, [0.077460, 0.031623], 1e-4)
    assert_allclose(fit.predict([2000] * u.ms), [5])
    assert_allclose(fit.calibrate(5000 * u.mV).value, [2])
    batch = BatchInverter(fit, X * u.s, 100 * u.mV).fit([Y] * u.V)
    assert_allclose(batch.stderr_[0], fit.stderr_, 1e-6)
    with pytest.raises(ValueError, match="cannot be converted"):
        fit.predict([2] * u.m)
    with pytest.warns(FitWarning, match="p0.*is in mV"):
        NewtonInverter(line, {"a": 900 * u.mV}).fit(X, Y)


def test_dates_among_polars_columns_are_warned_of():
    pl = pytest.importorskip("polars")
    table = pl.DataFrame({"day": pl.Series(range(5)).cast(pl.Date), "z": X})
    with pytest.warns(FitWarning, match="'day'.*dates"):
        NewtonInverter(lambda X, a, b: a + b * X[:, 1]).fit(table, Y)


def test_an_optional_argument_named_in_p0_is_a_parameter():
    def model(x, b, a=None):
        return b * x + (0 if a is None else a)

    fit = NewtonInverter(model, {"a": 0, "b": 1}).fit(X, Y)
    assert_allclose(fit.stderr_, STDERR[::-1], 1e-5)
    assert fit.predict(2.0) == pytest.approx(5) and fit.predict_interval(2).shape == (2,)


@pytest.mark.parametrize(("centre", "width"), [(0, 1), (5e3, 20), (-3e-9, 1e-9)])
def test_a_density_from_samples(centre, width):
    z = np.random.default_rng(0).normal(centre, width, 200)
    fit = NewtonInverter(lambda x, m, s: stats.norm.pdf(x, m, s), loss="density").fit(z)
    assert_allclose((fit.params_ - [z.mean(), z.std()]) / fit.stderr_, 0, atol=1e-4)
    assert_allclose(fit.stderr_, z.std() / np.sqrt([200, 400]), 0.01)
    assert fit.log_likelihood_ == pytest.approx(stats.norm.logpdf(z, z.mean(), z.std()).sum())
    assert fit.score(z) == pytest.approx(fit.log_likelihood_ / 200)
    assert_allclose(BootstrapCI(fit, 200, random_state=0).fit(z).stderr_, fit.stderr_, 0.25)


def test_a_density_must_be_normalised():
    z = np.random.default_rng(0).exponential(5, 100)
    bare = NewtonInverter(lambda x, tau: np.exp(-x / tau), [3], bounds=(1, 20), loss="density")
    with pytest.warns(FitWarning, match="must integrate to 1"):
        bare.fit(z)
