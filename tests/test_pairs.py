"""Every pair of features works in a batch and in a bootstrap, or is refused by name.

To keep this quick, the pairs take the bootstrap's schemes in turn, and those of the slowest methods
take the batch and the bootstrap in turn. Set SKINV_ALL_PAIRS=1 to run everything on every pair.
"""

import os

import numpy as np
import pytest
from common import LINEAR
from numpy.testing import assert_allclose
from pairs import (
    FEATURES,
    PAIRS,
    PRIOR_VARIANCE,
    X,
    closed_form,
    errors_of_drawn_rows,
    make_case,
    wild_errors,
)
from sklearn.base import clone

import skinv
from skinv import BatchInverter, BootstrapCI, GroupedInverter

RUNS = [
    ("pairs", "percentile"),
    ("residual", "basic"),
    ("wild", "percentile"),
    ("parametric", "percentile"),
    ("block", "percentile"),
    ("residual", "studentized"),
    ("pairs", "bca"),
]
# How far each scheme may be from the Wald errors. The last three rest on the few residuals that
# carry a parameter, so at 60 rows they differ by design.
SLACK = {"parametric": 1.1, "residual": 1.1, "wild": 1.5, "block": 1.5, "pairs": 1.6}
ENGINE = ("NewtonInverter", "LevenbergMarquardtInverter")
ROBUST = ("huber", "soft_l1", "cauchy", "absolute")
# These minimise something else than the misfit of y.
OTHER_MISFITS = (skinv.OrthogonalDistanceInverter, skinv.LinearizedInverter)
EVERYTHING = bool(os.environ.get("SKINV_ALL_PAIRS"))


def refusal(features):
    """What the error must name, for features that cannot work together."""
    method = getattr(skinv, features.get("estimator", "NewtonInverter"))
    for name in (
        "loss",
        "theory_cov",
        "linear_params",
        "jac_sparsity",
        "noise_model",
        "constraints",
    ):
        if name in features and name not in method.__dataclass_fields__:
            return name
    if "noise_model" in features and ("loss" in features or method is skinv.MLPInverter):
        return "noise_model"
    if "noise_model" in features and "constraints" in features:
        return "constraints.*noise_model"
    if "jac_sparsity" in features and features.get("loss") == "absolute":
        return "absolute.*sparse"
    if features.get("loss") in ("poisson", "callable"):
        if method in (skinv.OrthogonalDistanceInverter, skinv.LinearizedInverter):
            return "loss"
        if "sigma" in features or features.get("mask") == "sigma":
            return "sigma"
        if "theory_cov" in features or "complex" in features:
            return "theory_cov" if "theory_cov" in features else "Complex"
    if method is skinv.LinearizedInverter and features.keys() & {"responses", "complex"}:
        return "Complex.*several responses"
    if method is skinv.OrthogonalDistanceInverter and features.get("sigma") == "covariance":
        return "sigma_x"
    return None


def bootstrap_refusal(features, scheme, method):
    estimator = features.get("estimator", "NewtonInverter")
    if features.get("loss") == "poisson" and scheme not in ("pairs", "parametric"):
        return f"{scheme}.*poisson"
    if estimator == "OrthogonalDistanceInverter" and scheme in ("residual", "block"):
        return f"{scheme}.*errors in X"
    one_by_one = estimator not in (*ENGINE, "MLPInverter") or "jac_sparsity" in features
    if features.get("sigma") == "covariance" and scheme == "pairs" and one_by_one:
        return "covariance.*pairs"
    return None


def label(features):
    return "+".join(key if value is True else f"{key}={value}" for key, value in features.items())


POSSIBLE = [features for features in PAIRS if refusal(features) is None]
SLOW = ("Simplex", "Metropolis", "Annealing", "Genetic", "MonteCarlo", "MultiStart", "Gradient")


def in_turn(turn):
    slow = [] if EVERYTHING else [f for f in POSSIBLE if f.get("estimator", "").startswith(SLOW)]
    resting = [f for f in slow[turn::2] if "sample_weight" not in f]
    return [features for features in POSSIBLE if features not in resting]


@pytest.mark.parametrize("features", [f for f in PAIRS if refusal(f)], ids=label)
def test_refused_by_name(features):
    case = make_case(features)
    with pytest.raises((TypeError, ValueError), match=refusal(features)):
        case.estimator().fit(*case.arguments(0))


