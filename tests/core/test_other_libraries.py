"""Other libraries' inputs are read as their owners mean them, or refused by name."""

import astropy.units as u
import dask.array as da
import numpy as np
import pandas as pd
import pint
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from astropy.nddata import NDDataArray
from astropy.table import MaskedColumn, QTable, Table
from astropy.utils.masked import Masked
from common import TRUTH, T, X, Y, decay, line, noisy_decay
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, signal
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import BaggingRegressor, StackingRegressor, VotingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skinv import (
    BatchInverter,
    BootstrapCI,
    FitWarning,
    GroupedInverter,
    MLPInverter,
    NewtonInverter,
    OrthogonalDistanceInverter,
    TikhonovRegressor,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LINE = NewtonInverter(line, [1, 1])
# The errors of the line through X, for a sigma of 0.1.
KNOWN_STDERR = 0.1 * np.sqrt([0.6, 0.1])


def run(way, x, y, **arguments):
    """The parameters of a line and their errors, by one of the ways to fit it."""
    if way == "batch":
        fit = BatchInverter(LINE, x, **arguments).fit([y, y])
        return fit.params_[1], fit.stderr_[1]
    if way == "grouped":
        table = Table({"who": ["a"] * 5, "x": x if hasattr(x, "unit") else np.ma.asarray(x)})
        fit = GroupedInverter(LINE, "who").fit(table, y, **arguments)
        return fit.params_[0], fit.stderr_[0]
    if way == "bootstrap":
        fit = BootstrapCI(LINE, 400, "parametric", random_state=0).fit(x, y, **arguments)
        assert_allclose(fit.stderr_, fit.estimator_.stderr_, 0.2, 1e-9)
        return fit.params_, fit.estimator_.stderr_
    linear = TikhonovRegressor(0.0, forward=line)
    fit = (linear if way == "linear" else NewtonInverter(line, [1, 1])).fit(x, y, **arguments)
    return fit.params_, fit.stderr_


every_way = pytest.mark.parametrize("way", ["single", "batch", "grouped", "bootstrap", "linear"])
MASKS = {
    "astropy": Masked,
    "astropy quantity": lambda values: Masked(values) * u.m,
    "astropy column": lambda values: MaskedColumn(values, unit="m"),
    "astropy nddata": lambda values: NDDataArray(values.data, mask=values.mask),
    "pint": lambda values: pint.Quantity(values, "m"),
    "dask": lambda values: da.from_array(values, chunks=2),
}


def hidden(values):
    return np.ma.array(np.where(X == 2, 999, values), mask=X == 2)


@every_way
@pytest.mark.parametrize("wrap", MASKS.values(), ids=MASKS)
def test_a_mask_in_y_or_sigma_leaves_the_row_out(way, wrap):
    y, sigma = hidden(1 + 2 * X), hidden(0.1)
    assert_allclose(run(way, X, wrap(y))[0], [1, 2], 1e-6)
    params, stderr = run(way, X, wrap(np.ma.array(y.data)), sigma=wrap(sigma / 1e4))
    assert_allclose(params, [1, 2], 1e-6)
    assert_allclose(stderr, 1e-5 * np.sqrt([0.65, 0.1]), 1e-4)


@pytest.mark.parametrize("wrap", MASKS.values(), ids=MASKS)
def test_a_mask_in_x_leaves_the_row_out(wrap):
    x = wrap(hidden(X))
    for way in ("single", "batch", "bootstrap", "linear"):
        assert_allclose(run(way, x, 1 + 2 * X)[0], [1, 2], 1e-6)
    assert_array_equal(NewtonInverter(line).fit(x, Y).predict(x).mask, X == 2)


@pytest.mark.parametrize("wrap", [MASKS["astropy"], MASKS["dask"]])
def test_masks_in_weights_and_settings(wrap):
    for way in ("single", "grouped", "bootstrap", "linear"):
        params = run(way, X, hidden(1 + 2 * X).data, sample_weight=wrap(hidden(1.0)))[0]
        assert_allclose(params, [1, 2], 1e-6)
    gap = np.ma.array([1.0, 50.0], mask=[0, 1])
    with pytest.raises(ValueError, match="p0 is masked"):
        NewtonInverter(line, wrap(gap)).fit(X, Y)
    fits = [BatchInverter(LINE, X).fit([Y, Y], p0={"a": a}) for a in (gap, wrap(gap))]
    assert_array_equal(fits[0].params_, fits[1].params_)


@every_way
@pytest.mark.parametrize(
    ("y", "sigma"),
    [
        (pint.Quantity(Y, "K"), pint.Quantity(0.1, "degC")),
        (pint.Quantity(Y, "degC"), pint.Quantity(np.full(5, 0.1), "delta_degC")),
        (pint.Quantity(Y, "degC"), pint.Quantity(100, "mK")),
        (pint.Quantity(Y, "degC"), pint.Quantity(0.18, "degF")),
        (pint.Quantity(Y, "degF"), pint.Quantity(np.eye(5) / 324, "K**2")),
        (Y * u.K, 0.1 * u.deg_C),
        (Y * u.deg_C, 0.18 * u.imperial.deg_F),
        (Y * u.ABmag, 100 * u.mmag),
    ],
)
def test_sigma_is_a_difference(way, y, sigma):
    if way == "batch" and np.ndim(sigma) == 2:
        sigma = pint.Quantity(0.1 / 1.8, "K")
    assert_allclose(run(way, X, y, sigma=sigma)[1], KNOWN_STDERR, 1e-4)


def test_temperatures_are_shifted_and_their_errors_are_not():
    kelvin, celsius = (lambda v, unit=unit: pint.Quantity(v, unit) for unit in ("K", "degC"))
    fit = NewtonInverter(line).fit(celsius(X), kelvin(Y))
    assert_allclose(fit.predict(kelvin([275.15])), [5])
    bands = [
        fit.predict_interval(celsius(X), kind="prediction", sigma=sigma)
        for sigma in (1, celsius(1))
    ]
    assert_allclose(*bands)
    both = OrthogonalDistanceInverter(line, [1, 1])
    expected = both.fit(X, Y, sigma=0.1, sigma_x=0.2).stderr_
    both.fit(kelvin(X), kelvin(Y), sigma=celsius(0.1), sigma_x=celsius(0.2))
    assert_allclose(both.stderr_, expected)
    with pytest.raises(ValueError, match="cannot be converted"):
        fit.fit(X, pint.Quantity(Y, "mW"), sigma=pint.Quantity(0.1, "dBm"))


def test_rows_in_a_list_are_brought_to_one_unit():
    batch = BatchInverter(LINE, X).fit([Y * u.V, 1000 * Y * u.mV])
    assert_allclose(batch.params_, [[1, 2]] * 2)
    assert_allclose(batch.transform([1000 * Y] * u.mV), [[1, 2]])
    for second in (u.s, pint.Quantity(1, "s")):
        with pytest.raises(ValueError, match="X is a list of quantities"):
            LINE.fit([x * second for x in X], Y)


DOSE = np.tile([1.0, 2.0], 20)
COLUMNS = {"who": ["a", "b"] * 20, "dose": DOSE, "t": T}
TABLES = {
    "arrow": pa.table,
    "record batch": pa.record_batch,
    "astropy": Table,
    "records": lambda columns: Table(columns).as_array(),
}


def dosed(t, dose, amplitude, rate, floor):
    return dose * decay(t, amplitude, rate, floor)


@pytest.mark.parametrize("make", TABLES.values(), ids=TABLES)
def test_other_tables_are_read_like_a_data_frame(make):
    y, inner = DOSE * noisy_decay(), NewtonInverter(dosed, TRUTH)
    table, frame = make(COLUMNS), pd.DataFrame(COLUMNS)
    for fit in (inner, GroupedInverter(inner, "who"), BootstrapCI(inner, 20, random_state=0)):
        expected = fit.fit(frame, y).predict_interval(frame)
        assert_allclose(fit.fit(table, y).predict_interval(table), expected)
        assert fit.feature_names_in_.tolist() == list(COLUMNS)
    assert_allclose(BatchInverter(inner, table).fit([y]).params_[0], inner.params_, 1e-5)

    numbers = make({"dose": DOSE, "t": T})
    plane = NewtonInverter(lambda X, m: X @ m).fit(numbers, 2 * DOSE + 3 * T)
    assert_allclose(plane.predict(numbers), 2 * DOSE + 3 * T)
    with pytest.raises(ValueError, match="feature names"):
        plane.predict(make({"t": T, "dose": DOSE}))
    assert_allclose(TikhonovRegressor(0.0).fit(numbers, 2 * DOSE + 3 * T).params_, [2, 3])
    lines = GroupedInverter(LinearRegression(), "who").fit(table, 3 * T)
    assert_allclose(lines.predict(table), 3 * T, atol=1e-9)


def test_the_columns_of_a_table_keep_their_units_and_masks():
    dose = Masked(np.where(T == 0, 999, DOSE), T == 0) * u.g
    table = QTable({"t": T * u.s, "dose": dose})
    fit = NewtonInverter(dosed, [1, 1, 1]).fit(table, dosed(T, DOSE, *TRUTH))
    assert_allclose(fit.params_, TRUTH)
    other = QTable({"dose": [2000] * u.mg, "t": [500] * u.ms, "unused": [1] * u.m})
    assert_allclose(fit.predict(other), [dosed(0.5, 2, *TRUTH)])


LONG = [2**60 + 1] * 5 + [2**60 + 2] * 5 + [None]
X_TWICE = np.r_[X, X, 0]


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"id": pd.array(LONG, "Int64"), "x": X_TWICE}),
        pd.DataFrame({"id": pd.array(LONG, "int64[pyarrow]"), "x": X_TWICE}),
        pd.DataFrame({"id": pd.Categorical(pd.array(LONG, "Int64")), "x": X_TWICE}),
        pl.DataFrame({"id": LONG, "x": X_TWICE}),
        pa.table({"id": LONG, "x": X_TWICE}),
        pa.table({"id": pa.array(LONG).dictionary_encode(), "x": X_TWICE}),
        [[label or np.nan, x] for label, x in zip(LONG, X_TWICE)],
    ],
)
def test_long_integer_labels_stay_apart(table):
    grouped = GroupedInverter(NewtonInverter(line, [1, 1], nan_policy="omit"), 0)
    grouped.fit(table, np.r_[Y, Y + 3, 999])
    assert grouped.groups_.tolist() == [2**60 + 1, 2**60 + 2]
    assert_allclose(grouped.predict(table), np.r_[1 + 2 * X, 4 + 2 * X, np.nan])


