"""Applying a trained network to data sets, with the forward model's help where there is one."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from skinv._core.parallel import split
from skinv._core.reductions import row_dot
from skinv._core.typing import Array
from skinv._nonlinear.local.fitting import fit
from skinv._nonlinear.local.solution import Settings, Solution
from skinv._nonlinear.problem.objective import Objective
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.errors import Uncertainty, assess

from .network import Network

_VALUES_PER_CHUNK = 60_000
_COMPARED_SETS = 1000
REMEDY = (
    "Several parameter sets may give the same data, or the data may lie outside the bounds or the "
    "noise that was trained for. Narrow the bounds, raise n_simulations, or use polish=True."
)


@dataclass
class Inversion:
    """`noise` is the highest noise level trained for, in standardised units.

    With `corrects`, the network is also asked about the estimate's own noise-free data. Its error
    there is known, and is nearly its error on the real data, so it is taken off.
    """

    network: Network
    problem: Problem
    noise: float
    corrects: bool = False
    polish: Settings | None = None
    own_error: Array | None = None  # how far estimates typically lie from least squares, in theta

    def _data_of(self, theta: Array) -> Array:
        return self.problem.data.noise.whiten(
            self.problem.model(self.problem.space.to_params(theta))
        )

    def estimate(self, white: Array) -> Array:
        """Theta, with a column for each row of standardised data."""
        box = self.problem.space.box
        theta = np.clip(self.network(white).T, *box)
        if self.corrects:
            error = self.network(self._data_of(theta)).T - theta
            theta = np.clip(theta - np.where(np.isfinite(error), error, 0), *box)
        return theta

    def refine(self, objective: Objective, theta: Array, settings: Settings) -> Solution:
        """Newton's method. An estimate just outside the model's domain is first drawn inside."""
        typical = self.estimate(self.network.centre[None])
        for share in (0.001, 0.01, 0.1, 1.0):
            if not (outside := np.isinf(objective.energy(theta))).any():
                break
            theta = theta + share * outside * (typical - theta)
        return fit(objective, theta, settings)

    def _run(self, flat: Array) -> tuple[Array, Array]:
        problem = self.problem
        theta = np.empty((len(problem.space.free), len(flat)))
        misfit = np.empty(len(flat))
        # The engine makes blocks of its own.
        size = _VALUES_PER_CHUNK * (1 if self.polish is None else 8) // flat.shape[1]
        for part in split(len(flat), size):
            white = problem.data.noise.whiten(flat[part])
            theta[:, part] = self.estimate(white)
            if self.polish is not None:
                objective = problem.objective(flat[part])
                theta[:, part] = self.refine(objective, theta[:, part], self.polish).theta
            residual = white - self._data_of(theta[:, part])
            misfit[part] = row_dot(residual, residual)
        return problem.space.to_params(theta), misfit

    def __call__(self, flat: Array) -> tuple[Array, Array, Array]:
        """Parameters as rows, chi-square, and whether each estimate reproduces its data."""
        with np.errstate(all="ignore"):
            params, misfit = self.problem.model.confirmed(
                lambda: self._run(flat), lambda run: run[0]
            )
        return params.T, misfit, self.reproduces(misfit)

    def distance_from_least_squares(self, objective: Objective, theta: Array) -> Array:
        settings = Settings(max_iter=10, tol=1e-2, exact=False)
        return np.abs(fit(objective, theta, settings, persist=False).theta - theta)

    def errors(self, objective: Objective, solution: Solution) -> Uncertainty:
        """Those of least squares, and without a polish the network's own as well."""
        errors = assess(objective, solution, self.problem.noise_is_known)
        if self.polish is None and self.own_error is not None:
            here = self.distance_from_least_squares(objective, solution.theta)
            errors.add_errors(np.maximum(here, self.own_error[:, None]))
        return errors

    def reproduces(self, misfit: Array) -> Array:
        # Twice what chance allows once in a million, since no network is exact.
        return misfit <= 2 * self.noise**2 * stats.chi2.isf(1e-6, len(self.problem.data.values))


def matches_least_squares(
    problem: Problem, white: Array, truth: Array
) -> Callable[[Network], bool]:
    """A test of whether a network has nothing left to learn, on these held-out simulations."""
    if not problem.model.vectorized or problem.prior is not None:
        return lambda network: False
    white = white[:_COMPARED_SETS]
    truth = truth[:_COMPARED_SETS].T
    objective = replace(problem.objective(), target=white)
    fitted = fit(objective, truth, Settings(max_iter=20, tol=1e-3, exact=False), persist=False)
    # An error within 3% of that of least squares is as good as a network can get.
    goal = 1.03**2 * np.mean((fitted.theta - truth) ** 2, axis=1)

    def matches(network: Network) -> bool:
        estimates = (
            Inversion(network, problem, 1.0, corrects).estimate(white) for corrects in (False, True)
        )
        return any((np.mean((theta - truth) ** 2, axis=1) <= goal).all() for theta in estimates)

    return matches
