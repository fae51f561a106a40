"""Quantities of astropy, pint and unyt, whose units NumPy would drop without a word."""

from typing import Any

from ._warnings import warn


def unit_of(value: Any) -> str | None:
    package = type(value).__module__.partition(".")[0]
    if package not in ("astropy", "pint", "unyt"):
        return None
    unit = getattr(value, "unit" if package == "astropy" else "units", None)
    return (unit is not None and str(unit)) or None


def bare(quantity: Any) -> Any:
    if unit_of(quantity) is None:
        return quantity
    return quantity.magnitude if hasattr(quantity, "magnitude") else quantity.value


def warn_of_unit(name: str, unit: str) -> None:
    warn(
        f"{name} is in {unit}, and only its number is used. Make sure that this is the unit that "
        "the model expects, and pass plain numbers."
    )


def in_unit(name: str, value: Any, unit: str | None) -> Any:
    """Plain numbers in this unit, which is None if the data came without one."""
    if (own := unit_of(value)) is None:
        return value
    if unit is None:
        warn_of_unit(name, own)
        return bare(value)
    try:
        return bare(value.to(unit))
    except Exception as error:
        raise ValueError(
            f"{name} is in {own}, which cannot be converted to the data's {unit}."
        ) from error
