"""Quantities of astropy, pint and unyt, whose units NumPy would drop without a word."""

import re
from typing import Any

import numpy as np

from skinv._core.warnings import warn

from .containers import Frame, as_frame, bare, is_plain, library_of

# A table has a unit for each of some columns.
Unit = str | dict[str, str] | None

# A scale whose zero is arbitrary, as each library spells it, and the unit of a step along it.
_STEPS = {
    r"\b(delta_)?(degree_Celsius|deg_C|degC)\b|°C": "K",
    r"\bdegree_Fahrenheit\b": "degree_Rankine",
    r"\bdegree_Reaumur\b": "delta_degree_Reaumur",
    r"\bdeg_F\b": "deg_R",
    r"\bdegF\b|°F": "R",
    r"\b(mag|dex|dB)\([^()]*\)": r"\1",
}


def _quantity_in(value: Any) -> Any:
    return getattr(value, "data", None) if library_of(value) == "xarray" else value


def unit_of(value: Any) -> Unit:
    if is_plain(value):
        return None
    value = as_frame(value)
    if isinstance(value, Frame):
        units = zip(value.columns, map(unit_of, value.arrays))
        return {name: unit for name, unit in units if isinstance(unit, str)} or None
    quantity = _quantity_in(value)
    if isinstance(value, list | tuple) and value and getattr(value[0], "ndim", 0) > 0:
        return unit_of(value[0])  # The other rows are converted to this.
    library = library_of(quantity)
    if library == "pint":
        # The registry's own format may be one that it cannot read back, such as LaTeX.
        return format(quantity.units, "D")
    if library not in ("astropy", "unyt"):
        return None
    unit = getattr(quantity, "unit" if library == "astropy" else "units", None)
    if unit is None:
        return None
    return str(unit) or None  # astropy writes a pure number's unit as an empty string.


def warn_of_unit(name: str, unit: Unit) -> None:
    warn(
        f"{name} is in {unit}, and only its number is used. Make sure that this is the unit that "
        "the model expects, and pass plain numbers."
    )


def _convert(numbers: Any, source: str, target: str, like: Any) -> Any:
    """Convert between units, with the library that made the quantity `like`."""
    like = _quantity_in(like)
    if library_of(like) == "astropy":
        from astropy import units

        with units.imperial.enable():
            return units.Unit(source).to(target, numbers, units.temperature())
    return bare(type(like)(numbers, source).to(target))


def _step_of(unit: str) -> str:
    """The unit of a difference between two values in this unit."""
    for scale, step in _STEPS.items():
        unit = re.sub(scale, step, unit)
    return unit


def in_unit(name: str, value: Any, unit: Unit, *, difference: bool = False) -> Any:
    """Plain numbers in this unit, which is None if the data came without one.

    A `difference`, such as a standard deviation, is scaled but never shifted: 1 degC is 1 K.
    """
    own = unit_of(value)
    if own is None:
        return value
    if isinstance(own, dict):
        table = as_frame(value)
        units = unit if isinstance(unit, dict) else dict.fromkeys(own, unit)
        arrays = [
            in_unit(f"Column {column!r} of {name}", array, units.get(column), difference=difference)
            for column, array in zip(table.columns, table.arrays)
        ]
        return Frame(table.columns, arrays)
    if isinstance(value, list | tuple):
        return [in_unit(name, row, unit, difference=difference) for row in value]
    numbers = bare(value)
    if not isinstance(unit, str):
        warn_of_unit(name, own)
        return numbers
    source, target = (_step_of(own), _step_of(unit)) if difference else (own, unit)
    if source == target:
        return numbers
    try:
        if difference and _convert(0.0, source, target, value) != 0:
            raise ValueError("A step on a logarithmic scale has no fixed size on another.")
        converted = _convert(np.asarray(numbers), source, target, value)
    except Exception as error:
        raise ValueError(
            f"{name} is in {own}, which cannot be converted to the data's {unit}."
        ) from error
    return np.ma.array(converted, mask=numbers.mask) if np.ma.is_masked(numbers) else converted