def test_labels_that_were_rounded_already_are_warned_of():
    with pytest.warns(FitWarning, match="rounded to one"):
        GroupedInverter(LINE, 0).fit(np.c_[LONG[:5], X], Y)


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"t": X, "plan": pd.Categorical(list("ababa"))}),
        pl.DataFrame({"t": X, "plan": pl.Series(list("ababa"), dtype=pl.Categorical)}),
        pl.DataFrame({"t": X, "plan": pl.Series(list("ababa"), dtype=pl.Enum(["a", "b"]))}),
        pl.DataFrame({"t": X, "plan": list("ababa")}),
        pa.table({"t": X, "plan": pa.array(list("ababa")).dictionary_encode()}),
    ],
)
def test_a_column_of_categories_is_named(table):
    for fit in (NewtonInverter(lambda t, plan, a: a * t + (plan == "b")), TikhonovRegressor()):
        with pytest.raises(ValueError, match="Column 'plan' of X.*get_dummies"):
            fit.fit(table, Y)


def test_maps_follow_their_dimension_names():
    rng, t = np.random.default_rng(0), np.array([0, 0.5, 1, 2.0])
    floor, noise = (xr.DataArray(rng.uniform(0.1, 1, (4, 4)), dims=("y", "x")) for _ in range(2))
    cube = xr.DataArray(2 * np.exp(-t), dims="t") + floor
    inner = NewtonInverter(decay, TRUTH)

    def errors(sigma, **maps):
        fit = BatchInverter(inner, t, sigma, axis=0).fit(cube, **maps)
        assert_allclose(fit.params_[..., 1], 1, 1e-6)
        return fit.stderr_

    expected = errors(noise.values[None], fixed={"floor": floor.values})
    assert_allclose(errors(noise.T, fixed={"floor": floor.T}), expected)
    assert_allclose(errors(noise.T, fixed=xr.Dataset({"floor": floor.T})), expected)
    # A sigma along one axis of the image is as long as t, and is not taken to run along t.
    assert_allclose(errors(noise[:, 0]), errors(noise.values[None, :, :1]))
    with pytest.raises(ValueError, match="may have only"):
        errors(0.1, fixed={"floor": cube})
    with pytest.raises(ValueError, match="Pass axis=0"):
        BatchInverter(inner, xr.DataArray(t, dims="t"), axis=2).fit(cube)


