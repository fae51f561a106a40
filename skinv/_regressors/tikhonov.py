"""Tikhonov regularisation."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass

from .._docs.regressors import document
from .._iterative.nonnegative import NonNegativeSolver
from .._linear.problem import LinearProblem
from .._progress import Progress
from .._spectral.choosing import Solver, choose_alpha
from .._spectral.rules import RULES, Choice, match_misfit
from .._typing import Array
from .base import LinearFit
from .base_spectral import SolvedRegressor, check_alpha, check_factor


@document
@dataclass(eq=False, repr=False)
class TikhonovRegressor(SolvedRegressor):
    """Minimise ``chi-square + alpha * ||L (m - prior_mean)||^2``, with alpha chosen for you.

    With the identity penalty and a numeric alpha this is ``Ridge``. Covariance, resolution,
    filter factors and the rules' curves are computed when you ask for them.

    Parameters
    ----------
    alpha : float or {"auto", "discrepancy", "lcurve", "gcv"}, default="auto"
        The penalty's weight, or the rule that chooses it. "auto" takes the alpha whose model error
        is expected to be least, and needs no noise level. A rule that has no answer warns, and
        "auto" takes its place. With `positive`, only "discrepancy" sees the constraint.
    {shared}
    solver : {"auto", "svd", "fft", "krylov"}, default="auto"
        "auto" factorises a dense kernel, uses FFT for a periodic `Convolution` with uniform
        noise, and else a hybrid Krylov method that never forms a dense matrix.
    max_iter : int, default=3000
        The most Krylov steps.
    tol : float, default=1e-8
        The relative error allowed in the Krylov solution.
    {factor}
    {running}

    Attributes
    ----------
    {attributes}
    alpha_ : float
        The alpha used.
    solver_ : str
        The solver used.
    n_iter_ : int
        Krylov steps, or 1.

    Examples
    --------
    >>> import numpy as np
    >>> from skinv import TikhonovRegressor
    >>> TikhonovRegressor(1.0, penalty="gradient").fit(np.eye(3), [0, 4, 0]).coef_.round(6)
    array([1., 2., 1.])
    """

    alpha: float | str = "auto"
    _: KW_ONLY
    discrepancy_factor: float | None = None

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_factor(self.discrepancy_factor)
        check_alpha(self.alpha, RULES)

    def _solve(self, problem: LinearProblem, progress: Progress) -> Iterator[LinearFit]:
        solver = self._make_solver(problem, progress)
        constrained = NonNegativeSolver(problem, dense=solver.name == "svd")
        if not isinstance(self.alpha, str) and solver.name == "svd" and not self.positive:
            for offset in solver.solve(problem.targets, self.alpha).T:
                fit = self._set_fit(solver, offset, float(self.alpha), [])
                fit.fitted["alpha_"] = float(self.alpha)
                yield fit
            return
        for target in problem.targets.T:
            choice = self._choose(solver, constrained, target)
            yield self._finish(solver, constrained, target, choice.alpha, choice.doubts)

    def _choose(self, solver: Solver, constrained: NonNegativeSolver, target: Array) -> Choice:
        if not isinstance(self.alpha, str):
            return Choice(float(self.alpha))
        chooser, choice = choose_alpha(solver, target, self.alpha, self.discrepancy_factor)
        if (
            not self.positive
            or self.alpha != "discrepancy"
            or choice.doubts
            or not chooser.spectrum.power.any()
        ):
            return choice
        guess = solver.solve(target[:, None], choice.alpha)[:, 0]
        if (solver.problem.mean + guess >= 0).all():
            return choice

        def misfit_at(alpha: float) -> float:
            guess[:] = constrained.solve(target, alpha, guess)
            return solver.problem.misfit(target, guess)

        goal = chooser.target(self.discrepancy_factor)
        return match_misfit(misfit_at, goal, choice.alpha, goal / chooser.spectrum.n_data)
