"""The Backus-Gilbert method."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from skinv._core.arguments import check_fits_in_memory, check_number, check_option
from skinv._core.data.arrays import as_finite
from skinv._core.progress import Progress
from skinv._core.typing import Array
from skinv._linear.alpha.rules import NOISE_ATTRIBUTES, Chooser
from skinv._linear.direct.averaging import SPREAD_FACTOR, least_spread, nearest_to_targets
from skinv._linear.direct.dense import DenseSolver
from skinv._linear.problem.fit import LinearFit
from skinv._linear.problem.problem import LinearProblem

from .base import LinearRegressor
from .docstrings import document

_REMEDY = "Use fewer cells, or TikhonovRegressor."


class _FittedAverages:
    alpha_: float
    averaging_kernels_: Array
    spread_: Array
    stderr_: Array


@document
@dataclass(eq=False, repr=False)
class BackusGilbertRegressor(_FittedAverages, LinearRegressor):
    """Estimate at each cell a local average of the true model, and say exactly which average.

    Minimises, for each cell, the spread of the averaging kernel plus `alpha` times the variance of
    the estimate.

    Each estimate is a combination of the data whose averaging kernel sums to 1. `alpha` trades
    the kernel's compactness against the estimate's variance. The averages need not fit the data.

    Parameters
    ----------
    alpha : float or "auto", default="auto"
        The weight of the variance. "auto" follows from `TikhonovRegressor`'s choice.
    form : {"spread", "mollifier"}, default="spread"
        Minimise the kernel's spread, ``12 * sum(distance^2 * kernel^2)``, or its squared
        distance from a Gaussian.
    width : float or array, optional
        The standard deviation of that Gaussian, or one for each cell. By default it matches the
        detail that the data resolve.
    coordinates : array-like of shape (n_params,) or (n_params, n_dimensions), optional
        The cells' positions. By default their indices in `shape`.
    {model}

    Attributes
    ----------
    {attributes}
    averaging_kernels_ : ndarray of shape (n_params, n_params)
        Estimate i is ``averaging_kernels_[i] @ true_model``, plus noise.
    spread_ : ndarray of shape (n_params,)
        The width of each kernel in the units of `coordinates`; that of a boxcar is its length.
    stderr_ : ndarray of shape (n_params,)
        Of each average. Without sigma the noise level is estimated.
    alpha_ : float
        The alpha used.
    {noise}

    See Also
    --------
    TikhonovRegressor : The default for a kernel.

    Examples
    --------
    >>> from skinv import BackusGilbertRegressor
    >>> fit = BackusGilbertRegressor(0).fit([[1, 1, 0, 0], [0, 0, 1, 1]], [6, 6], sigma=0.1)
    >>> fit.coef_.round(6)
    array([3., 3., 3., 3.])
    """

    alpha: float | str = "auto"
    _: KW_ONLY
    form: str = "spread"
    width: Any = None
    coordinates: Any = None

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_option("form", self.form, ("spread", "mollifier"))
        if not (isinstance(self.alpha, str) and self.alpha == "auto"):
            check_number("alpha, unless 'auto',", self.alpha, closed=True)

    def _points(self, shape: tuple[int, ...], size: int) -> Array:
        """The cells' positions, in a row for each."""
        if self.coordinates is None:
            return np.indices(shape).reshape(len(shape), -1).T.astype(float)
        points = as_finite("coordinates", self.coordinates)
        if points.ndim not in (1, 2) or len(points) != size:
            raise ValueError(f"coordinates has shape {points.shape}, but there are {size} cells.")
        return points.reshape(size, -1)

    def _targets(self, distances: Array, default_width: float) -> Array:
        """A Gaussian of unit sum about each cell, from the squared distances between cells."""
        width = as_finite("width", default_width if self.width is None else self.width)
        if width.size not in (1, len(distances)) or (width <= 0).any():
            raise ValueError("width must be positive: one number, or one for each cell.")
        targets = np.exp(-distances / (2 * width.reshape(-1, 1) ** 2))
        return targets / targets.sum(axis=1, keepdims=True)

    def _solve(self, problem: LinearProblem, progress: Progress) -> Iterator[LinearFit]:
        size = len(problem.mean)
        check_fits_in_memory("The averaging kernels", (size, size), _REMEDY)
        points = self._points(problem.regulariser.shape, size)
        solver = DenseSolver(problem, remedy=_REMEDY)
        distances = cdist(points, points, "sqeuclidean")
        left, values, right = solver.svd
        if np.linalg.norm(right.sum(axis=1)) < 1e-8 * np.sqrt(size):
            raise ValueError(
                "The data do not respond to a constant model, or there is but one sample with an "
                "intercept, so no average has unit area. Use TikhonovRegressor."
            )
        is_auto = isinstance(self.alpha, str)
        # The mean distance to the nearest other cell.
        spacing = float(np.mean(KDTree(points).query(points, 2)[0][:, 1])) if size > 1 else 1.0
        for target in problem.targets.T:
            chooser = Chooser(solver.spectrum(target))
            choice = chooser.choose("auto")
            # Cells along one axis for each feature that the data resolve.
            blur = (size / max(solver.filters(choice.alpha).sum(), 1)) ** (1 / points.shape[1])
            alpha = choice.alpha if is_auto else float(self.alpha)
            if self.form == "mollifier":
                targets = self._targets(distances, spacing * max(blur - 1, 0.1) / 2)
                rows = nearest_to_targets(values, right, targets, alpha)
            else:
                if is_auto:
                    # The spread weights a kernel by squared distances, so alpha takes that unit.
                    alpha *= (spacing * blur) ** 2
                rows = least_spread(values, right, points, alpha)
            kernels = (rows * values) @ right
            if problem.noise.known:
                variance = 1.0
            elif target.any():
                variance = chooser.evidence.effective_variance(choice.alpha, chooser.damping)
            else:
                variance = 0.0
            fitted = {
                "alpha_": alpha,
                "averaging_kernels_": kernels,
                "spread_": SPREAD_FACTOR * np.sum(distances * kernels**2, axis=1) / spacing,
                "stderr_": np.sqrt(variance * np.sum(rows**2, axis=1)),
            }
            fitted |= {name: choice.fitted[name] for name in NOISE_ATTRIBUTES}
            notices = choice.notices if is_auto else []
            # Local averages are not meant to fit the data.
            yield LinearFit(rows @ (left.T @ target), fitted, notices, slack=np.inf)

    def resolution_matrix(self) -> Array:
        """The same as ``averaging_kernels_``.

        Returns
        -------
        ndarray of shape (n_params, n_params)
            A copy.
        """
        self._check_fitted()
        return self.averaging_kernels_.copy()
