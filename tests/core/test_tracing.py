"""Traced, compiled, batched and looped fits agree, and the trace's derivatives are right."""

import functools
import math
import os
import subprocess
import sys
import types
import warnings

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from public_data import NIST_MODELS, nist_nonlinear
from scipy import special
from scipy.optimize import curve_fit

import skinv
from skinv import BatchInverter, BootstrapCI, GroupedInverter, NewtonInverter
from skinv._core.trace import compiled_loop
from skinv._core.trace.graph import OPERATIONS
from skinv._core.trace.program import PointLayout, Program
from skinv._core.trace.recording import Trace
from skinv._core.trace.symbols import Symbol

X = np.linspace(0.1, 4, 30)


def peak(x, height, centre, width, floor):
    return height * np.exp(-0.5 * ((x - centre) / width) ** 2) + floor


def untraceable(model):
    return lambda x, a, b, c, d: np.asarray(model(x, a, b, c, d))


TRUTH = np.array([2.0, 2.0, 0.5, 0.3])
RNG = np.random.default_rng(0)
SETS = peak(X, *TRUTH[:, None, None] * RNG.uniform(0.9, 1.1, (4, 300, 1))) + RNG.normal(
    0, 0.05, (300, 30)
)


@pytest.fixture(autouse=True)
def no_loop_unasked(monkeypatch):
    monkeypatch.setenv("SKINV_COMPILE", "never")


def record(model, size, x=X):
    return Trace.record(lambda params: model(x, *params), size, len(x))


def check_slopes(model, params, trace, tolerance=1e-6):
    program = Program([trace.value, *trace.slopes], PointLayout())
    value, *slopes = program.values(params[:, None], None)[:, 0]
    assert_allclose(value, model(X, *params), 1e-10, 1e-12)
    for step, slope in zip(1e-6 * np.eye(len(params)), slopes):
        measured = (model(X, *(params + step)) - model(X, *(params - step))) / 2e-6
        assert_allclose(slope, measured, tolerance, tolerance * (1 + np.abs(value).max()))


@pytest.mark.parametrize("name", sorted(set(OPERATIONS) - {"where", "psi"}))
def test_each_operation_has_its_derivative(name):
    function = OPERATIONS[name]

    def model(x, a, b):
        first = a * x / 5 + 0.013 + (name == "arccosh")
        return function(*[first, b + 0.1 * x][: function.nin]) * a

    check_slopes(model, np.array([0.9, 0.31]), record(model, 2))


LEAVES = st.sampled_from(
    [lambda x, m: x, lambda x, m: 0.7, *(lambda x, m, k=k: m[k] for k in range(3))]
)
UNARY = [np.sin, np.tanh, np.negative, np.square, special.expit, special.erf, np.arctan]
UNARY += [lambda u: np.exp(-(u**2)), lambda u: np.log(1.5 + u * u), lambda u: (1 + u * u) ** -1.5]
BINARY = [
    np.add,
    np.subtract,
    np.multiply,
    lambda u, v: u / (2 + v * v),
    lambda u, v: (1 + u * u) ** np.cos(v),
]
BINARY += [lambda u, v: np.where(X > 2, u, v)]


def _grow(parts):
    unary = st.builds(lambda f, u: lambda x, m: f(u(x, m)), st.sampled_from(UNARY), parts)
    return unary | st.builds(
        lambda f, u, v: lambda x, m: f(u(x, m), v(x, m)), st.sampled_from(BINARY), parts, parts
    )


EXPRESSIONS = st.recursive(LEAVES, _grow, max_leaves=8)


