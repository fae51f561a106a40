"""Steepest descent."""

from dataclasses import dataclass
from functools import partial

from skinv._core.arguments import check_number
from skinv._linear.iterative.first_order import steepest_descent
from skinv._linear.iterative.stopping import Method
from skinv._linear.problem.problem import LinearProblem

from .base_iterative import IterativeRegressor
from .docstrings import document_iterative


@document_iterative
@dataclass(eq=False, repr=False, kw_only=True)
class SteepestDescentRegressor(IterativeRegressor):
    """Step along the gradient of chi-square plus penalty, each time to the least cost on that line.

    Minimises ``chi-square + alpha * ||L (m - prior_mean)||^2``. With alpha at zero, stopping early
    is what keeps the noise out of the model.

    Parameters
    ----------
    {iterative}
    relaxation : float, default=1.0
        A factor on each step, between 0 and 2. About 0.9 breaks the zigzag, and is much quicker.

    Attributes
    ----------
    {attributes}

    See Also
    --------
    ConjugateGradientRegressor : The quickest iteration.
    LandweberRegressor : Slow steps of one length.

    Examples
    --------
    >>> from skinv import SteepestDescentRegressor
    >>> SteepestDescentRegressor().fit([[1, 0], [1, 1], [1, 2]], [1, 3, 5]).coef_.round(6)
    array([1., 2.])
    """

    relaxation: float = 1.0

    def _method(
        self, problem: LinearProblem, to_convergence: bool
    ) -> tuple[Method, dict[str, float]]:
        relaxation = check_number("relaxation", self.relaxation, 0, 2)
        return partial(steepest_descent, problem.stacked(self.alpha), relaxation=relaxation), {}
