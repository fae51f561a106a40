"""The method of `quick_steps` as one compiled loop, from the start of a fit to its covariance.

It takes eight problems at a time, in `lanes`, until all eight are done. Only the kernel, which
gives the normal equations, depends on the model. So the loop is compiled once for each size.
"""

import inspect
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np

from skinv._core.threads import letting_others_run
from skinv._core.trace import compiling, lanes
from skinv._core.trace.compiling import call_kernel, values_at
from skinv._core.trace.lanes import N_LANES, OPTIONS, any_of, load, on_stack, store
from skinv._core.typing import EPS, Array
from skinv._nonlinear.problem.calculus import TracedSums
from skinv._nonlinear.problem.objective import Objective

from . import differences
from .lane_algebra import at, clip, gain_of, hold, inlined, root_of, solve
from .quick_steps import (
    LEAST_COSINE,
    LEAST_FALL,
    LEAST_PIVOT,
    MAX_REJECTIONS,
    MAX_STEPS,
    NEAR,
    PATIENCE,
    PLAIN_STEPS,
    REACH,
    SINGULAR_DAMPING,
    SOUND_PIVOT,
    data_norm_of,
    is_faint,
    resolvable,
)
from .rules import ACCEPTABLE_RATIO, POOR_RATIO, choose, has_converged, next_damping, rounding_floor
from .solution import Solution, Status

for _rule in (has_converged, is_faint, next_damping, resolvable, rounding_floor):
    inlined(_rule)

# The results of a problem: these, then theta, then the triangle of its root.
_STATUS, _COST, _N_ITER, _DEGENERATE, _THETA = range(5)
_CONVERGED, _MAX_ITER, _STALLED, _BAD_START = map(
    float, (Status.CONVERGED, Status.MAX_ITER, Status.STALLED, Status.BAD_START)
)


class _Limits(NamedTuple):
    lower: Array
    upper: Array
    is_bounded: bool
    max_iter: int
    tol: float


@inlined
def _interleave(rows: Any, first: int, tables: Any) -> None:
    """Copy the data of these eight problems to `tables`, unless they are there already."""
    for k in range(len(tables)):
        for lane in range(N_LANES):
            address = rows[first + lane, k]
            if not first or address != rows[first + lane - N_LANES, k]:
                row = values_at(address, tables)
                for i in range(tables.shape[1]):
                    tables[k, i, lane] = row[i]


@inlined
def _finish(
    size: int,
    result: Any,
    which: Any,
    status: Any,
    theta: Any,
    cost: Any,
    n_iter: int,
    degenerate: Any,
) -> None:
    result[_STATUS] = choose(which, status, result[_STATUS])
    result[_COST] = choose(which, cost, result[_COST])
    result[_N_ITER] = choose(which, n_iter, result[_N_ITER])
    result[_DEGENERATE] = choose(which & degenerate, 1.0, result[_DEGENERATE])
    for i in range(size):
        result[_THETA + i] = choose(which, theta[i], result[_THETA + i])


@inlined
def _learn_curvature(
    size: int, curvature: Any, old: Any, new: Any, step: Any, missed: Any, near: Any
) -> None:
    """The SR1 update, from the sums before and after a step."""
    along = missed_length = step_length = 0.0
    for i in range(size):
        missed[i] = old[at(size, i)] - new[at(size, i)]
        for j in range(size):
            missed[i] -= ((old[at(i, j)] + new[at(i, j)]) / 2 + curvature[at(i, j)]) * step[j]
        scale = (old[at(i, i)] + new[at(i, i)]) / 2
        along += missed[i] * step[i]
        missed_length += missed[i] ** 2 / scale
        step_length += step[i] ** 2 * scale
    safe = along**2 > LEAST_COSINE**2 * missed_length * step_length
    inverse = 1 / along
    for i in range(size):
        for j in range(i + 1):
            update = choose(safe, missed[i] * missed[j] * inverse, 0.0)
            curvature[at(i, j)] = choose(near, curvature[at(i, j)] + update, 0.0)


@inlined
def _hold_the_worst(size: int, limits: Any, theta: Any, step: Any, held: Any) -> Any:
    """Hold the parameter that overshoots most at its limit, and tell in which lanes one did."""
    worst, least, limit = -1.0, 1.0, 0.0
    for i in range(size):
        low, high = limits.lower[i], limits.upper[i]
        reach = REACH * (high - low)
        allowed = clip(clip(step[i], low - theta[i], high - theta[i]), -reach, reach)
        is_worse = (allowed / step[i] < least) & (held[i] != held[i])
        worst = choose(is_worse, i, worst)
        least = choose(is_worse, allowed / step[i], least)
        limit = choose(is_worse, allowed, limit)
    for i in range(size):
        held[i] = choose(worst == i, limit, held[i])
    return worst >= 0


