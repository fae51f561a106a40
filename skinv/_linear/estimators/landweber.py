"""Landweber's iteration."""

from dataclasses import dataclass
from functools import partial

from skinv._core.arguments import check_number
from skinv._linear.iterative.first_order import landweber
from skinv._linear.iterative.stopping import Method
from skinv._linear.problem.matrices import largest_square
from skinv._linear.problem.problem import LinearProblem

from .base_iterative import IterativeRegressor
from .docstrings import document_iterative


class _FittedStep:
    step_: float


@document_iterative
@dataclass(eq=False, repr=False, kw_only=True)
class LandweberRegressor(_FittedStep, IterativeRegressor):
    """Repeat ``m += step * K.T @ (d - K @ m)``, with weights and any Tikhonov term.

    Minimises ``chi-square + alpha * ||L (m - prior_mean)||^2``. With alpha at zero, stopping early
    is what keeps the noise out of the model.

    After k steps from zero, the component with singular value s has the filter factor
    ``1 - (1 - step * s^2)^k``. Slow, and therefore forgiving about when to stop.

    Parameters
    ----------
    {iterative}
    step : float or "auto", default="auto"
        For the weighted kernel. It must be below ``2 / s_max^2``; "auto" takes ``1 / s_max^2``.

    Attributes
    ----------
    {attributes}
    step_ : float
        The step used.

    See Also
    --------
    ConjugateGradientRegressor : The quickest iteration.

    Examples
    --------
    >>> from skinv import LandweberRegressor
    >>> LandweberRegressor().fit([[1, 0], [1, 1], [1, 2]], [1, 3, 5]).coef_.round(6)
    array([1., 2.])
    """

    step: float | str | None = "auto"

    def _method(
        self, problem: LinearProblem, to_convergence: bool
    ) -> tuple[Method, dict[str, float]]:
        matrix = problem.stacked(self.alpha)
        largest = largest_square(matrix)
        if self.step is None or self.step == "auto":
            step = 1 / (largest or 1)
        else:
            step = check_number("step, unless 'auto',", self.step)
        if step * largest >= 2:
            raise ValueError(
                f"step={step:g} would diverge: it must be below 2 / s_max^2 = {2 / largest:.4g} "
                "for the weighted kernel. Use step='auto'."
            )
        return partial(landweber, matrix, step=step), {"step_": step}
