"""Errors in both x and y."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from skinv._core.base import FIT_REQUEST
from skinv._core.data.arrays import flatten, mask_missing, mask_of, warn_if_indices_differ
from skinv._core.data.containers import bare
from skinv._core.data.dimensions import check_dimensions
from skinv._core.data.observations import sigma_in_unit
from skinv._core.data.tables import omits_nan
from skinv._core.data.units import in_unit, unit_of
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
from skinv._nonlinear.problem.statement import Statement
from skinv._nonlinear.results.single import NonlinearFit, read_settings
from skinv._nonlinear.starts.distances import minimise_distances

from .base import Inverter
from .docstrings import document


def _default_sigma_x(sigma: Any, X: Array) -> Array | float:
    """The same error in each column of X as in y."""
    if sigma is None:
        return 1.0
    if np.size(sigma) not in (1, len(X)):
        raise ValueError("sigma_x cannot default to a sigma of this shape. Pass sigma_x.")
    column = np.ma.asarray(bare(sigma)).reshape(-1, 1)
    return np.ma.filled(column + np.zeros(X.shape), 0)


@document
@dataclass(eq=False, repr=False)
class OrthogonalDistanceInverter(Inverter):
    """Fit a curve to points with errors in x as well as y; a successor to ``scipy.odr``.

    Minimises the sum of ``((x - x') / sigma_x)^2 + ((y - forward(x')) / sigma)^2`` over the
    parameters and the true positions x'. The cost is linear in the number of points. Each row of
    the model's output must depend on its own row of X alone.

    Parameters
    ----------
    {model}
    {parameters}
    {distance loss}
    jac : callable, optional
        The Jacobian by the parameters, as for `NewtonInverter`.
    {stopping}
    verbose : bool, default=False
        Show progress.

    Attributes
    ----------
    {attributes}
    adjusted_ : ndarray of shape (n, n_features + n_responses)
        The nearest point of the curve to each observation: x', then y.

    See Also
    --------
    ImplicitInverter : For a theory that cannot be solved for y.
    NewtonInverter : The default for a model with a few parameters.

    Examples
    --------
    >>> from skinv import OrthogonalDistanceInverter
    >>> fit = OrthogonalDistanceInverter(lambda x, a, b: a + b * x)
    >>> fit.fit([0, 1, 2, 3], [1, 3, 2, 4], sigma=0.5, sigma_x=0.5).params_.round(6)
    array([1., 1.])
    """

    __metadata_request__fit: ClassVar = FIT_REQUEST | {"sigma_x": True}

    forward: Callable[..., Any]
    p0: Any = None
    _: KW_ONLY
    bounds: Any = None
    fixed: Any = None
    log_params: Any = None
    prior: GaussianPrior | None = None
    loss: Any = "squared"
    loss_scale: float | str = "auto"
    jac: Callable[..., Any] | None = None
    max_iter: int = 1000
    tol: float | None = None
    verbose: bool = False
    tied: Any = None
    nan_policy: str = "raise"

    if TYPE_CHECKING:
        adjusted_: Array

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        sigma: Any = None,
        sigma_x: Any = None,
    ) -> Self:
        """Find the parameters and the true positions.

        Parameters
        ----------
        X, y, sample_weight : array-like
            As for `NewtonInverter`.
        sigma : float or array-like, optional
            The noise in y, as for `NewtonInverter`. Without it, it counts as 1, and both it and
            `sigma_x` are rescaled to match the residuals.
        sigma_x : float or array-like, optional
            The noise in X, in any form that `ImplicitInverter` takes. Zero marks an exact value.
            By default it equals the noise in y, which suits x and y in the same unit.

        Returns
        -------
        self
            The fitted estimator.
        """
        statement = self._statement()
        data = statement.read(X, y, sample_weight, sigma)
        warn_if_indices_differ(X=X, sigma_x=sigma_x)
        check_dimensions({"X": X, "sigma_x": sigma_x})
        sigma = sigma_in_unit(sigma, y)
        sigma_x = in_unit("sigma_x", sigma_x, unit_of(X), difference=True)
        if omits_nan(self):
            sigma, sigma_x = mask_missing("sigma", sigma), mask_missing("sigma_x", sigma_x)
        if mask_of(sigma_x) is not None:
            weight = without_masked_points("sigma_x", sigma_x, sample_weight, data.X.shape)
            data = statement.read(X, y, weight, sigma)
        if sigma_x is None:
            sigma_x = _default_sigma_x(sigma, data.X)
        data.x_variance = read_variance("sigma_x", sigma_x, data)
        return self._fit_data(X, y, data)

    def _statement(self) -> Statement:
        return DistanceStatement.of(self, self.forward)

    def _solve(self, problem: Problem, progress: Progress) -> NonlinearFit:
        result = minimise_distances(problem, read_settings(self.max_iter, self.tol), progress)
        table = result.fitted["adjusted_"]
        params = problem.space.to_params(result.solution.theta)
        curve = ForwardModel(self.forward, table, problem.model.convention).predict(params[:, 0])
        result.fitted["adjusted_"] = np.hstack([table, flatten(curve, 1)])
        return result
