"""Kronecker products, whose singular vectors are products of their factors'."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from skinv._core.typing import EPS, Array
from skinv._linear.alpha.colouring import along_probes
from skinv._linear.alpha.noise_models import WHITE
from skinv._linear.alpha.rows import Ceilings, kinds_to_weigh
from skinv._linear.alpha.spectrum import Spectrum, filter_factors
from skinv._linear.problem.problem import LinearProblem
from skinv.operators import Kronecker
from skinv.operators._kronecker import along_axes


def obstacle_to_factors(problem: LinearProblem) -> str | None:
    if not isinstance(problem.source, Kronecker):
        return "X must be a skinv.operators.Kronecker"
    if problem.uniform_factor is None or problem.fit_intercept:
        return "all data must have the same sigma and weight, and no intercept"
    if not problem.regulariser.is_identity:
        return "the penalty must be the identity, with no prior_cov or spacing"
    return None


class KroneckerSolver:
    name = "kronecker"
    n_iter = 1
    converged = True

    def __init__(self, problem: LinearProblem, **_: Any):
        self.problem = problem
        parts = [np.linalg.svd(factor, full_matrices=False) for factor in problem.source.factors]
        self.left, self.right = [part[0] for part in parts], [part[2].T for part in parts]
        values = reduce(np.kron, [part[1] for part in parts]) * problem.uniform_factor
        self.seen = values > 100 * EPS * values[0]
        self.values = values[self.seen]

    def _along(self, data: Array) -> Array:
        return along_axes([vectors.T for vectors in self.left], data)[self.seen]

    def _combined(self, vectors: list[Array], along: Array) -> Array:
        whole = np.zeros(len(self.seen))
        whole[self.seen] = along
        return along_axes(vectors, whole)

    def _residuals(self, data: Array, alphas: Array) -> Array:
        kept = filter_factors(self.values**2, alphas[:, None]) * self._along(data)
        return np.array([data - self._combined(self.left, along) for along in kept]).T

    def spectrum(
        self, target: Array, choose: Callable[[Spectrum], float] | None = None
    ) -> Spectrum:
        problem, squares, ones = self.problem, self.values**2, np.ones(len(self.values))
        outside = np.sum(self._residuals(target, np.zeros(1)) ** 2) * (problem.n_data > len(ones))
        power, known = self._along(target) ** 2, problem.noise.known
        plain = Spectrum(squares, power, ones, squares, ones, outside, problem.n_data, known)

        plain.kinds = kinds_to_weigh(problem)
        if plain.kinds == (WHITE,):
            return plain
        ceilings = Ceilings(problem, target, plain.kinds)
        plain.ceiling = ceilings.white

        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(target))
        of_data, of_probe = (partial(self._residuals, data) for data in (target, signs))
        signal_of = partial(problem.signal, target)
        return replace(
            plain, colours=partial(along_probes, ceilings, plain, of_data, of_probe, signal_of)
        )

    def filtered_by(self, target: Array, filters_of: Callable[[Array], Array]) -> Array:
        along = filters_of(self.values**2) / self.values * self._along(target)
        return self._combined(self.right, along)

    def solve(self, targets: Array, alpha: float) -> Array:
        return np.array(
            [self.filtered_by(b, lambda squares: filter_factors(squares, alpha)) for b in targets.T]
        ).T

    def variance(self, alpha: float) -> Array:
        """Of each cell of the model, for unit noise."""
        along = (self.values / (self.values**2 + alpha)) ** 2
        return self._combined([vectors**2 for vectors in self.right], along)
