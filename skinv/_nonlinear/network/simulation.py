"""Parameters drawn from the box or the prior, and their noise-free data."""

import numpy as np
from scipy import linalg

from skinv._core.arguments import check_fits_in_memory
from skinv._core.typing import Array
from skinv._core.warnings import list_names
from skinv._linear.problem.matrices import to_dense
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.search.landscape import draw_unit

# Draws outside the bounds are rejected. This many rounds suffice if 2% lie inside.
_ROUNDS = 50


def _from_prior(problem: Problem, rng: np.random.Generator, count: int) -> Array | None:
    """Theta drawn from the prior within the bounds; None unless it covers every direction."""
    space = problem.space
    if problem.prior is None:
        return None
    if problem.prior.logged is not None:
        raise ValueError("MLPInverter takes no prior with log=True. Use log_params and bounds.")
    # The prior is |matrix @ m - vector|^2, with the fixed parameters moved into the vector.
    free = space.free
    matrix = to_dense(problem.prior.matrix)[:, free]
    vector = problem.prior.vector - problem.prior.matrix @ space.start + matrix @ space.start[free]
    lengths = np.linalg.norm(matrix, axis=0)
    if not lengths.all() or np.linalg.matrix_rank(matrix / lengths) < len(free):
        return None
    rotation, triangle = np.linalg.qr(matrix)
    kept = np.empty((len(free), 0))
    for _ in range(_ROUNDS):
        drawn = linalg.solve_triangular(
            triangle, (rotation.T @ vector)[:, None] + rng.standard_normal((len(free), count))
        )
        inside = ((drawn > space.lower[free, None]) & (drawn < space.upper[free, None])).all(axis=0)
        kept = np.hstack([kept, drawn[:, inside]])
        if kept.shape[1] >= count:
            return np.where(space.is_log[free, None], np.log(kept), kept)[:, :count]
    raise ValueError("Almost none of the prior lies within the bounds. Make them agree.")


def simulate(problem: Problem, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
    """Theta and the standardised data, with a row for each simulation that is finite."""
    space = problem.space
    lower, upper = space.box
    check_fits_in_memory("The simulations", (count, problem.model.size), "Lower n_simulations.")
    if not len(lower):
        raise ValueError("Every parameter is fixed, so there is nothing to learn.")
    theta = _from_prior(problem, rng, count)
    if theta is None:
        if (unbounded := ~np.isfinite(upper - lower)[:, 0]).any():
            names = list_names([space.names[index] for index in space.free], unbounded)
            raise ValueError(
                f"MLPInverter simulates within finite bounds, but has none for {names}. Pass "
                "bounds (above zero for log_params), or a prior on every parameter."
            )
        theta = lower + (upper - lower) * draw_unit(rng, len(lower), count)
    params = space.to_params(theta)
    values = problem.data.noise.whiten(
        problem.model.confirmed(lambda: problem.model(params), lambda _: params)
    )
    finite = np.isfinite(values).all(axis=1)
    if finite.sum() < max(count / 20, 10):
        raise ValueError("The model is NaN or inf in nearly all simulations. Narrow the bounds.")
    return theta.T[finite], values[finite]
