"""Kaczmarz's method."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse

from skinv._core.arguments import check_number, check_option, make_generator
from skinv._core.typing import Seed
from skinv._linear.iterative.kaczmarz import Kaczmarz
from skinv._linear.iterative.stopping import Method
from skinv._linear.problem.matrices import to_dense, to_sparse
from skinv._linear.problem.problem import LinearProblem

from .base_iterative import IterativeRegressor
from .docstrings import document_iterative

_REMEDY = "Kaczmarz needs the kernel's rows; ConjugateGradientRegressor does not."


@document_iterative
@dataclass(eq=False, repr=False, kw_only=True)
class KaczmarzRegressor(IterativeRegressor):
    """Project the model onto each datum's equation in turn (ART). A step is one sweep.

    Each projection is the least change of the model that satisfies one datum. Run to convergence,
    it minimises ``chi-square + alpha * ||L (m - prior_mean)||^2``.

    The projections ignore sigma and the weights, and circle round the least-squares solution of
    noisy data. So with alpha > 0, or when running to convergence, each sweep is joined by one over
    the columns (the extended method), which does reach it. That cannot keep the model `positive`,
    and is refused with it; otherwise `positive` clips the model after each sweep. The rows of an
    operator are found by probing it.

    A sweep's residual says little about its error, so ``stop="auto"`` keeps the sweep nearest to
    an estimate from the Krylov solver. That costs more than the sweeps do.

    Parameters
    ----------
    {iterative}
    relaxation : float, default=1.0
        A factor on each projection, between 0 and 2. About 0.1 gives better images from noisy data.
    order : {"cyclic", "random"}, default="cyclic"
        "random" shuffles the rows once, and blocks of them at each sweep.
    random_state : int or Generator, optional
        The seed.

    Attributes
    ----------
    {attributes}

    See Also
    --------
    ConjugateGradientRegressor : The quickest iteration.
    MARTRegressor : Multiplicative steps, for positive models and counts.

    Examples
    --------
    >>> from skinv import KaczmarzRegressor
    >>> KaczmarzRegressor().fit([[1, 0], [0, 0], [0, 1]], [1, 0, 2]).coef_.round(6)
    array([1., 2.])
    """

    relaxation: float = 1.0
    order: str = "cyclic"
    random_state: Seed = None

    # A sweep ends on its last rows, and leaves more than the noise in the others.
    _misfit_slack: ClassVar[float] = 4.0
    _follows_rows: ClassVar[bool] = True

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_number("relaxation", self.relaxation, 0, 2)
        check_option("order", self.order, ("cyclic", "random"))
        if (self.positive or self.bounds is not None) and self.alpha > 0:
            raise ValueError(
                "Kaczmarz cannot take alpha > 0 with positive or bounds. Use "
                "ConjugateGradientRegressor."
            )

    def _method(
        self, problem: LinearProblem, to_convergence: bool
    ) -> tuple[Method, dict[str, float]]:
        # An intercept or correlated noise mixes the rows, and fills them in.
        dense = (
            isinstance(problem.matrix, np.ndarray)
            or problem.fit_intercept
            or problem.noise.is_correlated
        )
        rows = to_dense(problem.matrix, _REMEDY) if dense else to_sparse(problem.matrix)
        if self.alpha:
            parts = (rows, np.sqrt(self.alpha) * problem.regulariser.matrix)
            rows = sparse.csr_array(sparse.vstack([sparse.csr_array(part) for part in parts]))
        seed = None
        if self.order == "random":
            seed = int(make_generator(self.random_state).integers(2**31))
        extended = (self.alpha > 0 or to_convergence) and not problem.bounds
        return Kaczmarz(rows, problem.stacked(self.alpha), self.relaxation, seed, extended), {}
