"""The forms that `bounds` may take, and parameters named by name or index."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from skinv._core.typing import Array


def index_of(key: Any, names: Sequence[str], argument: str) -> int:
    """The index of a parameter given by name or index. An error names `argument`."""
    if isinstance(key, str) and key in names:
        return names.index(key)
    if isinstance(key, Integral) and -len(names) <= int(key) < len(names):
        return int(key) % len(names)
    raise ValueError(
        f"{argument} refers to {key!r}, which is not a parameter of the model. "
        f"The valid names are {', '.join(map(repr, names[:30]))} (or indices 0 to "
        f"{len(names) - 1})."
    )


def mask_of_names(keys: Any, names: Sequence[str], argument: str) -> Array:
    mask = np.zeros(len(names), dtype=bool)
    if keys is not None:
        for key in [keys] if isinstance(keys, str | Integral) else keys:
            if isinstance(key, bool | np.bool_):
                raise ValueError(f"{argument} takes names or indices, not True and False.")
            mask[index_of(key, names, argument)] = True
    return mask


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or np.ndim(value) > 0


def count_in_bounds(bounds: Any) -> int | None:
    """How many parameters the bounds speak of, where they show it."""
    if isinstance(bounds, Bounds):
        return max(np.size(bounds.lb), np.size(bounds.ub)) if np.size(bounds.lb) > 1 else None
    if bounds is None or isinstance(bounds, Mapping) or not _is_sequence(bounds):
        return None
    if len(bounds) != 2:
        return len(bounds)
    return max((len(side) for side in bounds if _is_sequence(side)), default=None)


def _side(values: Any, open_end: float, count: int) -> Array:
    """The lower or the upper bounds, from one value for all or one for each."""
    items = values if _is_sequence(values) else [values]
    side = np.array([open_end if item is None else item for item in items], dtype=float)
    if not _is_sequence(values):
        return np.full(count, side[0])
    if side.shape != (count,):
        raise ValueError("wrong length")
    return side


def _as_sides(bounds: Any, count: int) -> tuple[Array, Array]:
    """Read (all lows, all highs), as curve_fit does."""
    low, high = bounds
    return _side(low, -np.inf, count), _side(high, np.inf, count)


def _as_pairs(bounds: Any, count: int) -> tuple[Array, Array]:
    """Read a (low, high) for each parameter, as minimize does."""
    pairs = [(None, None) if pair is None else pair for pair in bounds]
    return _as_sides(([low for low, _ in pairs], [high for _, high in pairs]), count)


def _readings(bounds: Any, count: int) -> list[tuple[Array, Array]]:
    """Lower and upper bounds, for each form that the input fits: pairs first, then sides."""
    readings = []
    for read in (_as_pairs, _as_sides):
        try:
            readings.append(read(bounds, count))
        except (TypeError, ValueError):
            continue
    return readings


def _choose_reading(
    bounds: Any, readings: list[tuple[Array, Array]], start: Array
) -> tuple[Array, Array]:
    """With two parameters, a 2 x 2 input can be pairs or sides.

    The customary brackets decide: [(low, high), ...] or ([lows], [highs]). Failing that, a reading
    is taken if it alone holds the start.
    """
    pairs, sides = readings
    if not any(_is_sequence(item) for item in bounds):
        return sides
    if isinstance(bounds, list) and all(isinstance(item, tuple | None) for item in bounds):
        return pairs
    if isinstance(bounds, tuple) and not any(isinstance(item, tuple) for item in bounds):
        return sides
    possible = [
        (low, high)
        for low, high in readings
        if (low <= high).all() and (low < high).any() and not ((start < low) | (start > high)).any()
    ]
    if len(possible) == 1 or np.array_equal(pairs, sides):
        return (possible or readings)[0]
    raise ValueError(
        f"bounds={bounds!r} is ambiguous: it could be a (low, high) pair for each parameter, or "
        "(all lows, all highs). Pass a dict {name: (low, high)} instead."
    )


def read_bounds(bounds: Any, names: Sequence[str], start: Array) -> tuple[Array, Array]:
    """Lower and upper bounds. `start` is NaN where the user gave none."""
    count = len(names)
    if bounds is None:
        return np.full(count, -np.inf), np.full(count, np.inf)
    if isinstance(bounds, Bounds):
        readings = _readings((np.squeeze(bounds.lb), np.squeeze(bounds.ub)), count)[-1:]
    elif isinstance(bounds, Mapping):
        by_index = {index_of(key, names, "bounds"): pair for key, pair in bounds.items()}
        pairs = [by_index.get(index, (None, None)) for index in range(count)]
        regular = all(pair is None or (_is_sequence(pair) and len(pair) == 2) for pair in pairs)
        readings = _readings(pairs, count)[:1] if regular else []
    else:
        readings = _readings(bounds, count)
    if not readings:
        raise ValueError(
            f"bounds={bounds!r} does not fit the {count} parameter(s) {', '.join(names[:30])}. "
            "Pass a dict {name: (low, high)}, with None for an open end."
        )
    lower, upper = readings[0] if len(readings) == 1 else _choose_reading(bounds, readings, start)
    empty = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    if empty.any():
        index = int(empty.argmax())
        raise ValueError(
            f"The bounds of {names[index]} are ({lower[index]}, {upper[index]}), which hold no "
            "value. Give (low, high) with low <= high, and None for an open end."
        )
    return lower, upper
