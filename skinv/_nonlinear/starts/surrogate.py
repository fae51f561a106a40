"""A sum of squares in the user's units that stands for any loss while a start is sought."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from skinv._core.data.observations import Data
from skinv._core.losses import SQUARED
from skinv._core.model.forward import ForwardModel
from skinv._core.reductions import row_dot
from skinv._core.typing import Array
from skinv._nonlinear.problem.objective import Objective
from skinv._nonlinear.problem.problem import Problem

# These show the shape of a curve well enough to rank starts.
_MOST_ROWS = 300


def in_natural_units(problem: Problem) -> Problem:
    """Without logarithms, in which an amplitude would not be linear."""
    space = problem.space
    lower = np.where(space.is_log, np.maximum(space.lower, 1e-300), space.lower)
    plain = replace(space, lower=lower, is_log=np.zeros_like(space.is_log), unit=None)
    # Limits serve a start well enough if they are taken for data.
    loss = problem.loss if problem.data.censored is None else SQUARED
    return replace(problem, space=plain, jac=None, loss=loss)


def on_fewer_rows(problem: Problem, params: Array) -> Problem:
    """A sample of many rows, if the model's value for a row depends on that row alone."""
    data = problem.data
    model = problem.model
    rows = np.unique(data.row_of_value)
    if len(rows) < 2 * _MOST_ROWS or data.noise.is_correlated or not problem.loss.is_deviance:
        return problem
    # One row at random from each stretch, since even steps could alias a period.
    shares = np.arange(_MOST_ROWS) + np.random.default_rng(0).random(_MOST_ROWS)
    rows = rows[np.unique((shares * len(rows) / _MOST_ROWS).astype(int))]
    width = model.size // len(data.X)
    values = (rows[:, None] * width + np.arange(width)).ravel()
    wanted = np.zeros(model.size, dtype=bool)
    wanted[values] = True
    noise = data.noise.restricted(wanted)
    assert noise is not None and noise.keep is not None
    noise.keep = None if len(noise.keep) == len(values) else np.searchsorted(values, noise.keep)
    fewer = ForwardModel(model.function, data.X[rows], model.convention, model.may_batch)
    with fewer.exploring(params[:, 0], 10):
        found = fewer(params)
    expected = model(params)[:, values]
    if not (np.isfinite(expected).any() and model.agree(found, expected)):
        return problem
    return replace(problem, data=Data(data.X[rows], data.y[rows], noise), model=fewer)


def data_weights(problem: Problem, objective: Objective) -> Array:
    """What each raw datum is multiplied by to give the objective's target."""
    weights = problem.standardise(np.ones((1, problem.model.size)))
    if objective.factor is None:
        return weights
    return weights * objective.factor[:, : objective.n_data]


def _outliers(problem: Problem, target: Array, objective: Objective) -> Array:
    """Data far from the median of their neighbours, or of all where there are no neighbours."""
    data = problem.data
    raw = target / data_weights(problem, objective)
    if data.X.shape[1] > 1 or data.noise.is_correlated:
        median = np.median(raw, axis=1, keepdims=True)
    else:
        order = data.order_of_values
        median = np.empty(raw.shape)
        median[:, order] = ndimage.median_filter(raw[:, order], (1, 5), mode="nearest")
    low, high = np.quantile(raw, [0.1, 0.9], axis=1, keepdims=True)
    spreads_allowed = 0.5 if data.X.shape[1] == 1 else 3
    return np.abs(raw - median) > spreads_allowed * (high - low) + 1e-300


def as_squares(problem: Problem, objective: Objective) -> Objective:
    """Counts are weighted by their variance, and a robust loss loses its outliers."""
    if objective.loss.is_squared:
        return objective
    data = slice(0, objective.n_data)
    target = objective.target[:, data]
    root = np.ones(objective.target.shape)
    root[:, data] = 1.0 if objective.weight is None else np.sqrt(objective.weight)
    root[:, data] /= np.sqrt(objective.loss.start_variance(target))
    if objective.loss.is_robust:
        root[:, data] *= ~_outliers(problem, target, objective)
    factor = root if objective.factor is None else root * objective.factor
    return replace(
        objective, target=objective.target * root, factor=factor, loss=SQUARED, weight=None
    )


def is_exact(cost: Array, target: Array) -> Array:
    """Whether each sum of squares is so small that the model reproduces its row of `target`."""
    return cost <= 1e-20 * row_dot(target, target)


def _towards_constant(objective: Objective, theta: Array, level: float) -> Array:
    """The Gauss-Newton step that brings each curve nearest to this level."""
    data = slice(objective.n_data)
    here = objective.values(theta)[:, data]
    steps = 1e-4 * np.where(theta == 0, 1, np.abs(theta))
    steps = np.where(theta + steps > objective.upper, -steps, steps)
    shifts = np.eye(len(theta))[:, :, None] * steps
    changes = np.stack([objective.values(theta + shift)[:, data] - here for shift in shifts], 2)
    inverse = np.linalg.pinv(np.nan_to_num(changes, posinf=0, neginf=0))
    return steps * np.nan_to_num(np.einsum("bjn,bn->jb", inverse, level - here))


def made_feasible(objective: Objective, theta: Array, linear: Array) -> Array:
    """A start found on squares, with its curve moved to where the real loss allows it.

    A count cannot be expected below zero, nor a probability outside [0, 1].
    """
    has_range = np.isfinite(objective.loss.limits).all()
    if not objective.loss.sets_noise or not (linear.any() or has_range):
        return theta
    sets = np.flatnonzero(objective.energy(theta) == np.inf)
    if not sets.size:
        return theta
    some = objective.take(sets)
    infeasible = theta[:, sets]
    size = np.abs(some.target[:, : some.n_data]).max(axis=1)
    trials = [np.where(linear[:, None], np.abs(infeasible), infeasible)]
    for lift in np.eye(len(theta))[linear, :, None]:
        trials += [infeasible + share * size * lift for share in (1e-3, 1e-2, 0.1, 1)]
    if has_range:
        move = _towards_constant(some, infeasible, float(np.mean(objective.loss.limits)))
        trials += [infeasible + share * move for share in (1e-3, 1e-2, 0.1, 0.3, 1)]
    stacked = np.clip(np.stack(trials, axis=1), some.lower[:, None], some.upper[:, None])
    theta = theta.copy()
    theta[:, sets] = stacked[:, some.energy(stacked).argmin(axis=0), np.arange(len(sets))]
    return theta
