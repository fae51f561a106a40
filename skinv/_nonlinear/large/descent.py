"""Gauss-Newton steps for one large problem, where each Jacobian and each solve is costly.

The stop test and the damping are those of `local.rules`. Steps are solved only roughly while the
minimum is far (inexact Newton), and a rule may choose alpha anew at each linearisation.
"""

import itertools
from dataclasses import replace

import numpy as np
from scipy import sparse

from skinv._core.losses import SQUARED
from skinv._core.typing import Array
from skinv._linear.problem.matrices import to_dense
from skinv._nonlinear.local.fitting import robust_scale
from skinv._nonlinear.local.rules import has_converged, next_damping, slight_gain
from skinv._nonlinear.local.solution import Settings, Solution, Status
from skinv._nonlinear.local.watch import follow
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.errors import Scatter, Uncertainty, assess
from skinv._nonlinear.results.single import NonlinearFit

from .errors import IterativeInverse, large_errors
from .jacobians import Adjoint, Jacobians, is_small
from .linearisation import LargeModel
from .occam import Occam

# Default tolerances. A rule finds alpha only roughly, so its fit need not be as precise.
LARGE_TOL = 1e-4
RULE_TOL = 3e-4
# How far a solve reduces the residual of its equations: far from the minimum, and near it.
_ROUGH_SOLVE = 0.1
_FINE_SOLVE = 0.01
# The minimum is near once a step gains less than this share of the cost.
_NEAR = 1e-3
# A step must be worth the Jacobian that follows it, so this is stricter than for small problems.
_LEAST_RATIO = 0.1
_BACKTRACKING = 2.5
_MAX_TRIALS = 12
# Relative to the diagonal of the normal matrix, less damping than this changes nothing.
_LEAST_DAMPING = 1e-7
# After this many choices of alpha the discrepancy is given up, and after twice as many, choosing.
_MAX_CHOICES = 30
_MOST_DENSE_VALUES = 20_000_000
_MOST_WITH_COVARIANCE = 1000


