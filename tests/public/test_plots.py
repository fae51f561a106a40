import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from common import T, X, Y, decay, line, noisy_decay
from linear.test_tikhonov import smoothing_problem
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

import skinv
from skinv import NewtonInverter, plot


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "wrap", [lambda fit: fit, lambda fit: skinv.BootstrapCI(fit, 50, random_state=0), make_pipeline]
)
def test_fit(wrap):
    table = pd.DataFrame({"time": T, "signal": noisy_decay()})
    fit = wrap(NewtonInverter(decay)).fit(table[["time"]], table["signal"])
    display = plot.FitDisplay.from_estimator(fit, table[["time"]], table["signal"], ax=plt.gca())
    top, bottom = display.ax_
    assert (bottom.get_xlabel(), top.get_ylabel()) == ("time", "signal") and len(
        display.curve
    ) > 300
    assert_allclose(bottom.lines[0].get_ydata(), table["signal"] - fit.predict(table[["time"]]))


def test_fit_of_other_shapes():
    K, d, _ = smoothing_problem()
    assert plot.FitDisplay.from_estimator(skinv.TikhonovRegressor().fit(K, d), K, d).xlabel == "row"
    fit = NewtonInverter(lambda x, a, b: (a + 1j * b) * np.cumsum(x)).fit(X, Y + 2j * X)
    display = plot.FitDisplay.from_estimator(fit, X, Y + 2j * X, sigma=0.1)
    assert_allclose(display.curve[:, 1], fit.predict(X).imag)


def test_surface_history_and_profile():
    fit = NewtonInverter(line, log_params=["b"]).fit(X, Y)
    surface = plot.MisfitSurfaceDisplay.from_estimator(fit, ["b", "a"])
    b, a = surface.axes
    assert_allclose(surface.misfit, ((line(X, a[:, None, None], b[:, None]) - Y) ** 2).sum(axis=2))
    assert (surface.ax_.get_xlabel(), surface.ax_.get_xscale()) == ("b", "log")
    assert_allclose(
        plot.ConvergenceDisplay.from_estimator(fit).ax_.lines[0].get_ydata(), fit.history_
    )
    profile = plot.ProfileDisplay.from_estimator(fit)
    assert_allclose(profile.rise, profile.parabola, atol=1e-6)


def test_corner():
    fit = skinv.MetropolisInverter(decay, fixed={"rate": 1.3}, random_state=0).fit(T, noisy_decay())
    corner = plot.CornerDisplay.from_estimator(fit).ax_[1, 0]
    assert (corner.get_xlabel(), corner.get_ylabel()) == ("amplitude", "floor")


@pytest.mark.parametrize(
    "method", [skinv.TikhonovRegressor, skinv.TikhonovRegressorCV, skinv.TruncatedSVDRegressor]
)
@pytest.mark.parametrize("rule", [None, "gcv", "lcurve", "discrepancy"])
def test_linear_diagnostics(method, rule):
    K, d, _ = smoothing_problem()
    fit = method().fit(K, d)
    curve = plot.RuleCurveDisplay.from_estimator(fit, rule)
    assert curve.tried.min() <= curve.chosen <= curve.tried.max()
    if rule is None:
        assert curve.chosen == pytest.approx(curve.tried[curve.criterion.argmin()], rel=0.3)
        norms = np.linalg.norm(fit.predict(K) - d), np.linalg.norm(fit.coef_)
        assert_allclose(plot.LCurveDisplay.from_estimator(fit).chosen, norms, rtol=0.01)
        assert_allclose(plot.PicardDisplay.from_estimator(fit).singular_values, np.linalg.svd(K)[1])
        kernel = plot.ResolutionDisplay.from_estimator(fit, [4]).ax_.lines[0].get_ydata()
        assert_allclose(kernel, fit.resolution_matrix()[4])


def test_the_wrong_estimator_is_named():
    with pytest.raises(NotFittedError):
        plot.ProfileDisplay.from_estimator(NewtonInverter(line))
    with pytest.raises(TypeError, match="needs one like BootstrapCI"):
        plot.CornerDisplay.from_estimator(NewtonInverter(line).fit(X, Y))


