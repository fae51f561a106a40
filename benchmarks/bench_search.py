"""Global search and sampling against SciPy and emcee."""

import os
import time
import warnings

import emcee
import numpy as np
from bench_fitting import PROBLEMS, simulate
from common import sine
from harness import Row, peak_megabytes, race, relative_gap
from public_data import NIST_MODELS, nist_nonlinear
from scipy import optimize

import skinv

X = np.linspace(0, 1, 40)


def sine_data(seed=0):
    return sine(X, 1.21, 1.54) + np.random.default_rng(seed).normal(0, 0.4, 40)


def grid():
    d = sine_data()

    def ours(n_points=301):
        return skinv.GridSearchInverter(sine, bounds=(0, 2), n_points=n_points, polish=False).fit(
            X, d
        )

    def brute():
        return optimize.brute(
            lambda m: np.sum((sine(X, *m) - d) ** 2),
            [(0, 2)] * 2,
            Ns=301,
            full_output=True,
            finish=None,
        )

    (mine, peer), (fit, theirs) = race(ours, brute)
    accuracy = f"same grid to {relative_gap(fit.misfit_grid_, theirs[3]):.0e}"
    yield Row("301 x 301 grid", "brute", peer / mine, 60, accuracy, peak_megabytes(ours))
    (large,), _ = race(lambda: ours(10_000), repeats=1)
    memory, speedup = peak_megabytes(lambda: ours(10_000)), peer * 1e8 / 301**2 / large
    yield Row("grid of 1e8 nodes", "brute, extrapolated", speedup, 0, "", memory, 500)


def sampler():
    model, t, truth, p0 = PROBLEMS[0]
    d = simulate(model, t, truth, 1)[0]

    def ours():
        return skinv.MetropolisInverter(model, p0, random_state=0).fit(t, d, sigma=0.03)

    def log_probability(m):
        return -0.5 * np.sum(((model(t, *m.T[:, :, None]) - d) / 0.03) ** 2, axis=1)

    def ensemble():
        start = optimize.curve_fit(model, t, d, p0)[0]
        walkers = emcee.EnsembleSampler(32, 3, log_probability, vectorize=True)
        walkers.random_state = np.random.RandomState(0).get_state()
        walkers.run_mcmc(start + np.random.default_rng(0).normal(0, 1e-2, (32, 3)), 3000)
        return walkers.get_chain(discard=300)

    (mine, peer), (fit, theirs) = race(ours, ensemble)
    chains = [fit.samples_.reshape(32, -1, 3).transpose(1, 0, 2), theirs]
    # Both are measured by emcee's estimate of the autocorrelation time.
    sizes = [c[..., 0].size / emcee.autocorr.integrated_time(c, tol=0).max() for c in chains]
    accuracy = f"std. errors within {np.abs(fit.stderr_ / theirs.std(axis=(0, 1)) - 1).max():.0%}"
    speedup = sizes[0] / mine / (sizes[1] / peer)
    yield Row(
        "effective samples", "emcee, vectorize=True", speedup, 10, accuracy, peak_megabytes(ours)
    )


def slow_model():
    def slow(x, m1, m2):
        return sine(x, m1 + 0 * sum(range(400_000)), float(m2))

    def fit(n_jobs):
        search = skinv.GridSearchInverter(slow, bounds=(0, 2), n_points=25, n_jobs=n_jobs)
        return search.fit(X, sine_data()).params_

    (one, two), (serial, parallel) = race(lambda: fit(1), lambda: fit(2), repeats=2)
    same = "identical" if (serial == parallel).all() else "DIFFERENT"
    yield Row(
        "slow model, n_jobs=2", "one job", one / two, 1.7, same, peak_megabytes(lambda: fit(2))
    )


def _solve_nist(solve):
    problems = [nist_nonlinear(name) for name in NIST_MODELS]
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        solved = sum(solve(problem) <= problem.squares * (1 + 1e-4) for problem in problems)
    return time.perf_counter() - began, solved


def _by_scipy(method, helped):
    """With `helped` the peer has what ours have: logarithmic coordinates, and a Newton polish."""

    def solve(problem):
        box = np.array(problem.box)
        signs, ends = np.sign(box[:, 0]), np.sort(np.log(np.abs(box))) if helped else box

        def residuals(place):
            m = signs * np.exp(place) if helped else place
            return np.clip(
                np.nan_to_num(problem.model(problem.X, *m) - problem.y, nan=1e100), -1e100, 1e100
            )

        found = method(lambda place: np.sum(residuals(place) ** 2), ends, seed=0)
        if not helped:
            return found.fun
        tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "x_scale": "jac"}
        polished = optimize.least_squares(
            residuals, np.clip(found.x, *ends.T), bounds=ends.T, **tight
        )
        return min(found.fun, 2 * polished.cost)

    return _solve_nist(solve)


def nist_from_a_box():
    if not os.environ.get("SKINV_DATA"):
        return
    peers = (optimize.differential_evolution, optimize.dual_annealing)
    seconds, count, peer = min(((*_by_scipy(p, True), p) for p in peers), key=lambda run: run[0])
    unhelped = _by_scipy(peer, False)[1]
    for method in (skinv.MultiStartInverter, skinv.AnnealingInverter, skinv.GeneticInverter):

        def solve(problem, method=method):
            search = method(problem.model, bounds=problem.box, random_state=0)
            return search.fit(problem.X, problem.y).misfit_

        (mine, solved), memory = _solve_nist(solve), peak_megabytes(lambda s=solve: _solve_nist(s))
        accuracy = f"solves {solved} of 27; the peer {count}, and {unhelped} at its defaults"
        task, name = f"NIST from a box, {method.__name__}", f"{peer.__name__}, with equal help"
        yield Row(task, name, seconds / mine, 1, accuracy, memory)
