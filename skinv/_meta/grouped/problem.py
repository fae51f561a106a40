"""The problems of a long table's groups, padded so that the engine takes them together."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from skinv._core.data.arrays import flatten
from skinv._core.data.labels import Groups
from skinv._core.data.noise import Noise
from skinv._core.data.observations import Data
from skinv._core.data.sigma import NoiseTerms
from skinv._core.typing import Array
from skinv._nonlinear.problem.objective import Objective
from skinv._nonlinear.problem.problem import Problem

from .model import GroupModel, takes_rows_apart


@dataclass
class Bucket:
    """Groups of like length. Its problems run through each version of the table in turn."""

    problem: Problem
    flat: Array
    counts: Array | None
    noise: NoiseTerms
    n_groups: int

    def objective(self, problem: Problem | None = None) -> Objective:
        objective = (problem or self.problem).objective(self.flat, self.counts, self.noise)
        return replace(objective, sets=np.arange(len(self.flat)) % self.n_groups)


@dataclass
class GroupedProblem:
    """`example` is the problem of one group, and `data` the whole table, with independent noise."""

    example: Problem
    data: Data
    groups: Groups

    @cached_property
    def together(self) -> bool:
        """Whether the model can take the rows of many groups in one call."""
        example = self.example
        if example.model.integrates:
            return True
        space = example.space
        others = [other.start for other in space.other_starts()[:3]]
        tried = np.column_stack([space.generic_point(), space.start, *others])
        # A point near the first is likely to be finite too, and differs in every parameter.
        near = np.clip(1.07 * tried[:, :1], space.lower[:, None], space.upper[:, None])
        with np.errstate(all="ignore"), example.model.exploring(space.start, 10):
            return takes_rows_apart(example.model, example.data.X, np.hstack([tried, near]))

    @cached_property
    def _terms(self) -> list[Array | None]:
        """For each value of the flat y: whether it counts, its weight, and its sigma."""
        noise = self.data.noise

        def with_gaps_filled(values: Array | None, filling: float) -> Array | None:
            if values is None:
                return None
            whole = np.full(flatten(self.data.y).size, filling)
            whole[slice(None) if noise.keep is None else noise.keep] = values
            return whole

        return [
            with_gaps_filled(np.ones(1, dtype=bool), False),
            with_gaps_filled(noise.weight, 0.0),
            with_gaps_filled(noise.std, 1.0),
        ]

    def data_of(self, group: int) -> Data:
        """Its rows and masks, for a callable p0."""
        rows = self.groups.rows(group)
        used = np.asarray(self._terms[0])
        keep = np.flatnonzero(used.reshape(len(self.data.y), -1)[rows])
        return Data(self.data.X[rows], self.data.y[rows], Noise(False, keep))

    def places_of(self, rows: Array) -> Array:
        """Where the values of these padded groups are in the flat y."""
        width = flatten(self.data.y[:1]).size
        return (rows[:, :, None] * width + np.arange(width)).reshape(len(rows), -1)

    def in_table_order(self, members: list[Array], by_bucket: list[Array]) -> Array:
        """From a row for each padded group to an entry for each value of the table that counts."""
        flat = np.zeros(flatten(self.data.y).size)
        for chosen, values in zip(members, by_bucket):
            rows, real = self.groups.padded(chosen)
            is_real = real.repeat(values.shape[1] // rows.shape[1], axis=1)
            flat[self.places_of(rows)[is_real]] = values[is_real]
        return self.data.noise.select(flat)

    def bucket(self, chosen: Array, y: Array | None = None, counts: Array | None = None) -> Bucket:
        """`y`, which is flat, and `counts` have a row for each version of the table."""
        data = self.data
        rows, real = self.groups.padded(chosen)
        width = flatten(data.y[:1]).size
        versions = max((len(part) for part in (y, counts) if part is not None), default=1)
        places = self.places_of(rows)

        def gathered(values: Any, where: Array = places) -> Any:
            if values is None:
                return None
            return np.broadcast_to(values[..., where], (versions, *where.shape)).reshape(
                -1, where.shape[1]
            )

        used, weight, std = map(gathered, self._terms)
        used = used & np.tile(real.repeat(width, 1), (versions, 1))
        slots = np.arange(rows.shape[1], dtype=float)
        layout = Data(slots[:, None], data.y[rows[0]], Noise(data.noise.known))
        model = GroupModel(self.example.model, data.X, rows, real, self.together)
        row_of_value = rows.repeat(width, 1)
        return Bucket(
            replace(
                self.example, data=layout, model=model, jac=None, group_rows=(data.X, row_of_value)
            ),
            gathered(flatten(data.y) if y is None else y),
            gathered(counts, row_of_value),
            NoiseTerms(data.noise.known, used, weight, std),
            len(chosen),
        )
