"""Reading a long table, and choosing how its groups are fitted."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from skinv._core.data.arrays import as_masked, check_not_empty, with_stand_ins
from skinv._core.data.censoring import with_censoring
from skinv._core.data.containers import bare
from skinv._core.data.dimensions import check_dimensions
from skinv._core.data.labels import Groups, encode
from skinv._core.data.observations import Data, read_data, sigma_in_unit
from skinv._core.data.tables import (
    as_columns,
    column_names,
    may_be_rounded,
    omits_nan,
    own_columns,
    place_of_column,
    split_off_column,
)
from skinv._core.many.protocol import NO_DATA, DataSets, Errors, FitCall, Fits, Fitter
from skinv._core.many.running import fit_many
from skinv._core.model.bounds import mask_of_names
from skinv._core.model.memory import memory_notices
from skinv._core.pipelines import innermost
from skinv._core.progress import Progress
from skinv._core.typing import Array
from skinv._core.warnings import silenced, warn
from skinv._meta.base import affordable_errors, problem_of, set_up
from skinv._meta.inner import fitter_for, fresh_clone
from skinv._nonlinear.estimators.base import Inverter, check_takes_censored
from skinv._nonlinear.many.engine import EngineFitter, read_call
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.inverse import leverage_of
from skinv._nonlinear.results.verdict import stands_out

from .fitters import GroupCloneFitter, GroupFitter, call_of_rows
from .problem import GroupedProblem
from .shared_fit import SharedFit

# These limit work that is done group by group, and so would be slow for a large table.
_MOST_SEARCHED_AGAIN = 50
_MOST_TRIED_FOR_MEMORY = 20
# A new start must cut the misfit of a group to this fraction, to count as another minimum.
_CLEARLY_BETTER = 0.97
_MOST_NAMED = 10


def split_table(X: Any, by: Any, estimator: Any) -> tuple[Array, Any]:
    """The column of labels, and what the model sees: the others, unless it asks for that too."""
    table = as_columns(X)
    check_not_empty("X", table.shape)
    place = place_of_column(table, by, "by")
    labels, others = split_off_column(table, place)
    asked_for = own_columns(vars(innermost(estimator)).get("forward"))
    return labels, table if set(column_names(table)[place : place + 1]) & set(asked_for) else others


def name_groups(labels: Array, chosen: Any) -> str:
    listed = ", ".join(map(repr, labels[chosen][:_MOST_NAMED].tolist()))
    n_more = len(chosen) - _MOST_NAMED
    return f"{listed} and {n_more} more" if n_more > 0 else listed


def _read_labels(column: Array, by: Any, omit: bool) -> tuple[Array, Array]:
    """As `encode`, for labels that are fit to define groups. With `omit`, some may be missing."""
    labels, codes = encode(column)
    if (codes < 0).any() and not omit and not np.ma.is_masked(column):
        raise ValueError(
            f"The column by={by!r} contains NaN or None, first in row {codes.argmin()}. Drop "
            "that row, or give the inner estimator nan_policy='omit'."
        )
    if labels.dtype.kind == "f" and np.isinf(labels).any():
        raise ValueError(f"The column by={by!r} contains inf. Drop those rows, or label them.")
    if may_be_rounded(labels):
        warn(
            f"The column by={by!r} holds floats so large that distinct labels may have been "
            "rounded to one. Pass a DataFrame that keeps them as integers or text."
        )
    return labels, codes


def _with_rows(name: str, value: Any) -> Any:
    value = bare(value)
    return value if hasattr(value, "shape") else as_masked(name, value)


class LongTable:
    """One call of fit, split into groups, with the fitters for them."""

    def __init__(self, estimator: Any, by: Any, call: FitCall):
        self.estimator = fresh_clone(estimator)
        column, X = split_table(call.X, by, estimator)
        self.labels, codes = _read_labels(column, by, omits_nan(innermost(estimator)))
        check_dimensions({"X": call.X, "y": call.y})
        call = call._replace(X=X)
        self.data = self._read(call)
        self.call = self._divisible(call)
        self.groups = self._groups_of_unmasked_rows(codes)
        # The number of values that count, in each group.
        self.n_used = Groups(self.groups.codes[self.data.row_of_value], len(self.labels)).sizes
        self.fitter, self.example = self._set_up()
        if isinstance(by, str) and by in self.fitter.names:
            warn(
                f"The model's argument {by!r} is a parameter, and does not get the column "
                f"by={by!r}. To pass the labels, copy that column under another name."
            )
        self._warn_of_memory(Groups(codes, len(self.labels)))

    def _divisible(self, call: FitCall) -> FitCall:
        """The call in a form from which each group can take its rows."""
        y = self.data.y if call.y is None else call.y
        arguments = dict(call.arguments)
        if "sigma" in arguments:
            arguments["sigma"] = sigma_in_unit(arguments["sigma"], y)
        arrays = {name: _with_rows(name, value) for name, value in arguments.items()}
        return FitCall(call.X, _with_rows("y", y), arrays)

    def _groups_of_unmasked_rows(self, codes: Array) -> Groups:
        if self.data.masked_rows is not None:
            codes = np.where(self.data.masked_rows, -1, codes)
        first_column = self.data.X[:, 0] if self.data.X.size else None
        return Groups(codes, len(self.labels), key=first_column)

    def _set_up(self) -> tuple[Any, Problem | None]:
        """A fitter, and an inverter's problem, from the longest group that allows them."""
        longest = np.argsort(-self.n_used, kind="stable")[: np.count_nonzero(self.n_used)]
        examples = (call_of_rows(self.call, self.groups.rows(group)) for group in longest)
        with silenced(), np.errstate(all="ignore"):
            found = set_up(partial(fitter_for, self.estimator, own_sigma=False), examples)
            if found is None:
                raise ValueError("No data are left: no row has both a group and a value.")
            fitter, example = found
            return fitter, problem_of(self.estimator, fitter, example)

    def _warn_of_memory(self, labelled: Groups) -> None:
        """A row whose X is missing drops out of its group, which a model with memory feels."""
        missing = self.data.masked_rows
        if missing is None or self.example is None or not self.data.X.size:
            return
        model = self.example.model
        params = self.example.space.generic_point()
        gapped = np.unique(labelled.codes[missing & (labelled.codes >= 0)])
        for rows in map(labelled.rows, gapped[:_MOST_TRIED_FOR_MEMORY]):
            if missing[rows].all():
                continue
            X = with_stand_ins(self.data.X[rows], missing[rows])
            for notice in memory_notices(
                model.function, model.convention, X, missing[rows], params
            ):
                return warn(notice.message, notice.category)

    def _read(self, call: FitCall) -> Data:
        """By the code of a single fit, so that bad input is an error that names its row."""
        if isinstance(self.estimator, Inverter):
            statement = self.estimator._statement()
            if np.ndim(statement.theory_cov):
                raise ValueError(
                    "With groups, theory_cov must be one variance. Add any other to sigma."
                )
            data = read_call(statement, call)
            if data.censored is not None:
                check_takes_censored(self.estimator)
            return data
        weight, sigma = map(call.arguments.get, ("sample_weight", "sigma"))
        data = read_data(
            np.zeros(call.X.shape[0]),
            call.y,
            weight,
            sigma,
            omit=omits_nan(innermost(self.estimator)),
        )
        return with_censoring(replace(data, X=data.X[:, :0]), call.arguments.get("censored"))

    @cached_property
    def problem(self) -> GroupedProblem | None:
        """None unless the engine can take the groups together."""
        if not isinstance(self.fitter, EngineFitter) or self.data.noise.is_correlated:
            return None
        if self.data.censored is not None:
            return None
        return GroupedProblem(self.fitter.problem, self.data, self.groups)

    def _clone_fitter(self) -> GroupCloneFitter:
        return GroupCloneFitter(
            self.estimator,
            self.call,
            self.fitter.names,
            self.fitter.width,
            groups=self.groups,
            # Without a forward model, only the fitted clones can predict.
            keeps=self.example is None,
        )

    def _group_fitter(self) -> Fitter:
        if self.problem is None or not self.problem.example.loss.is_deviance:
            return self._clone_fitter()
        return GroupFitter(self.fitter, self.problem, self._clone_fitter())

    def _progress(self, total: int | None = None) -> Progress:
        verbose = getattr(self.estimator, "verbose", False)
        return Progress("GroupedInverter", total, verbose)

    def fit_apart(self, n_jobs: int | None) -> Fits:
        """A fit of its own for each group."""
        fitter = self._group_fitter()
        count = len(self.labels)
        errors = affordable_errors(count, fitter.width)
        # Sorted by length, the groups of a task need little padding.
        order = np.argsort(self.groups.sizes, kind="stable")
        order = order[self.n_used[order] > 0]
        with self._progress(len(order)) as progress:
            found = fit_many(fitter, DataSets(group=order), len(order), errors, n_jobs, progress)
        fits = Fits.failed(count, fitter.width)
        fits.put(order, found)
        fits.explain(self.n_used == 0, NO_DATA)
        return fits

    def read_shared(self, shared: Any) -> Array | None:
        """Which entries of theta are shared; None if none is."""
        if shared is None or not np.size(shared):
            return None
        if not isinstance(self.fitter, EngineFitter):
            raise ValueError(
                "shared needs NewtonInverter or LevenbergMarquardtInverter, without a callback, a "
                "sparse Jacobian or a rule for alpha; got "
                f"{type(self.estimator).__name__}."
            )
        if self.data.censored is not None:
            raise ValueError(
                "shared does not go with censored. Write one model of all groups, with their "
                "labels as a column of X, and fit it with NewtonInverter."
            )
        if self.problem is None:
            raise ValueError(
                "shared takes no covariance matrix as sigma. Pass a sigma for each row."
            )
        space = self.fitter.problem.space
        named = mask_of_names(shared, space.names, "shared")
        if tied := [space.names[tie.index] for tie in space.ties if named[tie.index]]:
            raise ValueError(
                f"{tied[0]} is both shared and tied. Share the parameters that it follows."
            )
        if not named[space.free].any():
            return None
        if space.constraints:
            self.problem.example = replace(
                self.problem.example, space=space.without_constraints("shared")
            )
        return named[space.free]

    def fit_together(self, shared: Array, n_jobs: int | None) -> Fits:
        """One fit of all groups, with a row of results for each."""
        assert self.problem is not None
        chosen = np.flatnonzero(self.n_used)
        with silenced(), np.errstate(all="ignore"), self._progress() as progress:
            if self.fitter.problem.space.origin is None or callable(self.fitter.statement.p0):
                starts = [self._users_start(chosen)]
            else:
                starts = self._starts_from(self.fit_apart(n_jobs))
            joint = SharedFit(self.fitter.settings, self.problem, shared, chosen)
            joint.settings = replace(joint.settings, progress=progress)
            fits = joint.run(starts, Errors.COVARIANCE)
            if len(starts) > 1 and (again := self._searched_again(fits, shared)) is not None:
                other = joint.run([again], Errors.COVARIANCE)
                fits = other if np.nansum(other.misfit) < np.nansum(fits.misfit) else fits
        if np.isnan(fits.misfit[chosen]).all():
            raise ValueError(
                "The model is NaN or inf at the start for some group, so the groups cannot be "
                "fitted together. Pass a p0 at which it is finite for all rows."
            )
        fits.explain(self.n_used == 0, NO_DATA)
        return fits

    def leverage(self, params: Array, shared: Array | None) -> Array:
        """Of each value that counts, as for a single fit. `params` has a row for each group."""
        assert self.example is not None
        table = self.problem or GroupedProblem(self.example, self.data, self.groups)
        chosen = np.flatnonzero(np.isfinite(params).all(axis=1))
        with silenced(), np.errstate(all="ignore"):
            theta = self.example.space.to_theta(params.T)
            if shared is not None:
                joint = SharedFit(self.fitter.settings, table, shared, chosen)
                return table.in_table_order(joint.members, joint.leverage(theta))
            members = [chosen[places] for places in self.groups.buckets(chosen)]
            found = [
                leverage_of(table.bucket(some).objective(), theta[:, some]) for some in members
            ]
        return table.in_table_order(members, found)

    def _users_start(self, chosen: Array) -> Array:
        """Theta from p0, with a column for each group. Only the `chosen` ones are filled in."""
        assert self.problem is not None
        given = GroupFitter(self.fitter, self.problem, self._clone_fitter()).given_starts(chosen)
        start = np.zeros((len(given), len(self.labels)))
        start[:, chosen] = given
        return start

    def _searched_again(self, fits: Fits, shared: Array) -> Array | None:
        """A new start, if a search at the shared values helps groups that fit far worse."""
        space = self.fitter.problem.space
        rows = np.flatnonzero(stands_out(fits.misfit, fits.dof))
        if not rows.size or shared.all():
            return None
        rows = rows[np.argsort(-fits.misfit[rows])][:_MOST_SEARCHED_AGAIN]
        fixed = {space.names[index]: fits.params[rows, index] for index in space.free[shared]}
        found = self._clone_fitter()(DataSets(group=rows, fixed=fixed), Errors.STDERR)
        better = found.misfit < _CLEARLY_BETTER * fits.misfit[rows]
        params = fits.params.copy()
        params[rows[better]] = found.params[better]
        return space.to_theta(params.T) if better.any() else None

    def _starts_from(self, apart: Fits) -> list[Array]:
        """Each group's own fit where that is sound, and a typical one for all."""
        theta = self.fitter.problem.space.to_theta(apart.params.T)
        finite = np.isfinite(theta).all(axis=0)
        sound = finite & ~np.isin(np.arange(len(finite)), list(apart.reasons))
        pool = theta[:, sound if sound.any() else finite]
        typical = np.median(pool, axis=1, keepdims=True) if pool.size else self.fitter.problem.start
        return [np.where(sound, theta, typical), typical.repeat(len(sound), axis=1)]
