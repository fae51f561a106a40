"""What must hold for a linear fit, computed without skinv, and other ways to run it."""

import numpy as np
from scipy import optimize, sparse, stats
from scipy.sparse.linalg import aslinearoperator

import skinv

from .drawing import pick, stream
from .outcome import listen, require


class Reference:
    """Tikhonov's solution at any alpha, from a QR factor of the weighted kernel."""

    def __init__(self, problem):
        self.problem, self.penalty = problem, problem.penalty_matrix()
        stated = problem.stated
        factor = np.sqrt(stated.get("sample_weight", 1)) / stated.get("sigma", 1)
        factor = factor * np.ones(len(problem.y))
        basis, self.kernel = np.linalg.qr(factor[:, None] * problem.x)
        self.data = basis.T @ (factor * problem.y)
        # After weighting, the noise has one size.
        self.noise = (factor * problem.std)[0]

    def stacked(self, alpha):
        return np.vstack([self.kernel, np.sqrt(alpha) * self.penalty])

    def inverse(self, alpha):
        """The matrix that turns the data into the model."""
        basis, triangle = np.linalg.qr(self.stacked(alpha))
        return np.linalg.solve(triangle, basis[: len(self.data)].T)

    def objective(self, model, alpha):
        residual, roughness = self.kernel @ model - self.data, self.penalty @ model
        return residual @ residual + alpha * roughness @ roughness

    def least_objective_if_positive(self, alpha):
        matrix, target = self.stacked(alpha), np.r_[self.data, np.zeros(len(self.penalty))]
        unit = np.linalg.norm(matrix) * self.problem.truth.max()
        scaled = matrix / np.linalg.norm(matrix), target / unit
        model = optimize.lsq_linear(*scaled, (0, np.inf), "bvls", tol=1e-14).x
        return self.objective(model * self.problem.truth.max(), alpha)

    def least_error(self):
        """That of the best alpha. It is never put below its expectation, since no rule has luck."""
        truth, found, expected = self.problem.truth, [], []
        for alpha in np.linalg.norm(self.kernel) ** 2 * np.logspace(-15, 2, 35):
            inverse = self.inverse(alpha)
            found.append(np.linalg.norm(inverse @ self.data - truth))
            bias = np.linalg.norm(inverse @ (self.kernel @ truth) - truth)
            expected.append(np.hypot(bias, self.noise * np.linalg.norm(inverse)))
        return max(min(found), min(expected))


def chi_square(problem, model):
    return np.sum(((problem.x @ model - problem.y) / problem.std) ** 2)


def is_sound(problem):
    """Whether the noise is known, or there are enough spare rows to show it."""
    return "sigma" in problem.stated or problem.choices["rows"] >= problem.choices["cells"] + 20


def check_minimum(problem, fit, reference):
    """At the alpha that it chose, the fit is Tikhonov's solution."""
    if problem.choices["positive"]:
        require(fit.coef_.min() >= 0, "bounds", f"a cell is {fit.coef_.min()}")
        least = reference.least_objective_if_positive(fit.alpha_)
    else:
        least = reference.objective(reference.inverse(fit.alpha_) @ reference.data, fit.alpha_)
    excess = (reference.objective(fit.coef_, fit.alpha_) - least) / reference.noise**2
    require(excess < 0.01, "minimum", f"the objective is {excess:.3g} noise variances too high")


def check_errors(problem, fit, reference):
    """The errors are the scatter that the true noise causes at the fit's alpha."""
    scatter = reference.noise * np.linalg.norm(reference.inverse(fit.alpha_), axis=1)
    ratio, allowed = fit.stderr_ / scatter, 1.002
    if "sigma" not in problem.stated:
        dof = problem.choices["rows"] - problem.choices["cells"]
        allowed = 1.05 * np.sqrt(dof / stats.chi2.ppf(1e-6, dof))
    seen = f"{ratio.min():.4g} to {ratio.max():.4g} times the scatter; {allowed:.4g} is allowed"
    noise = f" (the noise was taken as {getattr(fit, 'noise_model_', None)})"
    require(np.abs(np.log(ratio)).max() <= np.log(allowed), "errors", seen + noise)


def check_choice(problem, fit, reference, outcome):
    """The fit meets the data about as well as the truth does, and is near the best alpha's."""
    found, true = chi_square(problem, fit.coef_), chi_square(problem, problem.truth)
    # Regularising may cost some chi-square: a share of it for the discrepancy rule, and some for
    # each direction that is damped.
    allowed = 1.5 * max(true, len(problem.y)) + 3 * len(problem.truth)
    ratio = np.linalg.norm(fit.coef_ - problem.truth) / reference.least_error()
    # For precise data of a smooth model, the best alpha itself leaves more than that.
    is_near = found <= allowed or ratio <= 1.5
    require(is_near, "nearness", f"chi-square {found:.4g}; the truth has {true:.4g}")
    if problem.choices["method"] != "discrepancy":
        outcome.events["a linear fit has over 3 times the least error"] = bool(ratio > 3)
        require(ratio <= 10, "best alpha", f"{ratio:.3g} times the least error")


