"""Checks of the user's `linear_params` and `jac` against the model itself."""

from dataclasses import replace
from typing import Any

import numpy as np

from skinv._core.model.bounds import mask_of_names
from skinv._core.reductions import row_norm
from skinv._core.typing import Array
from skinv._linear.problem.matrices import column_squares
from skinv._nonlinear.problem.objective import Objective
from skinv._nonlinear.problem.problem import Problem

from .differences import best_slopes, given_slopes
from .projection import enter_linearly

# Relative errors of a user's Jacobian: a smaller one counts as none, and a larger one is refused.
_EXACT = 1e-3
_GROSS = 0.3
# Up to this many parameters, it is cheap to find which column is wrong.
_MOST_BLAMED = 12


def linear_mask(problem: Problem) -> Array:
    """Which free parameters are solved for and not searched."""
    space = problem.space
    if problem.linear_params is None:
        return np.zeros(len(space.free), dtype=bool)
    named = mask_of_names(problem.linear_params, space.names, "linear_params")
    if (named & space.is_log).any():
        raise ValueError(
            f"{space.names[(named & space.is_log).argmax()]} is in both linear_params and "
            "log_params. Keep it linear, with bounds (0, None) to make it positive."
        )
    linear = named[space.free]
    if linear.any():
        objective = problem.objective()
        theta = space.to_theta(space.generic_point()[:, None])
        finite = np.isfinite(objective.values(theta)).all()
        if finite and not enter_linearly(objective, theta, linear):
            names = ", ".join(np.array(space.names)[named])
            raise ValueError(
                f"The model is not linear in linear_params ({names}) taken together. List only "
                "parameters that each multiply a term of their own."
            )
    return linear


def _blame_columns(problem: Problem, theta: Array) -> float:
    """Compare each column with precise differences."""
    objective = problem.objective()
    values = objective.values(theta)
    given = given_slopes(objective, theta, values)
    measured = best_slopes(replace(objective, jacobian=None), theta, values)
    gap = row_norm(given.columns - measured.columns) / np.maximum(given.norm, measured.norm)
    # Where differences see nothing, only a slope that they should have seen is wrong.
    visible = given.norm * np.maximum(np.abs(theta), 1e-300) > 1e6 * measured.noise
    significant = (gap > _EXACT + 30 * measured.error) & ((measured.norm > 0) | visible)
    gap = np.where(significant, gap, 0)[:, 0]
    if (wrong := problem.space.free[gap > _GROSS]).size:
        space = problem.space
        columns = " and ".join(f"column {index} ({space.names[index]!r})" for index in wrong[:3])
        raise ValueError(
            f"jac disagrees with finite differences in {columns}, by {gap.max():.1%}, at "
            f"{space.describe(space.to_params(theta)[:, 0])}. Correct it, or leave jac out."
        )
    return float(gap.max())


def _random_direction(theta: Array, matrix: Any) -> Array:
    """One along which all columns count alike, as far as the parameters' sizes allow."""
    rng = np.random.default_rng(0)
    size = np.abs(theta[:, 0])
    norms = np.sqrt(column_squares(matrix))
    typical = np.maximum(size, np.median(size[size > 0]) if size.any() else 1.0)
    effect = np.median((norms * typical)[norms > 0]) if norms.any() else 0.0
    shortest = 1e-3 * np.where(size > 0, size, 1e-6 * typical)
    length = np.clip(np.where(norms > 0, effect / norms, typical), shortest, 30 * typical)
    return (length * rng.uniform(0.5, 1, len(size)) * rng.choice([-1, 1], len(size)))[:, None]


def gap_along_a_direction(objective: Objective, theta: Array, values: Array, matrix: Any) -> float:
    """The relative error of the data's Jacobian. As a rule, two calls of the model tell."""
    data = slice(objective.n_data)
    lower, upper = objective.lower, objective.upper
    direction = _random_direction(theta, matrix)
    rounding = 10 * objective.precision * np.linalg.norm(values[0, data])
    least = np.inf
    # Other lengths are tried while curvature or rounding leaves the difference in doubt.
    for share in (1e-5, 1e-3, 1e-8, 1e-11):
        step = np.clip(share * direction, (lower - upper) / 4, (upper - lower) / 4)
        step = np.where((theta + 2 * step > upper) | (theta + 2 * step < lower), -step, step)
        near, far = (objective.values(theta + k * step)[0, data] - values[0, data] for k in (1, 2))
        measured = 2 * near - far / 2
        expected = matrix @ step[:, 0]
        scale = max(np.linalg.norm(measured), np.linalg.norm(expected))
        doubt = np.linalg.norm(far - 2 * near) + rounding
        gap = float(max(np.linalg.norm(measured - expected) - doubt, 0) / scale) if scale else 0.0
        if doubt < 0.1 * scale:
            least = min(least, gap)
            if doubt <= max(_EXACT, 0.1 * gap) * scale:
                break
    return least if _EXACT < least < np.inf else 0.0


def refuse_gross_error(gap: float, what: str = "jac") -> float:
    if gap > _GROSS:
        raise ValueError(
            f"{what} disagrees with finite differences by {gap:.0%}, along a random direction. "
            "Correct it, or leave it out."
        )
    return gap


def check_jacobian(problem: Problem, theta: Array) -> float:
    """The relative error of the user's Jacobian; 0 if it is exact. A gross one is refused."""
    objective = problem.objective()
    matrix = objective.given_columns(theta)[:, 0, : objective.n_data].T
    matrix = np.nan_to_num(matrix, posinf=0, neginf=0)
    gap = gap_along_a_direction(objective, theta, objective.values(theta), matrix)
    if gap and len(theta) <= _MOST_BLAMED:
        return _blame_columns(problem, theta)
    return refuse_gross_error(gap)
