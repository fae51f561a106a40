"""Other libraries' labelled values as dicts, and functions of named parameters."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from inspect import Parameter
from typing import Any, Self

import numpy as np

from skinv._core.data.containers import is_pandas
from skinv._core.typing import Array
from skinv._core.warnings import silenced, warn

from .signature import arguments_of

# Trying a batch takes three calls, so it pays only for more sets than that.
_CALLS_TO_TRY_BATCH = 3


def labelled(value: Any, names: Sequence[str]) -> Any:
    """A dict for a Series or DataFrame whose index names parameters. Anything else as it is."""
    if not is_pandas(value):
        return value
    if value.ndim == 2 and len(value) == 2 and set(value.columns) & set(names):
        value = value.T
    if not any(isinstance(key, str) and key.partition("[")[0] in names for key in value.index):
        return value
    return dict(zip(value.index, value.to_numpy().tolist()))


def is_from_lmfit(p0: Any) -> bool:
    return isinstance(p0, Mapping) and any(hasattr(value, "vary") for value in p0.values())


def with_lmfit_constraints(p0: Any, bounds: Any, fixed: Any) -> tuple[Any, Any, Any]:
    """p0, bounds and fixed. The estimator's own come before those of lmfit's Parameters."""
    if expressions := [name for name, part in p0.items() if part.expr]:
        warn(
            f"The expr of {expressions[0]!r} in lmfit's Parameters is not evaluated, so it is "
            "fitted freely. State the relation in tied."
        )
    own = {name: (part.min, part.max) for name, part in p0.items()}
    if bounds is None or isinstance(bounds, Mapping):
        bounds = {**own, **(bounds or {})}
    elif np.isfinite(list(own.values())).any():
        warn("bounds replaces the min and max of lmfit's Parameters. Give a dict to keep both.")
    held = {name: part.value for name, part in p0.items() if not part.vary and not part.expr}
    return {name: part.value for name, part in p0.items()}, bounds, {**held, **(fixed or {})}


@dataclass
class NamedFunction:
    """A function whose arguments are parameters. The stem of m[0], m[1], ... gets them all."""

    function: Callable[..., Any]
    places: dict[str, int | list[int]]

    @classmethod
    def of(cls, label: str, function: Any, names: Sequence[str]) -> Self:
        if not callable(function):
            raise ValueError(f"{label} must be a function of named parameters; got {function!r}.")
        places: dict[str, int | list[int]] = {}
        for argument in arguments_of(function):
            entries = [i for i, name in enumerate(names) if name.startswith(f"{argument.name}[")]
            if argument.kind is Parameter.VAR_KEYWORD:
                places |= {name: index for index, name in enumerate(names)}
            elif argument.name in names or entries:
                places[argument.name] = entries or names.index(argument.name)
            elif argument.default is Parameter.empty:
                raise ValueError(
                    f"{label} takes {argument.name!r}, which is not a parameter. Name its "
                    f"arguments after {', '.join(map(repr, names[:30]))}."
                )
        return cls(function, places)

    @property
    def sources(self) -> list[int]:
        return [int(index) for place in self.places.values() for index in np.ravel(place)]

    def _call(self, params: Array) -> Array:
        given = {name: params[place].copy() for name, place in self.places.items()}
        return np.asarray(self.function(**given), dtype=float)

    def evaluate_one(self, params: Array) -> Array:
        try:
            return self._call(params)
        except (ArithmeticError, ValueError):
            return np.array(np.nan)  # math.log(-1) raises where np.log gives NaN.

    def _batched(self, params: Array) -> Array | None:
        """All sets in one call, if that gives a number for each and agrees at both ends."""
        with suppress(Exception), silenced():
            values = self._call(params)
            ends = np.array([self.evaluate_one(params[:, 0]), self.evaluate_one(params[:, -1])])
            if values.shape != params.shape[1:] or ends.ndim > 1:
                return None
            if np.allclose(values[[0, -1]], ends, rtol=1e-12, atol=0, equal_nan=True):
                return values
        return None

    def __call__(self, params: Array) -> Array:
        """Of shape (n_sets, ...), for params of shape (n_params, n_sets)."""
        with np.errstate(all="ignore"):
            if params.shape[1] > _CALLS_TO_TRY_BATCH:
                values = self._batched(params)
                if values is not None:
                    return values
            return np.array(
                np.broadcast_arrays(*(self.evaluate_one(column) for column in params.T))
            )
