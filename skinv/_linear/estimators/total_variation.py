"""Total variation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skinv._core.arguments import check_option
from skinv._core.typing import Array
from skinv._linear.iterative.normal import NormalEquations
from skinv._linear.iterative.total_variation import VariationSolver
from skinv._linear.problem.problem import LinearProblem

from .base_convex import ConvexRegressor
from .docstrings import document


@document
@dataclass(eq=False, repr=False, kw_only=True)
class TotalVariationRegressor(ConvexRegressor[VariationSolver]):
    """Minimise ``chi-square + alpha * sum(abs(L (m - prior_mean)))``: a model with sharp edges.

    The "gradient" penalty gives flat regions, "curvature" straight pieces, and "identity" a sparse
    model: the lasso.

    Parameters
    ----------
    {convex}
    max_iter : int, default=20000
        The most steps.
    penalty : {"gradient", "curvature", "identity"}, matrix or operator, default="gradient"
        L.
    prior_cov : float or array, optional
        Divides the rows of L by its square root, as for `TikhonovRegressor`.
    isotropic : bool, default=False
        Count the length of each cell's gradient, and not its parts along the axes, which favour
        edges along those.
    {cells}
    {model}
    {factor}
    {running}

    Attributes
    ----------
    {attributes}
    {convex attributes}

    Examples
    --------
    >>> import numpy as np
    >>> from skinv import TotalVariationRegressor
    >>> TotalVariationRegressor(1.0).fit(np.eye(4), [1.1, 0.9, 5.1, 4.9]).coef_.round(3)
    array([1.25, 1.25, 4.75, 4.75])
    """

    max_iter: int = 20_000
    penalty: Any = "gradient"
    prior_cov: Any = None
    isotropic: bool = False
    spacing: Any = None
    positive: bool = False
    bounds: Any = None

    def _solver(
        self, problem: LinearProblem, normal: NormalEquations, target: Array
    ) -> VariationSolver:
        check_option("isotropic", self.isotropic, (True, False))
        regulariser = problem.regulariser
        groups = regulariser.cell_of_row() if self.isotropic else None
        return VariationSolver(normal, target, regulariser.l1_matrix(), problem.box, groups)

    def _offset(self, problem: LinearProblem, solver: VariationSolver) -> Array:
        # With the identity, the copy holds the exact zeros.
        x = solver.z[: solver.n_terms] if problem.regulariser.is_identity else solver.x
        return problem.box.clip(x) if problem.box else x.copy()

    def _first_alpha(
        self, problem: LinearProblem, solver: VariationSolver, noise: float, normal: NormalEquations
    ) -> float:
        # At this alpha the penalty's gradient is about as large as that of the noise's chi-square.
        return float(2 * noise * np.sqrt(normal.level) / solver.unit)
