"""What holds for every linear estimator."""

import dataclasses
import inspect

import numpy as np
import pytest

import skinv

REGRESSORS = [getattr(skinv, name) for name in skinv.__all__ if "Regressor" in name]


def line(noise):
    x = np.linspace(0, 1, 40)
    return np.c_[np.ones(40), x], 3 + 2 * x + np.random.default_rng(0).normal(0, noise, 40)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", REGRESSORS)
def test_fitted_attributes_are_declared_and_are_no_arguments(method):
    fit = method().fit(*line(0.1))
    fitted = {name for name in vars(fit) if name.endswith("_")}
    declared = {name for base in method.__mro__ for name in inspect.get_annotations(base)}
    assert "coef_" in fitted and fitted <= declared
    assert fitted.isdisjoint(field.name for field in dataclasses.fields(method))


@pytest.mark.parametrize(
    "estimator",
    [
        skinv.TikhonovRegressor(),
        skinv.TikhonovRegressor(1e-3),
        skinv.ConjugateGradientRegressor(stop="discrepancy"),
    ],
    ids=repr,
)
def test_too_small_a_sigma_gives_one_warning(estimator):
    with pytest.warns(skinv.FitWarning, match="sigma") as caught:
        estimator.fit(*line(0.1), sigma=0.001)
    assert len(caught) == 1
