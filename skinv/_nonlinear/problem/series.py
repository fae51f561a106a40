"""The orders in which the data of a problem may form a series, for noise that is correlated."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skinv._core.data.fitted_noise import of_previous
from skinv._core.typing import Array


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


def _is_sorted(values: Array, previous: Array, among: Array | bool = True) -> Array:
    steps = np.where(among, values - of_previous(values, previous), 0)
    return np.asarray((steps >= 0).all(axis=1) | (steps <= 0).all(axis=1))


@dataclass
class Positions:
    """Where each datum lies. The first axis runs over the problems, or has one entry for all."""

    row: Array  # in the user's table
    X: Array  # of shape (n_problems, n_data, n_columns)

    def previous_in_rows(self, used: Array, series: Array | None) -> Array:
        return _previous([self.row], used, series)

    def previous_in_x(self, used: Array, series: Array | None) -> Array:
        # Repeats at one x may have been sorted by y. Multiples of the golden ratio shuffle them.
        shuffled = (self.row * 0.6180339887498949) % 1
        return _previous([shuffled, self.X[:, :, 0]], used, series)

    def orders(self, y: Array, used: Array, response: Array | None) -> tuple[Order, Order]:
        """Along the rows, and along x where that is a single column in another order."""
        by_row = self.previous_in_rows(used, response)
        follows_X = np.zeros(len(y), dtype=bool)
        for column in np.moveaxis(self.X, -1, 0):
            follows_X |= _is_sorted(column, by_row) & (np.ptp(column, axis=1) > 0)
        # In a table that was sorted by y, even white noise has neighbours that agree.
        n_responses = 1 if response is None else int(response.max()) + 1
        follows_y = np.any(
            [_is_sorted(y, by_row, response is None or response == k) for k in range(n_responses)],
            axis=0,
        )
        along_rows = Order(by_row, follows_X | ~follows_y)
        if self.X.shape[2] > 1 or follows_X.all():
            return along_rows, Order(by_row, np.zeros(len(y), dtype=bool))
        return along_rows, Order(self.previous_in_x(used, response), ~follows_X)
