"""Occam's inversion: at each step, the alpha that a linear rule gives the linearised problem.

See Constable, Parker and Constable (1987).
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from skinv._core.data.noise import Noise
from skinv._core.typing import Array
from skinv._core.warnings import Notice
from skinv._linear.alpha.rules import PRIOR_ALONE_FITS, Chooser
from skinv._linear.alpha.spectrum import Spectrum
from skinv._linear.direct.choosing import choose_solver
from skinv._linear.problem.problem import LinearProblem
from skinv._linear.problem.regulariser import Regulariser
from skinv._nonlinear.problem.problem import Problem

from .linearisation import LargeModel

# A step is asked for no more than this fall in chi-square, so that the linearisation holds.
_FALL = 3.0
# A discrepancy that needs a far smaller alpha than "auto" is met only by fitting the noise.
_LEAST_SHARE_OF_AUTO = 1e-4
_MOST_FOR_OTHER_NOISE = 20_000
_MOST_DENSE_VALUES = 2_000_000


@dataclass
class Occam:
    """`notices` are those of the last choice, and `arrived` says that the rule itself made it."""

    problem: Problem
    gave_up: bool = False  # on the misfit that the discrepancy principle asks for
    arrived: bool = False
    notices: list[Notice] = field(default_factory=list)
    _regulariser: Regulariser | None = None

    def linearised(self, model: LargeModel, theta: Array) -> tuple[LinearProblem, Array]:
        """The linear problem whose unknown is the offset from the prior's mean; and theta's."""
        prior, space = self.problem.prior, self.problem.space
        assert prior is not None
        logged = False if prior.logged is None else prior.logged
        size = len(theta)
        all_free = size == len(space.names)
        if all_free and (space.is_log == logged).all() and space.unit is None:
            # The prior acts on theta itself, so its rows are the same at every step.
            penalty, shape, spacing = prior.grid or (model.rows, (size,), None)
            if self._regulariser is None:
                self._regulariser = Regulariser(penalty, None, shape, spacing=spacing)
            regulariser = self._regulariser
            away = theta[:, 0] - prior.mean
        else:
            regulariser = Regulariser(model.rows, None, (size,))
            away = lsqr(model.rows, model.offset, atol=1e-12, btol=1e-12, iter_lim=20 * size)[0]
        kernel = model.matrix
        if sparse.issparse(kernel) and np.prod(kernel.shape) <= _MOST_DENSE_VALUES:
            kernel = kernel.toarray()
        data = model.residual + kernel @ away
        noise = Noise(self.problem.noise_is_known)
        return LinearProblem(kernel, data[None], noise, regulariser, np.zeros(len(theta))), away

    def choose(self, model: LargeModel, theta: Array) -> float:
        linear = self.linearised(model, theta)[0]
        alphas: list[float] = []

        def choose(spectrum: Spectrum) -> float:
            if linear.n_rows > _MOST_FOR_OTHER_NOISE:
                # Probing for correlated noise at every step would triple the time.
                spectrum = replace(spectrum, colours=None)
            alphas.append(self._apply_rule(Chooser(spectrum), model.misfit, linear.n_data))
            return alphas[-1]

        spectrum = choose_solver(linear).spectrum(linear.targets[:, 0], choose)
        return alphas[-1] if alphas else choose(spectrum)

    def _apply_rule(self, chooser: Chooser, misfit: float, count: int) -> float:
        assert self.problem.prior is not None
        spectrum = chooser.spectrum
        choice = chooser.choose("auto")
        alpha = choice.alpha
        self.notices = choice.notices
        self.arrived = True
        if not spectrum.power.any():
            return alpha
        if self.problem.prior.rule == "discrepancy":
            goal = count * (1.0 if spectrum.known else chooser.evidence.noise_variance)
            root, prior_fits = chooser.alpha_for_misfit(goal)
            if root is not None and root > _LEAST_SHARE_OF_AUTO * alpha and not self.gave_up:
                alpha = root
                self.notices = [Notice(PRIOR_ALONE_FITS)] if prior_fits else []
            else:
                message = (
                    f"A chi-square of {goal:.4g} is out of reach, so sigma may be too small, or "
                    "the model may lack something. The result is the model whose error is "
                    "expected to be least."
                )
                self.notices = [Notice(message)]
        # What the linearisation cannot fit at any alpha is no part of the fall that is asked for.
        floor = float(spectrum.residual(np.array([alpha]))[0])
        if misfit > _FALL * floor:
            larger = chooser.alpha_for_misfit(misfit / _FALL)[0]
            if larger and larger > alpha:
                self.arrived = False
                return min(larger, float(spectrum.squares.max()))
        return alpha
