"""Differential equations against SciPy's least_squares and curve_fit on odeint."""

import warnings
from functools import partial

import numpy as np
from harness import Row, race
from kinetics import WITH_NO_START, boehm
from public_data import r_table
from scipy.integrate import odeint
from scipy.optimize import curve_fit, least_squares

from skinv import GroupedInverter, NewtonInverter
from skinv.models import ODE


def by_scipy(problem, log_starts, sigma=1, **options):
    """The least misfit from these starts. The peer is told that rates are positive."""
    model = problem.model

    def residual(log_rates):
        rates = tuple(np.exp(log_rates))
        states = odeint(model.rhs, model.y0, np.r_[0, problem.t], rates, tfirst=True)[1:]
        if callable(model.observe):
            states = np.transpose(model.observe(states.T))
        elif model.observe is not None:
            states = states[:, model.observe]
        return np.nan_to_num((states - problem.y) / sigma, nan=1e10).ravel()

    return min(2 * least_squares(residual, start, **options).cost for start in log_starts)


def _row(task, peer, ours, theirs, least):
    with warnings.catch_warnings(action="ignore"):
        (mine, other), (fit, misfit) = race(ours, theirs)
    note = f"{fit.misfit_ / least:.4f} times the least misfit; the peer {misfit / least:.4f}"
    return Row(task, peer, other / mine, note, np.nan)


def kinetics_with_no_start():
    for make in WITH_NO_START:
        problem = make()
        shape = (10, len(problem.model.param_names))
        starts = np.random.default_rng(0).uniform(-4, 2, shape) * np.log(10)
        fit = NewtonInverter(problem.model, bounds=problem.bounds).fit
        yield _row(
            f"{make.__name__}, no start",
            "ten starts of least_squares on odeint",
            partial(fit, problem.t, problem.y),
            partial(by_scipy, problem, starts),
            problem.least,
        )


def stiff_kinetics():
    """With its usual steps the peer stops short, since its differences drown in odeint's noise."""
    problem = boehm()
    model, box, near = problem.model, problem.bounds, problem.near
    fit = NewtonInverter(model, near, bounds=box, log_params=model.param_names).fit
    for peer, step in [("least_squares on odeint", None), ("the same, with diff_step=1e-4", 1e-4)]:
        options = {"bounds": np.log(box), "diff_step": step}
        yield _row(
            "boehm, stiff, from a good start",
            peer,
            partial(fit, problem.t, problem.y, sigma=problem.sigma),
            partial(by_scipy, problem, [np.log(near)], problem.sigma, **options),
            problem.least,
        )


def subjects():
    def rhs(t, y, ka, ke):
        return [-ka * y[0], ka * y[0] - ke * y[1]]

    table = r_table("Theoph")
    model = ODE(rhs, ["Dose", 0], lambda y, v: y[1] / v, time="Time", inputs=["Dose"])
    start = [1.5, 0.1, 0.5]

    def one_subject(rows):
        def curve(t, ka, ke, v):
            return (
                odeint(rhs, [rows.Dose.iloc[0], 0], np.r_[0, t], (ka, ke), tfirst=True)[1:, 1] / v
            )

        return curve_fit(curve, rows.Time, rows.conc, start)[0]

    (mine, peer), (fit, theirs) = race(
        lambda: GroupedInverter(NewtonInverter(model, start), by="Subject").fit(table, table.conc),
        lambda: np.array([one_subject(rows) for _, rows in table.groupby("Subject")]),
    )
    gap = np.max(np.abs(fit.params_ - theirs) / fit.stderr_)
    note = f"within {gap:.0e} std. errors"
    yield Row("Theophylline by subject", "curve_fit on odeint", peer / mine, note, np.nan)
