"""Fitting and reading an inner estimator, which may be anyone's, or a pipeline."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import get_config
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from .._base import Estimator
from .._data.noise import unflatten
from .._typing import Array


def last_step(estimator: Any) -> Any:
    return last_step(estimator[-1]) if isinstance(estimator, Pipeline) else estimator


def parameters_of(estimator: Any) -> Array:
    inner = last_step(estimator)
    for name in ("params_", "coef_"):
        if hasattr(inner, name):
            return np.ravel(getattr(inner, name)).astype(float)
    raise TypeError(
        f"{type(inner).__name__} has neither params_ nor coef_ after fitting, so it has no "
        "parameters to report. Pass an estimator that has one, or a pipeline that ends in it."
    )


def names_of(estimator: Any) -> list[str]:
    count = len(parameters_of(estimator))
    return getattr(last_step(estimator), "param_names_", [f"m[{index}]" for index in range(count)])


def seeded_clone(estimator: Any, seed: int) -> Any:
    """A clone in which every unset `random_state` is set, so that results repeat."""
    copy = clone(estimator)
    settings = copy.get_params().items()
    unset = [name for name, value in settings if name.endswith("random_state") and value is None]
    return copy.set_params(**dict.fromkeys(unset, seed))


def frozen_clone(fitted: Any) -> Any:
    """A clone for resamples, which keeps the regularisation that was chosen for the data."""
    if isinstance(fitted, Pipeline):
        return clone(fitted).set_params(**{fitted.steps[-1][0]: frozen_clone(fitted[-1])})
    return fitted._frozen() if hasattr(fitted, "_frozen") else clone(fitted)


def fit_inner(estimator: Any, X: Any, y: Any, arguments: dict[str, Any]) -> Any:
    """Fit, with sigma and the like sent to a pipeline's last step."""
    step, prefix = estimator, ""
    while isinstance(step, Pipeline):
        prefix, step = f"{prefix}{step.steps[-1][0]}__", step[-1]
    for name in arguments:
        if "__" not in name and not has_fit_parameter(step, name):
            raise ValueError(
                f"{type(step).__name__}.fit takes no {name}. Leave it out, or use an estimator "
                "that takes it."
            )
    if not get_config()["enable_metadata_routing"]:
        arguments = {("" if "__" in name else prefix) + name: v for name, v in arguments.items()}
    return estimator.fit(X, y, **arguments)


def fit_quietly(estimator: Any, X: Any, y: Any, arguments: dict[str, Any]) -> Any | None:
    """One fit among many: None if it raises. The caller counts failures and warns once."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return fit_inner(estimator, X, y, arguments)
        except Exception:
            return None


def _is_degenerate(estimator: Any) -> bool:
    return bool(np.size(getattr(last_step(estimator), "_null", ())))


def _take_rows(value: Any, rows: Array, n_rows: int) -> Any:
    if hasattr(value, "iloc"):
        return value.iloc[rows]
    if sparse.issparse(value):
        return value.tocsr()[rows]
    array = np.asanyarray(value)
    return array[rows] if array.shape[:1] == (n_rows,) else value


@dataclass
class CloneRefit:
    """Fits resamples one by one, each with a fresh clone."""

    template: Any
    fitted: Any
    X: Any
    y: Array | None
    arguments: dict[str, Any]
    sets_per_task: int = 10

    def __call__(self, flat: Array | None, counts: Array | None) -> tuple[Array, Array, list[Any]]:
        if flat is not None:
            inputs = [self._with_data(row) for row in flat]
        else:
            assert counts is not None
            inputs = [self._with_counts(count) for count in counts]
        fits = [fit_quietly(clone(self.template), *given) for given in inputs]
        params = np.full((len(fits), len(parameters_of(self.fitted))), np.nan)
        for row, fit in zip(params, fits):
            sound = fit is not None and np.all(getattr(last_step(fit), "converged_", True))
            if sound and _is_degenerate(fit) <= _is_degenerate(self.fitted):
                found = parameters_of(fit)
                row[:] = found if found.shape == row.shape else np.nan
        # A skinv estimator predicts from parameters alone; others must be kept for that.
        kept = [] if getattr(self.fitted, "_predicts_from_params", False) else fits
        return params, np.isfinite(params).all(axis=1), kept

    def _with_data(self, flat: Array) -> tuple[Any, Any, dict[str, Any]]:
        assert self.y is not None
        y = unflatten(flat, self.y)
        masked = np.ma.is_masked(self.y)
        return self.X, np.ma.array(y, mask=np.ma.getmask(self.y)) if masked else y, self.arguments

    def _with_counts(self, counts: Array) -> tuple[Any, Any, dict[str, Any]]:
        if isinstance(self.template, Estimator):
            # As weights, counts leave X whole and in order, which an ODE model needs.
            weight = counts * np.ravel(np.ma.filled(self.arguments.get("sample_weight", 1.0), 0))
            return self.X, self.y, self.arguments | {"sample_weight": weight}
        rows, n_rows = np.repeat(np.arange(len(counts)), counts.astype(int)), len(counts)
        arguments = {name: _take_rows(v, rows, n_rows) for name, v in self.arguments.items()}
        return _take_rows(self.X, rows, n_rows), _take_rows(self.y, rows, n_rows), arguments
