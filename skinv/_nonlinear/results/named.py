"""Results by name, for every estimator of a nonlinear model."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from skinv._core.arguments import check_confidence
from skinv._core.base import Estimator
from skinv._core.data.arrays import as_numbers
from skinv._core.data.units import in_unit
from skinv._core.model.by_name import NamedFunction
from skinv._core.pipelines import innermost
from skinv._core.typing import Array
from skinv._core.warnings import warn

from .calibration import calibrate_curves
from .likelihood import Likelihood
from .noise_check import NoiseDoubt, noise_warning
from .spread import Estimate, Spread


def import_pandas() -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_frame needs pandas. Install it, or use named_params_.") from error
    return pandas


def _at_rows(function: NamedFunction, params: Array) -> Array:
    return function(params.T).reshape(len(params), -1)


def _only_column(X: Array) -> Array:
    if X.shape[1] > 1:
        raise ValueError(
            f"calibrate needs a curve of one column, but the model takes {X.shape[1]}."
        )
    return X[:, 0]


class NamedResults(Estimator):
    """A mixin. A subclass supplies the private methods that come first, and `conf_int`."""

    params_: Array
    stderr_: Array
    param_names_: list[str]

    def _spread(self) -> Spread:
        """How the parameters scatter."""
        raise NotImplementedError

    def _likelihood(self) -> Likelihood:
        raise NotImplementedError

    def _labels_of_fits(self) -> dict[str, Any]:
        """For each leading axis of `params_`, its name and its labels."""
        return {}

    def _described_noise(self) -> tuple[Any, dict[str, Any]]:
        """`noise_model_` and `noise_params_`."""
        raise NotImplementedError

    def _noise_doubts(self) -> list[NoiseDoubt | None]:
        """For each fit that can be checked: whether its residuals refute the noise it assumed."""
        raise NotImplementedError

    def _wald_warning(self) -> str | None:
        """What to tell, if the intervals rest on standard errors that the misfit belies."""
        return None

    def _warn_of_noise(self) -> None:
        """Whatever reports an interval calls this. `fit` does not, so predicting stays quiet."""
        self._check_fitted()
        if message := noise_warning(self._noise_doubts()):
            warn(message)

    def conf_int(self, confidence_level: float = 0.95) -> Array:
        raise NotImplementedError

    @property
    def named_params_(self) -> dict[str, Any]:
        """``params_`` by name; an array for each name where there are many fits."""
        self._check_fitted()
        if self.params_.ndim == 1:
            return dict(zip(self.param_names_, self.params_.tolist()))
        return dict(zip(self.param_names_, np.moveaxis(self.params_, -1, 0)))

    @property
    def noise_model_(self) -> Any:
        """The kind of noise that was taken; an array where fits have one each."""
        self._check_fitted()
        return self._described_noise()[0]

    @property
    def noise_params_(self) -> dict[str, Any]:
        """Its fitted values. The standard deviation is "level", times any sigma.

        For relative noise it is ``hypot(floor, level * abs(model) ** power)``. Correlated noise has
        the "correlation" of neighbours, and "levels" has an entry for each response or group.
        """
        self._check_fitted()
        return self._described_noise()[1]

    @property
    def log_likelihood_(self) -> Any:
        """The log likelihood, with its constants."""
        return -self._likelihood().deviance / 2

    @property
    def aic_(self) -> Any:
        """Akaike's criterion. An estimated noise level counts as a parameter."""
        return self._likelihood().aic

    @property
    def aicc_(self) -> Any:
        """``aic_`` corrected for few data; inf unless they outnumber the parameters by two."""
        return self._likelihood().aicc

    @property
    def bic_(self) -> Any:
        """The Bayesian information criterion."""
        return self._likelihood().bic

    def to_frame(self, confidence_level: float = 0.95) -> Any:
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
        pandas = import_pandas()
        ends = self.conf_int(confidence_level)
        index = pandas.Index(self.param_names_, name="parameter")
        if self.params_.ndim > 1:
            axes = self._labels_of_fits() | {"parameter": index}
            index = pandas.MultiIndex.from_product(list(axes.values()), names=list(axes))
        columns = (self.params_, self.stderr_, ends[..., 0], ends[..., 1])
        return pandas.DataFrame(dict(zip(Estimate._fields, map(np.ravel, columns))), index)

    def derive(
        self, confidence_level: float = 0.95, **functions: Callable[..., Any]
    ) -> dict[str, Estimate]:
        """Functions of the parameters, with their errors.

        These come from the samples of a bootstrap or a chain, and else from the delta method.
        Its intervals follow ``log_params``, as those of `conf_int` do.

        Parameters
        ----------
        confidence_level : float, default=0.95
            Of the intervals.
        **functions : callable
            Each takes parameters by name, such as ``half_life=lambda rate: np.log(2) / rate``.
            With none, a model from `skinv.models` gives each peak's ``area`` and ``fwhm``.

        Returns
        -------
        dict
            For each name, a tuple with the fields ``value``, ``stderr``, ``low`` and ``high``. They
            are arrays where there are many fits.
        """
        spread = self._spread()
        tail = check_confidence(confidence_level)
        self._warn_of_noise()
        model = vars(innermost(self)).get("forward")
        functions = functions or getattr(model, "_derived", {})
        if model is not None and hasattr(model, "_in_parameters"):
            functions = {name: model._in_parameters(own) for name, own in functions.items()}
        if functions and (message := self._wald_warning()):
            warn(message)
        found = {}
        for name, function in functions.items():
            named = NamedFunction.of(name, function, spread.names)
            with np.errstate(all="ignore"):
                estimate = spread.of(partial(_at_rows, named), tail)
            found[name] = estimate.reshaped(spread.shape + named(spread.params[:1].T).shape[1:])
        return found


class CurveResults(NamedResults):
    """Adds `calibrate`, for a model that is a curve."""

    def _curves_at(self, x: Array, params: Array) -> Array:
        """The model of one column at x, with a row for each row of `params`."""
        raise NotImplementedError

    def _x_of(self, row: int) -> Array:
        """The table that one of the fits was made at."""
        raise NotImplementedError

    def calibrate(self, y: Any, confidence_level: float = 0.95) -> Estimate:
        """The x at which a curve of one column reaches each y.

        The errors are those of the curve; each y counts as exact. A warning tells of a level
        that is reached more than once, only beyond the data, or never. An interval stays where the
        curve is defined.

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
        spread = self._spread()
        tail = check_confidence(confidence_level)
        self._warn_of_noise()
        levels = np.atleast_1d(as_numbers("y", in_unit("y", y, vars(self).get("_y_unit"))))
        with np.errstate(all="ignore"):
            return calibrate_curves(
                spread, self._curves_at, lambda row: _only_column(self._x_of(row)), levels, tail
            )
