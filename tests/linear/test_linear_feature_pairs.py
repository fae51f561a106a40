"""Each pair of a linear fit's features, against a direct minimisation of the cost."""

import pickle
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse

import skinv
from skinv import TikhonovRegressor
from skinv.operators import difference

FEATURES = [
    "bounds",
    "loss",
    "spacing",
    "complex",
    "sigma",
    "mask",
    "weight",
    "sparse",
    "prior_mean",
    "fit_intercept",
]


@pytest.mark.filterwarnings("ignore:Chi-square is")
@pytest.mark.parametrize("features", list(combinations(FEATURES, 2)), ids="+".join)
@pytest.mark.parametrize("method", [TikhonovRegressor, skinv.ConjugateGradientRegressor])
def test_each_pair_minimises_its_cost(features, method):
    rng, places = np.random.default_rng(0), np.geomspace(1, 4, 8)
    kernel = rng.normal(size=(40, 8)) + (
        1j * rng.normal(size=(40, 8)) if "complex" in features else 0
    )
    data = kernel @ np.sin(places) + rng.normal(0, 0.1, 40) + 3 * (np.arange(40) % 13 == 0)
    given = {
        "bounds": (-0.2, np.linspace(0.5, 1, 8)),
        "loss": "soft_l1",
        "spacing": places,
        "prior_mean": 0.3 * places,
        "fit_intercept": True,
    }
    settings = {name: given[name] for name in features if name in given}
    sigma = rng.uniform(0.5, 1, 40) if "sigma" in features else None
    weight = rng.uniform(0.5, 2, 40) if "weight" in features else None
    used = np.arange(40) % 7 > 0 if "mask" in features else np.ones(40, bool)
    X = sparse.csr_array(kernel) if "sparse" in features else kernel
    estimator = method(2.0, penalty="gradient", loss_scale=0.2, **settings)
    if features == ("complex", "fit_intercept"):
        with pytest.raises(ValueError, match="fit_intercept"):
            estimator.fit(X, data)
        return
    fit = estimator.fit(X, np.ma.array(data, mask=~used), weight, sigma)
    penalty = difference(8, spacing=settings.get("spacing"))

    def cost(x):
        residual = (data - kernel @ x[:8] - x[8] * fit.fit_intercept) / (
            1 if sigma is None else sigma
        )
        terms = np.array([residual.real, residual.imag]) ** 2
        terms = 0.08 * (np.sqrt(1 + terms / 0.04) - 1) if "loss" in features else terms
        rough = penalty @ (x[:8] - settings.get("prior_mean", 0))
        return np.sum(terms * used * (1 if weight is None else weight)) + 2 * rough @ rough

    box = [(-0.2, high) for high in given["bounds"][1]] + [(None, None)]
    options = {"ftol": 1e-15, "gtol": 1e-10}
    best = optimize.minimize(
        cost,
        np.zeros(9),
        jac="3-point",
        method="L-BFGS-B",
        options=options,
        bounds=box if "bounds" in features else None,
    ).x
    slack = 2e-3 if features == ("loss", "sparse") else 1e-5
    assert_allclose(np.r_[fit.coef_, fit.intercept_], best, atol=slack)
    assert_allclose(fit.predict(X), kernel @ best[:8] + best[8], atol=10 * slack)
    if method is TikhonovRegressor:
        assert_allclose(pickle.loads(pickle.dumps(fit)).stderr_, fit.stderr_)
