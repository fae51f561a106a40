"""Linear constraints, in linear and nonlinear fits, against SciPy's SLSQP and closed forms."""

import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, sparse
from scipy.optimize import LinearConstraint
from scipy.sparse.linalg import aslinearoperator
from sklearn.model_selection import KFold

import skinv
from skinv import NewtonInverter, TikhonovRegressor

FOLDS = KFold(3, shuffle=True, random_state=0)


def bell(x, centre, width):
    return np.exp(-0.5 * ((x - centre) / width) ** 2)


def product(X, m):
    return X @ m


def by_slsqp(cost, start, constraints, bounds=None):
    options = {"ftol": 1e-15, "maxiter": 2000}
    given = {"constraints": constraints, "bounds": bounds, "options": options}
    return optimize.minimize(cost, start, method="SLSQP", jac="3-point", **given)


def assert_allowed(constraints, model):
    for one in constraints:
        assert min(map(np.min, one.residual(model))) > -1e-9 * np.abs(model).max()


def kinds_of_constraint(size):
    total = LinearConstraint(np.ones(size), 1, 1)
    rising = LinearConstraint(np.diff(np.eye(size), axis=0), 0, np.inf)
    concave = LinearConstraint(sparse.csr_array(np.diff(np.eye(size), 2, axis=0)), -np.inf, 0)
    return {
        "sum": [total],
        "rising": [rising],
        "both": [total, rising],
        "concave": [concave],
        "repeated": [total, total, LinearConstraint(2 * np.ones(size), 2, 5)],
    }


def step_problem(size=20, seed=0):
    t = np.linspace(0, 1, size)
    kernel = bell(np.linspace(0, 1, 45)[:, None], t, 0.1)
    truth = np.clip(4 * t - 1.5, 0, 1)
    truth /= truth.sum()
    return kernel, truth, kernel @ truth + np.random.default_rng(seed).normal(0, 0.01, 45)


@pytest.mark.parametrize("kind", kinds_of_constraint(3))
@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize(
    ("alpha", "form"), [(1e-6, np.asarray), (0.1, sparse.csr_array), (1e-3, aslinearoperator)]
)
def test_a_kernel_is_fitted_as_well_as_by_slsqp(kind, positive, alpha, form):
    kernel, truth, data = step_problem()
    constraints = kinds_of_constraint(20)[kind]
    fit = TikhonovRegressor(alpha, constraints=constraints, positive=positive, prior_mean=0.02)
    model = fit.fit(form(kernel), data).coef_

    def cost(m):
        return np.sum((kernel @ m - data) ** 2) + alpha * np.sum((m - 0.02) ** 2)

    # SLSQP refuses equalities that repeat each other.
    distinct = constraints[:1] if kind == "repeated" else constraints
    peer = by_slsqp(cost, truth, distinct, [(0, None)] * 20 if positive else None)
    assert_allowed(constraints, model)
    assert cost(model) == pytest.approx(peer.fun, rel=1e-6)
    assert not positive or model.min() >= 0


@pytest.mark.filterwarnings("ignore:With alpha=0")
@pytest.mark.parametrize("seed", range(30))
def test_random_constraints_meet_the_conditions_of_optimality(seed):
    rng = np.random.default_rng(seed)
    size, n_rows = rng.integers(2, 15), rng.integers(1, 25)
    units = 10 ** rng.uniform(-3, 3, size)
    kernel, rows = rng.normal(size=(rng.integers(3, 30), size)), rng.normal(size=(n_rows, size))
    data = 10 * rng.normal(size=len(kernel))
    # Many rows pass through one point, which makes it a degenerate vertex.
    lower = rows @ rng.normal(size=size) - rng.random(n_rows) * (rng.random(n_rows) < 0.5)
    limits = LinearConstraint(rows / units, lower, np.inf)
    model = TikhonovRegressor(0, constraints=limits).fit(kernel / units, data).coef_ / units
    slack = rows @ model - lower
    assert slack.min() > -1e-8
    gradient = kernel.T @ (kernel @ model - data)
    active = np.vstack([rows[slack < 1e-7], np.zeros(size)])
    # The nnls of SciPy 1.12 raises on some degenerate problems.
    multipliers = optimize.lsq_linear(active.T, gradient, (0, np.inf), "bvls", tol=1e-14)
    assert np.linalg.norm(multipliers.fun) < 1e-6


