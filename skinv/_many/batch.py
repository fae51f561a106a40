"""Many data sets that share a model, as a transformer."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from sklearn.base import TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags

from .._arrays import as_numbers, check_not_empty, mask_of
from .._base import Estimator
from .._data.flat import flatten
from .._data.sigma import suits_one_set
from .._fitters.engine import NO_DATA
from .._fitters.protocol import DataSets, Errors, FitCall, Fits, Fitter
from .._fitters.running import fit_many, list_reasons
from .._model.failures import is_failure
from .._newton.solution import Status
from .._progress import Progress
from .._results.report import STOP_MESSAGES, UNDETERMINED
from .._typing import Array
from .._warnings import FitWarning, Notice, silenced, warn
from .inner import fitter_for

_MOST_EXAMPLES = 20


def _without_copy(name: str, values: Any) -> Array:
    """Numeric arrays pass as they are, so that a memory map is read a chunk at a time."""
    if (
        isinstance(values, np.ndarray)
        and values.dtype.kind in "biufc"
        and type(values) is not np.matrix
    ):
        return values
    array, mask = as_numbers(name, values, allow_complex=True), mask_of(values)
    return array if mask is None else np.ma.array(array, mask=mask)


def read_sets(D: Any) -> Array:
    sets = _without_copy("D", D)
    if sets.ndim not in (2, 3):
        raise ValueError(
            f"D must have a row for each data set; got shape {sets.shape}. Reshape your data with "
            "D.reshape(1, -1) for one set, or D.reshape(-1, n_points) for an image of them."
        )
    check_not_empty("D", sets.shape)
    return sets


def _sigma_by_set(sigma: Any, sets: Array) -> Array | None:
    """sigma with a first axis over the data sets, or None if they share it."""
    shape = np.shape(sigma)
    if shape[:1] != sets.shape[:1]:
        return None
    values = _without_copy("sigma", sigma)
    if shape == sets.shape:
        square = len(shape) == 2 and shape[0] == shape[1] > 1
        shared = square and np.allclose(values, values.T, atol=0) and np.ptp(values) > 0
        return None if shared else values
    if suits_one_set(shape, sets[0]):
        return None
    return values.reshape(-1) if values.size == len(sets) else values


def _examples(x: Any, sets: DataSets, sigma: Any) -> Iterator[FitCall]:
    """Calls for the sets that have sound data, those without a mask first."""
    assert sets.y is not None
    base, mask = FitCall(x, None, {} if sigma is None else {"sigma": sigma}), mask_of(sets.y)
    gaps = np.zeros(len(sets), bool) if mask is None else flatten(mask, 1).any(axis=1)
    for index in np.argsort(gaps, kind="stable"):
        call = sets.call(index, base)
        usable = np.ma.count(call.y) and np.isfinite(np.ma.filled(call.y, 0)).all()
        if usable and sets.sigma is not None and np.shape(sets.sigma[index]) in ((), call.y.shape):
            std = np.ma.masked_where(
                np.ma.getmaskarray(call.y), sets.sigma[index] + 0 * call.y
            ).real
            usable = std.count() and np.ma.filled((std > 0) & (std < np.inf), True).all()
        if usable:
            yield call


def _notices(fits: Fits) -> list[Notice]:
    """A set that is wholly masked was left out on purpose."""
    notices, count = [], len(fits.params)
    for converged, what, category in (
        (False, "failed or did not converge; converged_ tells which", ConvergenceWarning),
        (True, "converged, but should not be trusted; trusted_ tells which", FitWarning),
    ):
        reasons = {
            row: reason
            for row, reason in fits.reasons.items()
            if fits.converged[row] == converged and reason != NO_DATA
        }
        if reasons:
            message = (
                f"{len(reasons)} of {count} data sets (first in row {min(reasons)}) {what}, and "
                f"message_ why.{list_reasons(reasons.values())}"
            )
            notices.append(Notice(message, category))
    return notices


@dataclass(eq=False, repr=False)
class BatchInverter(TransformerMixin, Estimator):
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

    Attributes
    ----------
    params_ : ndarray of shape (n_sets, n_params)
        The best point for each set given to `fit`; NaN for a set that could not be fitted at all.
    stderr_ : ndarray of shape (n_sets, n_params)
        Standard errors.
    misfit_ : ndarray of shape (n_sets,)
        Chi-square, or the loss.
    converged_ : ndarray of bool, shape (n_sets,)
        False for any set gives a ``ConvergenceWarning``.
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

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit every data set, and keep the results.

        Parameters
        ----------
        X : array-like of shape (n_sets, n) or (n_sets, n, k)
            D, with a data set in each row. Masked entries are left out.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted transformer.
        """
        sets = read_sets(X)
        fits, names = self._fit_sets(sets)
        trusted = fits.converged.copy()
        trusted[list(fits.reasons)] = False
        fitted = {
            "params_": fits.params,
            "stderr_": fits.stderr,
            "misfit_": fits.misfit,
            "converged_": fits.converged,
            "trusted_": trusted,
            "_reasons": fits.reasons,
            "param_names_": names,
            "n_features_in_": sets.shape[1],
        }
        self._commit(X, fitted, _notices(fits))
        return self

    def transform(self, X: Any) -> Array:
        """Fit these data sets. Nothing was learnt from those given to `fit`, which is optional.

        Parameters
        ----------
        X : array-like of shape (n_sets, n) or (n_sets, n, k)
            D, with a data set in each row.

        Returns
        -------
        ndarray of shape (n_sets, n_params)
            The parameters of each set.
        """
        sets = read_sets(X)
        if hasattr(self, "n_features_in_"):
            self._check_features(X, sets.shape[:2])
        fits, names = self._fit_sets(sets)
        if not hasattr(self, "params_"):
            self._names_out = names  # set_output asks for them next
        for message, category in _notices(fits):
            warn(message, category)
        return fits.params

    def fit_transform(self, X: Any, y: Any = None) -> Array:
        """Fit every data set once, keep the results, and return the parameters.

        Parameters
        ----------
        X : array-like of shape (n_sets, n) or (n_sets, n, k)
            D, with a data set in each row.
        y : None
            Ignored.

        Returns
        -------
        ndarray of shape (n_sets, n_params)
            A copy of ``params_``.
        """
        return self.fit(X).params_.copy()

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

    @property
    def message_(self) -> Array:
        self._check_fitted()
        messages = np.empty(self.converged_.size, dtype=object)
        messages[:] = STOP_MESSAGES[Status.CONVERGED]
        messages[list(self._reasons)] = np.array(list(self._reasons.values()), dtype=object)
        return messages.reshape(self.converged_.shape)

    def _migrate(self, state: dict[str, Any]) -> None:
        sound = state["converged_"] & ~np.isinf(state["stderr_"]).any(axis=1)
        reasons = dict.fromkeys(np.flatnonzero(~sound).tolist(), UNDETERMINED)
        reasons |= dict.fromkeys(np.flatnonzero(~state["converged_"]).tolist(), "Not converged.")
        state.update(trusted_=sound, _reasons=reasons)

    def _fit_sets(self, sets: Array) -> tuple[Fits, list[str]]:
        x = np.arange(sets.shape[1]) if self.x is None else self.x
        if np.shape(x)[:1] != sets.shape[1:2]:
            raise ValueError(
                f"Each data set has {sets.shape[1]} points but x has shape {np.shape(x)}. Give D a "
                "row for each set and a column for each row of x; it may need transposing."
            )
        by_set = DataSets(sets, _sigma_by_set(self.sigma, sets))
        with silenced(), np.errstate(all="ignore"):
            fitter = self._set_up(x, by_set)
        with Progress("BatchInverter", len(sets), self.verbose) as progress:
            fits = fit_many(fitter, by_set, len(sets), Errors.STDERR, self.n_jobs, progress)
        if (mask := mask_of(sets)) is not None:
            fits.discard(flatten(mask, 1).all(axis=1), NO_DATA)
        named = slice(len(fitter.names))
        return replace(
            fits, params=fits.params[:, named], stderr=fits.stderr[:, named]
        ), fitter.names

    def _set_up(self, x: Any, sets: DataSets) -> Fitter:
        """On one sound data set, so that a wrong argument raises and a bad set does not."""
        errors: list[Exception] = []
        own_sigma = sets.sigma is not None
        for example in itertools.islice(_examples(x, sets, self.sigma), _MOST_EXAMPLES):
            try:
                return fitter_for(self.estimator, example, own_sigma)
            except Exception as error:
                if not is_failure(error):
                    raise
                errors.append(error)
        if errors:
            raise errors[0]
        assert sets.y is not None
        arguments = {} if self.sigma is None else {"sigma": 1.0 if own_sigma else self.sigma}
        stand_in = FitCall(x, np.ones(sets.y.shape[1:], sets.y.dtype), arguments)
        return fitter_for(self.estimator, stand_in, own_sigma)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan, tags.requires_fit = True, False
        return tags
