"""Rules that stop an iteration before it fits the noise."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import fft

from .._linear.problem import LinearProblem
from .._linear.regulariser import Regulariser
from .._spectral.bidiagonal import Bidiagonal
from .._spectral.choosing import choose_alpha
from .._spectral.krylov import KrylovSolver
from .._typing import Array
from .first_order import State

# From a stacked target, a start and a floor, the states of a method.
Method = Callable[[Array, Array, Array | None], Iterator[State]]

# Condition numbers below the first are harmless, and above the second never.
_HARMLESS, _ILL_POSED, _CONDITION_STEPS = 5.0, 100.0, 200
_ACCEPTABLE_REGRET = 1.2
# Large enough that conjugate gradients' rounding does not drown it.
_NUDGE = 0.015
# Plain cross-validation is flat near its minimum, and can run far on; this part of it is plain.
_PLAIN_SHARE = 0.7


def _condition(problem: LinearProblem) -> float:
    """Estimated from below by Lanczos steps, which end as soon as it is large."""
    matrix, condition = problem.operator, 1.0
    chain = Bidiagonal(
        matrix, matrix @ np.random.default_rng(0).standard_normal(matrix.shape[1]), False
    )
    while chain.size < _CONDITION_STEPS:
        chain.grow(chain.size + 10)
        values, last = chain.singular()[0], condition
        condition = values[0] / values[-1] if values.size else 1.0
        if chain.exhausted or condition > _ILL_POSED or condition < 1.01 * last:
            break
    return condition


def _plain_solver(problem: LinearProblem) -> KrylovSolver:
    identity = Regulariser("identity", None, problem.regulariser.shape)
    return KrylovSolver(replace(problem, regulariser=identity))


def noise_variance(problem: LinearProblem, target: Array) -> float:
    chooser = choose_alpha(_plain_solver(problem), target, "auto")[0]
    return chooser.evidence.noise_variance if chooser.spectrum.power.any() else 0.0


def is_well_posed(problem: LinearProblem, target: Array) -> bool:
    """Whether stopping early would gain next to nothing over least squares."""
    condition = _condition(problem)
    if not _HARMLESS < condition <= _ILL_POSED:
        return condition <= _HARMLESS
    chooser = choose_alpha(_plain_solver(problem), target, "auto")[0]
    if not chooser.spectrum.power.any():
        return True
    regret = chooser.regret(chooser.candidates())
    return bool(regret[0] <= _ACCEPTABLE_REGRET * regret.min())


class Rule(Protocol):
    def __call__(self, x: Array, residual: Array) -> tuple[float, bool]:
        """An iterate's score, of which the least is kept, and whether to stop here at once."""


@dataclass
class Discrepancy:
    target: float

    def __call__(self, x: Array, residual: Array) -> tuple[float, bool]:
        return np.nan, bool(residual @ residual <= self.target)


def whiteness(x: Array, residual: Array) -> tuple[float, bool]:
    """How far the residual's cumulative periodogram is from that of white noise."""
    power = np.cumsum(np.abs(fft.rfft(residual)[1:]) ** 2)
    if len(power) < 2 or not power[-1]:
        return np.nan, False
    gaps = power / power[-1] - np.arange(1, len(power) + 1) / len(power)
    # White noise is below this half of the time.
    return float(gaps @ gaps), bool(gaps @ gaps < 0.119)


class Risk:
    """Robust generalised cross-validation, and with known noise the discrepancy principle.

    A second run, on nudged data, shows how far the fit follows noise: its degrees of freedom.
    """

    def __init__(
        self,
        problem: LinearProblem,
        method: Method,
        target: Array,
        start: Array,
        floor: Array | None,
    ):
        signs = problem.centre(np.random.default_rng(0).choice([-1.0, 1.0], len(target)))
        self.nudge = signs * _NUDGE * (np.sqrt(np.mean(target**2)) or 1.0)
        self.twin, self.n_data = method(target + self.nudge, start, floor), problem.n_data
        self.known, self.dof, self.followed = problem.noise.known, np.inf, 0.0

    def __call__(self, x: Array, residual: Array) -> tuple[float, bool]:
        left, size, misfit = (
            next(self.twin)[1] - residual,
            self.nudge @ self.nudge,
            residual @ residual,
        )
        # Rounding makes late steps of the two runs drift apart, but freedoms are never regained.
        dof = self.dof = min(self.dof, self.n_data * (left @ self.nudge) / size)
        followed = self.followed = max(self.followed, np.sum((self.nudge - left) ** 2) / size)
        score = misfit / max(dof, 1e-9) ** 2 * (_PLAIN_SHARE + (1 - _PLAIN_SHARE) * followed)
        return score, bool(self.known and misfit <= dof - 2 * np.sqrt(2 * self.n_data))


class Nearness:
    """The distance from the model that the data make likeliest.

    This is for a method whose residual says little about its error.
    """

    def __init__(self, problem: LinearProblem, target: Array, start: Array):
        solver, rest = _plain_solver(problem), target - problem.operator @ start
        chooser, self.reference = choose_alpha(solver, rest, "auto")[0], start
        if chooser.spectrum.power.any():
            self.reference = start + solver.filtered(rest, chooser.evidence.filters)

    def __call__(self, x: Array, residual: Array) -> tuple[float, bool]:
        return float(np.linalg.norm(x - self.reference)), False
