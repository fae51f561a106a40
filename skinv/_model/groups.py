"""One model at the rows of many groups, each with its own x."""

from contextlib import suppress

import numpy as np

from .._data.flat import flatten
from .._parallel import split
from .._trace.program import PointLayout
from .._trace.recording import Trace
from .._typing import Array
from .._warnings import silenced
from .calling import Caller
from .forward import CHUNK_VALUES, ForwardModel
from .tracer import Recorded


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
    rng, middle = np.random.default_rng(0), np.argsort(X[:, 0])[len(X) // 3 :][: len(X) // 3 + 1]
    for rows in (rng.permutation(np.tile(np.arange(len(X)), 2)), middle, np.argsort(X[:, 0])[:1]):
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
        self._X, self._rows, self._real = X, rows, real
        self._padded = X[rows] if together else None
        self.layout = "rows" if together else "loop"
        self.tracer.compiles = like.tracer.compiles

    def __call__(self, params: Array, sets: Array | None = None) -> Array:
        count = params.shape[1]
        sets = np.arange(count) % len(self._rows) if sets is None else sets
        self.n_evaluations += count
        if self._padded is not None and self.vectorized:
            with suppress(Exception):
                out, length = np.empty((count, self.size)), self.shape[0]
                for part in split(count, CHUNK_VALUES // self.size):
                    X = self._padded.take(sets[part], 0).reshape(-1, self._X.shape[1])
                    out[part] = by_row(self, X, params[:, part].repeat(length, 1)).reshape(
                        -1, self.size
                    )
                return out
        return self._group_by_group(params, sets)

    def _group_by_group(self, params: Array, sets: Array) -> Array:
        out = np.empty((len(sets), self.shape[0], self.size // self.shape[0]))
        for column, group in enumerate(sets):
            rows = self._rows[group, self._real[group]]
            order = np.argsort(rows)
            model = ForwardModel(self.function, self._X[rows[order]], self.convention, False)
            out[column, order] = model(params[:, [column]]).reshape(len(rows), -1)
            self.n_failures, self.failures = (
                self.n_failures + model.n_failures,
                self.failures | model.failures,
            )
            out[column, len(rows) :] = out[column, len(rows) - 1]
        return out.reshape(len(sets), -1)

    def record(self, params: Array) -> Recorded | None:
        if self._padded is None:
            return None
        X = self._padded.reshape(-1, self._X.shape[1])
        trace = Trace.record(Caller(self.function, X, self.convention), len(params), len(X))
        return (trace, PointLayout(len(self._rows))) if trace else None

    def plain_for(self, params: Array) -> tuple[Array, Array | None]:
        groups = np.linspace(0, len(self._rows) - 1, params.shape[1]).astype(int)
        return self._group_by_group(params, groups), groups

    def _stop_batching(self) -> None:
        self.layout = "loop"

    def confirm(self, params: Array) -> bool:
        chosen = np.unique(np.linspace(0, params.shape[1] - 1, 8).astype(int))
        return not self.vectorized or self.integrates or self._holds_at(params[:, chosen])
