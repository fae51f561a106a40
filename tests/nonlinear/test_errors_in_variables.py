"""Implicit theories and orthogonal distances."""

import numpy as np
import pandas as pd
import pytest
from common import T, X, Y, decay, line, noisy_decay
from nonlinear import test_hard_inputs as hard
from numpy.testing import assert_allclose
from public_data import data_path
from scipy import linalg
from scipy.optimize import least_squares
from sklearn import config_context
from sklearn.model_selection import cross_validate

from skinv import (
    BootstrapCI,
    GaussianPrior,
    ImplicitInverter,
    NewtonInverter,
    OrthogonalDistanceInverter,
)


def implicit_line(Z, a, b):
    return Z[:, 1] - line(Z[:, 0], a, b)


def test_pearson_york():
    x, y, *weights = pd.read_csv(data_path("pearson_york", "pearson_york.csv")).to_numpy().T
    sigma_x, sigma = np.array(weights) ** -0.5
    for fit in (
        OrthogonalDistanceInverter(line).fit(x, y, sigma=sigma, sigma_x=sigma_x),
        ImplicitInverter(implicit_line).fit(np.c_[x, y], sigma=np.c_[sigma_x, sigma]),
    ):
        assert_allclose(fit.params_, [5.479910224, -0.480533407], rtol=1e-8)
        assert_allclose(
            [*fit.stderr_, fit.misfit_], [0.294970735, 0.057985009, 11.86635], rtol=1e-6
        )


def test_odrpack_explicit_example():
    x, y = np.loadtxt(data_path("odrpack_examples", "data1.dat"), skiprows=2).T
    fit = OrthogonalDistanceInverter(
        lambda x, a, b, c: a + b * (np.exp(c * x) - 1) ** 2, [1500, -50, -0.1]
    )
    fit.fit(x, y, sigma=1, sigma_x=1.0 * (x % 100 != 0))
    assert_allclose(
        [*fit.params_, fit.misfit_], [1264.65481, -54.01841, -0.0878497122, 21.4455017], 1e-5
    )


def test_odrpack_implicit_example():
    def ellipse(Z, v0, h0, a, b, c):
        v, h = Z[:, 0] - v0, Z[:, 1] - h0
        return a * v**2 + 2 * b * v * h + c * h**2 - 1

    Z = np.loadtxt(data_path("odrpack_examples", "data2.dat"), skiprows=2)
    fit = ImplicitInverter(ellipse, [-1, -3, 0.09, 0.02, 0.08]).fit(Z)
    expected = [-0.999381, -2.931048, 0.087573, 0.016230, 0.079754, 0.0882471]
    assert_allclose([*fit.params_, fit.misfit_], expected, atol=1e-6)
    assert_allclose(fit.predict(fit.adjusted_), 0, atol=1e-9)
    assert fit.score(Z) == pytest.approx(-0.0882471 / 20, rel=1e-5)


def test_equal_errors_then_exact_x():
    fit, x, y = OrthogonalDistanceInverter(line), np.arange(4), [0, 2, 1, 3]
    assert_allclose(fit.fit(x, y).params_, [0, 1], atol=1e-8)
    assert_allclose(fit.adjusted_, np.repeat([[0], [1.5], [1.5], [3]], 2, axis=1), atol=1e-8)
    assert_allclose(fit.fit(x, y, sigma_x=0).params_, [0.3, 0.8])


@pytest.mark.filterwarnings("ignore:The residuals follow a pattern")  # The model is wrong.
@pytest.mark.filterwarnings("ignore:The (fit is worse|misfit is far too large)")
@pytest.mark.parametrize("sigma", [None, 0.03, 1e-3 * 0.5 ** np.abs(np.subtract.outer(T, T) * 9)])
@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"bounds": {"floor": (0.6, 1)}},
        {"fixed": {"rate": 1}, "prior": GaussianPrior(1, alpha=0.1)},
    ],
)
def test_exact_x_is_newtons_fit(sigma, arguments):
    given = (T, noisy_decay(), np.arange(40) % 3, sigma)
    ours = OrthogonalDistanceInverter(decay, **arguments).fit(*given, sigma_x=0)
    newton = NewtonInverter(decay, **arguments).fit(*given)
    assert_allclose([ours.params_, ours.stderr_], [newton.params_, newton.stderr_], rtol=1e-6)
    assert_allclose(*(fit.conf_int(method="profile") for fit in (ours, newton)), rtol=1e-5)


def helix(t, radius, pitch):
    return np.stack([radius * np.cos(t), pitch * t**2], axis=-1)


