"""Many data sets through one trained network."""

from dataclasses import dataclass

import numpy as np

from skinv._core.many.protocol import NOT_FINITE, DataSets, Errors, FitCall, Fits, flat_sets
from skinv._core.warnings import Notice
from skinv._nonlinear.local.solution import Solution
from skinv._nonlinear.network.inversion import REMEDY, Inversion

from .describing import describe_fits
from .engine import has_mask_of

_OTHER_MASK = Notice(
    "The mask is not the one that the network was trained for. MLPInverter takes no gaps that "
    "differ between data sets; NewtonInverter does."
)


@dataclass
class NetworkFitter:
    """Passes data sets through a network that was trained for the call `base`."""

    inversion: Inversion
    base: FitCall
    sets_per_task: int = 10_000

    @property
    def names(self) -> list[str]:
        return self.inversion.problem.space.names

    @property
    def width(self) -> int:
        return len(self.names)

    def __call__(self, sets: DataSets, errors: Errors) -> Fits:
        assert sets.y is not None and sets.sigma is None
        problem = self.inversion.problem
        flat, mask = flat_sets(sets.y)
        params, misfit, reproduces = self.inversion(flat)
        fits = Fits.failed(len(flat), self.width)
        if errors:
            objective = problem.objective(flat)
            theta = problem.space.to_theta(params.T)
            solution = Solution.at(theta, objective.energy(theta))
            fits = describe_fits(
                problem, objective, solution, self.inversion.errors(objective, solution), errors
            )
        fits.params = params
        fits.misfit = misfit
        fits.converged = reproduces
        reason = Notice(f"The network's estimate does not reproduce the data. {REMEDY}")
        fits.reasons |= dict.fromkeys(np.flatnonzero(~reproduces).tolist(), reason)
        fits.discard(~np.isfinite(flat).all(axis=1), NOT_FINITE)
        fits.discard(~np.broadcast_to(has_mask_of(mask, self.base.y), len(flat)), _OTHER_MASK)
        return fits
