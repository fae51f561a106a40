"""Whether the residuals refute the white noise that a fit assumed. It runs on demand."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from skinv._core.data.fitted_noise import CORRELATED, KINDS, LEVELS, RELATIVE, WHITE, NoiseShape
from skinv._core.typing import Array
from skinv._core.warnings import silenced
from skinv._nonlinear.noise.weighing import Weighing
from skinv._nonlinear.problem.objective import cost_of_rounding
from skinv._nonlinear.problem.problem import Problem

from .noise_fit import linearise, variances

# White noise is refuted below this posterior probability.
_REFUTED = 0.12
# Errors that are too small by this factor give 95% intervals that hold the truth in 85% of fits.
_TOO_SMALL = 1.35
# Errors that are too large mislead less.
_TOO_LARGE = 2.0
# How often a fit with white noise may fail both tests. With Gaussian noise it is 0.2%, and heavy
# tails raise it.
_FALSE_ALARMS = 0.02
# How often so many doubts may arise by chance. One doubt among three fits passes it.
_MANY_BY_CHANCE = 0.06
# The check costs the square of the number of parameters for each datum.
MOST_CHECKED_PARAMETERS = 30
# Among many fits, this many are enough to tell of noise that is common to most of them.
MOST_CHECKED_FITS = 24


class NoiseDoubt(NamedTuple):
    """`factors` are the better errors over the reported ones, for the parameters in question."""

    shape: NoiseShape
    factors: Array

    @classmethod
    def of(cls, weighing: Weighing, root: Array, others: Any = ()) -> "NoiseDoubt | None":
        """For one fit. The columns of `root` are the changes of theta along the weighed axes.

        `others` are the factors of any parameters that are not along those.
        """
        if not weighing.weights[0, 0] < _REFUTED:
            return None
        better, claimed = (variances(root, part)[:, 0] for part in weighing.against_white())
        factors = np.r_[np.sqrt(np.where(claimed > 0, better / claimed, 1.0)), others]
        if not (factors.max(initial=1) > _TOO_SMALL or factors.min(initial=1) < 1 / _TOO_LARGE):
            return None
        return cls(weighing.shapes()[0], factors)

    @property
    def kind(self) -> int:
        return int(self.shape.kind[0])

    def finding(self) -> str:
        """What the residuals show, and what that does to the errors."""
        if self.kind == CORRELATED:
            order = "x" if self.shape.along_x[0] else "the rows"
            cause = (
                f"The residuals follow a pattern along {order} (neighbours correlate by "
                f"{self.shape.correlation[0]:.2f}): the noise is correlated, or the model lacks a "
                "term."
            )
        elif self.kind == RELATIVE:
            cause = "The noise grows with the signal."
        else:
            cause = "The groups or the responses differ in their noise."
        if self.factors.max() > _TOO_SMALL:
            return (
                f"{cause} The standard errors are too small, up to {self.factors.max():.2g} times."
            )
        return (
            f"{cause} The standard errors are too large, up to {1 / self.factors.min():.2g} times."
        )

    def remedy(self) -> str:
        return f"Fit again with noise_model='auto', or {KINDS[self.kind]!r}."


def may_be_checked(problem: Problem) -> bool:
    """Whether the fit is one of least squares that took the noise as white."""
    is_plain = problem.transform is None and problem.data.x_variance is None
    is_plain &= not problem.space.n_own_constraints
    is_white = not problem.fits_noise and not problem.data.noise.is_correlated
    is_small = 0 < len(problem.space.free) <= MOST_CHECKED_PARAMETERS
    return problem.loss.is_squared and is_plain and is_white and is_small


def rivals_of_white(problem: Problem, among_groups: bool = False) -> tuple[int, ...]:
    """Sigma states the sizes of the noise. A single fit's errors allow for levels by response."""
    if problem.noise_is_known:
        return WHITE, CORRELATED
    return (WHITE, RELATIVE, CORRELATED, LEVELS) if among_groups else (WHITE, RELATIVE, CORRELATED)


def check_noise(problem: Problem) -> NoiseDoubt | None:
    """`problem` starts at its solution."""
    if not may_be_checked(problem):
        return None
    with silenced(), np.errstate(all="ignore"):
        objective = problem.objective()
        part, inverse = linearise(problem, objective, problem.start)
        if not np.sum(part.columns[-1] ** 2) > 100 * cost_of_rounding(objective):
            return None
        weighing = Weighing([part], rivals_of_white(problem), problem.noise_is_known)
        return NoiseDoubt.of(weighing, inverse.root)


def noise_warning(doubts: Sequence[NoiseDoubt | None]) -> str | None:
    """What to tell, if more of the fits that were checked have a doubt than chance explains."""
    found = [doubt for doubt in doubts if doubt is not None]
    if not found or stats.binom.sf(len(found) - 1, len(doubts), _FALSE_ALARMS) > _MANY_BY_CHANCE:
        return None
    commonest = np.bincount([doubt.kind for doubt in found]).argmax()
    alike = sorted((d for d in found if d.kind == commonest), key=lambda d: d.factors.max())
    typical = alike[len(alike) // 2]
    message = f"{typical.finding()} {typical.remedy()}"
    if len(doubts) == 1:
        return message
    return f"{len(found)} of the {len(doubts)} fits that were checked refute white noise. {message}"


def sample_of(rows: Array, most: int = MOST_CHECKED_FITS) -> Array:
    """Some of these rows, evenly spread."""
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), most)).astype(int)]
