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

# A seam is reported if its squared step is this many times the largest that the blur could leave.
_SEAM_RATIO = 4.0
# Fewer lines than this do not show what a usual step is.
_LEAST_LINES = 8
# Alpha and the unseen data depend on each other, so they are estimated in turn this many times.
_ROUNDS = 3
# Each round needs only a rough solve, since the next starts from it.
_REDUCTION = 1e-3
_MOST_STEPS = 150
# The cells that are added to each axis, so that opposite edges do not see each other.
_LEAST_MARGIN = 8


def _has_seam(blur: Convolution, picture: Array, axis: int) -> bool:
    """Whether the step between opposite edges is far larger than any between neighbouring lines."""
    length = picture.shape[axis]
    profile = np.abs(np.moveaxis(blur.psf, axis, 0).reshape(blur.psf.shape[axis], -1).sum(1))
    if length < _LEAST_LINES or len(profile) < 2:
        return False
    second, largest = np.sort(profile)[-2:]
    if not second:
        return False
    lines = np.moveaxis(picture, axis, 0).reshape(length, -1)
    steps = np.diff(lines, axis=0)
    usual = np.einsum("ij,ij->i", steps, steps).max()
    seam = lines[0] - lines[-1]
    # A blur with one dominant value hardly smooths, so it may leave a larger step.
    return bool(seam @ seam > _SEAM_RATIO * usual * (largest / second) ** 2)


def seam_notices(problem: LinearProblem) -> list[Notice]:
    """A notice if the data cannot have come from the periodic blur that is said to have made them.

    Such a blur smooths the join of opposite edges as it does any other line.
    """
    blur = problem.source
    if not isinstance(blur, Convolution) or blur.boundary != "periodic":
        return []
    if problem.noise.keep is not None:
        return []
    picture = problem.data[0].reshape(blur.model_shape)
    if not any(_has_seam(blur, picture, axis) for axis in range(picture.ndim)):
        return []
    message = (
        "Opposite edges of the data do not join, so the periodic boundary does not fit, "
        "and the model will ring. Use Convolution(..., boundary='unknown')."
    )
    return [Notice(message)]


def _blended(picture: Array, grid: tuple[int, ...]) -> Array:
    """The picture on a larger periodic grid, with each edge fading into the opposite one."""
    for axis, length in enumerate(grid):
        lines = np.moveaxis(picture, axis, -1)
        share = np.linspace(0, 1, length - lines.shape[-1] + 2)[1:-1]
        fade = lines[..., -1:] * (1 - share) + lines[..., :1] * share
        picture = np.moveaxis(np.concatenate([lines, fade], axis=-1), -1, axis)
    return picture


def _imputed(solver: FourierSolver, alpha: float, data: Array, unseen: Array) -> Array:
    """The data, with the unseen ones set to the values that make Tikhonov's objective least."""
    # At its best model, the objective is the sum of `cost` times the data's power in each mode.
    cost = 1 - solver.squares * solver.response(alpha)
    preconditioner = 1 / np.maximum(cost, cost[cost > 0].min(initial=1))

    def filtered(values: Array, factors: Array) -> Array:
        return solver.modes.back(solver.modes.of(values) * factors)[unseen]

    def placed(values: Array) -> Array:
        whole = np.zeros(len(data))
        whole[unseen] = values
        return whole

    change = conjugate_solve(
        lambda values: filtered(placed(values), cost),
        -filtered(data, cost),
        lambda values: filtered(placed(values), preconditioner),
        _REDUCTION,
        _MOST_STEPS,
    )[0]
    return data + placed(change)


def _padded_length(length: int, width: int) -> int:
    """The length of an axis with room for the scene beyond its edges, for a blur of this width."""
    if width == 1:
        return length
    return fft.next_fast_len(length + max(2 * width, _LEAST_MARGIN), real=True)


def _light_from_outside(blur: Convolution, data: Array, seen: Array) -> Array:
    """How far the blur of the whole scene is from that of the frame and its mirror images.

    The scene is estimated on a larger periodic grid, where the data beyond the frame are missing.
    """
    shape = blur.model_shape
    grid = tuple(map(_padded_length, shape, blur.psf.shape))
    frame = tuple(map(slice, shape))
    wide = Convolution(blur.psf, grid)
    unseen = np.ones(grid, dtype=bool)
    unseen[frame] = ~seen.reshape(shape)
    whole = _blended(np.where(seen, data, data[seen].mean()).reshape(shape), grid).ravel()
    regulariser = Regulariser("gradient", None, grid, periodic=True)
    problem = LinearProblem(wide, whole[None], Noise(False), regulariser, 0 * whole, source=wide)
    solver = FourierSolver(problem)
    # Imputed data hold no noise, so the rule would underestimate it. Some is added for the rule.
    noise = np.random.default_rng(0).standard_normal(len(whole)) * unseen.ravel()
    level = 0.0
    for _ in range(_ROUNDS):
        alpha = choose_alpha(solver, whole + level * noise, "auto")[1].alpha
        whole = _imputed(solver, alpha, whole, np.flatnonzero(unseen))
        scene = solver.solve(whole[:, None], alpha)[:, 0]
        damping = 1 - solver.squares * solver.response(alpha)
        dof = seen.sum() * np.average(damping, weights=solver.modes.counts)
        level = np.sqrt(problem.misfit(whole, scene) / dof)
    return (wide @ scene).reshape(grid)[frame].ravel() - blur @ scene.reshape(grid)[frame].ravel()


def within_frame(problem: LinearProblem) -> LinearProblem:
    """For an unknown boundary, the problem with the data that reflecting edges would have given."""
    blur = problem.source
    if not isinstance(blur, Convolution) or blur.boundary != "unknown":
        return problem
    seen = np.zeros(blur.shape[0], dtype=bool)
    seen[problem.noise.select(np.arange(len(seen)))] = True
    light = np.array([_light_from_outside(blur, row, seen) for row in problem.data])
    background = None if problem.background is None else problem.background + light
    return replace(problem, data=problem.data - light, background=background)
