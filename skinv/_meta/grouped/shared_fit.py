"""One fit of all groups, some of whose parameters are shared.

The outer fit moves the shared parameters, and each of its trials refits the groups' own. A
*version* of the table is one set of values for it: the data, or a bootstrap resample.
"""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from skinv._core.losses import SQUARED
from skinv._core.many.protocol import Errors, Fits
from skinv._core.typing import Array
from skinv._linear.problem.matrices import to_dense
from skinv._nonlinear.local.fitting import fit, fit_pilot
from skinv._nonlinear.local.solution import Settings, Solution
from skinv._nonlinear.many.describing import describe_fits
from skinv._nonlinear.problem.objective import Objective, cost_of_rounding
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.likelihood import deviance_of
from skinv._nonlinear.results.noise_check import NoiseDoubt, rivals_of_white
from skinv._nonlinear.starts.surrogate import as_squares
from skinv._nonlinear.starts.twins import all_twins

from .problem import GroupedProblem
from .shared_errors import BlockInverse, assess_shared
from .shared_noise import SharedNoise, own_factors
from .shared_objective import INNER_TOL, GroupBlock, SharedObjective, fit_own, joined

# Each round of restarts, and each exchange of parameters, costs a fit of all groups.
_MOST_ROUNDS = 3
_MOST_EXCHANGES = 12
_MOST_REFERENCES = 10
# A smaller relative fall of the cost may be the same minimum, reached more closely.
_RESTART_GAIN = 1e-3
_EXCHANGE_GAIN = 0.01


def _counted_once(example: Problem, shared: Array, n_groups: int) -> Problem:
    """Each group carries its share of a prior on the shared parameters."""
    if example.prior is None:
        return example
    matrix = to_dense(example.prior.matrix)
    own = example.space.free[~shared]
    share = np.where(matrix[:, own].any(axis=1), 1, n_groups**-0.5)
    prior = example.prior._replace(
        matrix=matrix * share[:, None], vector=example.prior.vector * share
    )
    return replace(example, prior=prior)