def test_summary_renders_in_a_notebook():
    summary = NewtonInverter(line).fit(X, Y).summary()
    assert summary._repr_html_().startswith("<pre>NewtonInverter") and repr(summary) == summary


def test_matplotlib_is_an_extra(monkeypatch):
    check = "import sys, skinv, skinv.plot; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install"):
        plot.ConvergenceDisplay.from_estimator(NewtonInverter(line).fit(X, Y))


def test_components_groups_and_a_logarithmic_axis():
    x, model = np.linspace(0, 10, 80), skinv.models.Gaussian("a") + skinv.models.Polynomial(0)
    y = model(x, 2, 4, 1, 0.5) + np.random.default_rng(0).normal(0, 0.05, 80)
    fit = skinv.NewtonInverter(model).fit(x, y)
    display = plot.FitDisplay.from_estimator(fit, x, y, components=True, xscale="log")
    assert_allclose(sum(display.components.values()), display.curve[:, 0])
    assert display.ax_[1].get_xscale() == "symlog" and np.sum(display.curve_x < x[1]) > 20
    log_axes = plt.subplots(subplot_kw={"xscale": "log"})[1]
    assert (
        plot.FitDisplay.from_estimator(fit, x[1:], y[1:], ax=log_axes).ax_[0].get_xscale() == "log"
    )

    table = pd.DataFrame({"site": ["u", "v"] * 40, "gain": [1, 2] * 40, "x": x})
    grouped = skinv.GroupedInverter(fit, "site").fit(table, y)
    gained = skinv.NewtonInverter(lambda x, gain, a: a * gain + 0 * x, [1]).fit(table, table.gain)
    for estimator, column, label in [(grouped, None, "site = v"), (gained, "x", "gain = 2")]:
        top, bottom = plot.FitDisplay.from_estimator(estimator, table, y, x=column).ax_
        assert top.get_legend_handles_labels()[1][1] == label and bottom.get_xlabel() == "x"


def test_a_model_is_drawn_in_its_band():
    problem = skinv.datasets.make_integral_equation("gravity", random_state=0)
    fit = skinv.TikhonovRegressor().fit(problem.kernel, problem.data)
    ax = plot.ModelDisplay.from_estimator(fit, confidence_level=0.9).ax_
    assert_allclose(ax.lines[0].get_ydata(), fit.coef_)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == fit.conf_int(0.9).max()


def test_a_model_of_several_columns_is_drawn_against_its_prediction():
    table = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (30, 2)), columns=["u", "v"])
    y = 2 * table.u / table.v + np.random.default_rng(1).normal(0, 0.01, 30)
    fit = NewtonInverter(lambda u, v, a: a * u / v).fit(table, y)
    display = plot.FitDisplay.from_estimator(fit, table, y)
    line, dots = display.ax_[0].lines[:2]
    assert_allclose(line.get_xdata(), line.get_ydata())
    assert_allclose(dots.get_xydata(), np.c_[fit.predict(table), y])


@pytest.mark.parametrize("count", [1000, 1001, 50_000])
def test_many_points_are_faint_and_lie_under_the_bands(count):
    t = np.linspace(0, 4, count)
    y = decay(t, 2, 1, 0.3) + np.random.default_rng(0).normal(0, 0.1, count)
    top = plot.FitDisplay.from_estimator(NewtonInverter(decay).fit(t, y), t, y).ax_[0]
    is_under = top.lines[1].get_zorder() < top.collections[0].get_zorder()
    assert is_under == (count > 1000) == ((top.lines[1].get_alpha() or 1) < 1)


@pytest.mark.filterwarnings("ignore::skinv.FitWarning")
@pytest.mark.parametrize(("start", "is_lowest"), [([1.2, 1.5], True), ([0.6, 1], False)])
def test_only_the_lowest_point_of_a_surface_is_called_the_solution(start, is_lowest):
    sine = skinv.datasets.make_sine(random_state=0)
    fit = NewtonInverter(sine.forward, start, bounds=sine.bounds).fit(sine.X, sine.data)
    labels = plot.MisfitSurfaceDisplay.from_estimator(fit).ax_.get_legend_handles_labels()[1]
    assert ("solution" in labels) == is_lowest