LEAST_SQUARES = [
    features
    for features in POSSIBLE
    if features.get("loss") in (None, "poisson")
    and getattr(skinv, features.get("estimator", ENGINE[0])) not in OTHER_MISFITS
]


@pytest.mark.parametrize("features", LEAST_SQUARES, ids=label)
def test_a_fit_and_its_errors_match_the_closed_form(features):
    case = make_case(features)
    fit = case.estimator().fit(*case.arguments(0))
    step, stderr = closed_form(case, features, fit.params_)
    is_sampled = case.method is skinv.MetropolisInverter
    assert (np.abs(step) <= (0.25 if is_sampled else 0.01) * stderr).all()
    # The noise is as it was stated, but doubt about that may change the errors a little.
    tolerance = 0.15 if "noise_model" in features else 0.1 if is_sampled else 1e-3
    assert_allclose(fit.stderr_, stderr, rtol=tolerance)


# BatchInverter takes no weights. Those of its sets are their sigma.
@pytest.mark.parametrize("features", [f for f in in_turn(0) if "sample_weight" not in f], ids=label)
def test_a_batch_row_equals_the_single_fit(features):
    case = make_case(features)
    if not case.sigma_by_set:
        case.sets = case.sets[: 2 if EVERYTHING or "estimator" not in features else 1]
    batch = BatchInverter(case.estimator(), case.x, case.sigma)
    if case.method is skinv.MLPInverter and case.sigma_by_set:
        with pytest.raises(ValueError, match="one sigma"):
            batch.fit(case.sets)
        return
    batch.fit(case.sets)
    assert batch.trusted_.all()
    for row in range(len(case.sets))[0 if EVERYTHING else -1 :]:
        single = case.estimator().fit(*case.arguments(row))
        assert (np.abs(batch.params_[row] - single.params_) <= 1e-3 * single.stderr_).all()
        assert_allclose(batch.stderr_[row], single.stderr_, rtol=1e-3)
        assert batch.misfit_[row] == pytest.approx(single.misfit_, rel=1e-4)


def check_scatter(boot, expected, slack):
    """`slack` is the factor by which the scheme itself may differ. Chance adds to it."""
    # The ends of an interval are less sure than a standard deviation.
    chance = np.array([[3.5], [5]]) / np.sqrt(2 * boot.n_resamples)
    varies = expected > 0
    low, high = boot.conf_int().T
    assert (low == high)[~varies].all()
    ratios = np.array([boot.stderr_, (high - low) / 3.92])[:, varies] / expected[varies]
    assert (np.abs(np.log(ratios)) < np.log(slack) + chance).all(), (boot.resample, ratios)
    # Drawing rows also shows the skewness of the estimate, which moves the interval.
    shift = 2.5 if boot.resample == "pairs" else 1
    assert (np.abs((low + high) / 2 - boot.params_) <= shift * expected)[varies].all()


def check_against_newton(boot, case, features):
    """A seed fixes the resamples, so every method must find Newton's answer for each."""
    own = ("max_iter", "tol", "jac_sparsity")
    names = skinv.NewtonInverter(case.model).get_params().keys() - own
    settings = {name: value for name, value in case.settings.items() if name in names}
    twin = clone(boot).set_params(estimator=skinv.NewtonInverter(case.model, **settings))
    twin.fit(*case.arguments(0))
    # A sampler gives the posterior's mean, which is only near its peak.
    sampled = 1 if features.get("loss") in ROBUST else 0.25
    limit = sampled if case.method is skinv.MetropolisInverter else 0.01
    assert (np.abs(boot.samples_ - twin.samples_) <= limit * twin.estimator_.stderr_).all()


def expected_scatter(boot, case, features):
    """The errors that this scheme should give, and the factor by which it may differ."""
    has_plain_rows = not (
        features.keys() & {"responses", "complex", "theory_cov"}
        or features.get("sigma") == "covariance"
    )
    if boot.resample in ("pairs", "wild") and has_plain_rows and features in LEAST_SQUARES:
        # Both are of the linearised model, from which drawn rows stray further.
        if boot.resample == "wild":
            return wild_errors(case, features, boot.params_), 1.02
        return errors_of_drawn_rows(case, features, boot.params_), 1.25
    stderr = boot.estimator_.stderr_
    if "prior" in features:
        # Resamples show the noise's share of the error, and not the prior's.
        stderr = np.sqrt(stderr**2 - boot.estimator_.covariance_[0] ** 2 / PRIOR_VARIANCE)
    return stderr, SLACK[boot.resample]


