"""Holding what the user says of a model against the model itself."""

from dataclasses import replace

import numpy as np

from .._model.bounds import mask_of_names
from .._nonlinear.objective import row_norm
from .._nonlinear.problem import Problem
from .._typing import Array
from .differences import best_slopes, given_slopes
from .projection import enter_linearly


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
        objective, theta = problem.objective(), space.to_theta(space.generic_point()[:, None])
        finite = np.isfinite(objective.values(theta)).all()
        if finite and not enter_linearly(objective, theta, linear):
            names = ", ".join(np.array(space.names)[named])
            raise ValueError(
                f"The model is not linear in linear_params ({names}) taken together. List only "
                "parameters that each multiply a term of their own."
            )
    return linear


def check_jacobian(problem: Problem, theta: Array) -> None:
    """Compare the user's Jacobian with differences."""
    objective = problem.objective()
    values = objective.values(theta)
    given = given_slopes(objective, theta, values)
    measured = best_slopes(replace(objective, jacobian=None), theta, values)
    gap = row_norm(given.columns - measured.columns) / np.maximum(given.norm, measured.norm)
    # Where differences see nothing, only a slope that they should have seen is wrong.
    visible = given.norm * np.maximum(np.abs(theta), 1e-300) > 1e6 * measured.noise
    wrong = (gap > 1e-3 + 30 * measured.error) & ((measured.norm > 0) | visible)
    if wrong.any():
        space = problem.space
        indices = space.free[wrong[:, 0]]
        columns = " and ".join(f"column {index} ({space.names[index]!r})" for index in indices)
        raise ValueError(
            f"jac disagrees with finite differences in {columns}, by {gap[wrong].max():.1%}, at "
            f"{space.describe(space.to_params(theta)[:, 0])}. Correct it, or leave jac out."
        )
