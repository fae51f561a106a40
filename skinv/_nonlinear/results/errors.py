"""How well the parameters are known: the one way from information to covariance.

The loss says how much information each datum holds, an `Inverse` inverts the normal matrix that
those make, and `linearised_errors` joins the two. There are three inverses: the dense one here, a
block one for shared parameters, and an iterative one for large problems.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeVar

import numpy as np

from skinv._core.data.fitted_noise import NoiseShape
from skinv._core.losses.base import Information
from skinv._core.losses.squared import Squared
from skinv._core.model.parameters import ParameterSpace
from skinv._core.typing import Array
from skinv._nonlinear.local.solution import Solution
from skinv._nonlinear.problem.objective import Objective, cost_of_rounding
from skinv._nonlinear.problem.problem import Problem

from .inverse import DenseInverse, Inverse, SoundInverse, traced_root

# By chance, one sound estimate of zero in a thousand is this far below its error.
_VAGUE = 1e3
# An error over what it would be with the other parameters known. Its square is the variance
# inflation factor, so beyond this the normal matrix is singular to working precision.
_COLLINEAR = 1e7
# A step of this many standard errors should raise the cost by its square. An error has no meaning
# if the rise is `_STEEPER` times that.
_PROBE = 0.01
_STEEPER = 1e3

AnyInverse = TypeVar("AnyInverse", bound=Inverse)


class Scatter(NamedTuple):
    """How the data scatter about a fit, with an entry for each problem."""

    misfit: Array
    dof: Array
    dispersion: Array  # the rise in cost at one standard error
    noise_level: Array  # by which sigma is multiplied
    response_levels: Array | None  # relative to the noise level, with a row for each problem

    @classmethod
    def of(cls, information: Information, misfit: Array, n_used: Array, n_fitted: Array) -> Self:
        """`n_fitted` is the effective number of parameters. It is NaN where it was not counted."""
        dof = np.maximum((n_used - n_fitted).round(6), 0)
        dispersion = information.dispersion + np.zeros(len(misfit))
        if information.is_estimated is not False:
            # Fitting shrinks the residuals, by one degree of freedom for each parameter.
            corrected = np.where(dof == 0, np.inf, dispersion * n_used / dof)
            dispersion = np.where(information.is_estimated, corrected, dispersion)
        if information.noise_level is None:
            noise_level = np.sqrt(dispersion)
        else:
            noise_level = information.noise_level + np.zeros(len(misfit))
        return cls(misfit, dof, dispersion, noise_level, information.response_levels)


def linearised_errors(
    objective: Objective,
    values: Array,
    n_params: int,
    noise_is_known: bool,
    invert: Callable[[Array | None], AnyInverse],
    misfit: Array | None = None,
) -> tuple[AnyInverse, Scatter]:
    """The covariance is the inverse times the dispersion.

    `invert` takes the information of each datum, weights included; None stands for 1.
    """

    def invert_with_weights(curvature: Array | None) -> AnyInverse:
        if curvature is None or objective.weight is None:
            return invert(curvature)
        return invert(curvature * objective.weight)

    fitted = objective.fitted_data(values, n_params, noise_is_known)
    first = objective.loss.information(fitted)
    inverse = invert_with_weights(first.curvature)
    information = objective.loss.allow_for_leverage(first, fitted, inverse.leverage)
    if information.curvature is not first.curvature:
        inverse = invert_with_weights(information.curvature)
    if np.any(information.use_hessian):
        inverse.use_hessian(np.asarray(information.use_hessian))
    if information.excess is not None:
        inverse.sandwich(information.excess)
    misfit = objective.misfit(values) if misfit is None else misfit
    return inverse, Scatter.of(information, misfit, objective.n_used, inverse.n_fitted())


@dataclass
class Uncertainty:
    """The covariance of theta is `dispersion * root @ root.T`. The last axis runs over problems.

    The fields from `misfit` to `response_levels` are those of `Scatter`. Only a lone problem has
    `null`, `resolution` and `inflation`.
    """

    root: Array
    null: Array  # its columns are directions that the data and the prior leave open
    undetermined: Array
    resolution: Array
    misfit: Array
    dof: Array
    dispersion: Array
    noise_level: Array
    response_levels: Array | None = None
    inflation: Array | float = 1.0  # of each parameter's variance beyond what the cost's rise says
    noise: NoiseShape | None = None  # where it was fitted

    @classmethod
    def without_covariance(cls, n_free: int, scatter: Scatter) -> Self:
        empty = np.empty((n_free, 0, 1))
        return cls(empty, empty, np.zeros((n_free, 1), dtype=bool), empty, *scatter)

    @classmethod
    def unknown(cls, problem: Problem, misfit: Array) -> Self:
        """For a fit without errors. With a prior, the degrees of freedom are unknown too."""
        n_free = len(problem.space.free)
        dof = max(len(problem.data.values) - n_free, 0) if problem.prior is None else np.nan
        nan = np.full(1, np.nan)
        scatter = Scatter(misfit, np.array([dof], dtype=float), nan, nan, None)
        return cls.without_covariance(n_free, scatter)

    @property
    def stderr(self) -> Array:
        variance = self.dispersion * np.einsum("ijb,ijb->ib", self.root, self.root)
        variance[self.undetermined | np.isinf(self.dispersion)] = np.inf
        return np.sqrt(variance, out=variance)

    def of_all(self, space: ParameterSpace, params: Array) -> tuple[Array, Array]:
        """The standard errors of all parameters, and `root` in their units."""
        if space.is_identity:
            return self.stderr, self.root
        root = space.push_forward(self.root, params)
        stderr = np.zeros(params.shape)
        stderr[space.free] = self.stderr * space.slopes(params)
        for tie in space.ties:
            own = np.sqrt(self.dispersion * (root[tie.index] ** 2).sum(axis=0))
            stderr[tie.index] = np.where(np.isinf(stderr[tie.sources]).any(axis=0), np.inf, own)
        return stderr, root

    def covariance(self, stderr: Array, root: Array) -> Array:
        """From the results of `of_all`. An infinite error has NaN in its row and its column."""
        if root.shape[2] == 1:
            covariance = (root[:, :, 0] @ root[:, :, 0].T)[:, :, None]
        else:
            covariance = np.einsum("ijb,kjb->ikb", root, root)
        # A fixed parameter keeps its zeros, even if the dispersion is infinite.
        is_scaled = bool(np.isfinite(self.dispersion).all()) or covariance != 0
        np.multiply(covariance, self.dispersion, out=covariance, where=is_scaled)
        if (unbounded := np.isinf(stderr)).any():
            covariance[unbounded | unbounded[:, None]] = np.nan
            np.einsum("iib->ib", covariance)[unbounded] = np.inf
        return covariance

    def add_errors(self, extra: Array) -> None:
        """Add independent errors of these sizes."""
        added = np.eye(len(extra))[:, :, None] * np.nan_to_num(extra / np.sqrt(self.dispersion))
        self.root = np.concatenate([self.root, added], axis=1)

    def put(self, rows: Array | slice, inverse: DenseInverse, scatter: Scatter) -> None:
        """Replace the errors of some of the problems."""
        self.root[..., rows] = inverse.root
        self.undetermined[:, rows] = inverse.undetermined
        if len(self.dof) == 1:
            self.null, self.resolution = inverse.null, inverse.resolution
            self.inflation = inverse.inflation
        for name in ("misfit", "dof", "dispersion", "noise_level"):
            getattr(self, name)[rows] = getattr(scatter, name)
        if scatter.response_levels is not None:
            if self.response_levels is None:
                self.response_levels = np.ones((len(self.dof), scatter.response_levels.shape[1]))
            self.response_levels[rows] = scatter.response_levels


def from_solver(objective: Objective, solution: Solution, noise_is_known: bool) -> Uncertainty:
    """The errors of plain least squares, from the factor that the solver's last step used."""
    n_free, count = solution.theta.shape
    misfit = solution.cost.copy()
    n_used = objective.n_used
    information = Squared.information_from_misfit(misfit, n_used, noise_is_known)
    return Uncertainty(
        np.full((n_free, n_free, count), solution.root),
        np.zeros((n_free, 0, 1)),
        np.zeros((n_free, count), dtype=bool),
        np.eye(n_free)[:, :, None],
        *Scatter.of(information, misfit, n_used, np.full(count, float(n_free))),
        inflation=np.ones((n_free, 1)),
    )


