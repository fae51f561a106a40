"""Tikhonov regularisation with alpha chosen by cross-validation."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.model_selection import check_cv

from skinv._core.arguments import check_count, check_fits_in_memory
from skinv._core.data.arrays import as_finite
from skinv._core.many.protocol import Errors, FitCall, Fitter
from skinv._core.progress import Progress
from skinv._core.typing import Array
from skinv._core.warnings import Notice
from skinv._linear.alpha.rules import Choice
from skinv._linear.direct.choosing import Solver, choose_solver
from skinv._linear.direct.dense import DenseSolver
from skinv._linear.direct.krylov import KrylovSolver
from skinv._linear.direct.standard_form import StandardForm
from skinv._linear.iterative.bounded import BoundedSolver
from skinv._linear.iterative.tikhonov import Tikhonov
from skinv._linear.problem.fit import LinearFit
from skinv._linear.problem.kernel import LinearData
from skinv._linear.problem.matrices import largest_square
from skinv._linear.problem.problem import LinearProblem

from .base import LINEAR_REQUEST
from .base_spectral import SpectralRegressor
from .docstrings import document
from .tikhonov import TikhonovRegressor

_DEFAULT_COUNT = 60


def _leave_one_out_errors(problem: LinearProblem, solver: Solver, alphas: Array) -> Array:
    """Mean squared errors of shape (n_sets, n_alphas, 1).

    Holding the active bounds would let the row that is left out choose them, and worse fits.
    """
    if not isinstance(solver, DenseSolver):
        solver = DenseSolver(problem, remedy="Leave-one-out needs it; pass cv=5.")
    errors = np.array([np.mean(solver.leave_one_out(b, alphas) ** 2, 0) for b in problem.targets.T])
    return errors[..., None]


def _best_alpha(alphas: Array, errors: Array) -> Choice:
    """The alpha whose mean error over the folds is least."""
    alpha = float(alphas[np.nan_to_num(errors.mean(axis=1), nan=np.inf).argmin()])
    if len(alphas) == 1 or alpha == 0 or alphas.min() < alpha < alphas.max():
        return Choice(alpha)
    side = "lower" if alpha == alphas.min() else "upper"
    message = f"The best alpha, {alpha:g}, is at the {side} end of the range tried. Widen alphas."
    return Choice(alpha, [Notice(message)])


class _FittedPath:
    alpha_: float
    alphas_: Array
    mse_path_: Array


@document
@dataclass(eq=False, repr=False)
class TikhonovRegressorCV(_FittedPath, SpectralRegressor):
    """`TikhonovRegressor` with the alpha that best predicts rows held out.

    Each fit minimises ``chi-square + alpha * ||L (m - prior_mean)||^2``, and the chosen alpha
    minimises the error on the rows that were held out.

    One factorisation a fold serves all alphas. A noisy model can still predict well, so for an
    ill-posed kernel prefer ``TikhonovRegressor(alpha="auto")``. Cross-validate when groups of rows,
    such as those of one instrument, share their errors, and hold out whole groups.

    Parameters
    ----------
    alphas : array-like or int, optional
        The alphas to try, or how many to spread over the kernel's range; 60 by default. If the
        best is at an end, a warning says so.
    cv : int, splitter or iterable, optional
        As in scikit-learn. None is exact leave-one-out, which needs a dense copy of the kernel.
        It ranks the alphas without bounds or constraints; folds keep them.
    {shared}
    solver, max_iter, tol : optional
        As for `TikhonovRegressor`.
    {running}
    {constraints}

    Attributes
    ----------
    {attributes}
    alpha_ : float
        The best alpha.
    alphas_ : ndarray
        Those tried.
    mse_path_ : ndarray of shape (n_alphas, n_folds)
        The mean squared weighted residual of each fold; one column for leave-one-out.
    {noise}
    solver_ : str
        The solver used.

    See Also
    --------
    TikhonovRegressor : The default for a kernel.

    Examples
    --------
    >>> from skinv import TikhonovRegressorCV
    >>> from sklearn.datasets import load_diabetes
    >>> fit = TikhonovRegressorCV([1e-4, 1e-2, 1], fit_intercept=True)
    >>> fit.fit(*load_diabetes(return_X_y=True)).alpha_
    0.01
    """

    __metadata_request__fit: ClassVar = LINEAR_REQUEST | {"groups": False}

    alphas: Any = None
    cv: Any = None
    _: KW_ONLY
    solver: str = "auto"
    max_iter: int = 3000
    tol: float = 1e-8
    n_jobs: int | None = None
    verbose: bool = False
    constraints: Any = None
    _takes_counts: ClassVar[bool] = True

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        sigma: Any = None,
        groups: Any = None,
        *,
        background: Any = None,
    ) -> Self:
        """Choose alpha, and find the model.

        Parameters
        ----------
        X, y, sample_weight, sigma : array-like
            As for `TikhonovRegressor`.
        groups : array-like of shape (n,), optional
            For a splitter such as ``GroupKFold``. With metadata routing, ask for it by
            ``set_fit_request(groups=True)``.
        background : float or array-like, optional
            As for `TikhonovRegressor`.

        Returns
        -------
        self
            The fitted estimator.
        """
        if groups is not None and (self.cv is None or isinstance(self.cv, Integral)):
            raise ValueError("groups needs a splitter that uses them, such as cv=GroupKFold(5).")
        return self._fit(X, y, sample_weight, sigma, background, groups=groups)

    def _alphas(self, problem: LinearProblem) -> Array:
        if self.alphas is not None and not isinstance(self.alphas, Integral):
            alphas = as_finite("alphas", self.alphas).ravel()
            if not alphas.size or (alphas < 0).any():
                raise ValueError("alphas must hold at least one value, and none that is negative.")
            return alphas.copy()
        count = _DEFAULT_COUNT if self.alphas is None else check_count("alphas", self.alphas, 2)
        check_fits_in_memory(
            "The models of all alphas", (count, max(problem.kernel.shape)), "Try fewer alphas."
        )
        # The range ends above the largest squared generalised singular value. With a penalty on
        # derivatives that is far above the ratio of the two norms, which then sets the lower end.
        largest = largest_square(StandardForm(problem, problem.operator).operator()) or 1.0
        kernel_square = largest_square(problem.operator) or 1.0
        penalty_square = largest_square(problem.regulariser.matrix) or 1.0
        # Each decade lower costs a Krylov method three times the steps.
        depth = 1e-12 if isinstance(problem.kernel, np.ndarray) else 1e-8
        return np.geomspace(
            depth * min(kernel_square / penalty_square, largest), 10 * largest, count
        )

    def _problems(self, X: Any, data: LinearData, **options: Any) -> list[LinearProblem]:
        if data.n_rows < 2:
            raise ValueError("Cross-validation needs more than one sample (row).")
        problems = super()._problems(X, data)
        folds = None
        if self.cv is not None:
            rows = np.arange(data.n_rows)
            # The responses of one row, or its real and imaginary parts, are held out together.
            width = data.kernel.shape[0] // data.n_rows
            splits = check_cv(self.cv).split(
                rows[:, None], problems[0].data[0, ::width], options["groups"]
            )
            folds = [
                [np.repeat(np.isin(rows, rows[part]), width) for part in pair] for pair in splits
            ]
        for problem in problems:
            problem.folds = folds
        return problems

    def _fold_errors(
        self, whole: Solver, alphas: Array, train: Array, test: Array, progress: Progress
    ) -> Array | None:
        """Mean squared errors of shape (n_sets, n_alphas); None if either side has no data."""
        problem = whole.problem
        noise = problem.noise.restricted(train)
        held_out = problem.noise.restricted(test)
        if noise is None or held_out is None:
            return None
        part = replace(problem, noise=noise)
        # Leaving rows out breaks the structure that the fast solvers need.
        name = "auto" if self.solver in ("fft", "kronecker") else self.solver
        solver = choose_solver(part, name, max_iter=self.max_iter, tol=self.tol)
        assert isinstance(solver, DenseSolver | KrylovSolver)
        if isinstance(solver, DenseSolver) and isinstance(whole, DenseSolver):
            solver.share_gram(whole, problem.noise.select(train))
        constrained = BoundedSolver(part, dense=solver.name == "svd")
        errors = []
        for data, target in zip(problem.data, part.targets.T):
            path = solver.path(target, alphas)
            if part.has_limits:
                path = np.array([constrained.solve(target, a, x) for a, x in zip(alphas, path.T)]).T
            residuals = data - (problem.kernel @ (problem.mean[:, None] + path)).T
            if problem.fit_intercept:
                residuals -= part.intercept(residuals)[:, None]
            errors.append(np.mean(held_out.whiten(residuals) ** 2, axis=1))
        progress.advance()
        return np.array(errors)

    def _solve(self, problem: LinearProblem, progress: Progress) -> Iterator[LinearFit]:
        method = Tikhonov.of(self, problem, progress)
        solver = method.solver
        alphas = self._alphas(problem)
        if problem.folds is None:
            errors = _leave_one_out_errors(problem, solver, alphas)
        else:
            folds = [
                self._fold_errors(solver, alphas, train, test, progress)
                for train, test in problem.folds
            ]
            if all(fold is None for fold in folds):
                raise ValueError(
                    "No fold has both training and test data with a weight above zero."
                )
            errors = np.stack([fold for fold in folds if fold is not None], axis=-1)
        for target, path in zip(problem.targets.T, errors):
            fit = method.fit(target, _best_alpha(alphas, path))
            fit.fitted.update(alphas_=alphas, mse_path_=path)
            yield fit

    def _refitter(self, call: FitCall, counts: bool, errors: Errors) -> Fitter:
        if not self._several:
            # The frozen clone has no folds.
            call = call._replace(
                arguments={k: v for k, v in call.arguments.items() if k != "groups"}
            )
        return super()._refitter(call, counts, errors)

    def _frozen_at(self, fitted: dict[str, Any], factor: float) -> TikhonovRegressor:
        shared = {
            name: value
            for name, value in self.get_params(deep=False).items()
            if name not in ("alphas", "cv")
        }
        return TikhonovRegressor(factor * fitted["alpha_"], **shared)
