"""GroupedInverter equals single fits, or one fit of the stacked model; and stacks of images."""

import numpy as np
import pandas as pd
import pytest
from common import TRUTH, T, decay, noisy_decay
from numpy.testing import assert_allclose, assert_array_equal
from public_data import r_table
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skinv
from skinv import BatchInverter, BootstrapCI, FitWarning, GroupedInverter, NewtonInverter


def long_table(count=4, sizes=(12, 30), seed=0):
    """Shuffled, with one rate for all."""
    rng = np.random.default_rng(seed)
    group = rng.permutation(np.repeat(np.arange(count), rng.integers(*sizes, count)))
    t = rng.uniform(0, 4, len(group))
    y = decay(t, rng.uniform(1.5, 3, count)[group], 1.3, rng.uniform(0, 1, count)[group])
    table = pd.DataFrame({"t": t, "who": [f"g{k:03}" for k in group]})
    return table, y + rng.normal(0, 0.03, len(t)), group


def from_first_row(t, amplitude, rate, floor):
    return decay(t - t[0] / 10, amplitude, rate, floor)


@pytest.mark.parametrize(
    ("model", "p0", "count"),
    [
        (decay, TRUTH, 4),
        (decay, None, 4),
        (decay, None, 40),
        (from_first_row, TRUTH, 4),
        (decay, lambda t, y: [y.max(), 1, 0], 4),
    ],
)
def test_groups_equal_single_fits(model, p0, count):
    (table, y, group), inner = long_table(count), NewtonInverter(model, p0)
    fit = GroupedInverter(inner, "who").fit(table, y)
    for k in (0, 3):
        rows = group == k
        single = inner.fit(table.t[rows], y[rows])
        assert_allclose(fit.to_frame().loc[fit.groups_[k]], single.to_frame(), 1e-5)
        assert_allclose(fit.predict(table)[rows], single.predict(table.t[rows]), 1e-6)
        bands = fit.predict_interval(table, kind="prediction")[rows]
        assert_allclose(bands, single.predict_interval(table.t[rows], kind="prediction"), 1e-5)


@pytest.mark.parametrize(
    ("settings", "given"),
    [
        ({}, {}),
        ({"p0": None}, {}),
        ({"log_params": ["rate"], "bounds": {"floor": (0.3, None)}}, {"sigma": 0.05}),
        ({"prior": skinv.GaussianPrior({"rate": 1.0}, {"rate": 1e-3})}, {"sigma": 0.03}),
        ({"loss": "huber"}, {}),
        ({"loss": "soft_l1"}, {"sample_weight": True}),
        ({"loss": "absolute"}, {}),
        ({"loss": "poisson"}, {}),
        ({"vectorized": False}, {"sample_weight": True}),
    ],
)
def test_shared_parameters_equal_one_fit_of_the_stacked_model(settings, given):
    table, y, group = long_table(3)
    given = given | (
        {"sample_weight": np.linspace(0.5, 2, len(y))} if "sample_weight" in given else {}
    )

    def stacked(X, rate, a0, a1, a2, f0, f1, f2):
        is_in = [X[:, 1] == k for k in range(3)]
        return sum(
            decay(X[:, 0], a, rate, f) * w for a, f, w in zip((a0, a1, a2), (f0, f1, f2), is_in)
        )

    dense = settings | {"p0": [1.3, 2, 2, 2, 0.5, 0.5, 0.5]}
    if "bounds" in settings:
        dense["bounds"] = dict.fromkeys(["f0", "f1", "f2"], (0.3, None))
    expected = NewtonInverter(stacked, **dense).fit(np.c_[table.t, group], y, **given)
    fit = GroupedInverter(NewtonInverter(decay, **{"p0": TRUTH} | settings), "who", ["rate"])
    fit.fit(table, y, **given)
    places = np.array([[1, 0, 4], [2, 0, 5], [3, 0, 6]])
    assert_allclose((fit.params_ - expected.params_[places]) / fit.stderr_, 0, atol=2e-3)
    assert_allclose(fit.covariance_[2], expected.covariance_[np.ix_(places[2], places[2])], 5e-3)
    assert fit.aic_ == pytest.approx(expected.aic_, abs=0.01)


@pytest.mark.filterwarnings("ignore:.*should not be trusted")
def test_all_shared_is_the_pooled_fit():
    table, y, _ = long_table()
    fit = GroupedInverter(NewtonInverter(decay, TRUTH), 1, ["amplitude", "rate", "floor"])
    fit.fit(table.to_numpy(), y)
    assert_allclose(fit.stderr_[0], NewtonInverter(decay, TRUTH).fit(table.t, y).stderr_, 1e-5)


