"""One data set at a time, each with a fresh clone of any estimator or pipeline."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import linalg
from sklearn import get_config
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from skinv._core.arguments import TooLargeError
from skinv._core.data.arrays import flatten, mask_missing, mask_of
from skinv._core.data.observations import Data, merge_masks, read_target
from skinv._core.data.sigma import read_noise
from skinv._core.model.failures import describe_failure, is_failure
from skinv._core.pipelines import innermost, last_step, prefix_of_last_step
from skinv._core.reasons import Reason
from skinv._core.typing import Array
from skinv._core.warnings import Notice

from .protocol import DataSets, Errors, FitCall, Fits, FitsMany, FittedValues, Fitter


def fit_inner(estimator: Any, call: FitCall) -> Any:
    """Fit, with sigma and the like sent to a pipeline's last step."""
    X, y, arguments = call
    step = last_step(estimator)
    prefix = prefix_of_last_step(estimator)
    for name in arguments:
        if "__" not in name and not has_fit_parameter(step, name):
            raise ValueError(
                f"{type(step).__name__}.fit takes no {name}. Leave it out, or use an estimator "
                "that takes it."
            )
    if not get_config()["enable_metadata_routing"]:
        arguments = {("" if "__" in name else prefix) + name: v for name, v in arguments.items()}
    fitted = estimator.fit(X, y, **arguments)
    if getattr(step, "_reason_code", 0) & Reason.INTERRUPTED:
        raise KeyboardInterrupt  # A lone fit keeps its best point; one of many must stop them all.
    return fitted


def one_fit(fit: Any, params: Array, errors: Errors, reason: str | None = None) -> Fits:
    """A row from the attributes that this fit has."""
    fits = Fits.failed(1, len(params))
    if reason is not None:
        flags = Reason(getattr(fit, "_reason_code", Reason.OTHER))
        fits.reasons[0] = Notice(reason, reason=flags)
    fits.params[0] = params
    fits.converged[0] = np.all(getattr(fit, "converged_", True))
    fits.evaluation = getattr(fit, "evaluation_", fits.evaluation)
    if errors:
        fits.error_dof[0] = np.inf
        fits.misfit[0] = np.sum(getattr(fit, "misfit_", np.nan))
        # A linear estimator refuses errors that would not fit in memory.
        with suppress(TooLargeError):
            stderr = np.ravel(getattr(fit, "stderr_", ()))
            fits.stderr[0, : len(stderr)] = stderr
        covariance: Any = getattr(fit, "covariance_", None) if errors > Errors.STDERR else None
        if np.ndim(covariance) > 1:
            # Data sets that are fitted apart have one each.
            blocks = covariance.reshape(-1, *covariance.shape[-2:])
            fits.optional["covariance"] = linalg.block_diag(*blocks)[None]
    fits.explain(~fits.converged, Notice("Not converged."))
    return fits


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
    """A name for each entry of `parameters_of`."""
    inner = last_step(estimator)
    count = len(parameters_of(estimator))
    names = getattr(inner, "param_names_", [f"m[{index}]" for index in range(count)])
    if hasattr(inner, "groups_"):
        return [f"{name}[{group}]" for group in inner.groups_ for name in names]
    return names


def fits_of(estimator: Any, errors: Errors) -> Fits:
    inner = last_step(estimator)
    if isinstance(inner, FitsMany):
        return inner._as_fits(errors)
    return one_fit(inner, parameters_of(inner), errors)


def row_of(estimator: Any, errors: Errors) -> Fits:
    """One fit of many. If it went wrong after the model had raised an error, it has no result."""
    fits = fits_of(estimator, errors)
    raised = getattr(last_step(estimator), "n_failures_", 0)
    if raised and fits.reasons:
        fits.discard([True], fits.reasons[0])
    return fits


