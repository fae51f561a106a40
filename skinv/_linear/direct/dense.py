"""Dense kernels: one factorisation serves every alpha, rule and diagnostic."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from skinv._core.typing import EPS, Array
from skinv._linear.alpha.colouring import along_vectors
from skinv._linear.alpha.noise_models import WHITE
from skinv._linear.alpha.rows import Ceilings, kinds_to_weigh
from skinv._linear.alpha.spectrum import Coloured, Spectrum, filter_factors
from skinv._linear.problem.bases import Basis, diagonal_basis
from skinv._linear.problem.matrices import to_dense
from skinv._linear.problem.problem import LinearProblem

from .standard_form import StandardForm

# The Gram matrix blurs alphas below these shares of its trace: for a model, and for a ranking.
_LEAST_FOR_CHOLESKY, _LEAST_FOR_PATH = 1e-8, 1e-13
_SAMPLED_GAINS = 100
_SMALL, _LEAST_FOR_SKETCH = 100, 400


def _svd(matrix: Array) -> tuple[Array, Array, Array]:
    if not matrix.size:
        return matrix[:, :0], np.empty(0), matrix[:0]
    if min(matrix.shape) >= _LEAST_FOR_SKETCH:
        # An ill-posed kernel often has a low rank, to rounding; random models then span its range.
        random = np.random.default_rng(0).standard_normal((matrix.shape[1], min(matrix.shape) // 4))
        span, triangle = linalg.qr(matrix @ random, mode="economic", check_finite=False)
        if np.abs(np.diag(triangle)[-10:]).max() < 10 * EPS * np.linalg.norm(matrix):
            left, values, right = _svd(span.T @ matrix)
            return span @ left, values, right
    try:
        return linalg.svd(matrix, full_matrices=False, check_finite=False)
    except linalg.LinAlgError:
        return linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


class DenseSolver:
    name = "svd"
    n_iter = 1
    converged = True

    def __init__(self, problem: LinearProblem, basis: Basis | None = None, remedy: str = ""):
        remedy = remedy or "Use solver='krylov', which needs no dense copy."
        self.problem = problem
        self.form = StandardForm(problem, to_dense(problem.matrix, remedy), basis)

    @cached_property
    def standard(self) -> Array:
        return self.form.dense()

    @cached_property
    def svd(self) -> tuple[Array, Array, Array]:
        """Without the singular values that are rounding errors."""
        left, values, right = _svd(self.standard)
        rank = int((values > 2 * np.sqrt(max(self.standard.shape)) * EPS * values[:1]).sum())
        rank = min(rank, self.form.n_data)
        return left[:, :rank], values[:rank], right[:rank]

    @property
    def is_full_rank(self) -> bool:
        return len(self.svd[1]) + self.form.free_data.shape[1] == self.form.matrix.shape[1]

    @cached_property
    def unregularised(self) -> "DenseSolver":
        """For alpha = 0. Where the penalty plays no part, scaling the columns saves digits."""
        lengths = np.linalg.norm(self.form.matrix, axis=0)
        if lengths.all() and len(lengths) <= self.problem.n_data:
            # Powers of two scale without rounding.
            scaled = DenseSolver(self.problem, diagonal_basis(2.0 ** -np.round(np.log2(lengths))))
            if scaled.is_full_rank:
                return scaled
        return self

    @cached_property
    def modes(self) -> Array:
        """The model of each singular vector."""
        return self.form.model(self.svd[2].T)

    @cached_property
    def _unweighted(self) -> Array | None:
        """The squared response of the unweighted kernel to each singular vector.

        None where that is about in proportion to the squared singular values.
        """
        left, values, _ = self.svd
        if self.problem.noise.is_uniform or not len(values):
            return None
        variances = np.sum(self.problem.noise.colour(left.T) ** 2, axis=1)
        if variances.max() < 2 * variances.min():
            return None
        return values**2 * variances / np.median(variances)

    def spectrum(
        self, target: Array, choose: Callable[[Spectrum], float] | None = None
    ) -> Spectrum:
        left, values, _ = self.svd
        projected, ones = self.form.project(target), np.ones(len(values))
        along = left.T @ projected
        outside = np.sum((projected - left @ along) ** 2) * (self.form.n_data > len(values))
        gain = self.form.gain(values, lambda chosen: self.svd[2][chosen].T, _SAMPLED_GAINS)
        known = self.problem.noise.known
        squares = values**2
        spectrum = Spectrum(
            squares, along**2, gain, squares, ones, outside, self.form.n_data, known
        )
        spectrum.unweighted = self._unweighted
        spectrum.kinds = kinds_to_weigh(self.problem)
        if spectrum.kinds == (WHITE,):
            return spectrum
        ceilings = Ceilings(self.problem, target, spectrum.kinds)
        spectrum.ceiling = ceilings.white

        def colours(alpha: float) -> Coloured:
            # Firmly smoothed, so that the level that the noise follows is not the noise's own.
            kept = filter_factors(squares, max(100 * alpha, 1e-6 * squares[0]))
            signal = self.problem.signal(target, projected - left @ (kept * along))
            taken = np.hstack([left, self.form.free_data, self.problem.level])
            return along_vectors(ceilings, spectrum, taken, projected - left @ along, signal)

        return replace(spectrum, colours=colours)

    def filters(self, alpha: float, rank: float = np.inf) -> Array:
        return filter_factors(self.svd[1] ** 2, alpha, rank)

    def filtered(self, targets: Array, filters: Array) -> Array:
        """`filters` has a row for each singular value, and one column or one for each target."""
        left, values, right = self.svd
        along = left.T @ self.form.project(targets)
        return self.form.model(right.T @ (filters / values[:, None] * along), targets)

    def filtered_by(self, target: Array, filters_of: Callable[[Array], Array]) -> Array:
        """For filter factors that are a function of the squared singular values."""
        return self.filtered(target[:, None], filters_of(self.svd[1] ** 2)[:, None])[:, 0]

    def inverse(self, filters: Array) -> Array:
        """The matrix that takes standardised data to the model."""
        left, values, _ = self.svd
        return (
            self.modes * (filters / values)
        ) @ left.T + self.form.free_models @ self.form.free_data.T

    @cached_property
    def _gram(self) -> Array:
        A = self.standard
        return A @ A.T if self._is_wide else A.T @ A

    @property
    def _is_wide(self) -> bool:
        return bool(self.standard.shape[0] <= self.standard.shape[1])

    def share_gram(self, whole: "DenseSolver", rows: Array) -> None:
        """For a fold: where rows are not mixed, its Gram matrix is a part of the whole one's."""
        problem = whole.problem
        mixed = problem.fit_intercept or whole.form.basis.null.size or problem.noise.is_correlated
        if whole._is_wide and not mixed:
            self._gram = whole._gram.compress(rows, axis=0).compress(rows, axis=1)

    def _gram_serves(self, alpha: float, least: float) -> bool:
        """Whether to spare the SVD, which costs ten times as much."""
        if "svd" in vars(self) or min(self.standard.shape) < _SMALL:
            return False
        return bool(alpha > least * np.trace(self._gram))

    def _through_gram(self, targets: Array, solve: Callable[[Array], Array]) -> Array:
        A, projected = self.standard, self.form.project(targets)
        z = A.T @ solve(projected) if self._is_wide else solve(A.T @ projected)
        return self.form.model(z, targets)

    def solve(self, targets: Array, alpha: float) -> Array:
        if alpha == 0:
            return self.unregularised._least_squares(targets)
        if not self._gram_serves(alpha, _LEAST_FOR_CHOLESKY):
            return self.filtered(targets, self.filters(alpha)[:, None])
        shifted = self._gram.copy()
        shifted.flat[:: len(shifted) + 1] += alpha
        factor = linalg.cho_factor(shifted.T, lower=True, overwrite_a=True, check_finite=False)
        A = self.standard.T if self._is_wide else self.standard

        def refined(right: Array) -> Array:
            first = linalg.cho_solve(factor, right, check_finite=False)
            return first + linalg.cho_solve(
                factor, right - A.T @ (A @ first) - alpha * first, check_finite=False
            )

        return self._through_gram(targets, refined)

    def _least_squares(self, targets: Array) -> Array:
        ones = self.filters(0)[:, None]
        x = self.filtered(targets, ones)
        values = self.svd[1]
        if (
            self.is_full_rank
            and values.size
            and values[0] > 100 * values[-1]
            and targets.shape[1] <= 8
        ):
            # Refine on the normal equations, with residuals in the longest floats that there are.
            A = self.form.matrix.astype(np.longdouble)
            for _ in range(2 * (values[0] < 1e11 * values[-1])):
                gradient = (A.T @ (targets - A @ x)).astype(float)
                x += self.modes @ (self.modes.T @ gradient / values[:, None] ** 2)
        return x

    def path(self, target: Array, alphas: Array) -> Array:
        """A column for each alpha, accurate enough to rank them."""
        if not self._gram_serves(alphas.min(), _LEAST_FOR_PATH):
            return self.filtered(target[:, None], np.array([self.filters(a) for a in alphas]).T)
        # In tridiagonal form a shift costs next to nothing, and no eigenvectors are needed.
        size = len(self._gram)
        packed, diagonal, off, scales, _ = lapack.dsytrd(self._gram.T, lower=1, lwork=64 * size)
        reflectors = np.asfortranarray(packed[1:, :-1])

        def rotate(vectors: Array, how: str) -> Array:
            rest = lapack.dormqr("L", how, reflectors, scales, vectors[1:], 64 * size)[0]
            return np.vstack([vectors[:1], rest])

        def solve(right: Array) -> Array:
            rotated = rotate(right, "T")
            return rotate(
                np.hstack([lapack.dgtsv(off, diagonal + a, off, rotated)[3] for a in alphas]), "N"
            )

        return self._through_gram(target[:, None], solve)

    def leave_one_out(self, target: Array, alphas: Array) -> Array:
        """The residual of each row from the fit without it, with a column for each alpha."""
        left, values, _ = self.svd
        dropped = alphas / (values[:, None] ** 2 + alphas)
        projected = self.form.project(target)
        along = left.T @ projected
        residual, slack = left @ (dropped * along[:, None]), left**2 @ dropped
        if self.form.n_data > len(values):
            taken = np.hstack([left, self.form.free_data, self.problem.level])
            residual += (projected - left @ along)[:, None]
            slack += np.maximum(1 - np.sum(taken**2, axis=1, keepdims=True), 0)
        return residual / np.maximum(slack, 1e-150)
