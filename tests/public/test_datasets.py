import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skinv import GaussianPrior, MultiStartInverter, NewtonInverter, TikhonovRegressor, datasets

EQUATIONS = ["shaw", "phillips", "baart", "foxgood", "gravity", "deriv2", "heat", "blur"]


@pytest.mark.parametrize("name", [name for name in datasets.__all__ if name.startswith("make_")])
def test_data_are_the_truth_plus_the_stated_noise(name):
    problem = getattr(datasets, name)(random_state=0)
    clean = (
        problem.kernel @ problem.truth
        if "kernel" in problem
        else problem.forward(problem.X, *problem.truth)
    )
    assert np.std(problem.data - clean) == pytest.approx(problem.sigma, rel=0.3)
    assert_array_equal(getattr(datasets, name)(random_state=0).data, problem.data)
    assert b"skinv.datasets._" not in pickle.dumps(problem)


@pytest.mark.parametrize(
    ("name", "exact"),
    [
        ("baart", lambda s: 4 * np.sinh(s / 2) / s),
        ("foxgood", lambda s: ((1 + s**2) ** 1.5 - s**3) / 3),
        (
            "phillips",
            lambda s: (
                (6 - abs(s)) * (1 + np.cos(np.pi * s / 3) / 2)
                + 4.5 / np.pi * np.sin(np.pi * abs(s) / 3)
            ),
        ),
    ],
)
def test_integrals_match_closed_forms(name, exact):
    problem = datasets.make_integral_equation(name, 400, noise=0)
    assert_allclose(problem.data, exact(problem.grid), atol=1e-4)


@pytest.mark.parametrize("name", EQUATIONS)
def test_equations_can_be_solved(name):
    problem = datasets.make_integral_equation(name, noise=1e-3, random_state=0)
    model = TikhonovRegressor().fit(problem.X, problem.data).coef_
    assert np.linalg.norm(model - problem.truth) < 0.25 * np.linalg.norm(problem.truth)


def test_sine():
    problem = datasets.make_sine(noise=0)
    fit = MultiStartInverter(problem.forward, bounds=problem.bounds, random_state=0)
    assert_allclose(fit.fit(problem.X, problem.data).params_, problem.truth)


def test_an_isothermal_atmosphere_is_a_black_body():
    assert_allclose(datasets.make_radiative_transfer().kernel.sum(axis=1), 1)
    problem = datasets.make_radiative_transfer(linear=False, random_state=0)
    # Planck's law at 668 / cm and 250 K, in mW / (m2 sr 1/cm).
    assert problem.forward(problem.X, np.full(40, 250.0))[-1] == pytest.approx(77.63, rel=1e-3)
    fit = NewtonInverter(
        problem.forward, np.full(40, 250), prior=GaussianPrior(penalty="curvature", alpha=0.3)
    )
    assert (
        np.abs(fit.fit(problem.X, problem.data, sigma=problem.sigma).params_ - problem.truth)[
            :32
        ].max()
        < 5
    )


def test_modes_of_higher_degree_stay_nearer_the_surface():
    kernel = datasets.make_helioseismology().kernel
    assert_allclose(kernel.sum(axis=1), 1)
    assert (kernel[0] > 0).argmax() < 15 and (kernel[-1] > 0).argmax() > 72