def give_values(estimator: Any, argument: str, values: dict[str, float], names: list[str]) -> None:
    """Add these to its p0 or fixed. A start of NaN says nothing."""
    given = getattr(estimator._statement().by_name(estimator.p0), argument)
    if argument == "p0":
        values = {name: value for name, value in values.items() if not np.isnan(value)}

    def merged(old: Any) -> Any:
        if old is None or isinstance(old, Mapping):
            new = {**(old or {}), **values}
            # A model of one parameter vector learns its length from a start that is a list.
            is_vector = argument == "p0" and names[0].endswith("]") and set(new) == set(names)
            return [new[name] for name in names] if is_vector else new
        return [values.get(name, value) for name, value in zip(names, np.ravel(old))]

    if callable(given):
        setattr(estimator, argument, lambda X, y: merged(given(X, y)))
    else:
        setattr(estimator, argument, merged(given))


@dataclass
class CloneFitter:
    """Each clone is dropped as soon as its row has been read."""

    template: Any
    base: FitCall
    names: list[str]
    width: int
    sets_per_task: int = 10

    @classmethod
    def like(cls, fitted: Any, call: FitCall, template: Any = None) -> Self:
        """For clones of `template`, by default of the fitted estimator itself."""
        width = fits_of(fitted, Errors.NONE).params.shape[1]
        return cls(clone(fitted) if template is None else template, call, names_of(fitted), width)

    @classmethod
    def tried_on(cls, estimator: Any, example: FitCall) -> Self:
        """For clones of an unfitted estimator, whose names one trial fit reveals."""
        return cls.like(fit_inner(clone(estimator), example), example)

    def sample(self, fit_one: Callable[[Fitter], Array]) -> Array:
        """The result of one seeded fit; nothing if the estimator has no model of the user's."""
        if not hasattr(innermost(self.template), "forward"):
            return np.empty(0)
        seeds = {name: 0 for name in self.template.get_params() if name.endswith("random_state")}
        return fit_one(replace(self, template=clone(self.template).set_params(**seeds)))

    def _fit(self, sets: DataSets, index: int, errors: Errors) -> Fits:
        return row_of(fit_inner(self._clone_for(sets, index), sets.call(index, self.base)), errors)

    def _clone_for(self, sets: DataSets, index: int) -> Any:
        copy = clone(self.template)
        for argument in ("p0", "fixed"):
            if own := getattr(sets, argument):
                values = {name: column[index] for name, column in own.items()}
                give_values(last_step(copy), argument, values, self.names)
        return copy

    def __call__(self, sets: DataSets, errors: Errors) -> Fits:
        fits = Fits.failed(len(sets), self.width)
        for index in range(len(sets)):
            try:
                found = self._fit(sets, index, errors)
                if found.params.shape[1] != self.width:
                    raise ValueError("This data set gives another number of parameters.")
            except Exception as error:
                if not is_failure(error):
                    raise
                found = Fits.failed(1, self.width, Notice(describe_failure(error)))
            fits.put(slice(index, index + 1), found)
        return fits


def refuse_counts_with_covariance(fitted: Any, call: FitCall, counts: bool) -> None:
    if counts and fitted._fitted_values(call).data.noise.is_correlated:
        raise ValueError(
            f"{type(fitted).__name__} cannot repeat or leave out rows when sigma is a full "
            "covariance, as resample='pairs' and method='bca' do. Use resample='residual' or "
            "'parametric', and another method."
        )


def values_of_any(fitted: Any, call: FitCall) -> FittedValues:
    """For an estimator that minimises squares, from its public methods alone."""
    predicted = fitted.predict(call.X)
    inner = last_step(fitted)
    target, mask = read_target(call.y, np.shape(predicted)[:1])
    if np.iscomplexobj(predicted):
        target = target.astype(complex)
    if (unseen := mask_of(mask_missing("y", predicted))) is not None:
        mask = merge_masks(target, mask, flatten(unseen, 1).any(axis=1))
    by_name = {name.rpartition("__")[2]: value for name, value in call.arguments.items()}
    noise = read_noise(target, mask, by_name.get("sample_weight"), by_name.get("sigma"))
    data = Data(np.empty((len(target), 0)), target, noise)

    def dof() -> float:
        return float(np.sum(getattr(inner, "dof_", len(data.values) - len(parameters_of(inner)))))

    return FittedValues(data, np.nan_to_num(flatten(np.asarray(predicted))), dof)
