"""The method of `quick_steps` as one compiled loop, which takes each problem from start to end.

Only the kernel, which gives the normal equations, depends on the model. So the loop is compiled
once for each number of parameters. The layout of the equations is that of `triangles`.
"""

from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import overload, register_jitable

from skinv._core.parallel import letting_others_run
from skinv._core.trace.compiling import OPTIONS, call_kernel, on_stack
from skinv._core.typing import EPS, Array
from skinv._nonlinear.problem.calculus import TracedSums
from skinv._nonlinear.problem.objective import Objective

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
)
from .rules import ACCEPTABLE_RATIO, POOR_RATIO, choose, has_converged, next_damping, rounding_floor
from .solution import Solution, Status

# Once a function is inlined, the compiler knows the lengths of its loops, and unrolls them.
_inlined = register_jitable(forceinline=True, **OPTIONS)
for _rule in (has_converged, next_damping, rounding_floor):
    _inlined(_rule)
overload(choose, jit_options=OPTIONS)(
    lambda condition, yes, no: lambda condition, yes, no: yes if condition else no
)


class _Limits(NamedTuple):
    lower: Array
    upper: Array
    is_bounded: bool
    max_iter: int
    tol: float


@_inlined
def _at(row: int, column: int) -> int:
    """The place of an entry of a symmetric matrix."""
    high = max(row, column)
    return high * (high + 1) // 2 + min(row, column)


@_inlined
def _solve(size: int, work: Any, step: Any) -> tuple[float, float]:
    """Turn the equations in `work` into L D L.T, with 1 / D on the diagonal, and fill in the step.

    Returns the gain, and the least pivot as a share of its diagonal entry.
    """
    gain, least = 0.0, 1.0
    for row in range(size + 1):
        gain = 0.0
        for column in range(row):
            # `step` serves for this row of L D.
            entry = work[_at(row, column)]
            for k in range(column):
                entry -= step[k] * work[_at(column, k)]
            step[column] = entry
            work[_at(row, column)] = entry * work[_at(column, column)]
            gain += entry * work[_at(row, column)]
        if row < size:
            diagonal = work[_at(row, row)]
            work[_at(row, row)] = 1 / (diagonal - gain)
            share = (diagonal - gain) / abs(diagonal)
            least = least if share >= least else share
    for row in range(size - 1, -1, -1):
        step[row] = work[_at(size, row)]
        for k in range(row + 1, size):
            step[row] -= work[_at(k, row)] * step[k]
    return gain, least


@_inlined
def _hold(size: int, work: Any, held: Any) -> None:
    """As `triangles.holding`."""
    for i in range(size):
        if not np.isnan(held[i]):
            for j in range(size):
                work[_at(size, j)] -= work[_at(i, j)] * held[i]
                work[_at(i, j)] = 0.0
            work[_at(i, i)] = 1.0
            work[_at(size, i)] = held[i]


@_inlined
def _write_root(size: int, work: Any, root: Any, b: int) -> None:
    """As `Cholesky.root`."""
    for column in range(size):
        scale = np.sqrt(work[_at(column, column)])
        for row in range(size - 1, -1, -1):
            entry = scale if row == column else 0.0
            for k in range(row + 1, column + 1):
                entry -= work[_at(k, row)] * root[k, column, b]
            root[row, column, b] = entry


@_inlined
def _learn_curvature(size: int, curvature: Any, old: Any, new: Any, step: Any, missed: Any) -> None:
    """The SR1 update, from the sums before and after a step."""
    along = missed_length = step_length = 0.0
    for i in range(size):
        missed[i] = old[_at(size, i)] - new[_at(size, i)]
        for j in range(size):
            missed[i] -= ((old[_at(i, j)] + new[_at(i, j)]) / 2 + curvature[_at(i, j)]) * step[j]
        scale = (old[_at(i, i)] + new[_at(i, i)]) / 2
        along += missed[i] * step[i]
        missed_length += missed[i] ** 2 / scale
        step_length += step[i] ** 2 * scale
    if along**2 > LEAST_COSINE**2 * missed_length * step_length:
        for i in range(size):
            for j in range(i + 1):
                curvature[_at(i, j)] += missed[i] * missed[j] / along


