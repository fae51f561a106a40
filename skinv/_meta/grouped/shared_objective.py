"""Groups with shared parameters, as a problem in those alone: each trial refits the groups.

The engine runs both levels, so time and memory are linear in the number of groups.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from skinv._core.reductions import row_norm
from skinv._core.typing import Array
from skinv._nonlinear.local.differences import best_slopes
from skinv._nonlinear.local.engine import minimise
from skinv._nonlinear.local.local_model import LocalModel
from skinv._nonlinear.local.solution import Settings, Solution
from skinv._nonlinear.problem.objective import Objective

INNER_TOL = 1e-8
# The groups start from their last solution, so they need few steps.
_INNER = Settings(max_iter=60, tol=INNER_TOL, exact=False)
# If the groups' own parameters can mimic a shared one this closely, what is left is rounding.
_ABSORBED = 1e-7
# A parameter is undetermined if it has this part in a direction that the data leave open.
OPEN_SHARE = 1e-4


class Projection(NamedTuple):
    """The linearisation of a block, with what its groups' own parameters can do taken out."""

    columns: Array  # (n_shared, n_groups, size), not weighted
    axes: Array  # (n_own, n_groups, size): orthonormal, weighted
    root: Array  # (n_own, n_own, n_groups), of their covariance with the shared ones held
    follow: Array  # (n_own, n_shared, n_groups): how they fall as the shared ones rise
    undetermined: Array


def project(
    objective: Objective,
    theta: Array,
    values: Array,
    shared: Array,
    root: Array | None,
    hold_bounds: bool,
) -> Projection:
    """Kaufman's variable projection: take the groups' own slopes out of the shared ones.

    `root` weighs the values. With `hold_bounds`, an own parameter on its bound stays there.
    """
    slopes = best_slopes(objective, theta, values)
    count = theta.shape[1]
    common = slopes.columns[shared]
    own = slopes.columns[~shared]
    if shared.all():
        return Projection(
            common,
            own,
            np.empty((0, 0, count)),
            np.empty((0, len(common), count)),
            np.empty((0, count), bool),
        )
    weighted = own if root is None else own * root
    model = LocalModel.build(weighted, 1.0, values, slopes.error[~shared])
    free = model.norm > 0
    if hold_bounds:
        free &= ((theta > objective.lower) & (theta < objective.upper))[~shared]
    factor = model.factor(free)
    inverse = factor.root * model.inverse_length[:, None]
    axes = np.einsum("ijg,igm->jgm", inverse, weighted)
    along = np.einsum("jgm,sgm->jsg", axes, common if root is None else common * root)
    follow = np.einsum("ijg,jsg->isg", inverse, along)
    columns = common - np.einsum("isg,igm->sgm", follow, own)
    columns[row_norm(columns) < _ABSORBED * row_norm(common)] = 0
    undetermined = ~free
    if factor.null is not None:
        undetermined |= np.abs(factor.null).max(axis=1) > OPEN_SHARE
    return Projection(columns, axes, inverse, follow, undetermined)


@dataclass
class GroupBlock:
    """Groups of like length. Theta is of shape (n_free, n_versions of the table, n_groups)."""

    objective: Objective
    anchor: Array  # where the last accepted step led, and so where trials begin
    latest: Array
    status: Array

    @classmethod
    def at(cls, objective: Objective, theta: Array) -> Self:
        return cls(
            objective,
            theta.copy(),
            np.full(theta.shape, np.nan),
            np.zeros(theta.shape[1:], np.int8),
        )

    def problems(self, versions: Array, outer: Objective) -> Objective:
        """A problem for each group of these versions, with the loss and the scale of `outer`."""
        count = self.anchor.shape[2]
        some = self.objective.take((versions[:, None] * count + np.arange(count)).ravel())
        scale = np.broadcast_to(outer.scale, (len(versions), 1)).repeat(count, axis=0)
        if outer.loss.has_corner:
            # Newton steps need the corner rounded, if only a little.
            scale = np.maximum(scale, 1e-11 * np.abs(some.target).mean())
        return replace(some, loss=outer.loss, scale=scale)


def fit_own(
    objective: Objective, theta: Array, shared: Array, settings: Settings = _INNER
) -> Solution:
    """Each problem's own parameters, with the shared ones held. The result has both."""
    sets = np.broadcast_to(np.asarray(objective.sets), theta.shape[1:])

    def curves(own: Array, problems: Array | None) -> Array:
        whole = theta[:, problems]
        whole[~shared] = own
        return objective.curves(whole, sets[problems])

    box: dict[str, Any] = {"lower": objective.lower[~shared], "upper": objective.upper[~shared]}
    inner = replace(
        objective, curves=curves, sets=np.arange(len(sets)), jacobian=None, calculus=None, **box
    )
    found = minimise(inner, theta[~shared], settings)
    whole = theta.copy()
    whole[~shared] = found.theta
    solution = Solution.at(whole, found.cost)
    solution.status = found.status
    return solution


