"""Exponentials and power laws, compared with the data through their logarithms."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skinv._core.arguments import check_option
from skinv._core.data.arrays import first_row
from skinv._core.data.observations import Data
from skinv._core.losses import RESIDUAL_LOSSES
from skinv._core.model.by_name import labelled
from skinv._core.model.calling import Convention
from skinv._core.model.parameters import ParameterSpace, read_parameters
from skinv._core.typing import Array

from .problem import Problem
from .statement import Statement

# Beyond this, the square of a, and so its variance, comes close to overflow.
_LARGEST_EXPONENT = 300


def _exponential(X: Array, m: Array) -> Array:
    return m[0] * np.exp(X @ m[1:])


def _power(X: Array, m: Array) -> Array:
    return m[0] * np.prod(X ** m[1:], axis=1)


CURVES = {"exponential": _exponential, "power": _power}


@dataclass
class LogLinearStatement(Statement):
    model: str = "exponential"
    reweight: bool = True

    @property
    def noise_is_relative(self) -> bool:
        return not self.reweight

    def columns_for(self, X: Any, y: Any) -> list[str]:
        return []

    def _straight_line(self, data: Data) -> Array:
        """The start: a and b from an unweighted straight line through the logarithms."""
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
        centre = (X.max(0) + X.min(0)) / 2
        width = np.where(np.ptp(X, 0) > 0, np.ptp(X, 0), 1)
        design = np.column_stack([np.ones(len(X)), (X - centre) / width])
        line = np.linalg.lstsq(design, np.log(np.abs(y)), rcond=None)[0]
        slopes = line[1:] / width
        intercept = line[0] - centre @ slopes
        if abs(intercept) > _LARGEST_EXPONENT:
            raise ValueError(
                f"a would be exp({intercept:.3g}), which is out of range. Centre X first."
            )
        return np.r_[np.sign(y[0]) * np.exp(intercept), slopes]

    def problem(self, data: Data) -> Problem:
        check_option("reweight", self.reweight, (True, False))
        check_option("loss", self.loss, RESIDUAL_LOSSES)
        line = self._straight_line(data)
        names = ["a", "b"] if len(line) == 2 else ["a", *(f"b{k}" for k in range(1, len(line)))]
        defaults = dict(zip(names, line))
        space = read_parameters(
            names,
            defaults,
            None,
            labelled(self.bounds, names),
            labelled(self.fixed, names),
            self.log_params,
            self.tied,
        )
        return self.assemble(data, Convention(True, [], "table"), space)

    def assemble(self, data: Data, convention: Convention, space: ParameterSpace) -> Problem:
        sign = np.sign(data.values[0])
        weight = np.abs(data.y) if self.reweight else 1.0
        problem = super().assemble(data, convention, space)
        problem.model.layout = "loop"
        # Adding 1 keeps the size of the values, and so the estimate of their rounding, honest.
        return replace(
            problem, transform=lambda flat: weight * (1 + np.log(sign * flat / np.abs(data.y)))
        )
