"""Integrating an ODE for many parameter sets at once, each with its own steps.

No set feels the others, so its result is that of integrating it alone. States have shape
(n_equations, n_sets).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.integrate import DOP853

from skinv._core.typing import EPS, Array

# From times, states and parameters, and an array to write to.
Rates = Callable[[Array, Array, Array, Array], None]

_TOLERANCE = 1e-7
# A state counts as small below this share of its own peak, or the second of the largest one's.
_SMALL, _NEGLIGIBLE = 1e-4, 1e-9
_LEAST_STEPS_TO_JUDGE = 40
# An explicit step is held back by stability if it is this long in units of the fastest decay.
_STABILITY_LIMIT, _STIFF_STEPS, _STEPS_WORTH_SAVING = 3.0, 8, 100
_SUBSTEPS = np.arange(1, 8)

_STAGES = DOP853.n_stages
_WEIGHTS = np.zeros((16, 16))
_WEIGHTS[:_STAGES, :_STAGES], _WEIGHTS[_STAGES, :_STAGES] = DOP853.A, DOP853.B
_WEIGHTS[_STAGES + 1 :] = DOP853.A_EXTRA
_NODES = np.r_[DOP853.C, 1, DOP853.C_EXTRA]
_ESTIMATES = np.array([DOP853.E5, DOP853.E3])


class Limits(NamedTuple):
    longest: float  # step
    most_steps: int


@dataclass
class _Front:
    """The sets that are still going. `next_time` is the first output that each has yet to reach."""

    sets: Array
    params: Array
    t: Array
    y: Array
    slope: Array
    peak: Array
    step: Array
    next_time: Array
    stiff_steps: Array

    def take(self, rows: Array) -> Self:
        return type(self)(*(part.take(rows, -1) for part in vars(self).values()))

    def allowed(self, new: Array) -> Array:
        size = np.maximum(np.maximum(np.abs(self.y), np.abs(new)), _SMALL * self.peak)
        return _TOLERANCE * np.maximum(size, _NEGLIGIBLE * size.max(axis=0)) + 1e-300

    def move(
        self, step: Array, end: Array, new: Array, slope: Array, error: Array, order: int
    ) -> Array:
        """Take the steps whose error is at most 1, and say which those are."""
        good = error <= 1
        self.t, self.y = np.where(good, end, self.t), np.where(good, new, self.y)
        self.slope, self.peak = (
            np.where(good, slope, self.slope),
            np.maximum(self.peak, np.abs(self.y)),
        )
        growth = np.fmin(np.fmax(0.9 * error ** (-1 / order), 0.2), 6)
        # A step that was cut short to land on an output says little of the next.
        self.step = np.where(
            good & (step < self.step) & (growth > 1),
            np.maximum(self.step, step * growth),
            step * growth,
        )
        return good

    def is_hopeless(self, start: float, end: float, count: int, most: int) -> Array:
        lost = ~(self.step > 4 * EPS * np.abs(self.t)) | ~np.isfinite(self.slope).all(axis=0)
        lost |= self.step < 1e-40 * (end - start)
        if count < _LEAST_STEPS_TO_JUDGE:
            return lost
        pace = np.maximum(self.step, (self.t - start) / count)
        return lost | ((end - self.t) / pace + count > most)


def _explicit_step(rates: Rates, front: _Front, times: Array, out: Array, shown: Array) -> None:
    """By Dormand and Prince's method of order 8, with outputs from its interpolant."""
    t, y, last = front.t, front.y, front.step >= times[-1] - front.t
    step = np.where(last, times[-1] - t, front.step)
    stages, moments, states = np.empty((16, *y.shape)), t + _NODES[:, None] * step, [y]
    stages[0], flat = front.slope, stages.reshape(16, -1)

    def evaluate(first: int, stop: int) -> None:
        for stage in range(first, stop):
            state = (_WEIGHTS[stage, :stage] @ flat[:stage]).reshape(y.shape)
            state *= step
            state += y
            rates(moments[stage], state, front.params, stages[stage])
            states[:] = states[-1], state

    evaluate(1, _STAGES + 1)
    (before, new), slope = states, stages[_STAGES]
    fifth, third = np.sum(
        ((_ESTIMATES @ flat[: _STAGES + 1]).reshape(2, *y.shape) * step / front.allowed(new)) ** 2,
        axis=1,
    )
    error = fifth / np.sqrt((fifth + 0.01 * third) * len(y) + 1e-300)
    fastest = np.sum((slope - stages[_STAGES - 1]) ** 2, axis=0) / np.sum(
        (new - before) ** 2, axis=0
    )
    good = front.move(step, np.where(last, times[-1], t + step), new, slope, error, 8)
    limited = fastest * step**2 > _STABILITY_LIMIT**2
    front.stiff_steps = np.where(
        good, np.where(limited, front.stiff_steps + 1, front.stiff_steps // 2), front.stiff_steps
    )

    reached = np.searchsorted(times, front.t, "right")
    if not (counts := reached - front.next_time).any():
        return
    evaluate(_STAGES + 1, 16)
    stages = stages.take(shown, 1) * step
    change, bends = (new - y)[shown], DOP853.D @ stages.reshape(16, -1)
    first, second = stages[0] - change, 2 * change - stages[0] - stages[_STAGES]
    terms = [y[shown], change, first, second, *bends.reshape(4, *change.shape)]
    owner = np.repeat(np.arange(len(t)), counts)
    place = np.arange(len(owner)) + (reached - np.cumsum(counts))[owner]
    share = (times[place] - t[owner]) / step[owner]
    value, factors = terms[-1].take(owner, 1), (share, 1 - share)
    for power in range(6, -1, -1):
        value *= factors[power % 2]
        value += terms[power].take(owner, 1)
    out[:, front.sets[owner] * len(times) + place], front.next_time = value, reached


def _jacobian(rates: Rates, front: _Front) -> Array:
    """Of shape (n_sets, n_equations, n_equations). The method needs it only roughly."""
    size, count = front.y.shape
    nudge = np.maximum(
        front.allowed(front.y), 1e-8 * np.abs(front.step * front.slope).max(axis=0) * _NEGLIGIBLE
    )
    states = (front.y[:, None] + np.eye(size)[:, :, None] * nudge).reshape(size, -1)
    moved = np.empty(states.shape)
    rates(np.tile(front.t, size), states, np.tile(front.params, size), moved)
    return ((moved.reshape(size, size, count) - front.slope[:, None]) / nudge).transpose(2, 0, 1)


def _inverses(matrices: Array) -> Array:
    sound = np.abs(np.linalg.slogdet(np.nan_to_num(matrices))[1]) < np.inf
    sound &= np.isfinite(matrices).all(axis=(1, 2))
    inverses = np.full(matrices.shape, np.nan)
    inverses[sound] = np.linalg.inv(matrices[sound])
    return inverses


def _implicit_step(rates: Rates, front: _Front, times: Array, out: Array, shown: Array) -> None:
    """By linearly implicit Euler steps of several lengths, extrapolated to a length of zero."""
    (size, count), goal, kinds = front.y.shape, times[front.next_time], len(_SUBSTEPS)
    lands = front.step >= goal - front.t
    step = np.where(lands, goal - front.t, front.step)
    short = (step / _SUBSTEPS[:, None]).ravel()
    inverses = _inverses(
        np.eye(size) - short[:, None, None] * np.tile(_jacobian(rates, front), (kinds, 1, 1))
    )
    t, y, params, slope = (
        np.tile(part, kinds) for part in (front.t, front.y, front.params, front.slope)
    )
    change = np.zeros(y.shape)
    for done in range(kinds):
        rest = slice(done * count, None)
        if done:
            rates(
                t[rest] + done * short[rest],
                y[:, rest] + change[:, rest],
                params[:, rest],
                slope[:, rest],
            )
        change[:, rest] += np.einsum("bij,jb->ib", inverses[rest], slope[:, rest] * short[rest])
    table = change.reshape(size, kinds, count)
    for level in range(1, kinds):
        rougher, ratios = table[:, -1], (_SUBSTEPS[level:] / _SUBSTEPS[:-level])[:, None]
        table = table[:, 1:] + np.diff(table, axis=1) / (ratios - 1)
    new, end = front.y + table[:, 0], np.where(lands, goal, front.t + step)
    error = np.sqrt(np.mean(((table[:, 0] - rougher) / front.allowed(new)) ** 2, axis=0))
    rates(end, new, front.params, slope := np.empty(new.shape))
    arrived = np.flatnonzero(front.move(step, end, new, slope, error, kinds) & lands)
    out[:, front.sets[arrived] * len(times) + front.next_time[arrived]] = new[shown][:, arrived]
    front.next_time[arrived] += 1


def _first_step(y: Array, slope: Array, span: float) -> Array:
    pace = np.abs(slope).max(axis=0) / np.abs(y).max(axis=0)
    return np.where((pace > 2.4 / span) & (pace < np.inf), 0.3 / pace, span / 8)


def integrate(
    rates: Rates, start: float, y0: Array, params: Array, times: Array, shown: Array, limits: Limits
) -> Array:
    """The `shown` states, of shape (n_shown, n_sets, n_times), for times that rise from `start` on.

    They are NaN from where a set blew up, or would take too many steps.
    """
    count, first = y0.shape[1], int(times[0] == start)
    out = np.full((len(shown), count * len(times)), np.nan)
    if first:
        out[:, :: len(times)] = y0[shown]
    t, slope, zeros = np.full(count, float(start)), np.empty(y0.shape), np.zeros(count, int)
    rates(t, y0, params, slope)
    step = _first_step(y0, slope, (times[-1] - start) or 1.0)
    front, stiff = (
        _Front(np.arange(count), params, t, y0, slope, np.abs(y0), step, zeros + first, zeros),
        [],
    )
    for advance in (_explicit_step, _implicit_step):
        steps = 0
        while True:
            going = front.next_time < len(times)
            going &= ~front.is_hopeless(
                start, times[-1], steps if advance is _explicit_step else 0, limits.most_steps
            )
            if advance is _explicit_step:
                slow = (front.stiff_steps >= _STIFF_STEPS) & (
                    times[-1] - front.t > _STEPS_WORTH_SAVING * front.step
                )
                if (slow := slow & (front.next_time < len(times))).any():
                    stiff.append(front.take(np.flatnonzero(slow)))
                    going &= ~slow
            elif steps > limits.most_steps / 10 + len(times):
                break
            if not going.any():
                break
            front, steps = front if going.all() else front.take(np.flatnonzero(going)), steps + 1
            # Steps at most double the time gone by, as early outputs may lie close together.
            if limits.longest < np.inf:
                gone = np.maximum(front.t, times[min(first, len(times) - 1)]) - start
                front.step = np.minimum(front.step, np.minimum(gone, limits.longest))
            advance(rates, front, times, out, shown)
        if not stiff:
            break
        parts: Any = zip(*(vars(part).values() for part in stiff))
        front = _Front(*(np.concatenate(part, axis=-1) for part in parts))
    return out.reshape(len(shown), count, len(times))
