"""Many unknowns, rules for alpha, and slow or fallible models."""

import numpy as np
import pytest
from common import LOCAL, OPTIMISERS, TRUTH, T, build, decay, noisy_decay
from large_problems import ILL_POSED, earthquakes, ill_posed, log_image, measured_sounding, sounding
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import least_squares
from scipy.sparse.linalg import aslinearoperator
from sklearn.exceptions import ConvergenceWarning

import skinv
from skinv import FitWarning, GaussianPrior, GradientInverter, NewtonInverter
from skinv.operators import difference

BLUR = ill_posed("log blur", 0)


def smooth(alpha, **settings):
    return GaussianPrior(penalty="gradient", alpha=alpha, **settings)


def test_the_measured_sounding():
    frequency, y, sigma = measured_sounding()
    fit = NewtonInverter(sounding, np.full(50, 2.0), prior=smooth("discrepancy"))
    fit.fit(frequency, y, sigma=sigma)
    assert_allclose(
        [np.sum(np.diff(fit.params_) ** 2), fit.misfit_, fit.alpha_], [1.35981, 170, 146.28], 0.02
    )
    assert fit.n_evaluations_ <= 1200 and 5 < np.trace(fit.resolution_matrix()) < 30


@pytest.mark.parametrize("method", [NewtonInverter, GradientInverter])
def test_a_linear_model_gets_the_linear_rule(method):
    kernel = BLUR.jac(None, np.zeros(50))
    linear = skinv.TikhonovRegressor(penalty="gradient").fit(kernel, BLUR.y)
    fit = method(lambda K, m: K @ m, np.zeros(50), prior=smooth("auto")).fit(kernel, BLUR.y)
    assert fit.alpha_ == pytest.approx(linear.alpha_, 0.02)
    assert_allclose(fit.params_, linear.coef_, atol=1e-3)
    assert_allclose(fit.resolution_matrix(), linear.resolution_matrix(), atol=2e-3)


@pytest.mark.parametrize("name", ILL_POSED)
def test_the_automatic_alpha_is_near_the_best(name):
    problem = ill_posed(name, 1)
    fit = NewtonInverter(problem.forward, problem.start, prior=smooth("auto"), jac=problem.jac)
    own, alpha = np.linalg.norm(fit.fit(problem.x, problem.y).params_ - problem.truth), fit.alpha_
    for factor in (0.03, 30):
        fit.set_params(prior__alpha=factor * alpha, tol=1e-3).fit(problem.x, problem.y)
        assert own < 2 * np.linalg.norm(fit.params_ - problem.truth)


@pytest.mark.parametrize(
    "settings",
    [
        {"bounds": (-0.2, None)},
        {"fixed": {3: 0.1}},
        {"tied": {1: 0}},
        {"loss": "huber", "loss_scale": 0.02},
        {"prior": smooth("auto", spacing=np.geomspace(1, 9, 50))},
    ],
    ids=str,
)
def test_a_rule_ends_where_its_alpha_does(settings):
    fit = NewtonInverter(
        BLUR.forward, BLUR.start, jac=BLUR.jac, **{"prior": smooth("auto")} | settings
    )
    chosen, errors = fit.fit(BLUR.x, BLUR.y).params_, fit.stderr_
    fit.set_params(prior__alpha=fit.alpha_).fit(BLUR.x, BLUR.y)
    assert (np.abs(chosen - fit.params_) <= 0.4 * errors).all()
    assert_allclose(errors, fit.stderr_, 0.15)


@pytest.mark.filterwarnings("ignore:The misfit is far too large")
def test_a_misfit_that_is_out_of_reach():
    fit = NewtonInverter(BLUR.forward, BLUR.start, prior=smooth("discrepancy"), jac=BLUR.jac)
    with pytest.warns(FitWarning, match="out of reach"):
        fit.fit(BLUR.x, BLUR.y, sigma=1e-4)
    assert np.abs(fit.params_ - BLUR.truth).max() < 0.2


def test_a_prior_on_logarithms_in_a_batch_and_a_bootstrap():
    kernel = BLUR.jac(None, np.zeros(50))
    fit = NewtonInverter(lambda K, r: K @ r, np.ones(50), prior=smooth("auto", log=True)).fit(
        kernel, BLUR.y
    )
    logs = NewtonInverter(BLUR.forward, BLUR.start, prior=smooth("auto")).fit(BLUR.x, BLUR.y)
    assert_allclose(np.log(fit.params_), logs.params_, atol=1e-4)
    assert_allclose(skinv.BatchInverter(fit, kernel).fit([BLUR.y]).params_[0], fit.params_)
    boot = skinv.BootstrapCI(fit, 20, "residual", random_state=0).fit(kernel, BLUR.y)
    assert 0.2 < np.median(boot.stderr_ / fit.stderr_) < 1


