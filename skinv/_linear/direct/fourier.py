"""Convolutions, whose singular vectors are waves."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from skinv._core.typing import EPS, Array
from skinv._linear.alpha.colouring import along_frequencies
from skinv._linear.alpha.noise_kinds import kinds_to_weigh
from skinv._linear.alpha.noise_models import CORRELATED, RELATIVE
from skinv._linear.alpha.posterior import Posterior
from skinv._linear.alpha.spectrum import Coloured, Spectrum
from skinv._linear.problem.conjugate import conjugate_solve
from skinv._linear.problem.problem import LinearProblem
from skinv.operators import Convolution

from .modes import modes_of

_BOUNDARIES = ("periodic", "reflect", "unknown")
# Below this many cells, an exact solver is cheap enough to use where the modes are not exact.
_LEAST_FOR_APPROXIMATION = 1000
# Filter factors are smooth in the singular value, so they are interpolated from this many.
_N_FILTER_POINTS = 300


def obstacle_to_fft(problem: LinearProblem) -> str | None:
    """Why the Fourier solver cannot take this problem, or None if it can."""
    source = problem.source
    regulariser = problem.regulariser
    if not isinstance(source, Convolution) or source.boundary not in _BOUNDARIES:
        return "X must be a skinv.operators.Convolution with a periodic or reflecting boundary"
    if problem.uniform_factor is None:
        return "all data must have the same sigma and weight"
    if RELATIVE in (problem.noise_kinds or ()):
        return "noise_model must not name 'relative'"
    if regulariser.order is None or regulariser.cov is not None or regulariser.spacing is not None:
        return "the penalty must be a named one, with no prior_cov or spacing"
    if regulariser.order and regulariser.shape != source.model_shape:
        return "shape must be the convolution's"
    is_small = regulariser.size < _LEAST_FOR_APPROXIMATION
    if is_small and not modes_of(source).is_exact(regulariser.order):
        return "a small reflecting blur must be symmetric, and have no curvature penalty"
    return None


class FourierSolver:
    """Filters the data mode by mode, with fast Fourier or cosine transforms.

    Where the modes are only nearly singular vectors, they precondition conjugate gradients.
    """

    name = "fft"

    def __init__(self, problem: LinearProblem, max_iter: int = 3000, tol: float = 1e-8, **_: Any):
        factor = problem.uniform_factor
        order = problem.regulariser.order
        assert factor is not None and order is not None
        self.problem = problem
        self.max_iter = max_iter
        self.tol = tol
        self.n_iter = 1
        self.converged = True
        self.modes = modes_of(problem.source)
        self.transfer = self.modes.transfer * factor
        self.squares = self.modes.squares * factor**2
        if problem.fit_intercept:
            # The intercept takes the constant mode.
            self.transfer.flat[0] = self.squares.flat[0] = 0
        # What gets through only by rounding counts as lost.
        self.squares[self.squares < (4 * EPS) ** 2 * self.squares.max()] = 0
        self.penalty = self.modes.penalty(order) if order else np.ones(1)
        # A penalty on differences leaves the constant mode free.
        self.n_free = int(order > 0 and self.squares.flat[0] > 0)
        self.is_exact = self.modes.is_exact(order)
        self._last: tuple[Array, Array] | None = None

    def _modes(self, target: Array) -> Array:
        """The transform of the data, which is kept because a rule and a solve both need it."""
        if self._last is None or not np.array_equal(self._last[0], target):
            self._last = target, self.modes.of(target)
        return self._last[1]

    def spectrum(
        self, target: Array, choose: Callable[[Spectrum], float] | None = None
    ) -> Spectrum:
        modes = self._modes(target)
        counts = self.modes.counts
        power = (modes * modes.conj()).real * counts
        lost = self.squares == 0
        kept = ~lost & (self.penalty > 0)
        gain = 1 / np.broadcast_to(self.penalty, kept.shape)[kept]
        plain = Spectrum.exact(
            squares=self.squares[kept] * gain,
            power=power[kept],
            gain=gain,
            counts=counts[kept],
            outside=float(power[lost].sum()),
            n_data=self.problem.n_data - self.n_free,
            known=self.problem.noise.known,
            kinds=kinds_to_weigh(self.problem),
        )
        if self.problem.fit_intercept:
            lost.flat[0] = False

        def colours(alpha: float) -> Coloured:
            frequencies = self.modes.frequencies()
            beyond = frequencies[lost], power[lost], counts[lost]
            return along_frequencies(plain, frequencies[kept], beyond, max(self.modes.shape))

        return replace(plain, colours=colours if CORRELATED in plain.kinds else None)

    def response(self, alpha: float) -> Array:
        """Times the conjugate transfer function, this is the inverse filter."""
        total = self.squares + alpha * self.penalty
        # A preconditioner must not drop a mode that the true kernel may still see.
        is_used = self.squares > 0 if self.is_exact else total > 0
        return np.where(is_used, 1 / total, 0)

    def variance(self, alpha: float) -> Array:
        """The variance of each cell of the model, for unit noise."""
        return self.modes.variance(self.squares * self.response(alpha) ** 2)

    def _for_each_mode(self, function: Callable[[Array], Array]) -> Array:
        """A smooth function of the squared singular value, which is infinite for a free mode."""
        squares = np.where(self.squares > 0, self.squares / self.penalty, 0)
        finite = squares[(squares > 0) & (squares < np.inf)]
        grid = np.geomspace(finite.min(), finite.max(), _N_FILTER_POINTS)
        return np.interp(np.log(squares), np.log(grid), function(grid))

    def filtered_by(self, target: Array, filters_of: Callable[[Array], Array]) -> Array:
        """The model for filter factors that are a function of the squared singular values."""
        filters = np.where(self.penalty > 0, self._for_each_mode(filters_of), 1)
        return self._filtered(target, np.where(self.squares > 0, filters / self.squares, 0))

    def posterior_variance(self, posterior: Posterior) -> Array:
        """That of each cell."""
        free = np.where(self.squares > 0, posterior.noise / self.squares, 0)
        along = np.where(
            self.squares > 0, self._for_each_mode(posterior.variance), posterior.unseen
        )
        return self.modes.variance(np.where(self.penalty > 0, along / self.penalty, free))

    def _filtered(self, target: Array, response: Array) -> Array:
        """The adjoint of the kernel times the data, with each mode scaled by `response`."""
        if self.is_exact:
            return self.modes.back(self._modes(target) * (self.transfer.conj() * response))
        return self.modes.back(self.modes.of(self.problem.operator.T @ target) * response)

    def _iterate(self, target: Array, alpha: float, response: Array) -> Array:
        """Preconditioned conjugate gradients on the normal equations."""
        matrix = self.problem.stacked(alpha)
        adjoint = matrix.T
        model, self.n_iter = conjugate_solve(
            lambda x: adjoint @ (matrix @ x),
            self.problem.operator.T @ target,
            lambda x: self.modes.back(self.modes.of(x) * response),
            self.tol,
            self.max_iter,
        )
        self.converged = self.n_iter < self.max_iter
        return model

    def solve(self, targets: Array, alpha: float) -> Array:
        response = self.response(alpha)
        if self.is_exact:
            return np.array([self._filtered(target, response) for target in targets.T]).T
        return np.array([self._iterate(target, alpha, response) for target in targets.T]).T
