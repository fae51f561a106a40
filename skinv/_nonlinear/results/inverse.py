"""The inverse of the normal matrix J'WJ at a solution, with W the information of each datum."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np

from skinv._core.losses import SQUARED
from skinv._core.typing import Array
from skinv._nonlinear.local.differences import DEFAULT_GOAL, TIGHTEST_GOAL, Scales, best_slopes
from skinv._nonlinear.local.local_model import LocalModel
from skinv._nonlinear.local.triangles import Cholesky, diagonal_of
from skinv._nonlinear.problem.objective import Objective

# A Jacobian of the default accuracy leaves five digits in errors whose condition is below this.
_WELL_CONDITIONED = 1e4
# A Hessian by differences takes n^2 evaluations, so beyond this many parameters it is left out.
_MOST_FOR_HESSIAN = 30
_HESSIAN_STEP = 0.03  # in standard errors
# Twice the step changes the Hessian of a smooth cost by far less. At a corner it halves.
_HESSIAN_AGREEMENT = 0.02


class Inverse(ABC):
    """Arrays over the data have a row for each problem."""

    @abstractmethod
    def leverage(self) -> Array:
        """How far each fitted value follows its own datum: the diagonal of the hat matrix."""

    def n_fitted(self) -> Array:
        """The effective number of parameters."""
        return self.leverage().sum(axis=1)

    @abstractmethod
    def sandwich(self, excess: Array) -> None:
        """Allow for data whose scores vary `excess` times as much as their information says."""

    def use_hessian(self, wanted: Array) -> None:
        """Let the Hessian of the cost replace J'WJ for these problems, if that is affordable."""
        return None


class DenseInverse(Inverse):
    """`root @ root.T` for each problem, on the last axis. The attributes are `Uncertainty`'s."""

    def __init__(
        self, objective: Objective, theta: Array, values: Array, information: Array | None = None
    ):
        self._objective = objective
        self._theta = theta
        n_free, count = theta.shape
        self.inflation = np.ones(theta.shape)
        if not n_free:
            self.root = self.null = self.resolution = np.empty((0, 0, count))
            self.undetermined = np.empty((0, count), dtype=bool)
            self.basis = np.empty((count, 0, values.shape[1]))
            return
        scales = Scales.guess(theta, objective.precision)
        for goal in (DEFAULT_GOAL, TIGHTEST_GOAL):
            slopes = best_slopes(objective, theta, values, scales, goal)
            of_data = slopes.columns[..., : objective.n_data]
            if information is not None:
                of_data *= np.sqrt(information)
            # Active constraints may determine what the data leave open, so they count as data.
            active = _active_rows(objective, theta, slopes.columns)
            columns = slopes.columns if active is None else np.dstack([slopes.columns, active])
            model = LocalModel.build(columns, 1.0, columns[0], slopes.error)
            responsive = model.norm > 0
            factor = model.factor(responsive)
            if factor.null is None and (factor.condition < _WELL_CONDITIONED).all():
                break
        norm = np.where(responsive, model.norm, 1)[:, None]
        self.root = factor.root / norm
        if active is not None:
            self.root = _given_exact_rows(self.root, active)

        # A parameter is undetermined if it has a greater part in an open direction than the
        # Jacobian's own error could give it.
        null = np.zeros(factor.root.shape) if factor.null is None else factor.null
        by_error = np.clip(30 * slopes.error.max(axis=0) * factor.condition, 1e-6, 0.1)
        self.undetermined = ~responsive | (np.sqrt((null**2).sum(axis=1)) > by_error)
        null = np.where(self.undetermined[:, None], null, 0) / norm
        self.null = np.concatenate([null, np.eye(n_free)[:, :, None] * ~responsive], axis=1)

        # J @ root, of shape (n_problems, n_free, size). Its rows are orthonormal.
        self.basis = np.einsum("ijb,ibn->bjn", self.root, slopes.columns, optimize=n_free > 8)
        resolution = self.root.transpose(2, 0, 1) @ (self._of_data @ of_data.transpose(1, 2, 0))
        self.resolution = resolution.transpose(1, 2, 0)

    @property
    def _of_data(self) -> Array:
        return self.basis[..., : self._objective.n_data]

    def leverage(self) -> Array:
        return (self._of_data**2).sum(axis=1)

    def sandwich(self, excess: Array) -> None:
        before = (self.root**2).sum(axis=1)
        extra = np.broadcast_to(excess - 1, (before.shape[1], excess.shape[1]))
        rows = np.flatnonzero(extra.any(axis=1))
        basis = self._of_data[rows]
        middle = np.eye(len(before)) + (basis * extra[rows, None]) @ basis.transpose(0, 2, 1)
        self.root = self.root.copy()
        self.root[..., rows] = np.einsum("ijb,bjk->ikb", self.root[..., rows], matrix_root(middle))
        self.inflation = np.nan_to_num((self.root**2).sum(axis=1) / before, nan=1.0)

    def use_hessian(self, wanted: Array) -> None:
        """The rough root stays where the steps leave the bounds, or find no smooth minimum."""
        if not 0 < len(self.root) <= _MOST_FOR_HESSIAN:
            return
        hessian = _hessian_along(self._objective, self._theta, self.root)
        wider = _hessian_along(self._objective, self._theta, 2 * self.root) / 4
        change = np.linalg.norm(wider - hessian, axis=(1, 2))
        is_smooth = change < _HESSIAN_AGREEMENT * np.linalg.norm(hessian, axis=(1, 2))
        # Richardson's extrapolation takes out the error of the step.
        hessian += (hessian - wider) / 3
        squares, axes = np.linalg.eigh(np.where(np.isfinite(hessian), hessian, 0))
        # In these coordinates a right guess gives eigenvalues of 1.
        usable = wanted & is_smooth & (squares[:, 0] > 1e-3)
        refined = np.einsum("ijb,bjk,bk->ikb", self.root, axes, squares**-0.5)
        self.root = np.where(usable, refined, self.root)


