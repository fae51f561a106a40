"""Exponentials and power laws, fitted as straight lines through their logarithms."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from sklearn.utils import Tags

from .._arguments import check_option
from .._arrays import first_row
from .._data.losses import RESIDUAL_LOSSES
from .._data.noise import flatten
from .._data.observations import Data
from .._docs.inverters import document
from .._model.calling import Convention
from .._model.parameters import ParameterSpace, read_parameters
from .._newton.engine import Settings
from .._newton.fitting import fit
from .._nonlinear.prior import GaussianPrior
from .._nonlinear.problem import Problem
from .._progress import Progress
from .._typing import Array
from .base import CurveFit, Outcome


def _exponential(X: Array, m: Array) -> Array:
    return m[0] * np.exp(X @ m[1:])


def _power(X: Array, m: Array) -> Array:
    return m[0] * np.prod(X ** m[1:], axis=1)


_MODELS = {"exponential": _exponential, "power": _power}


@document
@dataclass(eq=False, repr=False)
class LinearizedInverter(CurveFit):
    """Fit ``a * exp(b * x)`` or ``a * x**b`` as a straight line through log y. Needs no start.

    The logarithm magnifies the noise on small values. Multiplying each residual of log y by y
    undoes that to first order, and comes close to `NewtonInverter`'s answer. With several
    columns in X there is a ``b1``, ``b2``, ... for each.

    Parameters
    ----------
    model : {"exponential", "power"}, default="exponential"
        The curve. y must not be zero or change sign, and for "power" x must be positive.
    reweight : bool, default=True
        False fits log y as it is, which is right when the noise is proportional to y. `sigma` is
        then the relative error.
    {parameters}
    loss : {"squared", "huber", "soft_l1", "cauchy", "absolute"}, default="squared"
        As for `NewtonInverter`.
    loss_scale : float or "auto", default="auto"
        As for `NewtonInverter`.

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> from skinv import LinearizedInverter
    >>> LinearizedInverter("power").fit([1, 2, 4], [3, 12, 48]).params_.round(6)
    array([3., 2.])
    """

    model: str = "exponential"
    reweight: bool = True
    _: KW_ONLY
    bounds: Any = None
    fixed: Any = None
    log_params: Any = None
    prior: GaussianPrior | None = None
    loss: Any = "squared"
    loss_scale: float | str = "auto"

    def _function(self) -> Callable[..., Any]:
        check_option("model", self.model, _MODELS)
        return _MODELS[self.model]

    def _straight_line(self, data: Data) -> Array:
        y, rows = data.values, data.row_of_value
        if data.y.ndim > 1 or data.y.dtype.kind == "c":
            raise ValueError(
                "Complex data not supported, nor several responses. Use NewtonInverter."
            )
        if (bad := y * (np.sign(np.median(y)) or 1) <= 0).any():
            raise ValueError(
                f"y is zero or changes sign, first in row {rows[bad.argmax()]}, so it has no "
                "logarithm. Use NewtonInverter, which takes the data as they are."
            )
        X = data.X[rows]
        if self.model == "power":
            if (X <= 0).any():
                raise ValueError(
                    f"Negative values in data, or zeros: X must be positive for a power law, but "
                    f"is not in row {rows[first_row(X <= 0)]}. Drop that row, or use "
                    "NewtonInverter."
                )
            X = np.log(X)
        centre, width = (X.max(0) + X.min(0)) / 2, np.where(np.ptp(X, 0) > 0, np.ptp(X, 0), 1)
        design = np.column_stack([np.ones(len(X)), (X - centre) / width])
        line = np.linalg.lstsq(design, np.log(np.abs(y)), rcond=None)[0]
        slopes = line[1:] / width
        if abs(intercept := line[0] - centre @ slopes) > 300:
            raise ValueError(
                f"a would be exp({intercept:.3g}), which is out of range. Centre X first."
            )
        return np.r_[np.sign(y[0]) * np.exp(intercept), slopes]

    def _problem(self, data: Data) -> Problem:
        check_option("reweight", self.reweight, (True, False))
        check_option("loss", self.loss, RESIDUAL_LOSSES)
        line = self._straight_line(data)
        names = ["a", "b"] if len(line) == 2 else ["a", *(f"b{k}" for k in range(1, len(line)))]
        defaults = dict(zip(names, line))
        space = read_parameters(names, defaults, None, self.bounds, self.fixed, self.log_params)
        return self._assemble(data, Convention(True, [], "table"), space)

    def _assemble(self, data: Data, convention: Convention, space: ParameterSpace) -> Problem:
        sign = np.sign(data.values[0])
        weight = np.abs(data.y) if self.reweight else 1.0
        problem = super()._assemble(data, convention, space)
        problem.model.layout = "loop"
        # Adding 1 keeps the size of the values, and so the estimate of their rounding, honest.
        return replace(
            problem, transform=lambda flat: weight * (1 + np.log(sign * flat / np.abs(data.y)))
        )

    def _solve(self, problem: Problem, progress: Progress) -> Outcome:
        problem.check_start()
        return Outcome(problem, fit(problem.objective(), problem.start, Settings()))

    def _noise_std(self, predicted: Array, sigma: Any) -> Array:
        return super()._noise_std(predicted, sigma) * (
            1 if self.reweight else np.abs(flatten(predicted))
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        tags.input_tags.positive_only = self.model == "power"
        return tags
