"""Intervals that respect the parameter or say that they cannot, and fair comparisons."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skinv import BatchInverter, FitWarning, NewtonInverter, compare
from skinv.models import Hill, Polynomial

T = np.linspace(0.2, 6, 20)


def noise(size, seed=0):
    return np.random.default_rng(seed).normal(0, size, len(T))


def decay(t, a, k):
    return a * np.exp(-k * t)


def saturation(x, top, half):
    return top * x / (half + x)


def test_derive_follows_log_params():
    y = decay(T, 2, 0.5) + noise(0.3)
    inner = NewtonInverter(decay, [2, 0.5], log_params=["k"])
    for fit in (BatchInverter(inner, T).fit([y, 2 * y]), inner.fit(T, y)):
        found = fit.derive(life=lambda k: 1 / k, square=lambda a: a**2)
        assert_allclose(np.array(found["life"][2:]).T, 1 / fit.conf_int()[..., 1, ::-1])
        square = found["square"]
        assert_allclose(square.high - square.value, square.value - square.low)


@pytest.mark.parametrize("edge", [0, 5])
def test_calibrate_stays_where_the_curve_is_defined(edge):
    fit = NewtonInverter(lambda x, a, b: a + b * np.sqrt(x - edge), [1, 1])
    fit.fit(T + edge, 1 + np.sqrt(T) + noise(0.5))
    found = fit.calibrate(fit.predict([edge + 0.21]))
    assert found.value - 2 * found.stderr < edge < found.low < found.value < found.high


def test_a_plateau_beyond_the_data_is_told_when_an_interval_is_asked():
    fit = NewtonInverter(saturation, [10, 20]).fit(T, saturation(T, 10, 20) + noise(0.25, 2))
    assert fit.trusted_
    with pytest.warns(FitWarning, match="far too short for 'top', 'half'"):
        wald = fit.conf_int()
    with pytest.warns(FitWarning, match="profile"):
        fit.derive(double=lambda half: 2 * half)
    assert "far too short" in fit.summary()
    assert (fit.conf_int(method="profile")[:, 1] > 2 * wald[:, 1]).all()


def test_well_determined_curves_are_not_doubted():
    dose = np.geomspace(1e-2, 1e2, len(T))
    for seed in range(20):
        y = Hill()(dose, 0, 100, 1, 1) + noise(5, seed)
        assert "parabola" not in NewtonInverter(Hill(), [0, 100, 1, 1]).fit(dose, y).summary()


def test_a_fold_of_the_model_gives_no_huge_error():
    """Without a hump, the slope by tau is a multiple of the hump's. The minimum is still strict."""

    def yields(t, level, slope, hump, tau):
        mean = (1 - np.exp(-t / tau)) / (t / tau)
        return level + slope * mean + hump * (mean - np.exp(-t / tau))

    t = np.geomspace(0.25, 30, 14)
    y = yields(t, 4, -2, 0, 3) + noise(0.03, 9)[:14]
    with pytest.warns(UserWarning) as caught:
        fit = NewtonInverter(yields, [4, -2, 0.1, 3]).fit(t, y)
    assert any("profile" in str(warning.message) for warning in caught)
    assert fit.stderr_[3] == np.inf
    low, high = fit.conf_int(method="profile")[3]
    assert 1 < low < 3 < high < 10


def test_an_estimate_near_zero_keeps_its_error():
    x = np.linspace(-3, 3, 21)
    fit = NewtonInverter(lambda x, a, m: a * np.exp(-((x - m) ** 2)), [1, 0.1])
    assert np.isfinite(fit.fit(x, np.exp(-(x**2)), sigma=0.3).stderr_).all()


def test_aicc_and_the_weights():
    fits = {n: NewtonInverter(Polynomial(n)).fit(T, T + noise(1)) for n in (1, 2)}
    assert fits[1].aicc_ == pytest.approx(fits[1].aic_ + 2 * 3 * 4 / 16)
    odds = np.exp((fits[2].aicc_ - fits[1].aicc_) / 2)
    assert compare(fits).rows[2]["weight"] == pytest.approx(1 / (1 + odds))
    batch = BatchInverter(fits[1], T).fit([T + noise(1)] * 2)
    assert_allclose(batch.aicc_, [fits[1].aicc_] * 2)
    few = {n: NewtonInverter(Polynomial(n)).fit(T[:4], noise(1)[:4]) for n in (1, 2)}
    assert few[1].aicc_ == np.inf
    assert sum(row["weight"] for row in compare(few).rows.values()) == pytest.approx(1)


@pytest.mark.parametrize(
    ("truth", "larger", "words"),
    [
        (saturation(T, 10, 1), Polynomial(2), "fits worse"),
        (8 * T - T**2, Polynomial(2), "cannot reproduce"),
        (saturation(T, 10, 1) + T, lambda x, v, k, c: v * x / (k + x) + c * x, "F(1, 17)"),
    ],
)
@pytest.mark.parametrize("unit", [1, 1e-6])
def test_only_nested_fits_are_tested(truth, larger, words, unit):
    y = unit * (truth + noise(0.1))
    fits = {k: NewtonInverter(model).fit(T, y) for k, model in enumerate([saturation, larger])}
    table = compare(fits)
    assert words in table
    assert ("p" in table.rows[1]) == words.startswith("F")
