"""Integrating an ODE for many parameter sets at once, each with its own steps.

All sets start with an explicit method. Those that prove stiff are finished by an implicit one. No
set affects the others, so its result is that of integrating it alone. States have shape
(n_equations, n_sets).

The methods and the step control follow Hairer, Norsett and Wanner, Solving Ordinary Differential
Equations I (sections II.4 and II.10) and II (sections IV.2 and IV.9).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.integrate import DOP853

from skinv._core.typing import EPS, Array

# It takes times, states and parameters, and writes dy/dt to its last argument.
Rates = Callable[[Array, Array, Array, Array], None]

# The relative error of a step: far below the noise of data, and small enough for differences.
_TOLERANCE = 1e-7
# A state near zero cannot keep a relative error. Its size counts as at least this share of its own
# peak, and the second share of the largest state, whose rounding errors it may consist of.
_SHARE_OF_PEAK = 1e-4
_SHARE_OF_LARGEST = 1e-9
_TINY = 1e-300

# The usual step control: aim a little below the tolerance, and limit the change in one step.
_SAFETY = 0.9
_LEAST_GROWTH = 0.2
_MOST_GROWTH = 6
# The first steps may be short for a transient, so they do not show how many will be needed.
_STEPS_BEFORE_JUDGING = 40

# A set is stiff after so many steps in a row that are this long, in units of its fastest decay
# time. The method is stable up to about 6, but at our tolerance stiff sets often stay below 3.
_STIFF_LENGTH = 2.0
_STIFF_STEPS = 8
# The implicit method must stop at every output, so it pays only if many explicit steps remain.
_STEPS_WORTH_SAVING = 100
# Where the implicit method works at all it takes far fewer steps, so it gets this share of them.
_IMPLICIT_SHARE = 0.1
# The harmonic sequence: a step is made in 1, 2, ... 7 parts, which gives order 7.
_SUBSTEPS = np.arange(1, 8)

# One Butcher tableau for the stages of a step, the slope at its end, and the interpolant's stages.
_ORDER = 8
_END = DOP853.n_stages
_NODES = np.r_[DOP853.C, 1, DOP853.C_EXTRA]
_ALL_STAGES = len(_NODES)
_WEIGHTS = np.zeros((_ALL_STAGES, _ALL_STAGES))
_WEIGHTS[:_END, :_END] = DOP853.A
_WEIGHTS[_END, :_END] = DOP853.B
_WEIGHTS[_END + 1 :] = DOP853.A_EXTRA
_ERROR_WEIGHTS = np.array([DOP853.E5, DOP853.E3])


class Limits(NamedTuple):
    longest_step: float
    most_steps: int


@dataclass
class _State:
    """The sets that are still being integrated, which lie along the last axis of each array."""

    sets: Array  # their indices among all
    params: Array
    t: Array
    y: Array
    slope: Array
    peak: Array  # the largest |y| so far
    step: Array  # the length to try next
    next_time: Array  # the index of the first output that is yet to be reached
    stiff_steps: Array  # how many in a row were held back by a fast decay

    def where(self, mask: Array) -> Self:
        if mask.all():
            return self
        chosen = np.flatnonzero(mask)
        return type(self)(*(array.take(chosen, -1) for array in vars(self).values()))

    @classmethod
    def joined(cls, states: Sequence[Self]) -> Self:
        fields = zip(*(vars(state).values() for state in states))
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in fields))

    def allowed_error(self, new: Array) -> Array:
        """For each equation and set, in a step from `y` to `new`."""
        size = np.maximum(np.maximum(np.abs(self.y), np.abs(new)), _SHARE_OF_PEAK * self.peak)
        return _TOLERANCE * np.maximum(size, _SHARE_OF_LARGEST * size.max(axis=0)) + _TINY

    def advance(
        self, step: Array, end: Array, new: Array, slope: Array, error: Array, order: int
    ) -> Array:
        """Accept the steps whose scaled error is at most 1, and return which those are."""
        accepted = error <= 1
        self.t = np.where(accepted, end, self.t)
        self.y = np.where(accepted, new, self.y)
        self.slope = np.where(accepted, slope, self.slope)
        self.peak = np.maximum(self.peak, np.abs(self.y))
        # Unlike clip, fmax shortens the step after an error of NaN.
        growth = np.fmin(np.fmax(_SAFETY * error ** (-1 / order), _LEAST_GROWTH), _MOST_GROWTH)
        # A step that was cut short to land on an output is no reason to shorten the next.
        was_cut = accepted & (step < self.step) & (growth > 1)
        self.step = np.where(was_cut, np.maximum(self.step, step * growth), step * growth)
        return accepted

    def can_move(self) -> Array:
        """Which sets have not blown up: their slope is finite, and their step still changes t."""
        return (self.step > 4 * EPS * np.abs(self.t)) & np.isfinite(self.slope).all(axis=0)


@dataclass
class _Integrator:
    """Fills `out`, which has a row for each `shown` state and a column for each set and time."""

    rates: Rates
    start: float
    times: Array
    shown: Array
    limits: Limits
    out: Array

    def run_explicit(self, state: _State) -> list[_State]:
        """Integrate until each set is done, lost or stiff, and return the stiff ones."""
        stiff = []
        n_steps = 0
        while True:
            going = (state.next_time < len(self.times)) & state.can_move()
            remaining = self.times[-1] - state.t
            is_stiff = state.stiff_steps >= _STIFF_STEPS
            is_stiff &= remaining > _STEPS_WORTH_SAVING * state.step
            too_slow = np.zeros(len(going), bool)
            if n_steps >= _STEPS_BEFORE_JUDGING:
                pace = np.maximum(state.step, (state.t - self.start) / n_steps)
                too_slow = n_steps + remaining / pace > self.limits.most_steps
            if (going & is_stiff).any():
                stiff.append(state.where(going & is_stiff))
            going &= ~(is_stiff | too_slow)
            if not going.any():
                return stiff
            state = state.where(going)
            self._limit_step(state)
            self._explicit_step(state)
            n_steps += 1

    def run_implicit(self, state: _State) -> None:
        for _ in range(int(_IMPLICIT_SHARE * self.limits.most_steps) + len(self.times) + 1):
            going = (state.next_time < len(self.times)) & state.can_move()
            if not going.any():
                return
            state = state.where(going)
            self._limit_step(state)
            self._implicit_step(state)

    def _limit_step(self, state: _State) -> None:
        """Keep steps from passing over a pulse in the right-hand side."""
        if self.limits.longest_step == np.inf:
            return
        # Early outputs may lie close together, so a step at most doubles the time gone by.
        first_output = self.times[int(self.times[0] == self.start)]
        elapsed = np.maximum(state.t, first_output) - self.start
        state.step = np.minimum(state.step, np.minimum(elapsed, self.limits.longest_step))

    def _explicit_step(self, state: _State) -> None:
        """One step of Dormand and Prince's Runge-Kutta method of order 8 (DOP853)."""
        t, y = state.t, state.y
        is_last = state.step >= self.times[-1] - t
        step = np.where(is_last, self.times[-1] - t, state.step)
        stage_times = t + _NODES[:, None] * step
        stages = np.empty((_ALL_STAGES, *y.shape))
        stages[0] = state.slope
        flat = stages.reshape(_ALL_STAGES, -1)

        def evaluate(stage: int) -> Array:
            """Fill in this stage's slope, and return the point at which it was taken."""
            point = (_WEIGHTS[stage, :stage] @ flat[:stage]).reshape(y.shape)
            point *= step
            point += y
            self.rates(stage_times[stage], point, state.params, stages[stage])
            return point

        for stage in range(1, _END):
            last_point = evaluate(stage)
        new = evaluate(_END)

        # The method blends two error estimates, of order 5 and 3.
        estimates = (_ERROR_WEIGHTS @ flat[: _END + 1]).reshape(2, *y.shape)
        fifth, third = np.sum((estimates * step / state.allowed_error(new)) ** 2, axis=1)
        error = fifth / np.sqrt((fifth + 0.01 * third) * len(y) + _TINY)
        end = np.where(is_last, self.times[-1], t + step)
        accepted = state.advance(step, end, new, stages[_END], error, _ORDER)

        # The last two stages are at one time, so they estimate the Jacobian's largest eigenvalue.
        slope_change = np.sum((stages[_END] - stages[_END - 1]) ** 2, axis=0)
        eigenvalue_squared = slope_change / np.sum((new - last_point) ** 2, axis=0)
        is_limited = eigenvalue_squared * step**2 > _STIFF_LENGTH**2
        in_a_row = np.where(is_limited, state.stiff_steps + 1, 0)
        state.stiff_steps = np.where(accepted, in_a_row, state.stiff_steps)

        reached = np.searchsorted(self.times, state.t, "right")
        if (reached > state.next_time).any():
            for stage in range(_END + 1, _ALL_STAGES):
                evaluate(stage)
            self._interpolate(state, reached, t, y, step, stages, new)
            state.next_time = reached

    def _interpolate(
        self,
        state: _State,
        reached: Array,
        t: Array,
        y: Array,
        step: Array,
        stages: Array,
        new: Array,
    ) -> None:
        """Write the outputs within a step from (t, y), by DOP853's dense output of order 7."""
        increments = stages.take(self.shown, 1) * step
        change = (new - y)[self.shown]
        coefficients = [
            y[self.shown],
            change,
            increments[0] - change,
            2 * change - increments[0] - increments[_END],
            *(DOP853.D @ increments.reshape(_ALL_STAGES, -1)).reshape(-1, *change.shape),
        ]
        # Each output to be written has its set in `owner`, and the index of its time in `place`.
        counts = reached - state.next_time
        owner = np.repeat(np.arange(len(t)), counts)
        place = np.arange(len(owner)) + (reached - np.cumsum(counts))[owner]
        share = (self.times[place] - t[owner]) / step[owner]
        # This is Horner's rule, with factors that alternate.
        factors = share, 1 - share
        value = coefficients[-1].take(owner, 1)
        for power in reversed(range(len(coefficients) - 1)):
            value *= factors[power % 2]
            value += coefficients[power].take(owner, 1)
        self.out[:, state.sets[owner] * len(self.times) + place] = value

    def _implicit_step(self, state: _State) -> None:
        """One step of the extrapolated linearly implicit Euler method, at most to an output."""
        goal = self.times[state.next_time]
        lands = state.step >= goal - state.t
        step = np.where(lands, goal - state.t, state.step)
        end = np.where(lands, goal, state.t + step)

        change, rougher = _extrapolate(self._euler_changes(state, step))
        new = state.y + change
        error = np.sqrt(np.mean(((change - rougher) / state.allowed_error(new)) ** 2, axis=0))
        slope = np.empty(new.shape)
        self.rates(end, new, state.params, slope)
        accepted = state.advance(step, end, new, slope, error, len(_SUBSTEPS))

        arrived = np.flatnonzero(accepted & lands)
        columns = state.sets[arrived] * len(self.times) + state.next_time[arrived]
        self.out[:, columns] = new[self.shown][:, arrived]
        state.next_time[arrived] += 1

    def _euler_changes(self, state: _State, step: Array) -> Array:
        """The change of y over the step, made in each number of `_SUBSTEPS` parts.

        A part of length h adds (I - h J)^-1 h f(t, y). The divisions run side by side as if they
        were further sets. The result has shape (n_equations, n_divisions, n_sets).
        """
        size, count = state.y.shape
        n_divisions = len(_SUBSTEPS)
        h = (step / _SUBSTEPS[:, None]).ravel()
        jacobian = np.tile(self._jacobian(state), (n_divisions, 1, 1))
        inverses = _inverses(np.eye(size) - h[:, None, None] * jacobian)
        t, y, params, slope = (
            np.tile(array, n_divisions) for array in (state.t, state.y, state.params, state.slope)
        )
        change = np.zeros(y.shape)
        for done in range(n_divisions):
            # The divisions into at most `done` parts are complete.
            rest = slice(done * count, None)
            if done:
                point = y[:, rest] + change[:, rest]
                self.rates(t[rest] + done * h[rest], point, params[:, rest], slope[:, rest])
            change[:, rest] += np.einsum("bij,jb->ib", inverses[rest], slope[:, rest] * h[rest])
        return change.reshape(size, n_divisions, count)

    def _jacobian(self, state: _State) -> Array:
        """By forward differences, of shape (n_sets, n_equations, n_equations). Rough will do."""
        size, count = state.y.shape
        delta = state.allowed_error(state.y)
        points = (state.y[:, None] + np.eye(size)[:, :, None] * delta).reshape(size, -1)
        slopes = np.empty(points.shape)
        self.rates(np.tile(state.t, size), points, np.tile(state.params, size), slopes)
        differences = slopes.reshape(size, size, count) - state.slope[:, None]
        return (differences / delta).transpose(2, 0, 1)


