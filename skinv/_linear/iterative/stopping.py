"""Rules that stop an iteration before it fits the noise."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import fft

from skinv._core.typing import Array
from skinv._core.warnings import Notice
from skinv._linear.alpha.rules import NOISE_ATTRIBUTES, Chooser
from skinv._linear.direct.bidiagonal import Bidiagonal
from skinv._linear.direct.choosing import Solver, choose_alpha, choose_solver, exact_if_small
from skinv._linear.problem.box import Box
from skinv._linear.problem.problem import LinearProblem
from skinv._linear.problem.regulariser import Regulariser

from .bounded import BoundedSolver
from .first_order import State

# From a stacked target, a start and a box, the states of a method.
Method = Callable[[Array, Array, Box | None], Iterator[State]]

# Condition numbers below the first are harmless, and above the second never.
_HARMLESS, _ILL_POSED, _CONDITION_STEPS = 5.0, 100.0, 200
_ACCEPTABLE_REGRET, _REFERENCE_TOL = 1.2, 1e-5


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


class Expectation:
    """What the automatic rule for alpha makes of the data that the start leaves."""

    def __init__(self, problem: LinearProblem, target: Array, start: Array):
        self.problem, self.target, self.start = problem, target, start
        self.notices: list[Notice] = []
        self.fitted: dict[str, Any] = {}

    @cached_property
    def _rest(self) -> Array:
        return self.target - self.problem.operator @ self.start

    @cached_property
    def _solver(self) -> Solver:
        identity = Regulariser("identity", None, self.problem.regulariser.shape)
        problem = replace(self.problem, regulariser=identity)
        name = "krylov" if isinstance(problem.kernel, np.ndarray) else "auto"
        return exact_if_small(choose_solver(problem, name))

    @cached_property
    def _chooser(self) -> Chooser | None:
        """None if the start leaves nothing."""
        chooser, choice = choose_alpha(self._solver, self._rest, "auto")
        if not chooser.spectrum.power.any():
            return None
        self._alpha = choice.alpha
        self.notices = chooser.notices + chooser.doubts(choice.alpha)
        self.fitted = {name: choice.fitted[name] for name in NOISE_ATTRIBUTES}
        return chooser

    def noise_variance(self) -> float:
        return self._chooser.evidence.noise_variance if self._chooser else 0.0

    def is_well_posed(self) -> bool:
        """Whether stopping early would gain next to nothing over least squares."""
        condition = _condition(self.problem)
        if not _HARMLESS < condition <= _ILL_POSED or not self._chooser:
            return condition <= _ILL_POSED
        regret = self._chooser.regret(self._chooser.candidates())
        return bool(regret[0] <= _ACCEPTABLE_REGRET * regret.min())

    def nearness(self, box: Box | None) -> Rule:
        """The distance from the model that the data make likeliest, within the box."""
        change, solver = 0 * self.start, self._solver
        if self._chooser:
            change = solver.filtered_by(self._rest, self._chooser.filters)
            if box and not box.holds(self.start + change):
                bounded = BoundedSolver(solver.problem, solver.name == "svd", _REFERENCE_TOL)
                box = box.less(self.start)
                change = bounded.solve(self._rest, self._alpha, change, box)
                # Bounds do part of the regularising, the more so the more cells they hold.
                alpha = self._alpha * max(float(box.inside(change).mean()), 0.1) ** 2
                change = bounded.solve(self._rest, alpha, change, box)
        reference = self.start + change
        return lambda x, residual: (float(np.linalg.norm(x - reference)), False)
