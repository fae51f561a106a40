"""What the quick ways through a batch must not change: a set's answer, whatever is beside it."""

from functools import wraps

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import curve_fit
from scipy.special import expit

from skinv import BatchInverter, BootstrapCI, GaussianPrior, NewtonInverter
from skinv._core.trace import compiled_loop

X = np.linspace(0, 10, 40)
TRUTH = [2.0, 5.0, 1.2, 0.5]
pytestmark = pytest.mark.filterwarnings(
    "ignore::skinv.FitWarning", "ignore::sklearn.exceptions.ConvergenceWarning"
)


def peak(x, height, centre, width, floor):
    return height * np.exp(-0.5 * ((x - centre) / width) ** 2) + floor


def untraceable(model):
    return wraps(model)(lambda *given: np.asarray(model(*given)))


def simulate(count, noise, model=peak, truth=TRUTH, x=X):
    rng = np.random.default_rng(0)
    truths = np.multiply(truth, rng.uniform(0.85, 1.15, (count, len(truth))))
    clean = np.array([model(x, *own) for own in truths])
    return clean + noise * rng.normal(size=clean.shape)


@pytest.fixture
def compiling(monkeypatch):
    pytest.importorskip("numba")
    monkeypatch.setenv("SKINV_COMPILE", "always")


@pytest.mark.parametrize("count", [2, 3, 4, 5, 7, 8, 9, 300])
@pytest.mark.parametrize("options", [{}, {"bounds": {"floor": (0.5, 1)}}, {"max_iter": 5}])
def test_a_lane_keeps_nothing_of_its_last_set(compiling, count, options):
    sets = simulate(300, np.geomspace(1e-3, 0.4, 300)[:, None])
    sets[1::50, 3] = np.nan
    batch = BatchInverter(NewtonInverter(peak, TRUTH, **options), X)
    batch.fit(sets)
    params, converged = batch.params_, batch.converged_
    assert batch.evaluation_ == "compiled" and np.isnan(params[1::50]).all()
    rows = np.random.default_rng(count).permutation(300)[:count]
    assert_array_equal(batch.fit(sets[rows]).params_, params[rows])
    assert_array_equal(batch.converged_, converged[rows])


@pytest.mark.parametrize("tol", [1e-2, 1e-3])
def test_the_last_step_ends_at_the_misfit_that_is_reported(way, tol):
    sets = simulate(5000, 0.02) + 0.3 * (np.random.default_rng(1).random((5000, 40)) < 0.05)
    inner = NewtonInverter(peak, TRUTH, loss="soft_l1", loss_scale=0.002, tol=tol)
    fit = BatchInverter(inner, X).fit(sets)
    residual = sets - fit.inverse_transform(fit.params_)
    assert_allclose(fit.misfit_, 2 * 0.002 * (np.hypot(residual, 0.002) - 0.002).sum(1), 0.05)


def test_counts_whose_curve_touches_zero_stay_compiled(compiling):
    def decay(t, a, lifetime, floor):
        return a * np.exp(-t / lifetime) + floor

    sets = np.random.default_rng(0).poisson(decay(X, 30, 1.5, 0.05), (300, 40))
    fit = BatchInverter(NewtonInverter(decay, [30, 1.5, 0.3], loss="poisson"), X).fit(sets)
    assert (fit.inverse_transform(fit.params_)[:, -1] < 1e-9).any()
    assert fit.evaluation_ == "compiled"


@pytest.mark.parametrize("unit", [1e-15, 1, 1e15])
@pytest.mark.parametrize("loss", ["squared", "huber", "absolute"])
@pytest.mark.parametrize("faulty", [False, True])
def test_the_loop_is_checked_as_closely_in_any_units(compiling, monkeypatch, loss, unit, faulty):
    if faulty:
        monkeypatch.setitem(compiled_loop._TEMPLATES, "exp", "1.001 * exp({})")
    inner = NewtonInverter(peak, np.multiply(TRUTH, [unit, 1, 1, unit]), loss=loss)
    fit = BatchInverter(inner, X).fit(unit * simulate(20, 0.02))
    assert fit.evaluation_ == ("traced" if faulty else "compiled")


def test_an_error_of_the_compiler_is_not_put_down_to_the_data(compiling, monkeypatch):
    monkeypatch.setitem(compiled_loop._TEMPLATES, "exp", "exp({}, 'nonsense')")
    with pytest.raises(NotImplementedError, match="numba .* cannot compile.*SKINV_COMPILE"):
        BatchInverter(NewtonInverter(peak, TRUTH), X).fit(simulate(20, 0.02))


@pytest.mark.parametrize("mean", [1e-6, np.exp(-1), 1e6])
def test_resamples_of_a_density_whatever_the_sign_of_its_misfit(way, mean):
    whole = np.random.default_rng(0).geometric(0.3, 200)
    unit = mean / whole.mean()
    inner = NewtonInverter(lambda x, mean: np.exp(-x / mean) / mean, [2 * mean], loss="density")
    boot = BootstrapCI(inner, 300, random_state=0).fit(unit * whole)
    # Each estimate is the mean of its resample, and so that of 200 whole numbers.
    totals = 200 * boot.samples_ / unit
    assert_allclose(totals, totals.round(), atol=1e-3 * totals.std())
    assert_allclose(totals.std(), np.sqrt(200) * whole.std(), 0.1)


