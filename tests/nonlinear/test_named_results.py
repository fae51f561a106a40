"""Results by name, against closed forms and published values."""

import numpy as np
import pytest
from common import OPTIMISERS, STDERR, TRUTH, T, X, Y, build, decay, line, noisy_decay
from numpy.testing import assert_allclose
from public_data import r_table
from scipy import stats

import skinv
from skinv import BatchInverter, BootstrapCI, FitWarning, NewtonInverter, compare
from skinv.models import Hill, MichaelisMenten, Polynomial


def test_a_frame_of_the_line():
    fit = NewtonInverter(line).fit(X, Y)
    frame = fit.to_frame(0.9)
    assert list(frame.index) == ["a", "b"] and list(frame) == ["value", "stderr", "low", "high"]
    assert_allclose(frame.high - frame.value, stats.t.ppf(0.95, 3) * STDERR, 1e-5)
    assert fit.named_params_ == pytest.approx({"a": 1, "b": 2})


@pytest.mark.parametrize("sigma", [None, 0.3])
@pytest.mark.parametrize("loss", ["squared", "absolute", "huber", "poisson"])
def test_the_likelihood_alone_and_in_a_batch(loss, sigma):
    y, sigma = np.round(20 * noisy_decay()), None if loss == "poisson" else sigma and 3 * sigma
    fit = NewtonInverter(decay, [40, 1, 10], loss=loss).fit(T, y, sigma=sigma)
    gap = y - fit.predict(T)
    expected = {
        "squared": stats.norm.logpdf(gap, 0, sigma or np.sqrt(np.mean(gap**2))),
        "absolute": stats.laplace.logpdf(gap, 0, sigma or np.abs(gap).mean()),
        "poisson": stats.poisson.logpmf(y, y - gap),
    }
    if loss in expected:
        assert fit.log_likelihood_ == pytest.approx(expected[loss].sum())
    size = 3 + (sigma is None and loss != "poisson")
    assert fit.aic_ == pytest.approx(2 * size - 2 * fit.log_likelihood_)
    assert fit.bic_ == pytest.approx(np.log(40) * size - 2 * fit.log_likelihood_)
    sets = np.ma.array([y, y], mask=np.arange(80) == 50)
    batch = BatchInverter(fit, T, sigma).fit(sets)
    assert_allclose(batch.aic_, [fit.aic_, fit.fit(T, sets[1], sigma=sigma).aic_], 1e-4)


@pytest.mark.parametrize(
    ("estimator", "slack"),
    [
        (NewtonInverter(line), 1e-4),
        (skinv.MetropolisInverter(line, random_state=0), 0.1),
        *(
            (BootstrapCI(NewtonInverter(line), 2000, "parametric", m, random_state=0), 0.1)
            for m in ("percentile", "studentized")
        ),
    ],
)
def test_derived_and_calibrated_values_of_the_line(estimator, slack):
    """At the mean of x the line has an error of sigma / sqrt(5), and its slope is 2."""
    fit, error = estimator.fit(X, Y, sigma=0.1), 0.1 / np.sqrt(5)
    for found, value, stderr in [
        (fit.derive(middle=lambda b, a: a + 2 * b)["middle"], 5, error),
        (fit.calibrate(5), 2, error / 2),
    ]:
        assert_allclose(
            (np.ravel(found) - [value, 0, value, value]) / stderr,
            [0, 1, -1.96, 1.96],
            atol=2 * slack,
        )


def test_results_for_each_set_of_a_batch():
    sets = noisy_decay(count=3)
    batch = BatchInverter(NewtonInverter(decay, TRUTH, log_params=["rate"]), T).fit(sets)
    single = batch.estimator.fit(T, sets[2])
    half = {"half": lambda rate: np.log(2) / rate}
    assert_allclose(batch.to_frame().loc[2], single.to_frame(), 1e-5)
    assert_allclose(
        np.array(batch.derive(**half)["half"])[:, 2], single.derive(**half)["half"], 1e-5
    )
    assert_allclose(np.array(batch.calibrate([1, 2]))[:, 2], single.calibrate([1, 2]), 1e-5)


def test_levels_that_cannot_be_read_are_named():
    fit = NewtonInverter(Polynomial(2)).fit(T, (T - 1) ** 2, sigma=0.1)
    for level, x, words in [
        (0.25, 0.5, "more than once"),
        (-1, np.nan, "never"),
        (10, 1 + 10**0.5, "beyond"),
    ]:
        with pytest.warns(FitWarning, match=words):
            found = fit.calibrate(level).value
        assert_allclose(abs(found - 1), abs(x - 1))
    with pytest.raises(ValueError, match="'rate', which is not a parameter"):
        fit.derive(half=lambda rate: 1 / rate)