def _extrapolate(table: Array) -> tuple[Array, Array]:
    """The limit along axis 1 for substeps of length zero, and that of one order less.

    This is Richardson extrapolation, by the scheme of Aitken and Neville.
    """
    for level in range(1, len(_SUBSTEPS)):
        rougher = table[:, -1]
        ratios = (_SUBSTEPS[level:] / _SUBSTEPS[:-level])[:, None]
        table = table[:, 1:] + np.diff(table, axis=1) / (ratios - 1)
    return table[:, 0], rougher


def _inverses(matrices: Array) -> Array:
    """NaN for a matrix that has no inverse, where NumPy would raise for the whole stack."""
    regular = np.abs(np.linalg.slogdet(np.nan_to_num(matrices))[1]) < np.inf
    regular &= np.isfinite(matrices).all(axis=(1, 2))
    inverses = np.full(matrices.shape, np.nan)
    inverses[regular] = np.linalg.inv(matrices[regular])
    return inverses


def _first_step(y: Array, slope: Array, span: float) -> Array:
    """The time in which y changes by three tenths, but at most an eighth of the span.

    The step control soon corrects this guess. It saves about a twentieth of the work.
    """
    step = 0.3 / (np.abs(slope).max(axis=0) / np.abs(y).max(axis=0))
    return np.where((step > 0) & (step < span / 8), step, span / 8)


def integrate(
    rates: Rates, start: float, y0: Array, params: Array, times: Array, shown: Array, limits: Limits
) -> Array:
    """The `shown` states, of shape (n_shown, n_sets, n_times), for times that rise from `start` on.

    They are NaN from where a set blew up, or would take too many steps.
    """
    count = y0.shape[1]
    out = np.full((len(shown), count * len(times)), np.nan)
    begins_at_start = times[0] == start
    if begins_at_start:
        out[:, :: len(times)] = y0[shown]
    t = np.full(count, float(start))
    slope = np.empty(y0.shape)
    rates(t, y0, params, slope)
    state = _State(
        sets=np.arange(count),
        params=params,
        t=t,
        y=y0,
        slope=slope,
        peak=np.abs(y0),
        step=_first_step(y0, slope, (times[-1] - start) or 1.0),
        next_time=np.full(count, int(begins_at_start)),
        stiff_steps=np.zeros(count, int),
    )
    integrator = _Integrator(rates, start, times, shown, limits, out)
    stiff = integrator.run_explicit(state)
    if stiff:
        integrator.run_implicit(_State.joined(stiff))
    return out.reshape(len(shown), count, len(times))