def _edition() -> int:
    """A checksum of the modules that the loop is made from. numba watches only this file."""
    parts: list[Any] = [has_converged, solve, data_norm_of, Solution, compiling, differences, lanes]
    with suppress(OSError):
        return 1 + zlib.crc32(b"".join(Path(inspect.getfile(part)).read_bytes() for part in parts))
    return 1  # In an archive, which numba cannot write to either.


@cache
def _loop_for(size: int) -> Any:
    n_entries = size * (size + 1) // 2
    n_sums = n_entries + size + 1
    first_root = _THETA + size
    n_results = first_root + n_entries
    edition = _edition()

    @numba.njit(nogil=True, **OPTIONS)
    def loop(kernel: Any, params: Any, data_norms: Any, limits: Any, room: Any, out: Any) -> None:
        assert edition  # This makes it part of the key of numba's cache.
        address, numbers, rows, length = kernel
        tables, table_addresses, trial_address = room
        sums, new, work = on_stack(n_sums), on_stack(n_sums), on_stack(n_sums)
        theta, step, spare = on_stack(size), on_stack(size), on_stack(size)
        held, metric = on_stack(size), on_stack(size)
        curvature, result = on_stack(n_entries), on_stack(n_results)
        trial = values_at(trial_address, theta)
        for first in range(0, len(rows), N_LANES):
            _interleave(rows, first, tables)
            data_norm = load(data_norms, first)
            for i in range(len(params)):
                trial[i] = load(params[i], first)
            call_kernel(address, new, trial, numbers, table_addresses, length)
            for i in range(n_sums):
                sums[i] = new[i]
            for i in range(n_entries):
                curvature[i], result[first_root + i] = 0.0, np.nan
            for i in range(size):
                theta[i], result[_THETA + i], metric[i] = trial[i], trial[i], 0.0
            result[_STATUS], result[_COST] = _BAD_START, np.inf
            result[_N_ITER] = result[_DEGENERATE] = 0.0
            damping: Any = 0.0
            n_rejected = 0.0
            last_gain = checkpoint = np.inf
            running = True
            is_curved: Any = False

            for n_iter in range(limits.max_iter + 1):
                cost = sums[n_sums - 1]
                if n_iter == limits.max_iter:
                    _finish(size, result, running, _MAX_ITER, theta, cost, n_iter, False)
                    break

                # Solve for the undamped step, and apply the stop test to it.
                effects = 0.0
                holds = lacks_effect = faded = False
                for i in range(size):
                    diagonal, slope = sums[at(i, i)], sums[at(size, i)]
                    metric[i] = choose(diagonal > metric[i], diagonal, metric[i])
                    effects += diagonal * theta[i] ** 2
                    faded |= diagonal * theta[i] ** 2 < LEAST_FALL**2 * cost
                    lacks_effect |= diagonal == 0
                    is_held = (diagonal == 0) | (theta[i] <= limits.lower[i]) & (slope < 0)
                    is_held |= (theta[i] >= limits.upper[i]) & (slope > 0)
                    held[i] = choose(is_held, 0.0, np.nan)
                    holds |= is_held
                for i in range(n_sums):
                    work[i] = sums[i]
                if any_of(holds):
                    hold(size, work, held)
                gain, least_pivot = solve(size, work, step)
                amplitude = data_norm + (size * effects) ** 0.5
                noise = EPS * amplitude
                floor = rounding_floor(cost**0.5, noise, cost)
                converged = has_converged(
                    gain, last_gain, limits.tol**2 * cost, noise, floor, damping == 0
                )
                last_gain = gain
                is_regular = least_pivot > LEAST_PIVOT
                damping = choose(
                    is_regular | (damping > SINGULAR_DAMPING), damping, SINGULAR_DAMPING
                )
                converged &= is_regular & running
                sound = converged & (least_pivot > SOUND_PIVOT) & ~holds
                if any_of(sound):
                    root_of(size, work, new)
                    for i in range(n_entries):
                        result[first_root + i] = choose(sound, new[i], result[first_root + i])

                # Solve again with damping and curvature, and until the step stays in the box.
                again, is_cut = (damping > 0) | is_curved, False
                while True:
                    if limits.is_bounded and not any_of(again & running):
                        again = _hold_the_worst(size, limits, theta, step, held)
                        is_cut |= again
                    if not any_of(again & running):
                        break
                    is_curved &= ~is_cut
                    for i in range(n_sums):
                        work[i] = sums[i]
                    for i in range(n_entries):
                        curvature[i] = choose(is_curved, curvature[i], 0.0)
                        work[i] += curvature[i]
                    for i in range(size):
                        work[at(i, i)] += damping * metric[i]
                    hold(size, work, held)
                    gain, least_pivot = solve(size, work, step)
                    for i in range(size):
                        gain += damping * metric[i] * step[i] ** 2
                    again = is_curved & ~(least_pivot > 0)
                    is_curved &= ~again
                if any_of(is_cut):
                    gain = choose(is_cut, gain_of(size, sums, step), gain)
                for i in range(size):
                    stays = converged & is_faint(sums[at(i, i)] * theta[i] ** 2, amplitude)
                    moved = clip(theta[i] + step[i], limits.lower[i], limits.upper[i])
                    trial[i] = choose(stays, theta[i], moved)
                    lacks_effect |= stays
                has_no_root = running & (is_cut | lacks_effect)
                result[first_root] = choose(has_no_root, np.nan, result[first_root])

                # The last step is too small to need checking against the model.
                running &= (gain + floor < np.inf) & (n_rejected < MAX_REJECTIONS)
                left = choose(gain < cost, cost - gain, 0.0)
                _finish(
                    size,
                    result,
                    converged & running,
                    _CONVERGED,
                    trial,
                    left,
                    n_iter + 1,
                    lacks_effect,
                )
                running &= ~converged
                if n_iter % PATIENCE == 0:
                    stalled = running & (checkpoint - cost < LEAST_FALL * cost)
                    status = choose(faded, _CONVERGED, _STALLED)
                    _finish(size, result, stalled, status, theta, cost, n_iter, faded)
                    running &= ~stalled
                    checkpoint = cost
                if not any_of(running):
                    break

                # Evaluate the trial, and go there if that helps.
                call_kernel(address, new, trial, numbers, table_addresses, length)
                new_cost = new[n_sums - 1]
                harmless = choose(new_cost <= cost + floor, 1.0, 0.0)
                ratio = choose(gain <= floor, harmless, (cost - new_cost) / gain)
                if n_iter >= PLAIN_STEPS:
                    is_curved = (gain < NEAR * cost) & (gain > floor) & (new_cost < np.inf)
                    _learn_curvature(size, curvature, sums, new, step, spare, is_curved)
                if any_of(running & ((damping > 0) | ~(ratio >= POOR_RATIO))):
                    squared_length = 0.0
                    for i in range(size):
                        squared_length += metric[i] * step[i] ** 2
                    damping = next_damping(damping, ratio, gain, squared_length, n_rejected)
                    damping = resolvable(damping, ratio)
                accepted = ratio > ACCEPTABLE_RATIO
                for i in range(n_sums):
                    sums[i] = choose(accepted, new[i], sums[i])
                for i in range(size):
                    theta[i] = choose(accepted, trial[i], theta[i])
                last_gain = choose(accepted, last_gain, np.inf)
                n_rejected = choose(accepted, 0.0, n_rejected + 1)
            for i in range(n_results):
                store(out[i], first, result[i])

    # numba keeps the loop on disk for later processes, if it finds a folder to write to.
    with suppress(RuntimeError):
        loop.enable_caching()
    return loop


