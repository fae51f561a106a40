"""Results by name. Estimators take these as methods.

They supply `_spread()`, `_likelihood()`, `_curves_at(x, params)` and `_x_of(row)`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from skinv._core.arguments import check_confidence
from skinv._core.data.arrays import as_numbers
from skinv._core.data.units import in_unit
from skinv._core.model.by_name import NamedFunction
from skinv._core.pipelines import innermost
from skinv._core.typing import Array

from .calibration import calibrate_curves
from .spread import Estimate


def _named_params(self: Any) -> dict[str, Any]:
    """``params_`` by name; an array for each name where there are many fits."""
    self._check_fitted()
    values = self.params_.tolist() if self.params_.ndim == 1 else np.moveaxis(self.params_, -1, 0)
    return dict(zip(self.param_names_, values))


named_params_ = property(_named_params)
log_likelihood_ = property(
    lambda self: -self._likelihood().deviance / 2, doc="The log likelihood, with its constants."
)
aic_ = property(
    lambda self: self._likelihood().aic,
    doc="Akaike's criterion. An estimated noise level counts as a parameter.",
)
bic_ = property(lambda self: self._likelihood().bic, doc="The Bayesian information criterion.")


def import_pandas() -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_frame needs pandas. Install it, or use named_params_.") from error
    return pandas


def to_frame(self: Any, confidence_level: float = 0.95) -> Any:
    """The parameters as a pandas DataFrame.

    Parameters
    ----------
    confidence_level : float, default=0.95
        Of the intervals, which are those of `conf_int`.

    Returns
    -------
    DataFrame
        With the columns value, stderr, low and high, and a row for each parameter. Where there
        are many fits, the index names the group or data set first.
    """
    pandas, ends = import_pandas(), self.conf_int(confidence_level)
    index = pandas.Index(self.param_names_, name="parameter")
    if self.params_.ndim > 1:
        axes = self._labels_of_fits() | {"parameter": index}
        index = pandas.MultiIndex.from_product(list(axes.values()), names=list(axes))
    columns = (self.params_, self.stderr_, ends[..., 0], ends[..., 1])
    return pandas.DataFrame(dict(zip(Estimate._fields, map(np.ravel, columns))), index)


def derive(
    self: Any, confidence_level: float = 0.95, **functions: Callable[..., Any]
) -> dict[str, Estimate]:
    """Functions of the parameters, with their errors.

    These come from the samples of a bootstrap or a chain, and else from the delta method.

    Parameters
    ----------
    confidence_level : float, default=0.95
        Of the intervals.
    **functions : callable
        Each takes parameters by name, such as ``half_life=lambda rate: np.log(2) / rate``. With
        none, a model from `skinv.models` gives its own: each peak's ``area`` and ``fwhm``.

    Returns
    -------
    dict
        For each name, a tuple with the fields ``value``, ``stderr``, ``low`` and ``high``. They
        are arrays where there are many fits.
    """
    spread, tail, found = self._spread(), check_confidence(confidence_level), {}
    functions = functions or getattr(vars(innermost(self)).get("forward"), "_derived", {})
    for name, function in functions.items():
        named = NamedFunction.of(name, function, spread.names)
        with np.errstate(all="ignore"):
            estimate = spread.of(lambda rows, f=named: f(rows.T).reshape(len(rows), -1), tail)
        found[name] = estimate.reshaped(spread.shape + named(spread.params[:1].T).shape[1:])
    return found


def calibrate(self: Any, y: Any, confidence_level: float = 0.95) -> Estimate:
    """The x at which a curve of one column reaches each y.

    The errors are those of the curve; each y counts as exact. A warning tells of a level that is
    reached more than once, only beyond the data, or never.

    Parameters
    ----------
    y : float or array-like
        The levels.
    confidence_level : float, default=0.95
        Of the intervals.

    Returns
    -------
    tuple
        With the arrays ``value``, ``stderr``, ``low`` and ``high``, each with an entry for each
        level, after the axes over the fits where there are many.
    """
    spread, tail = self._spread(), check_confidence(confidence_level)
    levels = np.atleast_1d(as_numbers("y", in_unit("y", y, vars(self).get("_y_unit"))))
    with np.errstate(all="ignore"):
        return calibrate_curves(
            spread, self._curves_at, lambda row: _only_column(self._x_of(row)), levels, tail
        )


def _only_column(X: Array) -> Array:
    if X.shape[1] > 1:
        raise ValueError(
            f"calibrate needs a curve of one column, but the model takes {X.shape[1]}."
        )
    return X[:, 0]
