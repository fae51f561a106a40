"""scikit-learn estimators for inverse problems."""

from . import datasets, models, operators, plot
from ._inverters.annealing import AnnealingInverter
from ._inverters.genetic import GeneticInverter
from ._inverters.gradient import GradientInverter
from ._inverters.grid_search import GridSearchInverter
from ._inverters.implicit import ImplicitInverter
from ._inverters.levenberg_marquardt import LevenbergMarquardtInverter
from ._inverters.linearized import LinearizedInverter
from ._inverters.metropolis import MetropolisInverter
from ._inverters.mlp import MLPInverter
from ._inverters.monte_carlo import MonteCarloInverter
from ._inverters.multistart import MultiStartInverter
from ._inverters.newton import NewtonInverter
from ._inverters.orthogonal_distance import OrthogonalDistanceInverter
from ._inverters.simplex import SimplexInverter
from ._many.batch import BatchInverter
from ._many.bootstrap import BootstrapCI
from ._many.grouped import GroupedInverter
from ._nonlinear.prior import GaussianPrior
from ._regressors.backus_gilbert import BackusGilbertRegressor
from ._regressors.conjugate_gradient import ConjugateGradientRegressor
from ._regressors.kaczmarz import KaczmarzRegressor
from ._regressors.landweber import LandweberRegressor
from ._regressors.mart import MARTRegressor
from ._regressors.max_entropy import MaxEntropyRegressor
from ._regressors.steepest_descent import SteepestDescentRegressor
from ._regressors.tikhonov import TikhonovRegressor
from ._regressors.tikhonov_cv import TikhonovRegressorCV
from ._regressors.total_variation import TotalVariationRegressor
from ._regressors.truncated_svd import TruncatedSVDRegressor
from ._results.comparison import compare
from ._warnings import FitWarning

__version__ = "0.2.0"

__all__ = [
    "AnnealingInverter",
    "BackusGilbertRegressor",
    "BatchInverter",
    "BootstrapCI",
    "ConjugateGradientRegressor",
    "FitWarning",
    "GaussianPrior",
    "GeneticInverter",
    "GradientInverter",
    "GridSearchInverter",
    "GroupedInverter",
    "ImplicitInverter",
    "KaczmarzRegressor",
    "LandweberRegressor",
    "LevenbergMarquardtInverter",
    "LinearizedInverter",
    "MARTRegressor",
    "MLPInverter",
    "MaxEntropyRegressor",
    "MetropolisInverter",
    "MonteCarloInverter",
    "MultiStartInverter",
    "NewtonInverter",
    "OrthogonalDistanceInverter",
    "SimplexInverter",
    "SteepestDescentRegressor",
    "TikhonovRegressor",
    "TikhonovRegressorCV",
    "TotalVariationRegressor",
    "TruncatedSVDRegressor",
    "compare",
    "datasets",
    "models",
    "operators",
    "plot",
]

# Pickles then name `skinv.NewtonInverter`, and survive any change to the private modules.
for _public in map(globals().get, __all__):
    if isinstance(_public, type):
        _public.__module__ = __name__