def in_a_batch(problem, fit):
    batch = skinv.BatchInverter(problem.estimator(), problem.x, **problem.stated)
    batch.fit(np.stack([problem.draw_data("other"), problem.y]))
    return batch.params_[1], fit.coef_


def among_targets(problem, fit):
    targets = np.column_stack([3 * problem.draw_data("other"), problem.y])
    return problem.estimator().fit(problem.x, targets, **problem.stated).coef_[1], fit.coef_


def in_other_units(problem, fit):
    stated = {name: 1024 * v if name == "sigma" else v for name, v in problem.stated.items()}
    other = problem.estimator().fit(problem.x / 32, 1024 * problem.y, **stated)
    return other.coef_ / (32 * 1024), fit.coef_


def resampled(problem, fit):
    boot = skinv.BootstrapCI(problem.estimator(), 2, "parametric", random_state=0)
    return problem.fit(boot).params_, fit.coef_


def reordered(problem, fit):
    """White noise has no order."""
    order = stream(problem.seed, "another order").permutation(len(problem.y))
    stated = {name: values[order] for name, values in problem.stated.items()}
    other = problem.estimator(noise_model="white").fit(problem.x[order], problem.y[order], **stated)
    return other.coef_, problem.fit(problem.estimator(noise_model="white")).coef_


def _stored_as(convert, problem, fit):
    """Solvers may choose slightly different alphas, so they are compared at the same one."""
    other = problem.estimator(alpha=fit.alpha_)
    return other.fit(convert(problem.x), problem.y, **problem.stated).coef_, fit.coef_


def as_sparse(problem, fit):
    return _stored_as(sparse.csr_array, problem, fit)


def as_operator(problem, fit):
    return _stored_as(aslinearoperator, problem, fit)


def with_a_background(problem, fit):
    background = 3 * problem.draw_data("background")
    other = problem.estimator().fit(
        problem.x, problem.y + background, **problem.stated, background=background
    )
    return other.coef_, fit.coef_


def as_counts(problem, fit):
    """Counts on a huge background are Gaussian, with that background as their variance."""
    unit = 1e5 * np.max(np.abs(problem.y) / problem.std**2)
    background = (unit * problem.std) ** 2
    other = problem.estimator(alpha=fit.alpha_ / Reference(problem).noise ** 2, loss="poisson")
    counts = unit * problem.y + background
    return other.fit(unit * problem.x, counts, background=background).coef_, fit.coef_


def with_its_sum_given(problem, fit):
    """Lagrange's multiplier gives the closed form."""
    ones, total = np.ones(len(problem.truth)), problem.truth.sum()
    inverse = np.linalg.pinv(Reference(problem).stacked(fit.alpha_))
    direction = inverse @ (ones @ inverse)
    expected = fit.coef_ + direction * (total - fit.coef_.sum()) / direction.sum()
    constraint = optimize.LinearConstraint(ones, total, total)
    return problem.fit(problem.estimator(alpha=fit.alpha_, constraints=constraint)).coef_, expected


def positive_by_constraints(problem, fit):
    constraint = optimize.LinearConstraint(np.eye(len(problem.truth)), 0)
    other = problem.estimator(alpha=fit.alpha_, positive=False, constraints=constraint)
    return problem.fit(other).coef_, fit.coef_


def check_agreement(problem, fit, way):
    (found, expected), warning = listen(lambda: way(problem, fit))
    # A warning may be about the other data set of a batch, or about a misfit that sigma now judges.
    if warning and way in (in_a_batch, among_targets, reordered, as_counts):
        warning = ""
    require(not warning, "same warning", f"none alone, and {warning!r} this way")
    gap = np.linalg.norm(found - expected) / np.linalg.norm(expected - problem.truth)
    require(gap < 0.02, "same fit", f"the models differ by {gap:.3g} of their error")


def judge(problem, outcome):
    sound, is_tikhonov = is_sound(problem), problem.choices["method"] in ("auto", "discrepancy")
    outcome.choices |= {"way": "single", "sound": sound}
    fit, warning = listen(lambda: problem.fit(problem.estimator()))
    if sound:
        outcome.events["a sound linear fit warns"] = bool(warning)
    outcome.seen = warning
    if warning:
        return
    reference = Reference(problem)
    if sound:
        check_choice(problem, fit, reference, outcome)
    if is_tikhonov:
        check_minimum(problem, fit, reference)
    if is_tikhonov and sound and not problem.choices["positive"]:
        check_errors(problem, fit, reference)

    ways = [among_targets, in_other_units, resampled, reordered, with_a_background]
    ways += [in_a_batch] * ("sample_weight" not in problem.stated)
    constrained = positive_by_constraints if problem.choices["positive"] else with_its_sum_given
    ways += [as_sparse, as_operator, as_counts, constrained] * is_tikhonov
    way = pick(problem.seed, "way", ways)
    outcome.choices["way"] = way.__name__
    check_agreement(problem, fit, way)
