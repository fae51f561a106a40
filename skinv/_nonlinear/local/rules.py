"""The stop test and the damping rule that every Gauss-Newton loop uses.

With residual r and Jacobian J, the Levenberg-Marquardt step s solves

    (J.T J + damping * D**2) s = J.T r,

where the diagonal matrix D, the *metric*, makes the damping independent of units. It holds the
greatest length that each column of J has had, so a parameter whose effect fades keeps its damping
(Moré, 1978). The *gain* of a step is the fall in cost that the linearised model predicts,
||r||**2 - ||r - J s||**2. The *ratio* is the true fall over the gain.

**Stopping.** The gain of the undamped step is ||J s||**2, so a gain below tol**2 * ||r||**2 means
that the step moves the values by less than `tol` of the residual. Near a minimum the steps shrink
by a steady rate, sqrt(gain / last gain). The steps after this one are then a geometric series,
whose sum is rate / (1 - rate) of this one. A fit has converged if this step or that sum is within
the tolerance, or if rounding hides the gain.

**Damping.** Along a step the cost has the curvature h = ||J s||**2 / ||D s||**2, and the step's
length goes as 1 / (h + damping). Adding h + damping to the damping therefore halves the step, even
from no damping at all (Fletcher, 1971). A rejected step adds that much, and twice as much for each
rejection in a row (Nielsen, 1999). A poor step adds half of it, and a good one divides the damping.
"""

from typing import Any

import numpy as np

from skinv._core.typing import EPS, Array

# The usual thresholds on the ratio in trust-region methods (Moré, 1978).
ACCEPTABLE_RATIO = 1e-4
POOR_RATIO = 0.25
GOOD_RATIO = 0.75
# A ratio this close to 1 shows that the model is as good as linear, so the damping can go fast.
# That saves a tenth of the calls on hard problems.
_LINEAR_WITHIN = 0.01
_GOOD_DIVISOR = 4
_LINEAR_DIVISOR = 30

# The rate comes from two steps only, so it is not trusted to promise more than two digits.
# Using it saves 5% of the calls.
_LEAST_REMAINDER = 0.01
# Steps that shrink more slowly than this, at the rounding floor, are made of rounding errors.
_STAGNANT_RATE = 0.95

# Each retry at least halves the step, so after this many none is left.
MAX_RETRIES = 30
# A trace of the reweighted curvature keeps data on the straight part of a loss in the equations.
_LEAST_IRLS_SHARE = 1e-10

# Python's floats raise an error on division by zero.
_TINY = 5e-324
_HUGE = 1e300

# Arrays or floats. The stop test is written with operators alone, so that it is quick on both.
Numbers = Any


def choose(condition: Numbers, yes: Numbers, no: Numbers) -> Numbers:
    """The compiled loop has its own version of this."""
    return np.where(condition, yes, no)


def rounding_floor(slope: Numbers, noise: Numbers, cost: Numbers) -> Numbers:
    """The change in cost that rounding can cause.

    `noise` is the norm of the rounding errors in the values, and `slope` that of half the cost's
    gradient by the values: ||r|| for least squares.
    """
    return 2 * slope * noise + 8 * EPS * abs(cost)


def slight_gain(size: Numbers, n_data: int, floor: Numbers) -> Numbers:
    """The gain of a step that moves the parameters by 3% of their standard errors.

    A fit that finds no better point, but has no more than this to gain, has converged.
    """
    return 1e-3 * size / n_data + 4 * floor


def has_converged(
    gain: Numbers,
    last_gain: Numbers,
    target: Numbers,
    noise: Numbers = 0.0,
    floor: Numbers = 0.0,
    undamped: Numbers = True,
) -> Numbers:
    """Whether the step with this gain is the last one that is needed.

    `target` is tol**2 * ||r||**2, and `last_gain` is inf if there was no step before. `undamped`
    says that the step will be taken in full; if not, the rate does not tell what it leaves.
    """
    rate = (gain / (last_gain + _TINY)) ** 0.5
    leaves_little = (
        (gain * rate**2 <= target * (1 - rate) ** 2)
        & (gain * _LEAST_REMAINDER**2 <= target)
        & (rate > 0)
        & undamped
    )
    stagnates = (gain <= floor) & (rate >= _STAGNANT_RATE)
    return (gain <= target) | (gain <= noise**2) | leaves_little | stagnates


def next_damping(
    damping: Numbers, ratio: Numbers, gain: Numbers, squared_length: Numbers, n_rejected: Numbers
) -> Array:
    """The damping after a trial step, of this gain and with ||D s||**2 = `squared_length`.

    `n_rejected` counts the rejections in a row before this trial.
    """
    # The gain is (h + 2 * damping) * ||D s||**2.
    curvature = gain / squared_length - 2 * damping
    halving = choose(curvature < 0, 0.0, curvature) + damping
    raised = damping + halving * choose(ratio > ACCEPTABLE_RATIO, 0.5, 2.0**n_rejected)
    # A step that overflows leaves NaN or inf here.
    raised = choose(raised < _HUGE, raised, choose(raised > 0, _HUGE, 0.0))
    divisor = choose(ratio > GOOD_RATIO, _GOOD_DIVISOR, 1)
    divisor = choose(abs(ratio - 1) < _LINEAR_WITHIN, _LINEAR_DIVISOR, divisor)
    return choose(ratio >= POOR_RATIO, damping / divisor, raised)


def next_irls_share(share: Array, ratio: Array, harmless: Array) -> Array:
    """Reweighted least squares is safe but slow, since it overrates the curvature of a loss.

    Its share falls when a step gains more than was predicted, and rises when a step is poor. With a
    fixed share, Huber's loss takes eight times the calls.
    """
    factor = np.where(ratio > POOR_RATIO, 1.0, 10.0)
    factor[ratio > 1.05] = 0.1
    factor[harmless] = 1.0
    return np.clip(share * factor, _LEAST_IRLS_SHARE, 1)
