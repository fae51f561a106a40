"""A model that is the solution of differential equations."""

import inspect
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from skinv._core.arguments import check_number
from skinv._core.model.failures import BUGS
from skinv._core.model.patience import is_exploring
from skinv._core.model.reduction_guard import ReductionGuard
from skinv._core.model.signature import arguments_of, has_numeric_default
from skinv._core.parallel import split
from skinv._core.typing import Array

from ._base import Model
from ._integration import Limits, integrate

# Sets with times of their own are solved at the times of all in one call, so the cost is quadratic.
_SETS_WITH_OWN_TIMES = 200
# The fewest steps for an rhs that uses t. Its stages then see a pulse of a hundredth of the span.
_STEPS_IF_FORCED = 25
# The relative noise in a solution: rounding if rhs is smooth, and else the integrator's tolerance.
_SMOOTH_NOISE = 1e-13
_ROUGH_NOISE = 1e-7
# The slowest set holds up a whole batch, so a search for a start gives up on a set much sooner.
_MOST_STEPS = 20_000
_MOST_STEPS_EXPLORING = 100


def _parameters_of(function: Callable[..., Any], skipped: int) -> list[inspect.Parameter]:
    """The arguments after the first `skipped`, without options whose default is not a number."""
    arguments = arguments_of(function)
    if len(arguments) < skipped or any(a.kind is a.VAR_POSITIONAL for a in arguments):
        raise ValueError(
            "ODE needs named arguments, as in rhs(t, y, k1, k2) and observe(y, scale)."
        )
    return [
        argument
        for argument in arguments[skipped:]
        if argument.kind <= argument.POSITIONAL_OR_KEYWORD
        and (argument.default is argument.empty or has_numeric_default(argument))
    ]


def _is_initial_value(entry: Any) -> bool:
    if isinstance(entry, str):
        return entry.isidentifier()
    return isinstance(entry, Real) and math.isfinite(entry)


def _generic_states(y0: Array) -> Array:
    """States near y0 that are off zero and all differ, since equal sets would hide any mixing."""
    offset = 0.1 * (np.abs(y0).mean() or 1)
    factors = 1 + 0.1 * np.sin(np.arange(y0.size)).reshape(y0.shape)
    return (y0 + offset) * factors


