"""Bands around predictions, by the delta method. One fit and many groups share every step."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skinv._core.data.arrays import flatten, unflatten
from skinv._core.data.fitted_noise import NoiseShape
from skinv._core.data.noise import Noise
from skinv._core.data.observations import Data
from skinv._core.data.sigma import read_noise
from skinv._core.losses import read_loss
from skinv._core.model.forward import ForwardModel
from skinv._core.model.parameters import ParameterSpace
from skinv._core.typing import Array
from skinv._nonlinear.local.differences import TIGHTEST_GOAL, best_slopes
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.problem.statement import Statement

from .inverse import matrix_root
from .stored_fit import StoredFit

# An open direction moves a prediction if its terms fail to cancel to this share of their size.
_CANCELLED = 1e-5


class ErrorRoots(NamedTuple):
    """Of theta, with a last axis over the fits."""

    root: Array  # root @ root.T is the covariance
    null: Array  # its columns are the directions that the data leave open

    @classmethod
    def from_covariance(
        cls, space: ParameterSpace, params: Array, covariance: Array
    ) -> "ErrorRoots":
        """`covariance` is that of all parameters, with a first axis over the fits."""
        free = covariance[:, space.free[:, None], space.free]
        stderr = np.sqrt(np.einsum("bii->bi", free))
        correlation = np.nan_to_num(free / stderr[:, None] / stderr[:, :, None])
        size = np.where(np.isinf(stderr), 0, stderr).T / space.slopes(params)
        root = size[:, None] * matrix_root(correlation).transpose(1, 2, 0)
        return cls(root, np.eye(len(size))[:, :, None] * np.isinf(stderr).T)


def curve_variance(
    model: ForwardModel, space: ParameterSpace, params: Array, errors: ErrorRoots
) -> Array:
    """Of the flat values of each fit. With several, the model has a group of rows for each."""
    count = params.shape[1]
    if not len(space.free):
        return np.zeros((count, model.size))
    like = model.convention.zeros(model.shape[0])
    problem = Problem(Data(np.empty((len(like), 0)), like, Noise(False)), model, space)
    objective = problem.objective(np.zeros((count, model.size)))
    if count > 1:
        objective = replace(objective, sets=np.arange(count))
    theta = space.to_theta(params)
    # One point outside the model's domain must not spoil the differences at the others.
    is_undefined = ~np.isfinite(objective.values(theta))
    objective = replace(objective, masked=is_undefined)
    slopes = best_slopes(objective, theta, objective.values(theta), goal=TIGHTEST_GOAL).columns
    variance = (np.einsum("ijb,ibn->jbn", errors.root, slopes) ** 2).sum(axis=0)
    # A prediction that an undetermined direction changes is undetermined too.
    change = np.einsum("ijb,ibn->jbn", errors.null, slopes)
    terms = np.einsum("ijb,ibn->jbn", np.abs(errors.null), np.abs(slopes))
    return np.where((np.abs(change) > _CANCELLED * terms).any(axis=0), np.inf, variance)


def noise_variance(statement: Statement, predicted: Array, std: Array, is_given: bool) -> Array:
    """Of new observations at the flat values `predicted`.

    `std` is their sigma. Unless the user has just given it, a loss that sets its noise comes first,
    and `std` only allows for the number of trials.
    """
    loss = read_loss(statement.loss)
    if loss.sets_noise and not is_given:
        return loss.variance(predicted) * std**2
    return (std * predicted if statement.noise_is_relative else std) ** 2


def with_trials_as_sigma(statement: Statement, data: Data) -> Data:
    """New proportions have the trials of the fitted ones, just as new data have their sigma."""
    weight = data.noise.weight
    if weight is None or not read_loss(statement.loss).weights_are_trials:
        return data
    return replace(data, noise=Noise(True, data.noise.keep, std=weight**-0.5))


def band_ends(
    statement: Statement, predicted: Array, variance: Array, critical: Any, kind: str
) -> Array:
    """The lower and the upper ends, on a new first axis, within the values that data can have."""
    reach = critical * np.sqrt(variance)
    loss = read_loss(statement.loss)
    if kind == "confidence":
        return loss.confidence_band(predicted, reach)
    return np.clip(np.stack([predicted - reach, predicted + reach]), *loss.limits)


def stated_std_at(
    data: Data, table: Array, group: Array | None = None, new_group: Array | None = None
) -> Array | None:
    """The sigma of the fitted rows, if every row of `table` is one of them; else None.

    It has a column for each real number in a row of y. Repeats give their root mean square. With
    groups, a row must also be in the same one.
    """
    if not data.noise.known or data.noise.marginal_std().ndim == 0:
        return None
    both = np.vstack([data.X, table])
    if group is not None:
        both = np.column_stack([both, np.r_[group, new_group]])
    distinct, label = np.unique(both, axis=0, return_inverse=True)
    fitted, new = np.split(label.ravel(), [len(data.X)])
    std = data.typical_std_by_group(fitted, len(distinct))[new]
    return std if (std > 0).all() else None


def shaped_std(shape: NoiseShape, predicted: Array) -> Array:
    """Of new observations under fitted noise, over its level. Both have a row for each row of y.

    `shape` has an entry for each of those rows, or one for all.
    """
    size = np.abs(predicted).reshape(len(predicted), -1)
    size = size.repeat(2, axis=1) if predicted.dtype.kind == "c" else size
    if len(shape.kind) < len(size):
        shape = shape.take(np.zeros(len(size), dtype=int))
    return shape.std(size, np.arange(size.shape[1]))


def new_noise_variance(fit: StoredFit, table: Array, predicted: Array, sigma: Any) -> Array:
    """For one fit. Without `sigma`, new data have the noise of the fitted ones."""
    flat = flatten(predicted)
    if sigma is not None:
        std = np.broadcast_to(read_noise(predicted, None, None, sigma).marginal_std(), flat.shape)
    else:
        data = with_trials_as_sigma(fit.statement, fit.data)
        if (stated := stated_std_at(data, table)) is None:
            stated = data.typical_std()
        std = (fit.state._noise_level * stated * shaped_std(fit.noise_shape, predicted)).ravel()
    return noise_variance(fit.statement, flat, std, sigma is not None)


def wald_band(
    fit: StoredFit, table: Array, confidence_level: float, kind: str, sigma: Any
) -> Array:
    """For one fit, with the ends on the last axis."""
    state = fit.state
    if state.covariance_ is None:
        raise ValueError(
            "This fit did not compute its covariance, so it has no bands. Use BootstrapCI."
        )
    critical = fit.critical(confidence_level)
    model = fit.model_at(table)
    errors = ErrorRoots(state._root[:, :, None], state._null[:, :, None])
    with np.errstate(all="ignore"):
        predicted = model.predict(state.params_)
        variance = model.confirmed(
            lambda: curve_variance(model, fit.space, state._optimum[:, None], errors)[0],
            lambda _: state.params_[:, None].repeat(2, axis=1),
        )
        if len(fit.space.free):
            is_open = np.isinf(variance) | np.isinf(state._dispersion)
            variance = np.where(is_open, np.inf, state._dispersion * variance)
        if kind == "prediction":
            variance += new_noise_variance(fit, table, predicted, sigma)
        ends = band_ends(fit.statement, flatten(predicted), variance, critical, kind)
    return np.moveaxis(unflatten(ends, predicted), 0, -1)
