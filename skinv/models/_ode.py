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

_SETS_WITH_OWN_TIMES, _STEPS_IF_FORCED = 200, 25
_SMOOTH_NOISE, _ROUGH_NOISE = 1e-13, 1e-7
_MOST_STEPS, _MOST_WILD_STEPS = 20_000, 100


def _parameters_of(function: Callable[..., Any], skipped: int) -> list[inspect.Parameter]:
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
        self.rhs, self.observe, self.prefix = rhs, observe, ""
        self.y0 = [y0] if isinstance(y0, str | Real) else list(y0)
        self.t0 = check_number("t0", t0, -np.inf)
        self.max_step = None if max_step is None else check_number("max_step", max_step)
        if [argument.name for argument in arguments_of(rhs)[1:2]] == ["t"]:
            raise ValueError("rhs takes t second, as for odeint. Write rhs(t, y, ...).")
        if not self.y0 or not all(
            entry.isidentifier()
            if isinstance(entry, str)
            else isinstance(entry, Real) and math.isfinite(entry)
            for entry in self.y0
        ):
            raise ValueError(f"y0 needs a finite number or a name for each equation; got {y0!r}.")
        if not callable(observe) and observe is not None:
            size, indices = len(self.y0), np.ravel(observe)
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
        ones = np.ones((len(self.y0) + self._n_rates, 2))
        with suppress(Exception), np.errstate(all="ignore"):
            out = np.empty((len(self.y0), 2))
            self._together(object(), ones[: len(out)], ones[len(out) :], out)
            return _SMOOTH_NOISE
        return _ROUGH_NOISE

    @property
    def _observes_time(self) -> bool:
        return [argument.name for argument in arguments_of(self.observe)[:1]] == ["t"]

    @property
    def _observed(self) -> list[inspect.Parameter]:
        if not callable(self.observe):
            return []
        return _parameters_of(self.observe, 1 + self._observes_time)

    @property
    def _defaults(self) -> dict[str, float]:
        arguments = [*_parameters_of(self.rhs, 2), *self._observed]
        return {a.name: a.default for a in arguments if has_numeric_default(a)}

    def _arguments(self) -> list[str]:
        options = [f"observe={getattr(self.observe, '__name__', self.observe)}"] * (
            self.observe is not None
        )
        return [
            getattr(self.rhs, "__name__", "rhs"),
            repr(self.y0),
            *options,
            *[f"t0={self.t0:g}"] * bool(self.t0),
            *[f"max_step={self.max_step}"] * bool(self.max_step),
        ]

    def _together(self, t: Any, y: Array, params: Array, out: Array) -> None:
        rates = self.rhs(t, y, *params)
        if len(out) == 1 and isinstance(rates, np.ndarray):
            rates = [rates.reshape(-1)]
        for row, rate in zip(out, rates, strict=True):
            row[:] = rate

    def _one_by_one(self, t: Array, y: Array, params: Array, out: Array) -> None:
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
            if len(rates := np.ravel(rates)) != len(out):
                raise ValueError(
                    f"rhs returned {len(rates)} rate(s), but y0 has {len(out)} entries."
                )
            out[:, index] = rates

    def _takes_arrays(self, t: Array, y: Array, params: Array) -> bool:
        """Tried on a few sets, whose number differs from that of the equations."""
        some = np.linspace(0, y.shape[1] - 1, 3 + (len(y) == 3)).astype(int)
        t, y, params = t[some], y[:, some], params[:, some]
        alone, together = np.empty((2, *y.shape))
        self._one_by_one(t, y, params, alone)
        with suppress(Exception):
            given = y.copy().view(ReductionGuard)
            self._together(t, given, params.view(ReductionGuard), together)
            slack = 1e-12 * np.nan_to_num(np.abs(alone), posinf=0).max(axis=0)
            same = np.isclose(together, alone, 1e-12, slack, equal_nan=True)
            return bool(same.all() and np.isfinite(alone).any()) and np.array_equal(
                given.view(np.ndarray), y, equal_nan=True
            )
        return False

    @property
    def _shown(self) -> Array:
        everything = self.observe is None or callable(self.observe)
        return np.arange(len(self.y0)) if everything else np.ravel(self.observe)

    def _limits_for(self, times: Array, y: Array, params: Array) -> Limits:
        longest, span = self.max_step or np.inf, times[-1] - self.t0
        try:
            # An rhs that can do without t has no input that a long step could pass over.
            np.asarray(self.rhs(object(), y.copy(), *params), dtype=float)
        except Exception:
            longest = self.max_step or span / _STEPS_IF_FORCED or np.inf
        most = _MOST_WILD_STEPS + 2 * len(times) if is_exploring.get() else _MOST_STEPS
        return Limits(longest, most + int(3 * span / longest))

    def _states(self, times: Array, values: Array) -> Array:
        """Those that are observed, of shape (n_shown, n_sets, n_times), for rising times."""
        count, params = values.shape[1], values[: self._n_rates]
        y0 = np.empty((len(self.y0), count))
        for row, entry in zip(y0, self.y0):
            row[:] = values[self._names.index(entry)] if isinstance(entry, str) else entry
        # At the start all sets may be alike, which would hide that rhs mixes them.
        t = np.linspace(self.t0, times[-1], count)
        spread = (y0 + 0.1 * (np.abs(y0).mean() or 1)) * (
            1 + 0.1 * np.sin(np.arange(y0.size))
        ).reshape(y0.shape)
        limits = self._limits_for(times, y0[:, 0], params[:, 0])
        if count > 1 and self._takes_arrays(t, spread, params):
            with suppress(Exception):
                return integrate(self._together, self.t0, y0, params, times, self._shown, limits)
        return integrate(self._one_by_one, self.t0, y0, params, times, self._shown, limits)

    def _measure(self, t: Array, states: Array, named: Sequence[Array]) -> Array:
        """`states` has the equations first; the result has any responses last."""
        if not callable(self.observe):
            return states[0] if len(states) == 1 else np.moveaxis(states, 0, -1)
        shape, timed = states.shape[1:], self._observes_time
        t, *named = (np.broadcast_to(part, shape).ravel() for part in (t, *named))
        flat = states.reshape(len(states), -1)

        def at(index: Any) -> Array:
            given = [t[index]] * timed + [flat[:, index].copy(), *(part[index] for part in named)]
            return np.asarray(self.observe(*given), dtype=float)

        values, last = None, at(-1)
        with suppress(Exception):
            values = at(slice(None)).T
        if (
            values is None
            or values.shape != (len(t), *last.shape)
            or not np.allclose(values[-1], last, 1e-12, 0, True)
        ):
            values = np.array([at(index) for index in range(len(t))])
        return values.reshape(shape + last.shape[last.size == 1 :])

    def _at_own_times(self, t: Array, values: Array) -> Array:
        """For a parameter set at each time, as groups have. Each run of equal sets is one."""
        starts = np.r_[True, (values[:, 1:] != values[:, :-1]).any(axis=0)]
        owner, firsts = np.cumsum(starts) - 1, np.r_[np.flatnonzero(starts), len(t)]
        states = np.empty((len(self._shown), len(t)))
        for sets in split(len(firsts) - 1, _SETS_WITH_OWN_TIMES):
            rows = slice(firsts[sets.start], firsts[sets.stop])
            times, place = np.unique(t[rows], return_inverse=True)
            states[:, rows] = self._states(times, values[:, firsts[sets]])[
                :, owner[rows] - sets.start, place
            ]
        return states

    def _evaluate(self, x: Any, *values: Any) -> Any:
        t, given = np.asarray(x, dtype=float), np.broadcast_arrays(*values, 0.0)
        if t.ndim > 1:
            raise ValueError(f"An ODE takes one column of times; got x of shape {t.shape}.")
        if (t < self.t0).any():
            raise ValueError(
                f"The ODE starts at t0={self.t0:g}, but x goes back to {t.min():g}. Pass an "
                f"earlier t0."
            )
        shape, table = given[0].shape, np.array(given, dtype=float).reshape(len(given), -1)[:-1]
        whole = np.broadcast_shapes(shape, t.shape)
        with np.errstate(all="ignore"):
            if shape[-1:] in ((), (1,)) or not t.ndim:
                times, place = np.unique(t, return_inverse=True)
                states = self._states(times, table)
                states = states if np.array_equal(times, t) else states[:, :, place.ravel()]
            else:
                table = np.array([np.broadcast_to(part, whole).ravel() for part in given])[:-1]
                states = self._at_own_times(np.broadcast_to(t, whole).ravel(), table)
            named = [given[self._names.index(name)] for name in self._observed_names]
            return self._measure(t, states.reshape(len(states), *whole), named)
