"""Global searches and variable projection."""

import math
import os
import time

import numpy as np
import pytest
from common import LOCAL, OPTIMISERS, SEARCHES, T, X, Y, build, decay, line, noisy_decay, sine
from numpy.testing import assert_allclose, assert_array_equal
from public_data import NIST_MODELS, nist_nonlinear
from sklearn.exceptions import ConvergenceWarning

import skinv
from skinv import FitWarning, GridSearchInverter, MultiStartInverter, NewtonInverter

search = pytest.mark.parametrize("method", SEARCHES)
SINE_X = np.linspace(0, 1, 40)


def sine_data(seed):
    return sine(SINE_X, 1.21, 1.54) + np.random.default_rng(seed).normal(0, 0.4, 40)


@search
@pytest.mark.parametrize("polish", [True, False])
def test_sine_problem(method, polish):
    for seed in range(10):
        d = sine_data(seed)
        truth = NewtonInverter(sine, [1.21, 1.54]).fit(SINE_X, d)
        estimator = method(sine, bounds=(0, 2), polish=polish)
        if method is not GridSearchInverter:
            estimator.set_params(random_state=seed)
        assert_allclose(
            estimator.fit(SINE_X, d).params_, truth.params_, atol=1e-6 if polish else 0.05
        )


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("method", "least"),
    [(MultiStartInverter, 9), (skinv.AnnealingInverter, 8), (skinv.GeneticInverter, 8)],
)
def test_nist_from_a_box(method, least):
    """Every third problem; the benchmarks run them all."""
    solved = 0
    for problem in map(nist_nonlinear, list(NIST_MODELS)[1::3]):
        fit = build(method, problem.model, box=problem.box).fit(problem.X, problem.y)
        solved += fit.misfit_ <= problem.squares * (1 + 1e-4)
    assert solved >= least


def test_both_signs_are_reported():
    z = np.linspace(0, 1, 12)
    estimator = build(MultiStartInverter, lambda z, a, b: a**2 + a * b * z, box=(-5, 5))
    with pytest.warns(FitWarning, match="not unique"):
        fit = estimator.fit(z, 1 + 2 * z)
    assert_allclose(np.sort(fit.minima_[:2], axis=0), [[-1, -2], [1, 2]], rtol=1e-6)
    assert fit.starts_.shape == (96, 2) and {0, 1} <= set(fit.basins_)
    assert_array_equal(fit.minima_[0], fit.params_)


def test_integer_shifts_with_linear_amplitudes():
    a, b, c = np.random.default_rng(0).normal(size=(3, 50))

    def mixture(x, i, j, k, p, q, r):
        return p * np.roll(a, i) + q * np.roll(b, j) + r * np.roll(c, k)

    truth, shifts = [3, 11, 7, 1.5, -0.7, 2.0], dict.fromkeys("ijk", range(12))
    fit = GridSearchInverter(mixture, grid=shifts, linear_params=["p", "q", "r"])
    x = np.arange(50)
    assert_allclose(fit.fit(x, mixture(x, *truth)).params_, truth)
    assert fit.grid_axes_[0].dtype.kind == "i" and fit.misfit_grid_.shape == (12, 12, 12)
    assert_allclose(fit.predict(x), mixture(x, *truth))


@pytest.mark.parametrize(
    "model", [sine, lambda x, m: sine(x, *m), lambda x, a, b: sine(x, float(a), b)]
)
def test_misfit_grid(model):
    d = sine_data(0)
    fit = GridSearchInverter(model, bounds=[(0, 2), (0.1, 2)], n_points=[70, 50], log_params=[1])
    first, second = fit.fit(SINE_X, d).grid_axes_
    assert_allclose(second, np.geomspace(0.1, 2, 50))
    expected = ((sine(SINE_X, first[:, None, None], second[:, None]) - d) ** 2).sum(axis=-1)
    assert_allclose(fit.misfit_grid_, expected)


def test_a_huge_grid_is_refused():
    with pytest.raises(ValueError, match=r"1e\+15 nodes; the limit.*MultiStartInverter"):
        GridSearchInverter(decay, bounds=(0, 3), n_points=100_000).fit(T, noisy_decay())


