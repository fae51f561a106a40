"""Least squares with an L1 penalty, by the alternating direction method of multipliers."""

from typing import Any

import numpy as np
from scipy import sparse

from skinv._core.typing import Array
from skinv._linear.problem.box import Box

from .normal import NormalEquations

_CHECK_EVERY, _OVER_RELAXATION = 10, 1.7


class VariationSolver:
    """Minimises ||A x - target||^2 + alpha * ||L x||_1, with x in an optional `box`.

    A copy z of L x takes the penalty, and a copy of x takes the box. Each solve starts from the
    last. Rows with the same number in `groups` count by their joint Euclidean length.
    """

    def __init__(
        self,
        normal: NormalEquations,
        target: Array,
        penalty: Any,
        box: Box | None,
        groups: Array | None = None,
    ):
        self.normal, self.target, self.box, self.n_terms = normal, target, box, penalty.shape[0]
        self.groups = groups
        penalty = sparse.csr_array(penalty)
        # The copy of x is scaled like L x, so that one coupling suits both.
        self.unit = float(np.sqrt(np.sum(penalty.data**2) / normal.size)) or 1.0
        copies = [] if box is None else [self.unit * sparse.identity(normal.size)]
        self.split = sparse.csr_array(sparse.vstack([penalty, *copies]))
        self.flipped = sparse.csr_array(self.split.T)
        self.x, self.history = np.zeros(normal.size), list[float]()
        self.z, self.force = np.zeros((2, self.split.shape[0]))
        self.coupling = normal.level / self.unit**2

    def _lengths(self, terms: Array) -> Array:
        return np.abs(terms) if self.groups is None else np.sqrt(np.bincount(self.groups, terms**2))

    def _shrink(self, values: Array, threshold: float) -> Array:
        z = values - np.clip(values, -threshold, threshold)
        if self.groups is not None:
            terms = values[: self.n_terms]
            kept = 1 - threshold / np.maximum(self._lengths(terms), threshold + 1e-300)
            z[: self.n_terms] = terms * kept[self.groups]
        if self.box is not None:
            z[self.n_terms :] = self.unit * self.box.clip(values[self.n_terms :] / self.unit)
        return z

    def solve(self, alpha: float, max_iter: int, tol: float) -> bool:
        """Says whether it converged."""
        normal, split, flipped = self.normal, self.split, self.flipped
        pull, coupled, solve = normal.flipped @ self.target, flipped @ split, None
        norm, self.history, wait = np.linalg.norm, [], _CHECK_EVERY
        image, next_change = split @ self.x, _CHECK_EVERY
        for count in range(1, max_iter + 1):
            solve = solve or normal.on_grid(
                self.coupling * coupled,
                self.coupling,
                self.coupling * self.unit**2 * bool(self.box),
            )
            slope = pull - normal.apply(self.x)
            self.history.append(
                float(
                    self.target @ self.target
                    - self.x @ (pull + slope)
                    + alpha * self._lengths(image[: self.n_terms]).sum()
                )
            )
            self.x = self.x + solve(
                slope + flipped @ (self.coupling * (self.z - image) - self.force)
            )
            image, last = split @ self.x, self.z
            relaxed = last + _OVER_RELAXATION * (image - last)
            self.z = self._shrink(relaxed + self.force / self.coupling, alpha / 2 / self.coupling)
            self.force = self.force + self.coupling * (relaxed - self.z)
            if count % _CHECK_EVERY:
                continue
            # How far the copies are apart, and how far the forces are from balance.
            balance = flipped @ self.force
            reach = max(
                norm(image),
                1e-3 * self.unit * norm(self.x),
                1e-9 * self.unit * norm(pull) / normal.level,
            )
            apart = norm(image - self.z) / (reach or 1)
            unbalanced = norm(pull - normal.apply(self.x) - balance) / (
                max(norm(balance), 1e-7 * norm(pull)) or 1
            )
            if max(apart, unbalanced) <= tol:
                return True
            ratio = np.sqrt((apart + 1e-3 * tol) / (unbalanced + 1e-3 * tol))
            # Changes grow rarer, since the method converges only under a steady coupling.
            if count >= next_change and not 0.5 < ratio < 2:
                self.coupling *= float(np.clip(ratio, 0.1, 10))
                solve, wait = None, int(1.2 * wait)
                next_change = count + wait
        return False