def test_errors_under_an_equality_are_those_of_the_reduced_problem():
    rng = np.random.default_rng(1)
    kernel = rng.random((30, 4))
    data = kernel @ [0.1, 0.2, 0.3, 0.4] + rng.normal(0, 0.01, 30)
    total = LinearConstraint(np.ones(4), 1, 1)
    null = linalg.null_space(np.ones((1, 4)))
    for fit in (
        TikhonovRegressor(0, constraints=total),
        NewtonInverter(product, np.ones(4), constraints=total),
        skinv.LevenbergMarquardtInverter(product, np.ones(4), constraints=total),
    ):
        fit = pickle.loads(pickle.dumps(fit.fit(kernel, data)))
        expected = null @ np.linalg.inv(null.T @ kernel.T @ kernel @ null) @ null.T
        assert fit.dof_ == pytest.approx(27)
        assert_allclose(fit.covariance_, expected * fit.misfit_ / 27, rtol=1e-6)
        assert_allclose(np.diff(fit.conf_int())[:, 0] / fit.stderr_, 2 * 2.0518305, rtol=1e-6)


@pytest.mark.parametrize(
    "method", [TikhonovRegressor, partial(skinv.TikhonovRegressorCV, 20, FOLDS)]
)
@pytest.mark.filterwarnings("ignore:The best alpha.*lower end")
def test_what_is_known_of_the_model_improves_an_automatic_fit(method):
    errors = []
    for seed in range(15):
        kernel, truth, data = step_problem(30, seed)
        constraints = kinds_of_constraint(30)["both"]
        fit = method(constraints=constraints, positive=True, penalty="gradient").fit(kernel, data)
        free = method(penalty="gradient").fit(kernel, data)
        assert_allowed(constraints, fit.coef_)
        errors.append(np.linalg.norm([fit.coef_ - truth, free.coef_ - truth], axis=1))
    assert np.mean(errors, axis=0) @ [1, -0.9] < 0
    assert abs(fit.covariance_.sum()) < 1e-12 * np.trace(fit.covariance_)
    low, high = fit.conf_int().T
    assert np.mean((low <= truth) & (truth <= high)) > 0.85


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("method", [TikhonovRegressor, NewtonInverter])
def test_constraints_that_contradict_are_refused(method, unit):
    model = (1.0,) if method is TikhonovRegressor else (product, np.zeros(3))
    ones = np.ones(3)
    for given in (
        {"constraints": [LinearConstraint(ones, unit, unit), LinearConstraint(ones, 1.01 * unit)]},
        {"constraints": LinearConstraint(ones, -np.inf, -unit), "bounds": (0, np.inf)},
        {"constraints": LinearConstraint(ones, 2 * unit, unit)},
    ):
        with pytest.raises(ValueError, match="constraints cannot"):
            method(*model, **given).fit(np.eye(3), unit * ones)
    with pytest.raises(ValueError, match="has 2 columns"):
        method(*model, constraints=LinearConstraint([1, 1], 0)).fit(np.eye(3), ones)
    with pytest.raises(ValueError, match="LinearConstraint"):
        method(*model, constraints={"type": "eq", "fun": sum}).fit(np.eye(3), ones)


T = np.linspace(0, 6, 50)


def two_decays(t, a, k, b, rate):
    return a * np.exp(-k * t) + b * np.exp(-rate * t)


def noisy_decays(count=None):
    shape = T.shape if count is None else (count, len(T))
    return two_decays(T, 2, 0.4, 1, 1.5) + np.random.default_rng(0).normal(0, 0.02, shape)


NONLINEAR = [
    LinearConstraint([1, 0, 1, 0], 2.95, 2.95),
    LinearConstraint([0, -5, 0, 1], 0, np.inf),
]


