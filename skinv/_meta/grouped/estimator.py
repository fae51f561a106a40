"""A fit for each group of a long table."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils import Tags

from skinv._core.arguments import check_confidence, check_option
from skinv._core.base import FIT_REQUEST, Regressor, loss_of
from skinv._core.data.arrays import as_table, check_finite, flatten, mask_missing, unflatten
from skinv._core.data.fitted_noise import KINDS, LEVELS, NoiseFilter
from skinv._core.data.labels import Groups, encode
from skinv._core.data.observations import Data, as_prediction, column_notices
from skinv._core.data.tables import (
    as_columns,
    as_model_reads,
    column_names,
    select_columns,
    take_rows,
)
from skinv._core.data.units import in_unit, unit_of
from skinv._core.losses.censored import censored_loss
from skinv._core.many.clones import CloneFitter, one_fit, refuse_counts_with_covariance
from skinv._core.many.protocol import Errors, FitCall, Fits, FittedValues, Fitter, given_arguments
from skinv._core.model.bounds import mask_of_names
from skinv._core.notebook import MOST_ROWS
from skinv._core.pipelines import innermost
from skinv._core.typing import Array
from skinv._core.warnings import silenced
from skinv._meta.base import ManyFits, attributes_of, notices_of
from skinv._nonlinear.estimators.base import ForwardInverter
from skinv._nonlinear.local.solution import Settings
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.problem.series import Positions
from skinv._nonlinear.results.bands import (
    ErrorRoots,
    band_ends,
    curve_variance,
    noise_variance,
    shaped_std,
    stated_std_at,
    with_trials_as_sigma,
)
from skinv._nonlinear.results.comparison import Candidate
from skinv._nonlinear.results.likelihood import Likelihood
from skinv._nonlinear.results.noise_check import (
    NoiseDoubt,
    check_noise,
    may_be_checked,
    noise_warning,
    sample_of,
)
from skinv._nonlinear.results.report import Summary, parameter_table
from skinv._nonlinear.results.stored_fit import critical_value

from .fitters import TableRefitter
from .model import GroupModel
from .problem import GroupedProblem
from .rows import ModelByRow
from .shared_fit import SharedFit
from .table import LongTable, name_groups, split_table

_MOST_SHOWN = 30
# The code of a label that `fit` did not see. A missing label has -1.
_UNSEEN = -2


class _GroupedAttributes(ManyFits):
    """What a grouped fit stores besides the results."""

    groups_: Array
    _is_shared: bool
    _codes: Array  # the group of each fitted row, or -1
    _together: bool  # the model takes the rows of many groups in one call
    _data_state: dict[str, Any]
    _estimators: dict[int, Any]  # only if they are no inverters


@dataclass(eq=False, repr=False)
class GroupedInverter(Regressor, _GroupedAttributes):
    """Fit a model to each group of a long table, with some parameters shared if you like.

    Minimises the inner estimator's objective, summed over the groups.

    Each group has its own x and its own length. With `NewtonInverter` or
    `LevenbergMarquardtInverter` all groups advance together; others are cloned for each. A group
    that fails is named in a warning, and costs no other its result.

    Parameters
    ----------
    estimator : estimator
        The fit for one group. Its ``nan_policy`` holds for the table.
    by : str or int
        The name or the index of the column of X that holds the groups, of any type. The model does
        not see it.
    shared : list of names, optional
        Parameters that have one value for all groups. The groups are then one fit, with one noise
        level, whose cost is linear in their number.
    n_jobs : int, optional
        Workers for groups that are fitted apart, used where the work is large enough.

    Attributes
    ----------
    evaluation_ : {"looped", "batched", "traced", "compiled"}
        The quickest way in which the model was run.
    groups_ : ndarray of shape (n_groups,)
        The labels, sorted. They give the order of all other attributes.
    params_, stderr_ : ndarray of shape (n_groups, n_params)
        A shared parameter is the same in every row.
    covariance_ : ndarray of shape (n_groups, n_params, n_params)
        Within each group.
    param_names_ : list of str
        The names of the columns.
    misfit_, dof_ : ndarray of shape (n_groups,)
        Each group's part of the misfit and of the degrees of freedom. ``log_likelihood_``,
        ``aic_``, ``aicc_`` and ``bic_`` are those of the whole table.
    converged_, trusted_, message_ : ndarray of shape (n_groups,)
        As for `BatchInverter`.

    See Also
    --------
    BatchInverter : Many data sets at the same x.
    NewtonInverter : The default for a model with a few parameters.

    Examples
    --------
    >>> from skinv import GroupedInverter, NewtonInverter
    >>> X = [["a", 0], ["a", 1], ["a", 2], ["b", 0], ["b", 2]]
    >>> lines = GroupedInverter(NewtonInverter(lambda x, c, s: c + s * x), by=0, shared=["s"])
    >>> lines.fit(X, [1.0, 3.0, 5.0, 4.0, 8.0]).params_.round(6)
    array([[1., 2.],
           [4., 2.]])
    """

    estimator: Any
    by: Any
    shared: Any = None
    n_jobs: int | None = None
    __metadata_request__fit: ClassVar = FIT_REQUEST | {"censored": True}

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        sigma: Any = None,
        censored: Any = None,
    ) -> Self:
        """Fit every group.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            With the column `by`. The other columns go to the estimator.
        y, sample_weight, sigma, censored : array-like
            As for the estimator, with an entry for each row of the table. `censored` does not go
            with `shared`.

        Returns
        -------
        self
            The fitted estimator.
        """
        by_row = given_arguments(sample_weight=sample_weight, sigma=sigma, censored=censored)
        table = LongTable(self.estimator, self.by, FitCall(X, y, by_row))
        shared = table.read_shared(self.shared)
        if shared is None:
            fits = table.fit_apart(self.n_jobs)
        else:
            fits = table.fit_together(shared, self.n_jobs)
        labels = table.labels
        codes = table.groups.codes
        data = table.data
        if (codes[data.row_of_value] < 0).any():
            # Rows without a label belong to no fit, and do not count as data.
            wanted = np.repeat(codes >= 0, flatten(data.y[:1]).size)
            data = replace(data, noise=data.noise.restricted(wanted) or data.noise)
        fitted = attributes_of(fits, table.fitter.names, labels.shape, table.example)
        fitted.update(
            groups_=labels,
            n_features_in_=as_columns(X).shape[1],
            _is_shared=shared is not None,
            _codes=codes,
            _together=table.problem is not None and table.problem.together,
            _data_state=data.to_state(),
            _estimators=fits.estimators,
            _y_unit=unit_of(y),
        )
        notices = notices_of(fits, "groups", lambda rows: name_groups(labels, rows))
        self._commit(X, fitted, notices + column_notices(y, data))
        return self

    def _split(self, X: Any) -> tuple[Array, Any]:
        """The group of each row, -1 for none, and the other columns."""
        self._check_fitted()
        X = as_columns(in_unit("X", X, vars(self).get("_x_unit")))
        columns = (self._convention_state or {}).get("columns")
        if not (columns and column_names(X) and isinstance(self.by, str)):
            self._check_features(X, X.shape)
        names = list(getattr(self, "feature_names_in_", ()))
        by = self.by if column_names(X) or self.by not in names else names.index(self.by)
        column, rest = split_table(X, by, self.estimator)
        codes = self._codes_of(column)
        if columns:
            # `by` may be a name, an index, or an index from the end.
            others = [
                name for k, name in enumerate(names) if self.by not in (name, k, k - len(names))
            ]
            rest = select_columns(rest, columns, others)
        return codes, rest

    def _codes_of(self, column: Array) -> Array:
        """The place of each label in `groups_`, or -1 for a missing one."""
        labels, codes = encode(column)
        if labels.dtype.kind == "f":
            check_finite(f"The column by={self.by!r}", labels, remedy="Drop those rows.")
        if (codes < 0).any() and not self._omits_nan() and not np.ma.is_masked(column):
            raise ValueError(
                f"The column by={self.by!r} contains NaN or None, first in row {codes.argmin()}."
            )
        fitted = self.groups_
        if labels.dtype.kind == fitted.dtype.kind == "M":
            # Dates match only at the same resolution.
            fitted = fitted.astype(labels.dtype)
        known = {label: place for place, label in enumerate(fitted.tolist())}
        # The last entry serves the code -1.
        places = np.array([known.get(label, _UNSEEN) for label in labels.tolist()] + [-1])
        if (unseen := np.flatnonzero(places == _UNSEEN)).size:
            raise ValueError(
                f"No fit was made for the group(s) {name_groups(labels, unseen)}. In "
                "cross-validation, use folds that leave rows of every group to train on, such as "
                "StratifiedKFold on them."
            )
        return places[codes]

    def _by_row(self, X: Any) -> tuple[ModelByRow, Array | None]:
        """The model at the rows of X, and which of them are masked."""
        codes, rest = self._split(X)
        rest = as_model_reads(vars(self.estimator).get("forward"), rest)
        table, masked = as_table("X", mask_missing("X", rest) if self._omits_nan() else rest)
        if masked is not None:
            codes = np.where(masked, -1, codes)
        if (codes < 0).any():
            masked = codes < 0
        return ModelByRow(self._model_at(table), table, codes, self.params_, self._together), masked

    def predict(self, X: Any) -> Array:
        """The model at each row, with the parameters of that row's group.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            With the column `by`. A group that `fit` did not see is an error.

        Returns
        -------
        ndarray of shape (n,) or (n, k)
            Predicted data; NaN for a group that could not be fitted.
        """
        self._check_fitted()
        if self._convention_state is not None:
            model, masked = self._by_row(X)
            values = unflatten(model.values(self.params_).ravel(), model.like)
            return as_prediction(values, X, masked)
        codes, rest = self._split(X)
        groups = Groups(codes, len(self.groups_))
        predicted = np.full((len(codes), *self._data_state["y"].shape[1:]), np.nan)
        for group, fit in self._estimators.items():
            if (rows := groups.rows(group)).size:
                predicted[rows] = fit.predict(take_rows(rest, rows, len(codes)))
        return predicted

    def predict_interval(
        self, X: Any, confidence_level: float = 0.95, kind: str = "confidence"
    ) -> Array:
        """A band around the prediction.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            As for `predict`.
        confidence_level : float, default=0.95
            The probability that the band holds the truth at each point.
        kind : {"confidence", "prediction"}, default="confidence"
            A band for the curve, or for a new observation with the group's typical noise.

        Returns
        -------
        ndarray of shape (n, 2) or (n, k, 2)
            Lower and upper ends.
        """
        check_option("kind", kind, ("confidence", "prediction"))
        model, masked = self._by_row(X)
        covariance = self._spread().covariance
        statement = self.estimator._statement()
        space = self._space_at(np.nanmedian(self.params_, axis=0))
        self._warn_of_noise()

        def variance_of(part: GroupModel, chosen: Array) -> Array:
            params = self.params_[chosen].T
            errors = ErrorRoots.from_covariance(space, params, covariance[chosen])
            return part.confirmed(
                lambda: curve_variance(part, space, params, errors), lambda _: params
            )

        predicted = model.values(self.params_)
        variance = model.each(variance_of)
        critical = critical_value(check_confidence(confidence_level), self._error_dof)
        with np.errstate(all="ignore"):
            if kind == "prediction":
                std = self._new_std(model, unflatten(predicted.ravel(), model.like))
                variance += noise_variance(statement, predicted, std, is_given=False)
            ends = band_ends(statement, predicted, variance, critical[model.codes, None], kind)
        ends = unflatten(ends.reshape(2, -1), model.like)
        return as_prediction(np.moveaxis(ends, 0, -1), X, masked)

    def _new_std(self, model: ModelByRow, predicted: Array) -> Array:
        """Of a new observation at each of the model's rows, for each real number in it."""
        data = with_trials_as_sigma(self.estimator._statement(), Data.from_state(self._data_state))
        if (stated := stated_std_at(data, model.table, self._codes, model.codes)) is None:
            stated = data.typical_std_by_group(self._codes, len(self.groups_))[model.codes]
        shape = self._shapes(data.width).take(model.codes)
        return stated * self._levels()[model.codes] * shaped_std(shape, predicted)

    def _levels(self) -> Array:
        """What sigma is multiplied by, for each group and each real number in a row of y."""
        levels = np.ones((len(self.groups_), flatten(self._data_state["y"][:1]).size))
        if (found := self._response_levels) is not None:
            levels[:, : found.shape[1]] = np.nan_to_num(found, nan=1.0)
        return levels * self._noise_level[:, None]

    def summary(self) -> Summary:
        """The parameters of each group with their errors, and any reasons for doubt.

        Returns
        -------
        str
            Print it, or let a notebook show it. `to_frame` has all groups, where these are many.
        """
        self._check_fitted()
        likelihood = self._likelihood()
        doubts = sorted(self._reasons.items())[:_MOST_SHOWN]
        lines = [
            f"GroupedInverter: {np.nansum(self._n_used):.0f} data in {len(self.groups_)} groups, "
            f"{self.trusted_.sum()} of them trusted",
            "",
            *self._parameter_lines(),
            "",
            f"misfit {np.nansum(self.misfit_):.6g} on {np.nansum(self.dof_):.6g} degrees of "
            "freedom",
            f"AIC {likelihood.aic:.6g}, BIC {likelihood.bic:.6g}",
            *self._noise_lines(),
            *(f"{self.groups_[group]}: {why}" for group, why in doubts),
        ]
        return Summary("\n".join(lines))

    def _overview(self) -> list[list[str]]:
        """A row for each group, unless they are many."""
        if len(self.groups_) > MOST_ROWS:
            return super()._overview()
        rows = [
            [str(group), *(f"{value:.5g} ± {error:.2g}" for value, error in zip(values, errors))]
            for group, values, errors in zip(self.groups_, self.params_, self.stderr_)
        ]
        return [["group", *self.param_names_], *rows]

    def _noise_lines(self) -> list[str]:
        if self._noise_shape is not None:
            kinds = np.unique(self.noise_model_).tolist()
            return [f"The noise was fitted as {' or '.join(map(repr, kinds))}; see noise_params_."]
        message = noise_warning(self._noise_doubts())
        return [] if message is None else [message]

    def _parameter_lines(self) -> list[str]:
        """The shared parameters once, and then the others for each of the first groups."""
        names = self.param_names_
        is_shared = mask_of_names(self.shared if self._is_shared else None, names, "shared")
        first_fitted = int(np.isfinite(self.params_).all(axis=1).argmax())
        rows = [(names[k], "shared", first_fitted, k) for k in np.flatnonzero(is_shared)]
        for group, label in enumerate(self.groups_[:_MOST_SHOWN]):
            rows += [(f"{names[k]}[{label}]", "", group, k) for k in np.flatnonzero(~is_shared)]
        titles, tags, groups, columns = map(list, zip(*rows))
        at = (groups, columns)
        # The summary itself tells what the intervals would warn of.
        with silenced():
            ends = self.conf_int()
        lines = parameter_table(titles, self.params_[at], self.stderr_[at], ends[at], tags)
        if len(self.groups_) > _MOST_SHOWN:
            lines.append(f"... and {len(self.groups_) - _MOST_SHOWN} more groups")
        return lines

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = vars(innermost(self)).get("nan_policy") == "omit"
        return tags

    # What the named results rest on.

    def _labels_of_fits(self) -> dict[str, Any]:
        return {self.by if isinstance(self.by, str) else "group": self.groups_}

    def _has_data(self) -> Array:
        """A group whose rows are all masked was left out on purpose, and has not failed."""
        rows = Data.from_state(self._data_state).row_of_value
        return np.bincount(self._codes[rows], minlength=len(self.groups_)) > 0

    def _likelihood(self) -> Likelihood:
        self._check_fitted()
        present = self._has_data()
        count = self._n_used[present].sum()
        # Each estimated noise level is a parameter, and a shared fit has one for all groups.
        has_level = np.isfinite(self._error_dof[present])
        n_levels = has_level.any() if self._is_shared else has_level.sum()
        size = count - self.dof_[present].sum() + n_levels
        shapes = self._shapes().take(present)
        if not self._is_shared:
            size += shapes.n_params().sum()
        elif present.any():
            size += shapes.levels.size - 1 if shapes.kind[0] == LEVELS else shapes.n_params()[0]
        # A group that is fitted exactly has no noise level, and would claim any likelihood.
        deviance = np.where(self._error_dof == 0, np.nan, self._deviance)
        return Likelihood(float(deviance[present].sum()), round(float(size), 6), count)

    def _as_candidate(self) -> Candidate:
        likelihood = self._likelihood()
        kinds = np.unique(self._shapes().kind[self._has_data()])
        data = Data.from_state(self._data_state)
        loss = getattr(self.estimator, "loss", "squared")
        return Candidate(
            data=data,
            loss=loss if data.censored is None else censored_loss(data),
            noise_is_relative=self._noise_is_relative(),
            noise_model=KINDS[int(kinds[0])] if len(kinds) == 1 else None,
            likelihood=likelihood,
            misfit=float(np.nansum(self.misfit_)),
            dof=round(float(np.nansum(self.dof_)), 6),
            converged=bool(self.converged_[self._has_data()].all()),
        )

    def _described_noise(self) -> tuple[Any, dict[str, Any]]:
        kinds, params = super()._described_noise()
        if not self._is_shared:
            return kinds, params
        # The groups are one fit, with one kind of noise.
        first = self._has_data().argmax()
        common = {name: float(values[first]) for name, values in params.items() if name != "levels"}
        if (levels := params.get("levels")) is not None:
            return str(kinds[first]), common | {
                "levels": levels[:, 0] if levels.shape[1] == 1 else levels
            }
        return str(kinds[first]), common

    def _noise_doubts(self) -> list[NoiseDoubt | None]:
        data = Data.from_state(self._data_state)
        fitted = np.flatnonzero(self.converged_)
        if not self._may_check_noise() or data.noise.is_correlated or not fitted.size:
            return []
        groups = Groups(self._codes, len(self.groups_), data.X[:, 0])

        def problem_of(group: int) -> Problem:
            return self._problem_at(data.of_rows(groups.rows(group)), self.params_[group])

        if not self._is_shared:
            return [check_noise(problem_of(group)) for group in sample_of(fitted)]
        example = problem_of(fitted[groups.sizes[fitted].argmax()])
        if not may_be_checked(example):
            return []
        space = example.space
        shared = mask_of_names(self.shared, space.names, "shared")[space.free]
        with silenced(), np.errstate(all="ignore"):
            table = GroupedProblem(example, data, groups)
            joint = SharedFit(Settings(), table, shared, fitted)
            return [joint.check_noise(space.to_theta(self.params_.T))]

    def _noise_is_relative(self) -> bool:
        return self._convention_state is not None and self.estimator._statement().noise_is_relative

    def _x_of(self, row: int) -> Array:
        return self._data_state["X"][self._codes == row]

    # The protocol FitsMany.

    def _fitter(self, example: FitCall, own_sigma: bool) -> Fitter:
        return CloneFitter.tried_on(self, example)

    def _refitter(self, call: FitCall, counts: bool, errors: Errors) -> Fitter:
        refuse_counts_with_covariance(self, call, counts)
        table = LongTable(self.estimator, self.by, call)
        if table.problem is None or not table.problem.example.loss.is_deviance:
            if counts and self._noise_shape is not None:
                raise ValueError(
                    "With a noise_model, only NewtonInverter and LevenbergMarquardtInverter can "
                    "draw the rows of groups. Use one of them, or resample='residual'."
                )
            return CloneFitter.like(self, call)
        sound = self.converged_ & ~np.isinf(self.stderr_).any(axis=1)
        return TableRefitter(
            table.fitter,
            table.problem,
            self.params_,
            sound,
            self.groups_,
            table.read_shared(self.shared),
        )

    def _as_fits(self, errors: Errors) -> Fits:
        fits = one_fit(self, self.params_.ravel(), errors, self._reason)
        fits.degenerate[0] = np.isinf(self.stderr_).any()
        return fits

    def _fitted_values(self, call: FitCall) -> FittedValues:
        data = Data.from_state(self._data_state)
        if data.censored is not None:
            raise ValueError(
                "BootstrapCI takes no censored data around GroupedInverter. Resample each group "
                "by itself, or use the intervals of GroupedInverter."
            )
        predicted = flatten(np.ma.filled(self.predict(call.X), np.nan))
        # A group that could not be fitted keeps its data.
        predicted = np.where(np.isfinite(predicted), predicted, flatten(data.y))
        levels = self._levels()
        is_usable = np.isfinite(levels) & (levels > 0)
        level = float(np.median(levels[is_usable])) if is_usable.any() else 1.0
        if not data.noise.known:
            response = 0 if data.response_of_value is None else data.response_of_value
            relative = np.where(is_usable, levels / level, 1.0)
            data = data.with_levels(relative[self._codes[data.row_of_value], response])

        def leverage() -> Array:
            table = LongTable(self.estimator, self.by, call)
            return table.leverage(self.params_, table.read_shared(self.shared))

        is_inverter = self._convention_state is not None
        dof = np.nansum(self.dof_) if is_inverter else len(data.values) - self.params_.size
        # Groups are padded to find their leverage, which needs independent noise and exact X.
        can_pad = isinstance(self.estimator, ForwardInverter) and not data.noise.is_correlated
        return FittedValues(
            data=data,
            predicted=predicted,
            dof=lambda: float(dof),
            leverage=leverage if can_pad else None,
            loss=loss_of(self),
            loss_scale=level,
            noise_level=level,
            noise_filter=self._noise_filter(data, predicted),
            noise_is_relative=self._noise_is_relative(),
            strata=self._codes,
        )

    def _noise_filter(self, data: Data, predicted: Array) -> NoiseFilter | None:
        """For the values of the whole table, whose flat predictions these are."""
        if self._noise_shape is None:
            return None
        by_row = self._shapes().take(self._codes)
        std = data.noise.select(shaped_std(by_row, unflatten(predicted, data.y)).ravel())
        rows = data.row_of_value
        series = data.width * self._codes[rows]
        if data.response_of_value is not None:
            series += data.response_of_value
        positions = Positions(rows[None], data.X[rows][None])
        used = np.ones((1, len(rows)), dtype=bool)
        previous = np.where(
            by_row.along_x[rows] > 0,
            positions.previous_in_x(used, series),
            positions.previous_in_rows(used, series),
        )
        is_linked = previous != np.arange(len(rows))
        return NoiseFilter(std[None], by_row.correlation[rows] * is_linked, previous)

    def _shape_of_new_noise(self, X: Any, predicted: Array) -> Array | float:
        if self._noise_shape is None:
            return 1.0
        return shaped_std(self._shapes().take(self._split(X)[0]), predicted).ravel()

    def _predict_many(self, X: Any, params: Array) -> Array:
        model = self._by_row(X)[0]
        return np.array([model.values(row.reshape(self.params_.shape)).ravel() for row in params])
