"""Fits with no start, or a part of one. The truth is SciPy's fit from the simulated parameters."""

import math
import sys
import warnings

import numpy as np
import pytest
from common import LOCAL
from numpy.testing import assert_allclose, assert_array_equal
from public_data import NIST_MODELS, nist_nonlinear
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit
from textbook_models import MODELS, bell, textbook_problems

import skinv
from skinv import BatchInverter, NewtonInverter

X = np.linspace(400, 700, 80)
TRUTH = [900, 612, 9, 40]


def peak(x, height, centre, width, floor):
    return height * bell(x, centre, width) + floor


def noisy(model, x, truth, noise, seed=0):
    clean = model(x, *truth)
    return clean + np.random.default_rng(seed).normal(0, noise, clean.shape)


Y = noisy(peak, X, TRUTH, 10)
BEST = curve_fit(peak, X, Y, TRUTH)[0]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("other_units", "share"), [(False, 0.95), (True, 0.9)])
def test_textbook_models(other_units, share):
    found = [
        NewtonInverter(model).fit(x, y).misfit_ <= 1.001 * least
        for _, model, x, y, least in list(textbook_problems(7, other_units))[other_units::4]
    ]
    assert np.mean(found) >= share


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_nist():
    """Every second problem; the benchmarks run them all."""
    problems = map(nist_nonlinear, list(NIST_MODELS)[::2])
    found = [
        NewtonInverter(p.model).fit(p.X, p.y).misfit_ <= 1.001 * p.squares + 1e-20 for p in problems
    ]
    assert sum(found) >= 13


@pytest.mark.parametrize("method", [*LOCAL, skinv.OrthogonalDistanceInverter])
def test_every_local_method_searches(method):
    exact_x = {"sigma_x": 0} if method is skinv.OrthogonalDistanceInverter else {}
    assert_allclose(method(peak).fit(X, Y, **exact_x).params_, BEST, 1e-5)


def test_the_sampler_searches():
    assert_allclose(skinv.MetropolisInverter(peak, random_state=0).fit(X, Y).params_, BEST, 0.01)


@pytest.mark.parametrize(
    "arguments",
    [
        {"p0": {"floor": 30}},
        {"bounds": (0, None)},
        {"bounds": {"centre": (0, 1e4), "height": (10, None)}},
        {"fixed": {"width": BEST[2]}},
        {"log_params": ["height", "width"]},
        {"linear_params": ["height", "floor"]},
        {"vectorized": False},
    ],
)
def test_the_search_respects_the_other_arguments(arguments):
    fit = NewtonInverter(peak, **arguments)
    assert_allclose(fit.fit(X, Y).params_, BEST, 1e-5)
    assert_allclose(BatchInverter(fit, X).transform([Y, Y]), [BEST, BEST], 1e-5)


def test_the_search_stays_inside_the_bounds():
    def guarded(x, height, centre, width, floor):
        seen.append(np.min(width) >= 2 and np.max(width) <= 50 and np.min(height) >= 0)
        return peak(x, height, centre, width, floor)

    seen = []
    NewtonInverter(guarded, bounds={"width": (2, 50), "height": (0, None)}).fit(X, Y)
    assert all(seen)


@pytest.mark.parametrize("loss", ["huber", "cauchy", "absolute", "poisson"])
@pytest.mark.parametrize("unit", [1, 1e4])
def test_other_losses(loss, unit):
    y = np.random.default_rng(0).poisson(unit * peak(X, 90, 612, 9, 0.3)) * 1.0
    if loss != "poisson":
        y[[5, 30]] = 1e4 * unit
    fit = NewtonInverter(peak, loss=loss)
    for params in (fit.fit(X, y).params_, BatchInverter(fit, X).transform([y])[0]):
        assert_allclose(params[:3], [90 * unit, 612, 9], 0.12)


def test_a_given_start_is_honoured():
    y = Y + 500 * bell(X, 450, 9)
    for p0 in ([500, 455, 10, 0], {"centre": 455}):
        with pytest.warns(skinv.FitWarning):
            assert NewtonInverter(peak, p0).fit(X, y).params_[1] == pytest.approx(450, abs=1)


