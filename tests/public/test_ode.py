"""The ODE model against closed forms and SciPy."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit

from skinv import BatchInverter, BootstrapCI, GroupedInverter, NewtonInverter
from skinv.models import ODE, Polynomial

T = np.linspace(0.25, 10, 25)


def chain(t, y, k1, k2):
    return [-k1 * y[0], k1 * y[0] - k2 * y[1]]


def second(t, k1, k2, initial):
    return initial * k1 / (k2 - k1) * (np.exp(-k1 * t) - np.exp(-k2 * t))


def robertson(t, y, slow, fast, faster):
    one, two, three = slow * y[0], fast * y[1] * y[2], faster * y[1] ** 2
    return [two - one, one - two - three, three]


def epidemic(t, y, beta, gamma):
    new = beta * y[0] * y[1] / y.sum()
    return np.array([-new, new - gamma * y[1], gamma * y[1]])


def dosing(t, y, rate, clearance):
    return (rate if t < 3 else 0) - clearance * y


MODEL, TRUTH = ODE(chain, ["initial", 0], observe=1), [0.8, 0.3, 2.0]
SETS = second(T, *TRUTH) + np.random.default_rng(0).normal(0, 0.01, (20, 25))


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_stiff_and_easy_sets_together(unit):
    k1, times = np.array([[0.8], [5], [1e3], [1e7]]), np.r_[T[::-1], 0, T[3]]
    found = MODEL(times * unit, k1 / unit, 0.3 / unit, 2 * unit)
    assert_allclose(found / unit, second(times, k1, 0.3, 2), atol=2e-6)


@pytest.mark.parametrize(
    ("rhs", "y0", "params", "times"),
    [
        (robertson, [1, 0, 0], [0.04, 1e4, 3e7], np.geomspace(1e-3, 1e5, 12)),
        (epidemic, [990, 10, 0], [0.9, 0.2], 3 * T),
        (dosing, [0], [2, 0.5], T),
        (lambda t, y, w, c: [y[1], math.sin(t) - w * y[0] - c * y[1]], [1, 0], [9, 0.1], T),
    ],
)
def test_against_scipy(rhs, y0, params, times):
    sets = np.outer(params, [1, 1.1, 0.8])
    for found, own in zip(ODE(rhs, y0)(times, *sets[:, :, None]), sets.T):
        peer = solve_ivp(
            rhs, (0, times[-1]), y0, "LSODA", times, args=tuple(own), rtol=1e-11, atol=1e-15
        ).y
        assert (np.abs(found.T - peer).max(axis=1) < 1e-5 * np.abs(peer).max(axis=1)).all()


def test_stiffness_is_noticed_before_a_set_is_given_up():
    times = np.geomspace(1e-3, 1e4, 20)
    spread = np.exp(np.random.default_rng(0).normal(0, 1.5, (3, 300)))
    sets = np.array([[0.04], [1e4], [3e7]]) * spread
    found = ODE(robertson, [1, 0, 0])(times, *sets[:, :, None])
    assert_allclose(found.sum(axis=2), 1, 1e-6)  # The reactions conserve mass.


def test_a_set_that_blows_up_costs_no_other():
    rates = np.array([[0.05], [0.5], [np.nan], [-1]])
    found = ODE(lambda t, y, k: k * y**2, [1])(T, rates)
    assert_allclose(found[[0, 3]], 1 / (1 - rates[[0, 3]] * T), 1e-6)
    assert np.isnan(found[1, T > 2.1]).all() and np.isnan(found[2]).all()


def test_ways_to_observe():
    both = ODE(chain, [2, 0], t0=-1)(T - 1, 0.8, 0.3)
    assert_allclose(both, np.c_[2 * np.exp(-0.8 * T), second(T, *TRUTH)], atol=1e-6)
    for observe, extra, expected in [
        ([1, 0], (), both[:, ::-1]),
        (lambda y: y.sum(), (), both.sum(axis=1)),
        (lambda y, volume: y[1] / volume, (4,), both[:, 1] / 4),
        (lambda t, y: [t * y[0], y[1]], (), both * np.c_[T, 1 + 0 * T]),
    ]:
        found = ODE(chain, [2, 0], observe)(T, np.full((3, 1), 0.8), 0.3, *extra)
        assert_allclose(found[2], expected, atol=1e-6)


def test_fits_equal_those_of_the_closed_form():
    best, covariance = curve_fit(second, T, SETS[3], TRUTH)
    expected, inner = [best, np.sqrt(np.diag(covariance))], NewtonInverter(MODEL, TRUTH)
    single = pickle.loads(pickle.dumps(NewtonInverter(MODEL, [1, 0.1, 1]).fit(T, SETS[3])))
    batch = BatchInverter(inner, T).fit(SETS)
    grouped = GroupedInverter(inner, 1).fit(
        np.c_[np.tile(T, 20), np.arange(20).repeat(25)], SETS.ravel()
    )
    assert single.param_names_ == ["k1", "k2", "initial"] and batch.evaluation_ == "batched"
    for params, stderr in (
        (single.params_, single.stderr_),
        *((f.params_[3], f.stderr_[3]) for f in (batch, grouped)),
    ):
        assert_allclose([params, stderr], expected, 2e-4)
    ours, plain = (
        BootstrapCI(NewtonInverter(m, TRUTH), 40, random_state=0).fit(T, SETS[3])
        for m in (MODEL, second)
    )
    assert_allclose(ours.samples_, plain.samples_, 1e-3)


def test_no_start_and_a_sum_with_another_model():
    model = ODE(lambda t, y, rate: -rate * y, ["initial"]) + Polynomial(0)
    assert_allclose(
        NewtonInverter(model).fit(T, 30 * np.exp(-0.4 * T) + 5).params_, [0.4, 30, 5], 1e-5
    )


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ODE(chain, [1, "no name"]), "y0"),
        (lambda: ODE(lambda y, t, k: -k * y, [1]), "odeint"),
        (lambda: ODE(chain, [1, 0], observe=2), "observe"),
        (lambda: ODE(lambda t, y, *k: y, [1]), "named arguments"),
        (lambda: ODE(chain, [1, 0, 0])(T, 1, 1), "2 rate.*3 entries"),
        (lambda: ODE(chain, [1, 0], t0=1)(T, 1, 1), "earlier t0"),
    ],
)
def test_bad_input(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


@pytest.mark.parametrize(("length", "max_step"), [(0.2, None), (0.02, 0.05)])
def test_a_short_pulse_is_not_passed_over(length, max_step):
    model = ODE(
        lambda t, y, dose: [dose / length * (5.1 <= t < 5.1 + length)], [1], max_step=max_step
    )
    assert model(T, 2)[-1] == pytest.approx(3, rel=1e-5)