@pytest.mark.parametrize("order", [0, 1, 2])
def test_spacing_makes_the_penalty_an_integral(order):
    u, v = np.linspace(0, 1, 200) ** 2, np.linspace(0, 2, 150)
    rows = difference((200, 150), order, spacing=[u, v[1]]) @ np.add.outer(u**2, 0 * v).ravel()
    assert rows @ rows / 30_000 == pytest.approx([1 / 5, 4 / 3, 4][order], 0.03)


@pytest.mark.parametrize("form", ["sparse", "operator", "pattern"])
@pytest.mark.parametrize("bounded", [False, True])
def test_large_jacobians_reach_the_dense_fit(form, bounded):
    quakes = earthquakes(55, 20, 14)
    upper = np.where((np.arange(len(quakes.start)) % 4 == 2) & bounded, 23, np.inf)
    shared = {
        "p0": np.minimum(quakes.start, upper),
        "bounds": (np.full(len(upper), -np.inf), upper),
        "fixed": {5: quakes.truth[5]},
    }
    given = {
        "sparse": {"jac": quakes.jac},
        "operator": {"jac": lambda X, m: aslinearoperator(quakes.jac(X, m))},
        "pattern": {"jac_sparsity": quakes.pattern},
    }[form]
    fit = NewtonInverter(quakes.forward, **shared, **given).fit(quakes.x, quakes.y)
    dense = NewtonInverter(
        quakes.forward, **shared, jac=lambda X, m: quakes.jac(X, m).toarray(), tol=1e-6
    )
    dense.fit(quakes.x, quakes.y)
    assert fit.covariance_ is None and fit.n_evaluations_ < 300 and "more" in fit.summary()
    # An event's mirror image above the ground fits as well.
    assert (np.abs(np.abs(fit.params_) - np.abs(dense.params_)) <= 0.02 * dense.stderr_).all()
    assert (fit.at_bound_ == dense.at_bound_).all() and fit.at_bound_.any() == bounded
    assert_allclose(fit.covariance([0, 2, 5, -1]), dense.covariance([0, 2, 5, -1]), 0.01)


def test_an_image_with_its_errors_on_demand():
    image, prior = log_image(18), smooth("auto", shape=(18, 18))
    fit = NewtonInverter(image.forward, image.start, prior=prior, jac=image.jac).fit(
        image.x, image.y, sigma=0.02
    )
    rows = np.sqrt(fit.alpha_) * difference((18, 18)).toarray()
    slopes = image.jac(None, fit.params_) @ np.eye(324) / 0.02
    covariance = np.linalg.inv(slopes.T @ slopes + rows.T @ rows)
    assert fit.n_evaluations_ <= 40
    assert_allclose(fit.covariance(["m[100]"]), covariance[100, 100], 1e-4)
    assert_allclose(fit.resolution_matrix([100])[0], covariance[100] @ slopes.T @ slopes, atol=1e-5)


def test_a_wrong_pattern_or_jacobian():
    quakes = earthquakes(55, 12, 9)
    fit = NewtonInverter(quakes.forward, quakes.start)
    holes = quakes.pattern.multiply(np.arange(quakes.pattern.shape[1]) % 4 > 0)
    with pytest.raises(ValueError, match="jac_sparsity leaves out"):
        fit.set_params(jac_sparsity=holes).fit(quakes.x, quakes.y)
    fit.set_params(jac_sparsity=None, jac=lambda X, m: 2 * quakes.jac(X, m))
    with pytest.raises(ValueError, match="jac disagrees"):
        fit.fit(quakes.x, quakes.y)


@pytest.mark.parametrize("count", [5, 60])
def test_an_approximate_jacobian_is_used_with_a_warning(count):
    quakes = earthquakes(count, 10, 9)

    def rough(X, m):
        exact = quakes.jac(X, m)
        exact.data *= 1 + 0.02 * np.sin(np.arange(exact.nnz))
        return sparse.csr_array(exact)

    with pytest.warns(FitWarning, match="jac is off by"):
        fit = NewtonInverter(quakes.forward, quakes.start, jac=rough).fit(quakes.x, quakes.y)
    peer = least_squares(
        lambda m: quakes.forward(None, m) - quakes.y,
        fit.params_,
        lambda m: quakes.jac(None, m).toarray(),
    )
    assert fit.misfit_ < 1.1 * 2 * peer.cost and fit.n_evaluations_ < 100


