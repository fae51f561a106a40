"""One fit of all groups, some of whose parameters are shared."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from skinv._core.losses import SQUARED
from skinv._core.many.protocol import Errors, Fits
from skinv._core.typing import Array
from skinv._linear.problem.matrices import to_dense
from skinv._nonlinear.local.fitting import fit, fit_pilot
from skinv._nonlinear.local.solution import Solution
from skinv._nonlinear.many.describing import describe_fits
from skinv._nonlinear.many.engine import EngineFitter
from skinv._nonlinear.problem.objective import cost_of_rounding
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.likelihood import deviance_of

from .problem import GroupedProblem
from .shared_errors import BlockInverse, assess_shared
from .shared_objective import GroupBlock, SharedObjective, fit_own, joined

_MOST_RESTARTS, _MOST_WAYS = 3, 13


def _counted_once(example: Problem, shared: Array, n_groups: int) -> Problem:
    """Each group carries its share of a prior on the shared parameters."""
    if example.prior is None:
        return example
    matrix, own = to_dense(example.prior.matrix), example.space.free[~shared]
    share = np.where(matrix[:, own].any(axis=1), 1, n_groups**-0.5)
    prior = example.prior._replace(
        matrix=matrix * share[:, None], vector=example.prior.vector * share
    )
    return replace(example, prior=prior)


class SharedFit:
    """Of the `chosen` groups, in each version of the table. `shared` marks entries of theta."""

    def __init__(
        self,
        engine: EngineFitter,
        table: GroupedProblem,
        shared: Array,
        chosen: Array,
        y: Array | None = None,
        counts: Array | None = None,
    ):
        table = (
            replace(table, example=_counted_once(table.example, shared, len(chosen)))
            if table.example.prior
            else table
        )
        self.engine, self.shared, self.n_groups = engine, shared, table.groups.count
        self.members = [chosen[places] for places in table.groups.buckets(chosen)]
        self.buckets = [table.bucket(groups, y, counts) for groups in self.members]
        self.versions = len(self.buckets[0].flat) // len(self.members[0])
        self.is_robust = engine.problem.loss.is_robust
        self.settings = replace(
            engine.settings, full_hessian=False, tol=max(engine.settings.tol, 1e-8)
        )

    def _outer(self, start: Array) -> SharedObjective:
        blocks = [
            GroupBlock.at(
                bucket.objective(), np.repeat(start[:, None, groups], self.versions, axis=1)
            )
            for bucket, groups in zip(self.buckets, self.members)
        ]
        return SharedObjective.of(blocks, self.shared)

    def _mend(self, outer: SharedObjective, theta: Array, starts: list[Array]) -> bool:
        """Let groups that are stuck at a false minimum take another start. Say whether any did."""
        mended = False
        for block, groups, (problems, whole) in zip(outer.blocks, self.members, outer.refit(theta)):
            cost, typical = problems.energy(whole), np.median(whole, axis=1, keepdims=True)
            for start in (typical, *(other[:, groups] for other in starts)):
                found = fit_own(problems, np.where(self.shared[:, None], whole, start), self.shared)
                better = found.cost < cost - 1e-3 * np.abs(found.cost) - cost_of_rounding(outer)
                whole, cost = (
                    np.where(better, found.theta, whole),
                    np.where(better, found.cost, cost),
                )
                mended |= bool(better.any())
            block.anchor[:, 0] = block.latest[:, 0] = whole
        return mended

    def _descend(self, outer: SharedObjective, theta: Array, starts: list[Array]) -> Solution:
        for restart in range(_MOST_RESTARTS):
            if starts and not self._mend(outer, theta, starts) and restart:
                break
            solution = fit(outer, theta, self.settings, persist=False)
            if not starts:
                break
            theta = solution.theta
        return solution

    def _typical(self, start: Array) -> Array:
        return np.median(start[self.shared][:, np.concatenate(self.members)], axis=1, keepdims=True)

    def _best_way_round(self, starts: list[Array]) -> list[Array]:
        """Two rates that can change places in one group differ once one of them is shared."""
        orders, (lower, upper) = [np.arange(len(self.shared))], self.engine.problem.space.box
        for pair in itertools.product(np.flatnonzero(self.shared), np.flatnonzero(~self.shared)):
            orders.append(orders[0].copy())
            orders[-1][list(pair)] = pair[::-1]
        ways = [
            [np.clip(start[order], lower, upper) for start in starts]
            for order in orders[:_MOST_WAYS]
        ]
        costs = [
            replace(
                self._outer(way[0]), loss=SQUARED if self.is_robust else self.engine.problem.loss
            ).energy(self._typical(way[0]))[0]
            for way in ways
        ]
        best = int(np.argmin(costs))
        return ways[best if costs[best] < costs[0] - 0.01 * abs(costs[0]) else 0]

    def leverage(self, theta: Array) -> list[Array]:
        """For each bucket, under least squares, at the solution `theta` of all groups."""
        outer = self._outer(theta)
        return BlockInverse(outer, self._typical(theta), outer.weight).leverage_by_block()

    def run(self, starts: list[Array], errors: Errors) -> Fits:
        """A row for each group of each version. With several `starts`, groups may take any."""
        if len(starts) > 1:
            starts = self._best_way_round(starts)
        outer, others = self._outer(starts[0]), starts if len(starts) > 1 else []
        theta = self._typical(starts[0]).repeat(self.versions, axis=1)
        if self.engine.problem.loss_scale is None:
            if others:
                theta = self._descend(replace(outer, loss=SQUARED), theta, others).theta
            theta, outer.scale = fit_pilot(outer, theta, self.settings, persist=False)
        if outer.loss.has_corner and others:
            theta, others = self._descend(replace(outer, loss=SQUARED), theta, others).theta, []
        solution = self._descend(outer, theta, others)
        confirmed = [
            bucket.problem.model.confirm(bucket.problem.space.to_params(block.latest[:, 0]))
            for bucket, block in zip(self.buckets, outer.blocks)
        ]
        if not all(confirmed):
            return self.run(starts, errors)
        outer.refit(solution.theta)
        fits = Fits.failed(self.versions * self.n_groups, self.engine.width)
        for version in range(self.versions):
            self._describe(
                fits,
                outer.take(np.array([version])),
                solution.take(np.array([version])),
                version,
                errors,
            )
        return fits

    def _describe(
        self, fits: Fits, outer: SharedObjective, solution: Solution, version: int, errors: Errors
    ) -> None:
        """Fill in the rows of one version of the table."""
        outer = replace(outer, is_settled=True)
        known = self.buckets[0].problem.noise_is_known
        found, whole = None, None
        if errors and solution.cost[0] < np.inf:
            found, whole = assess_shared(outer, solution.theta, known)
        for number, (problems, theta) in enumerate(outer.refit(solution.theta)):
            own = Solution.at(theta, np.zeros(theta.shape[1]), solution.status[0])
            own.degenerate[:] = solution.degenerate[0]
            # A group's fit on a corner stops at the corner's rounding, which is no failure.
            if not solution.status[0] and not outer.loss.has_corner:
                own.status = outer.blocks[number].status[version]
            problem = self.buckets[number].problem
            some = describe_fits(problem, problems, own, found[number] if found else None, errors)
            if whole is not None:
                # The groups have one noise level, so only the sum of their deviances has a meaning.
                some.error_dof[:] = np.inf if known else whole.dof[0]
                total = self._deviance(outer, solution.theta, whole.misfit)
                some.deviance[:] = total * some.n_used / outer.n_used[0]
            fits.put(version * self.n_groups + self.members[number], some)

    def _deviance(self, outer: SharedObjective, theta: Array, misfit: Array) -> float:
        factors: list[Any] = [block.objective.factor for block in outer.blocks]
        if factors[0] is not None:
            outer = replace(outer, factor=joined(factors, outer.blocks, self.versions)[outer.sets])
        return float(deviance_of(self.buckets[0].problem, outer, theta, misfit)[0])
