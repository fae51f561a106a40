"""Keeping a linear problem after the fit, so that diagnostics can be computed on demand."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skinv._core.data.noise import Noise
from skinv._core.model.constraints import Constraints
from skinv._core.typing import Array
from skinv._linear.alpha.spectrum import Spectrum, filter_factors
from skinv._linear.direct.choosing import SOLVERS, Solver
from skinv._linear.problem.box import Box
from skinv._linear.problem.fit import stack
from skinv._linear.problem.kernel import read_kernel
from skinv._linear.problem.problem import LinearProblem
from skinv._linear.problem.regulariser import Regulariser


def problem_state(problem: LinearProblem) -> dict[str, Any]:
    """Arrays and built-ins, and the user's own operator, from which the problem can be rebuilt."""
    regulariser = problem.regulariser
    return {
        "data": problem.data,
        "noise": problem.noise.to_state(),
        "regulariser": {
            name: getattr(regulariser, name) for name in Regulariser.__dataclass_fields__
        },
        "mean": problem.mean,
        "fit_intercept": problem.fit_intercept,
        "data_shape": problem.data_shape,
        "noise_kinds": problem.noise_kinds,
        "bounds": problem.bounds and tuple(problem.bounds),
        "constraints": problem.constraints and tuple(problem.constraints),
    }


def restore_problems(source: Any, states: list[dict[str, Any]]) -> list[LinearProblem]:
    """The inverse of `problem_state`, for problems that share the kernel `source`."""
    kernel, _ = read_kernel(source, test_adjoint=False)
    problems = []
    for state in states:
        parts: dict[str, Any] = {
            "noise": Noise.from_state(state["noise"]),
            "regulariser": Regulariser(**state["regulariser"]),
            "bounds": state["bounds"] and Box(*state["bounds"]),
            "constraints": Constraints(*rows) if (rows := state.get("constraints")) else None,
        }
        problems.append(LinearProblem(kernel, **state | parts, source=source))
    return problems


@dataclass
class StoredLinearFit:
    """`state` is the estimator. Each data set has its `_alpha`, `_rank` and `solver_`.

    Factorisations are cached there, and never saved.
    """

    state: Any

    @property
    def _cache(self) -> dict[Any, Any]:
        return self.state._cache

    @cached_property
    def sets(self) -> list[tuple[LinearProblem, int]]:
        """The problem that each data set belongs to, and its place there."""
        if "problems" not in self._cache:
            source = self.state._kernel
            if source is None:
                raise ValueError("The operator X could not be pickled. Fit again for diagnostics.")
            self._cache["problems"] = restore_problems(source, self.state._problem_states)
        return [(p, column) for p in self._cache["problems"] for column in range(len(p.data))]

    def problem_of(self, index: int) -> LinearProblem:
        return self.sets[index][0]

    def of_set(self, name: str, index: int) -> Any:
        """One data set's value of a fitted attribute."""
        value = getattr(self.state, name)
        return value[index] if self.state._several else value

    def each(self, compute: Callable[[int], Any]) -> Any:
        """An attribute, from a function of a data set's index."""
        with np.errstate(all="ignore"):
            return stack([compute(index) for index in range(len(self.sets))], self.state._several)

    def kept_solver(self, index: int) -> Solver | None:
        return self._cache.get("solvers", {}).get(id(self.problem_of(index)))

    def solver_of(self, index: int) -> Solver:
        problem = self.problem_of(index)
        solvers = self._cache.setdefault("solvers", {})
        solver = self.kept_solver(index)
        if solver is None:
            solver = SOLVERS[self.of_set("solver_", index)](problem)
            # A Krylov solver's vectors are too large to keep.
            solvers[id(problem)] = None if solver.name == "krylov" else solver
        return solver

    def spectrum(self, index: int) -> Spectrum:
        if ("spectrum", index) not in self._cache:
            problem, column = self.sets[index]
            alpha = self.of_set("_alpha", index)
            # A Krylov spectrum must reach somewhat below the alpha in use.
            spectrum = self.solver_of(index).spectrum(
                problem.targets[:, column], lambda _: alpha / 10
            )
            self._cache["spectrum", index] = spectrum
        return self._cache["spectrum", index]

    def filters(self, index: int, squares: Array) -> Array:
        """For squared singular values in falling order."""
        return filter_factors(squares, self.of_set("_alpha", index), self.of_set("_rank", index))
