"""Every estimator behaves as scikit-learn expects."""

import pickle

import numpy as np
import pandas as pd
import pytest
from common import ITERATIVE, LINEAR, OPTIMISERS, T, build, decay, noisy_decay
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.metrics import make_scorer, r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score, cross_validate
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks

import skinv
from skinv import BatchInverter, BootstrapCI, GaussianPrior, NewtonInverter


class Plane:
    """A class, so that test names hold no address. In scikit-learn's data, column 4 matters."""

    def __call__(self, X, offset, slope):
        return offset + slope * X[:, min(4, X.shape[1] - 1)]

    def __repr__(self):
        return "plane"


plane = Plane()


class Nothing(Plane):
    def __call__(self, slope):
        return 0 * slope


nothing = Nothing()
SHORT = {method: {"max_iter": 300} for method in [*ITERATIVE, skinv.TotalVariationRegressor]}
SHORT |= {skinv.AnnealingInverter: {"max_iter": 60}, skinv.GeneticInverter: {"n_islands": 1}}
ESTIMATORS = [
    *(build(method, plane, box=(-300, 300), **SHORT.get(method, {})) for method in OPTIMISERS),
    skinv.MetropolisInverter(plane, max_iter=60),
    skinv.LinearizedInverter(),
    skinv.OrthogonalDistanceInverter(plane),
    skinv.ImplicitInverter(plane, fixed={"slope": 1}),
    skinv.MLPInverter(plane, bounds=(-300, 300), n_simulations=50, max_iter=2, polish=True),
    *(method(**SHORT.get(method, {})) for method in LINEAR),
    skinv.TikhonovRegressor(1.0, fit_intercept=True),
    BootstrapCI(NewtonInverter(plane), n_resamples=20),
    BatchInverter(NewtonInverter(plane), None),
    NewtonInverter(plane, tied={"offset": nothing}, nan_policy="omit"),
    skinv.TikhonovRegressor(1.0, nan_policy="omit"),
    skinv.GroupedInverter(NewtonInverter(plane, [0, 1], max_iter=10), by=0),
]


WEIGHTS = "check_sample_weight_equivalence_on_dense_data"


def expected_failures(estimator):
    if type(estimator) in LINEAR:
        chooses = "auto" in [getattr(estimator, name, 0) for name in ("alpha", "rank", "stop")]
        reason = "a repeated row is no new datum, and misleads the choice of regularisation"
        names = (WEIGHTS, WEIGHTS.replace("dense", "sparse"))
        failures = dict.fromkeys(names, reason) if chooses else {}
        return failures | {"check_complex_data": "a complex kernel is accepted on purpose"}
    if isinstance(estimator, BatchInverter):
        return {}
    if isinstance(estimator, skinv.GroupedInverter):
        return dict.fromkeys((WEIGHTS, "check_fit_idempotent"), "they predict for unseen groups")
    failures = {"check_fit1d": "1-D X is accepted on purpose"}
    if isinstance(estimator, skinv.MetropolisInverter):
        failures[WEIGHTS] = "the noise level is marginalised over the rows, and weights are no rows"
    return failures


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks(ESTIMATORS, expected_failed_checks=expected_failures)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_every_public_estimator_is_checked():
    public = {name for name in skinv.__all__ if hasattr(getattr(skinv, name), "fit")}
    assert public == {type(estimator).__name__ for estimator in ESTIMATORS}


def test_grid_search_over_the_prior():
    estimator = NewtonInverter(decay, prior=GaussianPrior(mean=[5, 5, 5]))
    cv = KFold(4, shuffle=True, random_state=0)
    search = GridSearchCV(estimator, {"prior__alpha": [1e-6, 1, 100]}, cv=cv).fit(T, noisy_decay())
    assert search.best_params_ == {"prior__alpha": 1e-6} and estimator.prior.alpha == 1
    assert cross_val_score(NewtonInverter(decay), T, noisy_decay(), cv=cv).min() > 0.95


SCALE = np.random.default_rng(0).uniform(0.01, 0.1, 40)
LAGS = np.abs(np.subtract.outer(range(40), range(40)))


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("wrap", [lambda fit: fit, lambda fit: BootstrapCI(fit, 5, "parametric")])
@pytest.mark.parametrize(
    "sigma",
    [SCALE, np.diag(SCALE**2), np.outer(SCALE, SCALE) * 0.8**LAGS, 0.01 * np.eye(40) + 0.002],
)
def test_sigma_and_weights_follow_the_rows(routing, wrap, sigma):
    d, weight, cv = noisy_decay(), np.linspace(1, 2, 40), KFold(3, shuffle=True, random_state=0)
    pipeline = Pipeline([("same", FunctionTransformer()), ("fit", wrap(NewtonInverter(decay)))])
    prefix = "" if routing else "fit__"
    params = {f"{prefix}sigma": sigma, f"{prefix}sample_weight": weight}
    with config_context(enable_metadata_routing=routing):
        # In scikit-learn 1.6, Pipeline.score itself must be told what to do with weights.
        scorer = make_scorer(r2_score).set_score_request(sample_weight=True) if routing else None
        folds = cross_validate(
            pipeline, T[:, None], d, cv=cv, params=params, scoring=scorer, return_estimator=True
        )
    for fitted, (rows, _) in zip(folds["estimator"], cv.split(T)):
        part = sigma[rows] if sigma.ndim == 1 else sigma[np.ix_(rows, rows)]
        expected = NewtonInverter(decay).fit(T[rows], d[rows], weight[rows], part)
        assert_allclose(fitted[-1].params_, expected.params_)


@pytest.mark.parametrize("routing", [False, True])
def test_sigma_reaches_the_end_of_a_bootstrapped_pipeline(routing):
    pipeline = Pipeline([("same", FunctionTransformer()), ("fit", NewtonInverter(decay))])
    with config_context(enable_metadata_routing=routing):
        boots = [
            BootstrapCI(inner, 10, random_state=0).fit(T[:, None], noisy_decay(), sigma=SCALE)
            for inner in (pipeline, pipeline[-1])
        ]
    assert_allclose(boots[0].samples_, boots[1].samples_, rtol=1e-6)


def test_column_names_are_checked():
    frame = pd.DataFrame({"u": T, "v": T**2})
    fit = NewtonInverter(plane).fit(frame, noisy_decay())
    with pytest.raises(ValueError, match="feature names"):
        fit.predict(frame[["v", "u"]])


def test_pickles_name_no_private_module():
    boot = BootstrapCI(NewtonInverter(decay, prior=GaussianPrior(alpha=1e-6)), 20, method="bca")
    saved = pickle.dumps(boot.fit(T, noisy_decay()))
    assert b"skinv._" not in saved
    assert_array_equal(pickle.loads(saved).predict_interval(T), boot.predict_interval(T))
