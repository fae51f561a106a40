"""Integrating one run after the other by SciPy's compiled LSODA, which also takes stiff ones."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import odeint
from scipy.sparse.csgraph import reverse_cuthill_mckee

from skinv._core.model.failures import BUGS
from skinv._core.typing import Array
from skinv._core.warnings import silenced

from ._rhs import SAMPLES_IN_A_STEP, RightHandSide, generic_states
from ._runs import MARGIN, Course, Runs

# It gets as many calls of rhs as our explicit steps would make. Its errors add up to more.
_CALLS_FOR_A_STEP = 12
_SHARE_OF_TOLERANCE = 0.1
# From this many equations on, a dense Jacobian costs more than finding its band.
MANY_EQUATIONS = 20
# The equations times the square of the band, which is the work of one factorisation.
_MOST_WORK = 1e9


def lsoda_each(course: Course, runs: Runs, function: Callable[..., Any]) -> Array:
    """From event to event. Returns which runs failed for another cause than too many steps."""
    order, band = _banded_order(runs, function)
    takes_floats = RightHandSide(function).takes_floats(runs.t[0], runs.y[:, 0], runs.params[:, 0])
    times, stop = course.schedule.times, course.schedule.stop
    is_stuck = np.zeros(len(runs.t), bool)
    with silenced():
        for index in range(len(runs.t)):
            run = runs.take([index])
            while run.next_knot[0] <= run.last[0]:
                knots = np.arange(run.next_knot[0], stop[run.next_knot[0]] + 1)
                states, is_slow = _lsoda(
                    course, run, function, times[knots], order, band, takes_floats
                )
                course.out[:, run.shift[0] + knots[: len(states)]] = states.T[course.shown]
                if len(states) < len(knots):
                    is_stuck[index] = not is_slow
                    break
                run.t[0], run.y[:, 0] = times[knots[-1]], states[-1]
                run.peak[:, 0] = np.maximum(run.peak[:, 0], np.abs(states).max(axis=0))
                course.arrive(run, np.zeros(1, int), knots[-1:])
    return is_stuck


def _lsoda(
    course: Course,
    run: Runs,
    function: Callable[..., Any],
    times: Array,
    order: Array | slice,
    band: int | None,
    takes_floats: bool,
) -> tuple[Array, bool]:
    """A row of states for each of the times that is reached, and whether the steps ran out."""
    accuracy = course.accuracy
    params = list(run.params[:, 0])
    floats = run.params[:, 0].tolist()
    back = order if isinstance(order, slice) else np.argsort(order)
    latest = float(times[-1] - MARGIN * abs(times[-1]))

    most_calls = _CALLS_FOR_A_STEP * accuracy.most_steps
    n_calls = 0

    def rates(t: float, y: Array) -> Any:
        nonlocal n_calls, takes_floats
        n_calls += 1
        if n_calls > most_calls:
            return np.full(len(y), np.nan)
        t = t if t < latest else latest
        if takes_floats:
            # Python's floats raise, or turn complex, where NumPy's give inf or NaN.
            try:
                return [*map(float, function(t, y.tolist(), *floats))]
            except Exception:
                takes_floats = False
        # The copy spares the solver's own array, to which rhs might write.
        return function(t, y.copy(), *params)

    def reordered(t: float, y: Array) -> Array:
        return np.asarray(rates(t, y[back]))[order]

    # A state of zero needs a scale, which the slopes give if no other state does.
    size = np.abs(run.y) if run.y.any() else np.abs(run.slope) * (times[-1] - run.t)
    rtol = max(_SHARE_OF_TOLERANCE * accuracy.rtol, 1e-13)
    atol = (rtol * run.least_size(size, accuracy) + accuracy.atol)[:, 0]
    grid = np.maximum(np.concatenate([run.t, times]), run.t)
    longest = accuracy.longest_step / SAMPLES_IN_A_STEP
    try:
        states, report = odeint(
            rates if band is None else reordered,
            run.y[order, 0],
            grid,
            rtol=rtol,
            atol=atol[order],
            ml=band,
            mu=band,
            tcrit=grid[-1:],
            hmax=longest if longest < np.inf else 0.0,
            mxstep=most_calls,
            tfirst=True,
            full_output=True,
        )
    except (ArithmeticError, ValueError, RuntimeError) as error:
        if isinstance(error, BUGS):
            raise
        return np.empty((0, len(run.y))), False
    # After a failure the rest of the report is not filled in, so only the first one counts.
    is_reached = report["tcur"] >= grid[1:] - 1e-9 * np.abs(grid[1:])
    count = np.append(is_reached & np.isfinite(states[1:]).all(axis=1), False).argmin()
    return states[1 : count + 1, back], n_calls > most_calls


def _banded_order(runs: Runs, function: Callable[..., Any]) -> tuple[Array | slice, int | None]:
    """An order of the equations in which the Jacobian is a narrow band, and its half width.

    A band that misses an entry slows the solver, but does not change its accuracy.
    """
    size = len(runs.y)
    if size < MANY_EQUATIONS:
        return slice(None), None
    y = generic_states(runs.y[:, 0])

    def rates_with(changed: int, factor: float) -> Array:
        point = y.copy()
        point[changed] *= factor
        return np.asarray(function(runs.t[0], point, *runs.params[:, 0]))

    plain = rates_with(0, 1.0)
    rows = [np.flatnonzero(rates_with(column, 1.01) != plain) for column in range(size)]
    columns = np.repeat(np.arange(size), list(map(len, rows)))
    entries = np.concatenate(rows), columns
    pattern = sparse.csr_matrix((np.ones(len(columns), bool), entries), shape=(size, size))
    order = reverse_cuthill_mckee(pattern)
    place = np.argsort(order)
    band = int(np.abs(place[entries[0]] - place[columns]).max(initial=0))
    if size * band**2 > _MOST_WORK:
        raise ValueError(
            f"The ODE is stiff, and its {size} equations are too closely coupled to be solved in "
            "reasonable time. Use fewer states, or write a model that calls a solver made for it."
        )
    return (order, band) if 2 * band + 1 < size else (slice(None), None)
