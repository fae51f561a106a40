"""What cannot fit in memory is refused at once, with the limit and a way round it."""

import numpy as np
import pytest
from common import T, decay, noisy_decay
from numpy.testing import assert_allclose
from scipy import sparse

import skinv
from skinv import datasets, operators

WIDE = np.ones(60_000)
D = noisy_decay()


def scaled(x, m):
    return m * x


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: skinv.NewtonInverter(scaled, WIDE).fit(WIDE, WIDE),
        lambda: skinv.SimplexInverter(scaled, WIDE).fit(WIDE, WIDE),
        lambda: skinv.GradientInverter(scaled, WIDE).fit(WIDE, 2 * WIDE),
        lambda: skinv.MultiStartInverter(decay, bounds=(0, 3), n_starts=10**9).fit(T, D),
        lambda: skinv.MetropolisInverter(decay, max_iter=10**9).fit(T, D),
        lambda: skinv.BootstrapCI(skinv.NewtonInverter(decay), 10**10).fit(T, D),
        lambda: (
            skinv.BootstrapCI(skinv.NewtonInverter(decay), 5000, random_state=0)
            .fit(T, D)
            .predict_interval(WIDE)
        ),
        lambda: skinv.TruncatedSVDRegressor().fit(sparse.diags(WIDE), WIDE),
        lambda: skinv.BackusGilbertRegressor().fit(sparse.diags(WIDE), WIDE),
        lambda: skinv.TikhonovRegressorCV([1]).fit(sparse.diags(WIDE), WIDE),
        lambda: skinv.TikhonovRegressorCV(10**9).fit(np.vander(T, 3), D),
        lambda: skinv.AnnealingInverter(decay, bounds=(0, 3), max_iter=10**9).fit(T, D),
        lambda: skinv.GeneticInverter(decay, bounds=(0, 3), population_size=10**9).fit(T, D),
        lambda: skinv.MetropolisInverter(decay, n_chains=10**4, max_iter=3).fit(WIDE, WIDE),
        lambda: skinv.MLPInverter(
            decay, bounds=(0, 3), hidden_layer_sizes=(10**5,) * 2, n_simulations=20
        ).fit(T, sigma=1),
        lambda: operators.parallel_beam(4000, 10**4),
        lambda: operators.straight_rays(np.zeros((60_000, 2)), [9000, 9000], (9000, 9000)),
        lambda: operators.difference((10**4, 10**4), 2),
        lambda: operators.Convolution([[1]], (10**5, 10**5)),
        lambda: datasets.make_integral_equation(n=10**5),
        lambda: datasets.make_sine(10**10),
        lambda: datasets.make_deblurring(10**5),
        lambda: datasets.make_tomography(64, 10**8),
        lambda: datasets.make_helioseismology(n_modes=10**8),
        lambda: datasets.make_radiative_transfer(n_channels=10**9),
    ],
)
def test_refusal(attempt):
    with pytest.raises(ValueError, match="the limit for one dense array is 2 GiB. [A-Z]"):
        attempt()


def test_an_adjoint_and_a_smooth_prior_need_no_dense_matrix():
    y = np.random.default_rng(0).normal(size=WIDE.size)
    prior = skinv.GaussianPrior(penalty="gradient")
    fit = skinv.GradientInverter(scaled, WIDE, adjoint=lambda x, v, m: x * v, prior=prior).fit(
        WIDE, y
    )
    expected = skinv.TikhonovRegressor(1, penalty="gradient").fit(sparse.diags(WIDE), y).coef_
    assert_allclose(fit.params_, expected, atol=1e-5)


def test_a_long_path_is_thinned():
    x = np.geomspace(1e-4, 1, 5000)
    fit = skinv.GradientInverter(
        lambda x, m: np.cumsum(m), np.ones(5000), adjoint=lambda x, v, m: np.cumsum(v[::-1])[::-1]
    )
    with pytest.warns(UserWarning, match="max_iter"):
        fit.set_params(max_iter=400).fit(x, x * np.sin(1 / x))
    assert len(fit.history_) == 401 and fit.path_.size <= 10**6
    assert_allclose(fit.path_[[0, -1]], [np.ones(5000), fit.params_])
