"""The user's `statistic`: quantities that are derived from the parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skinv._core.typing import Array

Statistic = Callable[[Array], Any]


def _flat(value: Any) -> Array:
    if hasattr(value, "items"):
        return np.hstack([part for _, part in value.items()])
    return np.ravel(value)


def apply_statistic(statistic: Statistic | None, params: Array) -> Array:
    """A row of values for each row of `params`. Without a statistic they are the parameters."""
    if statistic is None:
        return params
    return np.array([_flat(statistic(row.copy())) for row in params], float, ndmin=2)


def statistic_names(statistic: Statistic, params: Array) -> list[str]:
    """A name for each of its values, from the keys if it returns a dict."""
    value = statistic(params.copy())
    if not hasattr(value, "items"):
        return [f"statistic[{index}]" for index in range(np.size(value))]
    return [
        f"{name}[{index}]" if np.ndim(part) else str(name)
        for name, part in value.items()
        for index in range(np.size(part))
    ]
