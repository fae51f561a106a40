"""What `triangles` does, for compiled code. Each entry of a matrix or a vector is `lanes`."""

from typing import Any

from numba.extending import register_jitable

from skinv._core.trace.compiling import select
from skinv._core.trace.lanes import FLAGS, LANES, OPTIONS, define

from .rules import choose

# Once a function is inlined, the compiler knows the lengths of its loops, and unrolls them.
inlined = register_jitable(forceinline=True, **OPTIONS)
define(choose, select, LANES, FLAGS, LANES, LANES)


@inlined
def at(row: int, column: int) -> int:
    """The place of an entry of a symmetric matrix."""
    high = max(row, column)
    return high * (high + 1) // 2 + min(row, column)


@inlined
def clip(value: Any, low: Any, high: Any) -> Any:
    return choose(value < low, low, choose(value > high, high, value))


@inlined
def solve(size: int, work: Any, step: Any) -> tuple[Any, Any]:
    """Turn the equations in `work` into L D L.T, with 1 / D on the diagonal, and fill in the step.

    Returns the gain, and the least pivot as a share of its diagonal entry.
    """
    gain, least = 0.0, 1.0
    for row in range(size + 1):
        gain = 0.0
        for column in range(row):
            # For now `step` holds this row of L D.
            entry = work[at(row, column)]
            for k in range(column):
                entry -= step[k] * work[at(column, k)]
            step[column] = entry
            work[at(row, column)] = entry * work[at(column, column)]
            gain += entry * work[at(row, column)]
        if row < size:
            diagonal = work[at(row, row)]
            work[at(row, row)] = 1 / (diagonal - gain)
            share = (diagonal - gain) / abs(diagonal)
            least = choose(share >= least, least, share)
    for row in range(size - 1, -1, -1):
        step[row] = work[at(size, row)]
        for k in range(row + 1, size):
            step[row] -= work[at(k, row)] * step[k]
    return gain, least


@inlined
def hold(size: int, work: Any, held: Any) -> None:
    """Change the equations so that their solution is `held` wherever that is not NaN."""
    for i in range(size):
        is_free = held[i] != held[i]
        for j in range(size):
            work[at(size, j)] -= choose(is_free, 0.0, work[at(i, j)] * held[i])
            work[at(i, j)] = choose(is_free, work[at(i, j)], 1.0 if i == j else 0.0)
        work[at(size, i)] = choose(is_free, work[at(size, i)], held[i])


@inlined
def root_of(size: int, work: Any, root: Any) -> None:
    """From the factor in `work`: an upper triangle R for which R @ R.T is the inverse."""
    for column in range(size):
        root[at(column, column)] = work[at(column, column)] ** 0.5
        for row in range(column - 1, -1, -1):
            entry = 0.0
            for k in range(row + 1, column + 1):
                entry -= work[at(k, row)] * root[at(k, column)]
            root[at(row, column)] = entry


@inlined
def gain_of(size: int, sums: Any, step: Any) -> Any:
    gain = 0.0
    for i in range(size):
        slope = 2 * sums[at(size, i)]
        for j in range(size):
            slope -= sums[at(i, j)] * step[j]
        gain += slope * step[i]
    return gain
