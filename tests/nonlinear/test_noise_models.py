"""Fitted noise, against generalised least squares, simulations and R."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from public_data import r_table
from scipy import linalg, signal, stats

import skinv
from skinv import BatchInverter, BootstrapCI, FitWarning, GroupedInverter, NewtonInverter, compare

X = np.linspace(0, 5, 80)
TRUTH = np.array([100.0, 0.8, 4.0])
NOISES = ["white", "proportional", "root", "floor", "ar"]
KIND_OF = dict(zip(NOISES, ["white", "relative", "relative", "relative", "correlated"]))


def decay(t, a, k, c):
    return a * np.exp(-k * t) + c


def line(x, a, b):
    return a + b * x


def autoregressive(rng, shape, correlation=0.8):
    steps = rng.normal(size=shape)
    steps[..., 1:] *= np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], steps)


def std_of(noise, x=X):
    clean = decay(x, *TRUTH)
    sizes = {"proportional": 0.06 * clean, "root": 0.4 * clean**0.5}
    return (sizes | {"floor": np.hypot(0.5, 0.06 * clean)}).get(noise, 2 + 0 * x)


def draw(noise, count=None, seed=0, x=X):
    rng = np.random.default_rng(seed)
    shape = x.shape if count is None else (count, len(x))
    unit = autoregressive(rng, shape) if noise == "ar" else rng.normal(size=shape)
    return decay(x, *TRUTH) + std_of(noise, x) * unit


def auto(method=NewtonInverter, **settings):
    return method(decay, TRUTH, **{"noise_model": "auto"} | settings)


def exact_errors(noise, x=X):
    """Of generalised least squares with the true noise."""
    slopes = np.c_[np.exp(-0.8 * x), -100 * x * np.exp(-0.8 * x), np.ones(len(x))]
    slopes /= std_of(noise, x)[:, None]
    correlation = linalg.toeplitz((0.8 * (noise == "ar")) ** np.arange(len(x)))
    return np.sqrt(np.diag(np.linalg.inv(slopes.T @ np.linalg.solve(correlation, slopes))))


@pytest.mark.parametrize("noise", NOISES)
def test_intervals_hold_the_truth(noise):
    batch = BatchInverter(auto(), X).fit(draw(noise, 600))
    low, high = np.moveaxis(batch.conf_int(), -1, 0)
    holds = ((low < TRUTH) & (high > TRUTH)).mean(axis=0)
    assert (holds > 0.9).all()
    assert (holds < 0.985).all()
    assert np.mean(batch.noise_model_ == KIND_OF[noise]) > 0.9
    if noise == "white":
        assert (batch.stderr_.mean(axis=0) < 1.1 * exact_errors(noise)).all()


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("n_rows", [190, 210, 3000])
def test_errors_are_those_of_the_true_noise(noise, n_rows):
    x = np.linspace(0, 5, n_rows)
    fit = auto().fit(x, draw(noise, x=x))
    assert fit.noise_model_ == KIND_OF[noise]
    # Nine neighbours with a correlation of 0.8 are worth one independent datum.
    n_independent = n_rows / (9 if noise == "ar" else 1)
    assert_allclose(fit.stderr_, exact_errors(noise, x), rtol=3 / np.sqrt(n_independent))


@pytest.mark.parametrize("noise", ["floor", "ar"])
def test_the_fit_and_its_likelihood_follow_from_noise_params(noise):
    y = draw(noise)
    fit = NewtonInverter(lambda x, a, c: decay(x, a, 0.8, c), noise_model=KIND_OF[noise]).fit(X, y)
    found = fit.noise_params_
    if noise == "ar":
        covariance = found["level"] ** 2 * linalg.toeplitz(found["correlation"] ** np.arange(80))
    else:
        size = found["level"] * fit.predict(X) ** found["power"]
        covariance = np.diag(found["floor"] ** 2 + size**2)
    stated = NewtonInverter(fit.forward).fit(X, y, sigma=covariance)
    assert_allclose((fit.params_ - stated.params_) / fit.stderr_, 0, atol=0.03)
    likeliest = covariance * stated.misfit_ / 80
    exact = stats.multivariate_normal.logpdf(y, fit.predict(X), likeliest)
    assert fit.log_likelihood_ == pytest.approx(exact, abs=0.2)
    assert fit.aic_ == pytest.approx(2 * (4 if noise == "ar" else 5) - 2 * fit.log_likelihood_)
    assert_allclose(fit.conf_int(method="profile"), fit.conf_int(), rtol=1e-4)


@pytest.mark.parametrize("noise", NOISES)
def test_every_way_of_running_gives_the_same_fit(noise):
    sets = draw(noise, 14)
    sets = np.ma.array(sets, mask=np.random.default_rng(1).random(sets.shape) < 0.1)
    singles = [auto().fit(X, y) for y in sets[:3]]
    table = np.c_[np.repeat(np.arange(14), 80), np.tile(X, 14)]
    grouped = GroupedInverter(auto(), 0).fit(table, sets.ravel())
    looped = BatchInverter(auto(skinv.SimplexInverter), X).fit(sets[:3])
    for many in (BatchInverter(auto(), X).fit(sets), grouped, looped):
        for row, single in enumerate(singles):
            assert many.noise_model_[row] == single.noise_model_
            assert_allclose((many.params_[row] - single.params_) / single.stderr_, 0, atol=0.02)
            assert_allclose(many.stderr_[row], single.stderr_, rtol=0.01)
    band = grouped.predict_interval(table[:80], kind="prediction")
    assert_allclose(band, singles[0].predict_interval(X, kind="prediction"), atol=0.05)
    assert looped.aic_[0] == pytest.approx(singles[0].aic_, abs=0.05)


@pytest.mark.parametrize("noise", ["proportional", "ar"])
@pytest.mark.parametrize("resample", ["pairs", "residual", "wild", "parametric"])
def test_resamples_scatter_as_the_errors_say(noise, resample):
    boot = BootstrapCI(auto(), 200, resample, random_state=0).fit(X, draw(noise))
    assert boot.noise_model_ == KIND_OF[noise]
    assert_allclose(np.log(boot.stderr_ / exact_errors(noise)), 0, atol=np.log(1.6))
    half = np.diff(boot.predict_interval(X[[0, -1]], kind="prediction")).ravel() / 2
    assert_allclose(np.log(half / (2 * std_of(noise)[[0, -1]])), 0, atol=np.log(1.7))


@pytest.mark.parametrize("noise", ["white", "floor", "ar"])
def test_the_sampler_agrees_with_the_average_over_the_noise(noise):
    y = draw(noise)
    fit = auto().fit(X, y)
    sampler = auto(skinv.MetropolisInverter, max_iter=600, random_state=0).fit(X, y)
    assert sampler.noise_model_ == fit.noise_model_
    assert_allclose((sampler.params_ - fit.params_) / fit.stderr_, 0, atol=0.25)
    assert_allclose(sampler.stderr_, fit.stderr_, rtol=0.15)
    bands = [each.predict_interval(X[[0, -1]], kind="prediction") for each in (sampler, fit)]
    assert_allclose(*map(np.diff, bands), rtol=0.15)


def test_a_prediction_band_follows_relative_noise():
    x = np.linspace(0, 5, 2000)
    fit = pickle.loads(pickle.dumps(auto().fit(x, draw("floor", x=x))))
    half = np.diff(fit.predict_interval(X, kind="prediction")).ravel() / 2
    assert_allclose(half, 1.96 * std_of("floor"), rtol=0.1)


def test_a_prediction_band_at_the_fitted_rows_follows_their_sigma():
    sigma = std_of("proportional")
    y = draw("proportional")
    single = NewtonInverter(decay, TRUTH).fit(X, y, sigma=sigma)
    table = np.c_[np.zeros(80), X]
    grouped = GroupedInverter(single, 0).fit(table, y, sigma=sigma)
    for fit, rows in ((single, X), (grouped, table)):
        curve, new = (
            np.diff(fit.predict_interval(rows[::-3], kind=k)).ravel()
            for k in ("confidence", "prediction")
        )
        assert_allclose(np.sqrt(new**2 - curve**2), 2 * 1.959964 * sigma[::-3], rtol=1e-5)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
@pytest.mark.parametrize("noise", ["root", "ar"])
def test_units_change_nothing(noise, factor):
    fit = auto().fit(X, draw(noise))
    units = np.array([factor, 1, factor])
    other = auto().set_params(p0=TRUTH * units).fit(X, factor * draw(noise))
    assert_allclose(other.stderr_, units * fit.stderr_, rtol=1e-4)


def test_correlation_along_x_is_found_in_shuffled_rows():
    y = draw("ar")
    order = np.random.default_rng(0).permutation(80)
    assert_allclose(auto().fit(X[order], y[order]).stderr_, auto().fit(X, y).stderr_, rtol=0.01)


def test_runs_that_follow_each_other_are_separate_series():
    x, y = np.tile(X, 3), draw("ar", 3).ravel()
    single = auto(noise_model="correlated").fit(x, y)
    runs = GroupedInverter(single, 0, shared=["a", "k", "c"])
    runs.fit(np.c_[np.repeat(range(3), 80), x], y)
    assert_allclose((single.params_ - runs.params_[0]) / single.stderr_, 0, atol=0.01)
    assert single.log_likelihood_ == pytest.approx(runs.log_likelihood_, abs=0.01)


def test_a_table_that_is_sorted_by_y_has_no_correlated_noise():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    y = rng.normal(line(x, 1, 0.3))
    order = np.argsort(y)
    plain = NewtonInverter(line, [1, 1]).fit(x[order], y[order])
    fit = NewtonInverter(line, [1, 1], noise_model="auto").fit(x[order], y[order])
    assert fit.noise_model_ == "white"
    assert_allclose(fit.conf_int(), plain.conf_int(), rtol=0.05)


def test_a_given_sigma_keeps_its_size():
    y = draw("ar")
    fit = auto().fit(X, y, sigma=2.0)
    assert fit.noise_params_["level"] == 1
    assert fit.noise_params_["correlation"] == pytest.approx(0.8, abs=0.07)
    assert_allclose(fit.stderr_, exact_errors("ar"), rtol=0.2)


def test_responses_get_their_own_levels():
    def both(t, a, k, c):
        return np.stack([decay(t, a, k, c), decay(t, a, 2 * k, c)], axis=-1)

    y = np.random.default_rng(0).normal(both(X, *TRUTH), [0.1, 5])
    fit = NewtonInverter(both, TRUTH, noise_model="auto").fit(X, y)
    stated = NewtonInverter(both, TRUTH).fit(X, y, sigma=[0.1, 5])
    assert_allclose(fit.noise_params_["levels"], [0.1, 5], rtol=0.2)
    assert_allclose(fit.stderr_, stated.stderr_, rtol=0.2)


def test_complex_noise_follows_the_modulus():
    def impedance(w, r, tau):
        return r / (1 + 1j * w * tau)

    w = np.geomspace(0.01, 100, 150)
    size = 0.02 * np.abs(impedance(w, 50, 1))
    z = impedance(w, 50, 1) + size * (np.random.default_rng(0).normal(size=(150, 2)) @ [1, 1j])
    fit = NewtonInverter(impedance, [40, 2], noise_model="auto").fit(w, z)
    stated = NewtonInverter(impedance, [40, 2]).fit(w, z, sigma=size)
    assert fit.noise_params_["power"] == 1
    assert_allclose(fit.stderr_, stated.stderr_, rtol=0.2)


@pytest.mark.parametrize("n_rows", [3, 4, 6, 40])
def test_exact_or_few_data_still_fit(n_rows):
    x = np.linspace(0, 5, n_rows)
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        fit = auto().fit(x, decay(x, 90, 0.7, 3))
    assert_allclose(fit.params_, [90, 0.7, 3], rtol=1e-7)
    assert not np.isnan(fit.stderr_).any()


def shared_table(noise, seed, n_groups=6, n_rows=20):
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(n_groups), n_rows)
    x = np.tile(np.linspace(0, 5, n_rows), n_groups)
    clean = decay(x, np.linspace(50, 150, n_groups)[group], 0.8, 4)
    if noise == "ar":
        return np.c_[group, x], clean + 2 * autoregressive(rng, (n_groups, n_rows)).ravel()
    std = {"levels": np.geomspace(0.2, 20, n_groups)[group], "proportional": 0.06 * clean}
    return np.c_[group, x], rng.normal(clean, std.get(noise, 2))


@pytest.mark.parametrize("noise", ["white", "proportional", "ar", "levels"])
def test_a_shared_parameter_scatters_as_its_error_says(noise):
    grouped = GroupedInverter(auto(), 0, shared=["k"])
    scores, kinds = [], []
    for seed in range(25):
        grouped.fit(*shared_table(noise, seed))
        scores.append((grouped.params_[0, 1] - 0.8) / grouped.stderr_[0, 1])
        kinds.append(grouped.noise_model_)
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.4
    assert kinds.count(KIND_OF.get(noise, noise)) >= 22
    for resample in ("pairs", "residual"):
        boot = BootstrapCI(grouped, 40, resample, random_state=0).fit(*shared_table(noise, seed))
        assert 0.5 < boot.stderr_[1] / grouped.stderr_[0, 1] < 2


@pytest.mark.parametrize("noise, words", [("proportional", "grows"), ("ar", "correlated")])
def test_a_default_fit_is_quiet_and_its_intervals_warn(noise, words):
    y = draw(noise)
    fit = NewtonInverter(decay, TRUTH).fit(X, y)
    assert fit.trusted_
    assert words in fit.summary()
    assert "Better standard errors: a " in fit.summary()
    batch = BatchInverter(fit, X).fit(draw(noise, 30))
    table, values = shared_table(noise, 0)
    asks = [
        fit.conf_int,
        fit.to_frame,
        lambda: fit.predict_interval(X),
        lambda: fit.derive(life=lambda k: 1 / k),
        lambda: fit.calibrate(50),
        batch.conf_int,
        GroupedInverter(fit, 0).fit(np.c_[X > 9, X], y).conf_int,
        GroupedInverter(fit, 0, shared=["k", "c"]).fit(table, values).conf_int,
        BootstrapCI(fit, 20, "residual", random_state=0).fit(X, y).conf_int,
    ]
    for ask in asks:
        with pytest.warns(FitWarning, match=f"{words}.*noise_model='auto'"):
            ask()
    suited = "block" if noise == "ar" else "wild"
    BootstrapCI(fit, 20, suited, random_state=0).fit(X, y).conf_int()


def test_white_noise_is_seldom_doubted():
    summaries = [NewtonInverter(decay, TRUTH).fit(X, y).summary() for y in draw("white", 150)]
    assert sum("noise_model" in text for text in summaries) <= 2
    BatchInverter(NewtonInverter(decay, TRUTH), X).fit(draw("white", 100)).conf_int()
    GroupedInverter(NewtonInverter(decay, TRUTH), 0, ["k"]).fit(
        *shared_table("white", 0)
    ).conf_int()


def test_compare_tests_only_fits_with_the_same_kind_of_noise():
    y = draw("proportional")
    fits = {
        "no floor": auto(fixed={"c": 3.5}).fit(X, y),
        "floor": auto().fit(X, y),
        "white": NewtonInverter(decay, TRUTH).fit(X, y),
    }
    rows = compare(fits).rows
    gain = 2 * (fits["floor"].log_likelihood_ - fits["no floor"].log_likelihood_)
    assert rows["floor"]["p"] == pytest.approx(stats.chi2.sf(gain, 1))
    assert rows["white"]["weight"] < 1e-6
    assert "p" not in compare({name: fits[name] for name in ("no floor", "white")}).rows["white"]


@pytest.mark.parametrize(
    "settings, arguments, words",
    [
        ({"noise_model": "pink"}, {}, "must be 'auto'"),
        ({"noise_model": []}, {}, "must be 'auto'"),
        ({"loss": "huber"}, {}, "loss='huber'"),
        ({"noise_model": "relative"}, {"sigma": 1}, "sigma"),
        ({"noise_model": "correlated"}, {"sigma": np.eye(80)}, "sigma"),
        ({"prior": skinv.GaussianPrior(alpha="auto")}, {}, "alpha"),
    ],
)
def test_what_does_not_go_with_fitted_noise_is_refused(settings, arguments, words):
    with pytest.raises(ValueError, match=f"noise_model.*{words}"):
        auto(**settings).fit(X, draw("white"), **arguments)


def test_dnase_as_gnls_has_it():
    def logistic(conc, A, B, xmid, scal):
        return A + (B - A) / (1 + np.exp((xmid - np.log(conc)) / scal))

    table = r_table("DNase")
    fit = NewtonInverter(logistic, noise_model="relative").fit(table.conc, table.density)
    stderr = np.array([0.00709, 0.0753, 0.0696, 0.0301])
    assert_allclose((fit.params_ - [0.02772, 2.4150, 1.4774, 1.0394]) / stderr, 0, atol=0.5)
    assert_allclose(fit.stderr_, stderr, rtol=0.15)
    assert fit.log_likelihood_ == pytest.approx(330.15, abs=2)


def test_ovary_as_gnls_has_it():
    def cycle(Time, A, B, C, w):
        return A + B * np.sin(2 * np.pi * w * Time) + C * np.cos(2 * np.pi * w * Time)

    table = r_table("Ovary")
    inner = NewtonInverter(cycle, noise_model="correlated")
    fit = GroupedInverter(inner, "Mare", shared=["A", "B", "C", "w"])
    fit.fit(table[["Mare", "Time"]], table.follicles)
    stderr = np.array([0.6352, 0.6911, 0.9924, 0.07956])
    assert_allclose((fit.params_[0] - [12.2327, -2.7369, -1.5204, 0.93488]) / stderr, 0, atol=0.5)
    assert_allclose(fit.stderr_[0], stderr, rtol=0.15)
    assert fit.noise_params_["correlation"] == pytest.approx(0.7388, abs=0.03)
    assert fit.log_likelihood_ == pytest.approx(-781.99, abs=0.5)
