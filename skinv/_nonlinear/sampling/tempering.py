"""Cooling a population from the box to the posterior, which finds its mass wherever it is."""

from collections.abc import Callable

import numpy as np

from skinv._core.typing import Array

from .mixture import Mixture

_MOVES_PER_STAGE, _MOST_STAGES = 4, 40


def _next_heat(gap: Array, room: float) -> float:
    """The step in inverse temperature after which half of the population still counts."""
    steps = room * np.geomspace(1, 1e-18, 90)
    weights = np.exp(-steps[:, None] * (gap - gap.min()) / 2)
    return float(
        steps[
            np.append(weights.sum(1) ** 2 / (weights**2).sum(1) > np.isfinite(gap).sum() / 2, True)
            .argmax()
            .clip(max=89)
        ]
    )


def cool_from_box(
    energy: Callable[[Array], Array],
    rng: np.random.Generator,
    box: tuple[Array, Array],
    near: Mixture,
    count: int,
) -> Array | None:
    """Roughly, draws from the posterior. Open sides of the box begin wide about `near` instead."""
    (lower, upper), closed = box, np.isfinite(box[1] - box[0])
    centre, width = near.centres[0, :, None], 10 * np.linalg.norm(near.roots[0], axis=1)[:, None]

    def first_energy(points: Array) -> Array:
        return np.where(closed, 0, 4 * np.log1p(((points - centre) / width) ** 2 / 3)).sum(axis=0)

    theta = np.where(
        closed,
        lower + (upper - lower) * rng.random((len(lower), count)),
        centre + width * rng.standard_t(3, (len(lower), count)),
    )
    first = first_energy(theta)
    gap, heat = energy(theta) - first, 0.0
    for _ in range(_MOST_STAGES * (np.isfinite(gap).sum() > 2 * len(theta) + 4)):
        step = _next_heat(gap, 1 - heat)
        heat, weights = heat + step, np.cumsum(np.exp(-step * (gap - gap.min()) / 2))
        kept = np.searchsorted(weights, (np.arange(count) + rng.random()) / count * weights[-1])
        theta, first, gap = theta[:, kept], first[kept], gap[kept]
        for _ in range(_MOVES_PER_STAGE):
            # Differences within the population have its shape, and whole ones hop between its
            # modes.
            size = np.minimum(10 ** rng.uniform(-1.3, 0.2, count), 1)
            trial = theta + size * (
                theta[:, rng.permutation(count)] - theta[:, rng.permutation(count)]
            )
            trial_first = first_energy(trial)
            trial_gap = energy(trial) - trial_first
            accept = trial_first - first + heat * (trial_gap - gap) < 2 * rng.standard_exponential(
                count
            )
            theta[:, accept], first[accept], gap[accept] = (
                trial[:, accept],
                trial_first[accept],
                trial_gap[accept],
            )
        if heat >= 1 - 1e-12:
            return theta
    return None