def test_a_function_of_an_undetermined_parameter_is_undetermined():
    with pytest.warns(FitWarning, match="do not determine"):
        fit = NewtonInverter(lambda x, a, b, c: (a + b) * x + c).fit(X, Y)
    found = fit.derive(twice=lambda a: 2 * a, other=lambda c: 2 * c)
    assert found["twice"].stderr == np.inf and found["other"].stderr == pytest.approx(
        2 * STDERR[0], 1e-4
    )


@pytest.mark.parametrize("method", [*OPTIMISERS, skinv.OrthogonalDistanceInverter])
@pytest.mark.parametrize(("tie", "factor"), [("b", 1), (lambda b: b / 2, 0.5)])
def test_a_tie_is_the_model_with_fewer_parameters(method, tie, factor):
    extra = {"sigma_x": 0} if method is skinv.OrthogonalDistanceInverter else {}
    fit = build(method, line, tied={"a": tie}).fit(X, Y, **extra)
    short = NewtonInverter(lambda x, b: b * (factor + x)).fit(X, Y)
    assert_allclose(
        fit.to_frame(), np.array([factor, 1])[:, None] * short.to_frame().to_numpy(), 1e-5
    )
    assert fit.dof_ == 4 and fit.covariance_[0, 1] == pytest.approx(
        factor * short.covariance_[0, 0], 1e-4
    )
    assert "tied" in fit.summary()


def test_ties_pass_through_a_jacobian_and_keep_their_bounds():
    def jac(x, a, b):
        return np.c_[x**0, x]

    fit = NewtonInverter(line, jac=jac, tied={"a": lambda b: b**2 / 4}).fit(X, Y)
    assert_allclose(fit.params_, [1, 2])
    assert NewtonInverter(line, tied={"a": "b"}, bounds={"a": (0, 1.5)}).fit(
        X, Y
    ).params_.tolist() == [1.5, 1.5]


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"tied": {"a": "b", "b": "a"}}, "circle"),
        ({"tied": {"a": "b"}, "fixed": {"a": 1}}, "both tied and fixed"),
        ({"tied": {"a": "2 * b"}}, "not a parameter"),
    ],
)
def test_ties_that_cannot_hold(given, words):
    with pytest.raises(ValueError, match=words):
        NewtonInverter(line, **given).fit(X, Y)


def test_comparing_nested_fits():
    for sigma in (None, 0.2):
        fits = {n: NewtonInverter(Polynomial(n)).fit(X, Y, sigma=sigma) for n in (2, 1)}
        row, gain = compare(fits).to_frame().loc[2], fits[1].misfit_ - fits[2].misfit_
        p = stats.chi2.sf(gain, 1) if sigma else stats.f.sf(2 * gain / fits[2].misfit_, 1, 2)
        assert row.p == pytest.approx(p)
        assert row.weight == pytest.approx(1 / (1 + np.exp((fits[2].aicc_ - fits[1].aicc_) / 2)))
    with pytest.raises(ValueError, match="different data"):
        compare(fits | {"other": NewtonInverter(line).fit(X, Y + 1)})


def test_puromycin():
    table, rate = r_table("Puromycin"), NewtonInverter(MichaelisMenten())
    treated = table[table.state == "treated"]
    assert_allclose(rate.fit(treated.conc, treated.rate).params_, [212.684, 0.0641213], 1e-5)
    assert rate.aic_ == pytest.approx(95.271, abs=1e-3)
    one, two = (
        skinv.GroupedInverter(rate, "state", k).fit(table[["state", "conc"]], table.rate)
        for k in (["km"], None)
    )
    assert_allclose(one.params_, [[208.630, 0.057972], [166.604, 0.057972]], 1e-5)
    assert_allclose(one.stderr_, [[5.804, 0.005910], [5.807, 0.005910]], 2e-4)
    assert "F(1, 19) = 1.718, p = 0.2056" in compare({"one": one, "two": two})


def test_ryegrass():
    table = r_table("ryegrass")
    fit = NewtonInverter(Hill()).fit(table.conc, table.rootl)
    assert_allclose(fit.params_, [0.48141, 7.79296, 3.05796, 2.98223], 2e-5)
    ed10 = fit.derive(ed10=lambda ec50, slope: ec50 * 9 ** (-1 / slope))["ed10"]
    assert_allclose([*ed10[:2], fit.stderr_[2]], [1.46371, 0.18891, 0.18583], 1e-4)