@settings(max_examples=100, deadline=None, derandomize=True)
@given(EXPRESSIONS)
def test_random_expressions_have_right_slopes(expression):
    def model(x, *m):
        return expression(x, m) + m[0] * x

    params, trace = np.array([0.6, -0.4, 1.1]), record(model, 3)
    check_slopes(model, params, trace, 1e-5)


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=8, deadline=None, derandomize=True)
@given(EXPRESSIONS)
def test_all_ways_fit_random_expressions_alike(expression):
    def model(x, a, b, c, d):
        return d * np.exp(-a * x) + b * np.cos(c * x) + 0.1 * np.tanh(expression(x, (a, b, c)))

    truth = [0.8, 0.5, 3.0, 2.0]
    sets = model(X, *truth) + np.random.default_rng(0).normal(0, 0.01, (3, 30))
    looped = BatchInverter(NewtonInverter(model, truth, vectorized=False), X).fit(sets)
    assume(looped.trusted_.all())
    with pytest.MonkeyPatch.context() as patch:
        for form, wish, way in [
            (untraceable(model), "never", "batched"),
            (model, "never", "traced"),
            (model, "always", "compiled"),
        ]:
            patch.setenv("SKINV_COMPILE", wish)
            fit = BatchInverter(NewtonInverter(form, truth), X).fit(sets)
            assert (fit.evaluation_, looped.evaluation_) == (way, "looped")
            assert (np.abs(fit.params_ - looped.params_) < 1e-4 * looped.stderr_).all()
            assert_allclose(fit.stderr_, looped.stderr_, 1e-4)


@pytest.mark.parametrize(
    ("name", "wish"),
    [
        *((name, "never") for name in NIST_MODELS),
        *((name, "always") for name in ("Misra1a", "Bennett5", "Rat43")),
    ],
)
def test_nist_in_a_batch(name, wish, monkeypatch):
    monkeypatch.setenv("SKINV_COMPILE", wish)
    problem = nist_nonlinear(name)
    fit = BatchInverter(NewtonInverter(problem.model, problem.starts[1]), problem.X).fit(
        [problem.y] * 2
    )
    assert fit.evaluation_ == ("traced" if wish == "never" else "compiled")
    assert_allclose(fit.params_[1], problem.params, 2e-6)


def compiled_mean(trace, params):
    program = Program([trace.value.dot(trace.value.like(0.5))], PointLayout())
    loop = compiled_loop.CompiledLoop.of(program, compiled_loop.source_of(program))
    return loop.sums(params, program.sources(None, (), None))[0]


def test_a_loops_functions_are_accurate():
    x = np.r_[-np.geomspace(1e-12, 700, 300), 0, np.geomspace(1e-300, 700, 900), np.inf, np.nan]
    for function in (np.exp, np.log, np.tanh):
        trace = record(lambda x, a, f=function: f(a * x), 1, np.ones(2))
        with np.errstate(all="ignore"):
            assert_allclose(compiled_mean(trace, x[None]), function(x), 5e-15)


@pytest.mark.parametrize("function", [np.sin, np.cos])
def test_a_loops_waves_are_accurate_or_else_not_a_number(function):
    trace = record(lambda x, a: function(a * x), 1, np.ones(2))
    x = np.r_[0, np.geomspace(1e-300, 4e8, 3000), np.arange(400) * np.pi / 4]
    x = np.r_[x, -x]
    assert_allclose(compiled_mean(trace, x[None]), function(x), 1e-15, 1e-25)
    assert np.isnan(compiled_mean(trace, np.array([[5e8, -1e20, np.inf, np.nan]]))).all()


@pytest.mark.parametrize("wish", ["never", "always"])
def test_weights_logs_fixed_values_resamples_and_groups(wish, monkeypatch):
    monkeypatch.setenv("SKINV_COMPILE", wish)
    way, sigma = "traced" if wish == "never" else "compiled", np.linspace(0.05, 0.1, 30)
    given = {"p0": TRUTH, "log_params": [2], "fixed": {3: 0.3}}
    ours, plain = NewtonInverter(peak, **given), NewtonInverter(untraceable(peak), **given)
    kept = np.random.default_rng(1).random(SETS[:20].size) < 0.8
    table = np.c_[np.tile(X, 20), np.arange(20).repeat(30)][kept]
    for fit, result in [
        (
            lambda inner: BatchInverter(inner, X, sigma).fit(np.ma.masked_greater(SETS, 2.3)),
            "params_",
        ),
        (lambda inner: BootstrapCI(inner, 50, random_state=0).fit(X, SETS[0]), "samples_"),
        (lambda inner: GroupedInverter(inner, 1).fit(table, SETS[:20].ravel()[kept]), "stderr_"),
    ]:
        traced, batched = fit(ours), fit(plain)
        assert (traced.evaluation_, batched.evaluation_) == (way, "batched")
        assert_allclose(getattr(traced, result), getattr(batched, result), 2e-5)


