"""What the iterative linear estimators share. A method supplies `_method`."""

from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass
from functools import cache, partial
from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from .._arguments import check_count, check_factor, check_number, check_option
from .._arrays import as_finite
from .._iterative.first_order import State, projected_gradient
from .._iterative.iteration import Run, iterate
from .._iterative.stopping import (
    Discrepancy,
    Method,
    Risk,
    Rule,
    is_well_posed,
    noise_variance,
    whiteness,
)
from .._linear.fit import LinearFit, scaling_notices
from .._linear.problem import LinearProblem
from .._progress import Progress
from .._spectral.rules import default_factor
from .._typing import Array
from .._warnings import Notice
from .base import LinearRegressor


@dataclass(eq=False, repr=False)
class IterativeRegressor(LinearRegressor):
    alpha: float = 0.0
    _: KW_ONLY
    penalty: Any = "identity"
    prior_cov: Any = None
    positive: bool = False
    stop: str | None = "auto"
    max_iter: int = 10_000
    tol: float = 1e-10
    discrepancy_factor: float | None = None
    n_jobs: int | None = None
    verbose: bool = False

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, sigma: Any = None, coef_init: Any = None
    ) -> Self:
        """Iterate until the stopping rule is met.

        Parameters
        ----------
        X, y, sample_weight, sigma
            As for `TikhonovRegressor`.
        coef_init : array-like of shape (n_params,) or (n_sets, n_params), optional
            The start; by default `prior_mean`. It is no prior: the penalty does not pull to it.

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit(X, y, sample_weight, sigma, coef_init=coef_init)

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

    def _floor(self, problem: LinearProblem) -> Array | None:
        return -problem.mean if self.positive else None

    def _start(self, problem: LinearProblem, column: int, given: Array | None) -> Array:
        """As an offset from the prior mean."""
        start = problem.mean if given is None else given
        return (np.maximum(start, 0) if self.positive else start) - problem.mean

    def _solve_all(
        self, problems: list[LinearProblem], progress: Progress, **options: Any
    ) -> Iterator[LinearFit]:
        count, size = sum(len(problem.data) for problem in problems), len(problems[0].mean)
        starts: Any = [None] * count
        if options["coef_init"] is not None:
            starts = as_finite("coef_init", options["coef_init"])
            if starts.size not in (1, size, count * size):
                raise ValueError(
                    f"coef_init has shape {starts.shape}, but there are {size} parameters."
                )
            starts = np.broadcast_to(starts.reshape(-1, min(size, starts.size)), (count, size))
        starts = iter(starts)
        for problem in problems:
            method_for = cache(partial(self._method, problem))
            for column, target in enumerate(problem.targets.T):
                stop = self.stop
                if stop == "auto" and (self.alpha > 0 or is_well_posed(problem, target)):
                    stop = "tol"
                method, own = method_for(stop == "tol")
                start = self._start(problem, column, next(starts))
                fit = self._solve_set(problem, target, method, stop, start, progress)
                fit.fitted.update(own)
                yield fit

    def _automatic_rule(
        self, problem: LinearProblem, target: Array, method: Method, start: Array
    ) -> Rule:
        return Risk(problem, method, target, start, self._floor(problem))

    def _rule(
        self, problem: LinearProblem, target: Array, method: Method, stop: str | None, start: Array
    ) -> Rule | None:
        if stop == "auto":
            return self._automatic_rule(problem, target, method, start)
        if stop == "discrepancy":
            variance = 1.0 if problem.noise.known else noise_variance(problem, target)
            factor = self.discrepancy_factor or default_factor(problem.n_data)
            return Discrepancy(factor * problem.n_data * variance)
        return whiteness if stop == "ncp" else None

    def _convergence_test(
        self, problem: LinearProblem, target: Array, start: Array
    ) -> Callable[[State, Array], bool]:
        matrix, floor = problem.stacked(self.alpha), self._floor(problem)
        flipped = matrix.T
        size = np.linalg.norm(flipped @ (target + matrix @ problem.mean))
        size = size or np.linalg.norm(flipped @ (matrix @ start))

        def has_converged(state: State, last: Array) -> bool:
            x, residual, gradient = state
            if gradient is None:
                if np.linalg.norm(x - last) <= self.tol * np.linalg.norm(x + problem.mean):
                    return True
                gradient = projected_gradient(flipped @ residual, x, floor)
            return bool(np.linalg.norm(gradient) <= self.tol * size)

        return has_converged

    def _solve_set(
        self,
        problem: LinearProblem,
        target: Array,
        method: Method,
        stop: str | None,
        start: Array,
        progress: Progress,
    ) -> LinearFit:
        stacked = problem.padded(target, self.alpha)
        rule = self._rule(problem, target, method, stop, start)
        test = None if stop is None else self._convergence_test(problem, stacked, start)
        states = method(stacked, start, self._floor(problem))
        run = iterate(states, len(target), self.max_iter, rule, test, progress)
        fitted = {
            "n_iter_": run.n_iter,
            "history_": run.history,
            "misfit_": run.misfit,
            "stopped_by_": run.reason,
            "converged_": stop is None or run.reason != "max_iter",
        }
        notices = self._notices(run, stop)
        if stop is not None and not self.alpha:
            notices += scaling_notices(problem) if run.reason == "tol" or run.n_iter <= 2 else []
        return LinearFit(run.x, fitted, notices)

    def _notices(self, run: Run, stop: str | None) -> list[Notice]:
        if stop is not None and run.reason == "max_iter":
            message = (
                f"Not converged: max_iter={self.max_iter} was reached before stop={self.stop!r} "
                "was met, and the result is the last step's. Raise max_iter, use "
                "ConjugateGradientRegressor, or pass stop=None to run a fixed number of steps."
            )
            return [Notice(message, ConvergenceWarning)]
        if stop == "discrepancy" and run.reason == "tol":
            message = (
                "The discrepancy principle has no root: the iteration converged before chi-square "
                "fell to the noise level. sigma may be too small; try stop='auto'."
            )
            return [Notice(message)]
        return []

    def _frozen(self) -> Any:
        if self._several or self.stopped_by_ == "max_iter":
            return clone(self)
        if self.stopped_by_ == "tol":
            return clone(self).set_params(stop="tol")
        return clone(self).set_params(stop=None, max_iter=self.n_iter_)
