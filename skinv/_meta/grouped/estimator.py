"""A fit for each group of a long table."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import Tags

from skinv._core.arguments import check_confidence, check_option
from skinv._core.base import FIT_REQUEST, SCORE_REQUEST, score
from skinv._core.data.arrays import as_table, check_finite, flatten, mask_missing, unflatten
from skinv._core.data.observations import Data, as_prediction, column_notices
from skinv._core.data.tables import as_columns, column_names, select_columns, take_rows
from skinv._core.data.units import in_unit, unit_of
from skinv._core.losses import Poisson, UserLoss, read_loss
from skinv._core.many.clones import CloneFitter, one_fit, refuse_counts_with_covariance
from skinv._core.many.protocol import Errors, FitCall, Fits, FittedValues, Fitter
from skinv._core.model.bounds import mask_of_names
from skinv._core.pipelines import innermost
from skinv._core.typing import Array
from skinv._meta.base import ManyFits, attributes_of, notices_of
from skinv._nonlinear.many.engine import NO_DATA
from skinv._nonlinear.results.comparison import Candidate
from skinv._nonlinear.results.delta import propagate, slopes_of
from skinv._nonlinear.results.likelihood import Likelihood
from skinv._nonlinear.results.report import Summary, parameter_table
from skinv._nonlinear.results.stored_fit import critical_value

from .fitters import TableRefitter
from .labels import Groups, encode
from .model import GroupModel
from .table import LongTable, name_groups, split_table

_MOST_SHOWN = 30


@dataclass(eq=False, repr=False)
class GroupedInverter(RegressorMixin, ManyFits):
    """Fit a model to each group of a long table, with some parameters shared if you like.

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
        ``aic_`` and ``bic_`` are those of the whole table.
    converged_, trusted_, message_ : ndarray of shape (n_groups,)
        As for `BatchInverter`.

    Examples
    --------
    >>> from skinv import GroupedInverter, NewtonInverter
    >>> X = [["a", 0], ["a", 1], ["a", 2], ["b", 0], ["b", 2]]
    >>> lines = GroupedInverter(NewtonInverter(lambda x, c, s: c + s * x), by=0, shared=["s"])
    >>> lines.fit(X, [1.0, 3.0, 5.0, 4.0, 8.0]).params_.round(6)
    array([[1., 2.],
           [4., 2.]])
    """

    __metadata_request__fit: ClassVar = FIT_REQUEST
    __metadata_request__score: ClassVar = SCORE_REQUEST
    score = score

    estimator: Any
    by: Any
    shared: Any = None
    n_jobs: int | None = None

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, sigma: Any = None) -> Self:
        """Fit every group.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n, n_features)
            With the column `by`. The other columns go to the estimator.
        y, sample_weight, sigma : array-like
            As for the estimator, with an entry for each row of the table.

        Returns
        -------
        self
            The fitted estimator.
        """
        given = {"sample_weight": sample_weight, "sigma": sigma}
        table = LongTable(
            self.estimator,
            self.by,
            FitCall(X, y, {k: v for k, v in given.items() if v is not None}),
        )
        shared, labels = table.read_shared(self.shared), table.labels
        fits = (
            table.fit_apart(self.n_jobs)
            if shared is None
            else table.fit_together(shared, self.n_jobs)
        )
        codes, data = table.groups.codes, table.data
        if (codes[data.row_of_value] < 0).any():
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
        column, rest = split_table(X, by)
        labels, codes = encode(column)
        if labels.dtype.kind == "f":
            check_finite(f"The column by={self.by!r}", labels, remedy="Drop those rows.")
        known = {
            label: place
            for place, label in enumerate(
                self.groups_.astype(labels.dtype).tolist()
                if labels.dtype.kind == self.groups_.dtype.kind == "M"
                else self.groups_.tolist()
            )
        }
        places = np.array([known.get(label, -2) for label in labels.tolist()] + [-1])
        if (codes < 0).any() and not self._omits_nan() and not np.ma.is_masked(column):
            raise ValueError(
                f"The column by={self.by!r} contains NaN or None, first in row {codes.argmin()}."
            )
        if (unseen := np.flatnonzero(places == -2)).size:
            raise ValueError(
                f"No fit was made for the group(s) {name_groups(labels, unseen)}. In "
                "cross-validation, use folds that leave rows of every group to train on, such as "
                "StratifiedKFold on them."
            )
        if columns:
            rest = select_columns(
                rest,
                columns,
                [n for k, n in enumerate(names) if self.by not in (n, k, k - len(names))],
            )
        return places[codes], rest

    def _by_row(self, X: Any) -> tuple[Callable[[Array], Array], Array, Array | None, Array]:
        """Each row's values as a function of `params_`; its group; the mask; zeros like y."""
        codes, rest = self._split(X)
        table, masked = as_table("X", mask_missing("X", rest) if self._omits_nan() else rest)
        if (codes < 0).any():
            masked = (codes < 0) | (False if masked is None else masked)
        groups = Groups(codes if masked is None else np.where(masked, -1, codes), len(self.groups_))
        model, present = self._model_at(table), np.flatnonzero(groups.sizes)
        blocks = []
        for places in groups.buckets(present):
            rows, real = groups.padded(chosen := present[places])
            part = GroupModel(model, table, rows, real, self._together)
            with np.errstate(all="ignore"):
                part.confirm(self.params_[chosen].T)
            blocks.append((chosen, rows[real], real, part))

        def values(params: Array) -> Array:
            out = np.full((len(table), model.size // len(table)), np.nan)
            with np.errstate(all="ignore"):
                for chosen, rows, real, part in blocks:
                    out[rows] = part(params[chosen].T).reshape(*real.shape, -1)[real]
            return out

        return values, codes, masked, model.convention.zeros(len(table))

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
            values, _, masked, like = self._by_row(X)
            return as_prediction(unflatten(values(self.params_).ravel(), like), X, masked)
        codes, rest = self._split(X)
        groups, predicted = (
            Groups(codes, len(self.groups_)),
            np.full((len(codes), *self._data_state["y"].shape[1:]), np.nan),
        )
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
        (values, codes, masked, like), covariance = self._by_row(X), self._spread().covariance
        loss, critical = (
            read_loss(self.estimator._statement().loss),
            critical_value(check_confidence(confidence_level), self._error_dof),
        )
        with np.errstate(all="ignore"):
            predicted = values(self.params_)
            variance = (
                propagate(slopes_of(values, self.params_, self.stderr_, codes), covariance[codes])
                ** 2
            )
            if kind == "prediction" and isinstance(loss, UserLoss):
                raise ValueError("This loss gives no noise level, so there is no prediction band.")
            if kind == "prediction":
                variance += (
                    predicted
                    if isinstance(loss, Poisson)
                    else self._noise_variance()[codes, None]
                    * (predicted**2 if self.estimator._statement().noise_is_relative else 1)
                )
            ends = predicted + np.sqrt(variance) * critical[codes, None] * [[[-1]], [[1]]]
        ends = np.maximum(ends, 0) if isinstance(loss, Poisson) else ends
        return as_prediction(np.moveaxis(unflatten(ends.reshape(2, -1), like), 0, -1), X, masked)

    def _noise_variance(self) -> Array:
        data = Data.from_state(self._data_state)
        squares = np.broadcast_to(data.noise.marginal_std() ** 2, data.values.shape)
        total = np.bincount(self._codes[data.row_of_value], squares, len(self.groups_))
        return self._noise_level**2 * total / self._n_used

    def summary(self) -> Summary:
        """The parameters of each group with their errors, and any reasons for doubt.

        Returns
        -------
        str
            Print it, or let a notebook show it. `to_frame` has all groups, where these are many.
        """
        ends, likelihood, shown = (
            self.conf_int(),
            self._likelihood(),
            min(len(self.groups_), _MOST_SHOWN),
        )
        common = mask_of_names(
            self.shared if self._is_shared else None, self.param_names_, "shared"
        )
        first = int(np.isfinite(self.params_).all(axis=1).argmax())
        cells = [(first, k) for k in np.flatnonzero(common)] + [
            (g, k) for g in range(shown) for k in np.flatnonzero(~common)
        ]
        names = [self.param_names_[k] + f"[{self.groups_[g]}]" * (not common[k]) for g, k in cells]
        at, tags = tuple(np.array(cells).T), ["shared" * bool(common[k]) for _, k in cells]
        lines = [
            f"GroupedInverter: {np.nansum(self._n_used):.0f} data in {len(self.groups_)} groups, "
            f"{self.trusted_.sum()} of them trusted",
            "",
            *parameter_table(names, self.params_[at], self.stderr_[at], ends[at], tags),
            *[f"... and {len(self.groups_) - shown} more groups"] * (shown < len(self.groups_)),
            "",
            f"misfit {np.nansum(self.misfit_):.6g} on {np.nansum(self.dof_):.6g} degrees of "
            "freedom",
            f"AIC {likelihood.aic:.6g}, BIC {likelihood.bic:.6g}",
            *(
                f"{self.groups_[g]}: {why}"
                for g, why in sorted(self._reasons.items())[:_MOST_SHOWN]
            ),
        ]
        return Summary("\n".join(lines))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = vars(innermost(self)).get("nan_policy") == "omit"
        return tags

    # What the named results rest on.

    def _labels_of_fits(self) -> dict[str, Any]:
        return {self.by if isinstance(self.by, str) else "group": self.groups_}

    def _likelihood(self) -> Likelihood:
        self._check_fitted()
        present = np.array([self._reasons.get(g) != NO_DATA for g in range(len(self.groups_))])
        levels, count = np.isfinite(self._error_dof[present]), self._n_used[present].sum()
        size = (
            count - self.dof_[present].sum() + (levels.any() if self._is_shared else levels.sum())
        )
        # A group that is fitted exactly has no noise level, and would claim any likelihood.
        deviance = np.where(self._error_dof == 0, np.nan, self._deviance)
        return Likelihood(float(deviance[present].sum()), round(float(size), 6), count)

    def _as_candidate(self) -> Candidate:
        likelihood, loss = self._likelihood(), getattr(self.estimator, "loss", "squared")
        sums = float(np.nansum(self.misfit_)), round(float(np.nansum(self.dof_)), 6)
        return Candidate(
            Data.from_state(self._data_state),
            loss,
            likelihood,
            *sums,
            all(self.converged_[g] or why == NO_DATA for g, why in self._reasons.items()),
        )

    def _x_of(self, row: int) -> Array:
        return self._data_state["X"][self._codes == row]

    # The protocol FitsMany.

    def _fitter(self, example: FitCall, own_sigma: bool) -> Fitter:
        return CloneFitter.tried_on(self, example)

    def _refitter(self, call: FitCall, counts: bool, errors: Errors) -> Fitter:
        refuse_counts_with_covariance(self, call, counts)
        table = LongTable(self.estimator, self.by, call)
        if table.problem is None or isinstance(table.problem.example.loss, UserLoss):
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
        data, loss = (
            Data.from_state(self._data_state),
            read_loss(getattr(self.estimator, "loss", "squared")),
        )
        predicted = flatten(np.ma.filled(self.predict(call.X), np.nan))
        predicted = np.where(np.isfinite(predicted), predicted, flatten(data.y))
        levels = np.where(
            np.isfinite(self._noise_level) & (self._noise_level > 0), self._noise_level, np.nan
        )
        level = float(np.nanmedian(levels)) if np.isfinite(levels).any() else 1.0
        if not (data.noise.known or self._is_shared):
            # Each group has its own noise level.
            std = np.nan_to_num(levels / level, nan=1.0)[self._codes[data.row_of_value]]
            data = replace(data, noise=replace(data.noise, std=std))
        dof = (
            np.nansum(self.dof_) if self._convention_state else len(data.values) - self.params_.size
        )
        return FittedValues(
            data, predicted, lambda: float(dof), None, loss, level, level, strata=self._codes
        )

    def _predict_many(self, X: Any, params: Array) -> Array:
        values = self._by_row(X)[0]
        return np.array([values(row.reshape(self.params_.shape)).ravel() for row in params])
