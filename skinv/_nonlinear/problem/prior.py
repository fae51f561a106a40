"""The prior of the nonlinear estimators."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator

from skinv._core.arguments import check_alpha, check_option
from skinv._core.data.arrays import as_finite
from skinv._core.model.bounds import index_of
from skinv._core.model.by_name import labelled
from skinv._core.typing import Array
from skinv._linear.problem.matrices import to_dense, to_sparse
from skinv._linear.problem.penalty import inverse_root, read_penalty
from skinv.operators._difference import read_shape

# Up to this many parameters, a dense matrix multiplies faster than a sparse one.
_MOST_FOR_DENSE = 500


class PriorRows(NamedTuple):
    """The penalty ||matrix @ view(m) - vector||^2."""

    matrix: Any
    vector: Array
    logged: Array | None  # which parameters it sees as logarithms
    mean: Array
    grid: tuple[str, tuple[int, ...], Any] | None  # a named penalty, with its shape and spacing
    rule: str | None  # that is yet to choose alpha

    def view(self, params: Array) -> Array:
        """The parameters as the prior sees them."""
        if self.logged is None:
            return params
        return np.where(self.logged[:, None], np.log(params), params)

    def view_slopes(self, params: Array) -> Array:
        if self.logged is None:
            return np.ones(params.shape)
        return np.where(self.logged[:, None], 1 / params, 1)

    def columns(self, params: Array) -> Array:
        """The slopes of its rows, of shape (n_params, n_problems, n_rows)."""
        return to_dense(self.matrix).T[:, None] * self.view_slopes(params)[:, :, None]

    def residual(self, params: Array) -> Array:
        return self.matrix @ self.view(params) - self.vector[:, None]

    def with_alpha(self, alpha: float) -> "PriorRows":
        root = np.sqrt(alpha)
        return self._replace(matrix=root * self.matrix, vector=root * self.vector, rule=None)


@dataclass(eq=False, repr=False)
class GaussianPrior(BaseEstimator):
    """What is known of the parameters before the data: adds ``alpha * ||L (m - mean)||^2``.

    The prior is on the parameters in your units, also for those in ``log_params``, unless `log`
    is set. It is weighed against chi-square, so pass ``sigma`` to ``fit`` when `cov` is meant in
    absolute terms.

    Parameters
    ----------
    mean : float, array or dict, default=0
        Where the parameters are pulled. A dict puts a prior on the named parameters only.
    cov : float, array or dict, optional
        A variance, one for each parameter (inf for none), or a covariance matrix. With a
        `penalty` other than the identity it is the covariance of ``penalty @ (m - mean)``.
    penalty : {"identity", "gradient", "curvature"} or matrix, default="identity"
        What is kept small: the parameters, or their first or second differences.
    alpha : float or {"auto", "discrepancy"}, default=1.0
        The prior's weight, as in ``Ridge``; or the rule that chooses it, and gives the estimator
        ``alpha_``. "auto" is `TikhonovRegressor`'s, and needs no sigma. "discrepancy" finds the
        model of least penalty whose chi-square equals the number of data.
    shape : tuple of int, optional
        The grid of a 2-D or 3-D model, flattened in C order.
    spacing : float or sequence, optional
        For each axis a step, or the cells' positions; see `skinv.operators.difference`.
    log : bool, default=False
        Put the prior, its `mean` too, on the natural logarithms. That keeps the parameters
        positive.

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
    alpha: float | str = 1.0
    shape: Any = None
    spacing: Any = None
    log: bool = False

    def _grid(self, size: int) -> tuple[int, ...]:
        shape = read_shape(size if self.shape is None else self.shape)
        if math.prod(shape) != size:
            raise ValueError(
                f"The prior's shape={shape} has {math.prod(shape)} cells, but there are {size} "
                "parameters."
            )
        return shape

    def _mean_and_cov(self, names: list[str]) -> tuple[Array, Any]:
        """In the order of `names`. A parameter that a dict leaves out has no prior."""
        mean = labelled(self.mean, names)
        cov = labelled(self.cov, names) if np.ndim(self.cov) == 1 else self.cov
        cov_is_named = isinstance(cov, Mapping)
        if cov_is_named:
            cov = _by_name(cov, names, np.inf, "The prior's cov")
        if isinstance(mean, Mapping):
            mean = _by_name(mean, names, np.nan, "The prior's mean")
            if np.isnan(mean).any() and not cov_is_named:
                is_identity = isinstance(self.penalty, str) and self.penalty == "identity"
                if np.ndim(cov) or not is_identity:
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
        return mean, cov

    def _rows(self, names: list[str], chosen_alpha: float | None = None) -> PriorRows:
        """While a rule has not chosen, they are those for an alpha of 1."""
        check_alpha(self.alpha, ("auto", "discrepancy"))
        check_option("log", self.log, (True, False))
        rule = self.alpha if isinstance(self.alpha, str) and chosen_alpha is None else None
        alpha = chosen_alpha or (1.0 if isinstance(self.alpha, str) else self.alpha)
        mean, cov = self._mean_and_cov(names)
        shape = self._grid(len(names))
        matrix = to_sparse(read_penalty(self.penalty, shape, self.spacing))
        if cov is not None:
            matrix = inverse_root("The prior's cov", cov, matrix.shape[0]) @ matrix
        matrix = np.sqrt(alpha) * matrix
        matrix = matrix[np.flatnonzero(abs(matrix).sum(axis=1))]
        if len(names) <= _MOST_FOR_DENSE:
            matrix = to_dense(matrix)
        mean = np.broadcast_to(mean, len(names))
        logged = np.ravel(abs(matrix).sum(axis=0) > 0) if self.log else None
        named = isinstance(self.penalty, str) and cov is None
        grid = (self.penalty, shape, self.spacing) if named else None
        return PriorRows(matrix, matrix @ mean, logged, mean, grid, rule)


def _by_name(values: Mapping[Any, float], names: list[str], missing: float, argument: str) -> Array:
    vector = np.full(len(names), missing)
    for key, value in values.items():
        vector[index_of(key, names, argument)] = value
    return vector
