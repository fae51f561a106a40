"""One model at the rows of many groups, each with its own x."""

from contextlib import suppress

import numpy as np

from skinv._core.data.arrays import flatten
from skinv._core.model.calling import Caller
from skinv._core.model.forward import ForwardModel, sets_to_confirm
from skinv._core.model.tracer import Recorded
from skinv._core.parallel import split
from skinv._core.trace.program import PointLayout
from skinv._core.trace.recording import Trace, is_elementwise
from skinv._core.typing import Array
from skinv._core.warnings import silenced


def by_row(model: ForwardModel, X: Array, params: Array) -> Array:
    """A row of values for each row of X, which has its own column of `params`, in one call."""
    output = np.asarray(Caller(model.function, X, model.convention)(params))
    return flatten(np.broadcast_to(model.cast(output), (len(X), *model.shape[1:])), 1)


def takes_rows_apart(model: ForwardModel, X: Array, params: Array) -> bool:
    """Whether each row's value depends on that row and its own parameters alone.

    `model` is that of X, and `params` has some columns at which to try.
    """
    if not model.may_batch or model.convention.x_form == "rows":
        return False
    plain = model.plain(params).reshape(params.shape[1], len(X), -1)
    rng = np.random.default_rng(0)
    by_x = np.argsort(X[:, 0])
    third = len(X) // 3
    # A model that sums over x, or reads its order or its ends, changes on one of these.
    shuffled_twice = rng.permutation(np.tile(np.arange(len(X)), 2))
    for rows in (shuffled_twice, by_x[third : 2 * third + 1], by_x[:1]):
        sets = rng.integers(params.shape[1], size=len(rows))
        try:
            with silenced():
                found = by_row(model, X[rows], params[:, sets])
        except Exception:
            return False
        if not model.agree(found.reshape(1, -1), plain[sets, rows].reshape(1, -1)):
            return False
    return bool(np.isfinite(plain).any())


class GroupModel(ForwardModel):
    """`rows` are those of X for each group, padded where not `real`. `sets` names the groups.

    If the model takes rows apart, all groups go into one call. Else each is called with its rows
    whole and in the table's order.
    """

    def __init__(self, like: ForwardModel, X: Array, rows: Array, real: Array, together: bool):
        super().__init__(like.function, X[rows[0]], like.convention, like.may_batch)
        self._X = X
        self._rows = rows
        self._real = real
        self._padded = X[rows] if together else None
        self.layout = "rows" if together else "loop"
        self.tracer.compiles = like.tracer.compiles

    def __call__(self, params: Array, sets: Array | None = None) -> Array:
        count = params.shape[1]
        sets = self._groups_of(count) if sets is None else sets
        self.n_evaluations += count
        if self._padded is not None and self.vectorized:
            # If the call for many groups raises, plain calls tell which group is to blame.
            with suppress(Exception):
                out = np.empty((count, self.size))
                for part in split(count, self._sets_per_call):
                    values = self._in_one_call(self._padded.take(sets[part], 0), params[:, part])
                    out[part] = values.reshape(-1, self.size)
                return out
        return self.plain_for(params, sets)

    def _in_one_call(self, tables: Array, params: Array) -> Array:
        if self.integrates:
            # The padding repeats the latest row, whose dose comes after all that is observed.
            return self.function._for_groups(tables, params)  # type: ignore[attr-defined]
        return by_row(self, tables.reshape(-1, tables.shape[2]), params.repeat(self.shape[0], 1))

    def _groups_of(self, count: int) -> Array:
        return np.arange(count) % len(self._rows)

    def plain_for(self, params: Array, groups: Array | None) -> Array:
        """One call for each set, with the rows of its group alone."""
        assert groups is not None
        rows = self._rows[groups]
        real = self._real[groups]
        count = len(groups)
        order = np.where(real, rows, len(self._X)).argsort(axis=1)
        tables = self._X[np.take_along_axis(rows, order, 1)]
        sizes = real.sum(axis=1)
        out = np.empty((count, self.size))
        for size in np.unique(sizes).tolist():
            model = ForwardModel(self.function, tables[0, :size], self.convention, False)
            for column in np.flatnonzero(sizes == size).tolist():
                model.move_to(tables[column, :size])
                out[column, : model.size] = model.evaluate_one(params[:, column])
            self.n_failures += model.n_failures
            self.failures |= model.failures
        # Back from the table's order to ours, in which the padding repeats the last row.
        slots = np.minimum(np.arange(rows.shape[1]), sizes[:, None] - 1)
        places = np.take_along_axis(order.argsort(axis=1), slots, 1)
        by_slot = out.reshape(*rows.shape, -1)
        return by_slot[np.arange(count)[:, None], places].reshape(count, -1)

    def record(self, params: Array) -> Recorded | None:
        if self._padded is None:
            return None
        X = self._padded.reshape(-1, self._X.shape[1])
        call = Caller(self.function, X, self.convention)
        trace = Trace.record(call, len(params), len(X), self.size // self.shape[0])
        return (trace, PointLayout(len(self._rows))) if trace else None

    def _is_elementwise(self, n_params: int) -> bool:
        """Whether the model runs with symbols for x too. Those allow only elementwise work."""
        convention = self.convention
        n_inputs = self._X.shape[1]
        takes_columns = len(convention.columns) > 1 or convention.x_form == "flat"
        if not takes_columns or convention.vector or convention.keywords:
            return False
        return is_elementwise(self.function, n_inputs + n_params)

    def _stop_batching(self) -> None:
        self.layout = "loop"

    def _sets_to_confirm(self, params: Array) -> Array:
        """Every group, unless the model cannot see a group's rows as a whole.

        What it reads from them may differ in one group alone. They are shuffled, so that like
        neighbours cannot hide it.
        """
        if self._is_elementwise(len(params)):
            return sets_to_confirm(params)
        count = params.shape[1]
        n_groups = len(self._rows)
        every = np.random.default_rng(0).permutation(min(count, n_groups))
        return np.r_[every, n_groups + sets_to_confirm(params[:, n_groups:])]
