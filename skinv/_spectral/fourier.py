"""Periodic convolutions, whose singular vectors are Fourier modes."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import fft

from .._linear.bases import periodic_squares
from .._linear.problem import LinearProblem
from .._typing import EPS, Array
from ..operators import Convolution
from .spectrum import Spectrum


def obstacle_to_fft(problem: LinearProblem) -> str | None:
    source, noise, regulariser = problem.source, problem.noise, problem.regulariser
    if not isinstance(source, Convolution) or source.boundary != "periodic":
        return "X must be a skinv.operators.Convolution with boundary='periodic'"
    if (
        noise.keep is not None
        or noise.is_correlated
        or np.ptp(np.r_[noise.factor if noise.factor is not None else 1])
    ):
        return "all data must have the same sigma and weight"
    if regulariser.order is None or regulariser.cov is not None:
        return "the penalty must be a named one, with no prior_cov"
    if regulariser.order and regulariser.shape != source.model_shape:
        return "shape must be the convolution's"
    return None


class FourierSolver:
    name = "fft"
    n_iter = 1
    converged = True

    def __init__(self, problem: LinearProblem):
        self.problem, self.shape = problem, problem.source.model_shape
        factor, order = problem.noise.factor, problem.regulariser.order
        self.transfer = problem.source._transfer * (1.0 if factor is None else factor.flat[0])
        if problem.fit_intercept:
            self.transfer.flat[0] = 0
        self.squares = self.transfer.real**2 + self.transfer.imag**2
        self.squares[self.squares < (4 * EPS) ** 2 * self.squares.max()] = 0
        self.penalty = periodic_squares(self.shape, order) if order else np.ones(1)
        self.n_free = int(bool(order) and self.squares.flat[0] > 0)
        self._last: tuple[Array, Array] | None = None

    @cached_property
    def counts(self) -> Array:
        """The half spectrum stands for both of each conjugate pair."""
        along_last = np.full(self.squares.shape[-1], 2.0)
        along_last[0] = along_last[-1 if self.shape[-1] % 2 == 0 else 0] = 1
        return np.broadcast_to(along_last, self.squares.shape)

    def _modes(self, target: Array) -> Array:
        if self._last is None or not np.array_equal(self._last[0], target):
            self._last = target, fft.rfftn(target.reshape(self.shape), norm="ortho")
        return self._last[1]

    def spectrum(
        self, target: Array, choose: Callable[[Spectrum], float] | None = None
    ) -> Spectrum:
        modes = self._modes(target)
        power = (modes.real**2 + modes.imag**2) * self.counts
        lost = self.squares == 0
        kept = ~lost & (self.penalty > 0)
        gain = 1 / np.broadcast_to(self.penalty, kept.shape)[kept]
        squares, n_data = self.squares[kept] * gain, self.problem.n_data - self.n_free
        outside, known = float(power[lost].sum()), self.problem.noise.known
        return Spectrum(
            squares, power[kept], gain, squares, self.counts[kept], outside, n_data, known
        )

    def response(self, alpha: float) -> Array:
        """Times the conjugate transfer function, this is the inverse filter."""
        return np.where(self.squares > 0, 1 / (self.squares + alpha * self.penalty), 0)

    def solve(self, targets: Array, alpha: float) -> Array:
        inverse = self.transfer.conj() * self.response(alpha)
        models = [
            fft.irfftn(self._modes(target) * inverse, self.shape, norm="ortho")
            for target in targets.T
        ]
        return np.array(models).reshape(len(models), -1).T
