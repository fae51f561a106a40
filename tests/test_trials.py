"""A seeded sample of the random trials, and proof that their oracles can fail."""

import warnings

import numpy as np
import pytest
from trials.running import run_trial, tally, too_frequent

import skinv


def test_a_sample_of_trials_passes():
    outcomes = [run_trial(seed) for seed in range(200)]
    assert not [str(outcome) for outcome in outcomes if outcome.failed], tally(outcomes)
    assert not too_frequent(outcomes), tally(outcomes)
    evaluations = {outcome.choices.get("evaluation") for outcome in outcomes}
    assert evaluations >= {"looped", "batched", "traced", "compiled"}


def spoil_fits(monkeypatch, change):
    """Make `change` act on every estimator that the trials fit singly."""
    for method in (skinv.NewtonInverter, skinv.TikhonovRegressor):

        def fit(self, *data, original=method.fit, **stated):
            change(original(self, *data, **stated))
            return self

        monkeypatch.setattr(method, "fit", fit)


def scale(name, factor):
    def change(fit):
        if name in vars(fit):
            setattr(fit, name, factor * getattr(fit, name))

    return change


PLAIN = {"rows": 200, "noise": 0.01, "stated": "sigma", "order": "natural"}
CURVE = PLAIN | {"kind": "curve", "estimator": "NewtonInverter", "loss": "squared", "floor": "free"}
KERNEL = PLAIN | {"kind": "kernel", "kernel": "blur", "method": "auto", "positive": False}


@pytest.mark.parametrize(
    ("choices", "change", "oracle"),
    [
        (CURVE, scale("params_", 1.02), "nearness"),
        (CURVE, scale("stderr_", 1.01), "errors"),
        (CURVE, scale("misfit_", 1.01), "misfit_"),
        (CURVE, lambda fit: np.ones(2) + np.ones(3), "crash"),
        (CURVE, lambda fit: np.log(np.zeros(1)), "stray warning"),
        (KERNEL, scale("coef_", 0), "nearness"),
        (KERNEL, scale("alpha_", 2), "minimum"),
    ],
)
def test_the_oracles_catch_a_planted_fault(monkeypatch, choices, change, oracle):
    assert run_trial(0, **choices).oracle is None
    spoil_fits(monkeypatch, change)
    assert run_trial(0, **choices).oracle == oracle


def test_warning_always_does_not_pass(monkeypatch):
    spoil_fits(monkeypatch, lambda fit: warnings.warn("Beware.", skinv.FitWarning, stacklevel=1))
    assert too_frequent([run_trial(seed, **KERNEL) for seed in range(5)])