@pytest.mark.parametrize("start", [[1, 0.3, 1, 3], [5, 1, 5, 1.2], None])
@pytest.mark.parametrize("method", [NewtonInverter, skinv.LevenbergMarquardtInverter])
@pytest.mark.parametrize(
    "options",
    [{}, {"log_params": ["k", "a"]}, {"linear_params": ["a", "b"]}, {"vectorized": False}],
)
def test_a_curve_is_fitted_as_well_as_by_slsqp(start, method, options):
    y = noisy_decays()
    fit = method(two_decays, start, constraints=NONLINEAR, **options).fit(T, y)
    peer = by_slsqp(lambda p: np.sum((two_decays(T, *p) - y) ** 2), [2, 0.4, 1, 2], NONLINEAR)
    assert fit.misfit_ == pytest.approx(peer.fun, rel=1e-7)
    assert_allowed(NONLINEAR, fit.params_)
    for one in NONLINEAR:
        assert abs(one.A[0] @ fit.covariance_ @ one.A[0]) < 1e-14
    assert "inequality" in fit.message_


@pytest.mark.parametrize("loss", ["huber", "absolute", "poisson"])
def test_other_losses_equal_the_fit_with_a_tie(loss):
    y = np.random.default_rng(0).poisson(two_decays(T, 200, 0.4, 100, 2.5))
    total = LinearConstraint([1, 0, 1, 0], 300, 300)
    start = [150, 0.3, 150, 2]
    fit = NewtonInverter(two_decays, start, loss=loss, loss_scale=5, constraints=total).fit(T, y)
    tied = NewtonInverter(two_decays, start, loss=loss, loss_scale=5, tied={"b": lambda a: 300 - a})
    assert_allclose(fit.params_, tied.fit(T, y).params_, rtol=1e-5)
    assert_allclose(fit.stderr_, tied.stderr_, rtol=0.1 if loss != "poisson" else 1e-4)


def test_a_constraint_determines_what_the_data_leave_open():
    def scaled(t, scale, a, b):
        return scale * (a + b * np.exp(-t))

    y = scaled(T, 7, 0.3, 0.7) + np.random.default_rng(0).normal(0, 0.01, 50)
    fit = NewtonInverter(scaled, constraints=LinearConstraint([0, 1, 1], 1, 1)).fit(T, y)
    tied = NewtonInverter(scaled, tied={"b": lambda a: 1 - a}).fit(T, y)
    assert_allclose([fit.params_, fit.stderr_], [tied.params_, tied.stderr_], rtol=1e-6)
    assert_allclose(fit.conf_int(method="profile"), tied.conf_int(method="profile"), rtol=1e-5)


@pytest.mark.parametrize("constraints", [NONLINEAR, NONLINEAR[1]])
@pytest.mark.parametrize("start", [[1, 0.3, 1, 3], None])
def test_batches_groups_and_resamples_keep_the_constraints(constraints, start):
    sets = noisy_decays(14)
    single = NewtonInverter(two_decays, start, constraints=constraints)
    batch = skinv.BatchInverter(single, T).fit(sets)
    table = np.c_[np.repeat(np.arange(14), 50), np.tile(T, 14)]
    grouped = skinv.GroupedInverter(single, 0).fit(table, sets.ravel())
    boot = skinv.BootstrapCI(single, 20, random_state=0).fit(T, sets[3])
    single.fit(T, sets[3])
    for many in (batch, grouped):
        assert_allclose(many.params_[3], single.params_, rtol=1e-5)
        assert_allclose(many.stderr_[3], single.stderr_, rtol=1e-3)
    for sample in boot.samples_:
        assert_allowed(np.ravel(constraints), sample)
    with pytest.raises(ValueError, match="constraints do not go with shared"):
        skinv.GroupedInverter(single, 0, ["k"]).fit(table, sets.ravel())


@pytest.mark.parametrize("start", [[0.2, 0.2, 0.2], [0.9, 0.9, 0.9], None])
def test_a_linear_tie_can_rest_on_its_bound(start):
    def shares(t, a, b, c):
        return a * bell(t, 1, 1) + b * bell(t, 3, 1) + c * bell(t, 5, 1)

    y = shares(T, 0.7, 0.4, -0.05) + np.random.default_rng(0).normal(0, 0.01, 50)
    fit = NewtonInverter(shares, start, bounds=(0, 1), tied={"c": lambda a, b: 1 - a - b})
    fit.fit(T, y)
    total = LinearConstraint(np.ones(3), 1, 1)
    peer = by_slsqp(lambda p: np.sum((shares(T, *p) - y) ** 2), [0.3] * 3, total, [(0, 1)] * 3)
    assert_allclose(fit.params_, peer.x, atol=1e-6)
    assert fit.params_[2] == 0 and fit.at_bound_[2] and fit.stderr_[2] > 0