@pytest.mark.parametrize("features", in_turn(1), ids=label)
@pytest.mark.slow
def test_resamples_scatter_as_expected_or_equal_newtons(features):
    case, batched = make_case(features), features.get("estimator", ENGINE[0]) in ENGINE
    batched &= "jac_sparsity" not in features
    like_newton = not batched and case.method not in OTHER_MISFITS
    extra = {"sigma_x": 0.005} if case.method is skinv.OrthogonalDistanceInverter else {}
    turn, robust = POSSIBLE.index(features), features.get("loss") in ROBUST
    # BCa's jackknife is 60 more fits.
    runs = [RUNS[turn % (len(RUNS) - (robust or not batched))]]
    runs = RUNS if EVERYTHING else RUNS[turn % 2 :: 2] if batched and not robust else runs
    count = 2 if like_newton else (120 if batched else 40) // (2 if robust else 1)
    if robust and "jac_sparsity" in features:
        # A sparse fit estimates its scale from least squares, and its twin from absolute values.
        case.settings["loss_scale"] = 1.5
    for scheme, method in runs:
        boot = BootstrapCI(case.estimator(), count, scheme, method, random_state=0)
        if expected := bootstrap_refusal(features, scheme, method):
            with pytest.raises(ValueError, match=expected):
                boot.fit(*case.arguments(0), **extra)
            continue
        boot.fit(*case.arguments(0), **extra)
        if like_newton:
            check_against_newton(boot, case, features)
        else:
            check_scatter(boot, *expected_scatter(boot, case, features))


# The rest pair one more feature with each of the others.
ALONE = [{name: value} for name, values in FEATURES.items() for value in values]
PLAIN_ROWS = [
    features
    for features in ALONE
    if not features.keys() & {"estimator", "responses", "complex", "theory_cov", "noise_model"}
    and features.get("loss") in (None, "poisson")
    and features.get("sigma") != "covariance"
]


@pytest.mark.parametrize("features", PLAIN_ROWS, ids=label)
def test_clusters_of_one_row_scatter_as_drawn_rows(features):
    case = make_case(features)
    boot = BootstrapCI(case.estimator(), 120, "cluster", random_state=0)
    boot.fit(*case.arguments(0), groups=np.arange(len(X)))
    check_scatter(boot, errors_of_drawn_rows(case, features, boot.params_), 1.25)


@pytest.mark.parametrize("features", ALONE, ids=label)
def test_a_censored_value_that_says_nothing_counts_as_missing(features):
    features = {"sigma": "by row"} | features
    if refusal(features):
        del features["sigma"]
    case = make_case(features)
    x, y, weight, sigma = case.arguments(0)
    marks = np.zeros(y.shape, dtype=int)
    marks[3::10] = 1
    limits = y.copy()
    limits[3::10] = 1e-3
    is_refused = (
        features.keys() & {"loss", "noise_model", "complex"}
        or features.get("sigma") == "covariance"
        or features.get("theory_cov") == "matrix"
        or case.method in (*OTHER_MISFITS, skinv.MLPInverter)
    )
    if is_refused:
        with pytest.raises((TypeError, ValueError), match="censored"):
            case.estimator().fit(x, limits, weight, sigma, censored=marks)
        return
    fit = case.estimator().fit(x, limits, weight, sigma, censored=marks)
    masked = case.estimator().fit(x, np.ma.masked_where(marks, y), weight, sigma)
    is_sampled = case.method is skinv.MetropolisInverter
    gap = np.abs(fit.params_ - masked.params_)
    assert (gap <= (0.25 if is_sampled else 0.01) * masked.stderr_).all()
    assert_allclose(fit.stderr_, masked.stderr_, rtol=0.1 if is_sampled else 1e-3)


# Any other estimator is cloned for each group, and differs only in how rows reach it.
GROUPED = [f for f in POSSIBLE if "estimator" not in f or EVERYTHING or "sample_weight" in f]
# A pattern has the rows of one group, and a mask on X takes some of those away.
GROUPED.remove({"mask": "x", "jac_sparsity": True})
# These take the same way as the Huber loss.
GROUPED = [f for f in GROUPED if EVERYTHING or f.get("loss") not in ("soft_l1", "cauchy")]


