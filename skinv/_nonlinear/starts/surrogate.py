"""A sum of squares in the user's units that stands for any loss while a start is sought."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from skinv._core.data.noise import Noise
from skinv._core.data.observations import Data
from skinv._core.losses import SQUARED
from skinv._core.losses.base import TINY
from skinv._core.model.forward import ForwardModel
from skinv._core.reductions import row_dot, rows_with_any
from skinv._core.typing import Array
from skinv._nonlinear.problem.objective import Objective
from skinv._nonlinear.problem.problem import Problem

from .features import Feature, find_features

# These show the shape of a curve well enough to rank starts, with so many more on each feature.
SAMPLED_ROWS = 300
_ROWS_PER_FEATURE = 40
_MOST_BINS = 60


def in_natural_units(problem: Problem) -> Problem:
    """Without logarithms, in which an amplitude would not be linear."""
    space = problem.space
    lower = np.where(space.is_log, np.maximum(space.lower, 1e-300), space.lower)
    plain = replace(space, lower=lower, is_log=np.zeros_like(space.is_log), unit=None)
    # Limits serve a start well enough if they are taken for data.
    loss = problem.loss if problem.data.censored is None else SQUARED
    return replace(problem, space=plain, jac=None, loss=loss)


def _spread_over(rows: Array, count: int) -> Array:
    """One row at random from each of `count` stretches, since even steps could alias a period."""
    shares = np.arange(count) + np.random.default_rng(0).random(count)
    return rows[(shares * len(rows) / count).astype(int)]


def on_fewer_rows(
    problem: Problem, params: Array, features: Sequence[Feature], count: int = SAMPLED_ROWS
) -> Problem:
    """A sample of many rows, if the model's value for a row depends on that row alone."""
    data = problem.data
    model = problem.model
    rows = np.unique(data.row_of_value)
    if len(rows) < 2 * count or data.noise.is_correlated or not problem.loss.is_deviance:
        return problem
    on_features = [_spread_over(rows[f.rows], _ROWS_PER_FEATURE * len(f.centre)) for f in features]
    rows = np.unique(np.concatenate([_spread_over(rows, count), *on_features]))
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


def features_of(problem: Problem, most: int, params: Array | None = None) -> list[Feature]:
    """Those of the first response; or, given parameters, of what they leave of it."""
    data = problem.data
    if not problem.has_curve:
        return []
    signal = data.values
    if params is not None:
        signal = signal - data.noise.select(problem.model(params[:, None])[0])
    rows, first = np.unique(data.row_of_value, return_index=True)
    return find_features(data.X[rows], np.nan_to_num(signal[first]), most)


def as_histogram(problem: Problem) -> Problem:
    """A density's samples as a curve. Their likelihood would rank a spike on one of them first.

    The bins hold equal shares, so that long tails and narrow modes both show.
    """
    data = problem.data
    x = data.X[data.row_of_value, 0]
    weight = np.ones(len(x)) * (1.0 if data.noise.weight is None else data.noise.weight)
    n_bins = min(int(2 * len(x) ** 0.4), _MOST_BINS)
    edges = np.unique(np.quantile(x, np.linspace(0, 1, n_bins + 1)))
    is_whole = bool((np.round(x) == x).all())
    if is_whole:
        edges = np.unique(np.r_[np.floor(edges), x.min() - 1]) + 0.5
    if data.X.shape[1] > 1 or len(edges) <= len(problem.space.free):
        return problem
    mass, moment = (np.histogram(x, edges, weights=w)[0] for w in (weight, weight * x))
    filled = mass > 0
    centres = (moment / np.where(filled, mass, 1))[filled, None]
    centres = np.round(centres) if is_whole else centres
    density = (mass / mass.sum() / np.diff(edges))[filled]
    noise = Noise(False, std=density / np.sqrt(mass[filled]))
    model = ForwardModel(
        problem.model.function, centres, problem.model.convention, problem.model.may_batch
    )
    return replace(
        problem, data=Data(centres, density, noise), model=model, loss=SQUARED, prior=None
    )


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
    target = objective.loss.best_predictions(objective.target[:, data])
    weight = 1.0 if objective.weight is None else objective.weight
    root = np.broadcast_to(np.sqrt(weight / objective.loss.start_variance(target)), target.shape)
    if objective.loss.is_robust:
        root = root * ~_outliers(problem, target, objective)
    whole = target * root
    if objective.has_prior:
        of_prior = objective.target[:, objective.n_data :]
        whole = np.hstack([whole, of_prior])
        root = np.hstack([root, np.ones(of_prior.shape)])
    factor = root if objective.factor is None else root * objective.factor
    return replace(objective, target=whole, factor=factor, loss=SQUARED, weight=None)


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


def _infeasible(objective: Objective, theta: Array) -> Array:
    """The sets without a finite cost. A deviance has one for every curve inside its limits."""
    sets = np.arange(theta.shape[1])
    if objective.loss.is_deviance:
        low, high = objective.loss.limits
        values = objective.quick_values(theta)
        # A far tail that has all but vanished counts as zero.
        sets = rows_with_any(~((values > low + np.sqrt(TINY)) & (values < high)))
    return sets[objective.take(sets).energy(theta[:, sets]) == np.inf] if sets.size else sets


def made_feasible(objective: Objective, theta: Array, linear: Array) -> Array:
    """A start found on squares, with its curve moved to where the real loss allows it.

    A count cannot be expected below zero, nor a probability outside [0, 1].
    """
    has_range = np.isfinite(objective.loss.limits).all()
    if not objective.loss.sets_noise or not (linear.any() or has_range):
        return theta
    sets = _infeasible(objective, theta)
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