def switching(x, a, b):
    return a * np.exp(-b * x) if b > 0 else a + 0 * x


def lying(x, a, b):
    return a * np.exp(-b * x * (1 if isinstance(b, float | np.ndarray) else 2))


def in_place(x, a, b):
    total = np.zeros_like(x)
    np.add(total, a * np.exp(-b * x), out=total)
    return total


@pytest.mark.parametrize(
    ("model", "way"),
    [
        (switching, "looped"),
        (lambda x, a, b: a * np.exp(-x) ** math.fabs(b), "looped"),
        (lying, "batched"),
        (in_place, "looped"),
        (lambda x, a, b: a * np.exp(-b * np.cumsum(np.diff(x, prepend=0))), "traced"),
        (lambda x, m: np.exp(np.c_[1 + 0 * x, -x] @ np.r_[np.log(m[0]), m[1]]), "looped"),
        (lambda x, m: m[0] * np.exp(np.c_[-x] @ m[1:]), "traced"),
        (skinv.models.Exponential(), "traced"),
    ],
)
def test_what_cannot_be_followed_takes_another_way(model, way):
    fit = BatchInverter(NewtonInverter(model, [1, 1]), X).fit([2 * np.exp(-0.7 * X)] * 2)
    assert fit.evaluation_ == way
    assert_allclose(fit.params_, [[2, 0.7]] * 2)


@pytest.mark.parametrize(
    "model",
    [
        lambda x, a, b: a * x**b,
        lambda x, a, b: 1 / (1 + (x / a) ** b),
        lambda x, a, b: 1 / (1 + (a / x) ** b),
        lambda x, a, b: np.where(x > a, np.sqrt(x - a) * b, 0),
        lambda x, a, b: np.sqrt(a * x + b * x**2),
        lambda x, a, b: b * np.clip(x, 0, a),
    ],
)
def test_where_a_slope_is_not_finite(model):
    x = np.linspace(0, 4, 21)
    with np.errstate(all="ignore"):
        data = model(x, 1.5, 0.7) + np.random.default_rng(0).normal(0, 0.003, 21)
        best, covariance = curve_fit(model, x, data, [1.45, 0.8], xtol=1e-13, ftol=1e-13)
    fit = BatchInverter(NewtonInverter(model, [1.45, 0.8]), x).fit([data] * 2)
    assert_allclose([fit.params_[0], fit.stderr_[0]], [best, np.sqrt(np.diag(covariance))], 1e-5)


def test_a_model_is_traced_afresh():
    shift = [0.0]
    batch = BatchInverter(NewtonInverter(lambda x, a: a * x + shift[0], [1]), X)
    for shift[0] in (0.0, 5.0):
        assert_allclose(batch.fit([2 * X + shift[0]] * 2).params_, 2)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_noisy_sets_end_as_well_as_a_loop():
    sets = SETS + np.random.default_rng(1).normal(0, 0.4, SETS.shape)
    fit = BatchInverter(NewtonInverter(peak, TRUTH), X).fit(sets)
    theirs = [
        np.sum((peak(X, *curve_fit(peak, X, row, TRUTH, maxfev=9999)[0]) - row) ** 2)
        for row in sets
    ]
    assert (
        fit.trusted_.mean() > 0.98 and np.mean(fit.misfit_ <= np.multiply(theirs, 1 + 1e-7)) > 0.99
    )


def test_one_long_fit_is_traced():
    x = np.linspace(0, 4, 50_001)
    data = peak(x, *TRUTH) + np.random.default_rng(0).normal(0, 0.05, len(x))
    fit, (best, covariance) = (
        NewtonInverter(peak, 1.2 * TRUTH).fit(x, data),
        curve_fit(peak, x, data, TRUTH),
    )
    assert fit.evaluation_ == "traced" and len(fit.history_) == fit.n_iter_ + 1
    assert_allclose([fit.params_, fit.stderr_], [best, np.sqrt(np.diag(covariance))], 1e-5)


