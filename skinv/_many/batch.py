"""Many data sets that share a model, as a transformer."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import TransformerMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags

from .._arrays import as_numbers, check_not_empty
from .._base import Estimator
from .._data.observations import read_data
from .._parallel import run_tasks, split
from .._progress import Progress
from .._typing import Array
from .._warnings import Notice, warn
from .inner import fit_inner, names_of
from .set_fitting import Chunk, CloneSets, EngineSets, NetworkSets, SetFits

_MOST_TRIED_AS_TEMPLATE = 20


def read_sets(D: Any) -> Array:
    """Numeric arrays pass as they are, so that a memory map is read a chunk at a time."""
    numeric = isinstance(D, np.ndarray) and D.dtype.kind in "biufc" and type(D) is not np.matrix
    sets = D if numeric else as_numbers("D", D, allow_complex=True)
    if sets.ndim not in (2, 3):
        raise ValueError(
            f"D must have a row for each data set; got shape {sets.shape}. Reshape your data with "
            "D.reshape(1, -1) for one set, or D.reshape(-1, n_points) for an image of them."
        )
    check_not_empty("D", sets.shape)
    return sets


def _fit_chunk(fitter: EngineSets | NetworkSets | CloneSets, chunk: Chunk) -> SetFits:
    return fitter(chunk)


def _count_and_first(flags: Array) -> str:
    return f"{flags.sum()} of {len(flags)} data sets (first in row {flags.argmax()})"


def _notices(fits: SetFits) -> list[Notice]:
    notices: list[Notice] = []
    if not fits.converged.all():
        message = (
            f"{_count_and_first(~fits.converged)} failed or did not converge; after fit, "
            "converged_ tells which. Those with NaN or inf in their data, or at whose start the "
            "model fails, have NaN parameters. For the others try a better p0, bounds or a larger "
            "max_iter."
        )
        notices.append(Notice(message, ConvergenceWarning))
    if (loose := np.isinf(fits.stderr).any(axis=1) & fits.converged).any():
        message = (
            f"{_count_and_first(loose)} do not determine every parameter or leave no degrees of "
            "freedom; their stderr_ is inf. Fix a parameter, add a prior, or pass sigma."
        )
        notices.append(Notice(message))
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
        As for the estimator's ``fit``, shared by all sets; or an array of the shape of D.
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
        fitted = {f"{name}_": part for name, part in fits._asdict().items()}
        fitted.update(param_names_=names, n_features_in_=sets.shape[1])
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
        fits = self._fit_sets(sets)[0]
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
        self._check_fitted()
        return np.asarray(self.param_names_, dtype=object)

    def _sigma_of_each_set(self, sets: Array) -> Array | None:
        if self.sigma is None or np.shape(self.sigma) != sets.shape:
            return None
        sigma = as_numbers("sigma", self.sigma)
        square = sigma.ndim == 2 and len(sigma) == sigma.shape[1] > 1
        is_covariance = square and np.allclose(sigma, sigma.T, atol=0) and np.ptp(sigma) > 0
        return None if is_covariance else sigma

    def _fit_sets(self, sets: Array) -> tuple[SetFits, list[str]]:
        x = np.arange(sets.shape[1]) if self.x is None else self.x
        if np.shape(x)[:1] != sets.shape[1:2]:
            raise ValueError(
                f"Each data set has {sets.shape[1]} points but x has shape {np.shape(x)}. Give D a "
                "row for each set and a column for each row of x; it may need transposing."
            )
        own_sigma = self._sigma_of_each_set(sets)
        if own_sigma is not None and hasattr(self.estimator, "_inversion"):
            raise ValueError("A network is trained for one sigma. Pass that, and a noise_range.")
        fitter, names = self._fitter(x, sets, self.sigma if own_sigma is None else 1.0)
        parts, fits = split(len(sets), fitter.sets_per_task), SetFits.failed(len(sets), len(names))
        chunks = [(sets[part], None if own_sigma is None else own_sigma[part]) for part in parts]
        with Progress("BatchInverter", len(sets), self.verbose) as progress:
            for part, found in zip(parts, run_tasks(_fit_chunk, fitter, chunks, self.n_jobs)):
                fits.put(part, found)
                progress.advance(len(found.params))
        return fits, names

    def _fitter(self, x: Any, sets: Array, sigma: Any) -> tuple[Any, list[str]]:
        """Set up on one sound data set, so that a wrong argument raises and a bad set does not."""
        errors: list[Exception] = []
        for y in sets:
            if np.ma.count(y) and np.isfinite(np.ma.filled(y, 0)).all():
                try:
                    return self._fitter_from(x, y, sigma)
                except Exception as error:
                    errors.append(error)
            if len(errors) == _MOST_TRIED_AS_TEMPLATE:
                break
        if errors:
            raise errors[0]
        return self._fitter_from(x, np.ones(sets.shape[1:], sets.dtype), sigma)

    def _fitter_from(self, x: Any, y: Array, sigma: Any) -> tuple[Any, list[str]]:
        estimator = clone(self.estimator)
        if hasattr(estimator, "_batch_fit"):
            data = read_data(x, np.ma.filled(y, 0), None, sigma, estimator._statement().theory_cov)
            with np.errstate(all="ignore"):
                problem = estimator._statement().problem(data)
                problem.check_start()
            return EngineSets(estimator, estimator._batch_fit(problem)), problem.space.names
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            names = names_of(fit_inner(estimator, x, y, {} if sigma is None else {"sigma": sigma}))
        if hasattr(estimator, "_inversion"):
            return NetworkSets(estimator._inversion()), names
        return CloneSets(self.estimator, x, sigma, len(names)), names

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan, tags.requires_fit = True, False
        return tags