@_inlined
def _hold_the_worst(size: int, limits: Any, theta: Any, step: Any, held: Any) -> bool:
    """Hold the parameter that overshoots most at its limit; False if none does."""
    worst, least, limit = -1, 1.0, 0.0
    for i in range(size):
        reach = REACH * (limits.upper[i] - limits.lower[i])
        low, high = max(limits.lower[i] - theta[i], -reach), min(limits.upper[i] - theta[i], reach)
        allowed = min(max(step[i], low), high)
        if allowed / step[i] < least and np.isnan(held[i]):
            worst, least, limit = i, allowed / step[i], allowed
    if worst >= 0:
        held[worst] = limit
    return worst >= 0


@_inlined
def _gain_of(size: int, sums: Any, step: Any) -> float:
    gain = 0.0
    for i in range(size):
        gain += 2 * sums[_at(size, i)] * step[i]
        for j in range(size):
            gain -= step[i] * sums[_at(i, j)] * step[j]
    return gain


@cache
def _loop_for(size: int) -> Any:
    n_entries = size * (size + 1) // 2
    n_sums = n_entries + size + 1

    @numba.njit(nogil=True, no_cfunc_wrapper=True, **OPTIONS)
    def loop(
        kernel: Any, params: Any, data_norm: Any, limits: Any, trial: Any, new: Any, out: Any
    ) -> int:
        """Returns the number of evaluations. `trial` and `new` are the kernel's input and output."""
        address, numbers, rows, length = kernel
        thetas, costs, statuses, n_iters, degenerate, roots = out
        sums, work, curvature = on_stack(n_sums), on_stack(n_sums), on_stack(n_entries)
        theta, step, held, metric = on_stack(size), on_stack(size), on_stack(size), on_stack(size)
        spare = on_stack(size)
        n_evaluations = 0
        for b in range(len(rows)):
            for i in range(len(trial)):
                trial[i] = params[i, b]
            for i in range(size):
                metric[i] = 0.0
            damping, n_rejected, is_curved = 0.0, 0.0, False
            cost = last_gain = checkpoint = np.inf
            gain = floor = 0.0
            status, n_iter = Status.BAD_START.value, 0
            while True:
                # Evaluate the trial, and go there if that helps.
                call_kernel(address, new, trial, numbers, rows[b], length)
                n_evaluations += 1
                new_cost = new[n_sums - 1]
                ratio = 1.0
                if n_iter:
                    ratio = (
                        (cost - new_cost) / gain
                        if gain > floor
                        else 1.0 * (new_cost <= cost + floor)
                    )
                if n_iter > PLAIN_STEPS and floor < gain < NEAR * cost and new_cost < np.inf:
                    if not is_curved:
                        for i in range(n_entries):
                            curvature[i] = 0.0
                    _learn_curvature(size, curvature, sums, new, step, spare)
                    is_curved = True
                else:
                    is_curved = False
                if damping > 0 or not ratio >= POOR_RATIO:
                    squared_length = 0.0
                    for i in range(size):
                        squared_length += metric[i] * step[i] ** 2
                    damping = next_damping(damping, ratio, gain, squared_length, n_rejected)
                    damping = 0.0 if damping < LEAST_PIVOT else damping
                if ratio > ACCEPTABLE_RATIO:
                    cost, n_rejected = new_cost, 0.0
                    for i in range(n_sums):
                        sums[i] = new[i]
                    for i in range(size):
                        theta[i] = trial[i]
                else:
                    last_gain, n_rejected = np.inf, n_rejected + 1
                if n_iter == limits.max_iter:
                    status = Status.MAX_ITER.value
                    break

                # Solve for the undamped step, and apply the stop test to it.
                terms, least_effect = 0.0, np.inf
                holds = lacks_effect = False
                for i in range(size):
                    diagonal, slope = sums[_at(i, i)], sums[_at(size, i)]
                    metric[i] = max(metric[i], diagonal)
                    terms += diagonal * theta[i] ** 2
                    least_effect = min(least_effect, diagonal * theta[i] ** 2)
                    is_held = diagonal == 0
                    lacks_effect |= is_held
                    is_held |= (theta[i] <= limits.lower[i]) & (slope < 0)
                    is_held |= (theta[i] >= limits.upper[i]) & (slope > 0)
                    held[i] = 0.0 if is_held else np.nan
                    holds |= is_held
                for i in range(n_sums):
                    work[i] = sums[i]
                if holds:
                    _hold(size, work, held)
                gain, least_pivot = _solve(size, work, step)
                noise = EPS * (data_norm[b] + np.sqrt(size * terms))
                floor = rounding_floor(np.sqrt(cost), noise, cost)
                target = limits.tol**2 * cost
                converged = has_converged(gain, last_gain, target, noise, floor, damping == 0)
                last_gain = gain
                if not least_pivot > LEAST_PIVOT:
                    damping, converged = max(damping, SINGULAR_DAMPING), False
                if converged and least_pivot > SOUND_PIVOT and not holds:
                    _write_root(size, work, roots, b)

                # Solve again with damping and curvature, and until the step stays in the box.
                again, is_cut = damping > 0 or is_curved, False
                while again or (
                    limits.is_bounded and _hold_the_worst(size, limits, theta, step, held)
                ):
                    is_cut |= not again
                    is_curved &= not is_cut
                    for i in range(n_sums):
                        work[i] = sums[i] + (curvature[i] if is_curved and i < n_entries else 0.0)
                    for i in range(size):
                        work[_at(i, i)] += damping * metric[i]
                    _hold(size, work, held)
                    gain, pivot = _solve(size, work, step)
                    for i in range(size):
                        gain += damping * metric[i] * step[i] ** 2
                    again = is_curved and not pivot > 0
                    is_curved &= not again
                if is_cut:
                    gain = _gain_of(size, sums, step)
                for i in range(size):
                    trial[i] = min(max(theta[i] + step[i], limits.lower[i]), limits.upper[i])

                if not gain + floor < np.inf or n_rejected >= MAX_REJECTIONS:
                    break
                if converged:
                    # The last step is too small to need checking against the model.
                    status, n_iter, cost = Status.CONVERGED.value, n_iter + 1, max(cost - gain, 0.0)
                    degenerate[b] = lacks_effect
                    for i in range(size):
                        theta[i] = trial[i]
                    if is_cut:
                        roots[0, 0, b] = np.nan
                    break
                if n_iter % PATIENCE == 0:
                    if checkpoint - cost < LEAST_FALL * cost:
                        degenerate[b] = least_effect < LEAST_FALL**2 * cost
                        status = Status.CONVERGED.value if degenerate[b] else Status.STALLED.value
                        break
                    checkpoint = cost
                n_iter += 1
            if status != Status.BAD_START.value:
                costs[b], statuses[b], n_iters[b] = cost, status, n_iter
                for i in range(size):
                    thetas[i, b] = theta[i]
        return n_evaluations

    return loop


def take_compiled_steps(
    objective: Objective, sums: TracedSums, start: Array, max_iter: int, tol: float
) -> Solution:
    """As `take_quick_steps`."""
    assert sums.loop is not None
    count = max(start.shape[1], len(objective.target))
    theta = np.broadcast_to(start, (len(start), count))
    solution = Solution.at(theta, np.full(count, np.inf), Status.BAD_START)
    params, sources = sums.arguments(theta, None)
    kernel = sums.loop.kernel(count, sources)
    lower, upper = (np.array(side[:, 0], float) for side in (objective.lower, objective.upper))
    limits = _Limits(lower, upper, objective.is_bounded, min(max_iter, MAX_STEPS), float(tol))
    data_norm = data_norm_of(objective) + np.zeros(count)
    buffers = np.empty(len(params)), np.empty(len(sums.program.terms))
    out = (
        solution.theta,
        solution.cost,
        solution.status,
        solution.n_iter,
        solution.degenerate,
        solution.root,
    )
    loop = _loop_for(len(start))
    with letting_others_run():
        n_evaluations = loop(kernel, params, data_norm, limits, *buffers, out)
    sums.problem.model.n_evaluations += n_evaluations
    return solution