class ODE(Model):
    """The solution of ``dy/dt = rhs(t, y, ...)`` at the times x.

    Many parameter sets are integrated at once, each with its own steps and to about seven digits.
    A stiff set moves to an implicit method by itself, and one that blows up gives NaN. If `rhs`
    cannot take arrays, as with an ``if``, it is called for one set at a time.

    Parameters
    ----------
    rhs : callable
        ``rhs(t, y, k1, k2, ...)``, as for ``scipy.integrate.solve_ivp``.
    y0 : sequence of float or str
        The state at `t0`. A name makes an entry a parameter.
    observe : int, list of int or callable, optional
        What is measured: one state, several, or ``observe(y)``. That function may take ``t`` first,
        and parameters by name last. By default all states, with a column for each.
    t0 : float, default=0
        The time of `y0`. No x may be earlier.
    max_step : float, optional
        The longest step. A pulse in `rhs` that is shorter than a third of it can be missed. By
        default a 25th of the whole time if `rhs` uses t, and else unlimited.

    Attributes
    ----------
    param_names : list of str
        Those of `rhs`, then those of `y0` and of `observe`.

    Examples
    --------
    >>> from skinv.models import ODE
    >>> decay = ODE(lambda t, y, rate: [-rate * y[0]], ["start"])
    >>> decay([0, 1, 2], rate=0.693147, start=8).round(4)
    array([8., 4., 2.])
    """

    # It checks its own batches, and each call costs the same hundreds of NumPy operations.
    _values_per_call = 500_000

    def __init__(
        self,
        rhs: Callable[..., Any],
        y0: Any,
        observe: Any = None,
        t0: float = 0,
        max_step: float | None = None,
    ):
        self.rhs = rhs
        self.observe = observe
        self.prefix = ""
        self.y0 = [y0] if isinstance(y0, str | Real) else list(y0)
        self.t0 = check_number("t0", t0, -np.inf)
        self.max_step = None if max_step is None else check_number("max_step", max_step)
        if [argument.name for argument in arguments_of(rhs)[1:2]] == ["t"]:
            raise ValueError("rhs takes t second, as for odeint. Write rhs(t, y, ...).")
        if not self.y0 or not all(map(_is_initial_value, self.y0)):
            raise ValueError(f"y0 needs a finite number or a name for each equation; got {y0!r}.")
        if not callable(observe) and observe is not None:
            size = len(self.y0)
            indices = np.ravel(observe)
            if indices.dtype.kind not in "iu" or ((indices < -size) | (indices >= size)).any():
                raise ValueError(
                    f"observe must be a function, or indices below {size}; got {observe!r}."
                )
        own = [argument.name for argument in _parameters_of(rhs, 2)]
        self._n_rates = len(own)
        initial = [entry for entry in self.y0 if isinstance(entry, str)]
        self._observed_names = [argument.name for argument in self._observed]
        self._names = list(dict.fromkeys([*own, *initial, *self._observed_names]))

    @property
    def _precision(self) -> float:
        """Jumps in rhs make steps fail at random, and so turn the method's error into noise."""
        # An rhs can jump by using t, or by an `if`, which fails on the arrays of two sets.
        y = np.ones((len(self.y0), 2))
        params = np.ones((self._n_rates, 2))
        return _SMOOTH_NOISE if self._runs_without_time(y, params) else _ROUGH_NOISE

    def _runs_without_time(self, y: Array, params: Array) -> bool:
        """Whether rhs gives numbers when its t is an object that allows no arithmetic."""
        try:
            with np.errstate(all="ignore"):
                rates = self.rhs(object(), y.copy(), *params)
            for rate in rates if isinstance(rates, list | tuple) else [rates]:
                np.asarray(rate, dtype=float)
        except Exception:
            return False
        return True

    @property
    def _observes_time(self) -> bool:
        return [argument.name for argument in arguments_of(self.observe)[:1]] == ["t"]

    @property
    def _observed(self) -> list[inspect.Parameter]:
        if not callable(self.observe):
            return []
        return _parameters_of(self.observe, 2 if self._observes_time else 1)

    @property
    def _defaults(self) -> dict[str, float]:
        arguments = [*_parameters_of(self.rhs, 2), *self._observed]
        return {a.name: a.default for a in arguments if has_numeric_default(a)}

    def _arguments(self) -> list[str]:
        arguments = [getattr(self.rhs, "__name__", "rhs"), repr(self.y0)]
        if self.observe is not None:
            arguments.append(f"observe={getattr(self.observe, '__name__', self.observe)}")
        if self.t0:
            arguments.append(f"t0={self.t0:g}")
        if self.max_step:
            arguments.append(f"max_step={self.max_step}")
        return arguments

    def _together(self, t: Any, y: Array, params: Array, out: Array) -> None:
        """Write dy/dt for all sets to `out`, from one call of rhs."""
        rates = self.rhs(t, y, *params)
        if len(out) == 1 and isinstance(rates, np.ndarray):
            rates = [rates.reshape(-1)]
        for row, rate in zip(out, rates, strict=True):
            row[:] = rate

    def _one_by_one(self, t: Array, y: Array, params: Array, out: Array) -> None:
        """Write dy/dt to `out` from a call for each set; NaN where its arithmetic fails."""
        for index, given in enumerate(zip(t, y.T.copy(), *params)):
            try:
                rates = self.rhs(*given)
            except Exception as error:
                if isinstance(error, IndexError):
                    error.add_note(f"y0 has {len(out)} entries. Give it one for each equation.")
                if isinstance(error, BUGS) or not isinstance(error, ArithmeticError | ValueError):
                    raise
                out[:, index] = np.nan
                continue
            rates = np.ravel(rates)
            if len(rates) != len(out):
                raise ValueError(
                    f"rhs returned {len(rates)} rate(s), but y0 has {len(out)} entries."
                )
            out[:, index] = rates

    def _takes_arrays(self, t: Array, y: Array, params: Array) -> bool:
        """Whether rhs gives the same for a few sets together as alone, and leaves y unchanged."""
        # With as many sets as equations, a wrong axis could go unnoticed.
        n_tried = 4 if len(y) == 3 else 3
        some = np.linspace(0, y.shape[1] - 1, n_tried).astype(int)
        t, y, params = t[some], y[:, some], params[:, some]
        alone, together = np.empty((2, *y.shape))
        self._one_by_one(t, y, params, alone)
        given = y.copy()
        try:
            self._together(t, given.view(ReductionGuard), params.view(ReductionGuard), together)
        except Exception:
            return False
        if not np.isfinite(alone).any() or not np.array_equal(given, y, equal_nan=True):
            return False
        largest = np.nan_to_num(np.abs(alone), posinf=0).max(axis=0)
        same = np.isclose(together, alone, rtol=1e-12, atol=1e-12 * largest, equal_nan=True)
        return bool(same.all())

    @property
    def _shown(self) -> Array:
        """The indices of the states that the output needs."""
        everything = self.observe is None or callable(self.observe)
        return np.arange(len(self.y0)) if everything else np.ravel(self.observe)

    def _limits_for(self, times: Array, y: Array, params: Array) -> Limits:
        span = times[-1] - self.t0
        if self.max_step:
            longest = self.max_step
        elif span == 0 or self._runs_without_time(y, params):
            longest = np.inf  # There is no input that a long step could pass over.
        else:
            longest = span / _STEPS_IF_FORCED
        most = _MOST_STEPS_EXPLORING + 2 * len(times) if is_exploring.get() else _MOST_STEPS
        # The steps that the limit on their length forces come on top, with room for rejections.
        return Limits(longest, most + int(3 * span / longest))

    def _states(self, times: Array, values: Array) -> Array:
        """Those that are observed, of shape (n_shown, n_sets, n_times), for rising times."""
        count = values.shape[1]
        params = values[: self._n_rates]
        y0 = np.empty((len(self.y0), count))
        for row, entry in zip(y0, self.y0):
            row[:] = values[self._names.index(entry)] if isinstance(entry, str) else entry
        t = np.linspace(self.t0, times[-1], count)
        limits = self._limits_for(times, y0[:, 0], params[:, 0])
        if count > 1 and self._takes_arrays(t, _generic_states(y0), params):
            # One set can raise for all. Then the sets are taken one by one.
            with suppress(Exception):
                return integrate(self._together, self.t0, y0, params, times, self._shown, limits)
        return integrate(self._one_by_one, self.t0, y0, params, times, self._shown, limits)

    def _measure(self, t: Array, states: Array, named: Sequence[Array]) -> Array:
        """Apply `observe`. `states` has the equations first; the result has any responses last."""
        if not callable(self.observe):
            return states[0] if len(states) == 1 else np.moveaxis(states, 0, -1)
        shape = states.shape[1:]
        t, *named = (np.broadcast_to(part, shape).ravel() for part in (t, *named))
        flat = states.reshape(len(states), -1)
        takes_time = self._observes_time

        def at(index: int | slice) -> Array:
            given = [flat[:, index].copy(), *(part[index] for part in named)]
            if takes_time:
                given.insert(0, t[index])
            return np.asarray(self.observe(*given), dtype=float)

        # One call serves all points, if it agrees with a plain call at the last of them.
        last = at(-1)
        try:
            values = at(slice(None)).T
            agrees = values.shape == (len(t), *last.shape) and np.allclose(
                values[-1], last, rtol=1e-12, atol=0, equal_nan=True
            )
        except Exception:
            agrees = False
        if not agrees:
            values = np.array([at(index) for index in range(len(t))])
        return values.reshape(shape if last.size == 1 else shape + last.shape)

    def _at_own_times(self, t: Array, values: Array) -> Array:
        """The states where each time has its own parameter set, as in a fit of groups.

        A run of equal sets is integrated once.
        """
        starts_run = np.r_[True, (values[:, 1:] != values[:, :-1]).any(axis=0)]
        run_of_row = np.cumsum(starts_run) - 1
        edges = np.r_[np.flatnonzero(starts_run), len(t)]
        states = np.empty((len(self._shown), len(t)))
        for runs in split(len(edges) - 1, _SETS_WITH_OWN_TIMES):
            rows = slice(edges[runs.start], edges[runs.stop])
            times, place = np.unique(t[rows], return_inverse=True)
            at_all_times = self._states(times, values[:, edges[runs]])
            states[:, rows] = at_all_times[:, run_of_row[rows] - runs.start, place]
        return states

    def _at_shared_times(self, t: Array, values: Array) -> Array:
        """The states of every set at the times t, which may repeat and come in any order."""
        times, place = np.unique(t, return_inverse=True)
        states = self._states(times, values)
        return states if np.array_equal(times, t) else states[:, :, place.ravel()]

    def _evaluate(self, x: Any, *values: Any) -> Any:
        t = np.asarray(x, dtype=float)
        if t.ndim > 1:
            raise ValueError(f"An ODE takes one column of times; got x of shape {t.shape}.")
        if (t < self.t0).any():
            raise ValueError(
                f"The ODE starts at t0={self.t0:g}, but x goes back to {t.min():g}. Pass an "
                f"earlier t0."
            )
        sets_shape = np.broadcast_shapes(*map(np.shape, values))
        whole = np.broadcast_shapes(sets_shape, t.shape)
        # The last axis is that of time. Parameters that vary along it give each time its own set.
        shares_times = sets_shape[-1:] in ((), (1,)) or t.ndim == 0
        table = np.empty((len(values), *(sets_shape if shares_times else whole)))
        for index, value in enumerate(values):
            table[index] = value
        flat = table.reshape(len(values), math.prod(table.shape[1:]))
        with np.errstate(all="ignore"):
            if shares_times:
                states = self._at_shared_times(t, flat)
            else:
                states = self._at_own_times(np.broadcast_to(t, whole).ravel(), flat)
            named = [table[self._names.index(name)] for name in self._observed_names]
            return self._measure(t, states.reshape(len(states), *whole), named)
