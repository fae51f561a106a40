"""Fitting one kind of noise for groups that share parameters."""

from dataclasses import dataclass, replace

import numpy as np

from skinv._core.data.fitted_noise import NoiseFilter, NoiseShape
from skinv._core.typing import Array
from skinv._nonlinear.local.fitting import fit
from skinv._nonlinear.local.solution import Settings, Solution
from skinv._nonlinear.noise.hypotheses import Linearisation
from skinv._nonlinear.noise.weighing import Weighing
from skinv._nonlinear.problem.objective import Objective
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.noise_fit import MOST_REFITS, variances

from .shared_errors import BlockInverse
from .shared_objective import SharedObjective


def _with_objectives(outer: SharedObjective, objectives: list[Objective]) -> SharedObjective:
    """The groups stay where they are, since the new blocks share those arrays with the old."""
    blocks = [replace(block, objective=new) for block, new in zip(outer.blocks, objectives)]
    return SharedObjective.of(blocks, outer.shared)


def own_factors(weighing: Weighing, parts: list[Linearisation], n_own: int) -> Array:
    """By which uneven noise changes the errors along the groups' own axes, in the upper quartile.

    It is the sandwich formula, under the likeliest noise.
    """
    variances_by_part = [
        part.counts * part.filter(shape).std ** 2 for part, shape in zip(parts, weighing.shapes())
    ]
    mean = sum(map(np.sum, variances_by_part)) / weighing.families[0].n_data[0]
    along = [
        (part.columns[:n_own] ** 2 * v).sum(axis=2) for part, v in zip(parts, variances_by_part)
    ]
    return np.sqrt(np.quantile(np.hstack(along), 0.75, axis=1) / mean)


@dataclass
class SharedNoise:
    """`white` takes the noise as white, and `problems` has the problem of each of its blocks."""

    white: SharedObjective
    problems: list[Problem]

    def __post_init__(self) -> None:
        blocks = self.white.blocks
        plain = _with_objectives(self.white, [block.objective.without_counts() for block in blocks])
        self._plain = replace(plain, is_settled=True)
        width = self.problems[0].data.width
        # For each version of the table: its shapes by block, and what doubt adds to its variances.
        self.shapes = [
            [NoiseShape.white(b.anchor.shape[2], width) for b in blocks] for _ in plain.target
        ]
        self.inflation = np.ones(len(plain.target))

    def weigh(
        self, theta: Array, version: int, kinds: tuple[int, ...]
    ) -> tuple[Weighing, list[Linearisation], Array]:
        """At the shared parameters of one version. The last result is their root along its axes."""
        one = np.array([version])
        plain = self._plain.take(one)
        inverse = BlockInverse(plain, theta[:, one])
        parts = []
        for problem, (groups, whole), axes in zip(
            self.problems, plain.refit(theta[:, one]), inverse.axes_by_block()
        ):
            parts.append(Linearisation.of(problem, groups, groups.values(whole), axes))
        n_own = int(np.sum(~plain.shared))
        weighing = Weighing(parts, kinds, self.problems[0].noise_is_known, n_own)
        return weighing, parts, inverse.shared_root

    def of_the_data(self, theta: Array) -> SharedObjective:
        """As `with_noise_of_the_data`, for resamples whose groups start at the data's solution."""
        weighing, parts, _ = self.weigh(theta, 0, self.problems[0].noise_kinds)
        filtered = []
        for block, part, shape in zip(self.white.blocks, parts, weighing.shapes()):
            of_each_version = np.arange(len(block.objective.target)) % len(shape.kind)
            filtered.append(block.objective.filtered(part.filter(shape).take(of_each_version)))
            # Weighing left the groups at their fits to the data, which are not the resample's.
            block.latest[:] = np.nan
        return _with_objectives(self.white, filtered)

    def fit(self, solution: Solution, settings: Settings) -> tuple[SharedObjective, Solution]:
        """As `fit_noise` does for separate problems. The objective has the fitted noise."""
        outer = self.white
        filters = [
            NoiseFilter.white(*b.objective.target[:, : b.objective.n_data].shape)
            for b in outer.blocks
        ]
        moving = np.flatnonzero(solution.converged).tolist()
        for n_refits in range(MOST_REFITS + 1):
            outer.refit(solution.theta)
            may_move = n_refits < MOST_REFITS
            moving = [k for k in moving if self._update(solution.theta, k, filters, may_move)]
            if not moving:
                break
            filtered = [b.objective.filtered(f) for b, f in zip(self.white.blocks, filters)]
            outer = _with_objectives(self.white, filtered)
            solution = fit(outer, solution.theta, settings, persist=False)
        return outer, solution

    def _update(
        self, theta: Array, version: int, filters: list[NoiseFilter], may_move: bool
    ) -> bool:
        """Weigh the noise of one version, and say whether it got a new filter."""
        weighing, parts, root = self.weigh(theta, version, self.problems[0].noise_kinds)
        averaged = variances(root, weighing.covariance(about=weighing.step))
        ratio = averaged / variances(root, weighing.covariance_under_kind())
        self.inflation[version] = np.nan_to_num(ratio, nan=1.0).max()
        if not may_move or weighing.has_settled(self.shapes[version][0].kind[:1])[0]:
            return False
        self.shapes[version] = weighing.shapes()
        for noise, part, shape in zip(filters, parts, self.shapes[version]):
            count = len(shape.kind)
            noise.put(version * count + np.arange(count), part.filter(shape))
        return True