def test_a_group_that_cannot_be_fitted_is_named_and_harms_no_other():
    table, y, _ = long_table()
    more = pd.concat([table, pd.DataFrame({"t": [1.0, 2, 1], "who": ["short", "short", "void"]})])
    inner = NewtonInverter(decay, TRUTH, nan_policy="omit")
    with pytest.warns(FitWarning, match=r"1 of 6 groups \('short'\)"):
        fit = GroupedInverter(inner, "who").fit(more, np.r_[y, 1.0, 0.7, np.nan])
    assert fit.trusted_.tolist() == [True] * 4 + [False] * 2 and np.isnan(fit.params_[5]).all()
    assert_allclose(fit.params_[:4], GroupedInverter(inner, "who").fit(table, y).params_, 1e-6)
    assert "short:" in fit.summary()
    with pytest.raises(ValueError, match="No fit was made for the group.*'new'"):
        fit.predict(pd.DataFrame({"t": [1.0], "who": ["new"]}))


@pytest.mark.parametrize(
    "labels",
    [
        [3, 1, 2, 0],
        pd.to_datetime(["2020"] * 4) + pd.to_timedelta(range(4), "D"),
        ["a", 1, 2.5, ("b",)],
    ],
)
def test_labels_of_any_type(labels):
    table, y, group = long_table()
    table["who"] = pd.Series(labels).iloc[group].to_numpy()
    fit = GroupedInverter(NewtonInverter(decay, TRUTH), "who").fit(table, y)
    assert len(fit.groups_) == 4 and fit.score(table[::3], y[::3]) > 0.99


def test_polars_and_other_estimators():
    table, y, group = long_table()
    lines = GroupedInverter(LinearRegression(), "who")
    lines.fit(pytest.importorskip("polars").DataFrame(table.to_dict("list")), y)
    expected = np.polyfit(table.t[group == 2], y[group == 2], 1)
    assert_allclose(lines.predict(table)[group == 2], np.polyval(expected, table.t[group == 2]))
    with pytest.raises(ValueError, match="shared needs NewtonInverter"):
        lines.set_params(shared=[0]).fit(table, y)


@pytest.mark.parametrize("shared", [None, ["rate"]])
def test_in_a_pipeline_cross_validation_and_a_bootstrap(shared):
    table, y, group = long_table(sizes=(40, 60))
    grouped = GroupedInverter(NewtonInverter(decay, TRUTH), "who", shared)
    pipeline = make_pipeline(FunctionTransformer(), grouped)
    folds = StratifiedKFold(3).split(table, group)
    assert cross_val_score(pipeline, table, y, cv=folds).min() > 0.99
    half = {"half": lambda rate: np.log(2) / rate}
    wald = grouped.fit(table, y).derive(**half)["half"]
    for scheme, method in [("pairs", "bca"), ("residual", "studentized")]:
        boot = BootstrapCI(pipeline, 100, scheme, method, random_state=0).fit(table, y)
        assert boot.param_names_[4] == "rate[g001]"
        assert_allclose(np.log(boot.stderr_ / grouped.stderr_.ravel()), 0, atol=0.6)
        assert_allclose(boot.derive(**half)["half"], wald, atol=wald.stderr.max() * 1.2)
        assert_allclose(boot.predict_interval(table), grouped.predict_interval(table), atol=0.04)


def test_theoph_and_chickweight():
    def oral(Time, Dose, ka, ke, volume):
        return Dose * ka / (volume * (ka - ke)) * (np.exp(-ke * Time) - np.exp(-ka * Time))

    table = r_table("Theoph")
    fit = GroupedInverter(NewtonInverter(oral), "Subject").fit(table, table.conc)
    singles = [NewtonInverter(oral).fit(part, part.conc) for _, part in table.groupby("Subject")]
    assert_array_equal(fit.params_, [single.params_ for single in singles])
    assert (fit.named_params_["ka"] > fit.named_params_["ke"]).all()

    table = r_table("ChickWeight")
    growth = GroupedInverter(NewtonInverter(skinv.models.Logistic()), "Chick")
    with pytest.warns(UserWarning, match="groups") as caught:
        growth.fit(table[["Chick", "Time"]], table.weight)
    assert not growth.trusted_[17] and "18" in " ".join(str(w.message) for w in caught)
    for chick in (1, 6, 21, 50):
        part = table[table.Chick == chick]
        assert growth.misfit_[chick - 1] == pytest.approx(
            growth.estimator.fit(part.Time, part.weight).misfit_
        )


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_a_cube_along_any_axis(axis):
    sets, sigma = noisy_decay(count=6), np.linspace(0.02, 0.07, 6)
    cube = np.ma.array(np.moveaxis(sets.reshape(2, 3, 40), -1, axis), mask=False)
    np.moveaxis(cube, axis, -1)[1, 1] = np.ma.masked
    inner = NewtonInverter(decay, TRUTH)
    flat = BatchInverter(inner, T, sigma).fit(sets)
    flat.params_[4] = flat.stderr_[4] = np.nan
    for noise in (sigma.reshape(2, 3), np.expand_dims(sigma.reshape(2, 3), axis) + 0 * cube.data):
        fit = BatchInverter(inner, T, noise, axis=axis).fit(cube)
        assert_allclose(fit.params_, flat.params_.reshape(2, 3, 3), 1e-6)
        assert_allclose(fit.stderr_, flat.stderr_.reshape(2, 3, 3), 1e-5)
    assert np.abs(fit.inverse_transform(fit.params_) - cube).max() < 0.12
    assert fit.named_params_["rate"].shape == fit.aic_.shape == fit.message_.shape == (2, 3)


