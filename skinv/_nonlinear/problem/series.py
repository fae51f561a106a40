"""The orders in which the data of a problem may form a series, for noise that is correlated."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skinv._core.data.fitted_noise import of_previous
from skinv._core.typing import Array

# By chance, half of the steps go up.
_SORTED_SHARE = 0.9


class Order(NamedTuple):
    """`previous` has each datum's neighbour; the datum itself if it is the first, or left out."""

    previous: Array
    is_allowed: Array  # for each problem


def _previous(keys: list[Array], used: Array, response: Array | None) -> Array:
    """For the series that each response makes when it is sorted by `keys`, last key first."""
    series = np.where(used, 0 if response is None else response, -1)
    *sort_keys, series = np.broadcast_arrays(*keys, series)
    order = np.lexsort([*sort_keys, series])
    series = np.take_along_axis(series, order, 1)
    is_linked = (series[:, 1:] == series[:, :-1]) & (series[:, 1:] >= 0)
    in_order = np.column_stack([order[:, 0], np.where(is_linked, order[:, :-1], order[:, 1:])])
    previous = np.empty_like(order)
    np.put_along_axis(previous, order, in_order, 1)
    return previous


def _steps(values: Array, previous: Array) -> Array:
    """From each datum's neighbour to it; 0 if it has none."""
    is_linked = previous != np.arange(previous.shape[1])
    return np.where(is_linked, values - of_previous(values, previous), 0)


def _is_sorted(steps: Array) -> Array:
    """Whether nearly all steps go one way. A few may not, such as those between sorted blocks."""
    up = np.count_nonzero(steps > 0, axis=1)
    down = np.count_nonzero(steps < 0, axis=1)
    return np.maximum(up, down) > _SORTED_SHARE * (up + down)


@dataclass
class Positions:
    """Where each datum lies. The first axis runs over the problems, or has one entry for all."""

    row: Array  # in the user's table
    X: Array  # of shape (n_problems, n_data, n_columns)

    def previous_in_rows(self, used: Array, series: Array | None) -> Array:
        """A series also ends where a sorted column starts again, as time does for the next run."""
        previous = _previous([self.row], used, series)
        restarts = np.zeros(previous.shape, dtype=bool)
        for steps in self._steps(previous):
            direction = np.sign(np.sign(steps).sum(axis=1, keepdims=True))
            restarts |= _is_sorted(steps)[:, None] & (direction * steps < 0)
        return np.where(restarts, np.arange(previous.shape[1]), previous)

    def previous_in_x(self, used: Array, series: Array | None) -> Array:
        """Along the first column that varies within a series."""
        column = np.argmax(
            [steps.any() for steps in self._steps(self.previous_in_rows(used, series))]
        )
        # Repeats at one x may have been sorted by y. Multiples of the golden ratio shuffle them.
        shuffled = (self.row * 0.6180339887498949) % 1
        return _previous([shuffled, self.X[:, :, column]], used, series)

    def _steps(self, previous: Array) -> list[Array]:
        return [_steps(column, previous) for column in np.moveaxis(self.X, -1, 0)]

    def orders(self, y: Array, used: Array, response: Array | None) -> tuple[Order, Order]:
        """Along the rows; and along x, where one column varies and the rows do not follow it."""
        by_row = self.previous_in_rows(used, response)
        varying = [steps for steps in self._steps(by_row) if steps.any()]
        follows_X = np.zeros(len(y), dtype=bool)
        for steps in varying:
            follows_X |= _is_sorted(steps)
        is_allowed = follows_X.copy()
        if not follows_X.all():
            # In a table that was sorted by y, even white noise has neighbours that agree.
            steps = _steps(y, by_row)
            responses = [True] if response is None else response == np.unique(response)[:, None]
            is_allowed |= ~np.any([_is_sorted(steps * own) for own in responses], axis=0)
        along_rows = Order(by_row, is_allowed)
        if len(varying) != 1 or follows_X.all():
            return along_rows, Order(by_row, np.zeros(len(y), dtype=bool))
        return along_rows, Order(self.previous_in_x(used, response), ~follows_X)
