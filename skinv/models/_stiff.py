"""Integrating many stiff runs at once, by the extrapolated linearly implicit Euler method.

It follows Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.9.
"""

import numpy as np

from skinv._core.typing import Array

from ._runs import Course, Runs

# The harmonic sequence: a step is made in 1, 2, ... 7 parts, which gives order 7.
_SUBSTEPS = np.arange(1, 8)
# Where the implicit method works at all it takes far fewer steps, so it gets this share of them.
_IMPLICIT_SHARE = 0.1


def extrapolate_all(course: Course, runs: Runs) -> None:
    """Until each run is done or lost."""
    n_knots = int((runs.last - runs.next_knot).max(initial=0)) + 1
    for _ in range(int(_IMPLICIT_SHARE * course.accuracy.most_steps) + n_knots + 1):
        if not (going := runs.is_going()).any():
            return
        runs = runs.where(going)
        course.limit_step(runs)
        _implicit_step(course, runs)


def _implicit_step(course: Course, runs: Runs) -> None:
    """It has no interpolant, so it goes at most to the next knot."""
    goal = course.schedule.times[runs.next_knot]
    lands = runs.step >= goal - runs.t
    step = np.where(lands, goal - runs.t, runs.step)
    end = np.where(lands, goal, runs.t + step)

    change, rougher = _extrapolate(_euler_changes(course, runs, step))
    new = runs.y + change
    scaled = (change - rougher) / runs.allowed_error(new, course.accuracy)
    error = np.sqrt(np.mean(scaled**2, axis=0))
    course.note_errors(error)
    slope = np.empty(new.shape)
    course.rates(end, new, runs.params, slope)
    accepted = runs.advance(step, end, new, slope, error, len(_SUBSTEPS))
    if (arrived := np.flatnonzero(accepted & lands)).size:
        course.arrive(runs, arrived, runs.next_knot[arrived])


def _euler_changes(course: Course, runs: Runs, step: Array) -> Array:
    """The change of y over the step, made in each number of `_SUBSTEPS` parts.

    A part of length h adds (I - h J)^-1 h f(t, y). The divisions run side by side as if they
    were further runs. The result has shape (n_equations, n_divisions, n_runs).
    """
    size, count = runs.y.shape
    n_divisions = len(_SUBSTEPS)
    h = (step / _SUBSTEPS[:, None]).ravel()
    jacobian = np.tile(_jacobian(course, runs), (n_divisions, 1, 1))
    inverses = _inverses(np.eye(size) - h[:, None, None] * jacobian)
    t, y, params, slope = (
        np.tile(array, n_divisions) for array in (runs.t, runs.y, runs.params, runs.slope)
    )
    change = np.zeros(y.shape)
    for done in range(n_divisions):
        # The divisions into at most `done` parts are complete.
        rest = slice(done * count, None)
        if done:
            point = y[:, rest] + change[:, rest]
            course.rates(t[rest] + done * h[rest], point, params[:, rest], slope[:, rest])
        change[:, rest] += np.einsum("bij,jb->ib", inverses[rest], slope[:, rest] * h[rest])
    return change.reshape(size, n_divisions, count)


def _jacobian(course: Course, runs: Runs) -> Array:
    """By forward differences, of shape (n_runs, n_equations, n_equations). Rough will do."""
    size, count = runs.y.shape
    delta = 1e-7 * np.maximum(np.abs(runs.y), 1e-4 * runs.peak)
    delta = np.where(delta > 0, delta, 1e-16 * runs.peak.max(axis=0) + 1e-300)
    points = (runs.y[:, None] + np.eye(size)[:, :, None] * delta).reshape(size, -1)
    slopes = np.empty(points.shape)
    course.rates(np.tile(runs.t, size), points, np.tile(runs.params, size), slopes)
    differences = slopes.reshape(size, size, count) - runs.slope[:, None]
    return (differences / delta).transpose(2, 0, 1)


def _extrapolate(table: Array) -> tuple[Array, Array]:
    """The limit along axis 1 for substeps of length zero, and that of one order less.

    This is Richardson extrapolation, by the scheme of Aitken and Neville.
    """
    for level in range(1, len(_SUBSTEPS)):
        rougher = table[:, -1]
        ratios = (_SUBSTEPS[level:] / _SUBSTEPS[:-level])[:, None]
        table = table[:, 1:] + np.diff(table, axis=1) / (ratios - 1)
    return table[:, 0], rougher


def _inverses(matrices: Array) -> Array:
    """NaN for a matrix that has no inverse, where NumPy would raise for the whole stack."""
    matrices = np.where(np.isfinite(matrices), matrices, 0.0)
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        regular = np.abs(np.linalg.slogdet(matrices)[1]) < np.inf
        inverses = np.full(matrices.shape, np.nan)
        inverses[regular] = np.linalg.inv(matrices[regular])
        return inverses
