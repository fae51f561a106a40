"""Print the accuracy figures of docs/performance.md. Those on public data need SKINV_DATA."""

import os
import sys
import time
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
from scipy.optimize import curve_fit
from sklearn.datasets import load_diabetes
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import cross_val_score
from threadpoolctl import threadpool_limits

import skinv
from skinv import datasets

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import large_problems
import public_data
from common import ITERATIVE, SEARCHES, TRUTH, T, decay, noisy_decay
from linear.test_choosing_alpha import varied_problems
from linear.test_iterative import least_error
from noises import NOISES, error_ratios, smooth_problems, stated_noise_ratios, uneven_errors
from public.test_datasets import EQUATIONS
from spectra import random_spectrum
from textbook_models import textbook_problems


def digits(found, certified):
    """The correct digits of the worst value."""
    return -np.log10(np.abs(found / certified - 1).max() + 1e-16)


def by_curve_fit(problem, start, **options):
    try:
        params, covariance = curve_fit(problem.model, problem.X, problem.y, start, **options)
    except RuntimeError:
        return np.full((2, len(start)), np.nan)
    return params, np.sqrt(np.diag(covariance))


def by_newton(problem, start):
    fit = skinv.NewtonInverter(problem.model, start).fit(problem.X, problem.y)
    return fit.params_, fit.stderr_


def certified():
    problems = [public_data.nist_nonlinear(name) for name in public_data.NIST_MODELS]
    tight = partial(by_curve_fit, ftol=1e-15, xtol=1e-15, gtol=1e-15, maxfev=100_000)
    solvers = {
        "NewtonInverter": by_newton,
        "curve_fit": by_curve_fit,
        "curve_fit with tight tolerances": tight,
    }
    for name, solve in solvers.items():
        found = np.array(
            [
                list(map(digits, solve(p, start), (p.params, p.stderr)))
                for p in problems
                for start in p.starts
            ]
        )
        counts = (found >= [6, 4]).sum(axis=0)
        yield (
            f"NIST nonlinear, {name}",
            f"parameters to 6 digits on {counts[0]} of 54; errors to 4 on {counts[1]}",
        )
    sets = [public_data.nist_linear(name) for name in public_data.NIST_LINEAR]
    worst = min(
        digits(skinv.TikhonovRegressor(0).fit(K, y).coef_, params) for K, y, params, _ in sets
    )
    yield "NIST linear, alpha=0", f"at least {worst:.1f} digits on all 11"
    K, d, roughness, published = public_data.australia()
    model = skinv.TikhonovRegressor(0.015**2, penalty=roughness).fit(K, d).coef_
    yield (
        "Australia, the published alpha",
        f"every cell within {np.abs(model / published - 1).max():.2%}",
    )


def _from_no_start(name, problems):
    found = 0
    found_by_peer = 0
    seconds = []
    for model, x, y, least in problems:
        # The second term allows for rounding where the best fit is exact.
        good_enough = 1.001 * least + 1e-20 * np.sum(abs(y) ** 2)
        began = time.perf_counter()
        found += skinv.NewtonInverter(model).fit(x, y).misfit_ <= good_enough
        seconds.append(time.perf_counter() - began)
        # An exception from the peer counts as a miss.
        with suppress(Exception):
            params = curve_fit(model, x, y)[0]
            found_by_peer += np.sum((y - model(x, *params)) ** 2) <= good_enough
    result = f"the best fit for {found} of {len(seconds)} (curve_fit: {found_by_peer})"
    return f"No start, {name}", f"{result}; median {1e3 * np.median(seconds):.0f} ms"


def no_start():
    if os.environ.get("SKINV_DATA"):
        nist = map(public_data.nist_nonlinear, public_data.NIST_MODELS)
        yield _from_no_start("NIST", [(p.model, p.X, p.y, p.squares) for p in nist])
    for name, other_units in (("textbook models", False), ("the same in other units", True)):
        draws = (
            problem[1:] for seed in range(3) for problem in textbook_problems(seed, other_units)
        )
        yield _from_no_start(name, draws)


