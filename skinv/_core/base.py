"""What all skinv estimators share: scikit-learn's conventions, and fits that are all or nothing."""

import operator
from collections.abc import Callable, Collection
from functools import reduce
from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from skinv._core.data.arrays import as_table, mask_missing
from skinv._core.data.containers import Frame, as_frame
from skinv._core.data.dimensions import check_dimensions
from skinv._core.data.observations import read_target
from skinv._core.data.sigma import check_weights
from skinv._core.data.tables import (
    as_model_reads,
    column_names,
    omits_nan,
    select_columns,
    take_columns,
)
from skinv._core.data.units import in_unit, unit_of

from .losses import SQUARED, Loss, read_loss
from .notebook import MOST_ROWS, as_html
from .pipelines import innermost
from .typing import Array
from .warnings import FitWarning, Notice, silenced, warn

# Raise this, and migrate in __setstate__, when the stored attributes change their meaning.
STATE_VERSION = 2
_DOUBTING = (ConvergenceWarning, FitWarning)


class Estimator(BaseEstimator):
    """Subclasses are dataclasses, so an argument added later has its default in old pickles."""

    n_features_in_: int
    feature_names_in_: Array
    # The first warning of the fit, and the `Reason` flags of all of them.
    _reason: str | None
    _reason_code: int

    def _commit(self, X: Any, fitted: dict[str, Any], notices: list[Notice]) -> None:
        """Replace the previous fit. Until this call, a failure leaves the estimator as it was."""
        for name in self.__dict__.pop("_fitted_names", ()):
            self.__dict__.pop(name, None)
        if names := column_names(X):
            fitted.update(feature_names_in_=np.asarray(names, object), n_features_in_=len(names))
        fitted["_x_unit"] = unit_of(X)
        # For one fit among many, whose warnings are silenced.
        doubts = [notice for notice in notices if notice.category in _DOUBTING]
        fitted["_reason"] = doubts[0].message if doubts else None
        fitted["_reason_code"] = int(reduce(operator.or_, (notice.reason for notice in doubts), 0))
        self.__dict__.update(fitted, _fitted_names=list(fitted), _state_version=STATE_VERSION)
        for notice in notices:
            warn(notice.message, notice.category)

    def _check_fitted(self) -> None:
        if "_fitted_names" not in self.__dict__:
            check_is_fitted(self, "_fitted_names")

    def _check_features(self, X: Any, shape: tuple[int, ...]) -> None:
        if len(shape) == 1 and self.n_features_in_ > 1:
            raise ValueError(
                f"X is 1-D, but {type(self).__name__} was fitted on {self.n_features_in_} columns. "
                "Reshape your data to have a row for each observation, with X.reshape(1, -1) "
                "if it is a single one."
            )
        names = list(getattr(self, "feature_names_in_", ()))
        if isinstance(X := as_frame(X), Frame):
            if names and X.columns != names:
                raise ValueError(
                    f"The feature names of X are {X.columns}, but fit saw {names}. Pass those "
                    "columns, in that order."
                )
        elif len(shape) == 2 and hasattr(X, "columns") and names and column_names(X) != names:
            validate_data(self, X, reset=False, skip_check_array=True)
        if len(shape) == 2 and shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input."
            )

    def _read_table(self, X: Any) -> tuple[Array, Array | None]:
        """New X for a fitted estimator, and which of its rows are masked."""
        self._check_fitted()
        columns = (vars(self).get("_convention_state") or {}).get("columns")
        X = take_columns(X, columns) if columns and column_names(X) else as_frame(X)
        X = in_unit("X", X, vars(self).get("_x_unit"))
        X = np.reshape(X, 1) if np.isscalar(X) or getattr(X, "ndim", 1) == 0 else X
        if columns:
            X = select_columns(X, columns, list(self.feature_names_in_))
        X = as_model_reads(vars(self).get("forward"), X)
        table, masked = as_table("X", mask_missing("X", X) if self._omits_nan() else X)
        if not columns:
            self._check_features(
                X, table.shape[: len(getattr(X, "shape", ())) or np.asarray(X).ndim]
            )
        return table, masked

    def _omits_nan(self) -> bool:
        return omits_nan(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = vars(self).get("nan_policy") == "omit"
        return tags

    def _costly_attributes(self) -> Collection[str]:
        """Those that are computed on demand, and would take long or much memory."""
        return ()

    def __dir__(self) -> list[str]:
        # Notebooks and scikit-learn's display read every attribute that is listed.
        names = set(object.__dir__(self)).difference(self._costly_attributes())
        with silenced():
            return [name for name in names if hasattr(self, name)]

    def _overview(self) -> list[list[str]]:
        """The table that a notebook shows, with its header. Errors appear if they are stored."""
        params = np.atleast_2d(self.params_)
        names = vars(self).get("param_names_") or [f"m[{k}]" for k in range(params.shape[1])]
        columns = {"value" if len(params) == 1 else "value for the first y": params[0]}
        stderr: Any = vars(self).get("stderr_")
        if np.shape(stderr) == params.shape[1:]:
            columns["std. error"] = stderr
        rows = [
            [str(name), *(f"{number:.6g}" for number in numbers)]
            for name, *numbers in zip(names[:MOST_ROWS], *columns.values())
        ]
        if len(names) > MOST_ROWS:
            rows.append([f"and {len(names) - MOST_ROWS} more"])
        return [["parameter", *columns], *rows]

    def _results_as_html(self) -> str:
        if "_fitted_names" not in vars(self):
            return ""
        return as_html(type(self).__name__, self._overview(), self._reason)

    @property
    def _repr_html_(self) -> Callable[[], str]:
        """The results, above scikit-learn's diagram, and like it only if that is switched on."""
        diagram = super()._repr_html_
        return lambda: self._results_as_html() + diagram()

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        bundle = super()._repr_mimebundle_(**options)
        if "text/html" in bundle:
            bundle["text/html"] = self._results_as_html() + bundle["text/html"]
        return bundle

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.get("_state_version", STATE_VERSION) > STATE_VERSION:
            raise ValueError("This estimator was saved by a newer skinv. Upgrade skinv to load it.")
        if state.get("_state_version") == 1:
            saved = state.keys()
            state = state | {"_state_version": STATE_VERSION, "_reason": None}
            self._migrate(state)
            state["_fitted_names"] = [*state["_fitted_names"], *state.keys() - saved]
        super().__setstate__(state)

    def _migrate(self, state: dict[str, Any]) -> None:
        """Complete the state of a fit that version 1 saved."""


# With metadata routing on, these are taken without being asked for.
FIT_REQUEST = {"sample_weight": True, "sigma": True}
SCORE_REQUEST = {"sample_weight": True}


def loss_of(estimator: Any) -> Loss:
    """That of the innermost estimator. Another library's is taken to minimise squares."""
    inner = innermost(estimator)
    return (
        read_loss(vars(inner).get("loss", "squared")) if isinstance(inner, Estimator) else SQUARED
    )


class Regressor(RegressorMixin, Estimator):
    """Predicts data, and takes their noise in `fit`."""

    __metadata_request__fit: ClassVar[dict[str, bool]] = FIT_REQUEST
    __metadata_request__score: ClassVar[dict[str, bool]] = SCORE_REQUEST

    def predict(self, X: Any) -> Array:
        raise NotImplementedError

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """R^2 of the predicted data.

        Masked rows are left out. The parts of complex data count as two responses. With
        ``loss="density"`` it is the mean log density of the samples X instead.

        Parameters
        ----------
        X : array-like
            As for `predict`.
        y : array-like
            The observed data.
        sample_weight : array-like of shape (n,), optional
            Relative weights.

        Returns
        -------
        float
            1 for a perfect fit, 0 for one no better than the mean.
        """
        check_dimensions({"X": X, "y": y, "sample_weight": sample_weight})
        predicted = self.predict(X)
        of_density = not loss_of(self).takes_y
        y = np.zeros(len(predicted)) if of_density else in_unit("y", y, vars(self).get("_y_unit"))
        if np.shape(predicted) == vars(self).get("_image_shape") == np.shape(y):
            y, predicted = np.ravel(y), predicted.ravel()
            sample_weight = None if sample_weight is None else np.ravel(sample_weight)
        if self._omits_nan():
            y, predicted = mask_missing("y", y), mask_missing("y", predicted)
            sample_weight = mask_missing("sample_weight", sample_weight)
        observed, mask = read_target(y, predicted.shape[:1])
        count = len(observed)
        weight = np.ones(count) if sample_weight is None else check_weights(sample_weight, count)
        for masked in (mask, np.ma.getmaskarray(predicted)):
            if masked is not None:
                weight = weight * ~masked.reshape(count, -1).any(axis=1)
        pair = [
            np.asarray(values).reshape(count, -1)[weight > 0] for values in (observed, predicted)
        ]
        if of_density:
            return float(np.average(np.log(pair[1][:, 0]), weights=weight[weight > 0]))
        if any(np.iscomplexobj(values) for values in pair):
            pair = [np.hstack([values.real, values.imag]) for values in pair]
        return float(r2_score(*pair, sample_weight=weight[weight > 0]))
