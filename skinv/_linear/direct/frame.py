"""The edges of a blurred picture: a seam that should not be there, and light from outside."""

from dataclasses import replace

import numpy as np
from scipy import fft

from skinv._core.data.noise import Noise
from skinv._core.typing import Array
from skinv._core.warnings import Notice
from skinv._linear.problem.conjugate import conjugate_solve
from skinv._linear.problem.problem import LinearProblem
from skinv._linear.problem.regulariser import Regulariser
from skinv.operators import Convolution

from .choosing import choose_alpha
from .fourier import FourierSolver

_SEAM_RATIO, _LEAST_LINES = 4.0, 8
_ROUNDS, _REDUCTION, _MOST_STEPS, _LEAST_MARGIN = 3, 1e-3, 150, 8


def seam_notices(problem: LinearProblem) -> list[Notice]:
    """A periodic blur smooths the join of opposite edges as it does any other line."""
    blur = problem.source
    if not isinstance(blur, Convolution) or blur.boundary != "periodic":
        return []
    if problem.noise.keep is not None:
        return []
    for axis, length in enumerate(blur.model_shape):
        profile = np.abs(np.moveaxis(blur.psf, axis, 0).reshape(blur.psf.shape[axis], -1).sum(1))
        if length < _LEAST_LINES or len(profile) < 2 or not (second := np.sort(profile)[-2]):
            continue
        lines = np.moveaxis(problem.data[0].reshape(blur.model_shape), axis, 0).reshape(length, -1)
        steps, seam = np.diff(lines, axis=0), lines[0] - lines[-1]
        usual = np.einsum("ij,ij->i", steps, steps).max()
        if seam @ seam > _SEAM_RATIO * usual * (profile.max() / second) ** 2:
            message = (
                "Opposite edges of the data do not join, so the periodic boundary does not fit, "
                "and the model will ring. Use Convolution(..., boundary='unknown')."
            )
            return [Notice(message)]
    return []


def _blended(picture: Array, grid: tuple[int, ...]) -> Array:
    """On the larger periodic grid, with each edge fading into the opposite one."""
    for axis, length in enumerate(grid):
        lines = np.moveaxis(picture, axis, -1)
        share = np.linspace(0, 1, length - lines.shape[-1] + 2)[1:-1]
        fade = lines[..., -1:] * (1 - share) + lines[..., :1] * share
        picture = np.moveaxis(np.concatenate([lines, fade], axis=-1), -1, axis)
    return picture


def _likeliest(solver: FourierSolver, alpha: float, data: Array, unseen: Array) -> Array:
    """With the unseen data set to those that the others predict."""
    cost = 1 - solver.squares * solver.response(alpha)
    freedom = 1 / np.maximum(cost, cost[cost > 0].min(initial=1))

    def filtered(values: Array, factors: Array) -> Array:
        return solver.modes.back(solver.modes.of(values) * factors)[unseen]

    def placed(values: Array) -> Array:
        whole = np.zeros(len(data))
        whole[unseen] = values
        return whole

    change = conjugate_solve(
        lambda values: filtered(placed(values), cost),
        -filtered(data, cost),
        lambda values: filtered(placed(values), freedom),
        _REDUCTION,
        _MOST_STEPS,
    )[0]
    return data + placed(change)


def _light_from_outside(blur: Convolution, data: Array, seen: Array) -> Array:
    """How far the blur of the whole scene is from that of the frame and its mirror images."""
    shape = blur.model_shape
    margins = [(width > 1) * max(2 * width, _LEAST_MARGIN) for width in blur.psf.shape]
    grid = tuple(fft.next_fast_len(n + m, True) if m else n for n, m in zip(shape, margins))
    frame, wide = tuple(map(slice, shape)), Convolution(blur.psf, grid)
    unseen = np.ones(grid, dtype=bool)
    unseen[frame] = ~seen.reshape(shape)
    whole = _blended(np.where(seen, data, data[seen].mean()).reshape(shape), grid).ravel()
    regulariser = Regulariser("gradient", None, grid, periodic=True)
    problem = LinearProblem(wide, whole[None], Noise(False), regulariser, 0 * whole, source=wide)
    solver = FourierSolver(problem)
    # Predicted data hold no noise, which would make the rule think too little of the rest.
    filling, level = np.random.default_rng(0).standard_normal(len(whole)) * unseen.ravel(), 0.0
    for _ in range(_ROUNDS):
        alpha = choose_alpha(solver, whole + level * filling, "auto")[1].alpha
        whole = _likeliest(solver, alpha, whole, np.flatnonzero(unseen))
        scene = solver.solve(whole[:, None], alpha)[:, 0]
        dropped = np.average(
            1 - solver.squares * solver.response(alpha), weights=solver.modes.counts
        )
        level = np.sqrt(problem.misfit(whole, scene) / (seen.sum() * dropped))
    return (wide @ scene).reshape(grid)[frame].ravel() - blur @ scene.reshape(grid)[frame].ravel()


def within_frame(problem: LinearProblem) -> LinearProblem:
    """For an unknown boundary: with data as a mirror at the edges would have made them."""
    blur = problem.source
    if not isinstance(blur, Convolution) or blur.boundary != "unknown":
        return problem
    seen = np.zeros(blur.shape[0], dtype=bool)
    seen[problem.noise.select(np.arange(len(seen)))] = True
    data = [row - _light_from_outside(blur, row, seen) for row in problem.data]
    return replace(problem, data=np.array(data))
