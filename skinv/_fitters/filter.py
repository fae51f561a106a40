"""Many data sets through one factorisation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._spectral.filtering import apply_filter
from .._typing import Array

_VALUES_PER_TASK = 2_000_000


@dataclass
class FilterRefit:
    """Fits resampled data with the same factorisation and the same filter."""

    fit: Any

    @property
    def sets_per_task(self) -> int:
        return max(_VALUES_PER_TASK // max(self.fit._stored().sets[0][0].kernel.shape), 1)

    def __call__(self, flat: Array, counts: None) -> tuple[Array, Array, None]:
        fit = self.fit
        problem, solver = fit._stored().sets[0][0], fit._stored().solver_of(0)
        with np.errstate(all="ignore"):
            found = apply_filter(solver, problem.standardise(flat), fit._alpha, fit._rank)
        return problem.mean + found.T, np.ones(len(flat), dtype=bool), None
