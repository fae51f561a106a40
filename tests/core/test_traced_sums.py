"""Batches by traced and compiled normal equations, against single fits by finite differences."""

import threading
from functools import wraps

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares, linprog

from skinv import BatchInverter, GaussianPrior, GroupedInverter, NewtonInverter
from skinv._core.trace.program import PointLayout, Program
from skinv._core.trace.recording import Trace

X = np.linspace(0.1, 4, 30)
START = [0.55, 1.2, 0.25]
# Not a multiple of the lanes.
N_SETS = 700 + 3
pytestmark = pytest.mark.filterwarnings("ignore::skinv.FitWarning")


def decay(x, a, k, c):
    return a * np.exp(-k * x) + c


def two_responses(x, a, k, c):
    return np.column_stack([decay(x, a, k, c), c + 0.1 * a * k * x])


def circuit(x, a, k, c):
    return c + a / (1 + (1j * x / k) ** 0.9)


def by_differences(model):
    return wraps(model)(lambda *given: np.asarray(model(*given)))


def simulate(model=decay, loss="squared", count=N_SETS):
    rng = np.random.default_rng(0)
    truths = np.multiply([0.6, 1, 0.2], rng.uniform(0.8, 1.2, (count, 3)))
    clean = np.array([model(X, *truth) for truth in truths])
    if loss == "poisson":
        return rng.poisson(300 * clean) / 300
    if loss == "binomial":
        return rng.binomial(300, clean) / 300
    noise = rng.normal(0, 0.02, (2, *clean.shape))
    return clean + noise[0] + (1j * noise[1] if np.iscomplexobj(clean) else 0)


def assert_as_single_fits(way, model, sets, options, within=1e-4, **given):
    batch = BatchInverter(NewtonInverter(model, START, **options), X, **given).fit(sets)
    assert batch.evaluation_ == way and batch.converged_.mean() > 0.99
    for row in (0, 1, 2, len(sets) - 1):
        single = NewtonInverter(by_differences(model), START, **options).fit(X, sets[row], **given)
        assert (np.abs(batch.params_[row] - single.params_) <= within * single.stderr_).all()
        assert_allclose(batch.stderr_[row], single.stderr_, rtol=10 * within)
        assert_allclose(batch.misfit_[row], single.misfit_, rtol=within)


FEATURES = {
    "plain": {},
    "bounds": {"bounds": {"c": (0.2, 1), "k": (0, 1.25)}},
    "logarithms": {"log_params": ["k"]},
    "a prior": {"prior": GaussianPrior({"k": 1.1}, {"k": 0.01}, log=True)},
    "a tie": {"tied": {"c": lambda a, k: a / (2 + k)}},
}


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("loss", ["squared", "poisson", "binomial", "huber", "soft_l1", "cauchy"])
@pytest.mark.slow
def test_each_loss_with_each_feature_and_with_weights_and_masks(way, loss, feature):
    sets = np.ma.array(simulate(loss=loss), mask=False)
    sets[1, 3:6] = np.ma.masked
    options = {"loss": loss} | FEATURES[feature]
    if loss in ("huber", "soft_l1", "cauchy"):
        options["loss_scale"] = 0.5
    weight = np.full(30, 300) if loss in ("poisson", "binomial") else np.linspace(1000, 3000, 30)
    assert_as_single_fits(way, decay, sets, options, sample_weight=weight)


@pytest.mark.parametrize("loss", ["huber", "absolute"])
def test_the_automatic_scale_and_absolute_deviations(way, loss):
    assert_as_single_fits(way, decay, simulate(), {"loss": loss}, within=2e-3)


@pytest.mark.parametrize("model", [two_responses, circuit])
def test_several_responses_and_complex_data(way, model):
    assert_as_single_fits(way, model, simulate(model), {})


@pytest.mark.parametrize("noise_model", ["correlated", "auto"])
def test_fitted_noise(way, noise_model):
    sets = simulate(count=40)
    sets += np.random.default_rng(1).normal(0, 0.02, sets.shape).cumsum(axis=1)
    assert_as_single_fits(way, decay, sets, {"noise_model": noise_model}, 2e-3, sigma=None)


def test_counts_that_are_mostly_zero(way):
    sets = np.random.default_rng(0).poisson(decay(X, 6, 2, 0.05), (N_SETS, 30))
    assert_as_single_fits(way, decay, sets, {"loss": "poisson", "bounds": (0, None)}, 1e-3)


def test_groups_of_complex_data(way):
    sets = simulate(circuit, count=20)
    table = np.c_[np.tile(X, 20), np.arange(20).repeat(30)]
    grouped = GroupedInverter(NewtonInverter(circuit, START), by=1).fit(table, sets.ravel())
    assert_allclose(
        grouped.params_[7], NewtonInverter(circuit, START).fit(X, sets[7]).params_, 1e-6
    )


