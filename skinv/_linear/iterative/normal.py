"""Solving (A.T A + a sparse matrix) x = right again and again, as convex methods must."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from skinv._core.typing import EPS, Array
from skinv._linear.direct.fourier import obstacle_to_fft
from skinv._linear.direct.modes import CosineModes, FourierModes, modes_of
from skinv._linear.problem.conjugate import Product, conjugate_solve
from skinv._linear.problem.matrices import to_dense
from skinv._linear.problem.problem import LinearProblem
from skinv.operators._convolution import Convolution

# A 32 x 32 image is still factorised. Beyond that, the many factorisations of a fit take too long.
_MOST_FOR_CHOLESKY = 1100
# The largest dense copy of a sparse kernel or an operator: 40 MB.
_MOST_DENSE_VALUES = 5_000_000
# The outer method corrects what a solve leaves, so conjugate gradients may stop this early.
_ROUGH_REDUCTION = 0.3
_ROUGH_STEPS = 20


class NormalEquations:
    """Small problems are factorised; large ones are solved roughly, by products alone."""

    def __init__(self, matrix: Any, factorise: bool = True, problem: LinearProblem | None = None):
        self.problem = problem
        self.matrix = matrix
        self.transpose = matrix.T
        rows, self.size = self.matrix.shape
        dense = isinstance(self.matrix, np.ndarray) or rows * self.size <= _MOST_DENSE_VALUES
        self.gram: Array | None = None
        if factorise and dense and self.size <= _MOST_FOR_CHOLESKY:
            whole = to_dense(matrix)
            self.gram = whole.T @ whole

    def apply(self, x: Array) -> Array:
        """A.T A x."""
        return self.transpose @ (self.matrix @ x) if self.gram is None else self.gram @ x

    @cached_property
    def level(self) -> float:
        """The mean of the diagonal of A.T A."""
        if self.gram is not None:
            return float(np.trace(self.gram)) / self.size or 1.0
        # Hutchinson's estimate of the trace, from one probe.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], self.size)
        return float(signs @ self.apply(signs)) / self.size or 1.0

    @cached_property
    def _modes(self) -> tuple[FourierModes | CosineModes, Array] | None:
        """For a large blur: its Fourier or cosine modes, and roughly A.T A on each."""
        problem = self.problem
        if self.gram is not None or not problem or not isinstance(problem.source, Convolution):
            return None
        if problem.regulariser.shape != problem.source.model_shape:
            return None
        modes = modes_of(problem.source)
        mean = np.sum(modes.counts * modes.squares) / self.size
        weight = problem.uniform_factor or np.sqrt(self.level / mean)
        return modes, modes.squares * weight**2

    def on_grid(self, added: Any, coupling: float, ridge: float) -> Product:
        """A rough solver for A.T A + added, where `added` is near coupling * L.T L + ridge * I.

        For a blur with a named penalty, a fast transform nearly diagonalises that matrix.
        """
        problem = self.problem
        if not problem or not self._modes:
            return self.solver(added, _ROUGH_REDUCTION, _ROUGH_STEPS)
        regulariser = problem.regulariser
        order = regulariser.order
        if order is None or regulariser.cov is not None or regulariser.spacing is not None:
            return self.solver(added, _ROUGH_REDUCTION, _ROUGH_STEPS)
        modes, squares = self._modes
        penalty = modes.penalty(order) if order else 1
        total = squares + coupling * penalty + ridge
        inverse = 1 / np.maximum(total, 1e-12 * total.max())

        def precondition(x: Array) -> Array:
            return modes.back(modes.of(x) * inverse)

        if not problem.fit_intercept and not obstacle_to_fft(problem) and modes.is_exact(order):
            return precondition
        return lambda right: conjugate_solve(
            lambda x: self.apply(x) + added @ x, right, precondition, _ROUGH_REDUCTION, _ROUGH_STEPS
        )[0]

    def solver(
        self,
        added: Any,
        reduction: float,
        max_steps: int,
        scale: Array | float = 1.0,
        own: Array | None = None,
    ) -> Callable[[Array], Array]:
        """A solver for `scale * A.T A * scale + added`, where `own` is the diagonal of A.T A.

        Without a factorisation it is conjugate gradients with Jacobi's preconditioner, which stop
        when the residual has fallen by `reduction`.
        """
        if self.gram is None:
            gram_diagonal = self.level if own is None else own
            diagonal = gram_diagonal * scale**2 + added.diagonal()
            return lambda right: conjugate_solve(
                lambda x: scale * self.apply(scale * x) + added @ x,
                right,
                lambda residual: residual / diagonal,
                reduction,
                max_steps,
            )[0]
        dense_added = added.toarray() if sparse.issparse(added) else added
        whole = self.gram * np.outer(scale, scale) + dense_added
        # Raising the diagonal by its rounding error lets a singular matrix be factorised.
        whole.flat[:: self.size + 1] *= 1 + 10 * self.size * EPS
        whole.flat[:: self.size + 1] += 1e-300
        factor = linalg.cho_factor(whole, check_finite=False)[0]
        return lambda right: linalg.lapack.dpotrs(factor, right)[0]
