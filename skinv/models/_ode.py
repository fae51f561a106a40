"""A model that is the solution of differential equations."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Integral, Real
from types import MappingProxyType
from typing import Any

import numpy as np

from skinv._core.arguments import check_number
from skinv._core.data.arrays import as_masked, as_numbers, check_finite
from skinv._core.data.labels import encode
from skinv._core.data.tables import as_columns, column_names, select_columns, split_off_column
from skinv._core.model.patience import is_exploring
from skinv._core.model.signature import arguments_of, has_numeric_default
from skinv._core.typing import Array

from ._base import Model
from ._integration import FEW_RUNS, integrate
from ._rhs import NAMES_OF_TIME, RightHandSide, parameters_of
from ._runs import SHARE_OF_LARGEST, TINY, Accuracy, Course
from ._schedule import Schedule

# The relative error of a step: far below the noise of data, and small enough for differences.
_RTOL = 1e-7
# The relative noise in a solution: rounding if rhs is smooth, and else the integrator's tolerance.
_SMOOTH_NOISE = 1e-13
# A state that has fallen below this share of its peak is first held to an absolute error, which
# saves the steps that a fast transient would take. If the output then rests on it, a second pass
# follows it to the second share.
_SHARE_OF_PEAK = 1e-4
_LEAST_SHARE_OF_PEAK = 1e-200
# The second pass runs if the absolute errors could be this many times `rtol` of the output.
_MOST_LOSS = 100
# The slowest run holds up a whole batch, so a search for a start gives up on one much sooner.
_MOST_STEPS = 20_000
_MOST_STEPS_REFINING = 2000
_MOST_STEPS_EXPLORING = 100
_RTOL_EXPLORING = 1e-5


def _is_initial_value(entry: Any) -> bool:
    if isinstance(entry, str):
        return entry.isidentifier()
    return isinstance(entry, Real) and math.isfinite(entry)


class ODE(Model):
    """The solution of ``dy/dt = rhs(t, y, ...)`` at the times x, or at the rows of a long table.

    Many parameter sets and experiments are integrated at once, each with its own steps, and each
    state to about seven digits. A stiff system moves to an implicit method by itself, and one that
    blows up gives NaN. If `rhs` cannot take arrays, as with an ``if``, it is called for one set at
    a time.

    Parameters
    ----------
    rhs : callable
        ``rhs(t, y, k1, k2, ...)``, as for ``scipy.integrate.solve_ivp``.
    y0 : sequence of float or str
        The state at `t0`. A name makes an entry a parameter, or takes it from one of `inputs`.
    observe : int, list of int or callable, optional
        What is measured: one state, several, or ``observe(y)``. That function may take ``t`` first,
        and parameters or inputs by name last. By default all states, with a column for each.
    t0 : float, default=0
        The time of `y0`. No x may be earlier.
    max_step : float, optional
        The longest step. A pulse in `rhs` that is shorter than a third of it can be missed. By
        default `rhs` is scanned for pulses, if it uses t.
    time : str, optional
        The column of times, where X is a table. By default the one named like the first argument
        of `rhs`.
    by : str, optional
        A column of labels. Each label is an experiment of its own, from `t0`.
    inputs : list of str, optional
        Columns that `rhs`, `observe` and `y0` may name. A value holds from its row's time until
        the next row's. The first also holds from `t0`.
    doses : dict, optional
        ``{column: state}``. The column's amounts are added to the state with that index, at their
        row's time and after that time is observed. NaN is no dose.
    breaks : sequence of float, optional
        Times at which `rhs` jumps. The integration restarts there.
    rtol : float, default=1e-7
        The relative error allowed in a step.
    atol : float or array-like, optional
        An absolute error that is allowed besides, for all states or for each. By default each
        state keeps its relative accuracy, however small it is or becomes.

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

    # These defaults serve models that were saved before they had the arguments.
    time: str | None = None
    by: str | None = None
    inputs: Sequence[str] = ()
    doses: Mapping[str, int] = MappingProxyType({})
    breaks: Sequence[float] = ()
    rtol = _RTOL
    atol: Any = None

    def __init__(
        self,
        rhs: Callable[..., Any],
        y0: Any,
        observe: Any = None,
        t0: float = 0,
        max_step: float | None = None,
        *,
        time: str | None = None,
        by: str | None = None,
        inputs: Sequence[str] | None = None,
        doses: Mapping[str, int] | None = None,
        breaks: Any = None,
        rtol: float | None = None,
        atol: Any = None,
    ):
        self.rhs = rhs
        self.observe = observe
        self.prefix = ""
        self.y0 = [y0] if isinstance(y0, str | Real) else list(y0)
        self.t0 = check_number("t0", t0, -np.inf)
        self.max_step = None if max_step is None else check_number("max_step", max_step)
        self.time = time
        self.by = by
        self.inputs = [inputs] if isinstance(inputs, str) else list(inputs or ())
        if not isinstance(doses or {}, Mapping):
            raise ValueError(f"doses must be a dict such as {{'amount': 0}}; got {doses!r}.")
        self.doses = dict(doses or {})
        self.breaks = [] if breaks is None else as_numbers("breaks", breaks).ravel().tolist()
        self.rtol = _RTOL if rtol is None else check_number("rtol", rtol)
        self.atol = None if atol is None else as_numbers("atol", atol).tolist()
        self._check_arguments()
        RightHandSide(rhs).check_form(len(self.y0))

        initial = [entry for entry in self.y0 if isinstance(entry, str)]
        self._observed_names = [argument.name for argument in self._observed]
        named = dict.fromkeys([*self._rate_names, *initial, *self._observed_names])
        if unused := [name for name in self.inputs if name not in named]:
            raise ValueError(
                f"The input {unused[0]!r} is named by none of rhs, observe and y0, which take "
                f"{', '.join(named)}. Name an argument exactly like its column."
            )
        self._names = [name for name in named if name not in self.inputs]

    def _check_arguments(self) -> None:
        size = len(self.y0)
        if not size or not all(map(_is_initial_value, self.y0)):
            raise ValueError(
                f"y0 needs a finite number or a name for each equation; got {self.y0!r}."
            )
        if not callable(self.observe) and self.observe is not None:
            indices = np.ravel(self.observe)
            if indices.dtype.kind not in "iu" or ((indices < -size) | (indices >= size)).any():
                raise ValueError(
                    f"observe must be a function, or indices below {size}; got {self.observe!r}."
                )
        if not all(isinstance(k, Integral) and -size <= k < size for k in self.doses.values()):
            raise ValueError(f"doses must map columns to indices below {size}; got {self.doses}.")
        columns = self._columns
        if not all(isinstance(name, str) for name in columns) or len(set(columns)) < len(columns):
            raise ValueError(
                f"time, by, inputs and doses must name distinct columns; got {columns}. To use a "
                "column twice, copy it under another name."
            )
        check_finite("breaks", np.array(self.breaks), remedy="Leave that one out.")
        if not 1e-13 <= self.rtol < 1:
            raise ValueError(f"rtol must be at least 1e-13 and below 1; got {self.rtol:g}.")
        atol = np.array(0.0 if self.atol is None else self.atol)
        if atol.shape not in ((), (size,)) or not (np.isfinite(atol) & (atol >= 0)).all():
            raise ValueError(f"atol must be one number or {size}, none negative; got {self.atol}.")

    @property
    def _is_smooth(self) -> bool:
        """An rhs can jump by using t, or by an `if`, which fails on the arrays of two sets."""
        y = np.ones((len(self.y0), 2))
        params = np.ones((len(self._rate_names), 2))
        return RightHandSide(self.rhs).runs_with(object(), y, *params)

    @property
    def _precision(self) -> float:
        """Jumps in rhs make steps fail at random, and so turn the method's error into noise."""
        return _SMOOTH_NOISE if self._is_smooth else self.rtol

    @property
    def _rate_names(self) -> list[str]:
        return [argument.name for argument in parameters_of(self.rhs, 2)]

    @property
    def _observes_time(self) -> bool:
        return [argument.name for argument in arguments_of(self.observe)[:1]] == ["t"]

    @property
    def _observed(self) -> list[inspect.Parameter]:
        if not callable(self.observe):
            return []
        return parameters_of(self.observe, 2 if self._observes_time else 1)

    @property
    def _defaults(self) -> dict[str, float]:
        arguments = [*parameters_of(self.rhs, 2), *self._observed]
        return {a.name: a.default for a in arguments if has_numeric_default(a)}

    def _arguments(self) -> list[str]:
        arguments = [getattr(self.rhs, "__name__", "rhs"), repr(self.y0)]
        if self.observe is not None:
            arguments.append(f"observe={getattr(self.observe, '__name__', self.observe)}")
        if self.t0:
            arguments.append(f"t0={self.t0:g}")
        for name in ("max_step", "time", "by", "inputs", "doses", "breaks", "rtol", "atol"):
            if (value := getattr(self, name)) and value != getattr(ODE, name, None):
                arguments.append(f"{name}={value!r}")
        return arguments

    # The long table.

    @property
    def _columns(self) -> list[str]:
        """Those that it needs, in the order in which it takes them; none for plain times."""
        others = [*([] if self.by is None else [self.by]), *self.inputs, *self.doses]
        if self.time is None and not others:
            return []
        return [arguments_of(self.rhs)[0].name if self.time is None else self.time, *others]

    def _columns_among(self, names: Sequence[str]) -> list[str]:
        """Those to take from a table with these names."""
        if self._columns or len(names) < 2:
            return self._columns
        likely = (arguments_of(self.rhs)[0].name, *NAMES_OF_TIME)
        return [name for name in likely if name in names][:1]

    def _read_table(self, X: Any) -> Array:
        """Its columns as numbers. A row cannot be left out, since it may give a dose."""
        names = self._columns
        table = select_columns(X, names, names)
        table = as_columns(table[:, None] if len(table.shape) == 1 else table)
        columns = []
        for place, name in enumerate(names):
            values = split_off_column(table, place)[0]
            label = f"Column {name!r} of X"
            if name == self.by:
                codes = encode(values)[1]
                values = np.where(codes < 0, np.nan, codes)
            column = np.ma.filled(as_masked(label, values), np.nan)
            if name in self.doses:
                column = np.where(np.isnan(column), 0, column)
            check_finite(label, column, remedy="An ODE needs it in every row, so fill it in.")
            columns.append(column)
        return np.column_stack(columns)

    # The solution.

    def _evaluate(self, x: Any, *values: Any) -> Any:
        if column_names(x) and (names := self._columns_among(column_names(x))):
            x = self._read_table(x) if self._columns else select_columns(x, names, names)
            x = np.asarray(x, dtype=float)[:, 0] if len(names) == 1 else x
        x = np.asarray(x, dtype=float)
        width = len(self._columns) or 1
        if x.ndim > 1 if width == 1 else x.shape[1:] != (width,):
            wanted = "one column of times" if width == 1 else f"the columns {self._columns}"
            raise ValueError(
                f"This ODE takes {wanted}; got x of shape {x.shape}. Pass a DataFrame, and name "
                "its columns in time, by, inputs and doses."
            )
        table = x.reshape(-1, width)
        sets_shape = np.broadcast_shapes(*map(np.shape, values))
        whole = np.broadcast_shapes(sets_shape, x.shape[:1])
        # The last axis is that of the rows. Parameters that vary along it give each its own set.
        shares_rows = sets_shape[-1:] in ((), (1,)) or x.ndim == 0
        sets = np.empty((len(values), *(sets_shape if shares_rows else whole)))
        for index, value in enumerate(values):
            sets[index] = value
        sets = sets.reshape(len(values), math.prod(sets.shape[1:]))
        if shares_rows:
            found = self._solve(table, np.zeros(len(table), int), sets[:, :, None])
        elif width == 1:
            # Neighbouring rows with equal parameters are integrated once.
            is_new = np.r_[True, (sets[:, 1:] != sets[:, :-1]).any(axis=0)]
            times = np.broadcast_to(x, whole).reshape(-1, 1)
            found = self._solve(times, np.cumsum(is_new) - 1, sets[:, None, is_new])
        else:
            raise ValueError(
                "The rows of a table share their parameters. Make what varies one of the inputs."
            )
        return found.reshape(whole + found.shape[2:])

    def _for_groups(self, tables: Array, params: Array) -> Array:
        """The output for each table, with its own column of parameters, as one long table."""
        n_groups, n_rows, width = tables.shape
        group = np.arange(n_groups).repeat(n_rows)
        return self._solve(tables.reshape(-1, width), group, params[:, None])[0]

    def _solve(self, table: Array, group: Array, params: Array) -> Array:
        """The output, of shape (n_sets, n_rows) and any responses.

        `params` has shape (n_params, n_sets, n_groups), and `group` numbers each row's from 0.
        """
        t = table[:, 0]
        if (t < self.t0).any():
            raise ValueError(
                f"The ODE starts at t0={self.t0:g}, but x goes back to {t.min():g}. Pass an "
                f"earlier t0."
            )
        experiment, group_of_experiment = group, np.arange(params.shape[2])
        if self.by is not None:
            pairs, experiment = np.unique(group + 1j * table[:, 1], return_inverse=True)
            group_of_experiment = pairs.real.astype(int)
        inputs, doses = np.split(table.T[1 + (self.by is not None) :], [len(self.inputs)])
        schedule = Schedule.of(self.t0, t, experiment, inputs, doses, np.array(self.breaks))

        def measure(states: Array) -> Array:
            by_name = dict(zip(self._names, params)) if self._observed_names else {}
            named = [
                by_name[name][:, group] if name in by_name else inputs[self.inputs.index(name)]
                for name in self._observed_names
            ]
            return self._measure(t, states, named)

        at_start = dict(zip(self._names, params[:, :, group_of_experiment]))
        at_start |= dict(zip(self.inputs, schedule.inputs[:, schedule.first]))
        shape = (params.shape[1], len(schedule.first))
        y0, rates = (_stacked(entries, at_start, shape) for entries in (self.y0, self._rate_names))
        with np.errstate(all="ignore"):
            return self._integrated(schedule, experiment, y0, rates, measure)

    def _integrated(
        self,
        schedule: Schedule,
        experiment: Array,
        y0: Array,
        params: Array,
        measure: Callable[[Array], Array],
    ) -> Array:
        """The measured output, from a second pass for runs whose small states need one."""
        count = y0.shape[1]
        n_sets = count // len(schedule.first)
        run_of_row = np.arange(count).reshape(n_sets, -1)[:, experiment]

        def at_rows(course: Course) -> Array:
            return course.out.reshape(len(course.out), n_sets, -1).take(schedule.knot_of_row, 2)

        accuracy = self._accuracy(schedule, y0[:, 0], params[:, 0])
        onset = np.where(y0 == 0, np.nan, 0.0) if self.atol is None else np.zeros(y0.shape)
        course = self._run(schedule, accuracy, np.arange(count), y0, params, onset)
        states = at_rows(course)
        found = measure(states)
        if self.atol is not None or is_exploring.get():
            return found

        # A state that grew from zero may have stayed too small for its error to be controlled.
        peak = course.peak
        too_small = _MOST_LOSS * peak < SHARE_OF_LARGEST * peak.max(axis=0) / _SHARE_OF_PEAK
        is_doubtful = (too_small & (peak > 0) & (y0 == 0)).any(axis=0)
        floor = _SHARE_OF_PEAK * peak[course.shown]
        if (_MOST_LOSS * np.abs(states) < floor.max(axis=1)[:, None, None]).any():
            slack = self.rtol * floor[:, run_of_row] * (states != 0)
            change = np.abs(measure(states + slack) - found)
            is_lost = ~(change <= _MOST_LOSS * self.rtol * np.abs(found))
            is_lost = is_lost.reshape(*run_of_row.shape, -1).any(axis=2)
            if (is_lost := is_lost & np.isfinite(states).all(axis=0)).any():
                is_doubtful[run_of_row[is_lost]] = True
                accuracy = accuracy._replace(share_of_peak=_LEAST_SHARE_OF_PEAK)
        if not is_doubtful.any():
            return found
        most_steps = accuracy.most_steps - _MOST_STEPS + _MOST_STEPS_REFINING
        accuracy = accuracy._replace(most_steps=most_steps)
        chosen = np.flatnonzero(is_doubtful)
        finer = at_rows(self._run(schedule, accuracy, chosen, y0, params, _SHARE_OF_PEAK * peak))
        # Where it fails, as for a state that is only rounding error, the first pass stands.
        return measure(np.where(np.isfinite(finer), finer, states))

    def _accuracy(self, schedule: Schedule, y0: Array, params: Array) -> Accuracy:
        span = schedule.times.max() - self.t0
        rhs = RightHandSide(self.rhs)
        longest = self.max_step or rhs.longest_step(self.t0, span, y0, params, not self.breaks)
        n_knots = int((schedule.last - schedule.first).max())
        rtol, most = self.rtol, _MOST_STEPS
        if is_exploring.get():
            rtol, most = max(rtol, _RTOL_EXPLORING), _MOST_STEPS_EXPLORING
        # The steps that knots and the limit on their length force come on top.
        most += 2 * n_knots + int(3 * span / longest)
        if self.atol is None:
            return Accuracy(rtol, TINY, _SHARE_OF_PEAK, longest, most)
        return Accuracy(rtol, np.reshape(self.atol, (-1, 1)) + TINY, 0.0, longest, most)

    def _run(
        self,
        schedule: Schedule,
        accuracy: Accuracy,
        chosen: Array,
        y0: Array,
        params: Array,
        onset: Array,
    ) -> Course:
        """Integrate the chosen runs, with one call of rhs for all if it allows that."""
        count = y0.shape[1]
        everything = self.observe is None or callable(self.observe)
        shown = np.arange(len(y0)) if everything else np.ravel(self.observe)
        names = self._rate_names
        rhs = RightHandSide(self.rhs)
        course = Course(
            rhs.one_by_one,
            schedule,
            accuracy,
            shown,
            dosed=np.array(list(self.doses.values()), int),
            input_of={names.index(name): k for k, name in enumerate(self.inputs) if name in names},
            out=np.full((len(shown), count // len(schedule.first) * len(schedule.times)), np.nan),
            peak=np.zeros(y0.shape),
        )
        is_smooth = self._is_smooth
        t = np.linspace(self.t0, schedule.times.max(), count)
        if len(chosen) > (1 if is_smooth else FEW_RUNS) and rhs.takes_arrays(t, y0, params):
            # One run can raise for all. Then they are taken one by one.
            with suppress(Exception):
                integrate(replace(course, rates=rhs.together), self.rhs, chosen, y0, params, onset)
                return course
        # Differences of our method's results are smoother, unless rhs makes them rough anyway.
        integrate(course, self.rhs, chosen, y0, params, onset, lsoda_first=not is_smooth)
        return course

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

        # One call serves all points, if it agrees with plain calls at some. The extremes of the
        # result are among those, since a zero or a NaN agrees whatever it is divided by.
        last = at(-1)
        try:
            values = at(slice(None)).T.reshape(len(t), *last.shape)
            sizes = np.nan_to_num(np.abs(values), posinf=0).reshape(len(t), -1)
            agrees = all(
                np.allclose(values[index], at(index), rtol=1e-12, atol=0, equal_nan=True)
                for index in {len(t) // 2, len(t) - 1, *sizes.argmax(axis=0).tolist()}
            )
        except Exception:
            agrees = False
        if not agrees:
            values = np.array([at(index) for index in range(len(t))])
        return values.reshape(shape if last.size == 1 else shape + last.shape)


def _stacked(entries: Sequence[Any], by_name: Mapping[str, Array], shape: tuple[int, int]) -> Array:
    """A row for each number or name, and a column for each set and experiment."""
    out = np.empty((len(entries), *shape))
    for row, entry in zip(out, entries):
        row[:] = by_name[entry] if isinstance(entry, str) else entry
    return out.reshape(len(entries), math.prod(shape))
