"""What cannot fit in memory is refused at once, with the limit and a way round it."""

import numpy as np
import pytest
from common import T, decay, noisy_decay
from numpy.testing import assert_allclose
from scipy import sparse

import skinv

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
