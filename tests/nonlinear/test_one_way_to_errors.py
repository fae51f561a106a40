"""Every way of fitting gives the errors, bands and likelihoods that theory gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

from skinv import (
    BatchInverter,
    BootstrapCI,
    GroupedInverter,
    LinearizedInverter,
    NewtonInverter,
    OrthogonalDistanceInverter,
    compare,
)

# Random data now and then earn a warning, which these tests are not about.
pytestmark = pytest.mark.filterwarnings("ignore::skinv.FitWarning")

X = np.linspace(0, 2, 25)
DESIGN = np.column_stack([np.ones(len(X)), X])
TABLE = np.column_stack([np.repeat([0, 1], len(X)), np.tile(X, 2)])
LOSSES = ["squared", "huber", "soft_l1", "cauchy", "absolute", "poisson"]


def line(x, a, b):
    return a + b * x


def noisy_lines(loss, count):
    rng = np.random.default_rng(11)
    mean = np.tile(line(X, 20, 6), (count, 1))
    return 1.0 * rng.poisson(mean) if loss == "poisson" else rng.normal(mean, 0.4)


@pytest.mark.parametrize("loss", LOSSES)
def test_batches_and_groups_have_the_errors_of_single_fits(loss):
    D = noisy_lines(loss, 2)
    inner = NewtonInverter(line, [18, 5], loss=loss)
    single = [inner.fit(X, y).stderr_ for y in D]
    assert_allclose(BatchInverter(inner, X).fit(D).stderr_, single, rtol=0.01)
    assert_allclose(GroupedInverter(inner, by=0).fit(TABLE, D.ravel()).stderr_, single, rtol=0.01)


@pytest.mark.parametrize("loss", LOSSES)
def test_a_shared_fit_has_the_errors_of_the_same_fit_written_out(loss):
    y = noisy_lines(loss, 2).ravel()
    design = np.column_stack([1 - TABLE[:, 0], TABLE])
    whole = NewtonInverter(lambda X, m: X @ m, [18, 18, 5], loss=loss).fit(design, y)
    inner = NewtonInverter(line, [18, 5], loss=loss)
    shared = GroupedInverter(inner, by=0, shared=["b"]).fit(TABLE, y)
    assert_allclose(shared.stderr_, whole.stderr_[[[0, 2], [1, 2]]], rtol=0.02)
    assert shared.aic_ == pytest.approx(whole.aic_, abs=0.05)
    if loss in ("squared", "poisson"):
        mean = design @ whole.params_
        variance = mean if loss == "poisson" else np.sum((y - mean) ** 2) / (len(y) - 3)
        assert_allclose(whole.covariance_, np.linalg.inv(design.T / variance @ design), rtol=1e-4)


@pytest.mark.parametrize("loss", [loss for loss in LOSSES if loss != "absolute"])
def test_a_sparse_jacobian_gives_the_errors_of_a_dense_one(loss):
    # The sparse methods serve above 200 parameters.
    count = 202
    y = noisy_lines(loss, count)[:, :6].ravel()
    A = sparse.csr_array(sparse.kron(sparse.identity(count), np.ones((6, 1))))
    found = []
    for jacobian in (A, A.toarray()):
        fit = NewtonInverter(
            lambda X, m: A @ m,
            np.full(count, 21.0),
            jac=lambda X, m, jacobian=jacobian: jacobian,
            loss=loss,
            vectorized=False,
        ).fit(np.arange(len(y)), y)
        found.append(np.sqrt(np.diag(fit.covariance([0, 1, 100, 201]))))
    assert_allclose(*found, rtol=0.05)


def test_a_shared_rate_of_zero_has_the_error_of_a_single_fit():
    counts = np.where(TABLE[:, 1] > 1.5, 9.0, 0.0)
    step = NewtonInverter(
        lambda x, h, b: h * (x > 1.5) + b, [5, 0.5], bounds=(0, None), loss="poisson"
    )
    shared = GroupedInverter(step, by=0, shared=["b"]).fit(TABLE, counts)
    single = step.fit(TABLE[:, 1], counts)
    assert shared.stderr_[0, 1] == pytest.approx(single.stderr_[1], rel=0.05)
    # The likelihood of the empty bins is exp(-n b), whose scale is 1 / n.
    assert 0.5 < shared.stderr_[0, 1] * np.sum(counts == 0) < 2


def two_responses(x, a, b):
    return np.stack([a + b * x, 50 * (a - b * x)], axis=-1)


@pytest.mark.parametrize("kind", ["confidence", "prediction"])
@pytest.mark.parametrize("sigma", [None, [0.1, 8.0]])
@pytest.mark.parametrize("options", [{}, {"log_params": ["b"]}, {"tied": {"b": lambda a: a / 3}}])
def test_the_bands_of_groups_are_those_of_single_fits(options, sigma, kind):
    Y = np.random.default_rng(5).normal(two_responses(TABLE[:, 1], 3, 1), [0.1, 8.0])
    inner = NewtonInverter(two_responses, [2.5, 0.8], **options)
    grouped = GroupedInverter(inner, by=0).fit(TABLE, Y, sigma=sigma and np.tile(sigma, (50, 1)))
    single = inner.fit(X, Y[25:], sigma=sigma and np.tile(sigma, (25, 1)))
    widths = np.diff(grouped.predict_interval(TABLE[25:], kind=kind))[..., 0]
    assert_allclose(widths, np.diff(single.predict_interval(X, kind=kind))[..., 0], rtol=1e-3)


def test_the_prediction_band_of_a_group_is_the_textbook_one():
    D = noisy_lines("squared", 2)
    fit = GroupedInverter(NewtonInverter(line, [18, 5]), by=0).fit(TABLE, D.ravel())
    variance = np.linalg.lstsq(DESIGN, D[1])[1][0] / 23
    leverage = np.diag(DESIGN @ np.linalg.pinv(DESIGN))
    width = 2 * stats.t.ppf(0.975, 23) * np.sqrt(variance * (1 + leverage))
    band = fit.predict_interval(TABLE[25:], kind="prediction")
    assert_allclose(np.diff(band).ravel(), width, rtol=1e-5)


@pytest.mark.parametrize("shared", [None, ["b"]])
def test_the_wild_bootstrap_of_groups_gives_the_hc3_errors(shared):
    x = np.array([0, 0.2, 0.5, 0.9, 2])
    table = np.column_stack([np.repeat(np.arange(3), 5), np.tile(x, 3)])
    y = np.random.default_rng(2).normal(line(table[:, 1], 1, 2), 0.3)
    intercepts = np.kron(np.eye(3), np.ones((5, 1)))
    slopes = table[:, 1:] if shared else intercepts * table[:, 1:]
    design = np.hstack([intercepts, slopes])
    inverse = np.linalg.pinv(design)
    hat = design @ inverse
    hc3 = np.linalg.norm(inverse * (y - hat @ y) / (1 - np.diag(hat)), axis=1)
    groups = GroupedInverter(NewtonInverter(line, [1, 2]), by=0, shared=shared)
    wild = BootstrapCI(groups, 400, "wild", random_state=0).fit(table, y)
    assert_allclose(wild.stderr_[::2], hc3[:3], rtol=0.12)


@pytest.mark.parametrize(
    ("tie", "weights", "transform"),
    [(lambda b: np.exp(b), [0, 1], np.exp), (lambda a, b: a - 2 * b, [1, -2], np.asarray)],
)
def test_the_profile_of_a_tied_parameter_is_exact_for_a_line(tie, weights, transform):
    y = np.random.default_rng(4).normal(line(X, 1, 0.5), 1.0)
    fit = NewtonInverter(lambda x, a, b, c: a + b * x, {"a": 1, "b": 1}, tied={"c": tie})
    ends = fit.fit(X, y, sigma=1.0).conf_int(method="profile")[2]
    effect = weights @ np.linalg.pinv(DESIGN)
    exact = stats.norm.interval(0.95, effect @ y, np.linalg.norm(effect))
    assert_allclose(ends, transform(exact), rtol=5e-3)


@pytest.mark.parametrize("sigma", [None, 0.3])
@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_a_robust_loss_with_a_wide_scale_has_the_aic_of_least_squares(loss, sigma):
    y = noisy_lines("squared", 1)[0]
    residuals = y - DESIGN @ np.linalg.lstsq(DESIGN, y)[0]
    log_likelihood = stats.norm.logpdf(residuals, scale=sigma or residuals.std()).sum()
    n_params = 2 if sigma else 3
    fit = NewtonInverter(line, [18, 5], loss=loss, loss_scale=200.0).fit(X, y, sigma=sigma)
    assert fit.aic_ == pytest.approx(2 * n_params - 2 * log_likelihood, abs=0.05)


def test_the_likelihood_with_errors_in_x_is_that_of_the_effective_variance():
    rng = np.random.default_rng(8)
    x = rng.normal(X, 0.05)
    y = rng.normal(line(X, 2, -7), 0.1)
    fit = OrthogonalDistanceInverter(line, [1, -5]).fit(x, y, sigma=0.1, sigma_x=0.05)
    std = np.hypot(0.1, 0.05 * fit.params_[1])
    exact = stats.norm.logpdf(y, line(x, *fit.params_), std).sum()
    assert fit.log_likelihood_ == pytest.approx(exact, abs=1e-3)


def test_a_fit_of_log_y_is_not_tested_against_a_fit_of_y():
    y = 40 * np.exp(np.random.default_rng(1).normal(-X, 0.03))
    floor = NewtonInverter(lambda x, a, k, c: a * np.exp(-k * x) + c, [40, 1, 0.1])
    fits = {"log": LinearizedInverter(reweight=False).fit(X, y), "floor": floor.fit(X, y)}
    assert "p" not in compare(fits).rows["floor"]


def test_a_batch_doubts_a_wrong_jacobian():
    inner = NewtonInverter(line, [18, 5], jac=lambda x, a, b: DESIGN * [1.3, 1])
    batch = BatchInverter(inner, X).fit(noisy_lines("squared", 3))
    assert not batch.trusted_.any()
    assert all("jac" in message for message in batch.message_)


@pytest.mark.parametrize("scheme", ["parametric", "residual", "wild"])
def test_no_noise_is_added_to_the_data_of_a_users_likelihood(scheme):
    y = np.random.default_rng(0).exponential(line(X, 2, 1))
    inner = NewtonInverter(line, [2, 1], loss=lambda y, mean: 2 * (y / mean + np.log(mean)))
    with pytest.raises(ValueError, match="'pairs'"):
        BootstrapCI(inner, 20, scheme, random_state=0).fit(X, y)
