"""Gauss-Newton and Newton's method."""

from dataclasses import dataclass, replace
from typing import Any

from .._arguments import check_option
from .._docs.inverters import document
from .._fitters.engine import RESAMPLE_TOL, EngineFitter
from .._fitters.protocol import Errors, FitCall, Fitter
from .._newton.engine import Settings
from .._newton.single import BATCH_TOL, NonlinearFit, default_tol, read_settings
from .._nonlinear.problem import Problem
from .._progress import Progress
from .._starts.local import fit_locally
from .base import ForwardInverter


@document
@dataclass(eq=False, repr=False, kw_only=True)
class NewtonInverter(ForwardInverter):
    """Fit a nonlinear model by safeguarded Gauss-Newton steps. The default choice.

    Minimises ``misfit(y, forward(X, m)) + alpha * ||L (m - mean)||^2`` from a start. Full steps
    are taken while they work and damped when they do not. A run that stalls is tried again with
    the amplitudes solved for first, and with short steps.

    Parameters
    ----------
    {problem}
    {stopping}
    hessian : {"gauss-newton", "full"}, default="gauss-newton"
        "full" adds the model's second derivatives, which saves iterations when residuals are
        large. The covariance is the Gauss-Newton one either way.
    theory_cov : float or array, optional
        The error of an inexact theory, added to the covariance of the data: a variance, one for
        each row, or a matrix.

    Attributes
    ----------
    {attributes}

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

    def _settings(self, tol: float) -> Settings:
        check_option("hessian", self.hessian, ("gauss-newton", "full"))
        return replace(
            read_settings(self.max_iter, self.tol, tol), full_hessian=self.hessian == "full"
        )

    def _solve(self, problem: Problem, progress: Progress) -> NonlinearFit:
        return fit_locally(problem, self._settings(default_tol(problem)), progress)

    def _fitter(self, example: FitCall, own_sigma: bool) -> Fitter:
        return EngineFitter.fresh(self, example, self._settings(BATCH_TOL))

    def _refitter(self, call: FitCall, counts: bool, errors: Errors) -> Fitter:
        return EngineFitter.near(self._stored(), call, self._settings(RESAMPLE_TOL))
