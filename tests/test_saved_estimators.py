"""Estimators saved by each release still open, whole.

Run this file as a script to save those of a new release. Never replace an old file.
"""

import pickle
from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

import skinv
from skinv.datasets import make_sine
from skinv.operators import Convolution, Kronecker

FOLDER = Path(__file__).parent / "saved"
SINE = make_sine(12, noise=0.05, random_state=0)
GROUPED_X = np.c_[SINE.X, np.arange(12) % 2]
KERNEL = Convolution([0.2, 0.6, 0.2], 12, "reflect")
WITHOUT_INTERVALS = (
    skinv.BackusGilbertRegressor,
    skinv.MaxEntropyRegressor,
    skinv.TotalVariationRegressor,
)


def theory(Z, m1, m2):
    return SINE.forward(Z[:, 0], m1, m2) - Z[:, 1]


def rates(t, y, rate):
    return -rate * y


def fit_one(name):
    method, newton = getattr(skinv, name), skinv.NewtonInverter(SINE.forward, [1.2, 1.5])
    if "Regressor" in name:
        return method().fit(KERNEL, SINE.data, sigma=0.05)
    if name == "BatchInverter":
        return method(newton, SINE.X).fit([SINE.data])
    if name == "GroupedInverter":
        model = skinv.models.Sine() + skinv.models.Polynomial(0)
        inner = skinv.NewtonInverter(model, [1, 3.8, 0, 1.8], nan_policy="omit")
        return method(inner, 1, ["frequency", "phase"]).fit(GROUPED_X, SINE.data)
    if name == "ImplicitInverter":
        return method(theory, [1.2, 1.5]).fit(np.c_[SINE.X, SINE.data], sigma=[0.001, 0.05])
    if name == "BootstrapCI":
        estimator = method(newton, 10, method="bca")
    elif name == "LinearizedInverter":
        estimator = method()
    else:
        estimator = method(
            SINE.forward, [1.2, 1.5], bounds=[(1.1, 1.3), (1, 2)], prior=skinv.GaussianPrior(1.4)
        )
    small = {"random_state": 0, "n_points": 5, "n_starts": 4, "n_chains": 2, "n_simulations": 200}
    small |= {"hidden_layer_sizes": (3,)} | (
        {"max_iter": 60} if "n_chains" in estimator.get_params() else {}
    )
    estimator.set_params(
        **{key: small[key] for key in small.keys() & estimator.get_params().keys()}
    )
    errors_in_x = {"sigma_x": 0.001} if name == "OrthogonalDistanceInverter" else {}
    return estimator.fit(SINE.X, SINE.data, sigma=0.05, **errors_in_x)


def answers(estimator, asked=None):
    """What its stored state lets an estimator say, or only what an older release was `asked`."""
    X = np.c_[SINE.X, SINE.data] if hasattr(estimator, "theory") else SINE.X
    X = GROUPED_X if hasattr(estimator, "groups_") else X
    if hasattr(estimator, "estimator_") and not hasattr(estimator.estimator_, "param_names_"):
        X = X[:, None]
    has_profile = not hasattr(estimator, "estimator") and not hasattr(estimator, "coef_")
    questions = {
        "predict": (KERNEL if hasattr(estimator, "coef_") else X,),
        "predict_interval": (X, 0.9, "prediction"),
        "conf_int": (0.9, "profile") if has_profile else (0.9,),
        "resolution_matrix": (),
        "covariance": (),
        "transform": ([SINE.data],),
        "invert": (SINE.data,),
    }
    if isinstance(estimator, WITHOUT_INTERVALS):
        del questions["conf_int"]
    return {
        name: getattr(estimator, name)(*given)
        for name, given in questions.items()
        if (hasattr(estimator, name) if asked is None else name in asked)
    }


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.joblib")), ids=lambda path: path.stem)
def test_saved_estimators_give_their_answers(path):
    for estimator, expected in joblib.load(path):
        found = answers(estimator, expected)
        for question, answer in expected.items():
            assert_allclose(
                found[question], answer, rtol=1e-4, atol=1e-8, err_msg=f"{estimator} {question}"
            )


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_version_1_bootstraps_and_batches_are_whole():
    """These kept a clone of each resample, or one Cholesky factor for all values."""
    *others, (batch, _) = joblib.load(FOLDER / "version_1_many.joblib")
    assert all(estimator.summary() for estimator, _ in others)
    assert batch.trusted_.tolist() == [True, False] and batch.message_[0] == "Converged."


def test_a_newer_state_is_refused():
    fit = fit_one("NewtonInverter")
    fit._state_version += 1
    with pytest.raises(ValueError, match="newer skinv"):
        pickle.loads(pickle.dumps(fit))


if __name__ == "__main__":
    # Under this module's importable name, so that `theory` can be found again.
    from test_saved_estimators import fit_one, rates

    fits = [fit_one(name) for name in skinv.__all__ if hasattr(getattr(skinv, name), "fit")]
    decay = skinv.models.ODE(rates, ["initial"], breaks=[0.5], rtol=1e-8)
    fits.append(skinv.NewtonInverter(decay, [0.1, 2]).fit(SINE.X, SINE.data))
    factors = Kronecker(np.eye(3) + 0.1, np.eye(4) + 0.2)
    bounded = skinv.TikhonovRegressor(0.1, bounds=(0, 1.2), loss="huber")
    fits.append(bounded.fit(factors, SINE.data.reshape(3, 4)))
    correlated = skinv.NewtonInverter(SINE.forward, [1.2, 1.5], noise_model="correlated")
    fits.append(correlated.fit(SINE.X, SINE.data))
    total = LinearConstraint([1, 1], 2.7, 2.7)
    fits.append(
        skinv.NewtonInverter(SINE.forward, [1.2, 1.5], constraints=total).fit(SINE.X, SINE.data)
    )
    censored = {"sigma": 0.05, "censored": -1 * (SINE.data < 1.2)}
    limited = np.maximum(SINE.data, 1.2)
    fits.append(skinv.NewtonInverter(SINE.forward, [1.2, 1.5]).fit(SINE.X, limited, **censored))
    counts = skinv.TikhonovRegressor(loss="poisson", positive=True)
    fits.append(counts.fit(KERNEL, np.round(20 * SINE.data), background=1))
    with open(FOLDER / f"release_{skinv.__version__}.joblib", "xb") as file:
        joblib.dump([(fit, answers(fit)) for fit in fits], file, compress=3)