def test_a_chain_gains_a_loop_once_it_has_worked_enough(monkeypatch):
    sampler = skinv.MetropolisInverter(peak, TRUTH, n_chains=32, max_iter=1000, random_state=0)
    monkeypatch.setenv("SKINV_COMPILE", "always")
    monkeypatch.setattr("skinv._nonlinear.problem.calculus._LEAST_COST_VALUES", 10_000)
    calls, sums = [], compiled_loop.CompiledLoop.sums
    monkeypatch.setattr(
        compiled_loop.CompiledLoop, "sums", lambda *given: calls.append(1) or sums(*given)
    )
    wald = NewtonInverter(peak, TRUTH).fit(X, SETS[0])
    assert_allclose(sampler.fit(X, SETS[0]).stderr_, wald.stderr_, 0.2)
    assert len(calls) > 30


def test_numba_is_imported_only_for_much_work(monkeypatch):
    monkeypatch.delenv("SKINV_COMPILE")
    program = """
import sys, numpy as np, skinv
x = np.linspace(0, 1, 400)
inner = skinv.NewtonInverter(lambda x, secret: np.exp(secret * x * 0.4321), [1])
batch = skinv.BatchInverter(inner, x)
print(batch.fit(np.tile(np.exp(x), (500, 1))).evaluation_, "numba" in sys.modules)
print(batch.fit(np.broadcast_to(np.exp(x), (31_000, 400))).evaluation_)
sources = skinv._core.trace.compiled_loop._kernels
print(any(word in source for source, _ in sources for word in ("secret", "4321")))
"""
    found = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert found.stdout.split() == ["traced", "False", "compiled", "False"]


@pytest.mark.parametrize(
    "bend", [np.abs, np.square, lambda k: np.maximum(0, k), lambda k: np.sqrt(k * k)]
)
def test_a_start_on_a_corner_fares_as_in_a_loop(bend):
    sets = 2 * np.exp(-X) + 0.3 + np.random.default_rng(0).normal(0, 0.03, (3, 30))
    traced, looped = (
        BatchInverter(
            NewtonInverter(
                lambda x, a, k, c: a * np.exp(-bend(k) * x) + c, [1, 0, 0], vectorized=way
            ),
            X,
        )
        for way in ("auto", False)
    )
    with warnings.catch_warnings(action="ignore"):
        assert (traced.fit(sets).misfit_ <= looped.fit(sets).misfit_ * (1 + 1e-6)).all()


def test_a_loops_power_is_numpys():
    bases = [-np.inf, -3, -1, -0.2, 0, 1e-310, 0.2, 1, 3, np.inf, np.nan]
    pairs = np.array(np.meshgrid(bases, [-11, -10, 0, 0.3, 10, 11, np.nan])).reshape(2, -1)
    pairs = pairs[:, (pairs[0] > -np.inf) | (pairs[1] != 0.3)]
    trace = record(lambda x, a, b: (a * x) ** b, 2, np.ones(2))
    with np.errstate(all="ignore"):
        assert_allclose(compiled_mean(trace, pairs), np.power(*pairs), 1e-13)


@pytest.mark.parametrize("faulty", [False, True])
def test_a_loop_is_used_only_if_it_gives_the_models_misfit(faulty, monkeypatch):
    def beam(x, height, centre, width):
        u = ((x - centre) / width) ** 10
        return np.where(u < 1, height * (1 - u), 0)

    monkeypatch.setenv("SKINV_COMPILE", "always")
    if faulty:
        monkeypatch.setitem(compiled_loop._TEMPLATES, "power", "exp({1} * log({0}))")
    fit = BatchInverter(NewtonInverter(beam, [2.1, 2.02, 1.52]), X).fit([beam(X, 2, 2, 1.5)] * 60)
    assert fit.evaluation_ == ("traced" if faulty else "compiled")
    assert_allclose(fit.params_, [[2, 2, 1.5]] * 60)


def test_a_chain_does_not_use_a_faulty_loop(monkeypatch):
    sampler = skinv.MetropolisInverter(peak, TRUTH, n_chains=32, max_iter=300, random_state=0)
    monkeypatch.setattr("skinv._nonlinear.problem.calculus._LEAST_COST_VALUES", 10_000)
    with warnings.catch_warnings(action="ignore"):
        expected = sampler.fit(X, SETS[0]).params_
        monkeypatch.setenv("SKINV_COMPILE", "always")
        monkeypatch.setitem(compiled_loop._TEMPLATES, "exp", "1.1 * exp({})")
        assert_allclose(sampler.fit(X, SETS[0]).params_, expected, 1e-6)


