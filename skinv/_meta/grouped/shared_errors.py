"""The errors of groups with shared parameters, without a matrix over all parameters."""

import numpy as np

from skinv._core.typing import Array
from skinv._nonlinear.local.local_model import LocalModel
from skinv._nonlinear.results.errors import Scatter, Uncertainty, linearised_errors
from skinv._nonlinear.results.inverse import Inverse, matrix_root

from .shared_objective import INNER_TOL, OPEN_SHARE, Projection, SharedObjective, parted, project


def _with_prior_rows(of_data: Array, size: int) -> Array:
    """Padded with ones, which leave the rows of a prior as they are."""
    return np.hstack([of_data, np.ones((len(of_data), size - of_data.shape[1]))])


class BlockInverse(Inverse):
    """By the Schur complement: each group's own parameters are eliminated first.

    It is for one version of the table. Lists have an entry for each block of groups.
    """

    def __init__(self, outer: SharedObjective, theta: Array, information: Array | None = None):
        self._outer = outer
        self._excess = np.ones((1, 1))
        self._parts: list[Projection] = []
        weighted = []
        by_block = parted(np.ones((1, 1)) if information is None else information, outer.blocks)
        for (problems, whole), own in zip(outer.refit(theta), by_block):
            root = np.sqrt(_with_prior_rows(own, problems.target.shape[1]))
            part = project(problems, whole, problems.values(whole), outer.shared, root, False)
            self._parts.append(part)
            weighted.append(part.columns * root)

        columns = np.hstack([part.reshape(len(theta), -1) for part in weighted])[:, None]
        # The shared slopes are as accurate as the groups' own fits.
        model = LocalModel.build(columns, 1.0, columns[0], np.full(theta.shape, INNER_TOL))
        factor = model.factor(model.norm > 0)
        self._root = factor.root[:, :, 0] * model.inverse_length
        self._is_open = model.norm[:, 0] == 0
        if factor.null is not None:
            self._is_open |= np.abs(factor.null[:, :, 0]).max(axis=1) > OPEN_SHARE
        # Orthonormal directions in the data along which the shared parameters act.
        self._shared_axes = [np.einsum("st,sgm->tgm", self._root, part) for part in weighted]

    @property
    def shared_root(self) -> Array:
        """The change of the shared parameters along each of their axes, as for one problem."""
        return self._root[:, :, None]

    def axes_by_block(self) -> list[Array]:
        """Orthonormal directions in the data: first each group's own, and then the shared ones."""
        return [
            np.concatenate([part.axes, axes]) for part, axes in zip(self._parts, self._shared_axes)
        ]

    def leverage_by_block(self) -> list[Array]:
        return [
            (axes**2).sum(axis=0)[:, : block.objective.n_data]
            for axes, block in zip(self.axes_by_block(), self._outer.blocks)
        ]

    def leverage(self) -> Array:
        return np.concatenate([part.ravel() for part in self.leverage_by_block()])[None]

    def sandwich(self, excess: Array) -> None:
        self._excess = excess

    def roots(self) -> list[Array]:
        """Of the covariance of each group's theta, the shared part too."""
        variances = [
            _with_prior_rows(excess, axes.shape[2])
            for excess, axes in zip(parted(self._excess, self._outer.blocks), self._shared_axes)
        ]
        of_shared = sum(
            np.einsum("igm,jgm->ij", axes * variance, axes)
            for axes, variance in zip(self._shared_axes, variances)
        )
        return [
            self._group_roots(part, axes, variance, np.asarray(of_shared))
            for part, axes, variance in zip(self._parts, self._shared_axes, variances)
        ]

    def _group_roots(
        self, part: Projection, shared_axes: Array, variance: Array, of_shared: Array
    ) -> Array:
        """Noise moves a group along its own axes, and all groups along the shared ones."""
        shared = self._outer.shared
        n_own = len(part.axes)
        axes = np.concatenate([part.axes, shared_axes])
        noise = np.einsum("igm,jgm->gij", axes * variance, axes)
        noise[:, n_own:, n_own:] = of_shared
        # From the noise along each axis to the parameters.
        effect = np.zeros((len(noise), len(shared), len(shared)))
        through_shared = -np.einsum("isg,st->itg", part.follow, self._root)
        effect[:, ~shared] = np.concatenate([part.root, through_shared], axis=1).transpose(2, 0, 1)
        effect[:, shared, n_own:] = self._root
        return (effect @ matrix_root(noise)).transpose(1, 2, 0)

    def undetermined(self) -> list[Array]:
        """A group's own parameter is also undetermined if it follows a shared one that is."""
        shared = self._outer.shared
        found = []
        for part in self._parts:
            flags = np.empty((len(shared), part.columns.shape[1]), dtype=bool)
            flags[shared] = self._is_open[:, None]
            flags[~shared] = part.undetermined | (part.follow[:, self._is_open] != 0).any(axis=1)
            found.append(flags)
        return found


def assess_shared(
    outer: SharedObjective, theta: Array, noise_is_known: bool
) -> tuple[list[Uncertainty], Scatter]:
    """The errors of each block's groups, and the scatter of the whole table."""
    inverse, whole = linearised_errors(
        outer,
        outer.values(theta),
        outer.n_params(theta),
        noise_is_known,
        lambda information: BlockInverse(outer, theta, information),
    )
    found = []
    for (problems, own), root, undetermined, leverage in zip(
        outer.refit(theta), inverse.roots(), inverse.undetermined(), inverse.leverage_by_block()
    ):
        count = own.shape[1]
        levels = whole.response_levels
        found.append(
            Uncertainty(
                root=root,
                null=np.empty((len(own), 0, count)),
                undetermined=undetermined,
                resolution=np.empty((len(own), 0, count)),
                misfit=problems.misfit(problems.values(own)),
                dof=problems.n_used - leverage.sum(axis=1),
                dispersion=whole.dispersion.repeat(count),
                noise_level=whole.noise_level.repeat(count),
                response_levels=None if levels is None else levels.repeat(count, axis=0),
            )
        )
    return found, whole
