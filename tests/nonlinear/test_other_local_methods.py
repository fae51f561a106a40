"""What is particular to the gradient, simplex and linearised estimators."""

import numpy as np
import pytest
from common import T, X, Y, decay, line, noisy_decay
from numpy.testing import assert_allclose

from skinv import (
    BootstrapCI,
    GaussianPrior,
    GradientInverter,
    LinearizedInverter,
    NewtonInverter,
    SimplexInverter,
)


def test_an_adjoint_spares_the_jacobian():
    rng = np.random.default_rng(0)
    K, y = rng.normal(size=(900, 600)), rng.normal(size=900)
    sigma, weight = rng.uniform(1, 2, 900), rng.integers(3, size=900)
    fit = GradientInverter(
        lambda K, m: K @ m,
        np.zeros(600),
        adjoint=lambda K, v, m: K.T @ v,
        prior=GaussianPrior(alpha=30),
    ).fit(K, y, weight, sigma)
    weighted = K.T * weight / sigma**2
    assert_allclose(
        fit.params_, np.linalg.solve(weighted @ K + 30 * np.eye(600), weighted @ y), atol=1e-7
    )
    assert fit.n_evaluations_ < 600 and np.isnan(fit.stderr_).all() and "nan" in fit.summary()


@pytest.mark.parametrize("direction", ["lbfgs", "steepest"])
def test_a_misfit_gradient_is_used_and_checked(direction):
    def gradient(x, y, m):
        residual = line(x, *m) - y
        return 2 * np.array([residual.sum(), residual @ x])

    fit = GradientInverter(line, gradient=gradient, direction=direction, log_params=["b"])
    assert_allclose(fit.fit(X, Y).params_, [1, 2], rtol=1e-6)
    assert (np.diff(fit.history_) <= 0).all()
    with pytest.raises(ValueError, match="disagrees with finite differences"):
        fit.fit(X, Y, sigma=0.1)


def test_simplex_on_a_staircase():
    def stairs(t, amplitude, rate, floor):
        return np.round(decay(t, amplitude, rate, floor), 3)

    fit = SimplexInverter(stairs).fit(T, noisy_decay())
    assert_allclose(fit.params_, NewtonInverter(decay).fit(T, noisy_decay()).params_, atol=0.01)


@pytest.mark.parametrize("reweight", [True, False])
@pytest.mark.parametrize("model", ["exponential", "power"])
def test_linearised_fit_is_a_straight_line(model, reweight):
    x, y = T + 1, noisy_decay()
    abscissa = x if model == "exponential" else np.log(x)
    (b, log_a), covariance = np.polyfit(abscissa, np.log(y), 1, w=y if reweight else None, cov=True)
    fit = LinearizedInverter(model, reweight).fit(x, y)
    assert_allclose(fit.params_, [np.exp(log_a), b])
    assert_allclose(fit.stderr_, np.sqrt(np.diag(covariance))[::-1] * [np.exp(log_a), 1], rtol=1e-6)
    assert_allclose(fit.fit(x, -y).predict(x), -np.exp(log_a + b * abscissa))


@pytest.mark.filterwarnings("ignore:The (fit is worse|misfit is far too large)")
def test_reweighting_undoes_the_transform():
    y = 2 * np.exp(-0.8 * T) + np.random.default_rng(0).normal(0, 0.02, 40)
    best = NewtonInverter(lambda t, a, b: a * np.exp(b * t)).fit(T, y, sigma=0.02)
    weighted, plain = (
        LinearizedInverter(reweight=how).fit(T, y, sigma=0.02) for how in (True, False)
    )
    assert (
        np.abs(weighted.params_ - best.params_).max()
        < np.abs(plain.params_ - best.params_).max() / 2
    )
    assert_allclose(weighted.stderr_, best.stderr_, rtol=0.03)
    assert_allclose(
        BootstrapCI(weighted, 100, "residual", random_state=0).fit(T, y).stderr_,
        weighted.fit(T, y).stderr_,
        0.25,
    )


def test_linearised_fit_shares_the_problem_layer():
    y = np.ma.array(3 * np.exp(0.5 * X), mask=[0, 0, 1, 0, 0])
    assert_allclose(LinearizedInverter(fixed={"a": 3}).fit(X, y).params_, [3, 0.5])
    assert LinearizedInverter(bounds={"b": (0, 0.4)}).fit(X, y).at_bound_[1]
    with pytest.raises(ValueError, match="changes sign, first in row 1"):
        LinearizedInverter().fit(X, [1, -1, 2, 3, 4])
    with pytest.raises(ValueError, match="positive.*row 0"):
        LinearizedInverter("power").fit(X, Y)