def _vague(errors: Uncertainty, theta: Array) -> Array:
    """The parameters whose errors are finite, but dwarf their values."""
    stderr = errors.stderr
    return (stderr > _VAGUE * np.abs(theta)) & (stderr < np.inf)


def mark_runaways(errors: Uncertainty, theta: Array) -> None:
    """A valley that leads to infinity ends, for a solver, where rounding hides its slope.

    Parameters there cancel each other to many digits, and their errors dwarf their values.
    """
    vague = _vague(errors, theta)
    if not vague.any():
        return
    rows = np.flatnonzero(vague.any(axis=0))
    root = errors.root[..., rows]
    correlation_root = np.nan_to_num(root / np.linalg.norm(root, axis=1, keepdims=True))
    inverse = np.linalg.pinv(correlation_root.transpose(2, 0, 1))
    collinear = np.linalg.norm(inverse, axis=1).T > _COLLINEAR
    errors.undetermined[:, rows] |= vague[:, rows] & collinear


def _mark_false_errors(errors: Uncertainty, objective: Objective, theta: Array) -> None:
    """An error that dwarfs its value is true of an estimate near zero, and else an artefact.

    The Jacobian is then all but singular, as at a fold of the model or for a peak that covers one
    datum. The cost tells the two apart, since it rises long before such an error says it should.
    """
    stderr = errors.stderr
    vague = _vague(errors, theta) & (objective.lower < theta) & (theta < objective.upper)
    for index in np.flatnonzero(vague.any(axis=1)):
        rows = np.flatnonzero(vague[index])
        some = objective.take(rows)
        root, dispersion, centre = errors.root[..., rows], errors.dispersion[rows], theta[:, rows]
        covariance = dispersion * np.einsum("ijb,jb->ib", root, root[index])
        move = _PROBE * covariance / stderr[index, rows]
        costs = [
            some.energy(np.clip(centre + step, some.lower, some.upper)) for step in (move, -move)
        ]
        rise = np.minimum(*costs) - some.energy(centre)
        limit = _STEEPER * _PROBE**2 * dispersion + cost_of_rounding(some)
        errors.undetermined[index, rows] = rise > limit


