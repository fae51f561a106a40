"""The Levenberg-Marquardt method."""

from dataclasses import dataclass, replace
from typing import Any

from skinv._core.arguments import check_number
from skinv._nonlinear.local.solution import Settings
from skinv._nonlinear.results.single import read_settings

from .docstrings import document
from .on_engine import EngineInverter


@document
@dataclass(eq=False, repr=False, kw_only=True)
class LevenbergMarquardtInverter(EngineInverter):
    """Fit a nonlinear model by damped Gauss-Newton steps.

    Minimises ``misfit(y, forward(X, m)) + alpha * ||L (m - mean)||^2``. Unlike
    `NewtonInverter` it starts damped, and moves no nonlinear parameter by more than half its size
    at a time, so it strays less far from a poor start. The damping falls
    after steps that do as predicted and rises after those that do not.

    Parameters
    ----------
    {problem}
    {stopping}
    {sparsity}
    damping : float, default=0.01
        The first damping, relative to the diagonal of the normal matrix.
    {constraints}

    Attributes
    ----------
    {attributes}

    See Also
    --------
    NewtonInverter : The default for a model with a few parameters.
    MultiStartInverter : Many starts within bounds, and the minima that they reach.

    Examples
    --------
    >>> from skinv import LevenbergMarquardtInverter
    >>> def rate(s, v_max, k_m):
    ...     return v_max * s / (k_m + s)
    >>> fit = LevenbergMarquardtInverter(rate).fit([1, 2, 6, 8], [2.0, 3.0, 4.5, 4.8])
    >>> fit.params_.round(6)
    array([6., 2.])
    """

    max_iter: int = 1000
    tol: float | None = None
    damping: float = 0.01
    jac_sparsity: Any = None
    constraints: Any = None

    def _settings(self, tol: float) -> Settings:
        damping = check_number("damping", self.damping, closed=True)
        return replace(
            read_settings(self.max_iter, self.tol, tol), damping=damping, short_steps=True
        )
