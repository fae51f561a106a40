"""The fit of one data set by any linear method."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from skinv._core.data.noise import is_beyond_noise
from skinv._core.reasons import Reason
from skinv._core.typing import Array
from skinv._core.warnings import Notice

from .matrices import is_operator
from .problem import LinearProblem

# A column's share of the gradient goes with its squared size. Beyond this ratio of sizes, that
# share is below the iterations' default tolerances.
_WIDEST_SCALES = 1e6
OVERDISPERSED = Notice(
    "The counts scatter far more about the fit than Poisson noise does, so the errors are too "
    "small. Check that y holds raw counts, and check the kernel, the background and alpha.",
    reason=Reason.BEYOND_NOISE,
)


@dataclass
class LinearFit:
    """The fit of one data set: its offset from the prior mean, and the method's own attributes."""

    offset: Array
    fitted: dict[str, Any] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)
    # The direct solver, if its factorisation is worth keeping for diagnostics.
    solver: Any = None
    # An iteration's own state, for `LinearProblem.resume`.
    state: Any = None
    # How many times the noise's chi-square a sound fit by this method may leave.
    slack: float = 1.0
    of_counts: bool = False


def scaling_notices(problem: LinearProblem) -> list[Notice]:
    """For an iteration that claims the least-squares solution, which tiny columns can hide."""
    if is_operator(problem.kernel):
        return []
    sizes = np.ravel(abs(problem.kernel).sum(axis=0))
    if sizes.max() <= _WIDEST_SCALES * np.min(sizes[sizes > 0], initial=np.inf):
        return []
    message = (
        "The kernel's columns differ in size by more than a million, so an iteration may miss the "
        "least-squares solution. Centre and rescale them, or use TikhonovRegressor(solver='svd')."
    )
    return [Notice(message)]


def stack(values: list[Any], several: bool) -> Any:
    """One attribute from its value for each data set."""
    if not several:
        return values[0]
    if np.isscalar(values[0]):
        return np.array(values)
    return np.array(values) if len({np.shape(value) for value in values}) == 1 else values


def misfit_notices(problem: LinearProblem, misfit: float, slack: float) -> list[Notice]:
    """A notice if chi-square is far larger than a known sigma allows."""
    if not problem.noise.known:
        return []
    count = problem.n_data * problem.noise.repeats
    if not is_beyond_noise(np.array([misfit / slack]), np.array([count]))[0]:
        return []
    cause = "sigma"
    if problem.has_limits:
        limits = "constraints" if problem.constraints else "bounds"
        cause = f"The {limits} may exclude the true model, or sigma"
    message = (
        f"Chi-square is {misfit / count:.3g} times the number of data, far above what sigma "
        f"allows. {cause} may be too small, the kernel wrong, or the regularisation too strong."
    )
    return [Notice(message, reason=Reason.BEYOND_NOISE)]


def complete(problem: LinearProblem, column: int, fit: LinearFit) -> None:
    """Add the attributes and the notices that every method has."""
    coef = problem.mean + fit.offset
    fitted = fit.fitted
    if not np.isfinite(coef).all():
        raise ValueError(
            "The model overflowed. Rescale the kernel and the data, or take a smaller step."
        )
    # The misfit of a robust fit is its loss, but the test against sigma needs chi-square.
    robust = "loss_scale_" in fitted
    if robust or "misfit_" not in fitted:
        squares = problem.misfit(problem.targets[:, column], fit.offset)
    else:
        squares = fitted["misfit_"]
    if not any(notice.reason & Reason.BEYOND_NOISE for notice in fit.notices):
        found = misfit_notices(problem, squares, fit.slack)
        fit.notices = fit.notices + ([OVERDISPERSED] if found and fit.of_counts else found)
    fitted.setdefault("misfit_", squares)
    fitted.setdefault("converged_", True)
    intercept = fitted.pop("_intercept", None)
    fitted["coef_"] = problem.bounds.clip(coef) if problem.bounds else coef
    fitted["intercept_"] = (
        problem.intercept_at(fit.offset, column) if intercept is None else intercept
    )
