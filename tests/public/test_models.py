"""The ready-made models: their curves, their starts, and what they derive."""

import inspect
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from public_data import nist_nonlinear
from scipy import integrate
from sklearn.base import clone
from spectra import random_spectrum

from skinv import BatchInverter, NewtonInverter
from skinv import models as m

X = np.linspace(0, 10, 120)
PEAKS = [(m.Gaussian(), []), (m.Lorentzian(), []), (m.Voigt(), [0.4]), (m.PseudoVoigt(), [0.3])]
CASES = [
    *((peak, [3, 6, 0.5, *shape]) for peak, shape in PEAKS),
    (m.Exponential("a") + m.Exponential("b"), [2, 3, 1, 0.3]),
    (m.PowerLaw(), [0.2, 1.7]),
    (m.Logistic(), [4, 6, -0.7]),
    (m.Hill(), [1, 5, 3, -2.5]),
    (m.MichaelisMenten(), [5, 2]),
    (m.Sine() + m.Polynomial(1), [2, 0.8, -2, 1, 0.3]),
    (m.Sine() * m.Model(lambda x, tau=3: np.exp(-x / tau)), [2, 1.3, 1, 4]),
    (m.Lorentzian("a") + m.Gaussian("b") + (lambda x, level: level), [1, 7, 0.4, 2, 3, 0.6, 0.5]),
]


def noisy(model, truth, count=None):
    return model(X, *truth) + np.random.default_rng(0).normal(
        0, 0.01, (count, len(X)) if count else len(X)
    )


@pytest.mark.parametrize(("model", "truth"), CASES, ids=lambda case: repr(case) * callable(case))
def test_a_model_finds_its_own_start(model, truth):
    fit = clone(NewtonInverter(model)).fit(X, noisy(model, truth))
    assert_allclose((fit.params_ - truth) / fit.stderr_, 0, atol=4)
    assert fit.vectorized_
    assert_allclose(sum(model.components(X, **fit.named_params_).values()), fit.predict(X))


@pytest.mark.parametrize(("model", "truth"), [CASES[7], CASES[-1]], ids=["Hill", "peaks"])
def test_every_row_of_a_batch_gets_the_same_twin(model, truth):
    batch = BatchInverter(NewtonInverter(model), X).fit(noisy(model, truth, 20))
    assert_allclose((batch.params_ - truth) / batch.stderr_, 0, atol=5)


@pytest.mark.parametrize(("peak", "shape"), PEAKS, ids=lambda case: repr(case) * callable(case))
def test_area_and_full_width(peak, shape):
    fit = NewtonInverter(peak).fit(X, noisy(peak, [3, 6, 0.5, *shape]))
    found, (height, centre) = fit.derive(), fit.params_[:2]
    area = 2 * integrate.quad(peak, centre, np.inf, tuple(fit.params_))[0]
    assert found["area"].value == pytest.approx(area) and 0 < found["area"].stderr < 0.03
    assert fit.predict(centre + found["fwhm"].value / 2) == pytest.approx(height / 2)
    assert fit.predict(centre) == pytest.approx(height) and "fwhm" in fit.summary()


def test_ties_bounds_and_a_partial_start_among_peaks():
    model, truth = (
        m.Gaussian("a") + m.Gaussian("b") + m.Polynomial(1),
        [2, 7, 0.5, 1, 3, 0.5, 1, 0.1],
    )
    for given in (
        {"bounds": {"a_center": (5, 9)}},
        {"p0": {"a_center": 6.8}},
        {"fixed": {"b_center": 3}},
    ):
        fit = NewtonInverter(model, tied={"b_width": "a_width"}, **given).fit(
            X, noisy(model, truth)
        )
        assert_allclose(fit.params_, truth, 0.02)
    saved = pickle.dumps(fit)
    assert b"models._" not in saved and pickle.loads(saved).summary() == fit.summary()
    with pytest.raises(ValueError, match="Give each a prefix"):
        m.Gaussian() + m.Lorentzian()


@pytest.mark.parametrize("name", ["Gauss1", "Gauss2", "Gauss3"])
def test_the_certified_peaks(name):
    problem, model = nist_nonlinear(name), m.Exponential() + m.Gaussian("a") + m.Gaussian("b")
    fit = NewtonInverter(model).fit(problem.X, problem.y)
    assert fit.misfit_ == pytest.approx(problem.squares, 1e-8)
    assert_allclose(fit.params_[[3, 6]], problem.params[[3, 6]], 1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_random_spectra(seed):
    model, x, y, truth = random_spectrum(seed)
    assert (
        NewtonInverter(model).fit(x, y).misfit_
        <= 1.0001 * NewtonInverter(model, truth).fit(x, y).misfit_
    )


@pytest.mark.parametrize("name", m.__all__)
def test_a_class_shows_the_signature_of_its_constructor(name):
    kind = getattr(m, name)
    constructor = inspect.signature(kind.__init__)
    assert list(inspect.signature(kind).parameters) == list(constructor.parameters)[1:]
