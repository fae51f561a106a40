"""Differential equations on published problems and on clinical tables."""

import numpy as np
import pytest
from kinetics import WITH_NO_START, boehm
from numpy.testing import assert_allclose
from public_data import r_table

from skinv import GroupedInverter, MultiStartInverter, NewtonInverter
from skinv.models import ODE

# These models are known to miss some of the structure in their data.
pytestmark = pytest.mark.filterwarnings("ignore::skinv.FitWarning")


@pytest.mark.parametrize("make", WITH_NO_START)
def test_published_kinetics_need_no_start(make):
    problem = make()
    fit = NewtonInverter(problem.model, bounds=problem.bounds).fit(problem.t, problem.y)
    assert_allclose(fit.misfit_, problem.least, rtol=1e-5)


def test_a_stiff_system_is_fitted_from_a_good_start_and_from_its_box():
    problem = boehm()
    model, bounds = problem.model, problem.bounds
    local = NewtonInverter(model, problem.near, bounds=bounds, log_params=model.param_names)
    for estimator in local, MultiStartInverter(model, bounds=bounds, random_state=0):
        estimator.fit(problem.t, problem.y, sigma=problem.sigma)
        assert_allclose(estimator.misfit_, problem.least, rtol=2e-4)
        assert_allclose(estimator.params_[[0, 3]], [0.0269825, 0.0163679], rtol=0.02)


def test_repeated_doses_in_infants():
    table = r_table("Phenobarb")
    model = ODE(
        lambda t, y, cl, v: [-cl / v * y[0]],
        [0],
        lambda y, v, Wt: y[0] / (v * Wt),
        time="time",
        by="Subject",
        inputs=["Wt"],
        doses={"dose": 0},
    )
    fit = NewtonInverter(model, nan_policy="omit").fit(table, table.conc)
    assert_allclose([*fit.params_, fit.misfit_], [0.0049406, 0.99933, 4403.69], rtol=2e-5)


def test_an_infusion_into_two_compartments():
    def rhs(t, y, k10, k12, k21, Rate):
        exchange = k12 * y[0] - k21 * y[1]
        return [Rate - k10 * y[0] - exchange, exchange]

    table = r_table("Remifentanil").query("ID == 1")
    model = ODE(rhs, [0, 0], lambda y, v: np.log(y[0] / v), time="Time", inputs=["Rate"])
    fit = NewtonInverter(model, nan_policy="omit").fit(table, np.log(table.conc))
    assert_allclose([*fit.params_, fit.misfit_], [0.2763, 0.08299, 0.05956, 10.47, 1.30739], 5e-4)


def test_subjects_agree_with_the_closed_form():
    def closed(Time, Dose, ka, ke, v):
        return Dose / v * ka / (ka - ke) * (np.exp(-ke * Time) - np.exp(-ka * Time))

    def rhs(t, y, ka, ke):
        return [-ka * y[0], ka * y[0] - ke * y[1]]

    table = r_table("Theoph")
    ode = ODE(rhs, ["Dose", 0], lambda y, v: y[1] / v, time="Time", inputs=["Dose"])
    ours, exact = (
        GroupedInverter(NewtonInverter(model, [1.5, 0.1, 0.5]), by="Subject").fit(table, table.conc)
        for model in (ode, closed)
    )
    assert_allclose(ours.params_, exact.params_, rtol=1e-4)
    assert_allclose(ours.stderr_, exact.stderr_, rtol=1e-3)
