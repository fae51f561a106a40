"""The runs that are being integrated: their error control, their outputs and their events.

A run is one experiment with one set of parameters. Runs lie along the last axis of each array.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from skinv._core.typing import EPS, Array

from ._rhs import Rates, with_states_at_least_zero
from ._schedule import Schedule

TINY = 1e-300
# A state that grows from zero cannot keep a relative error. Until it reaches this share of the
# largest state, whose rounding errors it may consist of, it is measured against that.
SHARE_OF_LARGEST = 1e-9
# The usual step control: aim a little below the tolerance, and limit the change in one step.
_SAFETY = 0.9
_LEAST_GROWTH = 0.2
_MOST_GROWTH = 6
# As a share of the time. No error control passes a jump in rhs from a state of zero, so a step
# this short is always accepted.
_JUMP_STEP = 1e-12
# Times keep this share away from an event, so that rhs is taken on the right side of a jump.
MARGIN = 8 * EPS


class Accuracy(NamedTuple):
    """A step may err by `atol` plus `rtol` times the size of the state."""

    rtol: float
    atol: Array | float
    share_of_peak: float  # a state's size counts as at least this share of its peak so far
    longest_step: float
    most_steps: int


@dataclass
class Runs:
    index: Array  # among all runs
    shift: Array  # the output at knot k goes to column k + shift
    last: Array  # the last knot
    next_knot: Array  # the first that is yet to be reached
    params: Array
    t: Array
    y: Array
    slope: Array
    peak: Array  # the largest |y| so far
    onset: Array  # the size of a state until it has grown past that; NaN for the default
    step: Array  # the length to try next
    stiff_steps: Array  # how many in a row were held back by a fast decay

    def where(self, mask: Array) -> Self:
        return self if mask.all() else self.take(np.flatnonzero(mask))

    def take(self, chosen: Array | list[int]) -> Self:
        return type(self)(*(array.take(chosen, -1) for array in vars(self).values()))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        fields = zip(*(vars(part).values() for part in parts))
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in fields))

    def is_going(self) -> Array:
        """Which runs are not done, and have not blown up: their step still changes t."""
        can_move = (self.step > 4 * EPS * np.abs(self.t)) & np.isfinite(self.slope).all(axis=0)
        return can_move & (self.next_knot <= self.last)

    def least_size(self, size: Array, accuracy: Accuracy) -> Array:
        """What a state near zero is measured against."""
        onset = np.fmin(self.onset, SHARE_OF_LARGEST * size.max(axis=0))
        return np.where(self.peak > onset, accuracy.share_of_peak * self.peak, onset)

    def allowed_error(self, new: Array, accuracy: Accuracy) -> Array:
        """For each equation and run, in a step from `y` to `new`."""
        size = np.maximum(np.abs(self.y), np.abs(new))
        return accuracy.rtol * np.maximum(size, self.least_size(size, accuracy)) + accuracy.atol

    def advance(
        self, step: Array, end: Array, new: Array, slope: Array, error: Array, order: int
    ) -> Array:
        """Accept the steps whose scaled error is at most 1, and return which those are."""
        accepted = error <= np.where(step < _JUMP_STEP * np.abs(end), 1 / TINY, 1)
        self.t = np.where(accepted, end, self.t)
        self.y = np.where(accepted, new, self.y)
        self.slope = np.where(accepted, slope, self.slope)
        self.peak = np.maximum(self.peak, np.abs(self.y))
        # Unlike clip, fmax shortens the step after an error of NaN.
        growth = np.fmin(np.fmax(_SAFETY * error ** (-1 / order), _LEAST_GROWTH), _MOST_GROWTH)
        # A step that was cut short to land on a knot is no reason to shorten the next.
        was_cut = accepted & (step < self.step) & (growth > 1)
        self.step = np.where(was_cut, np.maximum(self.step, step * growth), step * growth)
        return accepted


@dataclass
class Course:
    """What all runs share. `out` has a row for each `shown` state, and a column for each output."""

    rates: Rates
    schedule: Schedule
    accuracy: Accuracy
    shown: Array
    dosed: Array  # the state that each kind of dose goes to
    input_of: dict[int, int]  # for arguments of rhs, the input that they take
    out: Array
    peak: Array  # of each state in each run that has ended
    clips: bool = False

    def arrive(self, runs: Runs, chosen: Array, knot: Array) -> None:
        """These runs have landed on these knots. Observe them, and apply any event."""
        schedule = self.schedule
        self.out[:, runs.shift[chosen] + knot] = runs.y[:, chosen][self.shown]
        self.peak[:, runs.index[chosen]] = runs.peak[:, chosen]
        runs.next_knot[chosen] = knot + 1
        is_event = (schedule.stop[knot] == knot) & (knot < runs.last[chosen])
        if not is_event.any():
            return
        chosen, knot = chosen[is_event], knot[is_event]
        for state, amounts in zip(self.dosed, schedule.doses):
            runs.y[state, chosen] += amounts[knot]
        for argument, source in self.input_of.items():
            runs.params[argument, chosen] = schedule.inputs[source, knot]
        runs.peak = np.maximum(runs.peak, np.abs(runs.y))
        runs.t[chosen] += MARGIN * np.abs(runs.t[chosen])
        slope = np.empty((len(runs.y), len(chosen)))
        self.rates(runs.t[chosen], runs.y[:, chosen], runs.params[:, chosen], slope)
        runs.slope[:, chosen] = slope

    def limit_step(self, runs: Runs) -> None:
        """Keep steps from passing over a pulse in the right-hand side."""
        if self.accuracy.longest_step == np.inf:
            return
        # Early outputs may lie close together, so a step at most doubles the time gone by.
        times = self.schedule.times
        elapsed = np.maximum(runs.t, times[times > times[0]].min()) - times[0]
        runs.step = np.minimum(runs.step, np.minimum(elapsed, self.accuracy.longest_step))

    def note_errors(self, error: Array) -> None:
        """The check for states below zero takes time, so it begins only once rhs has failed."""
        if not self.clips and np.isnan(error).any():
            self.rates = with_states_at_least_zero(self.rates)
            self.clips = True
