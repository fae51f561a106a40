"""Gauss-Newton and Newton's method."""

from dataclasses import dataclass, replace
from typing import Any

from skinv._core.arguments import check_option
from skinv._nonlinear.local.solution import Settings
from skinv._nonlinear.results.single import read_settings

from .docstrings import document
from .on_engine import EngineInverter


@document
@dataclass(eq=False, repr=False, kw_only=True)
class NewtonInverter(EngineInverter):
    """Fit a nonlinear model by safeguarded Gauss-Newton steps. The default choice.

    Minimises ``misfit(y, forward(X, m)) + alpha * ||L (m - mean)||^2`` over the parameters m.
    The misfit is chi-square unless you choose another `loss`, and the second term is there only
    with a `prior`. Full steps are taken while they work, and damped when they do not.

    Parameters
    ----------
    {problem}
    {stopping}
    {sparsity}
    hessian : {"gauss-newton", "full"}, default="gauss-newton"
        "full" adds the model's second derivatives, which saves iterations when residuals are
        large. The covariance is the Gauss-Newton one either way.
    theory_cov : float or array, optional
        The error of an inexact theory, added to the covariance of the data: a variance, one for
        each row, or a matrix.
    {constraints}

    Attributes
    ----------
    {attributes}

    See Also
    --------
    MultiStartInverter : Many starts within bounds, and the minima that they reach.
    BootstrapCI : Intervals from refitting resampled data.
    BatchInverter : Many data sets at the same x.
    GroupedInverter : The groups of a long table, each with its own x.

    Examples
    --------
    >>> import numpy as np
    >>> from skinv import NewtonInverter
    >>> def decay(t, amplitude, rate):
    ...     return amplitude * np.exp(-rate * t)
    >>> fit = NewtonInverter(decay).fit([0, 1, 2, 3], [2.02, 1.19, 0.75, 0.44], sigma=0.02)
    >>> fit.params_.round(2), fit.stderr_.round(3)
    (array([2.01, 0.51]), array([0.019, 0.01 ]))
    """

    max_iter: int = 1000
    tol: float | None = None
    hessian: str = "gauss-newton"
    theory_cov: Any = None
    jac_sparsity: Any = None
    constraints: Any = None

    def _settings(self, tol: float) -> Settings:
        check_option("hessian", self.hessian, ("gauss-newton", "full"))
        settings = read_settings(self.max_iter, self.tol, tol)
        return replace(settings, full_hessian=True) if self.hessian == "full" else settings
