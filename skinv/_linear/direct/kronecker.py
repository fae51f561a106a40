"""Kronecker products, whose singular vectors are products of their factors'."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from skinv._core.typing import EPS, Array
from skinv._linear.alpha.ceilings import Ceilings
from skinv._linear.alpha.colouring import along_probes
from skinv._linear.alpha.noise_kinds import kinds_to_weigh
from skinv._linear.alpha.noise_models import WHITE
from skinv._linear.alpha.posterior import Posterior
from skinv._linear.alpha.spectrum import Spectrum, filter_factors
from skinv._linear.problem.problem import LinearProblem
from skinv.operators import Kronecker
from skinv.operators._kronecker import along_axes


def obstacle_to_factors(problem: LinearProblem) -> str | None:
    """Why the Kronecker solver cannot take this problem, or None if it can."""
    if not isinstance(problem.source, Kronecker):
        return "X must be a skinv.operators.Kronecker"
    if problem.uniform_factor is None or problem.fit_intercept:
        return "all data must have the same sigma and weight, and no intercept"
    if not problem.regulariser.is_identity:
        return "the penalty must be the identity, with no prior_cov or spacing"
    return None


class KroneckerSolver:
    """The SVD of the kernel, kept as the SVDs of its factors."""

    name = "kronecker"
    n_iter = 1
    converged = True

    def __init__(self, problem: LinearProblem, **_: Any):
        self.problem = problem
        parts = [np.linalg.svd(factor, full_matrices=False) for factor in problem.source.factors]
        self.left = [left for left, _, _ in parts]
        self.right = [right.T for _, _, right in parts]
        values = reduce(np.kron, [values for _, values, _ in parts]) * problem.uniform_factor
        # Smaller singular values are rounding errors.
        self.seen = values > 100 * EPS * values[0]
        self.values = values[self.seen]

    def _coefficients(self, data: Array) -> Array:
        """The data along each left singular vector."""
        return along_axes([vectors.T for vectors in self.left], data)[self.seen]

    def _combined(self, vectors: list[Array], coefficients: Array) -> Array:
        """The sum of the products of the factors' `vectors`, with these coefficients."""
        whole = np.zeros(len(self.seen))
        whole[self.seen] = coefficients
        return along_axes(vectors, whole)

    def _residuals(self, data: Array, alphas: Array) -> Array:
        """Tikhonov's residual, with a column for each alpha."""
        kept = filter_factors(self.values**2, alphas[:, None]) * self._coefficients(data)
        return np.array([data - self._combined(self.left, row) for row in kept]).T

    def leading_rows(self, least: float, most: int) -> Array | None:
        """The rows of S V.T whose squared singular value exceeds `least`; None if over `most`."""
        is_kept = self.values**2 > least
        if is_kept.sum() > most:
            return None
        shape = [vectors.shape[1] for vectors in self.right]
        indices = np.unravel_index(np.flatnonzero(self.seen)[is_kept], shape)
        rows = self.values[is_kept, None]
        for vectors, index in zip(self.right, indices):
            rows = (rows[:, :, None] * vectors.T[index][:, None]).reshape(len(rows), -1)
        return rows

    def spectrum(
        self, target: Array, choose: Callable[[Spectrum], float] | None = None
    ) -> Spectrum:
        problem = self.problem
        outside = 0.0
        if problem.n_data > len(self.values):
            outside = np.sum(self._residuals(target, np.zeros(1)) ** 2)
        spectrum = Spectrum.exact(
            squares=self.values**2,
            power=self._coefficients(target) ** 2,
            outside=outside,
            n_data=problem.n_data,
            known=problem.noise.known,
            kinds=kinds_to_weigh(problem),
        )
        if spectrum.kinds == (WHITE,):
            return spectrum
        ceilings = Ceilings(problem, target, spectrum.kinds)
        spectrum.ceiling = ceilings.white
        # The singular vectors are too many to transform one by one, so a probe stands for them.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(target))
        of_data = partial(self._residuals, target)
        of_probe = partial(self._residuals, signs)
        signal_of = partial(problem.signal, target)
        colours = partial(along_probes, ceilings, spectrum, of_data, of_probe, signal_of)
        return replace(spectrum, colours=colours)

    def filtered_by(self, target: Array, filters_of: Callable[[Array], Array]) -> Array:
        """The model for filter factors that are a function of the squared singular values."""
        coefficients = filters_of(self.values**2) / self.values * self._coefficients(target)
        return self._combined(self.right, coefficients)

    def solve(self, targets: Array, alpha: float) -> Array:
        filters_of = partial(filter_factors, alpha=alpha)
        return np.array([self.filtered_by(target, filters_of) for target in targets.T]).T

    def variance(self, alpha: float) -> Array:
        """The variance of each cell of the model, for unit noise."""
        along = (self.values / (self.values**2 + alpha)) ** 2
        return self._combined([vectors**2 for vectors in self.right], along)

    def posterior_variance(self, posterior: Posterior) -> Array:
        """That of each cell. The identity penalty leaves nothing free."""
        unseen = posterior.unseen
        along = posterior.variance(self.values**2) - unseen
        return np.maximum(unseen + self._combined([v**2 for v in self.right], along), 0)