@pytest.mark.parametrize("form", ["variables", "each value", "one block", "blocks", "whole"])
def test_every_form_of_error_with_two_equations(form):
    rng, t = np.random.default_rng(0), np.linspace(0.3, 3, 12)
    std = np.tile([0.03, 0.02, 0.05], (12, 1)) * (
        rng.uniform(0.5, 2, (12, 3)) if form in ("each value", "blocks") else 1
    )
    blocks = (
        std[:, :, None]
        * std[:, None]
        * (np.eye(3) if form in ("variables", "each value") else 0.6 * np.eye(3) + 0.4)
    )
    whole = linalg.block_diag(*blocks) + 1e-4 * (form == "whole")
    sigma = {
        "variables": std[0],
        "each value": std,
        "one block": blocks[0],
        "blocks": blocks,
        "whole": whole,
    }[form]
    root = np.linalg.cholesky(whole)
    Z = np.c_[t, helix(t, 2, 0.5)] + (root @ rng.normal(size=36)).reshape(12, 3)

    def residuals(v):
        return np.linalg.solve(root, (np.c_[v[2:], helix(v[2:], *v[:2])] - Z).ravel())

    peer = least_squares(residuals, np.r_[2, 0.5, t], "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15)
    fit = ImplicitInverter(lambda Z, a, b: helix(Z[:, 0], a, b) - Z[:, 1:]).fit(Z, sigma=sigma)
    assert_allclose(np.r_[fit.params_, fit.adjusted_[:, 0]], peer.x, rtol=1e-6)
    assert_allclose(fit.covariance_, np.linalg.inv(peer.jac.T @ peer.jac)[:2, :2], rtol=1e-4)
    if form == "each value":
        explicit = OrthogonalDistanceInverter(helix).fit(
            Z[:, 0], Z[:, 1:], None, std[:, 1:], std[:, 0]
        )
        assert_allclose(explicit.adjusted_, fit.adjusted_, atol=1e-6)


def test_points_far_from_a_tight_curve():
    rng = np.random.default_rng(0)
    angle, radius = rng.uniform(0, 7, 50), rng.uniform(0.3, 3, 50)
    Z = radius[:, None] * np.c_[np.cos(angle), np.sin(angle)]
    fit = ImplicitInverter(lambda Z, r: np.sum(Z**2, axis=1) - r**2, [0.5]).fit(Z)
    assert_allclose(fit.params_, radius.mean(), rtol=1e-6)


def test_rows_that_depend_on_each_other_are_refused():
    with pytest.raises(ValueError, match="depends on other rows"):
        OrthogonalDistanceInverter(lambda x, a: a * np.cumsum(x)).fit(X, Y)


@pytest.mark.parametrize("resample", ["pairs", "wild", "parametric"])
def test_bootstrap(resample):
    x, y = np.random.default_rng(0).normal([3 * T, 1 + 6 * T], 0.2)
    explicit = BootstrapCI(OrthogonalDistanceInverter(line), 60, resample, random_state=0)
    implicit = BootstrapCI(ImplicitInverter(implicit_line), 60, resample, random_state=0)
    explicit.fit(x, y, sigma=0.2, sigma_x=np.full(40, 0.2))
    assert_allclose(explicit.samples_, implicit.fit(np.c_[x, y], sigma=0.2).samples_, rtol=1e-5)
    assert_allclose(explicit.stderr_, explicit.estimator_.stderr_, rtol=0.35)


def test_sigma_x_is_routed():
    with config_context(enable_metadata_routing=True):
        given = {"sigma": np.ones(5), "sigma_x": np.zeros(5)}
        folds = cross_validate(
            OrthogonalDistanceInverter(line),
            X,
            Y,
            cv=[([0, 1, 2, 3], [3, 4])],
            params=given,
            return_estimator=True,
        )
    assert_allclose(folds["estimator"][0].params_, np.polyfit(X[:4], Y[:4], 1)[::-1])


class ExactX(OrthogonalDistanceInverter):
    def fit(self, X, y, sample_weight=None, sigma=None):
        return super().fit(X, y, sample_weight, sigma, sigma_x=0)


@pytest.mark.parametrize(
    "case",
    [
        hard.test_timestamps_as_x,
        hard.test_known_sigma_is_absolute,
        hard.test_fixed_parameter,
        hard.test_bands,
        hard.test_no_degrees_of_freedom,
        hard.test_analytic_jacobian_is_checked,
        hard.test_profile_at_a_bound,
        hard.test_absolute_loss_ignores_an_outlier,
        hard.test_too_few_iterations,
    ],
)
def test_hard_inputs_with_exact_x(case):
    case(ExactX)


@pytest.mark.parametrize(
    "case",
    [
        hard.test_tiny_data,
        hard.test_start_on_a_bound,
        hard.test_answer_on_a_bound,
        hard.test_start_where_the_model_does_not_respond,
        hard.test_undefined_start_is_blamed,
        hard.test_small_integers_do_not_overflow,
        hard.test_complex_data,
        hard.test_wrong_shape_and_wrong_names,
        lambda method: hard.test_masked_rows_are_left_out(method, np.nan),
        lambda method: hard.test_undefined_trials_are_rejected(method, np.sqrt),
        lambda method: [hard.test_bad_input_is_named(method, *bad) for bad in hard.BAD_INPUTS],
    ],
)
def test_hard_inputs_with_errors_in_x(case):
    case(OrthogonalDistanceInverter)


def test_timestamps_with_errors():
    near, far = (OrthogonalDistanceInverter(line).fit(X + shift, Y) for shift in (0, 1.7e9))
    assert_allclose([far.params_[1], far.stderr_[1]], [near.params_[1], near.stderr_[1]], rtol=1e-3)