def test_a_default_in_the_signature_gives_way_when_it_fails():
    def placeholder(x, height=1, centre=0, width=1, floor=0):
        return peak(x, height, centre, width, floor)

    assert_allclose(NewtonInverter(placeholder).fit(X, Y).params_, BEST, 1e-5)


@pytest.mark.parametrize("name", ["two decays", "tanh", "bertalanffy", "melting", "ring-down"])
def test_a_plain_start_that_works_keeps_its_twin(name):
    model, x, truth = MODELS[name]
    x = 5 * x / np.ptp(x) if name == "tanh" else x
    y = noisy(model, x, [2, -1, 0.3, 0.8] if name == "tanh" else truth, 1e-3)
    searched = NewtonInverter(model).fit(x, y)
    with warnings.catch_warnings(action="ignore"):
        plain = NewtonInverter(model, np.ones(len(truth))).fit(x, y)
    if plain.misfit_ < 1.001 * searched.misfit_:
        assert_array_equal(searched.params_, plain.params_)
    else:
        assert searched.trusted_


def test_no_pole_among_the_data():
    """One low reading lets a pole beside it fit better than any saturation curve does."""
    s, v = np.array([0.1, 0.2, 0.5, 1, 2, 5]), np.array([-30, 60, 50, 70, 60, 75])
    model = MODELS["two sites"][0]
    fit = NewtonInverter(model, fixed={"b": 0, "m": 1}).fit(s, v)
    pole = curve_fit(lambda s, a, k: a * s / (k + s), s, v, [40, -0.15], full_output=True)
    assert fit.params_[1] > 0
    assert_allclose(
        fit.params_[:2], curve_fit(lambda s, a, k: a * s / (k + s), s, v, [70, 0.3])[0], 1e-3
    )
    assert -0.2 < pole[0][1] < -0.1


def test_many_rows_are_searched_on_a_sample():
    x = np.linspace(400, 700, 50_000)
    assert_allclose(NewtonInverter(peak).fit(x, noisy(peak, x, TRUTH, 10)).params_, TRUTH, 0.01)


def test_a_looped_model_is_searched_only_in_doubt_and_within_its_budget():
    def looped(x, height, centre, width, floor):
        calls.append(0)
        if centre < 0:
            raise RuntimeError("no such wavelength")
        return height * np.array([math.exp(-0.5 * ((v - centre) / width) ** 2) for v in x]) + floor

    calls, near = [], np.linspace(-2, 4, 30)
    NewtonInverter(looped).fit(near, noisy(peak, near, [2, 1.2, 0.8, 1], 0.02))
    assert len(calls) < 150
    assert_allclose(NewtonInverter(looped).fit(X, Y).params_, BEST, 1e-5)
    assert len(calls) < 4000


def test_an_absurd_rate_does_not_hang_an_ode():
    def chain(t, dose, k):
        solved = solve_ivp(lambda _, c: -k * c, (0, t[-1]), [dose], t_eval=t, rtol=1e-7)
        return solved.y[0] if solved.success else np.nan * t

    t = np.linspace(0, 60, 12)
    fit = NewtonInverter(chain).fit(t, 5e3 * np.exp(-0.05 * t) * (1 + 0.01 * np.sin(9 * t)))
    assert_allclose(fit.params_, [5e3, 0.05], 0.02)
    assert sys.getprofile() is None


@pytest.mark.parametrize("gaps", [0, 0.1])
def test_wandering_peaks(gaps):
    rng = np.random.default_rng(0)
    truth = rng.uniform([100, 420, 5, 0], [900, 680, 15, 50], (300, 4))
    sets = peak(X, *truth.T[:, :, None]) + rng.normal(0, 8, (300, 80))
    batch = BatchInverter(NewtonInverter(peak), X)
    batch.fit(np.ma.array(sets, mask=rng.random(sets.shape) < gaps))
    assert (np.abs(batch.params_ - truth) < 6 * batch.stderr_).all()


@pytest.mark.parametrize("n_points", [599, 600, 2500, 5000, 8001, 16_001])
def test_long_records_need_no_start(n_points):
    x = np.linspace(0, 10, n_points)
    y = noisy(peak, x, [200, 5, 1, 15], 2)
    expected = curve_fit(peak, x, y, [200, 5, 1, 15])[0]
    assert_allclose(NewtonInverter(peak).fit(x, y).params_, expected, rtol=1e-5)
