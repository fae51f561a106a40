"""Gauss-Newton steps for one large problem, each linearisation and each call being dear."""

import itertools
from dataclasses import replace

import numpy as np
from scipy import sparse

from skinv._core.losses import SQUARED
from skinv._core.typing import Array
from skinv._linear.problem.matrices import to_dense
from skinv._nonlinear.local.fitting import robust_scale
from skinv._nonlinear.local.solution import Settings, Solution, Status
from skinv._nonlinear.local.watch import follow
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.errors import Scatter, Uncertainty, assess
from skinv._nonlinear.results.single import NonlinearFit

from .errors import IterativeInverse, large_errors
from .jacobians import Adjoint, Jacobians, is_small
from .linearisation import LargeModel
from .occam import Occam

LARGE_TOL, RULE_TOL = 1e-4, 3e-4
_MOST_TRIALS, _MOST_CHOICES, _MOST_DENSE_VALUES, _MOST_WITH_COVARIANCE = 12, 30, 20_000_000, 1000


class LargeFit:
    """`alpha` multiplies the problem's prior; it stays 1 unless a rule chooses it."""

    def __init__(self, problem: Problem, adjoint: Adjoint | None = None):
        if problem.loss.has_corner:
            raise ValueError(
                "loss='absolute' goes neither with a sparse Jacobian nor with a rule for alpha. "
                "Use loss='huber'."
            )
        self.problem, self.jacobians, self.alpha = problem, Jacobians(problem, adjoint), 1.0
        self.objective, self.theta = self.jacobians.objective, problem.start
        self.values, self.damping = self.objective.values(self.theta), 0.0
        if not np.isfinite(self.cost(self.theta, self.values)):
            problem.check_start()

    def cost(self, theta: Array, values: Array) -> float:
        penalty = np.sum(self.problem.penalty(self.problem.space.to_params(theta)))
        return float(
            np.nan_to_num(
                self.objective.cost(values)[0] + self.alpha * penalty, nan=np.inf, posinf=np.inf
            )
        )

    def linearise(self) -> LargeModel:
        prior, theta, values = self.problem.prior, self.theta, self.values
        self.matrix = self.jacobians(theta, values)
        self.linearised = theta, values, self.matrix
        local = self.objective.working_residuals(values, self.objective.cost(values), np.ones(1))
        rows, offset = sparse.csr_array((0, len(theta))), np.empty(0)
        if prior is not None:
            rows, offset = (
                self.jacobians.of_prior(prior, theta),
                prior.residual(self.problem.space.to_params(theta))[:, 0],
            )
        root = None if local.root is None else local.root[0]
        return LargeModel(
            self.matrix, local.residual[0], root, rows, offset, self.problem.model.n_jobs
        )

    def _advance(self, model: LargeModel, enough: float, reduction: float) -> tuple[float, bool]:
        """What the step promises, and whether it was taken. Below `enough` it is not."""
        objective, cost = self.objective, self.cost(self.theta, self.values)
        low, high = (objective.lower - self.theta)[:, 0], (objective.upper - self.theta)[:, 0]
        step = model.step(self.alpha, low, high, self.damping, reduction)
        if (promise := model.gain(step, self.alpha)) <= enough:
            # A rough solve, or damping, may hide a gain.
            if self.damping or reduction > 0.02:
                step, self.damping = model.step(self.alpha, low, high, 0.0, 0.01), 0.0
            if (promise := model.gain(step, self.alpha)) <= enough and promise >= 0:
                return promise, False
        for trial in range(_MOST_TRIALS):
            theta = np.clip(self.theta + step[:, None], objective.lower, objective.upper)
            theta = np.where(
                step[:, None] == low[:, None],
                objective.lower,
                np.where(step[:, None] == high[:, None], objective.upper, theta),
            )
            if (gain := model.gain(step, self.alpha)) > 0:
                values = objective.values(theta)
                ratio = (cost - self.cost(theta, values)) / gain
                if ratio > 0.1:
                    self.theta, self.values = theta, values
                    if ratio > 0.6 and not trial:
                        self.damping = self.damping / 10 * (self.damping > 1e-7)
                    return abs(promise), True
            # Shortening a step is free, and damping needs another solve.
            if trial % 2 == 0:
                step = step / 2.5
            else:
                self.damping = max(20 * self.damping, 1e-3)
                step = model.step(self.alpha, low, high, self.damping, reduction)
        return abs(promise), False

    def _scaled(self) -> Problem:
        prior = self.problem.prior
        return (
            replace(self.problem, prior=prior.with_alpha(self.alpha))
            if prior is not None and prior.rule
            else self.problem
        )

    def run(self, settings: Settings) -> NonlinearFit:
        problem, count = self.problem, self.objective.n_data
        occam = Occam(problem) if problem.prior is not None and problem.prior.rule else None
        solution, choosing, last_promise = (
            Solution.at(self.theta, np.zeros(1), Status.MAX_ITER),
            occam is not None,
            np.inf,
        )
        solution.record(self.theta, self.cost(self.theta, self.values))
        changes, metric = list[float](), np.zeros(len(self.theta))
        while True:
            model, n_iter = self.linearise(), len(solution.history) - 1
            # Damping remembers how strong each parameter was, so that none runs off as it fades.
            metric = model.metric = np.maximum(model.own, 0.9 * metric)
            if not n_iter:
                problem.jac_error = self.jacobians.check(*self.linearised)
            if n_iter >= settings.max_iter:
                break
            # In a large problem a choice costs far more than a step, so it waits for the steps to
            # settle.
            waits = len(self.theta) > _MOST_WITH_COVARIANCE and last_promise > 1e-2 * np.sum(
                model.residual**2
            )
            if choosing and occam is not None and not (waits and occam.arrived):
                choosing = self._choose(occam, model, changes, last_promise)
            size = float(model.residual @ model.residual) + self.alpha * float(
                model.offset @ model.offset
            )
            noise = self.objective.precision * np.linalg.norm(self.values)
            floor = 100 * noise * (noise + np.sqrt(size)) + problem.jac_error**2 * size
            # Far from the end, a rough step does as well as an exact one.
            reduction = (
                0.1
                if last_promise > 1e-3 * size and occam is None and problem.jac is not None
                else 0.01
            )
            before, enough = last_promise, settings.tol**2 * size + floor
            last_promise, moved = self._advance(model, enough, reduction)
            if moved:
                solution.record(self.theta, self.cost(self.theta, self.values))
                follow(settings.progress, self._scaled())
                settings.progress.step(self.objective, self.theta, solution.history[-1])
                # Steps shrink by a steady ratio, which may show that the next is not worth its
                # Jacobian.
                last = (
                    reduction < 0.1 and last_promise**2 / before <= enough and before < 1e-3 * size
                )
                if last and not (choosing or self.damping or is_small(problem)):
                    solution.status[0], n_iter = Status.CONVERGED, n_iter + 1
                    break
            elif not choosing or (occam is not None and occam.arrived and abs(changes[-1]) < 1e-3):
                slight = max(1e-3 / count, settings.tol**2) * size + 4 * floor
                solution.status[0] = Status.CONVERGED if last_promise <= slight else Status.STALLED
                break
        solution.theta, solution.cost[0], solution.n_iter[0] = (
            self.theta,
            self.cost(self.theta, self.values),
            max(n_iter, 1),
        )
        problem.jac_error = max(problem.jac_error, self.jacobians.check(*self.linearised))
        result = NonlinearFit(self._scaled(), solution)
        if occam is not None:
            result.notices, result.fitted["alpha_"] = list(occam.notices), self.alpha
        result.errors = self._errors(result, model)
        return result

    def _choose(
        self, occam: Occam, model: LargeModel, changes: list[float], last_promise: float
    ) -> bool:
        """Set alpha, and say whether it may change again."""
        occam.gave_up |= len(changes) >= _MOST_CHOICES
        change = float(np.log(occam.choose(model, self.theta) / self.alpha))
        changes.append(change)
        swings = sum(a * b < 0 for a, b in itertools.pairwise(changes[3:]))
        # An alpha that swings to and fro is brought to rest between its ends.
        self.alpha *= np.exp(change / (1 + max(swings - 1, 0)))
        exact = (
            occam.problem.prior is not None
            and occam.problem.prior.rule == "discrepancy"
            and not occam.notices
        )
        close = last_promise < (1e-4 if exact else 1e-2) * float(model.residual @ model.residual)
        settled = occam.arrived and close and abs(change) < (0.005 if exact else 0.2) * (1 + swings)
        return not settled and len(changes) < 2 * _MOST_CHOICES

    def _errors(self, result: NonlinearFit, model: LargeModel) -> Uncertainty:
        """All of them, where a dense matrix is small. Else they come on demand."""
        problem, size = result.problem, len(self.theta)
        dense = isinstance(self.matrix, np.ndarray) and size <= _MOST_WITH_COVARIANCE
        if (dense or is_small(problem)) and size * (self.values.size + size) <= _MOST_DENSE_VALUES:
            columns = np.vstack(
                [to_dense(self.matrix), np.sqrt(self.alpha) * model.rows.toarray()]
            ).T[:, None]
            objective = replace(problem.objective(), jacobian=lambda theta, sets: columns.copy())
            if problem.jac is None:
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
        # Least absolute deviations would be dear here, so least squares finds the loss its scale.
        first = LargeFit(replace(problem, loss=SQUARED, loss_scale=1.0), adjoint).run(
            replace(settings, tol=1e-2)
        )
        start = problem.space.to_params(first.solution.theta)[:, 0]
        objective = replace(problem, prior=None).objective()
        scale = float(robust_scale(objective, first.solution.theta, n_exact=0)[0, 0])
        problem = replace(problem, space=replace(problem.space, start=start), loss_scale=scale)
    return LargeFit(problem, adjoint).run(settings)
