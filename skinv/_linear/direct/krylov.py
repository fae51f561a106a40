"""The hybrid Krylov method: project the problem, and regularise the projection.

One bidiagonalisation, from the data, serves every alpha. Rules also need to know how many
singular values lie where. Further ones, from probes of random signs, estimate that by stochastic
Lanczos quadrature. Each bidiagonalisation is called a chain here.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from skinv._core.progress import Progress
from skinv._core.typing import Array
from skinv._linear.alpha.ceilings import Ceilings
from skinv._linear.alpha.colouring import along_probes
from skinv._linear.alpha.noise_kinds import kinds_to_weigh
from skinv._linear.alpha.noise_models import CORRELATED, WHITE
from skinv._linear.alpha.posterior import Posterior
from skinv._linear.alpha.spectrum import Spectrum
from skinv._linear.problem.problem import LinearProblem

from .bidiagonal import Bidiagonal
from .standard_form import StandardForm

# A chain starts with this many steps and grows by this factor, so that it is seldom examined.
_FIRST_SIZE = 40
_GROWTH = 1.25
# Relative errors in the model that do not matter for choosing alpha, and for ranking alphas.
_CHOICE_TOL = 0.05
_PATH_TOL = 1e-3
# A long probe averages over its own values, so there are only as many as make up this number.
_PROBED_VALUES = 4000
_MOST_PROBES = 8
# For more rows and columns than this, computing a probe's vectors twice is cheaper than the memory.
_MOST_FOR_STORED_PROBE = 20_000
# Each sampled gain costs a product with the kernel.
_SAMPLED_GAINS = 6
# Other noise than white is weighed once alpha has settled, or else after this many steps.
_MOST_WHITE_STEPS = 300
# From this many cells the stacked system is tried too. Its steps cost about a quarter as much.
_LEAST_FOR_STACKED = 1000
_STACKED_STEPS = 4
# A Ritz value whose residual is below this share of it counts as a singular value.
_RITZ_TOL = 1e-6
_ROUNDING = 1e-14
_N_DRAWS = 30


class KrylovSolver:
    """Needs only products with the kernel and its adjoint."""

    name = "krylov"

    def __init__(
        self,
        problem: LinearProblem,
        max_iter: int = 3000,
        tol: float = 1e-8,
        progress: Progress | None = None,
    ):
        self.problem = problem
        self.max_iter = max_iter
        self.tol = tol
        self.progress = progress or Progress()
        self.form = StandardForm(problem, problem.operator)
        self.matrix = self.form.operator()
        self.n_iter = 1
        self.converged = True
        self._last: tuple[Array, Bidiagonal] | None = None

    def _chain(self, target: Array) -> Bidiagonal:
        """The chain that starts from these data. It is kept, so a solve continues a rule's."""
        if self._last is None or not np.array_equal(self._last[0], target):
            self._last = target, Bidiagonal(self.matrix, self.form.project(target))
            self._last[1].grow(min(_FIRST_SIZE, self.max_iter))
        return self._last[1]

    def _grow(self, chain: Bidiagonal) -> bool:
        """Lengthen the chain, and return whether that was possible."""
        size = chain.size
        chain.grow(min(int(_GROWTH * size) + 1, self.max_iter))
        self.progress.advance(chain.size - size)
        return chain.size > size

    def _converge(self, chain: Bidiagonal, alpha: float, tol: float) -> Array:
        z, error = chain.solve(alpha)
        while error > tol and self._grow(chain):
            z, error = chain.solve(alpha)
        self.n_iter = max(chain.size, 1)
        self.converged = bool(error <= tol)
        return z

    def _as_probe(self, signs: Array) -> Array:
        """Random signs, less what the intercept and the penalty's null space would fit."""
        if CORRELATED not in kinds_to_weigh(self.problem):
            # The order of the rows must not count, so each row gets its signs by its content.
            signs = signs[np.argsort(self.problem.order_by_content())]
        return self.form.project(self.problem.centre(signs))

    def _converged_part(self, chain: Bidiagonal) -> tuple[Array, Array]:
        """The singular values that the chain has found, and their left vectors as columns."""
        values, left, _ = chain.singular()
        n_needed = chain.size if chain.exhausted else chain.size + 1
        if not chain.size or n_needed > len(chain.left):
            return np.empty(0), np.empty((self.problem.n_rows, 0))
        found = np.abs(chain.entries[-1] * left[-1]) <= _RITZ_TOL * values
        # A chain that ended on the left never stored its last vector, which has no weight.
        has_last_vector = chain.entries[-2] > _ROUNDING * max(chain.entries)
        n_stored = chain.size + 1 if has_last_vector else chain.size
        if not found.any():
            return np.empty(0), np.empty((self.problem.n_rows, 0))
        return values[found], chain.left[:n_stored].T @ left[:n_stored, found]

    def _start_probes(self, chain: Bidiagonal) -> tuple[Array, list[Bidiagonal]]:
        """The squared singular values that the data's chain has found, and probes for the rest."""
        values, vectors = self._converged_part(chain)
        n_rows = self.problem.n_rows
        n_probes = int(np.clip(_PROBED_VALUES // n_rows, 1, _MOST_PROBES))
        signs = self._as_probe(np.random.default_rng(0).choice([-1.0, 1.0], (n_rows, n_probes)))
        signs -= vectors @ (vectors.T @ signs)
        # With this scale, the quadrature weights add up to the number of dimensions that are left.
        n_left = self.form.n_data - len(values)
        signs *= np.sqrt(n_left / np.sum(signs**2)) if n_left > 0 else 0
        probes = [Bidiagonal(self.matrix, np.array(start), for_models=False) for start in signs.T]
        return values**2, probes

    def _snapshot(self, chain: Bidiagonal, exact: Array, probes: list[Bidiagonal]) -> Spectrum:
        """The spectrum as far as the chain has resolved it."""
        values, left, right = chain.singular()
        along = chain.length * left[0]
        projected_data = chain.length * np.eye(len(left), 1)[:, 0]
        # A probe may need more steps than the data, which can lack some singular vectors.
        probe_size = chain.size + _FIRST_SIZE if chain.exhausted else chain.size
        nodes = [exact]
        counts = [np.ones(len(exact))]
        for probe in probes:
            probe.grow(probe_size)
            probed, probed_left, _ = probe.singular()
            seen = probed > _ROUNDING * values.max(initial=0)
            nodes.append(probed[seen] ** 2)
            counts.append((probe.length * probed_left[0, seen]) ** 2)
        gain = np.ones(len(values))
        if chain.is_stored:
            gain = self.form.gain(values, lambda some: chain.expand(right[:, some]), _SAMPLED_GAINS)
        return Spectrum(
            squares=values**2,
            power=along**2,
            gain=gain,
            nodes=np.concatenate(nodes),
            counts=np.concatenate(counts),
            outside=np.sum((projected_data - left @ along) ** 2),
            n_data=self.form.n_data,
            known=self.problem.noise.known,
        )

    def _refine(self, chain: Bidiagonal, spectrum: Spectrum, alpha: float) -> bool:
        """Lengthen the chain if it is too short to judge this alpha, and return whether it grew."""
        # What is still unresolved passes for noise, so it must be small beside the noise.
        noise_share = np.sqrt(spectrum.residual(np.array([alpha]))[0]) / (chain.length or 1)
        tol = float(np.clip(noise_share, _RITZ_TOL, _CHOICE_TOL))
        # Alpha may yet rise and need fewer steps, so it is chosen again before they have doubled.
        size = chain.size
        while chain.solve(alpha)[1] > tol and chain.size < 1.9 * size:
            if not self._grow(chain):
                break
        return chain.size > size

    def spectrum(self, target: Array, choose: Callable[[Spectrum], float]) -> Spectrum:
        """A spectrum that is fine enough around the alpha that `choose` takes from it."""
        chain = self._chain(target)
        exact, probes = self._start_probes(chain)
        kinds = kinds_to_weigh(self.problem)
        ceilings = None if kinds == (WHITE,) else Ceilings(self.problem, target, kinds)

        def snapshot() -> Spectrum:
            ceiling = ceilings.white if ceilings else np.inf
            return replace(self._snapshot(chain, exact, probes), kinds=kinds, ceiling=ceiling)

        # Signal that is not yet resolved looks like correlated noise, so white noise comes first.
        while ceilings is None or chain.size <= _MOST_WHITE_STEPS:
            spectrum = snapshot()
            if not self._refine(chain, spectrum, choose(spectrum)):
                break
        if ceilings is None:
            return spectrum

        white_probe = self._white_probe()
        signal_of = partial(self.problem.signal, target)
        while True:
            plain = snapshot()
            of_data = partial(self._residuals, chain, chain.size)
            of_probe = partial(self._residuals, white_probe, chain.size)
            colours = partial(along_probes, ceilings, plain, of_data, of_probe, signal_of)
            spectrum = replace(plain, colours=colours)
            if not self._refine(chain, spectrum, choose(spectrum)):
                return spectrum

    def _white_probe(self) -> Bidiagonal:
        """A chain from white noise, whose residuals are compared with those of the data."""
        signs = np.random.default_rng(1).choice([-1.0, 1.0], self.problem.n_rows)
        stores = sum(self.matrix.shape) < _MOST_FOR_STORED_PROBE
        return Bidiagonal(self.matrix, self._as_probe(signs), stores=stores)

    def _residuals(self, chain: Bidiagonal, size: int, alphas: Array) -> Array:
        """Tikhonov's residual after at least `size` steps, with a column for each alpha."""
        chain.grow(size)
        z = np.array([chain.solve(alpha)[0] for alpha in alphas]).T
        return chain.start[:, None] - self.matrix @ chain.expand(z)

    def _solve_stacked(self, target: Array, alpha: float) -> Array | None:
        """The model from the plain stacked system, if that converges before the standard form.

        The standard form is quick where few components matter. Where many do, as in an image, its
        smoothest models make it far worse conditioned than the problem is. Which case holds is not
        known beforehand, so the two take turns at equal cost.
        """
        chain = self._chain(target)
        padded = self.problem.padded(target, alpha)
        stacked = Bidiagonal(self.problem.stacked(alpha), padded, stores=False)
        while chain.solve(alpha)[1] > self.tol:
            if stacked.size < _STACKED_STEPS * chain.size and self._grow(stacked):
                z, error = stacked.solve(0.0)
                if error <= self.tol:
                    self.n_iter = stacked.size
                    self.converged = True
                    return stacked.expand(z[:, None])
            elif not self._grow(chain):
                break
        return None

    def _solve_one(self, target: Array, alpha: float) -> Array:
        large = self.problem.operator.shape[1] >= _LEAST_FOR_STACKED
        if alpha and large and not self.problem.regulariser.is_identity:
            model = self._solve_stacked(target, alpha)
            if model is not None:
                return model
        chain = self._chain(target)
        z = self._converge(chain, alpha, self.tol)
        return self.form.model(chain.expand(z[:, None]), target[:, None])

    def solve(self, targets: Array, alpha: float) -> Array:
        return np.hstack([self._solve_one(target, alpha) for target in targets.T])

    def filtered_by(self, target: Array, filters_of: Callable[[Array], Array]) -> Array:
        """The model for filter factors that are a function of the squared singular values."""
        chain = self._chain(target)
        values, left, right = chain.singular()
        z = right @ (filters_of(values**2) / values * chain.length * left[0])
        return self.form.model(chain.expand(z[:, None]), target[:, None])[:, 0]

    def posterior_variance(self, posterior: Posterior) -> Array:
        """That of each cell. It comes from seeded draws, so it is good to 25%."""
        unseen = np.sqrt(posterior.unseen)
        # A draw's chain must resolve the values down to where the noise takes over.
        alpha = posterior.corner / 10
        rng = np.random.default_rng(0)
        total = np.zeros(self.problem.operator.shape[1])
        for _ in range(_N_DRAWS):
            z = rng.standard_normal(self.matrix.shape[1])
            target = self.matrix @ z
            self._converge(self._chain(target), alpha, _CHOICE_TOL)
            seen = self.filtered_by(
                target, lambda values: np.sqrt(posterior.variance(values)) - unseen
            )
            total += (unseen * self.form.model(z[:, None])[:, 0] + seen) ** 2
        return total / _N_DRAWS + posterior.noise * np.sum(self.form.free_models**2, axis=1)

    def path(self, target: Array, alphas: Array) -> Array:
        """A column with the model of each alpha, accurate enough to rank them."""
        chain = self._chain(target)
        self._converge(chain, alphas.min(), _PATH_TOL)
        z = np.array([chain.solve(alpha)[0] for alpha in alphas]).T
        return self.form.model(chain.expand(z), target[:, None])
