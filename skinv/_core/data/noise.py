"""The noise of one data set, in the form that standardises its values."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy import linalg, special

from skinv._core.arguments import check_fits_in_memory
from skinv._core.typing import Array

# Rows of places among the kept values, and the Cholesky factor of the covariance of each such row.
Block = tuple[Array, Array]
# Rare enough that a batch of many sound fits stays quiet.
_CHANCE = 1e-6
# With many data even a trifle is significant, so the errors must also be 40% too small.
_FAR_RATIO = 2.0


@dataclass
class Noise:
    """Describes flat real data. Apart from `keep`, arrays have entries for the kept values only.

    Correlated noise has `blocks` in place of `weight` and `std`. Responses that share a covariance
    of the rows share a block, so the cost is linear in their number.
    """

    known: bool
    keep: Array | None = None
    weight: Array | None = None
    std: Array | None = None
    blocks: list[Block] | None = None

    def to_state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        state = dict(state)
        # State version 1 has one factor for all values.
        if (factor := state.pop("cholesky", None)) is not None:
            state["blocks"] = [(np.arange(len(factor))[None], factor)]
        return cls(**state)

    @property
    def is_correlated(self) -> bool:
        return self.blocks is not None

    @property
    def is_uniform(self) -> bool:
        return (
            self.blocks is None and self.weight is None and (self.std is None or not self.std.ndim)
        )

    @property
    def repeats(self) -> float:
        """Weights may stand for repeats, which raise the misfit of a sound fit by this factor."""
        return 1.0 if self.weight is None else max(float(self.weight.mean()), 1.0)

    def _by_block(self, values: Array, apply: Callable[[Array, Array], Array]) -> Array:
        """`apply` takes a factor, and vectors as columns."""
        assert self.blocks is not None
        out = np.empty(values.shape)
        for places, factor in self.blocks:
            part = values[..., places]
            out[..., places] = apply(factor, part.reshape(-1, len(factor)).T).T.reshape(part.shape)
        return out

    def marginal_std(self) -> Array:
        """Each value's own standard deviation, or one for all; 1 without sigma."""
        if self.blocks is None:
            return np.ones(()) if self.std is None else self.std
        std = np.empty(sum(places.size for places, _ in self.blocks))
        for places, factor in self.blocks:
            std[places] = np.linalg.norm(factor, axis=1)
        return std

    def covariance(self) -> Array:
        """Of all kept values, if they are correlated."""
        size = len(self.marginal_std())
        check_fits_in_memory("The covariance of all values", (size, size), "Pass errors by point.")
        return self._by_block(np.eye(size), lambda factor, columns: factor @ (factor.T @ columns))

    def log_determinant(self, count: int) -> float:
        """Of the covariance of the `count` kept values, weights and all."""
        if self.blocks is not None:
            return sum(2 * len(rows) * np.log(root.diagonal()).sum() for rows, root in self.blocks)
        if self.factor is None:
            return 0.0
        return -2 * np.log(np.broadcast_to(self.factor, count)).sum()

    def select(self, values: Array) -> Array:
        return values if self.keep is None else values.take(self.keep, axis=-1)

    @cached_property
    def factor(self) -> Array | None:
        """What independent values are multiplied by to have unit variance."""
        root = None if self.weight is None else np.sqrt(self.weight)
        if self.std is None:
            return root
        return 1 / self.std if root is None else root / self.std

    def whiten(self, values: Array) -> Array:
        """Map values along the last axis so that their squares sum to chi-square."""
        values = self.select(values)
        if self.blocks is not None:
            return self._by_block(values, _solve_lower)
        return values if self.factor is None else values * self.factor

    def whiten_adjoint(self, white: Array, size: int) -> Array:
        """The transpose of `whiten`, for one vector of flat data of this size."""
        if self.blocks is not None:
            white = self._by_block(white, partial(_solve_lower, trans="T"))
        elif self.factor is not None:
            white = white * self.factor
        if self.keep is None:
            return white
        flat = np.zeros(size)
        flat[self.keep] = white
        return flat

    def colour(self, white: Array) -> Array:
        """The inverse of `whiten`, for the kept values."""
        if self.blocks is not None:
            return self._by_block(white, np.matmul)
        return white if self.factor is None else white / self.factor

    def restricted(self, wanted: Array) -> "Noise | None":
        """The noise of those flat values that are wanted; None if none of them counts."""
        among = self.select(wanted)
        if not among.any():
            return None
        keep = np.flatnonzero(among) if self.keep is None else self.keep[among]
        weight, std = (v if v is None or not v.ndim else v[among] for v in (self.weight, self.std))
        if self.blocks is None:
            return Noise(self.known, keep, weight, std)
        new_place = np.cumsum(among) - 1
        blocks = []
        for places, factor in self.blocks:
            for inside in np.unique(among[places], axis=0):
                if inside.any():
                    alike = places[(among[places] == inside).all(axis=1)]
                    rows = factor[inside]
                    blocks.append((new_place[alike[:, inside]], np.linalg.cholesky(rows @ rows.T)))
        return Noise(self.known, keep, blocks=blocks)


_solve_lower = partial(linalg.solve_triangular, lower=True, check_finite=False)


def is_beyond_noise(misfit: Array, dof: Array) -> Array:
    """The chi-square test of whether a known sigma can explain each misfit."""
    beyond = (misfit > _FAR_RATIO * dof) & (dof > 0)
    if beyond.any():
        beyond &= special.chdtrc(dof, np.where(beyond, misfit, 0)) < _CHANCE
    return beyond
