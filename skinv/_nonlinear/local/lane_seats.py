"""How problems enter the lanes of the compiled loop, and how their results leave."""

import math
from typing import Any, NamedTuple

import numpy as np

from skinv._core.trace.compiling import values_at
from skinv._core.trace.lanes import N_LANES, bits_of, flags_of, numbers_in
from skinv._core.typing import Array

from .lane_algebra import inlined

# The results of a problem, beside its theta and its root.
STATUS, COST, N_ITER, DEGENERATE, HAS_ROOT, N_RESULTS = range(6)


class Seats(NamedTuple):
    """The problem of each lane. The lane is the last axis of the first three."""

    problems: Array  # its place in the batch, or -1
    tables: Array
    params: Array
    table_addresses: Array
    params_address: int


def _aligned(*shape: int) -> Array:
    """Room for lanes, which must begin at a multiple of their size."""
    size = math.prod(shape) * N_LANES
    room = np.zeros(size + N_LANES)
    return room[-(room.ctypes.data // room.itemsize) % N_LANES :][:size].reshape(*shape, N_LANES)


def empty_seats(n_params: int, n_tables: int, length: int) -> Seats:
    tables, params = _aligned(n_tables, length), _aligned(n_params)
    addresses = np.array([table.ctypes.data for table in tables], np.intp)
    return Seats(np.full(N_LANES, -1), tables, params, addresses, params.ctypes.data)


@inlined
def _take_up(problem: int, lane: int, rows: Any, params: Any, seats: Any) -> None:
    """Copy a problem's start and data to a lane, but not the tables that are there already."""
    last = seats.problems[lane]
    seats.problems[lane] = problem
    for i in range(len(params)):
        seats.params[i, lane] = params[i, problem]
    for k in range(len(seats.tables)):
        if last < 0 or rows[problem, k] != rows[last, k]:
            row = values_at(rows[problem, k], seats.tables)
            for i in range(seats.tables.shape[1]):
                seats.tables[k, i, lane] = row[i]


@inlined
def fill_seats(idle: Any, problem: int, rows: Any, params: Any, seats: Any) -> tuple[Any, int]:
    """Give idle lanes the problems from this one on. Returns those lanes, and the next problem."""
    filled = 0
    for lane in range(N_LANES):
        if bits_of(idle) >> lane & 1 and problem < len(rows):
            _take_up(problem, lane, rows, params, seats)
            filled |= 1 << lane
            problem += 1
    return flags_of(filled), problem


@inlined
def write_out(size: int, which: Any, result: Any, root: Any, seats: Any, solution: Any) -> None:
    """Copy the results of these lanes to the arrays of a `Solution`."""
    theta, cost, status, n_iter, degenerate, roots = solution
    for lane in range(N_LANES):
        if not bits_of(which) >> lane & 1:
            continue
        problem, own = seats.problems[lane], numbers_in(result, lane)
        status[problem] = own[N_LANES * STATUS]
        cost[problem] = own[N_LANES * COST]
        n_iter[problem] = own[N_LANES * N_ITER]
        degenerate[problem] = own[N_LANES * DEGENERATE] > 0
        for i in range(size):
            theta[i, problem] = seats.params[i, lane]
        if own[N_LANES * HAS_ROOT]:
            for i in range(size * size):
                roots[i, problem] = numbers_in(root, lane)[N_LANES * i]
