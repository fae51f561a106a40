"""Maximum likelihood for samples: the model is a probability density, and X holds the samples."""

from collections.abc import Callable

import numpy as np
from scipy import integrate

from skinv._core.typing import Array
from skinv._core.warnings import Notice

from .base import TINY, Derivatives
from .custom import AnyLikelihood

# Over a longer range of whole numbers, the sum is taken as an integral.
_MOST_SUMMED = 100_000


class Density(AnyLikelihood):
    name = "density"
    takes_y = False
    is_traceable = True

    def value(self, y: Array, f: Array, scale: Array) -> Array:
        return -2 * np.log(np.where(f > TINY, f, np.nan)) + 0 * y

    def derivatives(self, y: Array, f: Array, scale: Array) -> Derivatives:
        score = 1 / np.maximum(f, TINY)
        return Derivatives(score, score**2, score**2)

    def check_model(self, X: Array, curve: Callable[[Array], Array]) -> list[Notice]:
        """The area between two quantiles of the samples must be the share that lies there."""
        if X.shape[1] > 1:
            return []
        # Whole numbers may be the values of a discrete distribution, which has none in between.
        is_whole = bool((np.round(X) == X).all())
        if is_whole and np.ptp(X) < _MOST_SUMMED:
            share = 1.0
            area = curve(np.arange(X.min(), X.max() + 1)[:, None]).sum()
        else:
            share = 0.96
            x = np.quantile(X, np.linspace(0.02, 0.98, 1500))
            x = np.round(x) if is_whole else x
            area = integrate.trapezoid(curve(x[:, None]), x)
        # The second term is four standard deviations of a share, at the most.
        if not abs(area - share) > 0.1 + 2 / np.sqrt(len(X)):
            return []
        message = (
            f"The fitted density has an area of {area:.3g} where {share:.0%} of the samples lie. "
            "It must integrate to 1 for all values of its parameters; if it does, it does not "
            "suit the data."
        )
        return [Notice(message)]
