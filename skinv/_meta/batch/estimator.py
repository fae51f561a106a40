"""Many data sets that share a model, as a transformer."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import TransformerMixin, clone
from sklearn.utils import Tags

from skinv._core.base import loss_of
from skinv._core.data.arrays import (
    as_masked,
    as_numbers,
    flatten,
    mask_missing,
    mask_of,
    unflatten,
    warn_if_indices_differ,
)
from skinv._core.data.containers import as_frame, bare, is_pandas
from skinv._core.data.tables import column_names
from skinv._core.data.units import Unit, in_unit, unit_of
from skinv._core.many.clones import give_values
from skinv._core.many.protocol import NO_DATA, DataSets, FitCall
from skinv._core.many.running import fit_many
from skinv._core.model.calling import Convention
from skinv._core.model.memory import memory_notices
from skinv._core.pipelines import last_step
from skinv._core.progress import Progress
from skinv._core.reasons import Reason
from skinv._core.typing import Array
from skinv._core.warnings import Notice, silenced, warn
from skinv._linear.estimators.base import LinearRegressor
from skinv._linear.problem.kernel import read_kernel
from skinv._meta.base import (
    ManyFits,
    affordable_errors,
    attributes_of,
    notices_of,
    problem_of,
    set_up,
)
from skinv._meta.inner import fitter_for
from skinv._nonlinear.estimators.base import Inverter
from skinv._nonlinear.estimators.mlp import MLPInverter
from skinv._nonlinear.many.engine import read_call
from skinv._nonlinear.results.messages import notices_for

from .stacks import (
    check_inside,
    examples_among,
    match_dimensions,
    read_sets,
    read_sigma,
    read_values,
)


def _set_up(
    make: Callable[[FitCall], Any], x: Any, sets: DataSets, sigma: Any
) -> tuple[Any, FitCall]:
    assert sets.y is not None
    if found := set_up(make, examples_among(x, sets, sigma)):
        return found
    arguments = {} if sigma is None else {"sigma": sigma if sets.sigma is None else 1.0}
    stand_in = FitCall(x, np.ones(sets.y.shape[1:], sets.y.dtype), arguments)
    return make(stand_in), stand_in


@dataclass(eq=False, repr=False)
class BatchInverter(TransformerMixin, ManyFits):
    """Turn each row of D, a data set measured at `x`, into its fitted parameters.

    With `NewtonInverter` or `LevenbergMarquardtInverter` thousands of sets advance together;
    `MLPInverter` is trained once; others are cloned for each set.
    D is read in chunks, so it may be a memory map.
    A set that fails is flagged, and costs no other its result.

    Parameters
    ----------
    estimator : estimator
        The fit for one data set. A callable ``p0`` is applied to each set.
    x : array-like of shape (n,) or (n, n_features), or None
        Where every set was measured. None stands for 0, 1, ..., n - 1.
    sigma : float or array-like, optional
        As for the estimator's ``fit``, shared by all sets. Or with a first axis over the sets: one
        value for each, an array of the shape of D, or a covariance for each. A shape that could
        be either is shared, unless it is that of D and not symmetric.
    n_jobs : int, optional
        Workers, used where the work is large enough to pay for them.
    verbose : bool, default=False
        Show progress.
    axis : int, optional
        For image stacks and cubes: D may have any shape, and this axis runs along `x`. Results keep
        the other axes, with the parameters last. `sigma` may then be a map over the sets too.
    Attributes
    ----------
    params_ : ndarray of shape (n_sets, n_params)
        The best point for each set given to `fit`; NaN for a set that could not be fitted at all.
    stderr_ : ndarray of shape (n_sets, n_params)
        Standard errors.
    covariance_ : ndarray of shape (n_sets, n_params, n_params) or None
        None above 40 parameters or 1 GiB.
    misfit_, dof_ : ndarray of shape (n_sets,)
        Chi-square or the loss, and its degrees of freedom.
    converged_ : ndarray of bool, shape (n_sets,)
        False for any set gives a ``ConvergenceWarning``.
    evaluation_ : {"looped", "batched", "traced", "compiled"}
        The quickest way in which the model was run.
    trusted_ : ndarray of bool, shape (n_sets,)
        False where a single fit would warn.
    message_ : ndarray of str, shape (n_sets,)
        What it would warn of.
    param_names_ : list of str
        The names of the columns.

    Examples
    --------
    >>> import numpy as np
    >>> from skinv import BatchInverter, NewtonInverter
    >>> t = np.linspace(0, 4, 20)
    >>> D = np.exp(-np.array([[0.5], [1.5]]) * t)
    >>> decay = NewtonInverter(lambda t, a, k: a * np.exp(-k * t))
    >>> BatchInverter(decay, t).fit_transform(D).round(6)
    array([[1. , 0.5],
           [1. , 1.5]])
    """

    estimator: Any
    x: Any
    sigma: Any = None
    n_jobs: int | None = None
    verbose: bool = False
    axis: int | None = None

    def fit(self, X: Any, y: Any = None, p0: Any = None, fixed: Any = None) -> Self:
        """Fit every data set, and keep the results.

        Parameters
        ----------
        X : array-like of shape (n_sets, n) or (n_sets, n, k)
            D, with a data set in each row. Masked entries are left out.
        y : None
            Ignored.
        p0 : dict or array-like, optional
            A start for each set: ``{name: values}``, or an array shaped like ``params_``. It comes
            before the estimator's own, which serves where it is NaN.
        fixed : dict, optional
            ``{name: values}``, with a value for each set.
        Returns
        -------
        self
            The fitted transformer.
        """
        fitted, notices = self._fit_sets(X, p0, fixed, unit_of(X))
        self._commit(X if self.axis is None else None, fitted, notices)
        return self

    def transform(self, X: Any, p0: Any = None, fixed: Any = None) -> Array:
        """Fit these data sets. Nothing was learnt from those given to `fit`, which is optional.

        Parameters
        ----------
        X : array-like of shape (n_sets, n) or (n_sets, n, k)
            D, with a data set in each row.
        p0, fixed : optional
            As for `fit`.

        Returns
        -------
        ndarray of shape (n_sets, n_params)
            The parameters of each set.
        """
        if hasattr(self, "n_features_in_") and self.axis is None:
            self._check_features(X, read_sets(X, None, False)[0].shape[:2])
        if fixed is None and vars(self).get("_fixed_names"):
            raise ValueError(
                f"fit held {', '.join(self._fixed_names)} at a value for each data set. Pass fixed "
                "for these sets too, or fixed={} to fit it."
            )
        unit = unit_of(X) and (vars(self).get("_y_unit") or unit_of(X))
        fitted, notices = self._fit_sets(X, p0, fixed, unit)
        if not hasattr(self, "params_"):
            self._names_out = fitted["param_names_"]  # set_output asks for them next
        for notice in notices:
            warn(notice.message, notice.category)
        return fitted["params_"]

    def fit_transform(self, X: Any, y: Any = None, p0: Any = None, fixed: Any = None) -> Array:
        """Fit every data set once, keep the results, and return the parameters.

        Parameters
        ----------
        X : array-like of shape (n_sets, n) or (n_sets, n, k)
            D, with a data set in each row.
        y : None
            Ignored.
        p0, fixed : optional
            As for `fit`.

        Returns
        -------
        ndarray of shape (n_sets, n_params)
            A copy of ``params_``.
        """
        return self.fit(X, p0=p0, fixed=fixed).params_.copy()

    def inverse_transform(self, X: Any) -> Array:
        """The curves of these parameters at `x`.

        Parameters
        ----------
        X : array-like of shape (..., n_params)
            Parameters, as `transform` gives them.

        Returns
        -------
        ndarray
            Laid out like D.
        """
        self._check_fitted()
        params, size = as_numbers("X", X), len(self.param_names_)
        if params.shape[-1:] != (size,):
            raise ValueError(
                f"X has shape {params.shape}, but its last axis must hold the {size} parameters."
            )
        rows, step = params.reshape(-1, size), last_step(self.estimator)
        if (
            isinstance(step, LinearRegressor)
            and step is self.estimator
            and step.forward is None
            and not step.fit_intercept
        ):
            curves = (read_kernel(self.x, test_adjoint=False)[0] @ rows.T).T
        else:
            like = (
                Convention(**self._convention_state).zeros(len(self._x_of(0)))
                if self._convention_state
                else None
            )
            curves = unflatten(self._curves_on(self._x_of(0), rows), np.asarray(like))
        curves = curves.reshape(params.shape[:-1] + curves.shape[1:])
        return (
            curves if self.axis is None or params.ndim == 1 else np.moveaxis(curves, -1, self.axis)
        )

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The parameters' names.

        Parameters
        ----------
        input_features : None
            Ignored.

        Returns
        -------
        ndarray of str
            A name for each column of the output.
        """
        if "_names_out" in vars(self) and not hasattr(self, "params_"):
            return np.asarray(self._names_out, dtype=object)
        self._check_fitted()
        return np.asarray(self.param_names_, dtype=object)

    def _labels_of_fits(self) -> dict[str, Any]:
        if (labels := vars(self).get("_set_labels")) is not None:
            return {"set": labels}
        shape = self.params_.shape[:-1]
        return {f"axis {k}" if len(shape) > 1 else "set": range(n) for k, n in enumerate(shape)}

    def _x_of(self, row: int) -> Array:
        return self._table

    def _migrate(self, state: dict[str, Any]) -> None:
        sound = state["converged_"] & ~np.isinf(state["stderr_"]).any(axis=1)
        reasons = dict.fromkeys(
            np.flatnonzero(~sound).tolist(), notices_for(Reason.UNDETERMINED)[0].message
        )
        reasons |= dict.fromkeys(np.flatnonzero(~state["converged_"]).tolist(), "Not converged.")
        state.update(trusted_=sound, _reasons=reasons, _error_dof=np.full(len(sound), np.inf))
        state |= dict.fromkeys(("dof_", "_n_used", "_deviance"), np.full(len(sound), np.nan))
        state |= dict.fromkeys(
            ("evaluation_", "covariance_", "_space_state", "_convention_state", "_table")
        )

    def _fit_sets(
        self, D: Any, p0: Any, fixed: Any, unit: Unit
    ) -> tuple[dict[str, Any], list[Notice]]:
        """The fitted attributes, and what to warn of. D is converted to `unit`."""
        if not loss_of(self).takes_y:
            raise ValueError(
                "BatchInverter takes no loss='density'. Stack the samples in a long table, for "
                "GroupedInverter."
            )
        omit = self._omits_nan()
        y, shape = read_sets(in_unit("D", D, unit), self.axis, omit)
        sigma, p0, fixed = match_dimensions(D, self.axis, self.x, self.sigma, p0, fixed)
        sigma = bare(in_unit("sigma", sigma, unit, difference=True))
        sigma = mask_missing("sigma", sigma) if omit else sigma
        x = np.arange(y.shape[1]) if self.x is None else as_frame(self.x)
        if np.shape(x)[:1] != y.shape[1:2]:
            raise ValueError(
                f"Each data set has {y.shape[1]} points but x has shape {np.shape(x)}. Give D a "
                "row for each set and a column for each row of x; it may need transposing, or "
                "axis. "
                "For a kernel, flatten each image."
            )
        sets, estimator = DataSets(y, read_sigma(sigma, y, shape, self.axis)), self.estimator
        if p0 is not None or fixed is not None:
            by_name = (
                given if isinstance(given, Mapping) else {"": given} for given in (p0, fixed)
            )
            warn_if_indices_differ(
                D=D, **{f"the values of {k!r}": v for given in by_name for k, v in given.items()}
            )
            estimator = self._with_own_values(x, sets, sigma, shape, p0, fixed)
        with silenced(), np.errstate(all="ignore"):
            fitter, example = _set_up(
                partial(fitter_for, estimator, own_sigma=sets.sigma is not None), x, sets, sigma
            )
            problem = problem_of(estimator, fitter, example)
        if isinstance(estimator, Inverter) and column_names(x):
            # Doubts about the columns hold for all sets, and were silenced above.
            read_call(estimator._statement(), example)
        with Progress("BatchInverter", len(y), self.verbose) as progress:
            errors = affordable_errors(len(y), fitter.width)
            fits = fit_many(fitter, sets, len(y), errors, self.n_jobs, progress)
        if (mask := mask_of(y)) is not None:
            fits.discard(flatten(mask, 1).all(axis=1), NO_DATA)
        fitted = attributes_of(fits, fitter.names, shape, problem)
        fitted.update(n_features_in_=y.shape[1], _fixed_names=list(sets.fixed or ()), _y_unit=unit)
        fitted["_set_labels"] = D.index.to_numpy() if is_pandas(D) and self.axis is None else None
        fitted["_table"] = problem and problem.data.X.copy()

        def first(rows: list[int]) -> str:
            place = tuple(map(int, np.unravel_index(rows[0], shape)))
            return f"first at {place}" if len(shape) > 1 else f"first in row {rows[0]}"

        notices = notices_of(fits, "data sets", first)
        if problem is not None:
            model, data = problem.model, problem.data
            params = fits.params[fits.converged.argmax()]
            notices += memory_notices(
                model.function, model.convention, data.X, data.masked_rows, params
            )
        return fitted, notices

    def _with_own_values(
        self, x: Any, sets: DataSets, sigma: Any, shape: tuple[int, ...], p0: Any, fixed: Any
    ) -> Any:
        """Put p0 and fixed into `sets`, and return an estimator that has typical values of them."""
        estimator = clone(self.estimator)
        if (
            not isinstance(estimator, Inverter)
            or "p0" not in vars(estimator)
            or isinstance(estimator, MLPInverter)
        ):
            raise ValueError(
                f"{type(estimator).__name__} takes no p0 or fixed for each data set. Use "
                "NewtonInverter."
            )
        if (
            estimator.p0 is None
            and p0 is not None
            and not isinstance(p0, Mapping)
            and not column_names(p0)
        ):
            # Only this may tell the length of a parameter vector.
            starts = np.ma.filled(as_masked("p0", p0), np.nan)
            estimator.set_params(p0=np.nanmedian(starts.reshape(-1, starts.shape[-1]), axis=0))
        with silenced(), np.errstate(all="ignore"):
            space = _set_up(partial(problem_of, estimator, None), x, sets, sigma)[0].space
        for argument, given in (("p0", p0), ("fixed", fixed)):
            values = read_values(argument, given, space.names, shape)
            check_inside(argument, values, space)
            setattr(sets, argument, values)
            typical = {
                k: np.median(v[np.isfinite(v)])
                for k, v in (values or {}).items()
                if np.isfinite(v).any()
            }
            if typical:
                give_values(estimator, argument, typical, space.names)
        return estimator

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan, tags.requires_fit = True, False
        return tags