@pytest.mark.parametrize("fault", ["raises", "short", "bug"])
def test_a_model_that_fails_at_a_trial(fault):
    def model(x, m):
        if m > 1.05 and fault != "short":
            raise (NameError if fault == "bug" else RuntimeError)("no root")
        return (x * np.exp(m))[: 3 if m > 1.05 else None]

    fit, x = NewtonInverter(model, [-2]), np.arange(1.0, 5)
    if fault == "bug":
        with pytest.raises(NameError):
            fit.fit(x, x * np.e)
    else:
        assert fit.fit(x, x * np.e).params_ == pytest.approx(1)
        assert f"failed at {fit.n_failures_} trial" in fit.message_


@pytest.mark.parametrize("method", OPTIMISERS[:4] + OPTIMISERS[5:8])
def test_the_callback_sees_each_step_and_may_stop(method):
    seen = []

    def callback(params, misfit):
        seen.append((misfit, params))
        if len(seen) == 2:
            raise StopIteration

    fit = build(method, decay, [1, 3, 0], callback=callback).fit(T, noisy_decay())
    misfit, params = min(seen, key=lambda pair: pair[0])
    assert len(seen) == 2 and not fit.converged_ and "callback" in fit.message_
    assert_allclose([*fit.params_, fit.misfit_], [*params, misfit])
    assert misfit == pytest.approx(np.sum((decay(T, *params) - noisy_decay()) ** 2))


@pytest.mark.parametrize("settings", [{}, {"loss": "huber"}, {"linear_params": ["a"]}], ids=str)
@pytest.mark.parametrize("method", LOCAL)
def test_ctrl_c_keeps_the_best_point(method, settings):
    calls = []

    def slow(t, a, k, c):
        calls.append(0)
        if len(calls) == 22 + 30 * ("linear_params" in settings or method is GradientInverter):
            raise KeyboardInterrupt
        return decay(t, a, k, c)

    with pytest.warns(ConvergenceWarning, match="interrupted"):
        fit = method(slow, [1, 3, 0], vectorized=False, **settings).fit(T, noisy_decay())
    assert (
        np.abs(fit.predict(T) - decay(T, *TRUTH)).mean()
        < np.abs(decay(T, 1, 3, 0) - decay(T, *TRUTH)).mean()
    )


@pytest.mark.parametrize("given", ["adjoint", "gradient"])
@pytest.mark.parametrize(("unit", "start"), [(1, 0), (1e9, 0.5), (1e-9, 0), (1, 1e-12)])
def test_gradient_descent_in_any_units(given, unit, start):
    kernel, trend = BLUR.jac(None, np.zeros(50)), np.sin(40 * BLUR.x)
    prior = GaussianPrior(penalty=np.diff(np.eye(51), axis=0)[:-1], alpha=100)

    def forward(X, m):
        return kernel @ np.exp(m[:-1]) + m[-1] / unit * trend

    def adjoint(X, v, m):
        return np.r_[np.exp(m[:-1]) * (kernel.T @ v), v @ trend / unit]

    slopes = {
        "adjoint": adjoint,
        "gradient": lambda X, y, m: -2 * adjoint(X, y - forward(X, m), m) / 0.03**2,
    }
    fit = GradientInverter(
        forward,
        np.full(51, start) * np.r_[np.ones(50), unit],
        prior=prior,
        compute_errors=False,
        **{given: slopes[given]},
    )
    fit.fit(BLUR.x, BLUR.y + trend, sigma=0.03)
    newton = NewtonInverter(forward, fit.params_, prior=prior).fit(
        BLUR.x, BLUR.y + trend, sigma=0.03
    )
    assert_allclose((fit.params_ - newton.params_) / newton.stderr_, 0, atol=1e-3)
    assert_allclose(fit.covariance([7, 50]), newton.covariance([7, 50]), 1e-3)


def test_gradient_descent_against_a_failing_model_has_not_converged():
    def forward(X, m):
        return BLUR.forward(X, m) * (
            np.nan if np.abs(m).max() > 0.8 * np.abs(BLUR.truth).max() else 1
        )

    fit = GradientInverter(
        forward,
        BLUR.start,
        prior=smooth(1e-3),
        compute_errors=False,
        adjoint=lambda X, v, m: BLUR.jac(X, m).T @ v,
    )
    with pytest.warns(ConvergenceWarning, match="slope is not zero"):
        fit.fit(BLUR.x, BLUR.y)
