"""What the user states about the noise outranks what a linear fit guesses."""

import pickle

import numpy as np
import pytest
from linear.test_linear_noise import bell, decays, distance
from noises import NOISES, least_tikhonov_error, smooth_problems, stated_noise_ratios, uneven_errors
from numpy.testing import assert_allclose
from public_data import data_path
from scipy import sparse
from sklearn.base import clone

import skinv
from skinv import FitWarning, TikhonovRegressor
from skinv.operators import Convolution

WITH_A_RULE = [
    TikhonovRegressor(),
    skinv.TruncatedSVDRegressor(),
    skinv.ConjugateGradientRegressor(),
    skinv.MaxEntropyRegressor(),
]
OTHERS = [
    TikhonovRegressor(1e-3),
    skinv.TruncatedSVDRegressor(8),
    skinv.TikhonovRegressorCV(),
    skinv.TotalVariationRegressor(),
    skinv.BackusGilbertRegressor(),
    skinv.LandweberRegressor(stop=None, max_iter=5),
]


def smearing(size, width):
    x = np.linspace(0, 1, size)
    return bell(x[:, None], x, width)


def onion_peeling(size):
    edges = np.arange(size + 1.0)
    return 2 * np.diff(np.sqrt(np.maximum(edges**2 - (edges[:-1, None] + 0.5) ** 2, 0)), axis=1)


@pytest.mark.parametrize("as_weights", [False, True])
@pytest.mark.parametrize("estimator", WITH_A_RULE, ids=str)
def test_uneven_errors_give_nearly_the_best_model(estimator, as_weights):
    draws = uneven_errors([smearing(40, 0.04), smooth_problems(40)[0][0]], n_draws=1, seed=0)
    ratios, warned = stated_noise_ratios(estimator, draws, as_weights)
    assert np.median(ratios) < 1.3 and np.sum(ratios > 3) <= 1 and ratios.max() < 4
    # Without sigma, a mild kernel can leave the size of the noise in doubt.
    assert warned.sum() <= (2 if as_weights else 0)


@pytest.mark.parametrize("size", [30, 200, 450])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("rule", ["auto", "discrepancy"])
def test_percent_errors_are_met(size, form, rule):
    kernel, truth = smearing(size, 0.025), 0.005 + bell(np.linspace(0, 1, size), 0.6, 0.1)
    sigma = 0.01 * kernel @ truth
    data = kernel @ truth + sigma * np.random.default_rng(1).normal(size=size)
    fit = TikhonovRegressor(rule).fit(form(kernel), data, sigma=sigma)
    assert fit.misfit_ < 1.25 * size
    assert np.linalg.norm(fit.coef_ - truth) < 3 * least_tikhonov_error(kernel, truth, data, sigma)


@pytest.mark.filterwarnings("ignore:The data seem to scatter")
@pytest.mark.parametrize("size", [40, 100])
def test_a_sigma_that_a_modest_model_meets_is_believed(size):
    kernel, truth = onion_peeling(size), bell(np.arange(size), 0, size / 4)
    data = kernel @ truth + 1e-3 * np.random.default_rng(0).normal(size=size)
    fit = TikhonovRegressor(noise_model="white").fit(kernel, data, sigma=1e-3)
    assert distance(fit.coef_, truth) < 0.01


@pytest.mark.parametrize(("noise", "is_believed"), [(0.1, True), (0.5, False)])
def test_a_sigma_that_is_far_too_small_warns(noise, is_believed):
    """This mild kernel can meet any sigma, but with much noise only by a wild model."""
    kernel, truth = smooth_problems(60)[3]
    data = kernel @ truth + noise * np.random.default_rng(0).normal(size=60)
    with pytest.warns(FitWarning, match="times as much as sigma"):
        fit = TikhonovRegressor().fit(kernel, data, sigma=0.001)
    assert fit.misfit_ < 60 if is_believed else distance(fit.coef_, truth) < 0.15


def solar_kernel():
    """The time that sound rays spend in each of 50 shells of the Sun, by Model S."""
    lines = data_path("solar_model_s", "modelS.fgong").read_text().splitlines()[5:]
    numbers = [float(line[i : i + 16]) for line in lines for i in range(0, len(line) - 15, 16)]
    r, pressure, density, gamma = np.reshape(numbers[15:], (-1, 25))[-2::-1, [0, 3, 4, 9]].T
    radius = (np.arange(5000) + 0.5) / 5000
    speed = np.interp(radius, r / numbers[1], np.sqrt(gamma * pressure / density))
    turning = np.linspace(0.1, 0.98, 120)[:, None]
    horizontal = speed / radius / np.interp(turning, radius, speed / radius)
    time = (radius > turning) / (speed * np.sqrt(np.maximum(1 - horizontal**2, 1e-3)))
    return time.reshape(120, 50, 100).sum(axis=2) / time.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("as_weights", [False, True])
