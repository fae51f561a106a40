"""The stop test and the damping rule against closed forms, and the retry for noisy models."""

import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

from skinv import NewtonInverter
from skinv._nonlinear.local.quick_steps import resolvable
from skinv._nonlinear.local.rules import has_converged, next_damping


@pytest.mark.parametrize("rate", [0.02, 0.1, 0.4])
def test_a_fit_stops_when_the_remaining_steps_add_up_to_the_tolerance(rate):
    steps = rate ** np.arange(100)
    remainder = steps[2:].sum()
    gain, last_gain = steps[1] ** 2, steps[0] ** 2
    assert has_converged(gain, last_gain, (1.01 * remainder) ** 2)
    assert not has_converged(gain, last_gain, (0.99 * remainder) ** 2)
    assert not has_converged(gain, last_gain, (1.01 * remainder) ** 2, undamped=False)
    assert not has_converged(gain, np.inf, (1.01 * remainder) ** 2)


def test_a_tiny_damping_ends_only_after_a_step_that_helped():
    # Without any, the step that failed would be taken again.
    after = resolvable(np.full(3, 1e-30), np.array([0.9, -1, np.nan]))
    assert after[0] == 0 and (after[1:] > 1e-30).all()


@pytest.mark.parametrize("damping", [0.0, 0.3, 50.0])
def test_a_rejection_halves_the_step(damping):
    slope, residual = 3.0, 2.0

    def step(damping):
        return slope * residual / (slope**2 + damping)

    gain = residual**2 - (residual - slope * step(damping)) ** 2
    raised = next_damping(damping, -1.0, gain, step(damping) ** 2, 0)
    assert_allclose(step(raised), step(damping) / 2)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("level", [1e-7, 1e-5])
def test_a_model_with_noise_in_its_values_is_fitted(level):
    def smooth(x, a, k, c):
        return a * np.exp(-k * x) + c

    def simulated(x, a, k, c):
        rng = np.random.default_rng(zlib.crc32(np.array([a, k, c]).tobytes()))
        return smooth(x, a, k, c) * (1 + level * rng.normal(size=len(x)))

    x = np.linspace(0, 5, 40)
    y = smooth(x, 2.0, 0.8, 0.5) + np.random.default_rng(0).normal(0, 0.02, 40)
    expected, covariance = curve_fit(smooth, x, y, [1.5, 1.0, 0.3])
    fit = NewtonInverter(simulated, [1.5, 1.0, 0.3], vectorized=False).fit(x, y)
    assert fit.converged_
    assert (np.abs(fit.params_ - expected) < 0.2 * np.sqrt(np.diag(covariance))).all()


@pytest.mark.parametrize("p0", [[10, 0.1, 3], [0.3, 0.2, 2], [1, 8, 0]])
def test_a_small_fit_from_a_far_start_needs_no_more_than_its_shortcut(monkeypatch, p0):
    def decay(t, height, rate, floor):
        return height * np.exp(-rate * t) + floor

    t = np.linspace(0, 4, 40)
    y = decay(t, 2, 1.3, 0.5) + np.random.default_rng(0).normal(0, 0.03, 40)
    expected, covariance = curve_fit(decay, t, y, [2, 1.3, 0.5], xtol=1e-14, ftol=1e-14)
    monkeypatch.delattr("skinv._nonlinear.local.engine.run_passes")
    fit = NewtonInverter(decay, p0).fit(t, y)
    assert_allclose(fit.params_, expected, rtol=1e-7)
    assert_allclose(fit.covariance_, covariance, rtol=1e-5)


@pytest.mark.parametrize("loss", ["squared", "huber"])
@pytest.mark.parametrize("shape", [np.positive, np.sin, lambda z: np.exp(z) - 1])
def test_a_fit_whose_answer_is_exactly_zero_has_the_errors_of_a_line(shape, loss):
    x = np.linspace(0, 3, 12)
    line = NewtonInverter(lambda x, a, b: a * x + b, [1, 1], loss=loss).fit(x, x + 1, sigma=0.3)
    for p0 in np.random.default_rng(0).uniform(0.05, 0.3, (10, 2)):
        fit = NewtonInverter(lambda x, a, b: shape(a * x) + b, p0, loss=loss)
        fit.fit(x, np.zeros(12), sigma=0.3)
        assert fit.trusted_
        assert_allclose(fit.params_, 0, atol=1e-12)
        assert_allclose(fit.stderr_, line.stderr_, rtol=1e-5)
