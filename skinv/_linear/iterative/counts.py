"""The Poisson loss for any penalty, by Newton's method as a series of weighted least squares.

Near its minimum the deviance is a chi-square whose variances are the expected counts. So a rule
chooses alpha on that Gaussian problem, which also stands in for the errors.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skinv._core.data.noise import Noise
from skinv._core.losses import read_loss
from skinv._core.reasons import Reason
from skinv._core.typing import Array
from skinv._core.warnings import Notice
from skinv._linear.alpha.noise_models import WHITE
from skinv._linear.problem.fit import OVERDISPERSED, LinearFit
from skinv._linear.problem.matrices import to_dense
from skinv._linear.problem.problem import LinearProblem

from .reweighting import LinearSolve

_POISSON = read_loss("poisson")
# Up to this many entries a dense copy of the kernel is quicker, and gives exact steps.
_MOST_DENSE_VALUES = 1_000_000
# The deviance of an empty bin is linear, so it gets this share of its expected curvature.
_LEAST_CURVATURE = 0.1
# A parabola is a poor guide to a logarithm near zero, so an expectation falls by this at most.
_LARGEST_FALL = 10.0
# The change in the expectations that counts as none, in standard deviations; and the least
# expectation, in counts, that sets a curvature. Iterative solves cannot afford the first pair.
_FINE = (1e-6, 1e-8)
_COARSE = (2e-3, 1e-2)
_MOST_STEPS = 100
_UNSETTLED = 0.02


def check_counts(problem: LinearProblem, asked_by: str, remedy: str) -> None:
    """Refuse negative counts, and a negative background."""
    counts = problem.noise.select(problem.counts)
    # Products by FFT can round to just below zero.
    negative = (counts < -1e-12 * counts.max()).any(axis=0)
    if negative.any():
        row = problem.noise.select(np.arange(problem.data.shape[1]))[np.argmax(negative)]
        raise ValueError(
            f"{asked_by} needs counts, but y is negative, first in row {row}. {remedy}"
        )


@dataclass
class Counting:
    """For a problem with one data set. A weight is an exposure, as for a nonlinear fit."""

    problem: LinearProblem

    def __post_init__(self) -> None:
        problem = self.problem
        noise = problem.noise
        if noise.known or problem.noise_kinds not in (None, (WHITE,)):
            raise ValueError(
                "loss='poisson' sets its own noise, so it takes neither sigma nor a noise_model. "
                "Leave them out; sample_weight still weighs rows."
            )
        check_counts(problem, "loss='poisson'", "Fit the raw counts, and pass background.")
        self.is_dense = isinstance(problem.kernel, np.ndarray)
        if not self.is_dense and np.prod(problem.kernel.shape) <= _MOST_DENSE_VALUES:
            self.problem = replace(problem, kernel=to_dense(problem.kernel), source=None)
            self.is_dense = True
        self.counts = np.maximum(noise.select(problem.counts[0]), 0)
        self.background = self.counts - noise.select(problem.data[0])
        self.exposure = np.ones(len(self.counts)) * (1.0 if noise.weight is None else noise.weight)
        # The size of one count; or, where most bins are empty, of the mean count.
        mean_count = np.mean(self.exposure * self.counts) or 1.0
        self.one_count = min(mean_count, 1.0) / self.exposure

    def _gaussian(self, variance: Array, data: Array | None = None) -> LinearProblem:
        """With these variances for unit exposure, and perhaps other data in place of the counts."""
        problem = self.problem
        noise = Noise(True, problem.noise.keep, std=np.sqrt(variance / self.exposure))
        if data is not None:
            whole = problem.data.copy()
            whole[0, slice(None) if noise.keep is None else noise.keep] = data - self.background
            problem = replace(problem, data=whole)
        return replace(problem, noise=noise, noise_kinds=(WHITE,))

    def _expected(self, solved: LinearProblem, fit: LinearFit) -> Array:
        return solved.noise.select(solved.predicted(fit.offset)) + self.background

    def _stand_in(self, expected: Array) -> LinearProblem:
        """A bin that expects nothing is not taken as exact, nor one with a count as impossible."""
        floor = np.where(self.counts > 0, 1.0, _LEAST_CURVATURE) * self.one_count
        return self._gaussian(np.maximum(expected, floor))

    def _minimise(
        self, solve: LinearSolve, fit: LinearFit, expected: Array
    ) -> tuple[LinearProblem, LinearFit, float]:
        """The last step's problem and fit, and how much it changed the expectations."""
        tol, least = _FINE if self.is_dense else _COARSE
        counts = self.counts
        # Each parabola touches the deviance at `point`. Its curvature is that at `scale`.
        scale = point = np.maximum(expected, self.one_count)
        # An empty bin is only kept from a negative expectation by a curvature that grows.
        barrier = self.one_count.copy()
        for _ in range(_MOST_STEPS):
            curvature = np.maximum(counts / scale, _LEAST_CURVATURE) / scale
            data = point + (counts / scale - 1) / curvature
            problem = replace(self._gaussian(1 / curvature, data), resume=fit)
            fit = solve(problem)
            expected = self._expected(problem, fit)
            moves = (expected - point) ** 2 * self.exposure / np.maximum(scale, self.one_count)
            change = float(np.sqrt(np.mean(moves)))
            if change < tol:
                break
            barrier[expected < -tol * self.one_count] /= _LARGEST_FALL
            barrier = np.maximum(barrier, least * self.one_count)
            point = np.maximum(expected, np.where(counts > 0, point / _LARGEST_FALL, 0))
            scale = np.where(counts > 0, point, np.maximum(point, barrier))
        return problem, fit, change

    def fit(
        self, solve: LinearSolve, frozen: Callable[[dict[str, Any], float], LinearSolve]
    ) -> tuple[LinearProblem, LinearFit]:
        """The least-squares problem that stands in for errors and diagnostics, and the fit.

        `frozen` solves with the regularisation of a fit.
        """
        # The counts serve as their own variances, until a first fit has smoothed them.
        problem = self._gaussian(self.counts + 1 / self.exposure)
        first = solve(replace(problem, resume=LinearFit(np.zeros(len(problem.mean)))))
        problem = self._stand_in(self._expected(problem, first))
        chosen = solve(replace(problem, resume=LinearFit(first.offset)))
        expected = self._expected(problem, chosen)
        problem, last, change = self._minimise(frozen(chosen.fitted, 1.0), chosen, expected)

        expected = self._expected(problem, last)
        if (expected[self.counts > 0] <= 0).any():
            raise ValueError(
                "Some bins have counts, but no model gives them a positive expectation. Check the "
                "kernel and the bounds, pass background, or mask those bins."
            )
        deviance = _POISSON.value(self.counts, np.maximum(expected, 0), np.ones(1))
        fitted = chosen.fitted | last.fitted
        fitted["misfit_"] = float(self.exposure @ deviance)
        fitted["_intercept"] = problem.intercept_at(last.offset)
        notices = [OVERDISPERSED if n.reason & Reason.BEYOND_NOISE else n for n in chosen.notices]
        notices = [n for n in notices if n.category is not ConvergenceWarning]
        notices += [n for n in last.notices if n.category is ConvergenceWarning]
        if change > _UNSETTLED:
            message = "Not converged: the expected counts did not settle. Raise alpha."
            notices.append(Notice(message, ConvergenceWarning, Reason.MAX_ITER))
            fitted["converged_"] = False
        return self._stand_in(expected), LinearFit(last.offset, fitted, notices, of_counts=True)
