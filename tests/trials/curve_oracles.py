"""What must hold for a nonlinear fit, computed without skinv."""

import numpy as np
from scipy import optimize, stats

from . import curve_ways as ways
from .drawing import pick
from .outcome import listen, require

# A statistical oracle fails a right answer about this often.
CHANCE = 1e-6
WAYS = ["looped", "reordered", "batched", "traced", "compiled", "grouped", "dosed", "resampled"]


def _stated_per_datum(problem):
    """The sigma and the weight of each datum that is used."""
    ones = np.ones(len(problem.y))
    sigma, weight = (problem.stated.get(name, ones) for name in ("sigma", "sample_weight"))
    return sigma[problem.used], weight[problem.used]


def misfit(problem, params, loss_scale=1.0):
    y, curve = problem.y[problem.used], problem.curve(params)[problem.used]
    if problem.is_likelihood:
        return problem.loss.deviance(y, curve).sum()
    sigma, weight = _stated_per_datum(problem)
    power = 1 if problem.choices["loss"] == "absolute" else 2
    return loss_scale**power * weight @ problem.loss.value((y - curve) / sigma / loss_scale)


def loss_scale_of(problem, answer):
    """A robust loss's scale is 1 in units of sigma. Without sigma, `misfit_` reveals it."""
    if problem.choices["loss"] not in ("huber", "soft_l1", "cauchy") or "sigma" in problem.stated:
        return 1.0
    noise = np.median(problem.std)

    def excess(exponent):
        return misfit(problem, answer.params, noise * 10**exponent) / answer.misfit - 1

    if excess(3) <= 0:
        return noise * 1e3
    return noise * 10 ** optimize.brentq(excess, -20, 3, xtol=1e-9)


def covariance_root(problem, params, loss_scale):
    """R, where the covariance of the free parameters is R @ R.T."""
    slopes = problem.jacobian(params, problem.x[problem.used])
    sigma, weight = _stated_per_datum(problem)
    if problem.is_likelihood:
        variance = problem.loss.variance(problem.curve(params)[problem.used])
        return _inverse_root(problem, slopes, 1 / variance)
    if problem.choices["loss"] == "squared":
        root = _inverse_root(problem, slopes, weight / sigma**2)
        return root * np.sqrt(_noise_variance(problem, params))
    # Huber's sandwich formula, with the true noise.
    unit = sigma * loss_scale
    slope, mean_square = problem.loss.moments(problem.std[problem.used] / unit)
    root = _inverse_root(problem, slopes, weight * slope / unit**2)
    scores = _with_prior(problem, slopes, weight**2 * mean_square / unit**2)
    return root @ (root.T @ scores.T)


def _with_prior(problem, slopes, information):
    """The weighted Jacobian, and below it the prior's row."""
    prior = np.eye(1, slopes.shape[1]) / problem.prior_on_height()[1]
    return np.vstack([slopes * np.sqrt(information)[:, None], prior])


def _inverse_root(problem, slopes, information):
    white = _with_prior(problem, slopes, information)
    norms = np.linalg.norm(white, axis=0)
    _, singular, axes = np.linalg.svd(white / norms, full_matrices=False)
    return axes.T / singular / norms[:, None]


def _noise_variance(problem, params):
    return 1 if "sigma" in problem.stated else misfit(problem, params) / problem.dof


def is_sound(problem):
    """Whether the data pin down every parameter, so that there is one answer and no doubt of it."""
    slopes = problem.jacobian(problem.truth, problem.x[problem.used])
    if problem.dof < 10:
        return False
    stderr = np.linalg.norm(_inverse_root(problem, slopes, problem.std[problem.used] ** -2), axis=1)
    return (stderr < 0.1 * problem.truth[: len(stderr)]).all()


def check_constraints(problem, answer):
    settings, named = problem.settings(), dict(zip(problem.names, answer.params))
    for name, (low, high) in settings.get("bounds", {}).items():
        inside = low * (1 - 1e-12) <= named[name] <= high * (1 + 1e-12)
        require(inside, "bounds", f"{name} is {named[name]}, outside {low, high}")
    for name, value in settings.get("fixed", {}).items():
        require(named[name] == value, "fixed", f"{name} is {named[name]}, not {value}")
    for name, tie in settings.get("tied", {}).items():
        require(np.isclose(named[name], tie(named["height"]), 1e-12, 0), "tied", f"{named}")