class LargeFit:
    """`alpha` multiplies the problem's prior; it stays 1 unless a rule chooses it."""

    def __init__(self, problem: Problem, adjoint: Adjoint | None = None):
        if problem.loss.has_corner:
            raise ValueError(
                "loss='absolute' goes neither with a sparse Jacobian nor with a rule for alpha. "
                "Use loss='huber'."
            )
        self.problem = problem
        self.jacobians = Jacobians(problem, adjoint)
        self.objective = self.jacobians.objective
        self.theta = problem.start
        self.values = self.objective.values(self.theta)
        self.alpha = 1.0
        self.damping = 0.0
        if not np.isfinite(self.cost(self.theta, self.values)):
            problem.check_start()

    def cost(self, theta: Array, values: Array) -> float:
        penalty = np.sum(self.problem.penalty(self.problem.space.to_params(theta)))
        cost = float(self.objective.cost(values)[0] + self.alpha * penalty)
        return np.inf if np.isnan(cost) else cost

    def linearise(self) -> LargeModel:
        prior, theta, values = self.problem.prior, self.theta, self.values
        self.matrix = self.jacobians(theta, values)
        self.linearised = theta, values, self.matrix
        local = self.objective.working_residuals(values, self.objective.cost(values), np.ones(1))
        if prior is None:
            rows = sparse.csr_array((0, len(theta)))
            offset = np.empty(0)
        else:
            rows = self.jacobians.of_prior(prior, theta)
            offset = prior.residual(self.problem.space.to_params(theta))[:, 0]
        root = None if local.root is None else local.root[0]
        n_jobs = self.problem.model.n_jobs
        return LargeModel(self.matrix, local.residual[0], root, rows, offset, n_jobs)

    def run(self, settings: Settings) -> NonlinearFit:
        problem = self.problem
        occam = Occam(problem) if problem.prior is not None and problem.prior.rule else None
        solution = Solution.at(self.theta, np.zeros(1), Status.MAX_ITER)
        model = self._iterate(settings, occam, solution)
        solution.theta = self.theta
        solution.cost[0] = self.cost(self.theta, self.values)
        solution.n_iter[0] = max(len(solution.history) - 1, 1)
        problem.jac_error = max(problem.jac_error, self.jacobians.check(*self.linearised))
        result = NonlinearFit(self._problem_at_alpha(), solution)
        if occam is not None:
            result.notices = list(occam.notices)
            result.fitted["alpha_"] = self.alpha
        result.errors = self._errors(result, model)
        return result

    def _iterate(self, settings: Settings, occam: Occam | None, solution: Solution) -> LargeModel:
        """Step until done, put the path and the status in `solution`, and return the last model."""
        problem = self.problem
        solution.record(self.theta, self.cost(self.theta, self.values))
        choosing = occam is not None
        alpha_changes: list[float] = []
        gain = np.inf
        squared_metric = np.zeros(len(self.theta))
        while True:
            model = self.linearise()
            squared_metric = np.maximum(model.column_squares, squared_metric)
            model.squared_metric = squared_metric
            n_iter = len(solution.history) - 1
            if n_iter == 0:
                problem.jac_error = self.jacobians.check(*self.linearised)
            if n_iter >= settings.max_iter:
                return model
            if choosing and occam is not None:
                choosing = self._choose_alpha(occam, model, alpha_changes, gain)

            size = model.misfit + self.alpha * float(model.offset @ model.offset)
            # Iterative solves and forward differences lose two digits beyond plain rounding.
            noise = self.objective.precision * np.linalg.norm(self.values)
            floor = 100 * noise * (noise + np.sqrt(size)) + problem.jac_error**2 * size
            target = settings.tol**2 * size + floor
            is_near = gain < _NEAR * size
            # A rough step needs more Jacobians, which only the user's own makes cheap.
            is_rough = not is_near and occam is None and problem.jac is not None
            last_gain = gain
            gain, moved = self._advance(model, target, _ROUGH_SOLVE if is_rough else _FINE_SOLVE)

            if moved:
                solution.record(self.theta, self.cost(self.theta, self.values))
                follow(settings.progress, self._problem_at_alpha())
                settings.progress.step(self.objective, self.theta, solution.history[-1])
                # A small problem goes on, since its errors need the Jacobian at the very end.
                may_stop = is_near and not choosing and not is_small(problem)
                if may_stop and has_converged(gain, last_gain, target, undamped=not self.damping):
                    solution.status[0] = Status.CONVERGED
                    return model
            elif not choosing or (occam and occam.arrived and abs(alpha_changes[-1]) < 1e-3):
                slight = max(slight_gain(size, self.objective.n_data, floor), target)
                solution.status[0] = Status.CONVERGED if gain <= slight else Status.STALLED
                return model

    def _advance(self, model: LargeModel, target: float, reduction: float) -> tuple[float, bool]:
        """The gain of a step, and whether it was taken. One that gains under `target` is not."""
        lower, upper = self.objective.lower[:, 0], self.objective.upper[:, 0]
        here = self.theta[:, 0]
        low, high = lower - here, upper - here
        step = model.step(self.alpha, low, high, self.damping, reduction)
        first_gain = model.gain(step, self.alpha)
        if first_gain <= target and (self.damping or reduction > _FINE_SOLVE):
            # A rough solve, or damping, may hide a gain.
            self.damping = 0.0
            step = model.step(self.alpha, low, high, 0.0, _FINE_SOLVE)
            first_gain = model.gain(step, self.alpha)
        if 0 <= first_gain <= target:
            return first_gain, False

        cost = self.cost(self.theta, self.values)
        for n_rejected in range(_MAX_TRIALS):
            # A parameter that is held must lie exactly on its bound, whatever the rounding.
            theta = np.clip(here + step, lower, upper)
            theta = np.where(step == high, upper, theta)
            theta = np.where(step == low, lower, theta)[:, None]
            gain = model.gain(step, self.alpha)
            ratio = 0.0
            if gain > 0:
                values = self.objective.values(theta)
                ratio = (cost - self.cost(theta, values)) / gain
            if ratio > _LEAST_RATIO:
                self.theta, self.values = theta, values
                if n_rejected == 0:
                    self._update_damping(model, step, ratio, gain, 0)
                return abs(first_gain), True
            # Shortening a step is free and damping needs another solve, so the two take turns.
            if n_rejected % 2 == 0:
                rejected = step, gain
                step = step / _BACKTRACKING
            else:
                self._update_damping(model, rejected[0], 0.0, abs(rejected[1]), n_rejected + 1)
                step = model.step(self.alpha, low, high, self.damping, reduction)
        return abs(first_gain), False

    def _update_damping(
        self, model: LargeModel, step: Array, ratio: float, gain: float, n_rejected: int
    ) -> None:
        squared_length = model.squared_length(step, self.alpha)
        damping = float(next_damping(self.damping, ratio, gain, squared_length, n_rejected))
        self.damping = 0.0 if ratio > 0 and damping < _LEAST_DAMPING else damping

    def _problem_at_alpha(self) -> Problem:
        prior = self.problem.prior
        if prior is None or not prior.rule:
            return self.problem
        return replace(self.problem, prior=prior.with_alpha(self.alpha))

    def _choose_alpha(
        self, occam: Occam, model: LargeModel, changes: list[float], last_gain: float
    ) -> bool:
        """Set alpha, add the change in its logarithm to `changes`, and say whether to go on."""
        # In a large problem a choice costs far more than a step, so it waits until steps are small.
        is_large = len(self.theta) > _MOST_WITH_COVARIANCE
        if is_large and occam.arrived and last_gain > 1e-2 * model.misfit:
            return True
        occam.gave_up |= len(changes) >= _MAX_CHOICES
        change = float(np.log(occam.choose(model, self.theta) / self.alpha))
        changes.append(change)
        # An alpha that swings to and fro is brought to rest between its ends.
        swings = sum(a * b < 0 for a, b in itertools.pairwise(changes[3:]))
        self.alpha *= np.exp(change / max(swings, 1))

        # The discrepancy principle promises a misfit. The other rule has a flat optimum.
        prior = self.problem.prior
        promises_misfit = prior is not None and prior.rule == "discrepancy" and not occam.notices
        small_gain, small_change = (1e-4, 0.005) if promises_misfit else (1e-2, 0.2)
        settled = (
            occam.arrived
            and last_gain < small_gain * model.misfit
            and abs(change) < small_change * (1 + swings)
        )
        return not settled and len(changes) < 2 * _MAX_CHOICES

    def _errors(self, result: NonlinearFit, model: LargeModel) -> Uncertainty:
        """All of them, where a dense matrix is small. Else they come on demand."""
        problem, size = result.problem, len(self.theta)
        dense = isinstance(self.matrix, np.ndarray) and size <= _MOST_WITH_COVARIANCE
        if (dense or is_small(problem)) and size * (self.values.size + size) <= _MOST_DENSE_VALUES:
            prior_rows = np.sqrt(self.alpha) * model.rows.toarray()
            columns = np.vstack([to_dense(self.matrix), prior_rows]).T[:, None]
            objective = replace(problem.objective(), jacobian=lambda theta, sets: columns.copy())
            if problem.jac is None:
                # Forward differences are good to half the digits.
                objective.precision = max(objective.precision, 1e-8)
            return assess(objective, result.solution, problem.noise_is_known)
        return Uncertainty.without_covariance(size, self.iterative_errors(model)[1])

    def iterative_errors(self, model: LargeModel) -> tuple[IterativeInverse, Scatter]:
        """`model` is the last linearisation."""
        return large_errors(
            self.problem, self.objective, self.values, self.matrix, model, self.alpha
        )


def fit_large(problem: Problem, settings: Settings, adjoint: Adjoint | None = None) -> NonlinearFit:
    if problem.loss_scale is None:
        # Least absolute deviations would be costly here, so least squares finds the loss's scale.
        squares = replace(problem, loss=SQUARED, loss_scale=1.0)
        first = LargeFit(squares, adjoint).run(replace(settings, tol=1e-2))
        start = problem.space.to_params(first.solution.theta)[:, 0]
        objective = replace(problem, prior=None).objective()
        scale = float(robust_scale(objective, first.solution.theta, n_exact=0)[0, 0])
        problem = replace(problem, space=replace(problem.space, start=start), loss_scale=scale)
    return LargeFit(problem, adjoint).run(settings)
