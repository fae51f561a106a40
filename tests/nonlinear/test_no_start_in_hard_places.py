"""Long records, tied peaks, twins and corners, with no start. The truth is the simulation."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import curve_fit
from textbook_models import bell

from skinv import BatchInverter, FitWarning, GroupedInverter, NewtonInverter
from skinv.models import Gaussian, Lorentzian, Polynomial, Voigt


def noise(shape, size, seed=0):
    return np.random.default_rng(seed).normal(0, size, shape)


def line_on_a_slope(x, height, centre, width, level, slope):
    return height * bell(x, centre, width) + level + slope * x


@pytest.mark.parametrize("n_rows", [590, 610, 20_000])
def test_a_line_of_a_few_points_is_found(n_rows):
    x = np.linspace(1000, 3000, n_rows)
    width = 2 * (x[1] - x[0])
    y = line_on_a_slope(x, 12, 2417.3, width, 50, 0.01) + noise(n_rows, 1)
    fit = NewtonInverter(line_on_a_slope).fit(x, y)
    best = curve_fit(line_on_a_slope, x, y, [12, 2417.3, width, 50, 0.01])[0]
    assert_allclose(fit.params_, best, rtol=1e-4)


def test_a_small_spot_in_an_image_is_found():
    def spot(X, height, u, v, width, level):
        return height * bell(X[:, 0], u, width) * bell(X[:, 1], v, width) + level

    X = np.indices((90, 110), dtype=float).reshape(2, -1).T
    truth = [15, 71.4, 23.8, 1.2, 100]
    y = spot(X, *truth) + noise(len(X), 1)
    assert_allclose(NewtonInverter(spot).fit(X, y).params_, curve_fit(spot, X, y, truth)[0], 1e-4)


def test_a_fast_wave_in_a_long_record_is_found_and_not_its_alias():
    def wave(t, amplitude, frequency, phase):
        return amplitude * np.sin(2 * np.pi * frequency * t + phase)

    t = np.arange(8000) / 1000
    fit = NewtonInverter(wave).fit(t, wave(t, 1, 431.7, 0.6) + noise(len(t), 0.5))
    assert_allclose(fit.params_, [1, 431.7, 0.6], atol=0.06)


def test_a_line_that_the_model_lacks_is_warned_of():
    x = np.linspace(0, 100, 3000)
    y = line_on_a_slope(x, 9, 61, 0.06, 5, 0.1) + noise(len(x), 1)
    with pytest.warns(FitWarning, match="A stretch of neighbouring data"):
        NewtonInverter(lambda x, a, b: a + b * x, p0=[1, 1]).fit(x, y)


def test_numbers_combine_with_models():
    x = np.linspace(-3, 9, 150)
    dip = 1 - Gaussian() / 2
    assert dip.param_names == Gaussian().param_names
    assert_allclose(dip(x, 0.8, 5, 0.3), 1 - 0.4 * bell(x, 5, 0.3))
    y = dip(x, 0.8, 5, 0.3) + noise(len(x), 0.005)
    assert_allclose(NewtonInverter(dip).fit(x, y).params_, [0.8, 5, 0.3], rtol=0.02)


def test_a_doublet_is_tied_by_its_spacing_and_its_areas():
    model = Lorentzian("a") + Lorentzian("b") + Polynomial(0)
    x = np.linspace(80, 92, 240)
    y = model(x, 400, 84, 0.4, 200, 87.7, 0.6, 30) + noise(len(x), 4)
    tied = {"b_center": lambda a_center: a_center + 3.7, "b_area": lambda a_area: 0.75 * a_area}
    fit = NewtonInverter(model, tied=tied).fit(x, y)
    assert_allclose(fit.params_, [400, 84, 0.4, 200, 87.7, 0.6, 30], rtol=0.03)
    height, _, width, other_height, _, other_width, _ = fit.params_
    assert_allclose(other_height * other_width, 0.75 * height * width)


def test_peaks_of_two_shapes_are_tied_by_their_width_at_half_height():
    model = Gaussian("a") + Lorentzian("b")
    x = np.linspace(0, 20, 200)
    gamma = 0.7 * np.sqrt(2 * np.log(2))
    y = model(x, 3, 6, 0.7, 2, 13, gamma) + noise(len(x), 0.02)
    fit = NewtonInverter(model, tied={"b_fwhm": "a_fwhm"}).fit(x, y)
    assert_allclose(fit.params_, [3, 6, 0.7, 2, 13, gamma], rtol=0.02)
    assert_allclose(fit.params_[5] / fit.params_[2], gamma / 0.7)


def test_a_tie_of_both_the_area_and_the_height_is_refused():
    tied = {"b_area": "a_area", "b_height": "a_height"}
    with pytest.raises(ValueError, match="b_area cannot be tied"):
        NewtonInverter(Gaussian("a") + Gaussian("b"), tied=tied).fit(np.arange(20.0), np.ones(20))


def oral(t, volume, ke, ka):
    return 320 * ka / volume / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t))


@pytest.mark.parametrize("order", list(itertools.permutations(range(3)))[::2])
def test_groups_take_the_same_twin_in_any_order_of_the_arguments(order):
    def model(t, a, b, c):
        return oral(t, *((a, b, c)[place] for place in order))

    group, t = np.repeat(np.arange(5), 12), np.tile(np.geomspace(0.2, 30, 12), 5)
    y = oral(t, 30, 0.08, np.array([0.6, 1, 2, 3, 6])[group]) + noise(60, 0.15)
    params = GroupedInverter(NewtonInverter(model), by=0).fit(np.c_[group, t], y).params_
    assert len(set(params[:, order[1]] < params[:, order[2]])) == 1


def test_the_rows_of_a_batch_put_the_larger_rate_first():
    def two_decays(t, a, k, b, m):
        return a * np.exp(-k * t) + b * np.exp(-m * t)

    t = np.geomspace(0.02, 40, 60)
    rates = np.random.default_rng(1).uniform([2, 0.05], [5, 0.2], (60, 2))
    Y = two_decays(t, 3, rates[:, :1], 2, rates[:, 1:]) + noise((60, 60), 0.01)
    params = BatchInverter(NewtonInverter(two_decays), t).fit(Y).params_
    assert_allclose(params[:, [1, 3]], rates, rtol=0.05)


def test_a_mixture_starts_from_its_histogram():
    def mixture(x, share, m1, s1, m2, s2):
        return share * stats.norm.pdf(x, m1, s1) + (1 - share) * stats.norm.pdf(x, m2, s2)

    sample = np.r_[1200 + noise(150, 40), 1500 + noise(250, 60, seed=1)]
    fit = NewtonInverter(mixture, loss="density").fit(sample)
    assert_allclose(np.sort(fit.params_[[1, 3]]), [1200, 1500], atol=12)


@pytest.mark.filterwarnings("ignore::skinv.FitWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_density_with_a_corner_converges_to_the_median(seed):
    def laplace(x, centre, scale):
        return np.exp(-np.abs(x - centre) / scale) / (2 * scale)

    sample = np.random.default_rng(seed).laplace(3, 2, 101)
    fit = NewtonInverter(laplace, p0=[1, 1], loss="density").fit(sample)
    assert fit.converged_
    median = np.median(sample)
    assert_allclose(fit.params_, [median, np.abs(sample - median).mean()], rtol=1e-3)


@pytest.mark.filterwarnings("ignore::skinv.FitWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_voigt_line_converges_at_a_gaussian_width_of_zero_or_above(seed):
    x = np.linspace(-6, 6, 120)
    y = Lorentzian()(x, 7, 1, 0.8) + noise(len(x), 0.1, seed)
    fit = NewtonInverter(Voigt()).fit(x, y)
    assert fit.converged_
    assert fit.misfit_ <= NewtonInverter(Lorentzian()).fit(x, y).misfit_ * (1 + 1e-9)
