"""The prior of the nonlinear estimators."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from .._arguments import check_number
from .._arrays import as_finite
from .._data.matrices import to_dense, to_sparse
from .._data.penalty import inverse_root, read_penalty
from .._model.bounds import index_of
from .._model.by_name import labelled
from .._typing import Array

_MOST_FOR_DENSE = 500


@dataclass(eq=False, repr=False)
class GaussianPrior(BaseEstimator):
    """What is known of the parameters before the data: adds ``alpha * ||L (m - mean)||^2``.

    The prior is on the parameters in your units, also for those in ``log_params``. It is weighed
    against chi-square, so pass ``sigma`` to ``fit`` when `cov` is meant in absolute terms.

    Parameters
    ----------
    mean : float, array or dict, default=0
        Where the parameters are pulled. A dict puts a prior on the named parameters only.
    cov : float, array or dict, optional
        A variance, one for each parameter (inf for none), or a covariance matrix. With a
        `penalty` other than the identity it is the covariance of ``penalty @ (m - mean)``.
    penalty : {"identity", "gradient", "curvature"} or matrix, default="identity"
        What is kept small: the parameters, or their first or second differences.
    alpha : float, default=1.0
        The prior's weight, as in ``Ridge``. Tune it as ``prior__alpha``.

    Examples
    --------
    >>> from skinv import GaussianPrior, NewtonInverter
    >>> prior = GaussianPrior(mean={"c": 0.0}, cov={"c": 1.0})
    >>> NewtonInverter(lambda x, c: c, prior=prior).fit([0], [2.0], sigma=1).params_.round(6)
    array([1.])
    """

    mean: Any = 0
    cov: Any = None
    penalty: Any = "identity"
    alpha: float = 1.0

    def _rows(self, names: list[str]) -> tuple[Any, Array]:
        """The matrix and the vector in the penalty ``||matrix @ m - vector||^2``."""
        alpha = check_number("The prior's alpha", self.alpha, closed=True)
        mean, cov = labelled(self.mean, names), self.cov
        cov = named_cov = labelled(cov, names) if np.ndim(cov) == 1 else cov
        if isinstance(cov, Mapping):
            cov = _by_name(cov, names, np.inf, "The prior's cov")
        if isinstance(mean, Mapping):
            mean = _by_name(mean, names, np.nan, "The prior's mean")
            if np.isnan(mean).any() and not isinstance(named_cov, Mapping):
                if np.ndim(cov) or not (
                    isinstance(self.penalty, str) and self.penalty == "identity"
                ):
                    raise ValueError(
                        "The prior's mean names only some parameters, so cov must be a number or "
                        "a dict, and penalty the identity."
                    )
                cov = np.where(np.isnan(mean), np.inf, 1.0 if cov is None else cov)
            mean = np.nan_to_num(mean)
        mean = as_finite("The prior's mean", mean)
        if mean.shape not in ((), (len(names),)):
            raise ValueError(
                f"The prior's mean has shape {mean.shape}, but the parameters are "
                f"{', '.join(names)}. Pass one number, or one for each."
            )
        matrix = to_sparse(read_penalty(self.penalty, (len(names),)))
        if cov is not None:
            matrix = inverse_root("The prior's cov", cov, matrix.shape[0]) @ matrix
        matrix = np.sqrt(alpha) * matrix
        matrix = matrix[np.flatnonzero(abs(matrix).sum(axis=1))]
        if len(names) <= _MOST_FOR_DENSE:
            matrix = to_dense(matrix)
        return matrix, matrix @ np.broadcast_to(mean, len(names))


def _by_name(values: Mapping[Any, float], names: list[str], missing: float, argument: str) -> Array:
    vector = np.full(len(names), missing)
    for key, value in values.items():
        vector[index_of(key, names, argument)] = value
    return vector