def test_numba_may_be_switched_off():
    program = """
import numpy as np, skinv
x = np.linspace(0, 4, 40)
inner = skinv.NewtonInverter(lambda x, k: np.exp(-k * x), [2])
fit = skinv.BatchInverter(inner, x).fit([np.exp(-x)] * 3)
print(fit.evaluation_, np.allclose(fit.params_, 1))
"""
    switches = os.environ | {"NUMBA_DISABLE_JIT": "1", "SKINV_COMPILE": "always"}
    found = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True, env=switches
    )
    assert found.stdout.split() == ["traced", "True"]


def accumulated(x, a, b):
    total = np.zeros_like(x)
    total += a * x
    total *= np.exp(-b * x)
    return total


def changed_under_another_name(x, a, b):
    y = a * x
    alias, kept = y, y.copy()
    y *= np.exp(-b * x)
    np.sin(y, out=y)
    return alias + kept


def number_changed(x, a, b):
    first = a
    a += b
    return first * x + a


def added_by_a_helper(x, a, b):
    def add(total, term):
        total += term

    total = np.ones_like(x)
    add(total, b * x)
    return a * total


def read_through_a_view(x, a, b):
    total = np.ones_like(x)
    view = total[:]
    total += b * x
    return a * (2 * view) + total


@pytest.mark.parametrize("model", [accumulated, changed_under_another_name, number_changed])
def test_operations_in_place_are_followed(model):
    check_slopes(model, np.array([0.9, 0.31]), record(model, 2))


@pytest.mark.parametrize("model", [added_by_a_helper, read_through_a_view])
def test_a_write_that_cannot_be_followed_is_declined(model):
    assert record(model, 2) is None


LAST = None


class Keeper:
    """Its model keeps what it was given and what it found, in every kind of place."""

    __slots__ = ("__dict__", "slot")
    latest = None

    def __init__(self):
        self.out, self.log, self.cache = np.zeros(len(X)), [], {}
        self.nested = types.SimpleNamespace(pair=[None, None])

    def model(self, x, a, b):
        global LAST
        self.out[:] = 0
        self.out += a * np.exp(-b * x)
        self.log.append((a, b))
        self.cache[repr(a)] = self.slot = self.nested.pair[1] = Keeper.latest = LAST = b
        setattr(self, f"new_{type(b).__name__}", b)
        return self.out


@pytest.mark.parametrize("wrap", [lambda f: f, functools.partial, skinv.models.Model])
def test_no_symbol_stays_in_the_models_objects(wrap):
    keeper = Keeper()
    buffer, model = keeper.out, wrap(keeper.model)
    model(X, 1.0, 2.0)
    assert record(model, 2) is not None
    assert keeper.out is buffer and np.isfinite(buffer).all()
    assert (keeper.log, keeper.cache, keeper.nested.pair) == ([(1, 2)], {"1.0": 2}, [None, 2])
    assert keeper.slot == Keeper.latest == LAST == 2 and not hasattr(keeper, "new_Symbol")
    fit = BatchInverter(NewtonInverter(model, [1, 1]), X).fit([2 * np.exp(-0.7 * X)] * 2)
    assert fit.evaluation_ == "traced" and keeper.out is buffer
    assert_allclose(fit.params_, [[2, 0.7]] * 2)
    assert not any(isinstance(a, Symbol) for a, _ in keeper.log)


def test_a_model_that_remembers_its_last_rate_never_meets_a_stand_in():
    last, curve = None, None

    def model(x, a, b):
        nonlocal last, curve
        changed, last = b != last, b
        if changed:
            curve = np.exp(-b * x)
        return a * curve

    fit = NewtonInverter(model, [1, 1]).fit(X, 2 * np.exp(-0.7 * X))
    assert fit.n_failures_ == 0 and isinstance(last, float)
    assert_allclose(fit.params_, [2, 0.7])