@pytest.mark.parametrize("fit", [TikhonovRegressor(1.0), NewtonInverter(lambda X, m: X @ m)])
def test_axes_are_not_paired_against_their_names(fit):
    kernel = xr.DataArray(np.tril(np.ones((5, 5))), {"datum": X}, dims=("datum", "cell"))
    y = xr.DataArray(Y, {"datum": X})
    assert_allclose(fit.fit(kernel, y, sigma=1).params_, fit.fit(kernel.data, Y, sigma=1).params_)
    with pytest.raises(ValueError, match="dimensions.*by position"):
        fit.fit(kernel.T, y, sigma=1)
    with pytest.warns(FitWarning, match="coordinates of X and y differ"):
        fit.fit(kernel, y[::-1], sigma=1)


WEATHER = pd.DataFrame(np.random.default_rng(0).uniform(1, 3, (40, 2)), columns=["temp", "wind"])


def ozone(wind, temp, a, b):
    return a * np.exp(b * wind) * temp


OZONE = ozone(WEATHER.wind, WEATHER.temp, 2, -0.5)


@pytest.mark.parametrize("chosen", [["temp", "wind"], ["wind"]])
def test_columns_are_found_behind_a_transformers_prefix(chosen):
    renamed = ColumnTransformer([("n", "passthrough", chosen)], remainder="passthrough")
    pipeline = make_pipeline(renamed.set_output(transform="pandas"), NewtonInverter(ozone))
    assert_allclose(pipeline.fit(WEATHER, OZONE)[-1].params_, [2, -0.5])
    assert_allclose(pipeline.predict(WEATHER), OZONE)


