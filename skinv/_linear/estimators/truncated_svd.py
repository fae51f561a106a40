"""The truncated singular value decomposition."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

from sklearn.base import clone

from skinv._core.arguments import check_count, check_factor, check_number, check_option
from skinv._core.progress import Progress
from skinv._core.warnings import Notice
from skinv._linear.alpha.rules import RULES, Chooser
from skinv._linear.direct.dense import DenseSolver
from skinv._linear.direct.filtering import apply_filter, filtered_fit
from skinv._linear.problem.fit import LinearFit
from skinv._linear.problem.problem import LinearProblem

from .base_spectral import SpectralRegressor
from .docstrings import document


class _FittedRank:
    rank_: int


@document
@dataclass(eq=False, repr=False)
class TruncatedSVDRegressor(_FittedRank, SpectralRegressor):
    """Keep the data's components along the largest singular values, and drop the rest.

    Minimises chi-square among the models that the kept components can make.

    With a penalty other than the identity the singular values are generalised ones, and what the
    penalty leaves free is always kept. It needs a dense copy of the kernel, and refuses
    `positive` and `bounds`. The diagnostics are those of `TikhonovRegressor`.

    Parameters
    ----------
    rank : int or {"auto", "discrepancy", "lcurve", "gcv"}, default="auto"
        How many components to keep, or the rule that chooses.
    alpha : float, default=0
        Tikhonov damping of the components that are kept.
    {shared}
    {factor}

    Attributes
    ----------
    {attributes}
    rank_ : int
        The number kept.
    {noise}

    See Also
    --------
    TikhonovRegressor : The default for a kernel.

    Examples
    --------
    >>> from skinv import TruncatedSVDRegressor
    >>> TruncatedSVDRegressor(1).fit([[2, 0], [0, 1e-6]], [4, 0.1]).coef_
    array([2., 0.])
    """

    rank: int | str = "auto"
    _: KW_ONLY
    alpha: float = 0.0
    discrepancy_factor: float | None = None

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_factor(self.discrepancy_factor)
        check_number("alpha", self.alpha, closed=True)
        if isinstance(self.rank, str):
            check_option("rank, unless an integer,", self.rank, RULES)
        else:
            check_count("rank", self.rank, 0)
        if self.positive or self.bounds is not None:
            raise ValueError(
                "A truncated SVD cannot keep the model positive or in bounds. Use "
                "TikhonovRegressor."
            )

    def _solve(self, problem: LinearProblem, progress: Progress) -> Iterator[LinearFit]:
        solver = DenseSolver(problem, remedy="Use TikhonovRegressor or ConjugateGradientRegressor.")
        squares = solver.svd[1] ** 2
        for target in problem.targets.T:
            assumed = {}
            if isinstance(self.rank, str):
                chooser = Chooser(solver.spectrum(target), truncate=True)
                choice = chooser.choose(self.rank, self.discrepancy_factor)
                rank = int((squares >= choice.alpha).sum())
                notices = choice.notices
                assumed = choice.fitted
            else:
                rank = min(self.rank, len(squares))
                notices = []
                if rank < self.rank:
                    message = f"rank={self.rank} is more than the kernel has; {rank} is used."
                    notices.append(Notice(message))
            offset = apply_filter(solver, target[:, None], self.alpha, rank)[:, 0]
            fit = filtered_fit(solver, offset, float(self.alpha), notices, rank)
            fit.fitted.update(assumed, rank_=rank)
            yield fit

    def _frozen_at(self, fitted: dict[str, Any], factor: float) -> Self:
        return clone(self).set_params(rank=fitted["rank_"])
