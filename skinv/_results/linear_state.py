"""Keeping a linear problem after the fit, so that diagnostics can be computed on demand."""

import pickle
from typing import Any

import numpy as np

from .._data.matrices import is_operator
from .._data.noise import Noise
from .._linear.kernel import read_kernel
from .._linear.problem import LinearProblem
from .._linear.regulariser import Regulariser
from .._regressors.base import LinearFit, PenalisedRegressor, stack
from .._spectral.choosing import SOLVERS, Solver
from .._spectral.spectrum import Spectrum, filter_factors
from .._typing import Array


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
    }


class StoredProblem(PenalisedRegressor):
    """Each data set has `_alpha`, `_rank` and `_solver`. Factorisations are cached, never saved."""

    def _remember(self, problems: list[LinearProblem], fits: list[LinearFit]) -> dict[str, Any]:
        first = problems[0]
        return {
            "_kernel": first.source if is_operator(first.source) else first.kernel,
            "_problem_states": [problem_state(problem) for problem in problems],
            "_cache": {"problems": problems, "solvers": [fit.solver for fit in fits]},
        }

    def _problems(self, X: Any, data: Any) -> list[LinearProblem]:
        if not is_operator(data.kernel):
            # Diagnostics come later, when the user may have changed X.
            data.kernel = data.kernel.copy()
        return super()._problems(X if is_operator(X) else None, data)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "_cache" in state:
            state["_cache"] = {}
        if is_operator(state.get("_kernel")):
            try:
                pickle.dumps(state["_kernel"])
            except Exception:
                state["_kernel"] = None
        return state

    def _sets(self) -> list[tuple[LinearProblem, int]]:
        self._check_fitted()
        if "problems" not in self._cache:
            if (source := self._kernel) is None:
                raise ValueError("The operator X could not be pickled. Fit again for diagnostics.")
            kernel = read_kernel(source, test_adjoint=False)[0]
            self._cache["problems"] = [
                LinearProblem(
                    kernel,
                    **state
                    | {
                        "noise": Noise(**state["noise"]),
                        "regulariser": Regulariser(**state["regulariser"]),
                    },
                    source=source,
                )
                for state in self._problem_states
            ]
        return [(p, column) for p in self._cache["problems"] for column in range(len(p.data))]

    def _of_set(self, name: str, index: int) -> Any:
        return getattr(self, name)[index] if self._several else getattr(self, name)

    def _each(self, compute: Any) -> Any:
        with np.errstate(all="ignore"):
            return stack([compute(index) for index in range(len(self._sets()))], self._several)

    def _solver_of(self, index: int) -> Solver:
        sets = self._sets()
        solvers = self._cache.setdefault("solvers", [None] * len(sets))
        if solvers[index] is None:
            solver = SOLVERS[self._of_set("solver_", index)](sets[index][0])
            if solver.name == "krylov":
                return solver  # Its vectors are too large to keep.
            solvers[:] = [solver if p is sets[index][0] else s for (p, _), s in zip(sets, solvers)]
        return solvers[index]

    def _spectrum(self, index: int) -> Spectrum:
        if ("spectrum", index) not in self._cache:
            (problem, column), alpha = self._sets()[index], self._of_set("_alpha", index)
            spectrum = self._solver_of(index).spectrum(
                problem.targets[:, column], lambda _: alpha / 10
            )
            self._cache["spectrum", index] = spectrum
        return self._cache["spectrum", index]

    def _filters(self, index: int, squares: Array) -> Array:
        """For squared singular values in falling order."""
        return filter_factors(squares, self._of_set("_alpha", index), self._of_set("_rank", index))