@search
def test_open_bounds_are_refused(method):
    with pytest.raises(ValueError, match="finite bounds.*'b'"):
        method(line, bounds={"a": (0, 2), "b": (0, None)}).fit(X, Y)


@pytest.mark.parametrize("method", OPTIMISERS)
@pytest.mark.parametrize(
    "arguments",
    [
        {"linear_params": ["amplitude", "floor"]},
        {"linear_params": ["amplitude", "floor"], "bounds": ([0, 0.1, 0.6], [5, 5, 5])},
        {
            "linear_params": ["amplitude"],
            "loss": "huber",
            "loss_scale": 0.02,
            "log_params": ["rate"],
        },
        {"prior": skinv.GaussianPrior(1, alpha=0.1), "fixed": {"floor": 0.5}},
    ],
)
def test_every_method_solves_the_same_problem(method, arguments):
    fit = build(method, decay, box=(0.1, 5), **arguments).fit(T, noisy_decay())
    plain = {name: value for name, value in arguments.items() if name != "linear_params"}
    expected = NewtonInverter(decay, **plain).fit(T, noisy_decay())
    assert_allclose([fit.params_, fit.stderr_], [expected.params_, expected.stderr_], rtol=1e-4)


@pytest.mark.parametrize("method", [*LOCAL, MultiStartInverter])
def test_linear_params_are_checked(method):
    with pytest.raises(ValueError, match="not linear in"):
        build(method, decay, linear_params=["rate"]).fit(T, noisy_decay())
    assert_allclose(method(line, linear_params=["a", "b"]).fit(X, Y).params_, [1, 2])


def test_monte_carlo_stops_at_its_target():
    estimator = build(skinv.MonteCarloInverter, sine, box=(0, 2), target_misfit=12, polish=False)
    fit = estimator.fit(SINE_X, sine_data(0))
    assert fit.misfit_ <= 12 and fit.n_trials_ < 1000
    with pytest.warns(ConvergenceWarning, match="target_misfit"):
        assert not fit.set_params(target_misfit=0.1).fit(SINE_X, sine_data(0)).converged_


@search
def test_too_few_iterations(method):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert not build(method, decay, box=(0, 9), max_iter=1).fit(T, noisy_decay()).converged_


@search
def test_an_interrupted_search_keeps_its_best_point(method):
    d, seen = sine_data(0), []

    def impatient(x, m1, m2):
        if len(seen) > 150:
            raise KeyboardInterrupt
        seen.append(np.sum((sine(x, m1, m2) - d) ** 2))
        return sine(x, m1, m2)

    with pytest.warns(ConvergenceWarning, match="interrupted"):
        fit = build(method, impatient, box=(0, 2), vectorized=False).fit(SINE_X, d)
    # Two calls at the start find out how to call the model, and whether it holds a solver.
    assert seen[1] == seen[0]
    assert fit.misfit_ == pytest.approx(min(seen[2:])) and not fit.converged_
    assert fit.misfit_ == pytest.approx(np.sum((sine(SINE_X, *fit.params_) - d) ** 2))


def test_a_slow_model_goes_to_workers(tmp_path):
    def slow(x, a, b):
        (tmp_path / str(os.getpid())).touch()
        time.sleep(0.02)
        return float(a) + b * x

    fit = GridSearchInverter(slow, bounds=(0, 4), n_points=9, polish=False, n_jobs=2).fit(X, Y)
    assert_allclose(fit.params_, [1, 2])
    assert len(list(tmp_path.iterdir())) > 1


@pytest.mark.parametrize("method", OPTIMISERS[2:])
def test_bootstrap_of_any_method(method):
    boots = [
        skinv.BootstrapCI(inner, 4, "residual", random_state=0).fit(X, Y)
        for inner in (build(method, line), NewtonInverter(line))
    ]
    assert_allclose(boots[0].samples_, boots[1].samples_, rtol=1e-5)


@search
def test_a_model_that_raises_in_the_middle_of_the_box(method):
    fit = build(method, lambda x, a: math.sqrt(-a) * x, box=(-9, 20)).fit(X, 2 * X)
    assert_allclose(fit.params_, -4)
