"""Intervals that allow for the bias of regularising.

The automatic rule has a posterior for the true model; see `alpha.posterior`. The mean square
distance of the truth from any estimate is then the squared distance of the posterior mean from it,
plus the posterior variance. An interval reaches so many times the root of that. The posterior knows
of equalities, but not of bounds, so beside one it is wider than need be.
"""

import numpy as np
from scipy import special

from skinv._core.typing import Array
from skinv._linear.alpha.posterior import Posterior
from skinv._linear.direct.choosing import Solver, choose_alpha, choose_solver, exact_if_small
from skinv._linear.direct.dense import DenseSolver
from skinv._linear.direct.krylov import KrylovSolver
from skinv._linear.problem.face import Face
from skinv._linear.problem.problem import LinearProblem


def critical_value(tail: float, dof: float) -> float:
    """Student's t, or for infinite `dof` the Gaussian's."""
    return float(-special.stdtrit(min(dof, 1e15), tail)) if dof > 0 else np.inf


class Intervals:
    """For the data sets of one problem, which share a factorisation."""

    def __init__(self, problem: LinearProblem, solver: Solver | None = None):
        self.problem = problem
        self.face = Face.of_equalities(problem)
        if self.face:
            solver = DenseSolver(self.face.problem)
        solver = solver or choose_solver(problem)
        if not getattr(solver, "is_exact", True):
            solver = KrylovSolver(problem)
        self.solver = exact_if_small(solver)

    def _variance(self, posterior: Posterior) -> Array:
        if self.face is None:
            return self.solver.posterior_variance(posterior)
        assert isinstance(self.solver, DenseSolver)
        root = self.face.basis @ self.solver.posterior_root(posterior)
        return np.sum(root**2, axis=1)

    def reach(self, target: Array, offset: Array, tail: float) -> Array:
        """The half-width about `offset`, which may come from any method."""
        if self.face:
            target = self.face.target(self.problem, target)
        chooser, choice = choose_alpha(self.solver, target, "auto")
        spectrum = chooser.spectrum
        if not spectrum.squares.size:
            raise ValueError(
                "The penalty leaves free all that the data can see, so its bias cannot be "
                "estimated. Use alpha=0, or penalty='identity'."
            )
        if not spectrum.total_power and not spectrum.known:
            return np.zeros(len(offset))
        posterior = Posterior(chooser.evidence, len(self.solver.problem.mean))
        mean = self.solver.filtered_by(target, posterior.filters)
        if self.face:
            mean = self.face.origin + self.face.basis @ mean
        variance = self._variance(posterior)
        dof = np.inf if spectrum.known else spectrum.dof(np.array([choice.alpha]))[0]
        # The hypotheses differ in their noise too, which allows for the last degrees of freedom.
        return critical_value(tail, max(dof, 3)) * np.sqrt((offset - mean) ** 2 + variance)
