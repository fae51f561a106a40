"""Many data sets that share a model, as a transformer."""

from collections.abc import Callable, Mapping, Sequence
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
from skinv._core.data.containers import bare, is_pandas
from skinv._core.data.dimensions import dims_of, spread_over
from skinv._core.data.observations import read_data
from skinv._core.data.tables import column_names
from skinv._core.data.units import Unit, in_unit, unit_of
from skinv._core.many.clones import CloneFitter, give_values
from skinv._core.many.protocol import NO_DATA, DataSets, FitCall, Fits, Fitter, given_arguments
from skinv._core.many.running import fit_many, list_reasons
from skinv._core.model.calling import Convention
from skinv._core.model.memory import memory_notices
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
from skinv._nonlinear.estimators.base import Inverter, check_takes_censored
from skinv._nonlinear.estimators.mlp import MLPInverter
from skinv._nonlinear.many.engine import read_call
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.messages import notices_for
from skinv._nonlinear.results.noise_check import (
    MOST_CHECKED_FITS,
    NoiseDoubt,
    check_noise,
    may_be_checked,
    noise_warning,
    sample_of,
)
from skinv._nonlinear.results.report import Summary, format_table

from .stacks import (
    check_inside,
    examples_among,
    match_dimensions,
    read_like_sets,
    read_sets,
    read_sigma,
    read_values,
    read_x,
)


def _set_up(
    make: Callable[[FitCall], Any], x: Any, sets: DataSets, shared: dict[str, Any]
) -> tuple[Any, FitCall]:
    """As `set_up`. If no set has usable data, a set of ones stands in, so that each can fail."""
    assert sets.y is not None
    if found := set_up(make, examples_among(x, sets, shared)):
        return found
    arguments = shared if sets.sigma is None else shared | {"sigma": 1.0}
    stand_in = FitCall(x, np.ones(sets.y.shape[1:], sets.y.dtype), arguments)
    return make(stand_in), stand_in


def _make_fitter(
    estimator: Any, x: Any, sets: DataSets, shared: dict[str, Any]
) -> tuple[Fitter, Problem | None]:
    """The fitter for these sets, and the problem of one of them if the estimator states one."""
    make = partial(fitter_for, estimator, own_sigma=sets.sigma is not None)
    with silenced(), np.errstate(all="ignore"):
        fitter, example = _set_up(make, x, sets, shared)
        problem = problem_of(estimator, fitter, example)
    if isinstance(estimator, Inverter) and column_names(x):
        # Doubts about the columns hold for all sets, so reading them again lets them be heard.
        read_call(estimator._statement(), example)
    if sets.arguments and not isinstance(fitter, CloneFitter):
        fitter = CloneFitter(estimator, example, fitter.names, fitter.width)
    return fitter, problem


def _name_first(shape: tuple[int, ...], rows: list[int]) -> str:
    if len(shape) <= 1:
        return f"first in row {rows[0]}"
    return f"first at {tuple(map(int, np.unravel_index(rows[0], shape)))}"


def _notices(fits: Fits, shape: tuple[int, ...], problem: Problem | None) -> list[Notice]:
    """Of the sets that failed or are doubtful, and of gaps in x for a model with memory."""
    notices = notices_of(fits, "data sets", partial(_name_first, shape))
    if problem is None:
        return notices
    model = problem.model
    data = problem.data
    params = fits.params[fits.converged.argmax()]
    return notices + memory_notices(
        model.function, model.convention, data.X, data.masked_rows, params
    )


def _warn_if_labels_differ(D: Any, p0: Any, fixed: Any) -> None:
    """Values are matched to the sets by position, whatever their pandas index says."""
    columns: dict[str, Any] = {}
    for given in (p0, fixed):
        by_name = given if isinstance(given, Mapping) else {"": given}
        columns |= {f"the values of {name!r}": values for name, values in by_name.items()}
    warn_if_indices_differ(D=D, **columns)


