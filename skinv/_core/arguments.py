"""Checks of scalar arguments, each with an error that names the argument."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from .typing import Seed

# A computation holds several arrays of its largest size, so this much each fills a laptop.
DENSE_BYTES_LIMIT = 2**31


class TooLargeError(ValueError):
    """An array would not fit in memory."""


def check_option(name: str, value: Any, options: Collection[Any]) -> None:
    if not isinstance(value, str | bool | np.bool_ | None) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}; got {value!r}.")
    return int(value)


def check_number(
    name: str, value: Any, low: float = 0.0, high: float = np.inf, *, closed: bool = False
) -> float:
    """A finite number between `low` and `high`, which themselves pass only if `closed`."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan
    inside = low <= number <= high if closed else low < number < high
    if not inside or abs(number) == np.inf:
        span = f"[{low:g}, {high:g}]" if closed else f"({low:g}, {high:g})"
        raise ValueError(f"{name} must be a finite number in {span}; got {value!r}.")
    return number


def check_confidence(confidence_level: Any) -> float:
    """Check the level, and return the probability that it leaves in each tail."""
    return (1 - check_number("confidence_level", confidence_level, 0, 1)) / 2


def check_fits_in_memory(what: str, shape: tuple[int, ...], remedy: str) -> None:
    size = 8.0 * math.prod(shape)
    if size > DENSE_BYTES_LIMIT:
        raise TooLargeError(
            f"{what} of shape {shape} would need {size / 2**30:.3g} GiB of memory; the limit for "
            f"one dense array is {DENSE_BYTES_LIMIT / 2**30:g} GiB. {remedy}"
        )


def check_curves_fit(n_samples: int, size: int) -> None:
    check_fits_in_memory(
        "The samples' curves", (n_samples, size), "Ask for fewer points at a time."
    )


def make_generator(random_state: Seed) -> np.random.Generator:
    """A generator that never draws from NumPy's global state."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return np.random.default_rng(random_state)
    return np.random.default_rng(check_count("random_state", random_state, 0))


def check_alpha(alpha: float | str, rules: tuple[str, ...]) -> None:
    if isinstance(alpha, str):
        check_option("alpha, unless a number,", alpha, rules)
    else:
        check_number("alpha", alpha, closed=True)


def check_factor(factor: float | None) -> None:
    if factor is not None:
        check_number("discrepancy_factor", factor)