def spectra():
    found = 0
    seconds = []
    for model, x, y, truth in map(random_spectrum, range(100)):
        began = time.perf_counter()
        misfit = skinv.NewtonInverter(model).fit(x, y).misfit_
        seconds.append(time.perf_counter() - began)
        found += misfit <= 1.001 * skinv.NewtonInverter(model, truth).fit(x, y).misfit_
    yield (
        "No start, random spectra of two to six peaks",
        f"the best fit for {found} of 100; median {1e3 * np.median(seconds):.0f} ms",
    )


def coverage():
    for scheme in ("pairs", "residual", "wild", "parametric", "block"):
        held = []
        for seed, d in enumerate(noisy_decay(1, count=1000)):
            boot = skinv.BootstrapCI(
                skinv.NewtonInverter(decay), resample=scheme, random_state=seed
            )
            low, high = boot.fit(T, d).conf_int().T
            held.append((low < TRUTH) & (high > TRUTH))
        yield f"95% bootstrap intervals, {scheme}", f"hold the truth in {np.mean(held):.1%}"


def searches():
    found = []
    for method in SEARCHES:
        for polish in (True, False):
            count = 0
            for seed in range(100):
                sine = datasets.make_sine(random_state=seed)
                best = skinv.NewtonInverter(sine.forward, sine.truth).fit(sine.X, sine.data).params_
                search = method(sine.forward, bounds=sine.bounds, polish=polish)
                if hasattr(search, "random_state"):
                    search.set_params(random_state=seed)
                count += np.abs(search.fit(sine.X, sine.data).params_ - best).max() < 0.05
            found.append(count)
    yield (
        "Sine problem, five searches, with and without polish",
        f"the worst finds it for {min(found)} of 100 seeds",
    )


def _error_ratios(problems):
    """Describe the error of automatic alpha over the least that any alpha gives."""
    ratios = []
    for K, d, truth in problems:
        U, s, Vt = np.linalg.svd(K)
        alphas = s[0] ** 2 * np.logspace(-16, 1, 400)[:, None]
        least = np.linalg.norm(s / (s**2 + alphas) * (U.T @ d) - Vt @ truth, axis=1).min()
        ratios.append(np.linalg.norm(skinv.TikhonovRegressor().fit(K, d).coef_ - truth) / least)
    return _describe_ratios(ratios)


def _describe_ratios(ratios):
    share = np.mean(np.less(ratios, 2))
    worst = max(ratios)
    return f"within twice the least error in {share:.1%} of {len(ratios)}; worst {worst:.1f} times"


def automatic_alpha():
    rng = np.random.default_rng(0)
    classic = [
        datasets.make_integral_equation(name, noise=noise, random_state=rng)
        for name in EQUATIONS
        for noise in [1e-3, 1e-2, 1e-1] * 10
    ]
    yield (
        "Automatic alpha, eight classic equations",
        _error_ratios((p.X, p.data, p.truth) for p in classic),
    )
    others = (problem for n in (40, 100, 250) for problem in varied_problems(n))
    yield "Automatic alpha, other kernels, sizes and models", _error_ratios(others)
    X, y = load_diabetes(return_X_y=True)
    scores = [
        cross_val_score(e, X, y).mean()
        for e in (skinv.TikhonovRegressor(fit_intercept=True), RidgeCV())
    ]
    yield (
        "Automatic alpha, diabetes data",
        "cross-validated R² {:.3f}; RidgeCV {:.3f}".format(*scores),
    )


def kernel_bands():
    for penalty in ("identity", "gradient", "curvature"):
        held = []
        for name in EQUATIONS:
            for seed, noise in enumerate([1e-3, 1e-2, 1e-1] * 10):
                problem = datasets.make_integral_equation(name, noise=noise, random_state=seed)
                fit = skinv.TikhonovRegressor(penalty=penalty).fit(problem.X, problem.data)
                low, high = fit.conf_int().T
                held.append(np.mean((low <= problem.truth) & (problem.truth <= high)))
        worst = np.reshape(held, (len(EQUATIONS), -1)).mean(axis=1).min()
        yield (
            f"95% bands on the classic equations, {penalty} penalty",
            f"hold the truth in {np.mean(held):.1%} of the cells; worst equation {worst:.0%}",
        )


