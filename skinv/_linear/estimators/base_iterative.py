"""What the iterative linear estimators share. A method supplies `_method`."""

from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass
from functools import cache, partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from skinv._core.arguments import check_count, check_factor, check_number, check_option
from skinv._core.data.arrays import as_finite
from skinv._core.progress import Progress
from skinv._core.reasons import Reason
from skinv._core.typing import Array
from skinv._core.warnings import Notice
from skinv._linear.alpha.noise_models import WHITE
from skinv._linear.alpha.rules import default_factor
from skinv._linear.iterative.first_order import State, projected_gradient
from skinv._linear.iterative.iteration import Run, iterate
from skinv._linear.iterative.stopping import (
    Discrepancy,
    Expectation,
    Method,
    Rule,
    whiteness,
)
from skinv._linear.problem.box import Box
from skinv._linear.problem.fit import LinearFit, scaling_notices
from skinv._linear.problem.kernel import LinearData
from skinv._linear.problem.matrices import is_operator
from skinv._linear.problem.problem import LinearProblem

from .base_stored import StoringRegressor

# Whoever iterates on a kernel with more entries than this has no memory to spare for a copy.
_MOST_KEPT_VALUES = 2_000_000


def _set_starts(problems: list[LinearProblem], coef_init: Any) -> None:
    """Give each data set its start, from a number, one model, or a model for each set."""
    counts = [len(problem.data) for problem in problems]
    size = len(problems[0].mean)
    starts = as_finite("coef_init", coef_init)
    if starts.size not in (1, size, sum(counts) * size):
        raise ValueError(f"coef_init has shape {starts.shape}, but there are {size} parameters.")
    starts = starts.reshape(-1, min(size, starts.size))
    starts = np.broadcast_to(starts, (sum(counts), size))
    for problem, part in zip(problems, np.split(starts, np.cumsum(counts)[:-1])):
        problem.starts = part


class _FittedIteration:
    n_iter_: int
    history_: Array
    stopped_by_: str