def _medians(by_name: dict[str, Array]) -> dict[str, float]:
    """Of the finite values, for each name that has any."""
    finite = {name: values[np.isfinite(values)] for name, values in by_name.items()}
    return {name: np.median(values) for name, values in finite.items() if values.size}


# A batch keeps at most so many values of its data, or else one set.
_MOST_CHECKED_VALUES = 100_000


def _sets_to_check(
    sets: DataSets, sigma: Any, converged: Array, problem: Problem
) -> dict[str, Any]:
    """Copies of a few data sets. Their noise is checked only if intervals are asked for."""
    affordable = max(_MOST_CHECKED_VALUES // problem.model.size, 1)
    rows = sample_of(np.flatnonzero(converged), min(affordable, MOST_CHECKED_FITS))
    some = sets.take(rows)
    y: Array = np.ma.array(some.y, subok=False)
    if problem.data.masked_rows is not None:
        y[:, problem.data.masked_rows] = np.ma.masked
    shared = None if sigma is None or some.sigma is not None else as_masked("sigma", sigma).copy()
    own = [shared] * len(rows) if some.sigma is None else list(np.ma.array(some.sigma, subok=False))
    return {"rows": rows, "y": y, "sigma": own}


class _BatchAttributes(ManyFits):
    """What a batch stores besides the results. Earlier releases lack those with a default."""

    _table: Array  # x, as the model gets it
    _fixed_names: Sequence[str] = ()  # the parameters that were fixed for each set
    _was_censored: bool = False
    _set_labels: Array | None = None  # the index of a DataFrame
    _checked_sets: dict[str, Any] | None = None  # a few of the data sets, for `_noise_doubts`
    _names_out: list[str]  # set by `transform` if there was no `fit`


@dataclass(eq=False, repr=False)
class BatchInverter(TransformerMixin, _BatchAttributes):
    """Turn each row of D, a data set measured at `x`, into its fitted parameters.

    Each set's fit minimises what the inner estimator does, with no regard to the other sets.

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
    sample_weight : array-like of shape (n,) or like D, optional
        As for the estimator's ``fit``, such as the trials of ``loss="binomial"``. Sets that have
        their own are fitted one at a time.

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

    See Also
    --------
    GroupedInverter : The groups of a long table, each with its own x.
    MLPInverter : A network that inverts millions of sets.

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
    sample_weight: Any = None

    def fit(
        self, X: Any, y: Any = None, p0: Any = None, fixed: Any = None, censored: Any = None
    ) -> Self:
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
        censored : array-like shaped like D, optional
            As for the estimator's ``fit``. The sets are then fitted one at a time.

        Returns
        -------
        self
            The fitted transformer.
        """
        fitted, notices = self._fit_sets(X, p0, fixed, censored, unit_of(X))
        self._commit(X if self.axis is None else None, fitted, notices)
        return self

    def transform(self, X: Any, p0: Any = None, fixed: Any = None, censored: Any = None) -> Array:
        """Fit these data sets. Nothing was learnt from those given to `fit`, which is optional.

        Parameters
        ----------
        X : array-like of shape (n_sets, n) or (n_sets, n, k)
            D, with a data set in each row.
        p0, fixed, censored : optional
            As for `fit`.

        Returns
        -------
        ndarray of shape (n_sets, n_params)
            The parameters of each set.
        """
        if hasattr(self, "n_features_in_") and self.axis is None:
            self._check_features(X, read_sets(X, None, False)[0].shape[:2])
        if fixed is None and self._fixed_names:
            raise ValueError(
                f"fit held {', '.join(self._fixed_names)} at a value for each data set. Pass fixed "
                "for these sets too, or fixed={} to fit it."
            )
        if censored is None and self._was_censored:
            raise ValueError("fit had censored. Pass it for these sets too, with zeros for none.")
        unit = unit_of(X)
        if unit:
            # The parameters must be in the units of those from `fit`.
            unit = vars(self).get("_y_unit") or unit
        fitted, notices = self._fit_sets(X, p0, fixed, censored, unit)
        if not hasattr(self, "params_"):
            self._names_out = fitted["param_names_"]  # set_output asks for them next
        for notice in notices:
            warn(notice.message, notice.category)
        return fitted["params_"]

    def fit_transform(
        self, X: Any, y: Any = None, p0: Any = None, fixed: Any = None, censored: Any = None
    ) -> Array:
        """Fit every data set once, keep the results, and return the parameters.

        Parameters
        ----------
        X : array-like of shape (n_sets, n) or (n_sets, n, k)
            D, with a data set in each row.
        y : None
            Ignored.
        p0, fixed, censored : optional
            As for `fit`.

        Returns
        -------
        ndarray of shape (n_sets, n_params)
            A copy of ``params_``.
        """
        return self.fit(X, p0=p0, fixed=fixed, censored=censored).params_.copy()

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
        params = as_numbers("X", X)
        size = len(self.param_names_)
        if params.shape[-1:] != (size,):
            raise ValueError(
                f"X has shape {params.shape}, but its last axis must hold the {size} parameters."
            )
        curves = self._curves_of(params.reshape(-1, size))
        curves = curves.reshape(params.shape[:-1] + curves.shape[1:])
        if self.axis is None or params.ndim == 1:
            return curves
        return np.moveaxis(curves, -1, self.axis)

    def _curves_of(self, params: Array) -> Array:
        """A data set without noise for each row of `params`."""
        inner = self.estimator
        if isinstance(inner, LinearRegressor) and inner.forward is None and not inner.fit_intercept:
            return (read_kernel(self.x, test_adjoint=False)[0] @ params.T).T
        flat = self._curves_on(self._table, params)
        assert self._convention_state is not None
        return unflatten(flat, Convention(**self._convention_state).zeros(len(self._table)))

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

    def summary(self) -> Summary:
        """How many fits are trusted, how their parameters are spread, and why others are doubted.

        Returns
        -------
        str
            Print it, or let a notebook show it. `to_frame` lists every fit.
        """
        self._check_fitted()
        header, *rows = ([*row, ""] for row in self._overview())
        lines = [
            f"BatchInverter: {self.trusted_.size} data sets, {self.converged_.sum()} converged, "
            f"{self.trusted_.sum()} trusted",
            *(["", "Over the trusted fits:", *format_table(header, rows)] if rows else []),
        ]
        if self._reasons:
            lines += ["", f"Not trusted:{list_reasons(self._reasons.values())}"]
        if message := noise_warning(self._noise_doubts()):
            lines += ["", message]
        return Summary("\n".join(lines))

    def _labels_of_fits(self) -> dict[str, Any]:
        if self._set_labels is not None:
            return {"set": self._set_labels}
        shape = self.params_.shape[:-1]
        return {f"axis {k}" if len(shape) > 1 else "set": range(n) for k, n in enumerate(shape)}

    def _noise_doubts(self) -> list[NoiseDoubt | None]:
        if (kept := self._checked_sets) is None or not self._may_check_noise():
            return []
        params = self.params_.reshape(-1, len(self.param_names_))
        theory_cov = self.estimator._statement().theory_cov
        return [
            check_noise(
                self._problem_at(read_data(self._table, y, None, sigma, theory_cov), params[row])
            )
            for row, y, sigma in zip(kept["rows"], kept["y"], kept["sigma"])
        ]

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
        self, D: Any, p0: Any, fixed: Any, censored: Any, unit: Unit
    ) -> tuple[dict[str, Any], list[Notice]]:
        """The fitted attributes, and what to warn of. D is converted to `unit`."""
        if not loss_of(self).takes_y:
            raise ValueError(
                "BatchInverter takes no loss='density'. Stack the samples in a long table, for "
                "GroupedInverter."
            )
        y, shape = read_sets(in_unit("D", D, unit), self.axis, self._omits_nan())
        sigma, p0, fixed = match_dimensions(D, self.axis, self.x, self.sigma, p0, fixed)
        sigma = bare(in_unit("sigma", sigma, unit, difference=True))
        if self._omits_nan():
            sigma = mask_missing("sigma", sigma)
        x = read_x(self.x, y.shape[1])
        sets = DataSets(y, read_sigma(sigma, y, shape, self.axis))
        shared = given_arguments(sigma=sigma)
        own = given_arguments(censored=censored)
        if self.sample_weight is not None:
            (own if np.ndim(self.sample_weight) > 1 else shared)["sample_weight"] = (
                self.sample_weight
            )
        sets.arguments = {name: self._by_set(name, given, D, y) for name, given in own.items()}
        estimator = self.estimator
        if censored is not None:
            check_takes_censored(estimator)
        if p0 is not None or fixed is not None:
            _warn_if_labels_differ(D, p0, fixed)
            estimator = self._with_own_values(x, sets, shared, shape, p0, fixed)

        fitter, problem = _make_fitter(estimator, x, sets, shared)
        errors = affordable_errors(len(y), fitter.width)
        with Progress("BatchInverter", len(y), self.verbose) as progress:
            fits = fit_many(fitter, sets, len(y), errors, self.n_jobs, progress)
        if (mask := mask_of(y)) is not None:
            fits.discard(flatten(mask, 1).all(axis=1), NO_DATA)

        fitted = attributes_of(fits, fitter.names, shape, problem)
        fitted.update(
            n_features_in_=y.shape[1],
            _fixed_names=list(sets.fixed or ()),
            _was_censored=censored is not None,
            _y_unit=unit,
            _set_labels=D.index.to_numpy() if is_pandas(D) and self.axis is None else None,
            _table=None if problem is None else problem.data.X.copy(),
        )
        is_plain = censored is None and self.sample_weight is None
        if problem is not None and is_plain and may_be_checked(problem):
            fitted["_checked_sets"] = _sets_to_check(sets, sigma, fits.converged, problem)
        return fitted, _notices(fits, shape, problem)

    def _by_set(self, name: str, given: Any, D: Any, y: Array) -> Array:
        if dims_of(D):
            given = spread_over(name, given, D, dims_of(D))
        return read_like_sets(name, given, y, self.axis)

    def _with_own_values(
        self,
        x: Any,
        sets: DataSets,
        shared: dict[str, Any],
        shape: tuple[int, ...],
        p0: Any,
        fixed: Any,
    ) -> Any:
        """Put p0 and fixed into `sets`, and return an estimator that has typical values of them."""
        estimator = clone(self.estimator)
        takes_start = isinstance(estimator, Inverter) and "p0" in vars(estimator)
        if not takes_start or isinstance(estimator, MLPInverter):
            raise ValueError(
                f"{type(estimator).__name__} takes no p0 or fixed for each data set. Use "
                "NewtonInverter."
            )
        is_array = p0 is not None and not isinstance(p0, Mapping) and not column_names(p0)
        if estimator.p0 is None and is_array:
            # Only this may tell the length of a parameter vector.
            starts = np.ma.filled(as_masked("p0", p0), np.nan)
            estimator.set_params(p0=np.nanmedian(starts.reshape(-1, starts.shape[-1]), axis=0))
        with silenced(), np.errstate(all="ignore"):
            space = _set_up(partial(problem_of, estimator, None), x, sets, shared)[0].space
        for argument, given in (("p0", p0), ("fixed", fixed)):
            values = read_values(argument, given, space.names, shape)
            check_inside(argument, values, space)
            setattr(sets, argument, values)
            if typical := _medians(values or {}):
                give_values(estimator, argument, typical, space.names)
        return estimator

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.requires_fit = False
        return tags
