"""Any inner estimator as one that meets the protocol FitsMany: ours, a pipeline, or another's."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from skinv._core.base import Estimator
from skinv._core.data.arrays import flatten
from skinv._core.data.tables import take_rows
from skinv._core.many.clones import (
    CloneFitter,
    fit_inner,
    fits_of,
    one_fit,
    refuse_counts_with_covariance,
    values_of_any,
)
from skinv._core.many.protocol import (
    DataSets,
    Errors,
    FitCall,
    Fits,
    FitsMany,
    FittedValues,
    Fitter,
)
from skinv._core.pipelines import last_step, prefix_of_last_step
from skinv._core.typing import Array


def fresh_clone(estimator: Any) -> Any:
    copy = clone(estimator)
    if isinstance(last_step(copy), FrozenEstimator):
        raise ValueError(
            "A FrozenEstimator cannot be fitted again, so every data set would give the same "
            "parameters. Pass the estimator inside it."
        )
    return copy


def seeded_clone(estimator: Any, seed: int) -> Any:
    """A clone in which every unset `random_state` is set, so that results repeat."""
    copy = fresh_clone(estimator)
    settings = copy.get_params().items()
    unset = [name for name, value in settings if name.endswith("random_state") and value is None]
    return copy.set_params(**dict.fromkeys(unset, seed))


@dataclass
class ForeignFitter(CloneFitter):
    """Repeats rows, since weights may mean something else here. With `at`, it gives predictions."""

    at: Any = None

    def _fit(self, sets: DataSets, index: int, errors: Errors) -> Fits:
        if sets.counts is None or isinstance(last_step(self.template), Estimator):
            call = sets.call(index, self.base)
        else:
            X, y, arguments = self.base
            n_rows = sets.counts.shape[1]
            rows = np.repeat(np.arange(n_rows), sets.counts[index].astype(int))
            arguments = {name: take_rows(value, rows, n_rows) for name, value in arguments.items()}
            call = FitCall(take_rows(X, rows, n_rows), take_rows(y, rows, n_rows), arguments)
        fit = fit_inner(clone(self.template), call)
        if self.at is None:
            return fits_of(fit, errors)
        return one_fit(last_step(fit), flatten(np.asarray(fit.predict(self.at))), Errors.NONE)


@dataclass
class Foreign:
    """An estimator of which only scikit-learn's interface is known."""

    estimator: Any

    def _fitter(self, example: FitCall, own_sigma: bool) -> Fitter:
        return ForeignFitter.tried_on(self.estimator, example)

    def _refitter(self, call: FitCall, counts: bool, errors: Errors) -> ForeignFitter:
        refuse_counts_with_covariance(self, call, counts)
        return ForeignFitter.like(self.estimator, call)

    def _as_fits(self, errors: Errors) -> Fits:
        return fits_of(self.estimator, errors)

    def _fitted_values(self, call: FitCall) -> FittedValues:
        return values_of_any(self.estimator, call)

    def _predict_many(self, X: Any, params: Array) -> Array:
        raise TypeError("Such an estimator cannot predict from its parameters; refit it.")


def fitter_for(estimator: Any, example: FitCall, own_sigma: bool) -> Fitter:
    copy = fresh_clone(estimator)
    return (copy if isinstance(copy, FitsMany) else Foreign(copy))._fitter(example, own_sigma)


def core_of(fitted: Any, X: Any) -> tuple[FitsMany, Any]:
    """What is resampled, and the X that it sees. Steps before one of ours stay as fitted."""
    if not isinstance(last_step(fitted), FitsMany):
        return Foreign(fitted), X
    while isinstance(fitted, Pipeline):
        for _, step in fitted.steps[:-1]:
            X = X if step is None or isinstance(step, str) else step.transform(X)
        fitted = fitted[-1]
    return fitted, X


def core_call(fitted: Any, call: FitCall) -> tuple[FitsMany, FitCall]:
    """What is resampled, and the call of `fit` as it reaches that step of a pipeline."""
    core, X = core_of(fitted, call.X)
    if isinstance(core, Foreign):
        return core, call
    prefix = prefix_of_last_step(fitted)
    own = {name.removeprefix(prefix): value for name, value in call.arguments.items()}
    return core, FitCall(X, call.y, {name: v for name, v in own.items() if "__" not in name})
