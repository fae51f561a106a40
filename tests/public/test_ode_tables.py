"""Doses, inputs and experiments, against superposition, in each tool that takes a table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from sklearn.model_selection import GroupKFold, cross_val_predict

from skinv import BatchInverter, BootstrapCI, GroupedInverter, NewtonInverter, SimplexInverter
from skinv.models import ODE

TIMES = np.array([0, 1, 3, 8, 12, 13, 16, 24, 25, 30, 40.0])
DOSE_TIMES = np.array([0, 12, 24])
START = [0.2, 10]


def rhs(t, y, k):
    return -k * y


def concentration(y, volume):
    return y[0] / volume


MODEL = ODE(rhs, [0], concentration, by="who", doses={"dose": 0})


def superposed(t, amount, k, volume):
    return sum(amount / volume * np.exp(-k * (t - at)) * (t > at) for at in DOSE_TIMES)


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"who": np.repeat(list("abcdef"), len(TIMES)), "t": np.tile(TIMES, 6)})
    table["amount"] = np.repeat(rng.uniform(50, 150, 6), len(TIMES))
    table["dose"] = table.amount.where(table.t.isin(DOSE_TIMES))
    table["y"] = superposed(table.t, table.amount, 0.15, 12) + rng.normal(0, 0.1, len(table))
    return table.sample(frac=1, random_state=0)


def both(make):
    return make(NewtonInverter(MODEL, START)), make(NewtonInverter(superposed, START))


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_fit(table, library):
    X = pytest.importorskip(library).DataFrame(table.to_dict("list"))
    ours, exact = both(lambda fit: fit.fit(X, X["y"]))
    assert_allclose(ours.params_, exact.params_, rtol=1e-6)
    assert_allclose(ours.stderr_, exact.stderr_, rtol=1e-4)


@pytest.mark.parametrize("shared", [None, ["k"]])
def test_groups(table, shared):
    ours, exact = both(lambda fit: GroupedInverter(fit, "who", shared=shared).fit(table, table.y))
    assert_allclose(ours.params_, exact.params_, rtol=1e-5)
    assert_allclose(ours.predict(table), exact.predict(table), atol=1e-4)


@pytest.mark.parametrize("method", [NewtonInverter, SimplexInverter])
@pytest.mark.parametrize("resample", ["pairs", "cluster", "wild"])
@pytest.mark.slow
def test_a_resample_neither_loses_nor_repeats_a_dose(table, resample, method):
    groups = {"groups": table.who} if resample == "cluster" else {}
    count = 100 if method is NewtonInverter else 2
    ours, exact = (
        BootstrapCI(method(model, START), count, resample=resample, random_state=0).fit(
            table, table.y, **groups
        )
        for model in (MODEL, superposed)
    )
    assert_allclose(ours.stderr_, exact.stderr_, rtol=1e-2)


def test_cross_validation_by_experiment(table):
    folds = {"cv": GroupKFold(3), "groups": table.who}
    ours, exact = both(lambda fit: cross_val_predict(fit, table, table.y, **folds))
    assert_allclose(ours, exact, atol=1e-5)


def test_many_data_sets_on_one_table(table):
    sets = np.outer([1, 2, 3], table.y)
    ours, exact = both(lambda fit: BatchInverter(fit, table).fit(sets))
    assert_allclose(ours.params_, exact.params_, rtol=1e-5)


def test_the_drawn_curves_follow_the_doses(table):
    pytest.importorskip("matplotlib")
    from skinv.plot import FitDisplay

    fit = NewtonInverter(MODEL, START).fit(table, table.y)
    display = FitDisplay.from_estimator(fit, table, table.y)
    amounts = table.groupby("who").amount.first().to_numpy()[display.series[1]]
    assert len(display.curve_x) > 10 * len(table)
    assert_allclose(display.curve[:, 0], superposed(display.curve_x, amounts, *fit.params_), 1e-5)


def test_an_input_holds_until_the_next_row():
    X = pd.DataFrame({"t": [0, 1, 2, 5, 300.0], "rate": [10, 0, 4, 0, 0]})
    model = ODE(lambda t, y, k, rate: rate - k * y, [0], inputs=["rate"])
    expected = [0.0]
    for span, rate in zip(np.diff(X.t), X.rate):
        expected.append(rate / 0.1 + (expected[-1] - rate / 0.1) * np.exp(-0.1 * span))
    assert_allclose(model(X, 0.1), expected, rtol=1e-5)


def test_breaks_find_a_pulse_that_no_scan_would():
    model = ODE(lambda t, y, k: 1e6 * (3.3 < t < 3.3 + 1e-6) - k * y, [0], breaks=[3.3, 3.3 + 1e-6])
    assert_allclose(model([1, 4, 10], 0.5), [0, np.exp(-0.35), np.exp(-3.35)], rtol=1e-5)


def test_an_output_does_not_depend_on_the_other_times():
    model = ODE(lambda t, y, a: [y[1], a * (1 - y[0] ** 2) * y[1] - y[0]], [2, 0], observe=0)
    assert_allclose(model([0.1, 3], 1.5), model([0.1, 3, 20], 1.5)[:2], rtol=1e-14)
    exact = solve_ivp(model.rhs, (0, 3), [2, 0], args=(1.5,), rtol=1e-11, atol=1e-12).y[0, -1]
    assert_allclose(model(3, 1.5), exact, rtol=1e-6)


@pytest.mark.parametrize("size", [19, 20, 3000])
def test_a_stiff_chain_of_any_length(size):
    def diffusion(t, y, rate):
        padded = np.concatenate([0 * y[:1], y, 0 * y[:1]])
        return rate * (padded[2:] - 2 * y + padded[:-2])

    angle = np.pi / (size + 1)
    mode = np.sin(angle * np.arange(1, size + 1))
    t = np.array([0.5, 2, 5]) / (2 - 2 * np.cos(angle))
    found = ODE(diffusion, mode, observe=size // 2)(t, 1.0)
    assert_allclose(found, mode[size // 2] * np.exp([-0.5, -2, -5]), rtol=1e-5)