def test_a_network_trained_without_y_takes_columns_by_name():
    network = MLPInverter(ozone, bounds=(-1, 3), n_simulations=50, max_iter=2, random_state=0)
    assert network.fit(WEATHER, sigma=0.1).param_names_ == ["a", "b"]


@pytest.mark.parametrize("p0", [None, [1, -1], {"a": 1, "b": -1}])
def test_lost_names_are_blamed(p0):
    inner = NewtonInverter(ozone, p0)
    for outer in (make_pipeline(StandardScaler(), inner), BaggingRegressor(inner, 2)):
        with pytest.raises(ValueError, match="have no names.*set_output.*Bagging"):
            outer.fit(WEATHER, OZONE)
    with pytest.raises(ValueError, match="X has the columns 'x0', 'x1'"):
        inner.fit(WEATHER.set_axis(["x0", "x1"], axis=1), OZONE)


@pytest.mark.parametrize("ensemble", [VotingRegressor, StackingRegressor])
def test_ensembles_that_keep_the_names(ensemble):
    fit = ensemble([("ozone", NewtonInverter(ozone, [1, -1]))]).fit(WEATHER, OZONE)
    assert_allclose(fit.estimators_[0].params_, [2, -0.5])


@pytest.mark.parametrize("model", [lambda X, a: a * X["wind"], lambda X, m: m[0] * X.wind])
def test_a_model_that_indexes_by_name_is_told_how_columns_arrive(model):
    for table in (WEATHER, WEATHER[["wind"]]):
        with pytest.raises(ValueError, match="column of X by name.*named after them"):
            NewtonInverter(model).fit(table, OZONE)


def test_a_parameter_named_like_a_column_is_warned_of():
    inner = NewtonInverter(lambda wind, b, temp: temp * np.exp(b * wind), [-1, 1])
    y = 2 * np.exp(-0.5 * WEATHER.wind)
    for fit in (
        lambda: inner.fit(WEATHER, y),
        lambda: BatchInverter(inner, WEATHER).fit([y]),
        lambda: GroupedInverter(inner, "who").fit(WEATHER.assign(who=1), y),
        lambda: GroupedInverter(inner, "temp").fit(WEATHER.assign(temp=1), y),
    ):
        with pytest.warns(FitWarning, match="'temp' is a parameter"):
            fit()
    assert_allclose(inner.set_params(p0={"b": -1, "temp": 1}).fit(WEATHER, y).params_, [-0.5, 2])


