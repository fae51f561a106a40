"""When something happens in each experiment: an observation, a dose, a new input or a break."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skinv._core.typing import Array


@dataclass
class Schedule:
    """The knots of all experiments, one experiment after the other, each from t0 on.

    A knot is a distinct time in an experiment. An integrator interpolates at most of them. It
    stops at an event, where a state or the right-hand side jumps, and at an experiment's end.
    """

    # experiment + 1j * time. NumPy orders complex numbers by their real parts first.
    keys: Array
    times: Array
    knot_of_row: Array
    first: Array  # the first knot of each experiment
    last: Array
    stop: Array  # for each knot, the first from it on at which to stop
    inputs: Array  # of shape (n_inputs, n_knots): the values from each knot on
    doses: Array  # of shape (n_doses, n_knots): the amounts added after each knot is observed

    @classmethod
    def of(
        cls, t0: float, t: Array, experiment: Array, inputs: Array, doses: Array, breaks: Array
    ) -> Self:
        """From rows in any order. `experiment` numbers theirs from 0, without gaps."""
        count = int(experiment.max()) + 1
        ends = np.full(count, float(t0))
        np.maximum.at(ends, experiment, t)
        marks = np.r_[t0, breaks[breaks > t0]]
        owner, mark = np.nonzero(marks <= ends[:, None])
        wanted = np.r_[experiment + 1j * t, owner + 1j * marks[mark]]
        keys, places = np.unique(wanted, return_inverse=True)
        knot_of_row = places[: len(t)]
        first = np.searchsorted(keys.real, np.arange(count))
        last = np.r_[first[1:], len(keys)] - 1

        held = (
            inputs[:, _row_in_force(keys, knot_of_row)] if len(inputs) else np.empty((0, len(keys)))
        )
        amounts = np.zeros((len(doses), len(keys)))
        for total, column in zip(amounts, doses):
            np.add.at(total, knot_of_row, column)

        is_stop = np.asarray(amounts.any(axis=0))
        is_stop[1:] |= (held[:, 1:] != held[:, :-1]).any(axis=0)
        is_stop[places[len(t) :]] = True
        is_stop[last] = True
        return cls(
            keys, keys.imag.copy(), knot_of_row, first, last, _next_true(is_stop), held, amounts
        )

    def reached(self, next_knot: Array, t: Array) -> Array:
        """The first knot after each time t, in the experiment that `next_knot` belongs to."""
        if len(self.first) == 1:
            return np.searchsorted(self.times, t, "right")
        return np.searchsorted(self.keys, self.keys.real[next_knot] + 1j * t, "right")


def _next_true(flags: Array) -> Array:
    """For each place, the first from it on that is flagged; else the last place."""
    places = np.where(flags, np.arange(len(flags)), len(flags) - 1)
    return np.minimum.accumulate(places[::-1])[::-1]


def _row_in_force(keys: Array, knot_of_row: Array) -> Array:
    """For each knot, the latest row so far in its experiment, or else that experiment's first."""
    row = np.full(len(keys), -1)
    np.maximum.at(row, knot_of_row, np.arange(len(knot_of_row)))
    has_row = row >= 0
    earlier = np.maximum.accumulate(np.where(has_row, np.arange(len(keys)), 0))
    is_own = has_row[earlier] & (keys.real[earlier] == keys.real)
    return row[np.where(is_own, earlier, _next_true(has_row))]
