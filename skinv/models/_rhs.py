"""The user's right-hand side: calling it, and finding out how it behaves."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from skinv._core.model.failures import BUGS
from skinv._core.model.reduction_guard import ReductionGuard
from skinv._core.model.signature import (
    LARGEST_GUESSED_VECTOR,
    arguments_of,
    has_numeric_default,
)
from skinv._core.typing import Array
from skinv._core.warnings import silenced, warn

# It takes times, states and parameters, and writes dy/dt to its last argument.
Rates = Callable[[Array, Array, Array, Array], None]

NAMES_OF_TIME = ("t", "time", "times", "Time")
_ODEINT_ORDER = "rhs takes the time second, as for odeint. Write rhs(t, y, ...)."
_NAMED = "ODE needs named arguments, as in rhs(t, y, k1, k2) and observe(y, scale)."

# The scan for pulses takes this many times, or up to twice as many.
_SCANNED = 2048
# The stages of a step lie at most a third of it apart.
SAMPLES_IN_A_STEP = 3
_LEAST_STEPS = 25
# Samples that keep this share of the rises and falls of rhs have missed no pulse that matters.
_KEPT_VARIATION = 0.98


def parameters_of(function: Callable[..., Any], skipped: int) -> list[inspect.Parameter]:
    """The arguments after the first `skipped`, without options whose default is not a number."""
    arguments = arguments_of(function)
    if len(arguments) < skipped or any(a.kind is a.VAR_POSITIONAL for a in arguments):
        raise ValueError(_NAMED)
    return [
        argument
        for argument in arguments[skipped:]
        if argument.kind <= argument.POSITIONAL_OR_KEYWORD
        and (argument.default is argument.empty or has_numeric_default(argument))
    ]


def generic_states(y0: Array) -> Array:
    """States near y0 that are off zero and all differ, since equal sets would hide any mixing."""
    offset = 0.1 * (np.abs(y0).mean() or 1)
    factors = 1 + 0.1 * np.sin(np.arange(y0.size)).reshape(y0.shape)
    return (y0 + offset) * factors


def with_states_at_least_zero(rates: Rates) -> Rates:
    """A state that runs out may overshoot zero, where a root of it is NaN. It counts as zero."""

    def clipped(t: Array, y: Array, params: Array, out: Array) -> None:
        rates(t, y, params, out)
        failed = np.flatnonzero(np.isnan(out.sum(axis=0)) & (y.min(axis=0) < 0))
        if failed.size:
            again = np.empty((len(y), len(failed)))
            rates(t[failed], np.maximum(y[:, failed], 0), params[:, failed], again)
            out[:, failed] = again

    return clipped


@dataclass
class RightHandSide:
    """States have shape (n_equations, n_sets), and parameters (n_arguments, n_sets)."""

    function: Callable[..., Any]

    def together(self, t: Any, y: Array, params: Array, out: Array) -> None:
        """Write dy/dt for all sets to `out`, from one call."""
        rates = self.function(t, y, *params)
        if isinstance(rates, np.ndarray) and (len(out) == 1 or rates.shape == out.shape):
            out[:] = rates.reshape(len(out), -1)
            return
        if len(rates) != len(out):
            raise ValueError(f"rhs returned {len(rates)} rate(s), but y0 has {len(out)} entries.")
        for index, rate in enumerate(rates):
            out[index] = rate

    def one_by_one(self, t: Array, y: Array, params: Array, out: Array) -> None:
        """Write dy/dt to `out` from a call for each set; NaN where its arithmetic fails."""
        for index, given in enumerate(zip(t, y.T.copy(), *params)):
            try:
                rates = self.function(*given)
            except Exception as error:
                if isinstance(error, IndexError):
                    error.add_note(f"y0 has {len(out)} entries. Give it one for each equation.")
                if isinstance(error, BUGS) or not isinstance(error, ArithmeticError | ValueError):
                    raise
                out[:, index] = np.nan
                continue
            rates = np.asarray(rates).ravel()
            if len(rates) != len(out):
                raise ValueError(
                    f"rhs returned {len(rates)} rate(s), but y0 has {len(out)} entries."
                )
            out[:, index] = rates

    def takes_arrays(self, t: Array, y: Array, params: Array) -> bool:
        """Whether a few sets give the same together as alone, and y is left unchanged."""
        # With as many sets as equations, a wrong axis could go unnoticed.
        n_tried = 4 if len(y) == 3 else 3
        some = np.linspace(0, y.shape[1] - 1, n_tried).astype(int)
        t, y, params = t[some], generic_states(y[:, some]), params[:, some]
        alone, together = np.empty((2, *y.shape))
        self.one_by_one(t, y, params, alone)
        given = y.copy()
        try:
            self.together(t, given.view(ReductionGuard), params.view(ReductionGuard), together)
        except Exception:
            return False
        if not np.isfinite(alone).any() or not np.array_equal(given, y, equal_nan=True):
            return False
        largest = np.nan_to_num(np.abs(alone), posinf=0).max(axis=0)
        same = np.isclose(together, alone, rtol=1e-12, atol=1e-12 * largest, equal_nan=True)
        return bool(same.all())

    def takes_floats(self, t: float, y: Array, params: Array) -> bool:
        """Whether one set gives the same as a list of Python's floats, which is much quicker."""
        y = generic_states(y)
        try:
            rates = self.function(t, y.tolist(), *params.tolist())
            expected = self.function(t, y, *params)
            return isinstance(rates, list | tuple) and np.array_equal(rates, expected)
        except Exception:
            return False

    def runs_with(self, *arguments: Any) -> bool:
        """Whether it gives numbers. An `object()` among the arguments shows if that one is used."""
        try:
            with silenced(), np.errstate(all="ignore"):
                rates = self.function(*arguments)
            for rate in rates if isinstance(rates, list | tuple) else [rates]:
                np.asarray(rate, dtype=float)
        except Exception:
            return False
        return True

    def check_form(self, n_equations: int) -> None:
        """Name the two forms from other libraries that would fail obscurely, or be wrong."""
        params = list(1 + 0.1 * np.arange(len(parameters_of(self.function, 2))))
        first, second = (argument.name for argument in arguments_of(self.function)[:2])
        if second == "t" or (second in NAMES_OF_TIME and first not in NAMES_OF_TIME):
            raise ValueError(_ODEINT_ORDER)
        t, y = np.float64(0.7), generic_states(np.ones(n_equations))
        is_in_order = first in NAMES_OF_TIME or second == "y"
        if self.runs_with(t, y.copy(), *params):
            uses_first = not self.runs_with(object(), y.copy(), *params)
            if not is_in_order and uses_first and self.runs_with(t, object(), *params):
                warn(
                    f"rhs gets the time as {first!r} and the state as {second!r}, which it does "
                    "not use. If it is written for odeint, swap the two; else name them t and y."
                )
            return
        if not is_in_order and self.runs_with(y.copy(), t, *params):
            raise ValueError(_ODEINT_ORDER)
        may_take_vector = len(params) == 1 and self._fails_on_a_number(t, y, params[0])
        lengths = range(1, LARGEST_GUESSED_VECTOR)
        if may_take_vector and any(self.runs_with(t, y.copy(), np.ones(n)) for n in lengths):
            raise ValueError(f"rhs takes its parameters as one vector. {_NAMED}")

    def _fails_on_a_number(self, t: Any, y: Array, parameter: Any) -> bool:
        try:
            with np.errstate(all="ignore"):
                self.function(t, y.copy(), parameter)
        except Exception as error:
            return isinstance(error, TypeError | IndexError)
        return False

    def longest_step(
        self, start: float, span: float, y0: Array, params: Array, scan: bool
    ) -> float:
        """One whose stages pass over no pulse. `y0` and `params` are those of one set."""
        if not span or self.runs_with(object(), y0.copy(), *params):
            return np.inf
        longest = span / _LEAST_STEPS
        if not scan:
            return longest
        # Pulses tend to begin at round times, and a power of two as the spacing meets those.
        spacing = 2 ** np.floor(np.log2(span / _SCANNED))
        t = start + spacing * (np.arange(span // spacing) + 1e-6)
        rates = self._along(t, generic_states(y0), params)
        stride = int(longest / SAMPLES_IN_A_STEP / spacing)
        if _keeps_variation(rates, stride):
            return longest
        while not _keeps_variation(rates, stride):
            stride //= 2
        if stride == 1:
            warn(
                f"rhs has a pulse that lasts under {2 * spacing:.2g}, and so may be stepped over. "
                "Give the times of its jumps as breaks, or pass a max_step."
            )
        return float(SAMPLES_IN_A_STEP * stride * spacing)

    def _along(self, t: Array, y: Array, params: Array) -> Array:
        """dy/dt at one state and many times, for the equations in which it varies."""
        states, sets = (np.repeat(part[:, None], len(t), axis=1) for part in (y, params))
        rates = np.empty(states.shape)
        is_done = False
        if self.takes_arrays(t, states, sets):
            with suppress(Exception):
                self.together(t, states, sets, rates)
                is_done = True
        if not is_done:
            self.one_by_one(t, states, sets, rates)
        spread = np.ptp(rates, axis=1)
        return rates[(spread > 1e-9 * np.abs(rates[:, 0])) & (spread < np.inf)]


def _keeps_variation(rates: Array, stride: int) -> bool:
    """Whether every `stride`-th value, from any offset, shows the rises and falls of all."""
    if stride == 1 or not len(rates):
        return True
    # Both ends are always seen.
    padded = np.pad(rates, ((0, 0), (stride, stride + -rates.shape[1] % stride)), "edge")
    sampled = np.abs(np.diff(padded.reshape(len(rates), -1, stride), axis=1)).sum(axis=1)
    whole = np.abs(np.diff(rates, axis=1)).sum(axis=1)
    return bool((sampled.min(axis=1) >= _KEPT_VARIATION * whole).all())
