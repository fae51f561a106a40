"""How well the parameters are known, from the linearisation at the solution."""

from dataclasses import dataclass, replace

import numpy as np

from skinv._core.losses import Absolute, Poisson, RobustLoss
from skinv._core.model.parameters import ParameterSpace
from skinv._core.typing import Array
from skinv._nonlinear.local.differences import DEFAULT_GOAL, TIGHTEST_GOAL, Scales, best_slopes
from skinv._nonlinear.local.likelihood import (
    callable_information,
    hessian_root,
    poisson_information,
)
from skinv._nonlinear.local.local_model import LocalModel
from skinv._nonlinear.local.responses import squared_levels
from skinv._nonlinear.local.robust import robust_moments
from skinv._nonlinear.local.solution import Solution
from skinv._nonlinear.problem.objective import Objective
from skinv._nonlinear.problem.problem import Problem

# By chance, one sound estimate of zero in a thousand is this far below its error.
_VAGUE = 1e3
# An error over what it would be with the other parameters known. Its square is the variance
# inflation factor, so beyond this the normal matrix is singular to working precision.
_COLLINEAR = 1e7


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
    response_levels: Array | None = None  # relative to noise_level, with a row for each problem

    @classmethod
    def unknown(cls, problem: Problem, misfit: Array) -> "Uncertainty":
        """For a fit without errors. With a prior, the degrees of freedom are unknown too."""
        size, n_used = len(problem.space.free), len(problem.data.values)
        none, nan = np.empty((size, 0, 1)), np.full(1, np.nan)
        dof = np.array([max(n_used - size, 0) if problem.prior is None else np.nan], dtype=float)
        return cls(none, none, np.zeros((size, 1), dtype=bool), none, misfit, dof, nan, nan)

    @property
    def stderr(self) -> Array:
        variance = self.dispersion * np.einsum("ijb,ijb->ib", self.root, self.root)
        return np.where(self.undetermined | np.isinf(self.dispersion), np.inf, np.sqrt(variance))

    def of_all(self, space: ParameterSpace, params: Array) -> tuple[Array, Array]:
        """The standard errors of all parameters, and `root` in their units."""
        if space.is_plain and len(space.free) == len(params):
            return self.stderr, self.root
        root, stderr = space.spread(self.root, params), np.zeros(params.shape)
        stderr[space.free] = self.stderr * space.slopes(params)
        for tie in space.ties:
            own = np.sqrt(self.dispersion * (root[tie.index] ** 2).sum(axis=0))
            stderr[tie.index] = np.where(np.isinf(stderr[tie.sources]).any(axis=0), np.inf, own)
        return stderr, root

    def add_errors(self, extra: Array) -> None:
        """Add independent errors of these sizes."""
        added = np.eye(len(extra))[:, :, None] * np.nan_to_num(extra / np.sqrt(self.dispersion))
        self.root = np.concatenate([self.root, added], axis=1)


@dataclass
class _Inverse:
    """The inverse of the normal matrix, for some problems."""

    root: Array
    null: Array
    undetermined: Array
    resolution: Array
    seen: Array  # (n_problems, n_free, n_data): the slopes along the columns of root
    inflation: Array

    @property
    def leverage(self) -> Array:
        return (self.seen**2).sum(axis=1)

    def sandwich(self, excess: Array) -> None:
        """`excess` is the variance of each datum's score over its information."""
        seen, plain = self.seen, (self.root**2).sum(axis=1)
        filling = np.eye(len(plain)) + (seen * (excess - 1)[:, None]) @ seen.transpose(0, 2, 1)
        squares, axes = np.linalg.eigh(np.nan_to_num(filling))
        self.root = np.einsum("ijb,bjk,bk->ikb", self.root, axes, np.sqrt(np.maximum(squares, 0)))
        self.inflation = np.nan_to_num((self.root**2).sum(axis=1) / plain, nan=1.0)


def _invert(
    objective: Objective, theta: Array, values: Array, information: Array | None
) -> _Inverse:
    if information is not None and objective.weight is not None:
        information = information * objective.weight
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
    return _Inverse(
        root, null, undetermined, resolution.transpose(1, 2, 0), seen, np.ones(theta.shape)
    )


def _invert_likelihood(objective: Objective, theta: Array, values: Array) -> _Inverse:
    if not isinstance(objective.loss, Poisson):
        information, smooth = callable_information(objective, values)
        inverse = _invert(objective, theta, values, information)
        if smooth.any():
            inverse.root = np.where(
                smooth, hessian_root(objective, theta, inverse.root), inverse.root
            )
        return inverse
    expected = values[:, : objective.n_data]
    weight = np.ones(1) if objective.weight is None else objective.weight
    plain = poisson_information(expected, weight, None)
    inverse = _invert(objective, theta, values, plain)
    floored = poisson_information(expected, weight, inverse.leverage)
    return inverse if (floored == plain).all() else _invert(objective, theta, values, floored)


