"""The hybrid Krylov method: project the problem, and regularise the projection.

One bidiagonalisation, from the data, serves every alpha. Rules also need to know how many
singular values lie where; a second one, from random signs, estimates that.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from skinv._core.progress import Progress
from skinv._core.typing import Array
from skinv._linear.alpha.colouring import along_probes
from skinv._linear.alpha.noise_models import CORRELATED, WHITE
from skinv._linear.alpha.rows import Ceilings, kinds_to_weigh
from skinv._linear.alpha.spectrum import Spectrum
from skinv._linear.problem.problem import LinearProblem

from .bidiagonal import Bidiagonal
from .standard_form import StandardForm

_FIRST_SIZE, _GROWTH = 40, 1.25
# Errors in the model that do not matter for choosing alpha, and for ranking alphas.
_CHOICE_TOL, _PATH_TOL = 0.05, 1e-3
_PROBED_VALUES, _MOST_PROBES = 4000, 8
_MOST_FOR_STORED_PROBE = 20_000
_SAMPLED_GAINS, _WHITE_STEPS = 6, 300
# A plain step costs about a quarter of one in standard form.
_LEAST_FOR_RACE, _RIVAL_STEPS = 1000, 4


class KrylovSolver:
    name = "krylov"

    def __init__(
        self,
        problem: LinearProblem,
        max_iter: int = 3000,
        tol: float = 1e-8,
        progress: Progress | None = None,
    ):
        self.problem, self.max_iter, self.tol = problem, max_iter, tol
        self.progress = progress or Progress()
        self.form = StandardForm(problem, problem.operator)
        self.matrix = self.form.operator()
        self.n_iter, self.converged = 1, True
        self._last: tuple[Array, Bidiagonal] | None = None

    def _chain(self, target: Array) -> Bidiagonal:
        if self._last is None or not np.array_equal(self._last[0], target):
            self._last = target, Bidiagonal(self.matrix, self.form.project(target))
            self._last[1].grow(min(_FIRST_SIZE, self.max_iter))
        return self._last[1]

    def _grow(self, chain: Bidiagonal) -> bool:
        size = chain.size
        chain.grow(min(int(_GROWTH * size) + 1, self.max_iter))
        self.progress.advance(chain.size - size)
        return chain.size > size

    def _converge(self, chain: Bidiagonal, alpha: float, tol: float) -> Array:
        z, error = chain.solve(alpha)
        while error > tol and self._grow(chain):
            z, error = chain.solve(alpha)
        self.n_iter, self.converged = max(chain.size, 1), bool(error <= tol)
        return z

    def _dealt(self, signs: Array) -> Array:
        """Where the order of the rows must not count, each row gets its signs by its content."""
        if CORRELATED in kinds_to_weigh(self.problem):
            return signs
        return signs[np.argsort(self.problem.order_by_content())]

    def _start_probes(self, chain: Bidiagonal) -> tuple[Array, list[Bidiagonal]]:
        """Singular values that the data's chain has found are counted exactly, and not probed."""
        values, left, _ = chain.singular()
        found = np.zeros(len(values), dtype=bool)
        if chain.size and chain.size + (not chain.exhausted) <= len(chain.left):
            found = np.abs(chain.entries[-1] * left[-1]) <= 1e-6 * values
        # A chain that ended on the left never stored its last vector, which has no weight.
        stored = chain.size + bool(chain.size and chain.entries[-2] > 1e-14 * max(chain.entries))
        vectors = (
            chain.left[:stored].T @ left[:stored, found]
            if found.any()
            else self.problem.level[:, :0]
        )
        rng, rows = np.random.default_rng(0), self.problem.n_rows
        signs = rng.choice(
            [-1.0, 1.0], (rows, int(np.clip(_PROBED_VALUES // rows, 1, _MOST_PROBES)))
        )
        signs = self.form.project(self.problem.centre(self._dealt(signs)))
        signs -= vectors @ (vectors.T @ signs)
        rest = self.form.n_data - found.sum()
        signs *= np.sqrt(rest / np.sum(signs**2)) if rest > 0 else 0
        return values[found] ** 2, [
            Bidiagonal(self.matrix, np.array(column), False) for column in signs.T
        ]

    def _snapshot(self, chain: Bidiagonal, exact: Array, probes: list[Bidiagonal]) -> Spectrum:
        values, left, right = chain.singular()
        along = chain.length * left[0]
        outside = np.sum((chain.length * np.eye(len(left), 1)[:, 0] - left @ along) ** 2)
        nodes, counts = [exact], [np.ones(len(exact))]
        for probe in probes:
            probe.grow(chain.size + _FIRST_SIZE * chain.exhausted)
            probed, probed_left, _ = probe.singular()
            seen = probed > 1e-14 * values[:1].sum()
            nodes.append(probed[seen] ** 2)
            counts.append((probe.length * probed_left[0, seen]) ** 2)
        gain, known = np.ones(len(values)), self.problem.noise.known
        if chain.is_stored:
            gain = self.form.gain(values, lambda some: chain.expand(right[:, some]), _SAMPLED_GAINS)
        return Spectrum(
            values**2,
            along**2,
            gain,
            np.concatenate(nodes),
            np.concatenate(counts),
            outside,
            self.form.n_data,
            known,
        )

    def spectrum(self, target: Array, choose: Callable[[Spectrum], float]) -> Spectrum:
        """Fine enough around the alpha that `choose` takes from it."""
        chain = self._chain(target)
        exact, probes = self._start_probes(chain)
        # Signal that is not yet resolved looks like correlated noise, so that waits its turn.
        coloured, white_probe = False, None
        kinds = kinds_to_weigh(self.problem)
        ceilings = None if kinds == (WHITE,) else Ceilings(self.problem, target, kinds)
        while True:
            spectrum = self._snapshot(chain, exact, probes)
            spectrum.kinds = kinds
            spectrum.ceiling = ceilings.white if ceilings else np.inf
            if ceilings and (coloured or chain.size > _WHITE_STEPS):
                coloured, white_probe = True, white_probe or self._white_probe()
                of_data, of_probe = (
                    partial(self._residuals, c, chain.size) for c in (chain, white_probe)
                )
                signal_of = partial(self.problem.signal, target)
                colours = partial(along_probes, ceilings, spectrum, of_data, of_probe, signal_of)
                spectrum = replace(spectrum, colours=colours)
            alpha, size = choose(spectrum), chain.size
            # What is still unresolved passes for noise, so it must be small beside the noise.
            share = np.sqrt(spectrum.residual(np.array([alpha]))[0]) / (chain.length or 1)
            tol = float(np.clip(share, 1e-6, _CHOICE_TOL))
            # An alpha below what is resolved may yet rise, so look again before going all the way.
            while chain.solve(alpha)[1] > tol and chain.size < 1.9 * size and self._grow(chain):
                pass
            if chain.size == size:
                if coloured or not ceilings:
                    return spectrum
                coloured = True

    def _white_probe(self) -> Bidiagonal:
        signs = np.random.default_rng(1).choice([-1.0, 1.0], self.problem.n_rows)
        # For a large problem, computing its vectors twice is cheaper than the memory.
        stores = sum(self.matrix.shape) < _MOST_FOR_STORED_PROBE
        return Bidiagonal(
            self.matrix, self.form.project(self.problem.centre(self._dealt(signs))), stores=stores
        )

    def _residuals(self, chain: Bidiagonal, size: int, alphas: Array) -> Array:
        chain.grow(size)
        z = np.array([chain.solve(alpha)[0] for alpha in alphas]).T
        return chain.start[:, None] - self.matrix @ chain.expand(z)

    def _race(self, target: Array, alpha: float) -> Array | None:
        """The model from the plain stacked system, if that converges before the standard form.

        The standard form is quick where few components matter. Where many do, as in an image, its
        smoothest models make it far worse conditioned than the problem is.
        """
        chain, stacked = self._chain(target), self.problem.stacked(alpha)
        rival = Bidiagonal(stacked, self.problem.padded(target, alpha), stores=False)
        while chain.solve(alpha)[1] > self.tol:
            rivals_turn = rival.size < _RIVAL_STEPS * chain.size
            if rivals_turn and self._grow(rival):
                z, error = rival.solve(0.0)
                if error <= self.tol:
                    self.n_iter, self.converged = rival.size, True
                    return rival.expand(z[:, None])
            elif not self._grow(chain):
                break
        return None

    def _solve_one(self, target: Array, alpha: float) -> Array:
        large = self.problem.operator.shape[1] >= _LEAST_FOR_RACE
        if alpha and large and not self.problem.regulariser.is_identity:
            model = self._race(target, alpha)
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

    def path(self, target: Array, alphas: Array) -> Array:
        chain = self._chain(target)
        self._converge(chain, alphas.min(), _PATH_TOL)
        z = np.array([chain.solve(alpha)[0] for alpha in alphas]).T
        return self.form.model(chain.expand(z), target[:, None])
