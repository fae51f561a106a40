"""Plots of fitted estimators. They need matplotlib, which is imported only when one is drawn.

Make a display with ``from_estimator``, which also draws it; ``plot(ax=...)`` draws it again
without recomputing. Each has the attributes ``figure_`` and ``ax_``.
"""

from ._convergence import ConvergenceDisplay
from ._fit import FitDisplay
from ._linear import LCurveDisplay, PicardDisplay, ResolutionDisplay, RuleCurveDisplay
from ._misfit import MisfitSurfaceDisplay, ProfileDisplay
from ._model import ModelDisplay
from ._samples import CornerDisplay

__all__ = [
    "ConvergenceDisplay",
    "CornerDisplay",
    "FitDisplay",
    "LCurveDisplay",
    "MisfitSurfaceDisplay",
    "ModelDisplay",
    "PicardDisplay",
    "ProfileDisplay",
    "ResolutionDisplay",
    "RuleCurveDisplay",
]
