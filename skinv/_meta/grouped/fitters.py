"""The groups of a long table, each with its own fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from skinv._core.data.arrays import flatten
from skinv._core.data.labels import Groups
from skinv._core.data.tables import take_rows
from skinv._core.many.clones import CloneFitter, fit_inner, row_of
from skinv._core.many.protocol import DataSets, Errors, FitCall, Fits, Fitter, flat_sets
from skinv._core.typing import Array
from skinv._core.warnings import Notice
from skinv._nonlinear.many.engine import (
    FEW_SETS,
    LOOPED_SETS_PER_TASK,
    VALUES_PER_TASK,
    EngineFitter,
    found_alone,
    refit_alone,
)
from skinv._nonlinear.starts.borrowing import borrowed_starts

from .problem import GroupedProblem
from .shared_fit import SharedFit

# Single fits are slow, so only this many doubtful groups of a task get one.
_MOST_REFITTED = 60
# A resample of a table is many fits, so for a looped model a few make a task.
_LOOPED_TABLES_PER_TASK = 4


def call_of_rows(call: FitCall, rows: Array) -> FitCall:
    """The call for these rows alone. A covariance matrix loses its other columns too."""
    count = call.X.shape[0]
    arguments = {}
    for name, value in call.arguments.items():
        is_square = count > 1 and np.shape(value) == (count, count)
        if name == "sigma" and is_square and np.shape(value) != np.shape(call.y):
            arguments[name] = np.asanyarray(value)[np.ix_(rows, rows)]
        else:
            arguments[name] = take_rows(value, rows, count)
    return FitCall(take_rows(call.X, rows, count), take_rows(call.y, rows, count), arguments)


@dataclass
class GroupCloneFitter(CloneFitter):
    """With `keeps`, the fitted clones come back too."""

    groups: Groups | None = None
    keeps: bool = False

    def _fit(self, sets: DataSets, index: int, errors: Errors) -> Fits:
        assert self.groups is not None and sets.group is not None
        fit = fit_inner(
            self._clone_for(sets, index),
            call_of_rows(self.base, self.groups.rows(sets.group[index])),
        )
        fits = row_of(fit, errors)
        fits.estimators = {0: fit} if self.keeps else {}
        return fits


@dataclass
class GroupFitter:
    """All groups together. `engine` is that of one group, and `alone` makes single fits."""

    engine: EngineFitter
    table: GroupedProblem
    alone: GroupCloneFitter

    @property
    def names(self) -> list[str]:
        return self.engine.names

    @property
    def width(self) -> int:
        return self.engine.width

    @property
    def sets_per_task(self) -> int:
        values = flatten(self.table.data.y).size / self.table.groups.count
        return int(VALUES_PER_TASK / values) + 1 if self.table.together else LOOPED_SETS_PER_TASK

    def sample(self, fit_one: Callable[[Fitter], Array]) -> Array:
        return self.engine.sample(fit_one)

    def expect(self, count: int) -> bool:
        return self.engine.expect(count)

    def given_starts(self, chosen: Array) -> Array:
        if not callable(self.engine.statement.p0):
            return self.engine.problem.start.repeat(len(chosen), axis=1)
        return self.engine.users_starts(map(self.table.data_of, chosen))

    def __call__(self, sets: DataSets, errors: Errors) -> Fits:
        assert sets.group is not None
        engine = self.engine
        table = self.table
        searches = engine.searches and not callable(engine.statement.p0)
        # Groups can borrow starts from a few single fits, if they are many and can be batched.
        can_borrow = searches and table.groups.count > 2 * FEW_SETS and table.together
        if searches and not (can_borrow and engine.searches_together):
            return self.alone(sets, errors)
        fits = Fits.failed(len(sets), self.width)
        for places in table.groups.buckets(sets.group):
            bucket = table.bucket(sets.group[places])
            start = self.given_starts(sets.group[places])
            if searches:
                alone = partial(found_alone, self.alone, sets.take(places))
                start = borrowed_starts(
                    bucket.problem, bucket.objective, start, alone, engine.problem.data.X
                )
            fits.put(places, engine.solve(bucket.problem, bucket.objective(), start, errors))
        if searches:
            doubtful = [row for row in fits.reasons if fits.dof[row] != 0]
            refit_alone(fits, self.alone, sets, errors, doubtful[:_MOST_REFITTED])
        return fits


@dataclass
class TableRefitter:
    """Resamples of a whole table, from the groups' solutions. A row of results has all groups."""

    engine: EngineFitter
    table: GroupedProblem
    params: Array
    sound: Array  # a resample fails only by these groups
    labels: Array
    shared: Array | None

    @property
    def names(self) -> list[str]:
        return [f"{name}[{label}]" for label in self.labels for name in self.engine.names]

    @property
    def width(self) -> int:
        return self.params.size

    @property
    def sets_per_task(self) -> int:
        if not self.table.together:
            return _LOOPED_TABLES_PER_TASK
        return max(VALUES_PER_TASK // flatten(self.table.data.y).size, 1)

    def sample(self, fit_one: Callable[[Fitter], Array]) -> Array:
        return self.engine.sample(fit_one)

    def expect(self, count: int) -> bool:
        return self.engine.expect(count * len(self.params))

    def __call__(self, sets: DataSets, errors: Errors) -> Fits:
        return self._by_resample(self._fit_groups(sets, errors), len(sets))

    def _fit_groups(self, sets: DataSets, errors: Errors) -> Fits:
        """A row for each group of each resample."""
        y = None if sets.y is None else flat_sets(sets.y)[0]
        chosen = np.flatnonzero(np.isfinite(self.params).all(axis=1))
        start = self.engine.problem.space.to_theta(self.params.T)
        if self.shared is not None:
            joint = SharedFit(self.engine.settings, self.table, self.shared, chosen, y, sets.counts)
            return joint.run([start], errors)
        n_groups = len(self.params)
        first_rows = n_groups * np.arange(len(sets))[:, None]
        each = Fits.failed(len(sets) * n_groups, self.engine.width)
        for places in self.table.groups.buckets(chosen):
            groups = chosen[places]
            bucket = self.table.bucket(groups, y, sets.counts)
            starts = np.tile(start[:, groups], len(sets))
            found = self.engine.solve(bucket.problem, bucket.objective(), starts, errors)
            each.put((first_rows + groups).ravel(), found)
        return each

    def _by_resample(self, each: Fits, count: int) -> Fits:
        """Join the groups of each of `count` resamples into one row."""
        n_groups = len(self.params)
        fits = Fits.failed(count, self.width)
        fits.evaluation = each.evaluation
        fits.params = each.params.reshape(count, -1)
        fits.stderr = each.stderr.reshape(count, -1)
        if each.covariance is not None:
            fits.optional["covariance"] = np.array(
                [linalg.block_diag(*blocks) for blocks in np.split(each.covariance, count)]
            )
        failed = (~each.converged | each.degenerate).reshape(count, n_groups) & self.sound
        fits.converged = ~np.asarray(failed.any(axis=1))
        for row, group in np.argwhere(failed).tolist():
            why = each.reasons[row * n_groups + group].message
            fits.reasons.setdefault(row, Notice(f"Group {self.labels[group]}: {why}"))
        return fits