def other_noise():
    problems = [datasets.make_integral_equation(name, 100, noise=0) for name in EQUATIONS]
    problems = [(p.X, p.truth) for p in problems] + smooth_problems(100)
    methods = {"alpha": skinv.TikhonovRegressor(), "CG stop": skinv.ConjugateGradientRegressor()}
    for name, method in methods.items():
        for kind in NOISES:
            ratios, warned = error_ratios(method, kind, problems, [1e-3, 1e-2, 1e-1] * 8, 0)
            result = f"within 3 times in {np.mean(ratios < 3):.1%} of {len(ratios)}"
            silent = f"{np.sum(ratios[~warned] > 10)} silently above 10; {warned.mean():.1%} warn"
            yield f"Automatic {name}, {kind} noise", f"{result}; {silent}"


def stated_noise():
    kernels = [datasets.make_integral_equation(name, 60, noise=0).X for name in EQUATIONS]
    kernels += [kernel for kernel, _ in smooth_problems(60)]
    methods = {
        "alpha": skinv.TikhonovRegressor(),
        "rank": skinv.TruncatedSVDRegressor(),
        "CG stop": skinv.ConjugateGradientRegressor(),
        "entropy alpha": skinv.MaxEntropyRegressor(),
    }
    for name, method in methods.items():
        for given in ("sigma", "weights"):
            draws = uneven_errors(kernels, n_draws=2, seed=0)
            ratios, warned = stated_noise_ratios(method, draws, as_weights=given == "weights")
            result = f"within 3 times in {np.mean(ratios < 3):.1%} of {len(ratios)}"
            rest = f"worst {ratios.max():.1f} times; {warned.mean():.1%} warn"
            yield f"Automatic {name}, uneven {given}", f"{result}; {rest}"


def nonlinear_alpha():
    def error(problem, alpha):
        prior = skinv.GaussianPrior(penalty="gradient", alpha=alpha)
        fit = skinv.NewtonInverter(problem.forward, problem.start, prior=prior, jac=problem.jac)
        fit.set_params(tol=None if alpha == "auto" else 1e-3).fit(problem.x, problem.y)
        return np.linalg.norm(fit.params_ - problem.truth), fit.alpha_

    for name in large_problems.ILL_POSED:
        ratios = []
        for problem in (large_problems.ill_posed(name, seed) for seed in range(20)):
            own, alpha = error(problem, "auto")
            ratios.append(own / min(error(problem, alpha * f)[0] for f in np.logspace(-2, 2, 9)))
        yield f"Automatic alpha, nonlinear: {name}", _describe_ratios(ratios)


def automatic_stop():
    makers = (datasets.make_tomography, datasets.make_deblurring)
    problems = [make(48, noise=noise, random_state=1) for make in makers for noise in (0.01, 0.05)]
    ratios = []
    for method in ITERATIVE:
        for problem in problems:
            fits = [
                method().fit(problem.X, problem.data, sigma=sigma)
                for sigma in (None, problem.sigma)
            ]
            errors = [np.linalg.norm(fit.coef_ - problem.truth) for fit in fits]
            ratios.append(
                max(errors) / min(least_error(method, problem, fits[0].n_iter_, 25), *errors)
            )
    yield (
        "Automatic stop, five methods, tomography and deblurring",
        f"at most {max(ratios):.2f} times the best step's error",
    )


def main(names):
    """Print the table for the measures with these names, or for all if there are none."""
    measures = [
        no_start,
        spectra,
        coverage,
        searches,
        automatic_alpha,
        kernel_bands,
        other_noise,
        stated_noise,
        nonlinear_alpha,
        automatic_stop,
    ]
    if os.environ.get("SKINV_DATA"):
        measures.insert(0, certified)
    if names:
        measures = [measure for measure in measures if measure.__name__ in names]
    warnings.simplefilter("ignore")
    print("| problem | result |\n|---|---|")
    with threadpool_limits(1):
        for measure in measures:
            for problem, result in measure():
                print(f"| {problem} | {result} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
