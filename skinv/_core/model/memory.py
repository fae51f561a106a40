"""Models with memory, whose value at one row depends on the X of other rows.

A row of X that is missing gets a stand-in, which such a model carries into the rows that count.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from skinv._core.typing import Array
from skinv._core.warnings import Notice, silenced

from .calling import Caller, Convention

# As a share of the curve's range: above an ODE solver's error, and below the noise of most data.
_NEGLIGIBLE = 1e-4


def _other_stand_ins(X: Array, missing: Array) -> Array:
    """X with other observed values in its missing rows. A sorted column, like time, stays so."""
    present = np.flatnonzero(~missing)
    following = present.take(np.searchsorted(present, np.arange(len(X))), mode="clip")
    steps = np.diff(X, axis=0)
    is_sorted = (steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)
    extreme = np.where(X.max(axis=0) == X, X.min(axis=0), X.max(axis=0))
    replacements = np.where(is_sorted, X[following], extreme)
    return np.where(missing[:, None], replacements, X)


def memory_notices(
    function: Callable[..., Any],
    convention: Convention,
    X: Array,
    missing: Array | None,
    params: Array,
) -> list[Notice]:
    """A notice if the stand-ins at the missing rows of X change the model at the other rows."""
    if missing is None:
        return []
    try:
        with silenced(), np.errstate(all="ignore"):
            other_X = _other_stand_ins(X, missing)
            values = np.array(Caller(function, X, convention)(params))[~missing]
            others = np.array(Caller(function, other_X, convention)(params))[~missing]
            change = np.abs(others - values).max()
            matters = change > _NEGLIGIBLE * np.abs(values - values.mean()).max()
    except Exception:
        return []  # The model does not take the other values, which shows nothing.
    message = (
        "X has missing or masked rows, and the model's values at other rows depend on them, as in "
        "a filter or a running sum. So the result rests on values that were not measured. Fill in "
        "X yourself, and leave out only y."
    )
    return [Notice(message)] if matters else []
