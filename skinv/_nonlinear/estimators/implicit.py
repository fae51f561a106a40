"""Theories of the form f(data, parameters) = 0."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from skinv._core.base import FIT_REQUEST
from skinv._core.data.arrays import as_table, warn_if_indices_differ
from skinv._core.data.dimensions import check_dimensions
from skinv._core.data.observations import Data, as_prediction, merge_masks, prepare_arguments
from skinv._core.data.sigma import read_noise
from skinv._core.data.tables import column_names, omits_nan, take_columns
from skinv._core.data.units import in_unit, unit_of
from skinv._core.many.protocol import FitCall, Fitter
from skinv._core.model.calling import Convention
from skinv._core.model.forward import ForwardModel
from skinv._core.progress import Progress
from skinv._core.typing import Array
from skinv._nonlinear.problem.errors_in_variables import (
    DistanceStatement,
    read_variance,
    without_masked_points,
)
from skinv._nonlinear.problem.prior import GaussianPrior
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.single import NonlinearFit, read_settings
from skinv._nonlinear.starts.distances import minimise_distances

from .common import BaseInverter, fit_inverter
from .docstrings import document


@document
@dataclass(eq=False, repr=False)
class ImplicitInverter(BaseInverter):
    """Fit a theory ``f(Z, a, b, ...) = 0`` to points that have errors in every variable.

    Minimises the sum of ``((Z - Z') / sigma)^2`` over the parameters and the points Z' that satisfy
    the theory.

    Finds the parameters for which the least change of the data, in units of their errors,
    satisfies the theory. Each trial moves the points onto the theory by the Tarantola-Valette
    iteration, and the Newton engine safeguards the parameters. With independent points the cost
    is linear in their number.

    Parameters
    ----------
    theory : callable
        ``f(Z, a, b, ...)`` or ``f(Z, m)``, of shape (n,) or (n, n_equations). Each row must depend
        on its own row of Z alone.
    p0 : sequence, dict or callable, optional
        The start, as for `NewtonInverter`; a callable gets ``(Z, None)``.
    {parameters}
    {distance loss}
    {stopping}
    verbose : bool, default=False
        Show progress.

    Attributes
    ----------
    {attributes}
    adjusted_ : ndarray of shape (n, n_variables)
        The corrected data, which satisfy the theory.

    See Also
    --------
    OrthogonalDistanceInverter : For a curve with errors in x too.

    Examples
    --------
    >>> from skinv import ImplicitInverter
    >>> def circle(Z, radius):
    ...     return Z[:, 0] ** 2 + Z[:, 1] ** 2 - radius**2
    >>> ImplicitInverter(circle).fit([[1.9, 0], [0, 2.1], [-2, 0]], sigma=0.1).params_.round(6)
    array([2.])
    """

    __metadata_request__fit: ClassVar = FIT_REQUEST
    __metadata_request__score: ClassVar = FIT_REQUEST

    theory: Callable[..., Any]
    p0: Any = None
    _: KW_ONLY
    bounds: Any = None
    fixed: Any = None
    log_params: Any = None
    prior: GaussianPrior | None = None
    loss: Any = "squared"
    loss_scale: float | str = "auto"
    max_iter: int = 1000
    tol: float | None = None
    verbose: bool = False
    tied: Any = None
    nan_policy: str = "raise"

    if TYPE_CHECKING:
        adjusted_: Array

    def _statement(self) -> DistanceStatement:
        return DistanceStatement.of(self, self.theory, exact=True)

    def _read(self, X: Any, sample_weight: Any, sigma: Any, convention: Convention | None) -> Data:
        """The points as data whose values are zeros. A fit has no `convention` yet."""
        if convention is None:
            columns = self._statement().columns_for(X, None)
        else:
            columns = convention.columns
        points = take_columns(X, columns) if columns and column_names(X) else X
        check_dimensions({"Z": points, "sigma": sigma})
        sigma = in_unit("sigma", sigma, unit_of(X), difference=True)
        given = {"Z": points, "y": None, "sample_weight": sample_weight, "sigma": sigma}
        warn_if_indices_differ(**given)
        points, _, sample_weight, sigma = prepare_arguments(given, omits_nan(self))
        table, masked = as_table("Z", points)
        if convention is None:
            with np.errstate(all="ignore"):
                statement = self._statement()
                start = statement.start_for(Data(table, table, read_noise(table, None, None, None)))
                convention, _ = statement.read_model(
                    table, None, start, columns, names=column_names(X)
                )
        zeros = convention.zeros(len(table))
        weight = without_masked_points("sigma", sigma, sample_weight, table.shape)
        noise = read_noise(zeros, merge_masks(zeros, None, masked), weight, None)
        noise.known = sigma is not None
        data = Data(table.copy(), zeros, noise, columns=tuple(columns))
        data.x_variance = read_variance("sigma", 1.0 if sigma is None else sigma, data)
        if not data.x_variance.any():
            raise ValueError(
                "sigma is zero everywhere, so no datum can be adjusted. It must be positive."
            )
        return data

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, sigma: Any = None) -> Self:
        """Find the parameters and the corrected data.

        Parameters
        ----------
        X : array-like of shape (n, n_variables)
            Z: a row for each point.
        y : None
            Ignored.
        sample_weight : array-like of shape (n,), optional
            Relative weights. Zero drops a row.
        sigma : float or array-like, optional
            Standard deviations: one, one a variable, one a point, or shaped like Z; zero marks an
            exact value. Or covariances: of shape (d, d) for every point, (n, d, d) for each, or
            (n d, n d) for ``Z.ravel()``. Where n equals d, the earlier reading holds. Without
            sigma all errors are equal, and estimated from the distances.

        Returns
        -------
        self
            The fitted estimator.
        """
        data = self._read(X, sample_weight, sigma, None)
        self._commit(X, *fit_inverter(self, data))
        return self

    def _fitter(self, example: FitCall, own_sigma: bool) -> Fitter:
        raise TypeError(
            "ImplicitInverter takes no y, so it cannot be fitted to the rows of D. Fit each "
            "table of points by itself."
        )

    def _solve(self, problem: Problem, progress: Progress) -> NonlinearFit:
        return minimise_distances(problem, read_settings(self.max_iter, self.tol), progress)

    def predict(self, X: Any) -> Array:
        """The theory at the fitted parameters: zero for points that satisfy it.

        Parameters
        ----------
        X : array-like of shape (n, n_variables)
            Points.

        Returns
        -------
        ndarray of shape (n,) or (n, n_equations)
            The theory's values.
        """
        table, masked = self._read_table(X)
        model = ForwardModel(self.theory, table, Convention(**self._convention_state))
        return as_prediction(model.predict(self.params_), X, masked)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, sigma: Any = None) -> float:
        """Minus the mean squared distance of these points from the theory, so higher is better.

        Parameters
        ----------
        X, y, sample_weight, sigma : array-like
            As for `fit`.

        Returns
        -------
        float
            In units of sigma squared.
        """
        self._read_table(X)
        convention = Convention(**self._convention_state)
        data = self._read(X, sample_weight, sigma, convention)
        with np.errstate(all="ignore"):
            problem = self._statement().assemble(data, convention, self._stored().space)
            return -float(np.sum(problem.adjust(self.params_).distance ** 2) / len(problem.rows))
