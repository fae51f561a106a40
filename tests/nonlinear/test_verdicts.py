"""A poor fit is warned of, with its cause; a true minimum is not called a failure."""

import numpy as np
import pytest
from common import ENGINE, TRUTH, T, decay, line, noisy_decay
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from sklearn.exceptions import ConvergenceWarning

import skinv
from skinv import BatchInverter, FitWarning, MultiStartInverter, NewtonInverter


def wave(t, w):
    return np.sin(w * t)


def peak(x, height, centre, width):
    return height * np.exp(-(((x - centre) / width) ** 2))


@pytest.mark.parametrize("vectorized", [True, False])
def test_worse_than_a_constant(vectorized):
    fit = NewtonInverter(wave, [2], vectorized=vectorized)
    with pytest.warns(FitWarning, match="worse than a constant.*p0") as seen:
        fit.fit(T, wave(T, 13))
    assert len(seen) == 1 and not fit.trusted_ and ("w=13" in fit.message_) == vectorized


@pytest.mark.parametrize("loss", ["squared", "huber", "absolute"])
def test_a_sigma_that_is_far_too_small(loss):
    sets = noisy_decay(count=3) + [[0], [0.2], [0]] * np.random.default_rng(1).normal(size=40)
    fit = NewtonInverter(decay, TRUTH, loss=loss)
    with pytest.warns(FitWarning, match="1 of 3 data sets .first in row 1.*\n.*far too large"):
        batch = BatchInverter(fit, T, 0.03).fit(sets)
    with pytest.warns(FitWarning, match="far too large.*sigma is too small"):
        assert fit.fit(T, sets[1], sigma=0.03).converged_
    assert_array_equal(batch.trusted_, [True, False, True])
    assert batch.message_[1] in fit.message_


def test_overdispersed_counts():
    counts = np.random.default_rng(0).negative_binomial(5, 5 / (5 + decay(T, 200, 1, 50)))
    with pytest.warns(FitWarning, match="overdispersed"):
        NewtonInverter(decay, [200, 1, 50], loss="poisson").fit(T, counts)


def test_a_row_whose_peak_is_missed_is_flagged_without_sigma():
    noise = np.random.default_rng(0).normal(0, 0.02, (2, 40))
    sets = peak(T, 1, np.array([[1], [3.3]]), 0.3) + peak(T, 0.2, 1, 0.3) + noise
    with pytest.warns(FitWarning, match="first in row 1"):
        BatchInverter(NewtonInverter(peak, [1, 1, 0.3]), T).fit(sets)


def test_sound_fits_are_not_warned_of():
    sets = noisy_decay(count=5000, noise=0.1)
    for sigma in (None, 0.1):
        assert BatchInverter(NewtonInverter(decay, TRUTH), T, sigma).fit(sets).trusted_.all()


def test_the_summary_speaks_of_a_pattern():
    correlated = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(0, 0.03, 40))
    order = np.random.default_rng(1).permutation(40)
    fit = NewtonInverter(line)
    assert "pattern" in fit.fit(T[order], (T + correlated)[order]).summary()
    sound = [NewtonInverter(decay, TRUTH).fit(T, d).summary() for d in noisy_decay(count=200)]
    assert sum("pattern" in summary for summary in sound) <= 2


def test_a_bad_start_is_not_blamed_on_the_data():
    t = np.linspace(100, 3000, 20)
    with pytest.warns(ConvergenceWarning, match="start in p0 is to blame.*rate=0.002") as seen:
        fit = NewtonInverter(decay, [1, 10, 1]).fit(t, decay(t, 60, 0.002, 20))
    assert not fit.converged_ and not any("The data do not" in str(w.message) for w in seen)


@pytest.mark.parametrize("method", ENGINE)
@pytest.mark.parametrize("p0", [[1, 0.01], [1e-150, 0.17], None])
def test_a_tiny_amplitude(method, p0):
    years = np.arange(2000.0, 2012)
    y = 50 * np.exp(0.17 * (years - 2000)) + np.sin(years**2)
    fit, centred = (
        method(lambda t, a, k: a * np.exp(k * t), start).fit(years - origin, y)
        for origin, start in ((0, p0), (2000, [50, 0.2]))
    )
    assert_allclose(
        [fit.params_[1], fit.stderr_[1]], [centred.params_[1], centred.stderr_[1]], 1e-4
    )


def large_residuals(t, m):
    return (m[0] + t * m[1] - np.exp(t)) ** 2 + (m[2] + m[3] * np.sin(t) - np.cos(t)) ** 2


def singular_at_its_minimum(i, m):
    return 2 + 2 * i - np.exp(i * m[0]) - np.exp(i * m[1])


@pytest.mark.filterwarnings("ignore::skinv.FitWarning")
@pytest.mark.parametrize("method", ENGINE)
@pytest.mark.parametrize(
    ("model", "x", "p0", "least"),
    [
        (large_residuals, np.arange(1, 21) / 5, [25, 5, -5, -1], 85822.2),
        (singular_at_its_minimum, np.arange(1, 11), [0.3, 0.4], 124.362),
    ],
)
def test_published_minima_of_more_garbow_and_hillstrom(method, model, x, p0, least):
    fit = method(model, p0).fit(x, 0 * x)
    assert fit.converged_ and fit.misfit_ == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("loss", ["huber", "absolute"])
@pytest.mark.parametrize("unit", [1e-6, 1e4, 1e9])
def test_a_robust_fit_from_a_far_start_in_any_units(loss, unit):
    expected = NewtonInverter(decay, TRUTH, loss=loss).fit(T, noisy_decay()).params_
    fit = NewtonInverter(decay, [1, 1, 1], loss=loss).fit(T, unit * noisy_decay())
    assert_allclose(fit.params_ / [unit, 1, unit], expected, 1e-4)


@pytest.mark.parametrize(("box", "truth"), [((1, 400), 330), ((1, 1e6), 9), ((0, 1e6), 9)])
def test_a_wide_box_is_covered_evenly_and_in_its_logarithm(box, truth):
    t = np.sort(np.random.default_rng(0).uniform(0, 4, 60))
    search = MultiStartInverter(wave, bounds=box, random_state=0).fit(t, wave(t, truth))
    assert search.params_[0] == pytest.approx(truth)


def test_a_warning_points_at_the_users_line():
    with pytest.warns(skinv.FitWarning, match="do not determine") as caught:
        skinv.NewtonInverter(lambda x, a, b: (a + b) * x, [1, 1]).fit([1, 2, 3], [2, 4, 6.1])
    assert caught[0].filename == __file__