@pytest.mark.parametrize("count", [32, 33, 600])
@pytest.mark.parametrize("p0", [[2, 0.5, 0.4], None])
def test_a_trace_stands_in_for_a_model_that_takes_no_batches(way, count, p0):
    calls = []

    def both(x, a, k, c):
        calls.append(None)
        return np.column_stack([a * np.exp(-k * x) + c, a * (1 - np.exp(-k * x))])

    sets = simulate(count, 0.03, both, [2, 0.5, 0.4])
    calls.clear()
    fit = BatchInverter(NewtonInverter(both, p0), X).fit(sets)
    assert fit.evaluation_ == way and fit.trusted_.all()
    assert count < 600 or len(calls) < count
    for row in (0, -1):
        peer = curve_fit(lambda x, *p: both(x, *p).ravel(), X, sets[row].ravel(), [2, 0.5, 0.4])
        assert_allclose(fit.params_[row], peer[0], 1e-5)
        assert_allclose(fit.stderr_[row], np.sqrt(np.diag(peer[1])), 0.1)


def test_a_trace_that_stood_in_is_dropped_if_the_model_differs(way):
    def both(x, a, k):
        rate = k if not isinstance(k, float) or k < 0.52 else 2 * k - 0.52
        return np.column_stack([a * np.exp(-rate * x), a * rate * x])

    sets = simulate(100, 0, both, [2, 0.5])
    fit = BatchInverter(NewtonInverter(both, [2, 0.3]), X).fit(sets)
    assert_allclose([both(X, *params) for params in fit.params_], sets, atol=1e-6)


def far_peak(x, height, centre, width, floor):
    return peak(x + 1.7e9, height, centre, width, floor)


UNTRACEABLE = {
    "plain": (peak, TRUTH, {}),
    "bounds": (peak, TRUTH, {"bounds": {"floor": (0.5, 1)}}),
    "a prior": (peak, TRUTH, {"prior": GaussianPrior({"width": 1.1}, {"width": 0.01})}),
    "logarithms": (peak, TRUTH, {"log_params": ["width"]}),
    "a start at zero": (peak, [2, 5, 1.2, 0], {}),
    "a far origin": (far_peak, [2, 1.7e9 + 5, 1.2, 0.5], {}),
    "a high floor": (lambda x, a, b, c, d: peak(x, a, b, c, d - 1e6), [2, 5, 1.2, 1e6], {}),
    "float32": (lambda x, a, b, c, d: peak(x, a, b, c, d).astype("f4"), TRUTH, {}),
    "rounding": (lambda x, a, b, c, d: peak(x, a, b, c, d).round(9), TRUTH, {}),
}


# Quick steps by differences begin at 20,000 values, and take 1875 such sets at a time.
@pytest.mark.parametrize("count", [499, 500, 1900])
@pytest.mark.parametrize("kind", UNTRACEABLE)
def test_a_batch_by_differences_has_the_answers_of_single_fits(kind, count):
    model, p0, options = UNTRACEABLE[kind]
    sets = simulate(count, 0.03)
    sigma = np.random.default_rng(1).uniform(0.03, 0.04, sets.shape)
    inner = NewtonInverter(untraceable(model), p0, **options)
    fit = BatchInverter(inner, X, sigma=sigma).fit(sets)
    assert fit.evaluation_ == "batched" and fit.converged_.all()
    for row in (0, 1, 2, 3, -1):
        inner.fit(X, sets[row], sigma=sigma[row])
        assert (np.abs(fit.params_[row] - inner.params_) < 2e-3 * inner.stderr_).all()
        assert_allclose(fit.stderr_[row], inner.stderr_, 2e-3)


def test_a_batch_by_differences_solves_nearly_singular_sets():
    def polynomial(x, a, b, c, d, e):
        return np.asarray(a + x * (b + x * (c + x * (d + x * e))))

    x = X + 30
    sets = simulate(600, 0.01, polynomial, [1, 0.1, 1e-2, 1e-3, 1e-4], x)
    fit = BatchInverter(NewtonInverter(polynomial, np.full(5, 1e-3)), x).fit(sets)
    exact = np.linalg.lstsq(np.vander(x - 35, 5), sets.T, rcond=None)[1]
    assert_allclose(fit.misfit_, exact, 1e-6)


@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_only_the_sets_with_a_line_that_the_model_lacks_are_doubted(way, loss):
    x = np.linspace(0, 10, 200)[::-1]
    clean = 100 * peak(x, *TRUTH) + np.zeros((300, 1))
    clean[::100] += peak(x, 120, 9, 0.15, 0)
    sets = np.random.default_rng(0).poisson(clean)
    weight = 1 / clean[1] if loss == "squared" else None
    inner = NewtonInverter(peak, [200, 5, 1.2, 50], loss=loss)
    fit = BatchInverter(inner, x, sample_weight=weight).fit(sets)
    assert np.flatnonzero(~fit.trusted_).tolist() == [0, 100, 200]


