"""How well the parameters are known, from the linearisation at the solution."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from .._data.losses import Absolute, Poisson, RobustLoss
from .._nonlinear.objective import Objective
from .._typing import Array
from .differences import DEFAULT_GOAL, TIGHTEST_GOAL, Scales, best_slopes
from .fitting import robust_std
from .local_model import LocalModel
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


def _robust_moments(
    objective: Objective, values: Array, level: Array, known: bool
) -> tuple[Array, Array]:
    """The mean squared score and the mean curvature, as in Huber's formula for the covariance."""
    assert objective.loss is not None
    if isinstance(objective.loss, Absolute):
        return np.ones_like(level), np.sqrt(2 / np.pi) / level
    if known:
        residual, weight = ndtri((np.arange(2000) + 0.5) / 2000)[None], np.ones((1, 2000))
    else:
        residual = (objective.target - values)[:, : objective.n_data]
        weight = np.ones_like(residual) if objective.weight is None else objective.weight
    score, curvature, _ = objective.loss.derivatives(residual, 0 * residual, objective.scale)
    mean_curvature = (weight * curvature).sum(axis=1) / weight.sum(axis=1)
    mean_square = (weight * score**2).sum(axis=1) / (weight > 0).sum(axis=1)
    return mean_square + 0 * level, np.maximum(mean_curvature, 1e-3) + 0 * level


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
    objective: Objective, theta: Array, values: Array, information: Array | None
) -> tuple[Array, ...]:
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
    return root, null, undetermined, resolution.transpose(1, 2, 0)


def assess(objective: Objective, solution: Solution, known: bool) -> Uncertainty:
    """`known` says that the objective is in units of the true noise, which is else estimated."""
    theta, loss = solution.theta, objective.loss
    size, count = theta.shape
    counted = objective.factor if loss is None or objective.weight is None else objective.weight
    n_used = objective.n_data if counted is None else (counted[:, : objective.n_data] > 0).sum(1)
    root = np.empty((size, size, count))
    root[:] = solution.root
    null = np.zeros((size, 2 * size, count))
    undetermined = np.zeros(theta.shape, dtype=bool)
    resolution = np.eye(size)[:, :, None].repeat(count, axis=2)
    misfit, level = solution.cost.copy(), np.ones(count)
    mean_square = curvature = np.ones(count)

    redo = np.isnan(root).any(axis=(0, 1)) | (objective.target.shape[1] > objective.n_data)
    rows = np.flatnonzero((redo | (loss is not None)) & np.isfinite(solution.cost))
    if rows.size:
        precision = max(objective.precision, solution.precision.max())
        some, information = replace(objective.take(rows), precision=precision), None
        values = some.values(theta[:, rows])
        misfit[rows] = some.misfit(values)
        if isinstance(loss, RobustLoss | Absolute):
            if not known:
                level[rows] = robust_std(some, theta[:, rows])[:, 0]
            mean_square, curvature = np.ones((2, count))
            mean_square[rows], curvature[rows] = _robust_moments(some, values, level[rows], known)
            information = curvature[rows, None]
        elif loss is not None:
            information = _information(some, values)
        if information is not None and some.weight is not None:
            information = information * some.weight
        if size:
            parts = _linearise(some, theta[:, rows], values, information)
            for whole, part in zip((root, null, undetermined, resolution), parts):
                whole[..., rows] = part

    dof = np.maximum((n_used - resolution.trace()).round(6), 0)
    if known:
        dispersion = mean_square / curvature
    elif loss is None:
        dispersion = np.where(dof > 0, misfit / dof, np.inf)
        level = np.sqrt(dispersion)
    else:
        dispersion = np.where(dof > 0, mean_square / curvature * n_used / dof, np.inf)
    return Uncertainty(root, null, undetermined, resolution, misfit, dof, dispersion, level)
