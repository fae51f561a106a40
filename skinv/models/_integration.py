"""Integrating many runs of an ODE at once, each with its own steps.

Runs start with an explicit method, and those that prove stiff are handed over. That method and its
step control follow Hairer, Norsett and Wanner, Solving Ordinary Differential Equations I, sections
II.4 and II.10.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import DOP853

from skinv._core.typing import Array

from ._lsoda import MANY_EQUATIONS, lsoda_each
from ._runs import MARGIN, TINY, Course, Runs
from ._stiff import extrapolate_all

# A first step that is longer than this many times the whole run says nothing.
_MOST_SPANS = 1000
# The first steps may be short for a transient or a jump, so they do not show how many are needed.
_SHARE_BEFORE_JUDGING = 0.01
_STEPS_BEFORE_JUDGING = 20

# A run is stiff after so many steps in a row that are this long, in units of its fastest decay
# time. The method is stable up to about 6, but at our tolerance stiff runs often stay below 3.
_STIFF_LENGTH = 2.0
_STIFF_STEPS = 8
# Handing over pays only if many explicit steps remain.
_STEPS_WORTH_SAVING = 100
# Up to these many runs, LSODA is quicker on each in turn than our methods are on all.
FEW_RUNS = 16

# One Butcher tableau for the stages of a step, the slope at its end, and the interpolant's stages.
_ORDER = 8
_END = DOP853.n_stages
_NODES = np.r_[DOP853.C, 1, DOP853.C_EXTRA]
_ALL_STAGES = len(_NODES)
_WEIGHTS = np.zeros((_ALL_STAGES, _ALL_STAGES))
_WEIGHTS[:_END, :_END] = DOP853.A
_WEIGHTS[_END, :_END] = DOP853.B
_WEIGHTS[_END + 1 :] = DOP853.A_EXTRA
_ROWS = [row[:stage] for stage, row in enumerate(_WEIGHTS)]
_ERROR_WEIGHTS = np.array([DOP853.E5, DOP853.E3])


def integrate(
    course: Course,
    function: Callable[..., Any],
    chosen: Array,
    y0: Array,
    params: Array,
    onset: Array,
    lsoda_first: bool = False,
) -> None:
    """Fill in the outputs of the chosen runs, up to where one blows up or takes too many steps.

    Runs are numbered by parameter set, and within that by experiment.
    """
    schedule = course.schedule
    copy, experiment = np.divmod(chosen, len(schedule.first))
    first, last = schedule.first[experiment], schedule.last[experiment]
    y0 = y0[:, chosen]
    runs = Runs(
        index=chosen,
        shift=copy * len(schedule.times),
        last=last,
        next_knot=first.copy(),
        params=params[:, chosen],
        t=schedule.times[first],
        y=y0,
        slope=np.zeros(y0.shape),
        peak=np.abs(y0),
        onset=onset[:, chosen],
        step=np.zeros(len(chosen)),
        stiff_steps=np.zeros(len(chosen), int),
    )
    course.arrive(runs, np.arange(len(chosen)), first)
    if lsoda_first and len(y0) < MANY_EQUATIONS:
        # Ours passes what stops LSODA: a jump from zero, or a root of a state that runs out.
        runs = runs.where(lsoda_each(course, runs, function))
    runs.step = _first_step(runs.y, runs.slope, schedule.times[runs.last] - runs.t)
    if not (stiff := _run_explicit(course, runs)):
        return
    runs = Runs.joined(stiff)
    if len(y0) >= MANY_EQUATIONS:
        lsoda_each(course, runs, function)
        return
    if len(runs.t) <= FEW_RUNS:
        runs = runs.where(lsoda_each(course, runs, function))
    extrapolate_all(course, runs)


def _first_step(y: Array, slope: Array, span: Array) -> Array:
    """The time in which y changes by three tenths, but at most an eighth of the span.

    The step control soon corrects this guess. It saves about a twentieth of the work.
    """
    step = 0.3 / (np.abs(slope).max(axis=0) / np.abs(y).max(axis=0))
    return np.where((step > 0) & (step < _MOST_SPANS * span), step, span / 8)


def _run_explicit(course: Course, runs: Runs) -> list[Runs]:
    """Integrate until each run is done, lost or stiff, and return the stiff ones."""
    times, most_steps = course.schedule.times, course.accuracy.most_steps
    stiff = []
    n_steps = 0
    while True:
        going = runs.is_going()
        remaining = times[runs.last] - runs.t
        is_stiff = runs.stiff_steps >= _STIFF_STEPS
        is_stiff &= remaining > _STEPS_WORTH_SAVING * runs.step
        if n_steps >= _STEPS_BEFORE_JUDGING + _SHARE_BEFORE_JUDGING * most_steps:
            pace = np.maximum(runs.step, (runs.t - times[0]) / n_steps)
            too_slow = n_steps + remaining / pace > most_steps
            # In a large system, a front that moves into states of zero hides the stiffness.
            is_stiff |= too_slow & (len(runs.y) >= MANY_EQUATIONS)
            going &= is_stiff | ~too_slow
        if (going & is_stiff).any():
            stiff.append(runs.where(going & is_stiff))
        going &= ~is_stiff
        if not going.any():
            return stiff
        runs = runs.where(going)
        course.limit_step(runs)
        _explicit_step(course, runs)
        n_steps += 1


def _explicit_step(course: Course, runs: Runs) -> None:
    """One step of Dormand and Prince's Runge-Kutta method of order 8 (DOP853)."""
    t, y = runs.t, runs.y
    stop = course.schedule.stop[runs.next_knot]
    goal = course.schedule.times[stop]
    # An rhs that ignores t may run past the end, so that no output depends on the other times.
    is_open = (stop == runs.last) & (course.accuracy.longest_step == np.inf)
    lands = (runs.step >= goal - t) & ~is_open
    step = np.where(lands, goal - t, runs.step)
    stage_times = np.minimum(t + _NODES[:, None] * step, goal - MARGIN * np.abs(goal))
    stages = np.empty((_ALL_STAGES, *y.shape))
    stages[0] = runs.slope
    flat = stages.reshape(_ALL_STAGES, -1)
    # NumPy is quicker on small arrays if it need not broadcast.
    steps = step[None].repeat(len(y), 0)

    def evaluate(stage: int) -> Array:
        """Fill in this stage's slope, and return the point at which it was taken."""
        point = _ROWS[stage].dot(flat[:stage]).reshape(y.shape)
        point *= steps
        point += y
        course.rates(stage_times[stage], point, runs.params, stages[stage])
        return point

    for stage in range(1, _END):
        last_point = evaluate(stage)
    new = evaluate(_END)

    # The method blends two error estimates, of order 5 and 3.
    allowed = runs.allowed_error(new, course.accuracy)
    estimates = (_ERROR_WEIGHTS @ flat[: _END + 1]).reshape(2, *y.shape)
    fifth, third = ((estimates * step / allowed) ** 2).sum(axis=1)
    error = fifth / np.sqrt((fifth + 0.01 * third) * len(y) + TINY)
    course.note_errors(error)
    end = np.where(lands, goal, t + step)
    accepted = runs.advance(step, end, new, stages[_END], error, _ORDER)

    # The last two stages are at one time, so they estimate the Jacobian's largest eigenvalue.
    slope_change = ((stages[_END] - stages[_END - 1]) ** 2).sum(axis=0)
    eigenvalue_squared = slope_change / ((new - last_point) ** 2).sum(axis=0)
    is_limited = eigenvalue_squared * step**2 > _STIFF_LENGTH**2
    in_a_row = np.where(is_limited, runs.stiff_steps + 1, 0)
    runs.stiff_steps = np.where(accepted, in_a_row, runs.stiff_steps)

    passed = np.minimum(course.schedule.reached(runs.next_knot, runs.t), stop + is_open)
    if (passed > runs.next_knot).any():
        for stage in range(_END + 1, _ALL_STAGES):
            evaluate(stage)
        _interpolate(course, runs, passed, t, y, step, stages, new)
        runs.next_knot = passed
        if (ended := np.flatnonzero(passed > runs.last)).size:
            course.peak[:, runs.index[ended]] = runs.peak[:, ended]
    if (arrived := np.flatnonzero(accepted & lands)).size:
        course.arrive(runs, arrived, stop[arrived])


def _interpolate(
    course: Course,
    runs: Runs,
    passed: Array,
    t: Array,
    y: Array,
    step: Array,
    stages: Array,
    new: Array,
) -> None:
    """Write the outputs within a step from (t, y), by DOP853's dense output of order 7."""
    shown = course.shown
    increments = stages.take(shown, 1) * step
    change = (new - y)[shown]
    coefficients = [
        y[shown],
        change,
        increments[0] - change,
        2 * change - increments[0] - increments[_END],
        *(DOP853.D @ increments.reshape(_ALL_STAGES, -1)).reshape(-1, *change.shape),
    ]
    # Each output to be written has its run in `owner`, and its place in `knot`.
    counts = passed - runs.next_knot
    owner = np.repeat(np.arange(len(t)), counts)
    knot = np.arange(len(owner)) + (passed - np.cumsum(counts))[owner]
    share = (course.schedule.times[knot] - t[owner]) / step[owner]
    # This is Horner's rule, with factors that alternate.
    factors = share, 1 - share
    value = coefficients[-1].take(owner, 1)
    for power in reversed(range(len(coefficients) - 1)):
        value *= factors[power % 2]
        value += coefficients[power].take(owner, 1)
    course.out[:, runs.shift[owner] + knot] = value
