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
    yield Row("301 x 301 grid", "brute", peer / mine, accuracy, peak_megabytes(ours))
    (large,), _ = race(lambda: ours(10_000), repeats=1)
    memory, speedup = peak_megabytes(lambda: ours(10_000)), peer * 1e8 / 301**2 / large
    yield Row("grid of 1e8 nodes", "brute, extrapolated", speedup, "", memory)


def _sampler_row(task, model, x, y, sigma, p0, exact, n_walkers=32):
    """`exact` holds the posterior's standard deviations, where they are known."""

    def ours():
        return skinv.MetropolisInverter(model, p0, random_state=0).fit(x, y, sigma=sigma)

    def log_probability(m):
        values = m @ x.T if x.ndim == 2 else model(x, *m.T[:, :, None])
        return -0.5 * np.sum(((values - y) / sigma) ** 2, axis=1)

    def ensemble():
        best, rng = skinv.NewtonInverter(model, p0).fit(x, y, sigma=sigma), np.random.default_rng(0)
        walkers = emcee.EnsembleSampler(n_walkers, len(p0), log_probability, vectorize=True)
        walkers.random_state = np.random.RandomState(0).get_state()
        walkers.run_mcmc(rng.multivariate_normal(best.params_, best.covariance_, n_walkers), 3000)
        return walkers.get_chain(discard=300)

    (mine, peer), (fit, theirs) = race(ours, ensemble, repeats=2)
    chains = [fit.samples_.reshape(32, -1, len(p0)).transpose(1, 0, 2), theirs]
    # Both are measured by emcee's estimate of the autocorrelation time.
    sizes = [c[..., 0].size / emcee.autocorr.integrated_time(c, tol=0).max() for c in chains]
    gap = np.abs(fit.stderr_ / (theirs.std(axis=(0, 1)) if exact is None else exact) - 1).max()
    speedup, accuracy = sizes[0] / mine / (sizes[1] / peer), f"std. errors within {gap:.0%}"
    return Row(
        f"effective samples, {task}",
        "emcee, vectorize=True",
        speedup,
        accuracy,
        peak_megabytes(ours),
    )


def sampler():
    model, t, truth, p0 = PROBLEMS[0]
    yield _sampler_row("decay", model, t, simulate(model, t, truth, 1)[0], 0.03, p0, None)

    def banana(x, a, b):
        return np.where(x == 0, a, b - a**2)

    yield _sampler_row(
        "banana",
        banana,
        np.arange(2.0),
        np.zeros(2),
        np.array([1, 0.3]),
        [0.1, 0.1],
        [1, 2.09**0.5],
    )
    kernel = np.random.default_rng(0).normal(size=(80, 50)) * np.geomspace(1, 100, 50) + 1
    exact = np.sqrt(np.diag(np.linalg.inv(kernel.T @ kernel)))
    yield _sampler_row(
        "50 Gaussian parameters",
        lambda K, m: K @ m,
        kernel,
        kernel.sum(axis=1),
        1.0,
        np.zeros(50),
        exact,
        128,
    )


def slow_model():
    def slow(x, m1, m2):
        return sine(x, m1 + 0 * sum(range(400_000)), float(m2))

    def fit(n_jobs):
        search = skinv.GridSearchInverter(slow, bounds=(0, 2), n_points=25, n_jobs=n_jobs)
        return search.fit(X, sine_data()).params_

    (one, two), (serial, parallel) = race(lambda: fit(1), lambda: fit(2), repeats=2)
    same = "identical" if (serial == parallel).all() else "DIFFERENT"
    yield Row("slow model, n_jobs=2", "one job", one / two, same, peak_megabytes(lambda: fit(2)))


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
        yield Row(task, name, seconds / mine, accuracy, memory)
