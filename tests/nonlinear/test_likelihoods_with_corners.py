"""Errors where a likelihood has a corner, and densities of whole numbers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skinv import FitWarning, NewtonInverter


@pytest.mark.parametrize("count", [200, 201, 3001])
@pytest.mark.filterwarnings("ignore:Not converged")
def test_a_laplace_density_has_the_fisher_errors(count):
    samples = np.random.default_rng(count).laplace(300, 20, count)
    fit = NewtonInverter(
        lambda x, m, b: np.exp(-abs(x - m) / b) / (2 * b), [290, 9], loss="density"
    )
    assert_allclose(fit.fit(samples).stderr_, fit.params_[1] / np.sqrt(count), rtol=0.2)


@pytest.mark.parametrize(("share", "unit", "growth"), [(0.5, 1, 0), (0.9, 50, 0), (0.25, 1e-3, 1)])
def test_a_quantile_loss_has_the_sandwich_errors(share, unit, growth):
    def pinball(y, f):
        return np.maximum(share * (y - f), (share - 1) * (y - f))

    x = np.linspace(0, 3, 2000)
    std = unit * (1 + growth * x)
    y = unit * (1 + 2 * x) + std * np.random.default_rng(0).normal(size=len(x))
    fit = NewtonInverter(lambda x, a, b: a + b * x, [unit, unit], loss=pinball).fit(x, y)
    design = np.c_[np.ones(len(x)), x]
    bread = np.linalg.inv(design.T * (stats.norm.pdf(stats.norm.ppf(share)) / std) @ design)
    covariance = share * (1 - share) * bread @ design.T @ design @ bread
    assert_allclose(fit.stderr_, np.sqrt(np.diag(covariance)), rtol=0.2)


@pytest.mark.parametrize("unit", [1, 1e5])
def test_a_density_of_whole_numbers_must_be_normalised(unit):
    def slip(x, m, s):
        return np.exp(-((x - m) ** 2) / (2 * s**2)) / np.sqrt(2 * np.pi * s)

    samples = np.round(unit * np.random.default_rng(1).normal(60, 12, 300))
    start = [60 * unit, 12 * unit]
    with pytest.warns(FitWarning, match="integrate to 1"):
        NewtonInverter(slip, start, loss="density").fit(samples)
    sound = NewtonInverter(lambda x, m, s: stats.norm.pdf(x, m, s), start, loss="density")
    assert sound.fit(samples).trusted_


def test_a_discrete_distribution_is_summed():
    values, counts = np.unique(np.random.default_rng(2).geometric(0.6, 5000), return_counts=True)
    fit = NewtonInverter(lambda x, p: stats.geom.pmf(x, p), [0.5], loss="density")
    assert fit.fit(values, sample_weight=counts).trusted_
