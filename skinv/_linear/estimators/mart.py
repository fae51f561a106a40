"""Multiplicative reconstruction."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import Tags

from skinv._core.arguments import check_option
from skinv._core.typing import Array
from skinv._linear.iterative.counts import check_counts
from skinv._linear.iterative.multiplicative import Multiplicative
from skinv._linear.iterative.stopping import Method
from skinv._linear.problem.box import Box
from skinv._linear.problem.problem import LinearProblem

from .base_iterative import IterativeRegressor
from .docstrings import document_iterative

_REMEDY = "Use ConjugateGradientRegressor(positive=True)."


def _has_negative_entry(kernel: Any, size: int) -> bool:
    if isinstance(kernel, np.ndarray):
        return bool(kernel.min() < 0)
    if sparse.issparse(kernel):
        return bool(kernel.data.min(initial=0) < 0)
    # An operator shows its entries only through products: with a constant, and with a few spikes.
    probes = [
        np.ones(size),
        *(np.eye(1, size, index)[0] for index in range(0, size, size // 16 + 1)),
    ]
    images = (kernel @ probe for probe in probes)
    return any(image.min() < -1e-6 * np.abs(image).max() for image in images)


@document_iterative
@dataclass(eq=False, repr=False, kw_only=True)
class MARTRegressor(IterativeRegressor):
    """Multiply each parameter by a ratio that tends to 1. The kernel must not be negative.

    Its updates lower the Kullback-Leibler divergence between the data and their prediction. With
    ``update="em"`` that minimises the Poisson deviance.

    The model is never negative, whatever `positive` says, and zeros in `coef_init` stay zero,
    which masks out cells. The default start is `prior_mean` if that is positive, else flat.
    An intercept, `bounds` and correlated noise are refused.

    Parameters
    ----------
    {iterative}
    update : {"ratio", "em"}, default="ratio"
        "ratio" multiplies by ``K.T d / K.T K m``, and minimises chi-square. "em" is the
        Richardson-Lucy update, which minimises the Poisson deviance of counts, with any
        `background` of ``fit`` in their expectation; sigma then serves the stopping rule alone.

    Attributes
    ----------
    {attributes}

    See Also
    --------
    MaxEntropyRegressor : For positive peaks on a dark ground.
    KaczmarzRegressor : One datum at a time, for tomography.

    Examples
    --------
    >>> from skinv import MARTRegressor
    >>> MARTRegressor().fit([[1, 0], [1, 1], [1, 2]], [1, 3, 5]).coef_.round(6)
    array([1., 2.])
    """

    update: str = "ratio"

    def _method(
        self, problem: LinearProblem, to_convergence: bool
    ) -> tuple[Method, dict[str, float]]:
        check_option("update", self.update, ("ratio", "em"))
        noise = problem.noise
        if problem.fit_intercept or noise.is_correlated or self.bounds is not None:
            raise ValueError(
                f"MART cannot take fit_intercept, bounds or a full covariance. {_REMEDY}"
            )
        if _has_negative_entry(problem.kernel, len(problem.mean)):
            raise ValueError(
                f"Negative values in data: MART needs a kernel without them. {_REMEDY}"
            )
        if self.update == "ratio":
            return Multiplicative(problem, self.alpha, None), {}
        check_counts(problem, "update='em'", "Use update='ratio', or clip y at zero.")
        # These factors turn standardised data back into weighted counts.
        counts = np.ones(problem.n_rows)
        if noise.weight is not None:
            counts = counts * noise.weight
        if noise.factor is not None:
            counts = counts / noise.factor
        return Multiplicative(problem, self.alpha, counts), {}

    def _box(self, problem: LinearProblem) -> Box:
        return Box(-problem.mean, np.full(len(problem.mean), np.inf))

    def _start(self, problem: LinearProblem, column: int, given: Array | None) -> Array:
        if given is None and (problem.mean > 0).all():
            given = problem.mean
        elif given is None:
            given = np.full(len(problem.mean), problem.flat_level(problem.targets[:, column]))
        if (given < 0).any() or not given.any():
            raise ValueError(
                "coef_init must be positive, with zeros only for cells that stay zero."
            )
        return given - problem.mean

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = tags.target_tags.positive_only = True
        return tags
