"""Total variation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skinv._core.arguments import check_option
from skinv._core.typing import Array
from skinv._linear.alpha.noise_models import WHITE
from skinv._linear.alpha.rules import Choice
from skinv._linear.iterative.normal import NormalEquations
from skinv._linear.iterative.total_variation import VariationSolver
from skinv._linear.problem.problem import LinearProblem

from .base_convex import ConvexRegressor
from .docstrings import document

# Exact data would take alpha down for ever. This leaves a bias of about a thousandth.
_MOST_HALVINGS = 14
_PATH_TOL = 1e-4
# Near interpolation the plain score is 0 / 0, so parameters count extra (Kim and Gu, 2004).
_INFLATION = 1.2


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

    See Also
    --------
    TikhonovRegressor : The default for a kernel.
    MaxEntropyRegressor : For positive peaks on a dark ground.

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

    def _choose_without_level(
        self,
        problem: LinearProblem,
        target: Array,
        solver: VariationSolver,
        normal: NormalEquations,
    ) -> Choice:
        """Generalised cross-validation, in which each term that is not zero is a parameter."""
        count = problem.n_data
        alpha = self._first_alpha(problem, solver, float(np.linalg.norm(target)), normal)
        least = np.inf
        best = alpha, np.sqrt(np.mean(target**2))
        for _ in range(_MOST_HALVINGS):
            solver.solve(alpha, self.max_iter, _PATH_TOL)
            n_fitted = solver.share_not_zero() * len(problem.mean)
            dof = count - _INFLATION * n_fitted
            if dof < 1:
                break
            misfit = problem.misfit(target, self._offset(problem, solver))
            if misfit / dof**2 < least:
                least = misfit / dof**2
                best = alpha, np.sqrt(misfit / (count - n_fitted))
            alpha /= 2
        alpha, level = best
        noise = {"noise_model_": WHITE, "noise_params_": {"level": level}, "noise_level_": level}
        return Choice(alpha, fitted=noise)

    def _first_alpha(
        self, problem: LinearProblem, solver: VariationSolver, noise: float, normal: NormalEquations
    ) -> float:
        # At this alpha the penalty's gradient is about as large as that of the noise's chi-square.
        return float(2 * noise * np.sqrt(normal.level) / solver.unit)
