"""Dense kernels: one factorisation serves every alpha, rule and diagnostic."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from skinv._core.typing import EPS, Array
from skinv._linear.alpha.ceilings import Ceilings
from skinv._linear.alpha.colouring import along_vectors, may_be_relative
from skinv._linear.alpha.noise_kinds import kinds_to_weigh
from skinv._linear.alpha.noise_models import RELATIVE, WHITE
from skinv._linear.alpha.posterior import Posterior
from skinv._linear.alpha.spectrum import Coloured, Spectrum, filter_factors
from skinv._linear.problem.bases import Basis, diagonal_basis
from skinv._linear.problem.matrices import to_dense
from skinv._linear.problem.problem import LinearProblem

from .standard_form import StandardForm

# Rounding in the Gram matrix spoils alphas below these shares of its trace. A model needs more
# digits than a path, which serves only to rank alphas.
_LEAST_FOR_CHOLESKY = 1e-8
_LEAST_FOR_PATH = 1e-13
# Below these sizes a plain SVD is so cheap that the Gram matrix and a random sketch save nothing.
_LEAST_FOR_GRAM = 100
_LEAST_FOR_SKETCH = 400
_SAMPLED_GAINS = 100
# Least squares is refined between these condition numbers. Below, it has lost few digits, and
# above, the refinement would not converge.
_REFINED_CONDITIONS = (100, 1e11)
# Refinement has no BLAS to run on, so it is too slow for more data sets than this.
_MOST_REFINED_SETS = 8
# LAPACK's workspace for each row, which lets it use blocked algorithms.
_WORK_PER_ROW = 64
# Beyond this many cells, random draws stand for the directions that the kernel does not see.
_MOST_UNSEEN = 1000
_N_DRAWS = 200


def _svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD, which may leave out singular values that are rounding errors."""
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
    """Filters the SVD of the kernel in standard form, or solves by Cholesky for a given alpha.

    `remedy` is what to tell the user if the kernel is too large to make dense.
    """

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
        """U, s and V.T, without the singular values that are rounding errors."""
        left, values, right = _svd(self.standard)
        rank = int((values > 2 * np.sqrt(max(self.standard.shape)) * EPS * values[:1]).sum())
        rank = min(rank, self.form.n_data)
        return left[:, :rank], values[:rank], right[:rank]

    @property
    def is_full_rank(self) -> bool:
        return len(self.svd[1]) + self.form.free_data.shape[1] == self.form.matrix.shape[1]

    @cached_property
    def unregularised(self) -> "DenseSolver":
        """The solver for alpha = 0.

        At full rank the penalty plays no part, so the columns may be scaled, which saves digits.
        """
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
        return self.spectra(target[:, None])[0]

    def spectra(self, targets: Array) -> list[Spectrum]:
        """One for each column."""
        left, values, right = self.svd
        squares = values**2
        projected = self.form.project(targets)
        along = left.T @ projected
        residuals = projected - left @ along
        outside = np.sum(residuals**2, axis=0) * (self.form.n_data > len(values))
        shared = Spectrum.exact(
            squares=squares,
            power=squares,
            gain=self.form.gain(values, lambda chosen: right[chosen].T, _SAMPLED_GAINS),
            outside=0.0,
            n_data=self.form.n_data,
            known=self.problem.noise.known,
            kinds=kinds_to_weigh(self.problem),
        )
        shared.unweighted = self._unweighted
        spectra = [replace(shared, power=p, outside=o) for p, o in zip(along.T**2, outside)]
        if shared.kinds == (WHITE,):
            return spectra
        signals = self.problem.signals(targets, residuals)
        in_doubt = np.ones(len(spectra), dtype=bool)
        if set(shared.kinds) == {WHITE, RELATIVE} and shared.n_outside >= len(values):
            slack = 1 - self.leverage(np.ones(len(values)))
            in_doubt = may_be_relative(signals.T, residuals.T, slack)
        for k in np.flatnonzero(in_doubt):
            parts = targets[:, k], along[:, k], residuals[:, k], signals[:, k]
            spectra[k] = self._with_colours(spectra[k], *parts)
        return spectra

    def _with_colours(
        self, spectrum: Spectrum, target: Array, along: Array, residual: Array, signal: Array
    ) -> Spectrum:
        """`residual` and `signal` are those of least squares."""
        left = self.svd[0]
        ceilings = Ceilings(self.problem, target, spectrum.kinds)
        spectrum.ceiling = ceilings.white

        def colours(alpha: float) -> Coloured:
            # Relative noise follows the signal. That is estimated with far more smoothing than
            # white noise needs, or it would hold the very noise that it is to explain.
            squares = spectrum.squares
            dropped = 1 - filter_factors(squares, max(100 * alpha, 1e-6 * squares[0]))
            smooth = signal - left @ (dropped * along)
            fitted = np.hstack([left, self.form.free_data, self.problem.level])
            return along_vectors(ceilings, spectrum, fitted, residual, smooth)

        return replace(spectrum, colours=colours)

    def filters(self, alpha: Array | float, rank: float = np.inf) -> Array:
        return filter_factors(self.svd[1] ** 2, alpha, rank)

    def filtered(self, targets: Array, filters: Array) -> Array:
        """`filters` has a row for each singular value, and one column or one for each target."""
        left, values, right = self.svd
        along = left.T @ self.form.project(targets)
        return self.form.model(right.T @ (filters / values[:, None] * along), targets)

    def filtered_by(self, target: Array, filters_of: Callable[[Array], Array]) -> Array:
        """The model for filter factors that are a function of the squared singular values."""
        return self.filtered(target[:, None], filters_of(self.svd[1] ** 2)[:, None])[:, 0]

    def inverse(self, filters: Array) -> Array:
        """The matrix that takes standardised data to the model."""
        left, values, _ = self.svd
        penalised = (self.modes * (filters / values)) @ left.T
        return penalised + self.form.free_models @ self.form.free_data.T

    def posterior_root(self, posterior: Posterior) -> Array:
        """A matrix whose product with its transpose is the posterior covariance."""
        _, values, right = self.svd
        parts = [
            self.modes * np.sqrt(posterior.variance(values**2)),
            self.form.free_models * posterior.noise**0.5,
        ]
        size = right.shape[1]
        if len(values) < size:
            if size <= _MOST_UNSEEN:
                unseen = np.eye(size)
            else:
                unseen = np.random.default_rng(0).normal(0, _N_DRAWS**-0.5, (size, _N_DRAWS))
            unseen -= right.T @ (right @ unseen)
            parts.append(self.form.model(unseen) * np.sqrt(posterior.unseen))
        return np.hstack(parts)

    def posterior_variance(self, posterior: Posterior) -> Array:
        return np.sum(self.posterior_root(posterior) ** 2, axis=1)

    @cached_property
    def _gram(self) -> Array:
        """The smaller of the two Gram matrices."""
        A = self.standard
        return A @ A.T if self._is_wide else A.T @ A

    @property
    def _is_wide(self) -> bool:
        return bool(self.standard.shape[0] <= self.standard.shape[1])

    def share_gram(self, whole: "DenseSolver", rows: Array) -> None:
        """Cut a fold's Gram matrix out of the whole problem's, unless something mixes the rows."""
        problem = whole.problem
        mixed = problem.fit_intercept or whole.form.basis.null.size or problem.noise.is_correlated
        if whole._is_wide and not mixed:
            self._gram = whole._gram.compress(rows, axis=0).compress(rows, axis=1)

    def _gram_serves(self, alpha: float, least: float) -> bool:
        """Whether to spare the SVD, which costs ten times as much."""
        if "svd" in vars(self) or min(self.standard.shape) < _LEAST_FOR_GRAM:
            return False
        return bool(alpha > least * np.trace(self._gram))

    def _through_gram(self, targets: Array, solve: Callable[[Array], Array]) -> Array:
        """The models, from a function that solves with the Gram matrix plus alpha."""
        A = self.standard
        projected = self.form.project(targets)
        z = A.T @ solve(projected) if self._is_wide else solve(A.T @ projected)
        return self.form.model(z, targets)

    def solve(self, targets: Array, alpha: float) -> Array:
        """Tikhonov's model for each column of `targets`."""
        if alpha == 0:
            return self.unregularised._least_squares(targets)
        if not self._gram_serves(alpha, _LEAST_FOR_CHOLESKY):
            return self.filtered(targets, self.filters(alpha)[:, None])
        shifted = self._gram.copy()
        shifted.flat[:: len(shifted) + 1] += alpha
        factor = linalg.cho_factor(shifted.T, lower=True, overwrite_a=True, check_finite=False)
        A = self.standard.T if self._is_wide else self.standard

        def refined(right: Array) -> Array:
            # One step of iterative refinement wins back the digits that the Gram matrix lost.
            first = linalg.cho_solve(factor, right, check_finite=False)
            residual = right - A.T @ (A @ first) - alpha * first
            return first + linalg.cho_solve(factor, residual, check_finite=False)

        return self._through_gram(targets, refined)

    def _least_squares(self, targets: Array) -> Array:
        x = self.filtered(targets, self.filters(0)[:, None])
        values = self.svd[1]
        if not self.is_full_rank or not values.size or targets.shape[1] > _MOST_REFINED_SETS:
            return x
        low, high = _REFINED_CONDITIONS
        if low < values[0] / values[-1] < high:
            # Refine on the normal equations, with residuals in extended precision.
            A = self.form.matrix.astype(np.longdouble)
            for _ in range(2):
                gradient = (A.T @ (targets - A @ x)).astype(float)
                x += self.modes @ (self.modes.T @ gradient / values[:, None] ** 2)
        return x

    def path(self, target: Array, alphas: Array) -> Array:
        """A column with the model of each alpha, accurate enough to rank them."""
        if not self._gram_serves(alphas.min(), _LEAST_FOR_PATH):
            return self.filtered(target[:, None], np.array([self.filters(a) for a in alphas]).T)
        # In tridiagonal form a shift costs next to nothing, and no eigenvectors are needed.
        size = len(self._gram)
        packed, diagonal, off, scales, _ = lapack.dsytrd(
            self._gram.T, lower=1, lwork=_WORK_PER_ROW * size
        )
        reflectors = np.asfortranarray(packed[1:, :-1])

        def rotate(vectors: Array, how: str) -> Array:
            rest = lapack.dormqr("L", how, reflectors, scales, vectors[1:], _WORK_PER_ROW * size)[0]
            return np.vstack([vectors[:1], rest])

        def solve(right: Array) -> Array:
            rotated = rotate(right, "T")
            solutions = [lapack.dgtsv(off, diagonal + alpha, off, rotated)[3] for alpha in alphas]
            return rotate(np.hstack(solutions), "N")

        return self._through_gram(target[:, None], solve)

    def leverage(self, filters: Array) -> Array:
        """How far each fitted value follows its own datum."""
        free = np.hstack([self.form.free_data, self.problem.level])
        return self.svd[0] ** 2 @ filters + np.sum(free**2, axis=1)

    def leave_one_out(self, target: Array, alphas: Array) -> Array:
        """The residual of each row from the fit without it, with a column for each alpha."""
        left, values, _ = self.svd
        dropped = alphas / (values[:, None] ** 2 + alphas)
        projected = self.form.project(target)
        along = left.T @ projected
        # Leaving a row out divides its residual by one minus its leverage, which is `slack`.
        residual = left @ (dropped * along[:, None])
        slack = left**2 @ dropped
        if self.form.n_data > len(values):
            fitted = np.hstack([left, self.form.free_data, self.problem.level])
            residual += (projected - left @ along)[:, None]
            slack += np.maximum(1 - np.sum(fitted**2, axis=1, keepdims=True), 0)
        return residual / np.maximum(slack, 1e-150)
