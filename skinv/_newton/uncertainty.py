"""How well the parameters are known, from the linearisation at the solution."""

from dataclasses import dataclass, replace

import numpy as np

from .._data.losses import Absolute, Poisson, RobustLoss
from .._nonlinear.objective import Objective
from .._typing import Array
from .differences import DEFAULT_GOAL, TIGHTEST_GOAL, Scales, best_slopes
from .local_model import LocalModel
from .robust import robust_moments
from .solution import Solution


@dataclass
class Uncertainty:
    """The covariance of theta is `dispersion * root @ root.T`. The last axis runs over problems."""

    root: Array
    null: Array  # its columns are directions that the data and the prior leave open
    undetermined: Array
    resolution: Array
    misfit: Array
    dof: Array
    dispersion: Array  # the rise in cost at one standard error
    noise_level: Array  # by which sigma is multiplied
    inflation: Array | float = 1.0  # of each parameter's variance beyond what the cost's rise says

    @classmethod
    def unknown(cls, size: int, misfit: Array, n_used: int) -> "Uncertainty":
        """For one problem whose model must not be evaluated any more."""
        none, nan = np.empty((size, 0, 1)), np.full(1, np.nan)
        dof = np.array([max(n_used - size, 0)], dtype=float)
        return cls(none, none, np.zeros((size, 1), dtype=bool), none, misfit, dof, nan, nan)

    @property
    def stderr(self) -> Array:
        variance = self.dispersion * np.einsum("ijb,ijb->ib", self.root, self.root)
        return np.where(self.undetermined | np.isinf(self.dispersion), np.inf, np.sqrt(variance))


def _information(objective: Objective, values: Array) -> Array:
    """Of each datum, under a loss that is a likelihood."""
    assert objective.loss is not None
    data = slice(0, objective.n_data)
    score, curvature, cautious = objective.loss.derivatives(
        objective.target[:, data], values[:, data], objective.scale
    )
    if isinstance(objective.loss, Poisson):
        return cautious
    # A loss with corners has no useful curvature; the squared score measures the same.
    smooth = np.median(curvature / cautious, axis=1, keepdims=True) > 0.01
    clipped = np.maximum(curvature, 0)
    clipped *= np.maximum(curvature.sum(1) / clipped.sum(1), 0.1)[:, None]
    return np.where(smooth, clipped, score**2)


def _linearise(
    objective: Objective,
    theta: Array,
    values: Array,
    information: Array | None,
    excess: Array | None,
) -> tuple[Array, ...]:
    """`excess` is the variance of each datum's score over its information, where that is uneven."""
    scales = Scales.guess(theta, objective.precision)
    for goal in (DEFAULT_GOAL, TIGHTEST_GOAL):
        slopes = best_slopes(objective, theta, values, scales, goal)
        if information is not None:
            slopes.columns[..., : objective.n_data] *= np.sqrt(information)
        model = LocalModel.build(slopes.columns, 1.0, values, slopes.error)
        responsive = model.norm > 0
        factor = model.factor(responsive)
        if factor.null is None and (factor.weakness < 1e4).all():
            break
    norm = np.where(responsive, model.norm, 1)[:, None]
    null = np.zeros(factor.root.shape) if factor.null is None else factor.null
    blur = np.clip(30 * slopes.error.max(axis=0) * factor.weakness, 1e-6, 0.1)
    undetermined = ~responsive | (np.sqrt((null**2).sum(axis=1)) > blur)
    root, data = factor.root / norm, slopes.columns[..., : objective.n_data]
    seen = np.einsum("ijb,ibn->bjn", root, data, optimize=len(theta) > 8)
    resolution = root.transpose(2, 0, 1) @ (seen @ data.transpose(1, 2, 0))
    null = np.where(undetermined[:, None], null, 0) / norm
    null = np.concatenate([null, np.eye(len(theta))[:, :, None] * ~responsive], axis=1)
    inflation = np.ones(theta.shape)
    if excess is not None:
        # The sandwich, in the coordinates in which the normal matrix is the identity.
        filling = np.eye(len(theta)) + (seen * (excess - 1)[:, None]) @ seen.transpose(0, 2, 1)
        squares, axes = np.linalg.eigh(np.nan_to_num(filling))
        plain = (root**2).sum(axis=1)
        root = np.einsum("ijb,bjk,bk->ikb", root, axes, np.sqrt(np.maximum(squares, 0)))
        inflation = np.nan_to_num((root**2).sum(axis=1) / plain, nan=1.0)
    return root, null, undetermined, resolution.transpose(1, 2, 0), inflation


def assess(objective: Objective, solution: Solution, known: bool) -> Uncertainty:
    """`known` says that the objective is in units of the true noise, which is else estimated."""
    theta, loss = solution.theta, objective.loss
    size, count = theta.shape
    n_used = objective.n_used
    root = np.empty((size, size, count))
    root[:] = solution.root
    null = np.zeros((size, 2 * size, count))
    undetermined = np.zeros(theta.shape, dtype=bool)
    resolution = np.eye(size)[:, :, None].repeat(count, axis=2)
    misfit, level = solution.cost.copy(), np.ones(count)
    dispersion, inflation = np.ones(count), np.ones(theta.shape)
    estimated = np.full(count, not known)

    redo = np.isnan(root).any(axis=(0, 1)) | (objective.target.shape[1] > objective.n_data)
    rows = np.flatnonzero((redo | (loss is not None)) & np.isfinite(solution.cost))
    if rows.size:
        precision = max(objective.precision, solution.precision.max())
        some, information, excess = replace(objective.take(rows), precision=precision), None, None
        values = some.values(theta[:, rows])
        misfit[rows] = some.misfit(values)
        if isinstance(loss, RobustLoss | Absolute):
            moments = robust_moments(some, theta[:, rows], values, known)
            information, level[rows], estimated[rows] = moments.curvature, *moments[2:]
            weight = 1.0 if some.weight is None else some.weight
            dispersion[rows] = (weight * moments.mean_square).sum(1) / (weight * information).sum(1)
            if information.shape[1] > 1:
                excess = moments.mean_square / information / dispersion[rows, None]
        elif loss is not None:
            information = _information(some, values)
        if information is not None and some.weight is not None:
            information = information * some.weight
        if size:
            parts = _linearise(some, theta[:, rows], values, information, excess)
            for whole, part in zip((root, null, undetermined, resolution, inflation), parts):
                whole[..., rows] = part

    dof = np.maximum((n_used - resolution.trace()).round(6), 0)
    if loss is None and not known:
        dispersion = np.where(dof > 0, misfit / dof, np.inf)
        level = np.sqrt(dispersion)
    elif loss is not None:
        corrected = np.where(dof > 0, dispersion * n_used / dof, np.inf)
        dispersion = np.where(estimated, corrected, dispersion)
    return Uncertainty(
        root, null, undetermined, resolution, misfit, dof, dispersion, level, inflation
    )