def test_a_batch_by_differences_converges_where_single_fits_do():
    def arrhenius(kelvin, factor, energy):
        return np.asarray(factor * np.exp(-energy / (8.314 * kelvin)))

    kelvin, rng = np.linspace(300, 340, 5), np.random.default_rng(0)
    clean = arrhenius(kelvin, *rng.uniform([1e9, 5e4], [1e10, 8e4], (4000, 2)).T[:, :, None])
    sets = clean * rng.normal(1, 0.03, clean.shape)
    batch = BatchInverter(NewtonInverter(arrhenius, [3e9, 6e4]), kelvin, sigma=0.03 * clean)
    assert batch.fit(sets).converged_.all()


@pytest.mark.parametrize("loss", ["huber", "absolute"])
def test_a_set_with_uneven_noise_leaves_the_robust_errors_of_the_others(way, loss):
    def both(x, a, k):
        return np.stack([a * np.exp(-k * x), a * (1 - np.exp(-k * x))], axis=-1)

    sets = simulate(12, 0.02, both, [2, 0.5])
    sets[0, :, 1] += np.random.default_rng(1).normal(0, 0.3, len(X))
    inner = NewtonInverter(both, [2, 0.5], loss=loss)
    fit = BatchInverter(inner, X).fit(sets)
    assert_allclose(fit.stderr_, [inner.fit(X, y).stderr_ for y in sets], 5e-3)


@pytest.mark.parametrize("p0", [[8, 2], None])
def test_no_separated_set_is_trusted_and_the_others_are(way, p0):
    def response(dose, median, slope):
        return expit(slope * np.log(dose / median))

    dose, rng = 2.0 ** np.arange(7), np.random.default_rng(0)
    truth = rng.uniform([3, 1], [20, 4], (2000, 2)).T[:, :, None]
    sets = rng.binomial(10, response(dose, *truth)) / 10
    is_separated = (((sets > 0) & (sets < 1)).sum(axis=1) <= 1) & (np.diff(sets) >= 0).all(axis=1)
    inner = NewtonInverter(response, p0, loss="binomial")
    fit = BatchInverter(inner, dose, sample_weight=np.full(7, 10)).fit(sets)
    assert is_separated.sum() > 50 and not fit.trusted_[is_separated].any()
    assert fit.trusted_[~is_separated].mean() > 0.99


@pytest.mark.parametrize("loss", ["squared", "huber", "cauchy", "absolute"])
@pytest.mark.parametrize("sigma", [None, 0.02])
@pytest.mark.parametrize("unit", [1e-18, 1, 1e18])
@pytest.mark.slow
def test_gaps_leave_each_set_its_single_fit_in_any_units(way, loss, sigma, unit):
    rng = np.random.default_rng(0)
    sets = simulate(40, 0.02) + 0.5 * (rng.random((40, len(X))) < 0.05)
    sets = np.ma.array(unit * sets, mask=rng.random(sets.shape) < 0.1)
    single = NewtonInverter(peak, np.multiply(TRUTH, [unit, 1, 1, unit]), loss=loss)
    given = {"sigma": 10 * unit * sigma} if sigma else {}
    batch = BatchInverter(single, X, **given).fit(sets)
    for row in range(4):
        single.fit(X, sets[row], **given)
        assert (np.abs(batch.params_[row] - single.params_) < 0.01 * single.stderr_).all()
        assert_allclose(batch.stderr_[row], single.stderr_, rtol=0.01)


@pytest.mark.parametrize("model", [peak, untraceable(peak)])
@pytest.mark.parametrize("sigma", [None, 0.2])
@pytest.mark.parametrize(
    "options",
    [{}, {"log_params": ["width"]}, {"fixed": {"floor": 0.5}}, {"tied": {"floor": "width"}}],
)
@pytest.mark.slow
def test_a_batch_with_a_prior_has_the_errors_of_single_fits(way, model, sigma, options):
    sets = simulate(600, 0.2)
    prior = GaussianPrior({"width": 1.2, "floor": 0.5}, {"width": 0.05, "floor": 0.1})
    single = NewtonInverter(model, TRUTH, prior=prior, **options)
    batch = BatchInverter(single, X, sigma=sigma).fit(sets)
    for row in range(3):
        single.fit(X, sets[row], sigma=sigma)
        assert_allclose(batch.params_[row], single.params_, rtol=1e-5)
        assert_allclose(batch.stderr_[row], single.stderr_, rtol=1e-4)
        assert_allclose(batch.misfit_[row], single.misfit_, rtol=1e-6)
        assert_allclose(batch.conf_int()[row], single.conf_int(), rtol=1e-5)
        assert_allclose(batch.dof_[row], single.dof_, atol=1e-4)
