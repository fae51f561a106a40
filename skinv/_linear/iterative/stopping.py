"""Rules that stop an iteration before it fits the noise."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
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

# Below the first condition number a problem is always well posed, and above the second never.
_WELL_CONDITIONED = 5.0
_ILL_CONDITIONED = 100.0
_MOST_CONDITION_STEPS = 200
# Between the two it is well posed if least squares has at most this many times the least error.
_ACCEPTABLE_REGRET = 1.2
# The reference model only has to rank the iterates, so it need not be precise.
_REFERENCE_TOL = 1e-5
# The median of the Cramér-von Mises statistic, which white noise is below half of the time.
_MEDIAN_FOR_WHITE = 0.119


def _condition(problem: LinearProblem) -> float:
    """A lower bound on the condition number, from Lanczos steps until it is large or steady."""
    matrix = problem.operator
    start = matrix @ np.random.default_rng(0).standard_normal(matrix.shape[1])
    chain = Bidiagonal(matrix, start, for_models=False)
    condition = 1.0
    while chain.size < _MOST_CONDITION_STEPS:
        chain.grow(chain.size + 10)
        values = chain.singular()[0]
        previous = condition
        condition = values[0] / values[-1] if values.size else 1.0
        if chain.exhausted or condition > _ILL_CONDITIONED or condition < 1.01 * previous:
            break
    return condition


class Rule(Protocol):
    def __call__(self, x: Array, residual: Array) -> tuple[float, bool]:
        """An iterate's score, of which the least is kept, and whether to stop here at once."""


@dataclass
class Discrepancy:
    """Morozov's discrepancy principle: stop as soon as chi-square is down to `target`."""

    target: float

    def __call__(self, x: Array, residual: Array) -> tuple[float, bool]:
        return np.nan, bool(residual @ residual <= self.target)


def whiteness(x: Array, residual: Array) -> tuple[float, bool]:
    """How far the residual's cumulative periodogram is from that of white noise."""
    power = np.cumsum(np.abs(fft.rfft(residual)[1:]) ** 2)
    if len(power) < 2 or not power[-1]:
        return np.nan, False
    gaps = power / power[-1] - np.arange(1, len(power) + 1) / len(power)
    return float(gaps @ gaps), bool(gaps @ gaps < _MEDIAN_FOR_WHITE)


class Expectation:
    """The noise and the model that the automatic rule for alpha infers from the data.

    An iteration only changes its start, so the rule is given the residual of the start.
    """

    def __init__(self, problem: LinearProblem, target: Array, start: Array):
        self.problem = problem
        self.target = target
        self.start = start
        self.notices: list[Notice] = []
        self.fitted: dict[str, Any] = {}

    @cached_property
    def _residual(self) -> Array:
        return self.target - self.problem.operator @ self.start

    @cached_property
    def _solver(self) -> Solver:
        # Stopping early damps the model itself, whatever penalty the estimator has.
        identity = Regulariser("identity", None, self.problem.regulariser.shape)
        problem = replace(self.problem, regulariser=identity)
        # Whoever iterates on a large dense kernel does not want to wait for its SVD.
        name = "krylov" if isinstance(problem.kernel, np.ndarray) else "auto"
        return exact_if_small(choose_solver(problem, name))

    @cached_property
    def _chooser(self) -> Chooser | None:
        """None if the start fits all that can be fitted. Using it sets `notices` and `fitted`."""
        chooser, choice = choose_alpha(self._solver, self._residual, "auto")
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
        if condition > _ILL_CONDITIONED:
            return False
        if condition <= _WELL_CONDITIONED or not self._chooser:
            return True
        # The first candidate is the least alpha, which stands for least squares.
        regret = self._chooser.regret(self._chooser.candidates())
        return bool(regret[0] <= _ACCEPTABLE_REGRET * regret.min())

    def _bounded_change(self, unbounded: Array, box: Box) -> Array:
        """Tikhonov's change to the start, within the box."""
        problem = replace(self._solver.problem, bounds=box.shifted_by(-self.problem.mean))
        solver = BoundedSolver(problem, self._solver.name == "svd")
        solve = partial(solver.solve, self._residual, shift=self.start, tol=_REFERENCE_TOL)
        change = solve(self._alpha, unbounded)
        # Bounds do part of the regularising, so alpha falls with the share of cells left free.
        free_share = max(float(box.shifted_by(self.start).inside(change).mean()), 0.1)
        return solve(self._alpha * free_share**2, change)

    def nearness(self, box: Box | None) -> Rule:
        """A rule that scores each iterate by its distance from the expected model, in the box."""
        change = np.zeros_like(self.start)
        if self._chooser:
            change = self._solver.filtered_by(self._residual, self._chooser.filters)
            if box and not box.contains(self.start + change):
                change = self._bounded_change(change, box)
        reference = self.start + change
        return lambda x, residual: (float(np.linalg.norm(x - reference)), False)