@pytest.mark.parametrize("features", GROUPED, ids=label)
def test_a_group_equals_the_single_fit_and_copies_of_it_share_its_parameters(features):
    case, count = make_case(features), len(X)
    (x, y, weight, sigma), twice = case.arguments(0), np.tile(np.arange(count), 2)
    table = np.ma.column_stack([x[twice], np.repeat([7, 3], count)])
    covariance = features.get("sigma") == "covariance"
    if np.ndim(sigma):
        sigma = np.kron(np.eye(2), sigma) if covariance else sigma[twice]
    given = table, y[twice], None if weight is None else weight[twice], sigma
    grouped = GroupedInverter(case.estimator(), 1)
    if features.get("theory_cov") == "matrix":
        with pytest.raises(ValueError, match="theory_cov"):
            grouped.fit(*given)
        return
    single = case.estimator().fit(*case.arguments(0))
    assert (np.abs(grouped.fit(*given).params_ - single.params_) <= 1e-3 * single.stderr_).all()
    assert_allclose(grouped.stderr_[0], single.stderr_, rtol=1e-3)
    assert grouped.log_likelihood_ == pytest.approx(2 * single.log_likelihood_, abs=0.01)

    grouped.set_params(shared=[0])
    # Beside the tie, the constraint says nothing more.
    is_constrained = "constraints" in features and "tied" not in features
    is_unusual = covariance or is_constrained or "jac_sparsity" in features
    if is_unusual or case.method.__name__ not in ENGINE:
        with pytest.raises(ValueError, match="shared"):
            grouped.fit(*given)
        return
    # A prior counts once, and a robust scale is pooled, so those move the result a little.
    slack = 0.7 if features.keys() & {"prior", "loss"} else 1e-3
    assert (np.abs(grouped.fit(*given).params_ - single.params_) <= slack * single.stderr_).all()
    assert 0.6 < grouped.stderr_[0, 0] / single.stderr_[0] < 0.92


KERNEL = np.exp(-np.outer(X, [0, 0.7, 3]))
LINEAR_FEATURES = [{name: value} for name in ("sigma", "mask") for value in FEATURES[name]]


@pytest.mark.filterwarnings("ignore::skinv.FitWarning")
@pytest.mark.parametrize("method", LINEAR)
@pytest.mark.parametrize("features", [*LINEAR_FEATURES, {"responses": True}], ids=label)
def test_a_linear_batch_row_equals_the_single_fit(method, features):
    case = make_case(features)
    kernel = np.ma.array(KERNEL, mask=np.ma.getmaskarray(case.x)[:, None] | (KERNEL < 0))
    estimator = method()
    if "stop" in estimator.get_params():
        estimator.set_params(stop=None, max_iter=20)
    batch = BatchInverter(estimator, kernel, case.sigma)
    if method is skinv.MARTRegressor and features.get("sigma") == "covariance":
        with pytest.raises(ValueError, match="covariance"):
            batch.fit(case.sets)
        return
    batch.fit(case.sets)
    single = estimator.fit(kernel, *case.arguments(1)[1:])
    assert_allclose(batch.params_[1], single.coef_.ravel(), rtol=1e-9)
    assert_allclose(
        batch.stderr_[1], getattr(single, "stderr_", np.nan * single.coef_).ravel(), rtol=1e-9
    )


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(("scheme", "method"), RUNS)
@pytest.mark.parametrize(
    "features", [*LINEAR_FEATURES, {"responses": True}, {"sample_weight": True}], ids=label
)
def test_linear_bootstrap_errors_are_near_the_wald_ones(features, scheme, method, intercept):
    case = make_case(features)
    kernel = np.exp(-np.outer(X, [1.1, 4, 0][: 3 - intercept]))
    kernel = np.ma.array(kernel, mask=np.ma.getmaskarray(case.x)[:, None] | (kernel < 0))
    estimator = skinv.TikhonovRegressor(1e-6, fit_intercept=intercept)
    boot = BootstrapCI(estimator, 60, scheme, method, random_state=0)
    if features.get("sigma") == "covariance" and scheme == "pairs":
        with pytest.raises(ValueError, match="covariance.*pairs"):
            boot.fit(kernel, *case.arguments(0)[1:])
        return
    boot.fit(kernel, *case.arguments(0)[1:])
    check_scatter(boot, boot.estimator_.stderr_.ravel(), SLACK[scheme])