class SharedFit:
    """Fits the `chosen` groups together. `shared` marks entries of theta.

    `y` and `counts` have a row for each version. A start has a column for each group.
    """

    def __init__(
        self,
        settings: Settings,
        table: GroupedProblem,
        shared: Array,
        chosen: Array,
        y: Array | None = None,
        counts: Array | None = None,
    ):
        if table.example.prior is not None:
            table = replace(table, example=_counted_once(table.example, shared, len(chosen)))
        self.problem = table.example
        self.shared = shared
        self.n_groups = table.groups.count
        # Groups of like length form a bucket, and `members` has the groups of each.
        self.members = [chosen[places] for places in table.groups.buckets(chosen)]
        self.buckets = [table.bucket(groups, y, counts) for groups in self.members]
        self.versions = len(self.buckets[0].flat) // len(self.members[0])
        # The outer fit cannot be more accurate than the inner ones.
        tol = max(settings.tol, INNER_TOL)
        self.settings = replace(settings, full_hessian=False, tol=tol)
        self._noise: SharedNoise | None = None

    def _outer(self, start: Array) -> SharedObjective:
        """The problem in the shared parameters, with the groups at this start."""
        blocks = [
            GroupBlock.at(
                bucket.objective(), np.repeat(start[:, None, groups], self.versions, axis=1)
            )
            for bucket, groups in zip(self.buckets, self.members)
        ]
        return SharedObjective.of(blocks, self.shared)

    def _restart_groups(self, outer: SharedObjective, theta: Array, starts: list[Array]) -> bool:
        """Let groups that are stuck at a local minimum take another start. Say whether any did."""
        improved = False
        for block, groups, (problems, whole) in zip(outer.blocks, self.members, outer.refit(theta)):
            cost = problems.energy(whole)
            typical = np.median(whole, axis=1, keepdims=True)
            for start in (typical, *(other[:, groups] for other in starts)):
                found = fit_own(problems, np.where(self.shared[:, None], whole, start), self.shared)
                margin = _RESTART_GAIN * np.abs(found.cost) + cost_of_rounding(outer)
                better = found.cost < cost - margin
                whole = np.where(better, found.theta, whole)
                cost = np.where(better, found.cost, cost)
                improved |= bool(better.any())
            block.anchor[:, 0] = block.latest[:, 0] = whole
        return improved

    def _minimise(self, outer: SharedObjective, theta: Array, starts: list[Array]) -> Solution:
        """Fit the shared parameters. With `starts`, do so again while restarts help some group."""
        if not starts:
            return fit(outer, theta, self.settings, persist=False)
        self._restart_groups(outer, theta, starts)
        solution = fit(outer, theta, self.settings, persist=False)
        for _ in range(_MOST_ROUNDS - 1):
            if not self._restart_groups(outer, solution.theta, starts):
                break
            solution = fit(outer, solution.theta, self.settings, persist=False)
        return solution

    def _typical(self, start: Array) -> Array:
        """The median over the groups of each shared parameter, as a column."""
        return np.median(start[self.shared][:, np.concatenate(self.members)], axis=1, keepdims=True)

    def _cost_at(self, start: Array) -> float:
        """By least squares in place of a robust loss, whose scale may not be known yet."""
        loss = self.problem.loss
        outer = replace(self._outer(start), loss=SQUARED if loss.is_robust else loss)
        return float(outer.energy(self._typical(start))[0])

    def _aligned(self, starts: list[Array]) -> list[Array]:
        """The first start, with each group on the twin whose shared values agree with the rest."""
        twins = [starts[0].copy()]
        for bucket, groups in zip(self.buckets, self.members):
            if bucket.problem.model.vectorized and bucket.problem.has_curve:
                squares = as_squares(bucket.problem, bucket.objective())
                with bucket.problem.model.exploring(self.problem.space.start, 0):
                    found = all_twins(squares, starts[0][:, groups])
                twins += [starts[0].copy() for _ in found[len(twins) - 1 :]]
                for whole, twin in zip(twins[1:], found):
                    whole[:, groups] = twin
        groups = np.concatenate(self.members)
        values = np.array(twins)[:, self.shared][..., groups]
        scale = np.median(np.abs(values), axis=(0, 2))[:, None] + 1e-300
        # The twins of a few groups are tried as the values that all share.
        references = np.hstack(list(values[..., :: len(groups) // _MOST_REFERENCES + 1])).T
        distances = [
            np.fmin(np.abs(values - r[:, None]) / scale, 1).sum(axis=1) for r in references
        ]
        nearest = min(distances, key=lambda distance: distance.min(axis=0).sum()).argmin(axis=0)
        if not nearest.any():
            return starts
        aligned = starts[0].copy()
        aligned[:, groups] = np.array(twins)[nearest, :, groups].T
        return [aligned, *starts]

    def _best_exchange(self, starts: list[Array]) -> list[Array]:
        """The starts, with a shared and an own parameter exchanged if that fits better.

        The two rates of a double exponential can change places in a single fit, but no longer
        once one of them is shared.
        """
        pairs = itertools.product(np.flatnonzero(self.shared), np.flatnonzero(~self.shared))
        orders = [np.arange(len(self.shared))]
        for common, own in itertools.islice(pairs, _MOST_EXCHANGES):
            order = orders[0].copy()
            order[[common, own]] = own, common
            orders.append(order)
        lower, upper = self.problem.space.box
        costs = [self._cost_at(np.clip(starts[0][order], lower, upper)) for order in orders]
        best = int(np.argmin(costs))
        is_better = costs[best] < costs[0] - _EXCHANGE_GAIN * abs(costs[0])
        order = orders[best if is_better else 0]
        return [np.clip(start[order], lower, upper) for start in starts]

    def leverage(self, theta: Array) -> list[Array]:
        """For each bucket, under least squares, at the solution `theta` of all groups."""
        outer = self._outer(theta)
        return BlockInverse(outer, self._typical(theta), outer.weight).leverage_by_block()

    def check_noise(self, theta: Array) -> NoiseDoubt | None:
        """Whether the residuals at the solution `theta` of all groups refute white noise."""
        problems = [bucket.problem for bucket in self.buckets]
        outer = self._outer(theta)
        typical = self._typical(theta)
        if not outer.energy(typical)[0] > 100 * cost_of_rounding(outer):
            return None
        kinds = rivals_of_white(problems[0], among_groups=True)
        weighing, parts, root = SharedNoise(outer, problems).weigh(typical, 0, kinds)
        return NoiseDoubt.of(
            weighing, root, own_factors(weighing, parts, int(np.sum(~self.shared)))
        )

    def run(self, starts: list[Array], errors: Errors) -> Fits:
        """A row for each group of each version. With several `starts`, groups may take any."""
        if len(starts) > 1:
            starts = self._best_exchange(self._aligned(starts))
        outer, solution = self._solve(starts)
        if self.problem.fits_noise and not outer.blocks[0].objective.keeps_noise:
            self._noise = SharedNoise(outer, [bucket.problem for bucket in self.buckets])
            outer, solution = self._noise.fit(solution, self.settings)
        confirmed = [
            bucket.problem.model.confirm(bucket.problem.space.to_params(block.latest[:, 0]))
            for bucket, block in zip(self.buckets, outer.blocks)
        ]
        if not all(confirmed):
            # A model that disagreed with its plain calls now makes only those.
            return self.run(starts, errors)
        outer.refit(solution.theta)
        fits = Fits.failed(self.versions * self.n_groups, len(self.problem.space.names))
        for version in range(self.versions):
            one = np.array([version])
            self._describe(fits, outer.take(one), solution.take(one), version, errors)
        return fits

    def _solve(self, starts: list[Array]) -> tuple[SharedObjective, Solution]:
        """Minimise from the first start, after any pilot fit that the loss needs."""
        outer = self._outer(starts[0])
        theta = self._typical(starts[0]).repeat(self.versions, axis=1)
        if outer.blocks[0].objective.keeps_noise:
            outer = SharedNoise(outer, [b.problem for b in self.buckets]).of_the_data(theta)
        restarts = starts if len(starts) > 1 else []
        if self.problem.loss_scale is None:
            # The scale comes from the residuals, so the groups must first be at their minima.
            if restarts:
                theta = self._minimise(replace(outer, loss=SQUARED), theta, restarts).theta
            theta, outer.scale = fit_pilot(outer, theta, self.settings, persist=False)
        if outer.loss.has_corner and restarts:
            # Restarts need a smooth loss, so least squares chooses among the minima.
            theta = self._minimise(replace(outer, loss=SQUARED), theta, restarts).theta
            restarts = []
        return outer, self._minimise(outer, theta, restarts)

    def _describe(
        self, fits: Fits, outer: SharedObjective, solution: Solution, version: int, errors: Errors
    ) -> None:
        """Fill in the rows of one version of the table."""
        outer = replace(outer, is_settled=True)
        known = self.buckets[0].problem.noise_is_known
        found, whole = None, None
        if errors and solution.cost[0] < np.inf:
            found, whole = assess_shared(outer, solution.theta, known)
        fitted = outer.refit(solution.theta)
        # A group with no parameter of its own need not beat a constant of its own.
        is_sound_as_a_whole = bool(self.shared.all()) and self._beats_a_constant(fitted)
        for number, (problems, theta) in enumerate(fitted):
            own = Solution.at(theta, np.zeros(theta.shape[1]), solution.status[0])
            own.degenerate[:] = solution.degenerate[0]
            # A group's fit on a corner stops at the corner's rounding, which is no failure.
            if not solution.status[0] and not outer.loss.has_corner:
                own.status = outer.blocks[number].status[version]
            if found and self._noise is not None:
                found[number].noise = self._noise.shapes[version][number]
                found[number].root *= np.sqrt(self._noise.inflation[version])
            problem = replace(self.buckets[number].problem, is_pooled=is_sound_as_a_whole)
            some = describe_fits(problem, problems, own, found[number] if found else None, errors)
            if whole is not None:
                # The groups have one noise level, so only the sum of their deviances has a meaning.
                some.error_dof[:] = np.inf if known else whole.dof[0]
                total = self._deviance(outer, solution.theta, whole.misfit)
                some.deviance[:] = total * some.n_used / outer.n_used[0]
            fits.put(version * self.n_groups + self.members[number], some)

    def _beats_a_constant(self, fitted: list[tuple[Objective, Array]]) -> bool:
        """Whether the fit is nearer to the data than the mean of the whole table is."""
        units = [b.problem.unit_values(problems) for b, (problems, _) in zip(self.buckets, fitted)]
        overlap = squares = 0.0
        for unit, (problems, _) in zip(units, fitted):
            weighted = unit if problems.weight is None else unit * problems.weight
            target = problems.target[:, : problems.n_data]
            overlap += np.sum(weighted * target)
            squares += np.sum(weighted * unit + 0 * target)
        gains = [
            problems.misfit(overlap / squares * unit) - problems.misfit(problems.values(theta))
            for unit, (problems, theta) in zip(units, fitted)
        ]
        return bool(np.concatenate(gains).sum() > 0)

    def _deviance(self, outer: SharedObjective, theta: Array, misfit: Array) -> float:
        factors: list[Any] = [block.objective.factor for block in outer.blocks]
        if factors[0] is not None:
            outer = replace(outer, factor=joined(factors, outer.blocks, self.versions)[outer.sets])
        return float(deviance_of(self.buckets[0].problem, outer, theta, misfit)[0])
