"""Tikhonov regularisation."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from skinv._core.arguments import check_alpha, check_factor
from skinv._core.progress import Progress
from skinv._core.typing import Array
from skinv._linear.alpha.rules import RULES, Choice, Chooser
from skinv._linear.direct.dense import DenseSolver
from skinv._linear.direct.filtering import filtered_fit
from skinv._linear.iterative.tikhonov import Tikhonov
from skinv._linear.problem.fit import LinearFit
from skinv._linear.problem.problem import LinearProblem

from .base_spectral import SpectralRegressor
from .docstrings import document


class _FittedAlpha:
    alpha_: float


@document
@dataclass(eq=False, repr=False)
class TikhonovRegressor(_FittedAlpha, SpectralRegressor):
    """Minimise ``chi-square + alpha * ||L (m - prior_mean)||^2``, with alpha chosen for you.

    With the identity penalty and a numeric alpha this is ``Ridge``. Covariance, resolution,
    filter factors and the rules' curves are computed when you ask for them.

    Parameters
    ----------
    alpha : float or {"auto", "discrepancy", "lcurve", "gcv"}, default="auto"
        The penalty's weight, or the rule that chooses it. "auto" takes the alpha whose model error
        is expected to be least, and needs no noise level. A rule that has no answer warns, and
        "auto" takes its place. "gcv" and "lcurve" take no account of bounds or inequalities.
    {shared}
    solver : {"auto", "svd", "fft", "kronecker", "krylov"}, default="auto"
        "auto" factorises a dense kernel, and for uniform noise uses fast transforms on a
        `Convolution` and the factors of a `Kronecker`. Otherwise it is a hybrid Krylov method.
    max_iter : int, default=3000
        The most Krylov steps.
    tol : float, default=1e-8
        The relative error allowed in the Krylov solution.
    {factor}
    {running}
    {constraints}

    Attributes
    ----------
    {attributes}
    alpha_ : float
        The alpha used.
    {noise}
    solver_ : str
        The solver used.
    n_iter_ : int
        Krylov steps, or 1.

    See Also
    --------
    TikhonovRegressorCV : Alpha by cross-validation.
    TotalVariationRegressor : For a model with sharp edges.
    TruncatedSVDRegressor : A number of components in place of a penalty.

    Examples
    --------
    >>> import numpy as np
    >>> from skinv import TikhonovRegressor
    >>> TikhonovRegressor(1.0, penalty="gradient").fit(np.eye(3), [0, 4, 0]).coef_.round(6)
    array([1., 2., 1.])
    """

    alpha: float | str = "auto"
    _: KW_ONLY
    solver: str = "auto"
    max_iter: int = 3000
    tol: float = 1e-8
    n_jobs: int | None = None
    verbose: bool = False
    discrepancy_factor: float | None = None
    constraints: Any = None
    _takes_counts: ClassVar[bool] = True

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_factor(self.discrepancy_factor)
        check_alpha(self.alpha, RULES)

    def _solve(self, problem: LinearProblem, progress: Progress) -> Iterator[LinearFit]:
        method = Tikhonov.of(self, problem, progress)
        solver = method.solver
        targets = problem.targets
        if not isinstance(solver, DenseSolver) or problem.has_limits:
            for target in targets.T:
                yield method.fit(target, self._choice(method, target))
            return
        # The data sets share the rule's work, and one product gives all their models.
        if isinstance(self.alpha, str):
            choosers = Chooser.for_each(solver.spectra(targets))
            choices = [chooser.choose(self.alpha, self.discrepancy_factor) for chooser in choosers]
            alphas = np.array([[choice.alpha] for choice in choices])
            offsets = solver.filtered(targets, solver.filters(alphas).T)
        else:
            choices = [Choice(float(self.alpha))] * targets.shape[1]
            offsets = solver.solve(targets, self.alpha)
        misfits = np.sum((targets - problem.operator @ offsets) ** 2, axis=0)
        for offset, choice, misfit in zip(offsets.T, choices, misfits.tolist()):
            fit = filtered_fit(solver, offset, choice.alpha, choice.notices)
            fit.fitted.update(choice.fitted, alpha_=choice.alpha, misfit_=misfit)
            yield fit

    def _choice(self, method: Tikhonov, target: Array) -> Choice:
        if isinstance(self.alpha, str):
            return method.choose(target, self.alpha, self.discrepancy_factor)
        return Choice(float(self.alpha))