@pytest.mark.parametrize(
    "function",
    [
        np.exp,
        np.log,
        np.sqrt,
        np.tanh,
        np.conj,
        np.abs,
        np.real,
        np.imag,
        lambda z: z**-3,
        lambda z: 2**z,
    ],
)
def test_complex_functions_and_their_slopes(function):
    def model(p):
        return 1j * function(p[0] * X - 0.3 + 1j * (X - 2) / p[1])

    trace, point = Trace.record(model, 2, len(X), 2), np.array([0.7, 1.3])
    found = Program([trace.value, *trace.slopes], PointLayout()).values(point[:, None], None)
    slopes = [(model(point + step) - model(point - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    assert_allclose(found[:, 0].view(complex), [model(point), *slopes], rtol=1e-7, atol=1e-8)


def test_a_tie_that_cannot_be_traced_or_is_traced_wrongly(way):
    for tie in (
        lambda a: float(a) / 3,
        lambda a: a / (3 if isinstance(a, np.ndarray | float) else 2),
    ):
        fit = BatchInverter(NewtonInverter(decay, START, tied={"c": tie}), X).fit(simulate())
        single = NewtonInverter(lambda x, a, k: decay(x, a, k, a / 3), START[:2])
        assert_allclose(fit.params_[5, :2], single.fit(X, simulate()[5]).params_, 1e-6)


@pytest.mark.parametrize("count", [1999, 2000])
def test_learnt_starts_serve_sets_of_all_sizes_and_the_odd_one_out(way, count):
    def peak(x, height, centre, width, floor):
        return height * np.exp(-0.5 * ((x - centre) / width) ** 2) + floor

    rng = np.random.default_rng(0)
    size = 10 ** rng.uniform(0, 3, count)
    truth = np.array([size, rng.uniform(0.8, 2, count), rng.uniform(0.2, 0.4, count), size / 4])
    truth[:, -1] = -5, 3.5, 0.15, 1
    clean = peak(X, *truth[:, :, None])
    sets = clean + 0.02 * truth[0, :, None] * rng.normal(size=clean.shape)
    fit = BatchInverter(NewtonInverter(peak), X).fit(sets)
    assert (fit.misfit_ <= np.sum((sets - clean) ** 2, axis=1)).all()


@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_threads_give_the_same_numbers_and_never_share_the_model(monkeypatch, loss):
    pytest.importorskip("numba")
    monkeypatch.setenv("SKINV_COMPILE", "always")
    monkeypatch.setattr("skinv._nonlinear.many.engine.VALUES_PER_TASK", 3000)
    monkeypatch.setattr("skinv._core.model.forward._LEAST_COMPILED_VALUES", 3000)
    inside, threads = threading.Lock(), set()

    def model(x, a, k, c):
        threads.add(threading.get_ident())
        assert inside.acquire(blocking=False)
        try:
            return decay(x, a, k, c)
        finally:
            inside.release()

    inner = NewtonInverter(model, START, loss=loss)
    one, two = (BatchInverter(inner, X, n_jobs=n) for n in (1, 2))
    assert_array_equal(one.fit(simulate()).params_, two.fit(simulate()).params_)
    assert_array_equal(one.stderr_, two.stderr_)
    assert len(threads) > 1


@pytest.mark.parametrize("count", [1999, 2500])
def test_no_set_of_a_batch_stays_on_a_far_alias(count):
    def ringing(t, a, frequency, lifetime, floor):
        return a * np.cos(2 * np.pi * frequency * t) * np.exp(-t / lifetime) + floor

    t, rng = np.linspace(0, 2e-6, 80), np.random.default_rng(6)
    truth = np.array([[0.5], [5e6], [1.5e-6], [0.5]]) * rng.uniform(0.8, 1.25, (4, 2500))
    sets = ringing(t, *truth[:, :, None]) + 0.04 * rng.normal(size=(2500, 80))
    fit = BatchInverter(NewtonInverter(ringing), t).fit(sets[:count])
    assert_allclose(fit.params_[:, 1], truth[1, :count], rtol=0.05)


# A compiled kernel takes 16 points at a time in the loop, and 128 elsewhere.
@pytest.mark.parametrize("length", [5, 15, 16, 17, 127, 128, 129, 257])
def test_every_point_counts_once_on_both_sides_of_a_block(way, length):
    x, rng = np.linspace(0.1, 4, length), np.random.default_rng(length)
    sets = decay(x, *START) + rng.normal(0, 0.002, (30_000 // length, length))
    fit = BatchInverter(NewtonInverter(decay, START, loss="soft_l1", loss_scale=0.002), x).fit(sets)
    assert fit.evaluation_ == way
    for row in (0, -1):
        peer = least_squares(
            lambda p, y=sets[row]: decay(x, *p) - y,
            START,
            loss="soft_l1",
            f_scale=0.002,
            **dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15),
        )
        single = NewtonInverter(by_differences(decay), peer.x, loss="soft_l1", loss_scale=0.002)
        assert (np.abs(fit.params_[row] - peer.x) < 1e-3 * fit.stderr_[row]).all()
        assert_allclose(fit.misfit_[row], 2 * peer.cost, rtol=1e-7)
        assert_allclose(fit.stderr_[row], single.fit(x, sets[row]).stderr_, rtol=1e-3)


# Errors use compiled curves from 20,000 values on, and verdicts begin with a sample from 50,000.
@pytest.mark.parametrize("count", [666, 667, 1666, 1667])
@pytest.mark.parametrize("loss", ["squared", "poisson", "huber"])
def test_errors_and_verdicts_do_not_depend_on_the_size_of_the_batch(way, loss, count):
    sets = 300 * simulate(loss=loss, count=count)
    sets[0] = 150 + 100 * np.sin(3 * X)
    # The sample is every fifth datum, so here it is flat.
    sets[1] = np.where(np.arange(30) % 5, sets[0], 150)
    inner = NewtonInverter(decay, [165, 1.2, 75], loss=loss, bounds={"k": (0.5, 2)})
    many, few = (BatchInverter(inner, X).fit(some) for some in (sets, sets[:20]))
    assert not many.trusted_[:2].any() and many.trusted_[2:].mean() > 0.99
    assert_array_equal(many.message_[:20], few.message_)
    assert_allclose(many.stderr_[2:20], few.stderr_[2:], rtol=2e-3)


def test_compiled_curves_serve_ragged_groups(way):
    sets, kept = 300 * simulate(loss="poisson", count=1000), np.arange(30_000) % 29 > 0
    table = np.c_[np.tile(X, 1000), np.arange(1000).repeat(30)][kept]
    inner = NewtonInverter(decay, [165, 1.2, 75], loss="poisson")
    fit = GroupedInverter(inner, by=1).fit(table, sets.ravel()[kept])
    for group in (0, 7, 999):
        own = table[:, 1] == group
        inner.fit(table[own, 0], sets.ravel()[kept][own])
        assert_allclose(fit.params_[group], inner.params_, rtol=1e-5)
        assert_allclose(fit.stderr_[group], inner.stderr_, rtol=1e-4)


def test_a_shared_start_gives_what_starts_of_their_own_do(way):
    batch, sets = BatchInverter(NewtonInverter(decay, START), X), simulate()
    own = np.tile(START, (N_SETS, 1))
    own[-1] *= 1.01
    assert_allclose(batch.fit_transform(sets)[:-1], batch.fit_transform(sets, p0=own)[:-1], 1e-11)


def test_the_automatic_scale_is_near_that_of_least_absolute_deviations_from_any_start(way):
    rng = np.random.default_rng(0)
    design = np.vander(X, 3)
    sets = design @ START + 0.02 * rng.standard_t(2, (200, 30))
    inner = NewtonInverter(lambda x, a, b, c: a * x**2 + b * x + c, loss="huber")
    near, far = (
        BatchInverter(inner.set_params(p0=p0), X).fit(sets) for p0 in (START, [50, -9, 300])
    )
    assert (np.abs(near.params_ - far.params_) < 0.01 * near.stderr_).all()

    gaps = []
    for y, found, stderr in zip(sets[:30], near.params_, near.stderr_):
        # The multipliers of the dual problem are the fit by least absolute deviations.
        exact = -linprog(-y, A_eq=design.T, b_eq=np.zeros(3), bounds=(-1, 1)).eqlin.marginals
        # That fit passes through three of the data.
        scale = 1.4826 * np.median(np.sort(np.abs(y - design @ exact))[3:])
        peer = least_squares(lambda p, y=y: design @ p - y, exact, loss="huber", f_scale=scale)
        gaps.append((found - peer.x) / stderr)
    assert np.sqrt(np.mean(np.square(gaps))) < 0.03


@pytest.mark.parametrize("loss", ["squared", "poisson", "huber"])
def test_a_flat_set_leaves_the_rate_open_and_an_exact_zero_does_not(way, loss):
    sets = np.vstack([np.arange(1.0, 201)[:, None] + 0 * X, decay(X, 40, 1, 0)])
    fit = BatchInverter(NewtonInverter(decay, [50, 1.2, 5], loss=loss), X).fit(sets)
    assert not fit.trusted_[:-1].any() and np.isinf(fit.stderr_[:-1]).any(axis=1).all()
    assert fit.trusted_[-1]
    assert_allclose(fit.params_[-1], [40, 1, 0], atol=1e-6)
