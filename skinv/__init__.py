"""scikit-learn estimators for inverse problems."""

from . import datasets, models, operators, plot
from ._core.warnings import FitWarning
from ._linear.estimators.backus_gilbert import BackusGilbertRegressor
from ._linear.estimators.conjugate_gradient import ConjugateGradientRegressor
from ._linear.estimators.kaczmarz import KaczmarzRegressor
from ._linear.estimators.landweber import LandweberRegressor
from ._linear.estimators.mart import MARTRegressor
from ._linear.estimators.max_entropy import MaxEntropyRegressor
from ._linear.estimators.steepest_descent import SteepestDescentRegressor
from ._linear.estimators.tikhonov import TikhonovRegressor
from ._linear.estimators.tikhonov_cv import TikhonovRegressorCV
from ._linear.estimators.total_variation import TotalVariationRegressor
from ._linear.estimators.truncated_svd import TruncatedSVDRegressor
from ._meta.batch.estimator import BatchInverter
from ._meta.bootstrap.estimator import BootstrapCI
from ._meta.grouped.estimator import GroupedInverter
from ._nonlinear.estimators.annealing import AnnealingInverter
from ._nonlinear.estimators.genetic import GeneticInverter
from ._nonlinear.estimators.gradient import GradientInverter
from ._nonlinear.estimators.grid_search import GridSearchInverter
from ._nonlinear.estimators.implicit import ImplicitInverter
from ._nonlinear.estimators.levenberg_marquardt import LevenbergMarquardtInverter
from ._nonlinear.estimators.linearized import LinearizedInverter
from ._nonlinear.estimators.metropolis import MetropolisInverter
from ._nonlinear.estimators.mlp import MLPInverter
from ._nonlinear.estimators.monte_carlo import MonteCarloInverter
from ._nonlinear.estimators.multistart import MultiStartInverter
from ._nonlinear.estimators.newton import NewtonInverter
from ._nonlinear.estimators.orthogonal_distance import OrthogonalDistanceInverter
from ._nonlinear.estimators.simplex import SimplexInverter
from ._nonlinear.problem.prior import GaussianPrior
from ._nonlinear.results.comparison import compare

__version__ = "0.3.0"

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
