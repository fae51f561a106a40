"""The Nelder-Mead method."""

from dataclasses import dataclass

from skinv._core.progress import Progress
from skinv._nonlinear.local.simplex import nelder_mead
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.single import NonlinearFit, default_tol, read_settings
from skinv._nonlinear.starts.local import fit_locally

from .base import ForwardInverter
from .docstrings import document


@document
@dataclass(eq=False, repr=False, kw_only=True)
class SimplexInverter(ForwardInverter):
    """Go downhill with a Nelder-Mead simplex, which compares values and needs no slopes.

    Minimises the same objective as `NewtonInverter`: the misfit, by default chi-square, plus any
    prior's penalty.

    Use it for a model with corners or steps and up to about ten parameters. It restarts from the
    best point until two runs in a row find nothing more. The errors still come from slopes.

    Parameters
    ----------
    {problem}
    max_iter : int, default=20000
        The most moves of the simplex, over all restarts.
    tol : float, optional
        A run ends when the simplex has shrunk by this factor, or by 1e-8.

    Attributes
    ----------
    {attributes}

    See Also
    --------
    NewtonInverter : The default for a model with a few parameters.
    AnnealingInverter : A search by random walks, for a rugged misfit.

    Examples
    --------
    >>> import numpy as np
    >>> from skinv import SimplexInverter
    >>> x = np.arange(8.0)
    >>> fit = SimplexInverter(lambda x, slope, corner: slope * np.abs(x - corner))
    >>> fit.fit(x, 2 * np.abs(x - 3.5)).params_.round(6)
    array([2. , 3.5])
    """

    max_iter: int = 20_000
    tol: float | None = None

    def _solve(self, problem: Problem, progress: Progress) -> NonlinearFit:
        settings = read_settings(self.max_iter, self.tol, default_tol(problem))
        return fit_locally(problem, settings, progress, nelder_mead)
