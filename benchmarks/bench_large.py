"""Nonlinear problems with many unknowns, against SciPy's least_squares."""

import time

import numpy as np
from harness import Row, peak_megabytes, race
from large_problems import earthquakes, log_image
from scipy.optimize import least_squares
from scipy.sparse.linalg import LinearOperator

from skinv import GaussianPrior, NewtonInverter
from skinv.operators import difference


def image():
    side, problem = 317, log_image(317)

    def ours(alpha):
        prior = GaussianPrior(penalty="gradient", alpha=alpha, shape=(side, side))
        fit = NewtonInverter(problem.forward, problem.start, prior=prior, jac=problem.jac)
        return fit.fit(problem.x, problem.y, sigma=0.02)

    fits, began = [], time.perf_counter()
    memory = peak_megabytes(lambda: fits.append(ours("auto")))
    chosen, seconds = fits[0], time.perf_counter() - began
    rows, count = np.sqrt(chosen.alpha_) * difference((side, side)), side**2

    def residual(m):
        return np.r_[(problem.forward(None, m) - problem.y) / 0.02, rows @ m]

    def jac(m):
        own = problem.jac(None, m)
        return LinearOperator(
            (count + rows.shape[0], count),
            lambda v: np.r_[own @ v.ravel() / 0.02, rows @ v.ravel()],
            lambda v: own.T @ v.ravel()[:count] / 0.02 + rows.T @ v.ravel()[count:],
            dtype=float,
        )

    (mine, peer), (fit, theirs) = race(
        lambda: ours(chosen.alpha_), lambda: least_squares(residual, problem.start, jac), repeats=1
    )
    error = np.linalg.norm(chosen.params_ - problem.truth) / np.linalg.norm(problem.truth)
    accuracy = f"{chosen.n_evaluations_} forward calls (limit 40); model error {error:.3f}"
    yield Row(
        "100,489 unknowns, automatic alpha",
        "least_squares at that alpha",
        peer / seconds,
        accuracy,
        memory,
    )
    accuracy = f"objective {fit.history_[-1] / (2 * theirs.cost):.6f} times the peer's"
    yield Row(
        "the same at a fixed alpha",
        "least_squares",
        peer / mine,
        accuracy,
        peak_megabytes(lambda: ours(chosen.alpha_)),
    )


def _location_row(name, given, peers):
    problem = earthquakes(1000)

    def ours():
        return NewtonInverter(problem.forward, problem.start, **given(problem)).fit(
            problem.x, problem.y
        )

    def scipys(scale):
        return lambda: least_squares(
            lambda m: problem.forward(None, m) - problem.y,
            problem.start,
            x_scale=scale,
            **peers(problem),
        )

    (mine, *peer), (fit, *theirs) = race(ours, scipys(1.0), scipys("jac"), repeats=2)
    accuracy = (
        f"misfit {fit.misfit_ / (2 * min(result.cost for result in theirs)):.6f} times the peer's"
    )
    return Row(
        f"1,000 earthquakes, {name}",
        "least_squares, at its best x_scale",
        min(peer) / mine,
        accuracy,
        peak_megabytes(ours),
    )


def location():
    yield _location_row(
        "sparse jac", lambda p: {"jac": p.jac}, lambda p: {"jac": lambda m: p.jac(None, m)}
    )
    yield _location_row("jac_sparsity", *[lambda p: {"jac_sparsity": p.pattern}] * 2)
