"""Exponentials and power laws, fitted as straight lines through their logarithms."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from sklearn.utils import Tags

from skinv._core.arguments import check_option
from skinv._core.progress import Progress
from skinv._nonlinear.local.fitting import fit
from skinv._nonlinear.local.solution import Settings
from skinv._nonlinear.problem.log_linear import CURVES, LogLinearStatement
from skinv._nonlinear.problem.prior import GaussianPrior
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.problem.statement import Statement
from skinv._nonlinear.results.single import NonlinearFit

from .base import Inverter
from .docstrings import document


@document
@dataclass(eq=False, repr=False)
class LinearizedInverter(Inverter):
    """Fit ``a * exp(b * x)`` or ``a * x**b`` as a straight line through log y. Needs no start.

    Minimises the weighted sum of ``(log(y) - log(model))^2``.

    The logarithm magnifies the noise on small values. Multiplying each residual of log y by y
    undoes that to first order, and comes close to `NewtonInverter`'s answer. With several
    columns in X there is a ``b1``, ``b2``, ... for each.

    Parameters
    ----------
    model : {"exponential", "power"}, default="exponential"
        The curve. y must not be zero or change sign, and for "power" x must be positive.
    reweight : bool, default=True
        False fits log y as it is, which is right when the noise is proportional to y. `sigma` is
        then the relative error.
    {parameters}
    loss : {"squared", "huber", "soft_l1", "cauchy", "absolute"}, default="squared"
        As for `NewtonInverter`.
    loss_scale : float or "auto", default="auto"
        As for `NewtonInverter`.

    Attributes
    ----------
    {attributes}

    See Also
    --------
    NewtonInverter : The default for a model with a few parameters.

    Examples
    --------
    >>> from skinv import LinearizedInverter
    >>> LinearizedInverter("power").fit([1, 2, 4], [3, 12, 48]).params_.round(6)
    array([3., 2.])
    """

    model: str = "exponential"
    reweight: bool = True
    _: KW_ONLY
    bounds: Any = None
    fixed: Any = None
    log_params: Any = None
    prior: GaussianPrior | None = None
    loss: Any = "squared"
    loss_scale: float | str = "auto"
    tied: Any = None
    nan_policy: str = "raise"

    def _statement(self) -> Statement:
        check_option("model", self.model, CURVES)
        return LogLinearStatement.of(self, CURVES[self.model])

    def _solve(self, problem: Problem, progress: Progress) -> NonlinearFit:
        problem.check_start()
        return NonlinearFit(problem, fit(problem.objective(), problem.start, Settings()))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        tags.input_tags.positive_only = self.model == "power"
        return tags
