"""The Levenberg-Marquardt method."""

from dataclasses import dataclass, replace

from .._arguments import check_number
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
class LevenbergMarquardtInverter(ForwardInverter):
    """Fit a nonlinear model by damped Gauss-Newton steps.

    Minimises ``misfit(y, forward(X, m)) + alpha * ||L (m - mean)||^2``. Unlike
    `NewtonInverter` it starts damped, and moves no nonlinear parameter by more than half its size
    at a time, so it strays less far from a poor start. The damping falls
    after steps that do as predicted and rises after those that do not.

    Parameters
    ----------
    {problem}
    {stopping}
    damping : float, default=0.01
        The first damping, relative to the diagonal of the normal matrix.

    Attributes
    ----------
    {attributes}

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

    def _settings(self, tol: float) -> Settings:
        damping = check_number("damping", self.damping, closed=True)
        return replace(
            read_settings(self.max_iter, self.tol, tol), damping=damping, short_steps=True
        )

    def _solve(self, problem: Problem, progress: Progress) -> NonlinearFit:
        return fit_locally(problem, self._settings(default_tol(problem)), progress)

    def _fitter(self, example: FitCall, own_sigma: bool) -> Fitter:
        return EngineFitter.fresh(self, example, self._settings(BATCH_TOL))

    def _refitter(self, call: FitCall, counts: bool, errors: Errors) -> Fitter:
        return EngineFitter.near(self._stored(), call, self._settings(RESAMPLE_TOL))
