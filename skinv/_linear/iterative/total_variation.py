"""Least squares with an L1 penalty, by the alternating direction method of multipliers."""

from typing import Any, Self

import numpy as np
from scipy import sparse

from skinv._core.typing import Array
from skinv._linear.problem.box import Box
from skinv._linear.problem.conjugate import Product

from .normal import NormalEquations

# A test of convergence costs about as much as a step.
_CHECK_EVERY = 10
# Values from 1.5 to 1.8 are usual. On the textbook equations this one saves a tenth of the steps.
_OVER_RELAXATION = 1.7


class VariationSolver:
    """Minimises ||A x - target||^2 + alpha * ||L x||_1, with x in an optional `box`.

    A copy z of L x takes the penalty, and a copy of x takes the box. Each solve starts from the
    last. Rows with the same number in `groups` count by their joint Euclidean length.

    `dual` is the Lagrange multiplier of the constraint z = split @ x, and `rho` is the weight of
    that constraint in the augmented Lagrangian. See Boyd et al. (2011), section 3.
    """

    def __init__(
        self,
        normal: NormalEquations,
        target: Array,
        penalty: Any,
        box: Box | None,
        groups: Array | None = None,
    ):
        self.normal = normal
        self.target = target
        self.box = box
        self.n_terms = penalty.shape[0]
        self.groups = groups
        penalty = sparse.csr_array(penalty)
        # The copy of x is scaled like L x, so that one rho suits both.
        self.unit = float(np.sqrt(np.sum(penalty.data**2) / normal.size)) or 1.0
        copies = [] if box is None else [self.unit * sparse.identity(normal.size)]
        self.split = sparse.csr_array(sparse.vstack([penalty, *copies]))
        self.transpose = sparse.csr_array(self.split.T)
        self.history: list[float] = []
        self.x = np.zeros(normal.size)
        self.z, self.dual = np.zeros((2, self.split.shape[0]))
        self.rho = normal.level / self.unit**2

    def resume(self, other: Self) -> None:
        """Go on from where the solver of a like problem ended."""
        self.x = other.x
        self.z = other.z
        self.dual = other.dual
        self.rho = other.rho

    def _lengths(self, terms: Array) -> Array:
        return np.abs(terms) if self.groups is None else np.sqrt(np.bincount(self.groups, terms**2))

    def share_not_zero(self) -> float:
        """Of the terms of the penalty."""
        return float(np.mean(self._lengths(self.z[: self.n_terms]) > 0))

    def _shrink(self, values: Array, threshold: float) -> Array:
        """The proximal step: soft thresholding of the terms, and clipping of the copy of x."""
        z = values - np.clip(values, -threshold, threshold)
        if self.groups is not None:
            terms = values[: self.n_terms]
            kept = 1 - threshold / np.maximum(self._lengths(terms), threshold + 1e-300)
            z[: self.n_terms] = terms * kept[self.groups]
        if self.box is not None:
            z[self.n_terms :] = self.unit * self.box.clip(values[self.n_terms :] / self.unit)
        return z

    def _residuals(self, image: Array, data_term: Array) -> tuple[float, float]:
        """The relative primal and dual residuals, given split @ x and A.T @ target.

        Each scale has a floor, since L x vanishes for a flat model and the dual for a tiny alpha.
        """
        norm = np.linalg.norm
        normal = self.normal
        primal_scale = max(
            norm(image),
            1e-3 * self.unit * norm(self.x),
            1e-9 * self.unit * norm(data_term) / normal.level,
        )
        penalty_gradient = self.transpose @ self.dual
        dual_scale = max(norm(penalty_gradient), 1e-7 * norm(data_term))
        primal = norm(image - self.z) / (primal_scale or 1)
        dual = norm(data_term - normal.apply(self.x) - penalty_gradient) / (dual_scale or 1)
        return float(primal), float(dual)

    def _x_solver(self, split_gram: sparse.csr_array) -> Product:
        """A solver for the step in x, at the present rho."""
        ridge = self.rho * self.unit**2 if self.box else 0.0
        return self.normal.on_grid(self.rho * split_gram, self.rho, ridge)

    def solve(self, alpha: float, max_iter: int, tol: float) -> bool:
        """Iterate from the last state, and say whether that converged."""
        data_term = self.normal.transpose @ self.target
        split_gram = self.transpose @ self.split
        solve = self._x_solver(split_gram)
        image = self.split @ self.x
        self.history = []
        wait = next_change = _CHECK_EVERY
        for count in range(1, max_iter + 1):
            downhill = data_term - self.normal.apply(self.x)
            misfit = self.target @ self.target - self.x @ (data_term + downhill)
            self.history.append(float(misfit + alpha * self._lengths(image[: self.n_terms]).sum()))

            constraint_term = self.transpose @ (self.rho * (self.z - image) - self.dual)
            self.x = self.x + solve(downhill + constraint_term)
            image = self.split @ self.x
            relaxed = self.z + _OVER_RELAXATION * (image - self.z)
            self.z = self._shrink(relaxed + self.dual / self.rho, alpha / 2 / self.rho)
            self.dual = self.dual + self.rho * (relaxed - self.z)
            if count % _CHECK_EVERY:
                continue

            primal, dual = self._residuals(image, data_term)
            if max(primal, dual) <= tol:
                return True
            # Residual balancing: a larger rho lowers the primal residual and raises the dual one.
            ratio = np.sqrt((primal + 1e-3 * tol) / (dual + 1e-3 * tol))
            if count >= next_change and not 0.5 < ratio < 2:
                self.rho *= float(np.clip(ratio, 0.1, 10))
                solve = self._x_solver(split_gram)
                # Changes grow rarer, since the method converges only under a steady rho.
                wait = int(1.2 * wait)
                next_change = count + wait
        return False
