"""An array that notices when a model mixes the parameter sets of a batched call."""

from typing import Any

import numpy as np


class MixesSetsError(Exception):
    """The model reduced over the axis that holds the parameter sets."""


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_plain(item) for item in value)
    return value.view(np.ndarray) if isinstance(value, ReductionGuard) else value


def _watched(value: Any) -> Any:
    return value.view(ReductionGuard) if type(value) is np.ndarray else value


class ReductionGuard(np.ndarray):
    """Refuses a reduction over all axes, such as `y.max()` or `np.any(a < 0)`.

    Comparing values cannot rule these out: they may agree at the probe and differ elsewhere.
    """

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "reduce" and options.get("axis", 0) is None:
            raise MixesSetsError
        if "out" in options:
            options["out"] = _plain(options["out"])
        return _watched(getattr(ufunc, method)(*map(_plain, inputs), **options))

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        result = super().__array_function__(function, types, args, kwargs)
        if isinstance(result, np.generic | bool):
            raise MixesSetsError
        return _watched(result)