def test_a_solar_kernel_with_percent_errors(as_weights):
    """The model is a flow that is confined to the base of the convection zone."""
    kernel, rng = solar_kernel(), np.random.default_rng(0)
    truth = 0.01 + bell(np.linspace(0.01, 0.99, 50), 0.7, 0.08)
    clean = kernel @ truth
    draws = [
        (kernel, truth, clean * (1 + share * rng.normal(size=120)), share * clean)
        for share in (0.005, 0.02, 0.05)
    ]
    ratios, warned = stated_noise_ratios(TikhonovRegressor(), draws, as_weights)
    assert ratios.max() < 2 and not warned.any()


@pytest.mark.filterwarnings("ignore:The best alpha is at the upper end")
@pytest.mark.parametrize("shape", [(40, 3), (400, 1), (400, 8), (60, 90)], ids=str)
@pytest.mark.parametrize("columns", ["normal", "collinear", "categories"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_sorting_a_table_changes_nothing(shape, columns, form):
    rng = np.random.default_rng(0)
    X = rng.normal(size=shape)
    if columns == "collinear":
        X += 2 * rng.normal(size=(len(X), 1))
    if columns == "categories":
        X = 1.0 * (X > 0.5)
    signal = X @ rng.normal(size=shape[1])
    y = signal + signal.std() * rng.normal(size=len(X))
    plain = TikhonovRegressor(fit_intercept=True).fit(form(X), y)
    for order in (np.argsort(y), np.argsort(-y), np.argsort(X[:, 0], kind="stable")):
        fit = clone(plain).fit(form(X[order]), y[order])
        assert distance(fit.coef_, plain.coef_) < 0.01
        assert_allclose(fit.stderr_, plain.stderr_, rtol=0.01)


@pytest.mark.parametrize(
    "estimator", [*WITH_A_RULE, skinv.ConjugateGradientRegressor(fit_intercept=True)], ids=str
)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_white_noise_does_not_depend_on_the_order_of_rows(estimator, form):
    (kernel, truth), rng = decays(), np.random.default_rng(0)
    data = kernel @ truth + 0.02 * NOISES["autoregressive 0.5"](rng, kernel @ truth)
    estimator, order = clone(estimator).set_params(noise_model="white"), rng.permutation(200)
    weight = rng.uniform(0.5, 2, 200) * (np.arange(200) != 7)
    shuffled = clone(estimator).fit(form(kernel[order]), data[order], weight[order])
    assert distance(estimator.fit(form(kernel), data, weight).coef_, shuffled.coef_) < 1e-3
    assert estimator.noise_model_ == "white"


def test_random_probes_do_not_depend_on_the_order_of_rows():
    kernel, rng = sparse.csr_array(smearing(450, 0.005)), np.random.default_rng(0)
    data = kernel @ np.sin(np.arange(450) / 30) + rng.normal(0, 0.1, 450)
    alphas = [
        TikhonovRegressor(noise_model="white").fit(kernel[order], data[order]).alpha_
        for order in (np.arange(450), rng.permutation(450))
    ]
    assert alphas[0] == pytest.approx(alphas[1], rel=1e-3)


@pytest.mark.filterwarnings("ignore:The best alpha")
@pytest.mark.parametrize("estimator", WITH_A_RULE + OTHERS, ids=str)
@pytest.mark.parametrize(
    ("noise_model", "drawn", "taken", "values"),
    [
        ("correlated", "autoregressive 0.8", "correlated", {"correlation": 0.8}),
        (["white", "relative"], "relative", "relative", {"power": 1}),
        (["white", "relative"], "white", "white", {}),
    ],
)
def test_the_named_kinds_are_fitted(estimator, noise_model, drawn, taken, values):
    kernel, truth = decays()
    data = kernel @ truth + 0.02 * NOISES[drawn](np.random.default_rng(0), kernel @ truth)
    fit = clone(estimator).set_params(noise_model=noise_model).fit(kernel, data)
    assert fit.noise_model_ == taken
    assert fit.noise_params_["level"] == pytest.approx(0.02, rel=0.3)
    assert {name: fit.noise_params_[name] for name in values} == pytest.approx(values, abs=0.12)


@pytest.mark.filterwarnings("ignore:The data cannot tell")
@pytest.mark.parametrize("kind", ["white", "relative", "correlated"])
@pytest.mark.parametrize("size", [8, 500])
def test_one_named_kind_is_taken_by_any_solver(kind, size):
    blur = Convolution(np.array([0.2, 0.6, 0.2]), (size,), "reflect")
    truth = 2 + np.cos(np.linspace(0, 6, size))
    data = blur @ truth + np.random.default_rng(0).normal(0, 0.01, size)
    fit = TikhonovRegressor(penalty="gradient", noise_model=kind).fit(blur, data, sigma=0.01)
    assert fit.noise_model_ == kind and distance(fit.coef_, truth) < 0.02


def test_errors_at_a_given_alpha_allow_for_the_named_noise():
    (kernel, truth), rng = decays(), np.random.default_rng(0)
    noise = np.array([0.02 * NOISES["autoregressive 0.8"](rng, kernel) for _ in range(300)])
    fit = TikhonovRegressor(1e-2, noise_model="correlated").fit(kernel, kernel @ truth + noise[0])
    scatter = TikhonovRegressor(1e-2).fit(kernel, noise.T).coef_.std(axis=0)
    assert 0.7 < np.median(fit.stderr_ / scatter) < 1.4
    assert_allclose(pickle.loads(pickle.dumps(fit)).stderr_, fit.stderr_)


@pytest.mark.parametrize(
    ("noise_model", "sigma", "message"),
    [
        ("levels", None, "not for linear estimators"),
        ("pink", None, "noise_model must be"),
        ([], None, "noise_model must be"),
        (None, None, "noise_model must be"),
        (["white", "auto"], None, "noise_model must be"),
        ("relative", np.eye(3) + 0.5, "covariance"),
    ],
)
def test_a_noise_model_without_a_meaning_is_refused(noise_model, sigma, message):
    with pytest.raises(ValueError, match=message):
        TikhonovRegressor(noise_model=noise_model).fit(np.eye(3), [1, 2, 3], sigma=sigma)


def test_an_estimator_saved_without_a_noise_model_gets_the_default():
    fit = TikhonovRegressor(1.0).fit(np.eye(3), [1, 2, 3])
    del fit.noise_model, fit._problem_states[0]["noise_kinds"]
    loaded = pickle.loads(pickle.dumps(fit))
    assert loaded.get_params()["noise_model"] == "auto"
    assert_allclose(loaded.stderr_, fit.stderr_)


@pytest.mark.parametrize("length", [4, 8])
def test_a_slow_start_does_not_end_an_iteration(length):
    """The first steps fit the tail, where the errors are tiny and the model is next to nothing."""
    kernel, truth = smearing(64, 0.02), np.exp(-np.arange(64) / length)
    sigma = 0.02 * kernel @ truth + 1e-5
    data = kernel @ truth + sigma * np.random.default_rng(0).normal(size=64)
    fit = skinv.ConjugateGradientRegressor().fit(kernel, data, sigma=sigma)
    assert distance(fit.coef_, truth) < 0.3


@pytest.mark.parametrize("size", [300, 6000])
@pytest.mark.parametrize("noise", [1e-4, 1e-2])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_sorting_the_rows_of_a_kernel_by_y_leaves_white_noise_white(size, noise, form):
    cells = np.linspace(0, 1, 13)
    kernel = 1 + np.tanh((np.linspace(0, 1, size)[:, None] - cells) / 0.01)
    data = kernel @ bell(cells, 0.4, 0.2) + np.random.default_rng(0).normal(0, noise, size)
    order = np.argsort(data)
    fit = TikhonovRegressor().fit(form(kernel[order]), data[order])
    assert fit.noise_model_ == "white"
    assert_allclose(fit.stderr_, TikhonovRegressor().fit(kernel, data).stderr_, rtol=0.05)


def test_data_that_fall_by_nature_still_show_correlated_noise():
    kernel, truth = smooth_problems(200)[0]
    clean = kernel @ truth
    data = clean + 1e-5 * NOISES["autoregressive 0.8"](np.random.default_rng(0), clean)
    assert (np.diff(data) < 0).all()
    assert TikhonovRegressor().fit(kernel, data).noise_model_ == "correlated"


@pytest.mark.parametrize("rule", ["auto", "discrepancy"])
@pytest.mark.parametrize("width", [0.008, 0.012])
def test_scattered_weights_do_not_make_the_signal_pass_for_relative_noise(rule, width):
    kernel, truth = smearing(50, width), 1.2 + np.sin(np.linspace(0, 7, 50))
    rng = np.random.default_rng(0)
    sigma = 10 ** rng.uniform(-2.5, -1, 50)
    data = kernel @ truth + sigma * rng.normal(size=50)
    fit = TikhonovRegressor(rule).fit(kernel, data, sample_weight=(sigma.mean() / sigma) ** 2)
    assert np.linalg.norm(fit.coef_ - truth) < 3 * least_tikhonov_error(kernel, truth, data, sigma)
