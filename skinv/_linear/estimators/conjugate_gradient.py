"""Conjugate gradients for least squares."""

from functools import partial

from skinv._linear.iterative.first_order import conjugate_gradients
from skinv._linear.iterative.stopping import Method
from skinv._linear.problem.problem import LinearProblem

from .base_iterative import IterativeRegressor
from .docstrings import document_iterative


@document_iterative
class ConjugateGradientRegressor(IterativeRegressor):
    """Conjugate gradients on chi-square plus penalty (CGLS). The quickest iterative method.

    Minimises ``chi-square + alpha * ||L (m - prior_mean)||^2``. With alpha at zero, stopping early
    is what keeps the noise out of the model.

    Its iterates are those of LSQR. With `positive` it runs on the parameters above zero, and
    starts again when that set changes.

    Parameters
    ----------
    {iterative}

    Attributes
    ----------
    {attributes}

    See Also
    --------
    TikhonovRegressor : The default for a kernel.
    LandweberRegressor : Slow steps of one length.

    Examples
    --------
    >>> from skinv import ConjugateGradientRegressor
    >>> ConjugateGradientRegressor().fit([[1, 0], [1, 1], [1, 2]], [1, 3, 5]).coef_.round(6)
    array([1., 2.])
    """

    def _method(
        self, problem: LinearProblem, to_convergence: bool
    ) -> tuple[Method, dict[str, float]]:
        return partial(conjugate_gradients, problem.stacked(self.alpha)), {}
