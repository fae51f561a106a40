"""What `triangles` does, for compiled code. Each entry of a matrix or a vector is `lanes`."""

import operator
from functools import reduce
from typing import Any

from numba.extending import register_jitable

from skinv._core.trace.compiling import select
from skinv._core.trace.lanes import FLAGS, LANES, OPTIONS, define
from skinv._core.trace.unrolling import unrolled

from .rules import choose

# Once a function is inlined, the compiler knows the lengths of its loops.
inlined = register_jitable(forceinline=True, **OPTIONS)
define(choose, select, LANES, FLAGS, LANES, LANES)


@inlined
def at(row: int, column: int) -> int:
    """The place of an entry of a symmetric matrix."""
    high = max(row, column)
    return high * (high + 1) // 2 + min(row, column)


@inlined
def fill(length: int, entries: Any, value: float) -> None:
    for i in range(length):
        entries[i] = value


@inlined
def clip(value: Any, low: Any, high: Any) -> Any:
    return choose(value < low, low, choose(value > high, high, value))


@unrolled
def solve(size: int, work: Any, step: Any) -> None:
    """Turn the equations in `work` into L D L.T, with 1 / D on the diagonal, and fill in the step.

    The gain takes the place of the cost.
    """
    for row in range(size + 1):
        scaled = [work[at(row, column)] for column in range(row)]  # to be this row of L D
        for column in range(row):
            for k in range(column):
                scaled[column] -= scaled[k] * work[at(column, k)]
            work[at(row, column)] = scaled[column] * work[at(column, column)]
        squares = [scaled[column] * work[at(row, column)] for column in range(row)]
        if row < size:
            work[at(row, row)] = 1 / reduce(operator.sub, squares, work[at(row, row)])
        else:
            work[at(row, row)] = reduce(operator.add, squares)
    for row in reversed(range(size)):
        step[row] = work[at(size, row)]
        for k in range(row + 1, size):
            step[row] -= work[at(k, row)] * step[k]


@inlined
def least_pivot_of(size: int, work: Any, sums: Any, held: Any) -> Any:
    """Of the factor in `work`, as a share of the diagonal of `sums`; NaN if one is."""
    least = 1.0
    for i in range(size):
        share = choose(held[i] != held[i], 1 / (work[at(i, i)] * sums[at(i, i)]), 1.0)
        least = choose((share >= least) | (least != least), least, share)
    return least


@inlined
def hold(size: int, work: Any, held: Any) -> None:
    """Change the equations so that their solution is `held` wherever that is not NaN."""
    for i in range(size):
        is_free = held[i] != held[i]
        for j in range(size):
            work[at(size, j)] -= choose(is_free, 0.0, work[at(i, j)] * held[i])
            work[at(i, j)] = choose(is_free, work[at(i, j)], 1.0 if i == j else 0.0)
        work[at(size, i)] = choose(is_free, work[at(size, i)], held[i])


@unrolled
def fill_root(size: int, work: Any, root: Any) -> None:
    """From the factor in `work`, row by row: the upper triangle R with R @ R.T the inverse."""
    for column in range(size):
        for row in reversed(range(size)):
            root[row * size + column] = work[at(row, row)].sqrt() if row == column else 0.0
            for k in range(row + 1, column + 1):
                root[row * size + column] -= work[at(k, row)] * root[k * size + column]


@inlined
def gain_of(size: int, sums: Any, step: Any) -> Any:
    gain = 0.0
    for i in range(size):
        slope = 2 * sums[at(size, i)]
        for j in range(size):
            slope -= sums[at(i, j)] * step[j]
        gain += slope * step[i]
    return gain