def test_y_is_not_silently_taken_for_a_parameter():
    table = pd.DataFrame({"conc": T, "rate": 2 * T / (1 + T)})
    with pytest.warns(FitWarning) as heard:
        NewtonInverter(lambda conc, rate, k: rate * conc / (k + conc), bounds=(0.1, 9)).fit(
            table, table.rate
        )
    assert "'rate' of X, which equals y" in str(heard[0].message)


def clamped(p, index):
    return np.take(p, index, mode="clip")


def filled(p, index):
    return np.atleast_1d(p)[index] if index < len(np.atleast_1d(p)) else np.nan


@pytest.mark.parametrize("entry", [clamped, filled])
@pytest.mark.parametrize("unit", [1, 1e4])
def test_a_vector_whose_indexing_never_raises_gets_its_length(entry, unit):
    def model(t, p):
        return entry(p, 0) + entry(p, 1) * np.exp(-entry(p, 2) * t)

    t, truth = unit * (T + 0.1), [0.5, 2, 1.3 / unit]
    assert_allclose(NewtonInverter(model).fit(t, model(t, truth)).params_, truth, 1e-5)
    linear = TikhonovRegressor(0.0, forward=lambda x, p: entry(p, 0) + entry(p, 1) * x)
    assert_allclose(linear.fit(X, Y).params_, [1, 2])


def adstock(x, base, gain, decay):
    return base + gain * signal.lfilter([1], [1, -decay], x)


def test_missing_x_is_not_silently_invented_for_a_model_with_memory():
    spend = np.tile([10.0, 0, 0, 0, 4, 0], 10)
    y, inner = adstock(spend, 5, 2, 0.8), NewtonInverter(adstock, [5, 2, 0.7], nan_policy="omit")
    gapped = np.where(np.arange(60) == 8, np.nan, spend)
    for fit in (
        lambda: inner.fit(gapped, y),
        lambda: inner.predict(gapped),
        lambda: BatchInverter(inner, gapped).fit([y]),
        lambda: BootstrapCI(inner, 3, "parametric").fit(gapped, y),
        lambda: GroupedInverter(inner, 0).fit(np.c_[np.ones(60), gapped], y),
    ):
        with pytest.warns(FitWarning) as heard:
            fit()
        assert any("not measured" in str(warning.message) for warning in heard)
    # A gap in y alone, or in the last x, changes nothing for the other rows.
    assert_allclose(inner.fit(spend, y + 0 * gapped).params_, [5, 2, 0.8])
    assert_allclose(inner.fit(np.r_[spend[:-1], np.nan], y).params_, [5, 2, 0.8])


def test_a_missing_time_is_harmless_to_an_integrator():
    def model(t, start, rate):
        return integrate.odeint(lambda c, _: -rate * c, [start], t)[:, 0]

    t = np.where(np.arange(40) % 7 == 1, np.nan, T)
    fit = NewtonInverter(model, [1, 1], nan_policy="omit").fit(t, noisy_decay() - 0.5)
    assert_allclose(fit.params_, TRUTH[:2], 0.05)


@pytest.mark.parametrize(
    "estimator", [GroupedInverter(LINE, "who"), TikhonovRegressor(0.0, fit_intercept=True)]
)
def test_predict_converts_the_units_of_a_table(estimator):
    who = {"who": [1] * 5} if isinstance(estimator, GroupedInverter) else {}
    fit = estimator.fit(QTable(who | {"x": X * u.s}), Y)
    assert_allclose(fit.predict(QTable(who | {"x": 1000 * X * u.ms})), 1 + 2 * X)


def test_a_linear_model_with_memory_warns_of_missing_x():
    def filtered(x, level, gain):
        return level + gain * signal.lfilter([1], [1, -0.8], x)

    x = np.tile([10.0, 0, 0, 4], 5)
    y = filtered(x, 5, 2)
    x[7] = np.nan
    with pytest.warns(FitWarning, match="row"):
        TikhonovRegressor(0.0, forward=filtered, nan_policy="omit").fit(x, y)


def test_a_bootstrap_that_omits_nan_converts_sigma():
    y = np.r_[Y, np.nan] * u.m
    omitting = NewtonInverter(line, [1, 1], nan_policy="omit")
    fit = BootstrapCI(omitting, 20, "parametric").fit(np.r_[X, 5], y, sigma=10 * u.cm)
    assert_allclose(fit.estimator_.stderr_, KNOWN_STDERR)