@pytest.mark.parametrize(
    ("method", "count"), [(NewtonInverter, 3), (NewtonInverter, 30), (skinv.SimplexInverter, 3)]
)
def test_a_start_and_fixed_values_for_each_set(method, count):
    def wave(t, amplitude, frequency, floor):
        return amplitude * np.sin(frequency * t) + floor

    frequency, floor = np.linspace(3, 20, count), np.linspace(-1, 1, count)
    sets = (
        wave(T, 2, frequency[:, None], floor[:, None]) + noisy_decay(count=count) - decay(T, *TRUTH)
    )
    batch = BatchInverter(method(wave), T).fit(
        sets, p0={"frequency": frequency + 0.1}, fixed={"floor": floor}
    )
    single = method(wave, {"frequency": 20.1}, fixed={"floor": 1}).fit(T, sets[-1])
    assert_allclose(batch.named_params_["frequency"], frequency, 0.01)
    assert_allclose(batch.to_frame().loc[count - 1], single.to_frame(), 1e-5)
    assert_allclose(batch.transform(sets, batch.params_, {"floor": floor}), batch.params_, 1e-5)
    with pytest.raises(ValueError, match="Pass fixed"):
        batch.transform(sets)


@pytest.mark.parametrize("shared", [None, ["a"]])
def test_many_groups_with_false_minima_and_no_start(shared):
    rng, count = np.random.default_rng(0), 26 if shared is None else 12
    x, frequency = rng.uniform(0, 10, (count, 25)), rng.uniform(0.5, 6, (count, 1))
    y = 2 * np.sin(frequency * x + 1) + rng.normal(0, 0.2, x.shape)
    waves = GroupedInverter(NewtonInverter(lambda x, a, w, p: a * np.sin(w * x + p)), 1, shared)
    assert waves.fit(np.c_[x.ravel(), np.arange(count).repeat(25)], y.ravel()).misfit_.max() < 3


@pytest.mark.parametrize("order", [1, -1])
def test_the_shared_one_of_two_rates_that_can_change_places(order):
    def rise_and_fall(t, one, other, size):
        fast, slow = (one, other)[::order]
        return size * (np.exp(-slow * t) - np.exp(-fast * t)) / (fast - slow)

    t, group = np.tile(T, 4), np.arange(4).repeat(40)
    y = (
        rise_and_fall(t, *(2.0 + group, 0.4)[::order], 5)
        + noisy_decay(count=4).ravel()
        - decay(t, *TRUTH)
    )
    fit = GroupedInverter(NewtonInverter(rise_and_fall), 1, [int(order > 0)]).fit(
        np.c_[t, group], y
    )
    assert fit.params_[0, int(order > 0)] == pytest.approx(0.4, 0.05)


def dosed(time, dose, volume, rate):
    return dose[0] / volume * np.exp(-rate * time)


def dosed_by_largest(time, dose, volume, rate):
    return dose.max() / volume * np.exp(-rate * time)


def dosing_table(doses):
    time = np.tile(np.linspace(0.5, 8, 10), len(doses))
    table = pd.DataFrame({"who": np.arange(len(doses)).repeat(10), "time": time})
    table["dose"] = np.repeat(doses, 10)
    return table, table.dose / 10 * np.exp(-0.4 * time)


@pytest.mark.parametrize("model", [dosed, dosed_by_largest])
@pytest.mark.parametrize("shared", [None, ["rate"]])
@pytest.mark.parametrize("start", [[8, 0.3], None])
@pytest.mark.parametrize(("count", "odd"), [(3, 1), (20, 4), (200, 133)])
def test_a_single_odd_group_gets_its_own_values(model, shared, start, count, odd):
    table, y = dosing_table(np.where(np.arange(count) == odd, 50.0, 100.0))
    fit = GroupedInverter(NewtonInverter(model, start), "who", shared).fit(table, y)
    assert_allclose(fit.params_, [[10, 0.4]] * count, 1e-6)
    assert_allclose(fit.predict(table), y, 1e-6)


def test_groups_are_confirmed_on_the_table_that_is_predicted():
    table, y = dosing_table(np.full(30, 100.0))
    y += np.random.default_rng(0).normal(0, 1e-3, len(y))
    grouped = GroupedInverter(NewtonInverter(dosed, [8, 0.3]), "who")
    boot = BootstrapCI(grouped, 50, random_state=0).fit(table, y)
    assert grouped.fit(table, y).evaluation_ == "traced"
    other, expected = dosing_table(np.where(np.arange(30) == 17, 50.0, 100.0))
    assert_allclose(grouped.predict(other), expected, atol=0.01)
    for fit in (grouped, boot):
        assert_allclose(fit.predict_interval(other).T, [expected] * 2, rtol=0.02)
