"""The method of `quick_steps` as one compiled loop, from the start of a fit to its covariance.

It runs several problems at a time, in `lanes`. A lane whose problem is done takes the next, so a
slow problem holds up no other. Only the kernel, which gives the normal equations, depends on the
model. So the loop is compiled once for each size.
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
from skinv._core.trace import compiling, lanes, unrolling
from skinv._core.trace.compiling import blaming_numba, call_kernel, values_at
from skinv._core.trace.lanes import OPTIONS, bits_of, flags_of, on_stack
from skinv._core.typing import EPS, Array
from skinv._nonlinear.problem.calculus import TracedSums
from skinv._nonlinear.problem.objective import Objective

from . import differences, lane_seats
from .lane_algebra import at, clip, fill, fill_root, gain_of, hold, inlined, least_pivot_of, solve
from .lane_seats import (
    COST,
    DEGENERATE,
    HAS_ROOT,
    N_ITER,
    N_RESULTS,
    STATUS,
    empty_seats,
    fill_seats,
    write_out,
)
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
    cost_after,
    data_norm_of,
    is_faint,
    least_size_of,
    resolvable,
)
from .rules import ACCEPTABLE_RATIO, POOR_RATIO, choose, has_converged, next_damping, rounding_floor
from .solution import Solution, Status

for _rule in (cost_after, has_converged, is_faint, next_damping, resolvable, rounding_floor):
    inlined(_rule)

_CONVERGED, _MAX_ITER, _STALLED = map(float, (Status.CONVERGED, Status.MAX_ITER, Status.STALLED))


class _Limits(NamedTuple):
    lower: Array
    upper: Array
    is_bounded: bool
    max_iter: int
    tol: float
    least_size: float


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
        for j in range(size):
            if j <= i:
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


@inlined
def _mark_held(size: int, limits: Any, sums: Any, theta: Any, held: Any) -> Any:
    """Hold the parameters that have no effect or press on a bound; tell which lanes have one."""
    holds = False
    for i in range(size):
        slope = sums[at(size, i)]
        is_held = (sums[at(i, i)] == 0) | (theta[i] <= limits.lower[i]) & (slope < 0)
        is_held |= (theta[i] >= limits.upper[i]) & (slope > 0)
        held[i] = choose(is_held, 0.0, np.nan)
        holds |= is_held
    return holds


def _edition() -> int:
    """A checksum of the modules that the loop is made from. numba watches only this file."""
    parts: list[Any] = [has_converged, hold, data_norm_of, Solution, differences]
    parts += [compiling, lanes, lane_seats, unrolling]
    with suppress(OSError):
        return 1 + zlib.crc32(b"".join(Path(inspect.getfile(part)).read_bytes() for part in parts))
    return 1  # In an archive, which numba cannot write to either.


@cache
def _loop_for(size: int) -> Any:
    n_entries = size * (size + 1) // 2
    n_sums = n_entries + size + 1
    n_root = size * size
    edition = _edition() + lanes.N_LANES

    @numba.njit(nogil=True, **OPTIONS)
    def loop(kernel: Any, params: Any, limits: Any, seats: Any, solution: Any) -> None:
        assert edition  # This makes it part of the key of numba's cache.
        address, numbers, rows, length = kernel
        sums, new, work = on_stack(n_sums), on_stack(n_sums), on_stack(n_sums)
        theta, step, spare = on_stack(size), on_stack(size), on_stack(size)
        held, metric = on_stack(size), on_stack(size)
        curvature, root, result = on_stack(n_entries), on_stack(n_root), on_stack(N_RESULTS)
        trial = values_at(seats.params_address, theta)
        # A lane sets all of its state when it takes up a problem, but reads it first.
        fill(n_sums, sums, 0.0)
        fill(n_entries, curvature, 0.0)
        for vector in (theta, step, metric):
            fill(size, vector, 0.0)
        cost = cost_size = gain = floor = last_gain = checkpoint = 0.0
        damping: Any = 0.0
        n_iter = n_rejected = patience = 0.0
        running: Any = flags_of(0)
        n_taken = 0
        while True:
            is_new, n_taken = fill_seats(~running, n_taken, rows, params, seats)
            running |= is_new
            if not bits_of(running):
                break

            # Evaluate the trial, and go there if that helps.
            call_kernel(address, new, trial, numbers, seats.table_addresses, length)
            new_cost = new[n_sums - 1]
            n_iter = choose(is_new, 0.0, n_iter + 1)
            harmless = choose(new_cost <= cost + floor, 1.0, 0.0)
            ratio = choose(gain <= floor, harmless, (cost - new_cost) / gain)
            ratio = choose(is_new, 1.0, ratio)
            is_curved = (gain < NEAR * cost_size) & (gain > floor) & (new_cost < np.inf)
            is_curved &= n_iter > PLAIN_STEPS
            _learn_curvature(size, curvature, sums, new, step, spare, is_curved)
            damping = choose(is_new, 0.0, damping)
            if bits_of(running & ((damping > 0) | ~(ratio >= POOR_RATIO))):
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
            cost = sums[n_sums - 1]
            cost_size = abs(cost) + limits.least_size
            last_gain = choose(accepted & ~is_new, last_gain, np.inf)
            n_rejected = choose(accepted, 0.0, n_rejected + 1)

            # Solve for the undamped step, and apply the stop test to it.
            effects = 0.0
            lacks_effect = faded = False
            for i in range(size):
                diagonal = sums[at(i, i)]
                metric[i] = choose(is_new | (diagonal > metric[i]), diagonal, metric[i])
                effects += diagonal * theta[i] ** 2
                faded |= diagonal * theta[i] ** 2 < LEAST_FALL**2 * cost_size
                lacks_effect |= diagonal == 0
            holds = _mark_held(size, limits, sums, theta, held)
            for i in range(n_sums):
                work[i] = sums[i]
            if bits_of(holds):
                hold(size, work, held)
            solve(size, work, step)
            gain = work[n_sums - 1]
            least_pivot = least_pivot_of(size, work, sums, held)
            data_norm = trial[len(params) - 1]
            amplitude = data_norm + (size * effects) ** 0.5
            noise = EPS * amplitude
            floor = rounding_floor(cost_size**0.5, noise, cost_size)
            converged = has_converged(
                gain, last_gain, limits.tol**2 * cost_size, noise, floor, damping == 0
            )
            last_gain = gain
            is_regular = least_pivot > LEAST_PIVOT
            damping = choose(is_regular | (damping > SINGULAR_DAMPING), damping, SINGULAR_DAMPING)
            is_spent = n_iter >= limits.max_iter
            converged &= is_regular & running & ~is_spent
            sound = converged & (least_pivot > SOUND_PIVOT) & ~holds
            if bits_of(sound):
                fill_root(size, work, root)

            # Solve again with damping and curvature, and until the step stays in the box.
            again, is_cut = (damping > 0) | is_curved, False
            while True:
                if limits.is_bounded and not bits_of(again & running):
                    again = _hold_the_worst(size, limits, theta, step, held)
                    is_cut |= again
                if not bits_of(again & running):
                    break
                is_curved &= ~is_cut
                for i in range(n_sums):
                    work[i] = sums[i]
                for i in range(n_entries):
                    curvature[i] = choose(is_curved, curvature[i], 0.0)
                    work[i] += curvature[i]
                for i in range(size):
                    work[at(i, i)] += damping * metric[i]
                if bits_of(holds | is_cut):
                    hold(size, work, held)
                solve(size, work, step)
                gain, again = work[n_sums - 1], False
                for i in range(size):
                    gain += damping * metric[i] * step[i] ** 2
                    again |= is_curved & ~(work[at(i, i)] > 0)
                is_curved &= ~again
            if bits_of(is_cut | is_curved & converged):
                plain_gain = gain_of(size, sums, step)
                gain = choose(is_cut, plain_gain, gain)
                # Learnt curvature can make a step wild, and nothing checks the last one.
                converged &= ~(is_curved & (plain_gain < 0))

            # Find the problems that end here. One that is lost is left to `passes`, at its start.
            running &= (gain + floor < np.inf) & (n_rejected < MAX_REJECTIONS) | is_spent
            patience = choose(is_new, PATIENCE, patience - 1)
            stalled = (patience == 0) & (checkpoint - cost < LEAST_FALL * cost_size)
            stalled &= ~(converged | is_spent)
            patience = choose(patience == 0, PATIENCE, patience)
            checkpoint = choose(patience == PATIENCE, cost, checkpoint)
            for i in range(size):
                faint = converged & is_faint(sums[at(i, i)] * theta[i] ** 2, amplitude)
                moved = clip(theta[i] + step[i], limits.lower[i], limits.upper[i])
                trial[i] = choose(faint | stalled | is_spent, theta[i], moved)
                lacks_effect |= faint
            ends = running & (converged | stalled | is_spent)
            if not bits_of(ends):
                continue

            # The last step is too small to need checking against the model.
            status = choose(converged | stalled & faded, _CONVERGED, _STALLED)
            result[STATUS] = choose(is_spent, _MAX_ITER, status)
            result[COST] = choose(converged, cost_after(cost, gain, limits.least_size), cost)
            result[N_ITER] = choose(converged, n_iter + 1, n_iter)
            result[DEGENERATE] = choose(converged & lacks_effect | stalled & faded, 1.0, 0.0)
            result[HAS_ROOT] = choose(sound & converged & ~is_cut & ~lacks_effect, 1.0, 0.0)
            write_out(size, ends, result, root, seats, solution)
            running &= ~ends

    # numba keeps the loop on disk for later processes, if it finds a folder to write to.
    with suppress(RuntimeError):
        loop.enable_caching()
    return loop


def take_compiled_steps(
    objective: Objective,
    sums: TracedSums,
    start: Array,
    max_iter: int,
    tol: float,
    rows: Array | None = None,
) -> Solution:
    """As `take_quick_steps`. The objective may have only these `rows` of the problems in `sums`."""
    assert sums.loop is not None
    size, count = len(start), max(start.shape[1], len(objective.target))
    start = np.broadcast_to(start, (size, count))
    params, sources = sums.arguments(start, rows)
    # The loop finds the norm of a problem's data after its parameters.
    params = np.vstack([params, np.broadcast_to(data_norm_of(objective), count)])
    kernel = sums.loop.kernel(count, sources, in_lanes=True)
    lower, upper = (np.array(side[:, 0], float) for side in (objective.lower, objective.upper))
    max_iter, least_size = min(max_iter, MAX_STEPS), least_size_of(objective)
    limits = _Limits(lower, upper, objective.is_bounded, max_iter, float(tol), least_size)
    seats = empty_seats(len(params), len(sources), kernel.length)
    found = Solution.at(start, np.full(count, np.inf), Status.BAD_START)
    roots = found.root.reshape(-1, count)
    outputs = found.theta, found.cost, found.status, found.n_iter, found.degenerate, roots
    loop = _loop_for(size)
    with letting_others_run(), blaming_numba():
        loop(kernel, params, limits, seats, outputs)
    sums.problem.model.n_evaluations += int(np.maximum(found.n_iter, 1).sum())
    return found


def compiled_cost(objective: Objective, sums: TracedSums, theta: Array, rows: Array) -> Array:
    """As the loop finds it, for these problems."""
    return take_compiled_steps(objective.take(rows), sums, theta, 0, 0.0, rows).cost
