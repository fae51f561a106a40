"""scikit-learn estimators for inverse problems."""

from . import datasets, operators, plot
from ._linear.backus_gilbert import BackusGilbertRegressor
from ._linear.conjugate_gradient import ConjugateGradientRegressor
from ._linear.kaczmarz import KaczmarzRegressor
from ._linear.landweber import LandweberRegressor
from ._linear.mart import MARTRegressor
from ._linear.max_entropy import MaxEntropyRegressor
from ._linear.steepest_descent import SteepestDescentRegressor
from ._linear.tikhonov import TikhonovRegressor
from ._linear.tikhonov_cv import TikhonovRegressorCV
from ._linear.total_variation import TotalVariationRegressor
from ._linear.truncated_svd import TruncatedSVDRegressor
from ._meta.batch import BatchInverter
from ._meta.bootstrap import BootstrapCI
from ._nonlinear.annealing import AnnealingInverter
from ._nonlinear.genetic import GeneticInverter
from ._nonlinear.gradient import GradientInverter
from ._nonlinear.grid_search import GridSearchInverter
from ._nonlinear.implicit import ImplicitInverter
from ._nonlinear.levenberg_marquardt import LevenbergMarquardtInverter
from ._nonlinear.linearized import LinearizedInverter
from ._nonlinear.metropolis import MetropolisInverter
from ._nonlinear.mlp import MLPInverter
from ._nonlinear.monte_carlo import MonteCarloInverter
from ._nonlinear.multistart import MultiStartInverter
from ._nonlinear.newton import NewtonInverter
from ._nonlinear.orthogonal_distance import OrthogonalDistanceInverter
from ._nonlinear.simplex import SimplexInverter
from ._prior import GaussianPrior
from ._warnings import FitWarning

__version__ = "0.1.0"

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
    "datasets",
    "operators",
    "plot",
]

# Pickles then name `skinv.NewtonInverter`, and survive any change to the private modules.
for _public in map(globals().get, __all__):
    if isinstance(_public, type):
        _public.__module__ = __name__