def _relinearise(
    errors: Uncertainty, estimated: Array, rows: Array, objective: Objective, theta: Array
) -> None:
    """Fill in these rows, of which `objective` and `theta` are. `estimated` is updated too."""
    values, loss, known = objective.values(theta), objective.loss, not estimated[0]
    errors.misfit[rows], levels = objective.misfit(values), None
    information = excess = None
    if isinstance(loss, RobustLoss | Absolute):
        moments = robust_moments(objective, theta, values, known)
        information, mean_square, errors.noise_level[rows], estimated[rows], levels = moments
        weight = 1.0 if objective.weight is None else objective.weight
        errors.dispersion[rows] = (weight * mean_square).sum(1) / (weight * information).sum(1)
        if information.shape[1] > 1:
            excess = mean_square / information / errors.dispersion[rows, None]
    if not len(theta):
        return
    if loss is None or information is not None:
        inverse = _invert(objective, theta, values, information)
    else:
        inverse = _invert_likelihood(objective, theta, values)
    if loss is None and errors.response_levels is not None:
        levels = squared_levels(objective, values, inverse.leverage)
        excess = levels[:, objective.response] ** 2 if (levels != 1).any() else None
    if excess is not None:
        inverse.sandwich(excess)
    if errors.response_levels is not None and levels is not None:
        errors.response_levels[rows] = levels
    for name in ("root", "null", "undetermined", "resolution", "inflation"):
        getattr(errors, name)[..., rows] = getattr(inverse, name)


def _mark_runaways(errors: Uncertainty, theta: Array) -> None:
    """A valley that leads to infinity ends, for a solver, where rounding hides its slope.

    Parameters there cancel each other to many digits, and their errors dwarf their values.
    """
    stderr = errors.stderr
    vague = (stderr > _VAGUE * np.abs(theta)) & (stderr < np.inf)
    if (rows := np.flatnonzero(vague.any(axis=0))).size:
        correlation_root = (
            errors.root[..., rows] / np.linalg.norm(errors.root[..., rows], axis=1)[:, None]
        )
        inverse = np.linalg.pinv(np.nan_to_num(correlation_root).transpose(2, 0, 1))
        collinear = np.linalg.norm(inverse, axis=1).T > _COLLINEAR
        errors.undetermined[:, rows] |= vague[:, rows] & collinear


def assess(objective: Objective, solution: Solution, known: bool) -> Uncertainty:
    """`known` says that the objective is in units of the true noise, which is else estimated."""
    (size, count), loss = solution.theta.shape, objective.loss
    root, ones = np.empty((size, size, count)), np.ones((size + 3, count))
    root[:] = solution.root
    errors = Uncertainty(
        root,
        np.zeros((size, 2 * size, count)),
        np.zeros((size, count), dtype=bool),
        np.eye(size)[:, :, None].repeat(count, axis=2),
        solution.cost.copy(),
        dof=ones[0],
        dispersion=ones[1],
        noise_level=ones[2],
        inflation=ones[3:],
    )
    if objective.response is not None and not known:
        errors.response_levels = np.ones((count, int(objective.response.max()) + 1))
    estimated, n_used = np.full(count, not known), objective.n_used
    # The solver's own root serves for plain least squares.
    plain = (
        loss is None
        and errors.response_levels is None
        and objective.target.shape[1] == objective.n_data
    )
    redo = np.isnan(root).any(axis=(0, 1)) if plain else True
    if (rows := (redo & np.isfinite(solution.cost)).nonzero()[0]).size:
        precision = max(objective.precision, solution.precision.max())
        some = replace(objective.take(rows), precision=precision)
        _relinearise(errors, estimated, rows, some, solution.theta[:, rows])

    dof = errors.dof = np.maximum((n_used - errors.resolution.trace()).round(6), 0)
    if loss is None and not known:
        errors.dispersion = np.where(dof > 0, errors.misfit / dof, np.inf)
        errors.noise_level = np.sqrt(errors.dispersion)
    elif loss is not None:
        corrected = np.where(dof > 0, errors.dispersion * n_used / dof, np.inf)
        errors.dispersion = np.where(estimated, corrected, errors.dispersion)
    _mark_runaways(errors, solution.theta)
    return errors