class SoundInverse(DenseInverse):
    """For many well-conditioned problems, from the `root` that their normal equations gave.

    It spares the Jacobian, unless the loss asks for the leverage or a sandwich.
    """

    def __init__(
        self,
        objective: Objective,
        theta: Array,
        values: Array,
        information: Array | None,
        root: Array,
    ):
        self._objective = objective
        self._theta = theta
        self._values = values
        self._information = information
        self._first_root = self.root = root
        self.inflation = np.ones((1, 1))
        self.null = np.zeros((1, 1, 1))
        self.undetermined = np.zeros((1, 1), dtype=bool)
        self.resolution = np.eye(len(theta))[:, :, None]

    @cached_property
    def basis(self) -> Array:  # type: ignore[override]
        scales = Scales.guess(self._theta, self._objective.precision)
        columns = best_slopes(self._objective, self._theta, self._values, scales).columns
        if self._information is not None:
            columns *= np.sqrt(self._information)
        return self._first_root.T @ columns.transpose(1, 0, 2)

    def n_fitted(self) -> Array:
        size, count = self._theta.shape
        if not self._objective.has_prior:
            return np.full(count, float(size))
        calculus = self._objective.exact
        if calculus is None or (prior := calculus.problem.prior) is None:
            return super().n_fitted()
        # The leverages of all rows add up to the number of parameters, and the prior's are few.
        params = calculus.problem.params_of(self._theta, self._objective.sets)
        columns = calculus.problem.space.pull_back(prior.columns(params), params)
        return size - (np.einsum("ijb,ibk->bjk", self._first_root, columns) ** 2).sum(axis=(1, 2))


def traced_root(objective: Objective, theta: Array, information: Array | None) -> Array | None:
    """The root of inv(J'WJ) from a trace of the model, if that is accurate for every problem."""
    factor = objective.factor
    # Information that is the same for all data of a problem only scales its root.
    scale: Array | float = 1.0
    if information is not None and information.shape[1] == 1:
        scale = information[:, 0] ** -0.5
    elif information is not None:
        factor = np.sqrt(information) * (1.0 if factor is None else factor)
    squares = replace(objective, loss=SQUARED, weight=None, factor=factor)
    if not squares.exact or not (sums := squares.exact.sums(squares, theta, 0)):
        return None
    normal = sums(theta)
    cholesky = Cholesky(normal, len(theta))
    is_sound = (cholesky.pivots > _WELL_CONDITIONED**-2 * normal[diagonal_of(len(theta))]).all()
    return scale * cholesky.root(np.arange(theta.shape[1])) if is_sound else None


def _active_rows(objective: Objective, theta: Array, columns: Array) -> Array | None:
    """The user's active constraints, laid out and scaled like the Jacobian; zero if not active."""
    if not objective.constraints or not objective.n_own_constraints:
        return None
    own = objective.constraints.take(slice(objective.n_own_constraints))
    rows = own.matrix.T[:, None] * own.active_at(theta).T
    if not rows.any():
        return None
    lengths = np.linalg.norm(columns, axis=2, keepdims=True)
    sizes = np.linalg.norm(np.where(lengths > 0, rows / lengths, 0), axis=0)
    return rows / np.where(sizes > 0, sizes, 1)


def _given_exact_rows(root: Array, rows: Array) -> Array:
    """The root of the covariance, on condition that these combinations do not change."""
    along = np.einsum("ibk,ijb->bkj", rows, root)
    held = np.einsum("ijb,bjk->ikb", root, np.linalg.pinv(along, rcond=1e-10) @ along)
    # What is held entirely must have no error at all, and not one of rounding.
    is_free = np.linalg.norm(root - held, axis=1) > 1e-10 * np.linalg.norm(root, axis=1)
    return (root - held) * is_free[:, None]


def leverage_of(objective: Objective, theta: Array) -> Array:
    """Under least squares with the objective's weights, whatever its loss."""
    return DenseInverse(objective, theta, objective.values(theta), objective.weight).leverage()


def matrix_root(matrices: Array) -> Array:
    """R with R @ R.T equal to each symmetric matrix, whose negative eigenvalues are rounding."""
    squares, axes = np.linalg.eigh(np.nan_to_num(matrices))
    return axes * np.sqrt(np.maximum(squares, 0))[..., None, :]


def _hessian_along(objective: Objective, theta: Array, directions: Array) -> Array:
    """Of half the cost, in the coordinates of these columns, by central differences.

    Its shape is (n_problems, n_free, n_free). It is NaN where a step would leave the bounds.
    """
    size, count = theta.shape
    first, second = np.tril_indices(size)
    on_diagonal = first == second
    centre = objective.energy(theta)
    rises = np.empty((len(first), count))
    for index, (i, j) in enumerate(zip(first, second)):
        move = _HESSIAN_STEP * (directions[:, i] if i == j else directions[:, i] + directions[:, j])
        points = np.stack([theta + move, theta - move], axis=1)
        inside = np.clip(points, objective.lower[:, None], objective.upper[:, None])
        rise = (objective.energy(inside) - centre).mean(axis=0) / _HESSIAN_STEP**2
        rises[index] = np.where((inside == points).all(axis=(0, 1)), rise, np.nan)
    diagonal = rises[on_diagonal]
    mixed = (rises - diagonal[first] - diagonal[second]) / 2
    hessian = np.empty((count, size, size))
    entries = np.where(on_diagonal[:, None], rises, mixed).T
    hessian[:, first, second] = hessian[:, second, first] = entries
    return hessian