def _aligned(*shape: int) -> Array:
    """Room for lanes, which must begin at a multiple of their size."""
    size = np.prod(shape) * N_LANES
    room = np.empty(size + N_LANES)
    return room[-(room.ctypes.data // room.itemsize) % N_LANES :][:size].reshape(*shape, N_LANES)


def take_compiled_steps(
    objective: Objective, sums: TracedSums, start: Array, max_iter: int, tol: float
) -> Solution:
    """As `take_quick_steps`."""
    assert sums.loop is not None
    size, count = len(start), max(start.shape[1], len(objective.target))
    # The last problem fills any spare lanes.
    rows = np.minimum(np.arange(count + -count % N_LANES), count - 1)
    params, sources = sums.arguments(np.broadcast_to(start, (size, count)).take(rows, 1), rows)
    kernel = sums.loop.kernel(len(rows), sources, in_lanes=True)
    data_norms = np.broadcast_to(data_norm_of(objective), count)[rows]
    lower, upper = (np.array(side[:, 0], float) for side in (objective.lower, objective.upper))
    limits = _Limits(lower, upper, objective.is_bounded, min(max_iter, MAX_STEPS), float(tol))
    tables, trial = _aligned(len(sources), kernel.length), _aligned(len(params))
    room = tables, np.array([table.ctypes.data for table in tables], np.intp), trial.ctypes.data
    out = np.empty((_THETA + size + size * (size + 1) // 2, len(rows)))
    loop = _loop_for(size)
    with letting_others_run():
        loop(kernel, params, data_norms, limits, room, out)

    status, cost, n_iter, degenerate = out[:_THETA, :count]
    theta, triangle = np.split(out[_THETA:, :count], [size])
    root = np.zeros((size, size, count))
    root[np.tril_indices(size)[::-1]] = triangle
    sums.problem.model.n_evaluations += int(np.maximum(n_iter, 1).sum())
    return Solution(
        theta,
        cost,
        status.astype(np.int8),
        n_iter.astype(int),
        degenerate > 0,
        root,
        np.zeros(count),
    )
