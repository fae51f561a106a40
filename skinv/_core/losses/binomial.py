"""The likelihood of proportions. A datum's weight is its number of trials."""

import numpy as np
from scipy.special import expit, gammaln, logit, rel_entr, xlogy

from skinv._core.typing import Array

from .likelihood import Likelihood

# A model may round to exactly 0 or 1, where a single contrary trial would have no finite misfit.
# So probabilities are kept this far inside, which is well above their rounding.
_MARGIN = 1e-12
_REMEDY = "Pass successes / trials as y, and the trials as sample_weight."


def _chances(f: Array) -> tuple[Array, Array]:
    """Of a success and of a failure."""
    f = np.clip(f, 0, 1)
    return f + _MARGIN * (1 - 2 * f), (1 - f) + _MARGIN * (2 * f - 1)


class Binomial(Likelihood):
    name = "binomial"
    limits = (0.0, 1.0)
    weights_are_trials = True
    may_separate = True

    def value(self, y: Array, f: Array, scale: Array) -> Array:
        success, failure = _chances(f)
        deviance = 2 * (rel_entr(y, success) + rel_entr(1 - y, failure))
        return np.where(np.abs(f - 0.5) > 0.5 + _MARGIN, np.nan, deviance)

    def variance(self, f: Array) -> Array:
        success, failure = _chances(f)
        return success * failure

    def variance_slope(self, f: Array) -> Array:
        return 1 - 2 * f

    def log_probability(self, y: Array, weight: Array) -> Array:
        successes = weight * y
        failures = weight - successes
        orders = gammaln(weight + 1) - gammaln(successes + 1) - gammaln(failures + 1)
        return orders + xlogy(successes, y) + xlogy(failures, 1 - y)

    def draw(
        self, rng: np.random.Generator, f: Array, weight: Array | float | None = None
    ) -> Array:
        if weight is None:
            raise ValueError(
                "A prediction band for loss='binomial' depends on the number of trials, which this "
                "method does not allow for. Use kind='confidence', or NewtonInverter's own band."
            )
        trials = np.maximum(np.round(weight), 1).astype(int)
        return rng.binomial(trials, np.clip(f, 0, 1)) / trials

    def start_variance(self, y: Array) -> Array:
        # A proportion of 0 or 1 is no more exact than its trials allow.
        return y * (1 - y) + 0.05

    def confidence_band(self, f: Array, reach: Array) -> Array:
        """Symmetric in the log odds, so it narrows towards 0 and 1 as the curve does."""
        spread = reach / (f * (1 - f))
        ends = expit(np.stack([logit(f) - spread, logit(f) + spread]))
        return np.where((f > 0) & (f < 1), ends, super().confidence_band(f, reach))

    def check_data(self, y: Array, rows: Array) -> None:
        if (outside := (y < 0) | (y > 1)).any():
            raise ValueError(
                "loss='binomial' needs proportions, but y is outside [0, 1], first in row "
                f"{rows[outside.argmax()]}. {_REMEDY}"
            )

    def check_unweighted(self, y: Array, rows: Array) -> None:
        if (between := (y > 0) & (y < 1)).any():
            raise ValueError(
                "loss='binomial' takes each datum for one trial, but y is neither 0 nor 1, first "
                f"in row {rows[between.argmax()]}. {_REMEDY}"
            )
