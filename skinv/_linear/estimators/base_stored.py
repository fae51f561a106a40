"""Linear estimators that keep their problem, and so can give intervals after the fit."""

import pickle
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from skinv._core.arguments import check_confidence
from skinv._core.typing import Array
from skinv._linear.problem.fit import LinearFit
from skinv._linear.problem.matrices import is_operator
from skinv._linear.problem.problem import LinearProblem
from skinv._linear.results.intervals import Intervals
from skinv._linear.results.stored_fit import StoredLinearFit, problem_state

from .base import LinearRegressor


class _FittedProblem:
    """What `StoredLinearFit` rebuilds the problem from."""

    _kernel: Any
    _problem_states: list[dict[str, Any]]
    _cache: dict[Any, Any]


@dataclass(eq=False, repr=False, kw_only=True)
class StoringRegressor(_FittedProblem, LinearRegressor):
    def _remember(self, problems: list[LinearProblem], fits: list[LinearFit]) -> dict[str, Any]:
        first = problems[0]
        solvers = {id(fit.solver.problem): fit.solver for fit in fits if fit.solver is not None}
        return {
            "_kernel": first.source if is_operator(first.source) else first.kernel,
            "_problem_states": [problem_state(problem) for problem in problems],
            "_cache": {"problems": problems, "solvers": solvers},
        }

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "_cache" in state:
            state["_cache"] = {}
        # An operator that cannot be pickled costs the diagnostics, and not the whole fit.
        if is_operator(state.get("_kernel")):
            try:
                pickle.dumps(state["_kernel"])
            except Exception:
                state["_kernel"] = None
        return state

    def _stored(self) -> StoredLinearFit:
        self._check_fitted()
        if "_problem_states" not in vars(self):
            raise ValueError(
                "This fit has not kept its kernel, which was too large or was saved by an earlier "
                "release. Use TikhonovRegressor for intervals, or fit a small problem again."
            )
        return StoredLinearFit(self)

    def _exact_reach(self, index: int, tail: float) -> Array | None:
        """The half-widths for one data set, if no bias has to be estimated for them."""
        return None

    def conf_int(self, confidence_level: float = 0.95) -> Array:
        """Intervals for the true model, which allow for the bias of regularising.

        They assume that the model's detail fades beyond what the data resolve as it does within
        it. So they hold for about this share of the cells, and less often at an edge or a spike.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The share of the cells whose interval should hold the truth.

        Returns
        -------
        ndarray of shape (n_params, 2) or (n_sets, n_params, 2)
            The lower and upper ends, cut at the bounds.
        """
        tail = check_confidence(confidence_level)
        fit = self._stored()

        @cache
        def intervals_of(first_set: int) -> Intervals:
            # A loaded fit has lost its solver, and another kind would give slightly other numbers.
            was_dense = "solver_" in vars(self) and fit.of_set("solver_", first_set) == "svd"
            solver = fit.solver_of(first_set) if was_dense else fit.kept_solver(first_set)
            return Intervals(fit.problem_of(first_set), solver)

        def compute(index: int) -> Array:
            problem, column = fit.sets[index]
            coef = fit.of_set("coef_", index)
            reach = self._exact_reach(index, tail)
            if reach is None:
                intervals = intervals_of(index - column)
                reach = intervals.reach(problem.targets[:, column], coef - problem.mean, tail)
            ends = np.array([coef - reach, coef + reach])
            return (problem.bounds.clip(ends) if problem.bounds else ends).T

        return fit.each(compute)