def check_nearness(problem, answer, loss_scale):
    """The truth is a candidate, so the best fit cannot be further from the data than it is."""
    found, true = (misfit(problem, p, loss_scale) for p in (answer.params, problem.truth))
    mean, std = problem.prior_on_height()
    cost = found + ((answer.params[0] - mean) / std) ** 2
    limit = true + ((problem.truth[0] - mean) / std) ** 2
    require(cost <= limit * (1 + 1e-6), "nearness", f"cost {cost:.6g}; the truth has {limit:.6g}")
    # An exact fit leaves only rounding, so the truth's misfit sets the scale.
    is_same = abs(answer.misfit - found) <= 1e-5 * true
    require(is_same, "misfit_", f"{answer.misfit:.8g}, and by definition {found:.8g}")


def _require_ratio(found, expected, factor, oracle):
    varies = expected > 0
    ratio = found[varies] / expected[varies]
    holds = (np.abs(np.log(ratio)) <= np.log(factor)).all() and (found[~varies] == 0).all()
    require(holds, oracle, f"{ratio.round(4)} times what is expected; {factor:.4g} is allowed")


def check_errors(problem, answer, loss_scale):
    root = covariance_root(problem, answer.params, loss_scale)
    stderr = np.linalg.norm(problem.free_directions() @ root, axis=1)
    # A robust fit must estimate the moments of the noise from its residuals.
    # Uneven weights leave it fewer of them, by Kish's effective sample size.
    weight = _stated_per_datum(problem)[1]
    effective = problem.dof * weight.mean() ** 2 / np.mean(weight**2)
    allowed = np.exp(6 / np.sqrt(effective)) if problem.is_robust else 1.002
    _require_ratio(answer.stderr, stderr, allowed, "errors")
    if answer.bands and not problem.is_robust:
        points = ways.band_points(problem)
        slopes = problem.jacobian(answer.params, points)
        is_known = problem.is_likelihood or "sigma" in problem.stated
        critical = stats.norm.ppf(0.975) if is_known else stats.t.ppf(0.975, problem.dof)
        half = critical * np.linalg.norm(slopes @ root, axis=1)
        curve, reach = problem.curve(answer.params, points)[:, None], half[:, None] * [-1, 1]
        ends = problem.loss.band(curve, reach) if problem.is_likelihood else curve + reach
        gap = np.abs(answer.bands["confidence"] - ends).max(axis=1)
        holds = (gap <= 0.002 * half + 1e-6 * half.max()).all()
        require(holds, "band", f"off by {gap}, where its half width is {half}")


def check_fitted_noise(problem, answer):
    """The errors tend to those under the true noise, and the truth lies within them."""
    slopes = problem.jacobian(answer.params, problem.x[problem.used])
    root = _inverse_root(problem, slopes, problem.std[problem.used] ** -2)
    stderr = np.linalg.norm(problem.free_directions() @ root, axis=1)
    _require_ratio(answer.stderr, stderr, 1.05 * np.exp(8 / np.sqrt(problem.dof)), "errors")
    curves = [problem.curve(params) / problem.std for params in (answer.params, problem.truth)]
    distance = np.linalg.norm((curves[0] - curves[1])[problem.used])
    # Weights that are estimated, or that stay equal, cost some precision.
    allowed = 1.5 * np.sqrt(stats.chi2.isf(CHANCE, len(root)))
    require(distance < allowed, "nearness", f"{distance:.3g} standard errors from the truth")


def check_answer(problem, answer):
    """A fit that warns has promised nothing."""
    if answer.warning:
        return
    check_constraints(problem, answer)
    if problem.fits_noise:
        if is_sound(problem):
            check_fitted_noise(problem, answer)
        return
    loss_scale = loss_scale_of(problem, answer)
    check_nearness(problem, answer, loss_scale)
    # A robust fit's errors are asymptotic, so only a sound problem has a closed form for them.
    if not problem.is_robust or is_sound(problem):
        check_errors(problem, answer, loss_scale)


def check_agreement(problem, first, second):
    said = f"{first.warning!r} alone, and {second.warning!r} this way"
    require(bool(first.warning) == bool(second.warning), "same warning", said)
    if first.warning:
        return
    # With no start a fit may find a twin, such as a negative width, which has the same curve.
    curves = [problem.curve(answer.params) / problem.std for answer in (first, second)]
    distance = np.linalg.norm((curves[0] - curves[1])[problem.used])
    require(distance < 0.02, "same fit", f"the curves are {distance:.3g} standard errors apart")
    if np.allclose(first.params, second.params, rtol=0.01, atol=0):
        _require_ratio(second.stderr, first.stderr, 1.01, "same errors")
    for kind, band in second.bands.items():
        gap = np.abs(band - first.bands[kind]).max() / np.ptp(first.bands[kind], axis=1).max()
        require(gap < 0.01, f"same {kind} band", f"they differ by {gap:.3g} of the width")


