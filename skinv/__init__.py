"""scikit-learn estimators for inverse problems."""

from . import operators
from ._meta.batch import BatchInverter
from ._meta.bootstrap import BootstrapCI
from ._nonlinear.levenberg_marquardt import LevenbergMarquardtInverter
from ._nonlinear.newton import NewtonInverter
from ._prior import GaussianPrior
from ._warnings import FitWarning

__version__ = "0.1.0"

__all__ = [
    "BatchInverter",
    "BootstrapCI",
    "FitWarning",
    "GaussianPrior",
    "LevenbergMarquardtInverter",
    "NewtonInverter",
    "operators",
]

# Pickles then name `skinv.NewtonInverter`, and survive any change to the private modules.
for _public in map(globals().get, __all__):
    if isinstance(_public, type):
        _public.__module__ = __name__
