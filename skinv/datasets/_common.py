"""Adding noise, and packing the result."""

from typing import Any

import numpy as np
from sklearn.utils import Bunch

from skinv._core.arguments import check_fits_in_memory, check_number, make_generator
from skinv._core.typing import Array, Seed


def check_size(*shape: int) -> None:
    check_fits_in_memory("The problem", shape, "Ask for a smaller one.")


def midpoints(low: float, high: float, count: int) -> Array:
    return low + (high - low) * (np.arange(count) + 0.5) / count


def observe(clean: Array, sigma: float, random_state: Seed, **parts: Any) -> Bunch:
    """The clean data plus Gaussian noise, in a Bunch with the other `parts`."""
    noise = make_generator(random_state).standard_normal(clean.shape)
    return Bunch(
        data=clean + check_number("noise", sigma, closed=True) * noise, sigma=sigma, **parts
    )


def relative_sigma(clean: Array, noise: float) -> float:
    """The standard deviation that is the share `noise` of the clean data's root mean square."""
    return check_number("noise", noise, closed=True) * float(np.sqrt(np.mean(clean**2)))


def observe_linear(
    kernel: Any, truth: Array, noise: float, random_state: Seed, **parts: Any
) -> Bunch:
    clean = kernel @ truth
    sigma = relative_sigma(clean, noise)
    return observe(clean, sigma, random_state, X=kernel, kernel=kernel, truth=truth, **parts)
