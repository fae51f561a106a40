"""Many data sets through one factorisation and one filter."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skinv._core.many.protocol import DataSets, Errors, Fits, flat_sets
from skinv._linear.direct.choosing import SOLVERS, Solver
from skinv._linear.direct.filtering import apply_filter

from .stored_fit import StoredLinearFit, restore_problems

# This keeps the data of one task to 16 MB.
_VALUES_PER_TASK = 2_000_000


@dataclass
class FilterFitter:
    """A worker gets the kernel and the problem's state, and factorises for itself."""

    names: list[str]
    source: Any
    states: list[dict[str, Any]]
    solver_name: str
    alpha: float
    rank: float
    solver: Solver | None = None

    @classmethod
    def of(cls, fit: StoredLinearFit, names: list[str]) -> Self:
        state = fit.state
        return cls(
            names,
            source=state._kernel,
            states=state._problem_states,
            solver_name=state.solver_,
            alpha=state._alpha,
            rank=state._rank,
            solver=fit.solver_of(0),
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"solver": None}

    @property
    def width(self) -> int:
        return len(self.names)

    @property
    def sets_per_task(self) -> int:
        return max(_VALUES_PER_TASK // max(self.source.shape), 1)

    def __call__(self, sets: DataSets, errors: Errors) -> Fits:
        assert sets.y is not None
        if self.solver is None:
            self.solver = SOLVERS[self.solver_name](restore_problems(self.source, self.states)[0])
        problem = self.solver.problem
        targets = problem.standardise(flat_sets(sets.y)[0])
        offsets = apply_filter(self.solver, targets, self.alpha, self.rank)
        fits = Fits.failed(len(sets), self.width)
        fits.params = problem.mean + offsets.T
        fits.converged = np.ones(len(sets), dtype=bool)
        return fits