def check_resamples(problem, boot):
    """They do not depend on how the model is run, and they scatter as the errors say."""
    wald = boot.estimator_.stderr_
    if problem.choices["rows"] < 2000:
        start = problem.settings().get("p0") or boot.estimator_.params_
        looped, _ = ways.bootstrap(problem, p0=start, vectorized=False)
        counts = f"{boot.n_failed_} failed, and {looped.n_failed_} in a loop"
        require(boot.n_failed_ == looped.n_failed_, "same resamples", counts)
        gap = np.abs(boot.samples_ - boot.params_ - (looped.samples_ - looped.params_))
        gap = (gap[:, wald > 0] / wald[wald > 0]).max()
        require(gap < 0.05, "same resamples", f"{gap:.3g} standard errors apart")
    # A bound cuts the scatter short, and few rows show the noise too roughly.
    if problem.choices["bounds"] != "at the truth" and problem.dof >= 200:
        dof = ways.RESAMPLES - 1
        _require_ratio(boot.stderr_, wald, np.sqrt(dof / stats.chi2.ppf(CHANCE, dof)), "scatter")


def check_censored(problem):
    """With each censored datum at its expectation, a plain fit must agree: EM's fixed point."""
    sigma, limit = problem.stated["sigma"], np.quantile(problem.y, 0.85)
    marks = (problem.y > limit).astype(int)
    y = problem.with_gaps(np.minimum(problem.y, limit))
    estimator = problem.estimator(p0=problem.near_start())
    fit, warning = listen(lambda: estimator.fit(problem.x, y, sigma=sigma, censored=marks))
    if warning:
        return
    curve = problem.curve(fit.params_)
    z = (limit - curve) / sigma
    expected = curve + sigma * np.exp(stats.norm.logpdf(z) - stats.norm.logsf(z))
    y = problem.with_gaps(np.where(marks, expected, problem.y))
    estimator = problem.estimator(p0=problem.near_start())
    plain, _ = listen(lambda: estimator.fit(problem.x, y, sigma=sigma))
    distance = np.linalg.norm(((problem.curve(plain.params_) - curve) / sigma)[problem.used])
    require(distance < 0.02, "censored", f"the curves are {distance:.3g} standard errors apart")
    is_wider = (fit.stderr_ >= 0.99 * plain.stderr_).all()
    require(is_wider, "censored", f"errors {fit.stderr_}; with all data {plain.stderr_}")


def _draw_way(problem):
    way = pick(problem.seed, "way", WAYS)
    if problem.choices["start"] == "none" and (problem.choices["rows"] > 300 or way == "looped"):
        return "single"  # The other ways repeat the search, which is slow.
    if way == "reordered" and problem.fits_noise:
        return "looped"  # The order of the rows is evidence about the noise.
    if way == "compiled" and problem.seed % 2:
        way = "traced"  # Compiling takes a second for each form of model.
    if "sample_weight" in problem.stated and way in ("batched", "traced", "compiled"):
        return "grouped"  # A batch takes no weights.
    return way


def judge(problem, outcome):
    """Fit once from a start near the truth, then in the way that was drawn, and compare."""
    sound, way = is_sound(problem), _draw_way(problem)
    outcome.choices |= {"way": "from a start", "sound": bool(sound)}
    first = ways.single(problem, p0=problem.near_start())
    if sound:
        outcome.events["a sound curve fit warns"] = bool(first.warning)
    outcome.seen = first.warning
    check_answer(problem, first)
    is_plain = problem.choices["loss"] == "squared" and not problem.fits_noise
    if sound and is_plain and "sigma" in problem.stated:
        outcome.choices["way"] = "censored"
        check_censored(problem)

    outcome.choices["way"] = way
    if way == "resampled":
        second, boot = ways.resampled(problem)
        if sound and not first.warning:
            check_resamples(problem, boot)
    else:
        second = getattr(ways, way)(problem)
    outcome.choices["evaluation"] = second.evaluation
    check_answer(problem, second)
    if sound:
        check_agreement(problem, first, second)