@dataclass(eq=False, repr=False)
class IterativeRegressor(_FittedIteration, StoringRegressor):
    # How many times the noise's chi-square a sound fit may leave.
    _misfit_slack: ClassVar[float] = 1.0
    # Whether the order of the rows is a part of the method.
    _follows_rows: ClassVar[bool] = False

    alpha: float = 0.0
    _: KW_ONLY
    penalty: Any = "identity"
    prior_cov: Any = None
    spacing: Any = None
    positive: bool = False
    bounds: Any = None
    stop: str | None = "auto"
    max_iter: int = 10_000
    tol: float = 1e-10
    discrepancy_factor: float | None = None
    n_jobs: int | None = None
    verbose: bool = False

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        sigma: Any = None,
        coef_init: Any = None,
        *,
        background: Any = None,
    ) -> Self:
        """Iterate until the stopping rule is met.

        Parameters
        ----------
        X, y, sample_weight, sigma : array-like
            As for `TikhonovRegressor`.
        coef_init : array-like of shape (n_params,) or (n_sets, n_params), optional
            The start; by default `prior_mean`. It is no prior: the penalty does not pull to it.
        background : float or array-like, optional
            As for `TikhonovRegressor`.

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit(X, y, sample_weight, sigma, background, coef_init=coef_init)

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_number("alpha", self.alpha, closed=True)
        check_option("stop", self.stop, ("auto", "discrepancy", "ncp", "tol", None))
        check_count("max_iter", self.max_iter)
        check_number("tol", self.tol, closed=True)
        check_factor(self.discrepancy_factor)

    def _method(
        self, problem: LinearProblem, to_convergence: bool
    ) -> tuple[Method, dict[str, float]]:
        """The method, and any fitted attributes of its own."""
        raise NotImplementedError

    def _start(self, problem: LinearProblem, column: int, given: Array | None) -> Array:
        """As an offset from the prior mean."""
        start = problem.mean if given is None else given
        return (problem.bounds.clip(start) if problem.bounds else start) - problem.mean

    def _problems(self, X: Any, data: LinearData, **options: Any) -> list[LinearProblem]:
        problems = super()._problems(X, data)
        if options["coef_init"] is not None:
            _set_starts(problems, options["coef_init"])
        if data.background is not None:
            # A method may need the background of each data set.
            problems = [single for problem in problems for single in problem.each_set()]
        return [self._in_fixed_order(problem) for problem in problems]

    def _remember(self, problems: list[LinearProblem], fits: list[LinearFit]) -> dict[str, Any]:
        kernel = problems[0].kernel
        if is_operator(kernel):
            return super()._remember(problems, fits) | {"_cache": {}}
        if kernel.size > _MOST_KEPT_VALUES:
            return {}
        return super()._remember(problems, fits) | {"_kernel": kernel.copy(), "_cache": {}}

    def _in_fixed_order(self, problem: LinearProblem) -> LinearProblem:
        """Iterations amplify rounding, which under white noise must not follow the rows' order."""
        if problem.noise_kinds != (WHITE,) or self._follows_rows or self.stop == "ncp":
            return problem
        if problem.noise.is_correlated or is_operator(problem.kernel):
            return problem
        return problem.sorted_by_content()

    def _solve(self, problem: LinearProblem, progress: Progress) -> Iterator[LinearFit]:
        method_for = cache(partial(self._method, problem))
        for column, target in enumerate(problem.targets.T):
            given = None if problem.starts is None else problem.starts[column]
            expected = Expectation(problem, target, self._start(problem, column, given))
            stop = self.stop
            if stop == "auto" and (self.alpha > 0 or expected.is_well_posed()):
                stop = "tol"
            method, attributes = method_for(stop == "tol")
            fit = self._solve_set(expected, method, stop, progress)
            fit.fitted.update(attributes | expected.fitted)
            yield fit

    def _box(self, problem: LinearProblem) -> Box | None:
        """What the iterates keep within."""
        return problem.box

    def _rule(self, expected: Expectation, stop: str | None) -> Rule | None:
        if stop == "auto":
            return expected.nearness(self._box(expected.problem))
        if stop == "discrepancy":
            problem = expected.problem
            variance = 1.0 if problem.noise.known else expected.noise_variance()
            factor = self.discrepancy_factor or default_factor(problem.n_data)
            return Discrepancy(factor * problem.n_data * variance)
        return whiteness if stop == "ncp" else None

    def _convergence_test(
        self, problem: LinearProblem, target: Array, start: Array
    ) -> Callable[[State, Array], bool]:
        """Whether the gradient is small, relative to that for a model of zeros or for the start."""
        matrix = problem.stacked(self.alpha)
        transpose = matrix.T
        size = np.linalg.norm(transpose @ (target + matrix @ problem.mean))
        size = size or np.linalg.norm(transpose @ (matrix @ start))

        def has_converged(state: State, last: Array) -> bool:
            x, residual, gradient = state
            if gradient is None:
                # Row-action methods supply no gradient, and may settle where it is not zero.
                if np.linalg.norm(x - last) <= self.tol * np.linalg.norm(x + problem.mean):
                    return True
                gradient = projected_gradient(transpose @ residual, x, problem.box)
            return bool(np.linalg.norm(gradient) <= self.tol * size)

        return has_converged

    def _solve_set(
        self, expected: Expectation, method: Method, stop: str | None, progress: Progress
    ) -> LinearFit:
        problem = expected.problem
        target = expected.target
        start = expected.start
        stacked = problem.padded(target, self.alpha)
        rule = self._rule(expected, stop)
        test = None if stop is None else self._convergence_test(problem, stacked, start)
        states = method(stacked, start, problem.box)
        run = iterate(states, len(target), self.max_iter, rule, test, progress)
        fitted = {
            "n_iter_": run.n_iter,
            "history_": run.history,
            "misfit_": run.misfit,
            "stopped_by_": run.reason,
            "converged_": stop is None or run.reason != "max_iter",
        }
        notices = self._notices(run, stop)
        if stop == "auto":
            notices += expected.notices
        # A stop in the first steps may also mean that only the largest columns were fitted.
        if stop is not None and not self.alpha and (run.reason == "tol" or run.n_iter <= 2):
            notices += scaling_notices(problem)
        return LinearFit(run.x, fitted, notices, slack=self._misfit_slack)

    def _notices(self, run: Run, stop: str | None) -> list[Notice]:
        if stop is not None and run.reason == "max_iter":
            message = (
                f"Not converged: max_iter={self.max_iter} was reached before stop={self.stop!r} "
                "was met, and the result is the last step's. Raise max_iter, use "
                "ConjugateGradientRegressor, or pass stop=None to run a fixed number of steps."
            )
            return [Notice(message, ConvergenceWarning, Reason.MAX_ITER)]
        if stop == "discrepancy" and run.reason == "tol":
            message = (
                "The discrepancy principle has no root: the iteration converged before chi-square "
                "fell to the noise level. sigma may be too small; try stop='auto'."
            )
            return [Notice(message, reason=Reason.BEYOND_NOISE)]
        return []

    def _frozen_at(self, fitted: dict[str, Any], factor: float) -> Self:
        if fitted["stopped_by_"] == "max_iter":
            return clone(self)
        if fitted["stopped_by_"] == "tol":
            return clone(self).set_params(stop="tol")
        return clone(self).set_params(stop=None, max_iter=fitted["n_iter_"])