def _put_errors(
    errors: Uncertainty,
    objective: Objective,
    solution: Solution,
    which: Array,
    noise_is_known: bool,
    is_sound: bool,
) -> None:
    """`is_sound` says that the solver found the normal equations of these well conditioned."""
    if not which.any():
        return
    rows = slice(None) if which.all() else np.flatnonzero(which)
    precision = max(objective.precision, solution.precision.max())
    some = replace(objective.take(rows), precision=precision)
    theta = solution.theta[:, rows]
    values = some.quick_values(theta) if is_sound else some.values(theta)
    root = solution.root[..., rows] if some.loss.steps_by_information else None

    def invert(information: Array | None) -> DenseInverse:
        nonlocal root
        if is_sound and root is None:
            root = traced_root(some, theta, information)
        if not is_sound or root is None:
            return DenseInverse(some, theta, values, information)
        inverse = SoundInverse(some, theta, values, information, root)
        root = None  # A second call brings other information.
        return inverse

    misfit = solution.cost[rows] if is_sound and not some.has_prior else None
    errors.put(rows, *linearised_errors(some, values, len(theta), noise_is_known, invert, misfit))


def assess(objective: Objective, solution: Solution, noise_is_known: bool) -> Uncertainty:
    """The errors of each problem. Known noise means that the objective is in its units."""
    errors = from_solver(objective, solution, noise_is_known)
    has_one_level = objective.response is None or noise_is_known
    is_plain = objective.loss.is_squared and has_one_level and not objective.has_prior
    has_root = ~np.isnan(errors.root).any(axis=(0, 1))
    is_usable = np.isfinite(solution.cost)
    if not is_plain:
        # A single fit can afford the most careful inverse.
        has_root &= len(is_usable) > 1 and not objective.constraints
        has_root &= objective.loss.is_squared or not objective.has_prior
        _put_errors(
            errors, objective, solution, has_root & is_usable, noise_is_known, is_sound=True
        )
    _put_errors(errors, objective, solution, ~has_root & is_usable, noise_is_known, is_sound=False)
    if _vague(errors, solution.theta).any():
        mark_runaways(errors, solution.theta)
        _mark_false_errors(errors, objective, solution.theta)
    return errors
