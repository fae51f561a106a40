"""Maximum entropy."""

import numpy as np

from skinv._core.typing import Array
from skinv._linear.iterative.entropy import EntropySolver
from skinv._linear.iterative.normal import NormalEquations
from skinv._linear.problem.problem import LinearProblem

from .base_convex import ConvexRegressor
from .docstrings import document


@document
class MaxEntropyRegressor(ConvexRegressor[EntropySolver]):
    """Minimise ``chi-square + alpha * sum(m * log(m / m0) - m + m0)``: a positive model.

    It suits spectra and images that are mostly dark, since it sharpens peaks and flattens the
    background. The default model m0 is `prior_mean`, which must be positive; without it, m0 is
    the flat model that best fits the data.

    Parameters
    ----------
    {convex}
    max_iter : int, default=500
        The most Newton steps.
    {model}
    {factor}
    {running}

    Attributes
    ----------
    {attributes}
    {convex attributes}

    See Also
    --------
    MARTRegressor : Multiplicative steps, for positive models and counts.
    TikhonovRegressor : The default for a kernel.

    Examples
    --------
    >>> from skinv import MaxEntropyRegressor
    >>> MaxEntropyRegressor(1e-6, prior_mean=[1, 3]).fit([[1, 1]], [8]).coef_.round(4)
    array([2., 6.])
    """

    def _check_arguments(self) -> None:
        super()._check_arguments()
        if self.alpha == 0:
            raise ValueError(
                "alpha must be above 0. For none, use TikhonovRegressor(0, positive=True)."
            )

    def _solver(
        self, problem: LinearProblem, normal: NormalEquations, target: Array
    ) -> EntropySolver:
        if self.prior_mean is None:
            return EntropySolver(normal, target, np.full(normal.size, problem.flat_level(target)))
        if (problem.mean <= 0).any():
            raise ValueError(
                f"prior_mean is the default model and must be positive, but entry "
                f"{np.argmax(problem.mean <= 0)} is not. Use a small positive value there."
            )
        return EntropySolver(normal, target + normal.matrix @ problem.mean, problem.mean)

    def _offset(self, problem: LinearProblem, solver: EntropySolver) -> Array:
        return solver.model - problem.mean

    def _first_alpha(
        self, problem: LinearProblem, solver: EntropySolver, noise: float, normal: NormalEquations
    ) -> float:
        # At this alpha the penalty's gradient is about as large as that of the noise's chi-square.
        return float(2 * noise * np.sqrt(normal.level))
