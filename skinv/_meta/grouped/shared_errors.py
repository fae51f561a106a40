"""The errors of groups with shared parameters, without a matrix over all parameters."""

from typing import Any, NamedTuple

import numpy as np

from skinv._core.losses import Absolute, Poisson, RobustLoss
from skinv._core.typing import Array
from skinv._nonlinear.local.likelihood import callable_information, poisson_information
from skinv._nonlinear.local.local_model import LocalModel
from skinv._nonlinear.local.responses import squared_levels
from skinv._nonlinear.local.robust import robust_moments

from .shared_objective import Projection, SharedObjective, parted, project


class SharedErrors(NamedTuple):
    """The lists have an entry for each block, with a last axis over its groups."""

    roots: list[Array]  # of the covariance of each group's theta, the shared part too
    undetermined: list[Array]
    leverage: list[Array]
    dof: float
    noise_level: float


def _information(outer: SharedObjective, values: Array, known: bool) -> tuple[Array, Any]:
    """Of each datum; and a robust loss's moments."""
    weight = np.ones((1, 1)) if outer.weight is None else outer.weight
    if isinstance(outer.loss, RobustLoss | Absolute):
        moments = robust_moments(outer, np.empty(outer.n_params), values, known)
        return moments.curvature * weight, moments
    if isinstance(outer.loss, Poisson):
        return poisson_information(values[:, : outer.n_data], weight, None) * weight, None
    return weight if outer.loss is None else callable_information(outer, values)[0] * weight, None


def _padded(data: Array, size: int, filling: float) -> Array:
    """With entries for a prior's rows."""
    return np.hstack([data, np.full((len(data), size - data.shape[1]), filling)])


def _group_roots(
    part: Projection, common: Array, variance: Array, total: Array, root: Array, shared: Array
) -> Array:
    """Noise moves a group along its own axes, and all groups along the `common` ones."""
    size, own = len(shared), len(part.axes)
    axes = np.concatenate([part.axes, common])
    scatter = np.einsum("igm,jgm->gij", axes * variance, axes)
    scatter[:, own:, own:] = total
    effect = np.zeros((len(scatter), size, size))
    effect[:, ~shared] = np.concatenate(
        [part.root, -np.einsum("isg,st->itg", part.follow, root)], axis=1
    ).transpose(2, 0, 1)
    effect[:, shared, own:] = root
    squares, directions = np.linalg.eigh(np.nan_to_num(scatter))
    return (effect @ (directions * np.sqrt(np.maximum(squares, 0))[:, None])).transpose(1, 2, 0)


def assess_shared(outer: SharedObjective, theta: Array, known: bool) -> SharedErrors:
    """For one version of the table."""
    values, blocks, shared = outer.values(theta), outer.blocks, outer.shared
    information, moments = _information(outer, values, known)
    parts, weighted = [], []
    for (problems, whole), share in zip(outer.refit(theta), parted(information, blocks)):
        root = np.sqrt(_padded(share, problems.target.shape[1], 1))
        parts.append(project(problems, whole, problems.values(whole), shared, root, False))
        weighted.append(parts[-1].columns * root)
    columns = np.hstack([part.reshape(len(theta), -1) for part in weighted])[:, None]
    model = LocalModel.build(columns, 1.0, columns[0], np.full(theta.shape, 1e-8))
    factor = model.factor(model.norm > 0)
    root = factor.root[:, :, 0] * model.inverse_length
    lost = (model.norm == 0)[:, 0] | (
        factor.null is not None and np.abs(factor.null[:, :, 0]).max(axis=1) > 1e-4
    )
    common = [np.einsum("st,sgm->tgm", root, part) for part in weighted]
    leverage = [
        ((part.axes**2).sum(0) + (axes**2).sum(0))[:, : block.objective.n_data]
        for part, axes, block in zip(parts, common, blocks)
    ]
    flat, n_used = np.concatenate([part.ravel() for part in leverage])[None], outer.n_used[0]
    dof = max(round(n_used - flat.sum(), 6), 0)
    level, variance = 1.0, np.ones((1, 1))
    if moments is not None:
        level = float(moments.level[0])
        variance = (
            moments.mean_square
            / moments.curvature
            * (n_used / (dof or 1) if moments.estimated[0] else 1)
        )
    elif not known:
        level = float(np.sqrt(outer.misfit(values)[0] / (dof or 1)))
        variance = variance * level**2
        if outer.response is not None:
            variance = variance * squared_levels(outer, values, flat)[:, outer.response] ** 2
    variances = [
        _padded(v, axes.shape[2], variance.mean())
        for v, axes in zip(parted(variance, blocks), common)
    ]
    total = sum(np.einsum("igm,jgm->ij", axes * v, axes) for axes, v in zip(common, variances))
    roots, undetermined = [], []
    for part, axes, v in zip(parts, common, variances):
        roots.append(_group_roots(part, axes, v, np.asarray(total), root, shared))
        flags = np.empty((len(shared), axes.shape[1]), dtype=bool)
        flags[shared], flags[~shared] = (
            lost[:, None],
            part.undetermined | (part.follow[:, lost] != 0).any(axis=1),
        )
        undetermined.append(flags)
    return SharedErrors(roots, undetermined, [part.sum(axis=1) for part in leverage], dof, level)
