"""The fit of one data set by any linear method."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._data.matrices import is_operator
from .._typing import Array
from .._warnings import Notice
from .problem import LinearProblem

_WIDEST_SCALES = 1e6


@dataclass
class LinearFit:
    """The fit of one data set: its offset from the prior mean, and the method's own attributes."""

    offset: Array
    fitted: dict[str, Any] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)
    solver: Any = None  # worth keeping for diagnostics


def scaling_notices(problem: LinearProblem) -> list[Notice]:
    """For an iteration that claims the least-squares solution, which tiny columns can hide."""
    if is_operator(problem.kernel):
        return []
    sizes = np.ravel(abs(problem.kernel).sum(axis=0))
    if sizes.max() <= _WIDEST_SCALES * np.min(sizes[sizes > 0], initial=np.inf):
        return []
    message = (
        "The kernel's columns differ in size by more than a million, so an iteration may miss the "
        "least-squares solution. Centre and rescale them, or use TikhonovRegressor(solver='svd')."
    )
    return [Notice(message)]


def stack(values: list[Any], several: bool) -> Any:
    """One attribute from its value for each data set."""
    if not several:
        return values[0]
    return np.array(values) if len({np.shape(value) for value in values}) == 1 else values