def joined(parts: list[Array], blocks: list[GroupBlock], versions: int) -> Array:
    """From (..., n_problems, size) for each block to (..., n_versions, size): data, then priors."""
    data = [part[..., : block.objective.n_data] for part, block in zip(parts, blocks)]
    priors = [part[..., block.objective.n_data :] for part, block in zip(parts, blocks)]
    pieces = [part.reshape(*part.shape[:-2], versions, -1) for part in data + priors if part.size]
    return np.concatenate(pieces, axis=-1)


def parted(values: Array, blocks: list[GroupBlock]) -> list[Array]:
    """The inverse of `joined`, for the data of one version."""
    shapes = [(block.anchor.shape[2], block.objective.n_data) for block in blocks]
    ends = np.cumsum([rows * size for rows, size in shapes])
    whole = np.broadcast_to(values, (1, ends[-1]))[0]
    return [part.reshape(shape) for part, shape in zip(np.split(whole, ends[:-1]), shapes)]


@dataclass
class SharedObjective(Objective):
    """A problem for each version of the table."""

    blocks: list[GroupBlock] = field(kw_only=True)
    shared: Array = field(kw_only=True)
    is_settled: bool = False  # the groups stay as they were last fitted at this theta

    @classmethod
    def of(cls, blocks: list[GroupBlock], shared: Array) -> Self:
        first = blocks[0].objective
        versions = blocks[0].anchor.shape[1]

        def of_blocks(name: str) -> Any:
            parts = [getattr(block.objective, name) for block in blocks]
            return None if parts[0] is None else joined(parts, blocks, versions)

        responses = [np.tile(np.asarray(b.objective.response), b.anchor.shape[2]) for b in blocks]
        return cls(
            first.curves,
            of_blocks("target"),
            sum(block.objective.n_data * block.anchor.shape[2] for block in blocks),
            first.lower[shared],
            first.upper[shared],
            precision=max(first.precision, 1e-13),
            response=None if first.response is None else np.concatenate(responses),
            weight=of_blocks("weight"),
            counts=of_blocks("counts"),
            loss=first.loss,
            scale=first.scale,
            sets=np.arange(versions),
            jacobian=first.curves,  # Only marks that there is one; see given_columns.
            blocks=blocks,
            shared=shared,
        )

    def n_params(self, theta: Array) -> int:
        groups = sum(block.anchor.shape[2] for block in self.blocks)
        return int(self.shared.sum() + groups * np.sum(~self.shared))

    def refit(self, theta: Array) -> list[tuple[Objective, Array]]:
        """For each block its problems, and all their parameters."""
        versions = np.asarray(self.sets_of(theta))
        found = []
        for block in self.blocks:
            whole = block.latest[:, versions]
            problems = block.problems(versions, self)
            # A version that was last fitted at this theta goes on from there.
            known = (whole[self.shared] == theta[:, :, None]).all(axis=(0, 2))
            whole = np.where(known[:, None], whole, block.anchor[:, versions])
            whole[self.shared] = theta[:, :, None]
            if self.is_settled and known.all():
                found.append((problems, whole.reshape(len(whole), -1)))
                continue
            solution = fit_own(problems, whole.reshape(len(whole), -1), self.shared)
            block.latest[:, versions] = solution.theta.reshape(whole.shape)
            block.status[versions] = solution.status.reshape(whole.shape[1:])
            found.append((problems, solution.theta))
        return found

    def values(self, theta: Array) -> Array:
        parts = [problems.values(whole) for problems, whole in self.refit(theta)]
        return joined(parts, self.blocks, theta.shape[1])

    def given_columns(self, theta: Array) -> Array:
        """The slopes of the shared parameters. The engine asks for them after an accepted step."""
        versions = self.sets_of(theta)
        parts = []
        for block, (problems, whole) in zip(self.blocks, self.refit(theta)):
            block.anchor[:, versions] = block.latest[:, versions]
            values = problems.values(whole)
            local = problems.working_residuals(
                values, problems.cost(values), np.full(len(values), 1e-6)
            )
            parts.append(project(problems, whole, values, self.shared, local.root, True).columns)
        return joined(parts, self.blocks, theta.shape[1])
