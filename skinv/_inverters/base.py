"""The fit that all nonlinear estimators share. A method supplies `_solve`."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning, DataConversionWarning

from .._base import Estimator, Notice
from .._data.losses import Absolute
from .._data.observations import Data, read_data
from .._newton.fitting import robust_std
from .._newton.solution import Solution
from .._newton.uncertainty import Uncertainty, assess
from .._nonlinear.prior import GaussianPrior
from .._nonlinear.problem import Problem
from .._nonlinear.statement import check_jacobian
from .._progress import Progress
from .._results.attributes import describe_solution, stated_attributes
from .._results.bands import FittedCurve
from .._results.intervals import FittedParameters
from .._typing import Array


@dataclass
class Outcome:
    """A method's solution, with any fitted attributes and warnings of its own.

    `visited` holds parameter sets from elsewhere, at which batched calls must be confirmed too.
    """

    problem: Problem
    solution: Solution
    fitted: dict[str, Any] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)
    errors: Uncertainty | None = None
    visited: Array | None = None

    def to_confirm(self) -> Array:
        space = self.problem.space
        others = space.start[:, None] if self.visited is None else self.visited
        return np.hstack([space.to_params(self.solution.theta), others])


class NonlinearFit(FittedParameters, Estimator):
    def _fit_data(self, X: Any, y: Any, data: Data) -> Self:
        with np.errstate(all="ignore"):
            problem = self._problem(data)
            outcome = problem.model.confirmed(lambda: self._run(problem), Outcome.to_confirm)
            self._store(X, y, outcome)
        return self

    def _run(self, problem: Problem) -> Outcome:
        with Progress(type(self).__name__, verbose=self.verbose) as progress:
            if problem.loss_scale is None:
                pilot = self._pilot(replace(problem, loss=Absolute(), loss_scale=1.0), progress)
                if problem.model.interrupted:
                    return pilot
                theta = pilot.solution.theta
                scale = float(robust_std(pilot.problem.objective(), theta)[0, 0])
                space = replace(problem.space, start=pilot.problem.space.to_params(theta)[:, 0])
                problem = replace(problem, space=space, loss_scale=scale)
            outcome = self._solve(problem, progress)
        if outcome.errors is None:
            problem, solution = outcome.problem, outcome.solution
            if problem.jac is not None and len(solution.theta):
                # A wrong column can hide at the start, where an amplitude may be zero.
                check_jacobian(problem, solution.theta)
            outcome.errors = assess(problem.objective(), solution, problem.noise_is_known)
        return outcome

    def _pilot(self, problem: Problem, progress: Progress) -> Outcome:
        """A fit by least absolute deviations, which gives a robust loss its scale."""
        return self._solve(problem, progress)

    def _solve(self, problem: Problem, progress: Progress) -> Outcome:
        raise NotImplementedError

    def _store(self, X: Any, y: Any, outcome: Outcome) -> None:
        problem, errors = outcome.problem, outcome.errors
        data = problem.data
        assert errors is not None
        fitted, notices = describe_solution(
            problem.space, outcome.solution, errors, problem.noise_is_known, len(data.values)
        )
        if outcome.notices:
            remarks = [message for message, _ in outcome.notices]
            if any(category is ConvergenceWarning for _, category in outcome.notices):
                fitted["converged_"] = False
                fitted["message_"] = fitted["message_"].replace("Converged.", "")
            fitted["message_"] = " ".join([*remarks, fitted["message_"]]).strip()
        if getattr(y, "ndim", 1) > problem.data.y.ndim:
            message = "A column-vector y was passed when a 1d array was expected; it is flattened."
            notices.append((message, DataConversionWarning))
        fitted.update(stated_attributes(problem))
        self._commit(X, fitted | outcome.fitted, notices + outcome.notices)


class CurveFit(FittedCurve, NonlinearFit):
    def fit(self, X: Any, y: Any, sample_weight: Any = None, sigma: Any = None) -> Self:
        """Find the parameters, and how well they are known.

        Parameters
        ----------
        X : array-like of shape (n,) or (n, n_features)
            A row for each observation, passed on to the model.
        y : array-like of shape (n,) or (n, k)
            The data, real or complex. Masked entries are left out.
        sample_weight : array-like of shape (n,), optional
            Relative weights. Zero drops a row, also from the degrees of freedom.
        sigma : float or array-like, optional
            Known noise: a standard deviation, one for each datum, or a covariance matrix.
            It is absolute. Without it the noise level is estimated from the residuals.

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit_data(X, y, read_data(X, y, sample_weight, sigma, self.theory_cov))


@dataclass(eq=False, repr=False)
class Inverter(CurveFit):
    """The arguments that the methods for a user's forward model share."""

    forward: Callable[..., Any]
    p0: Any = None
    _: KW_ONLY
    bounds: Any = None
    fixed: Any = None
    log_params: Any = None
    linear_params: Any = None
    loss: Any = "squared"
    loss_scale: float | str = "auto"
    prior: GaussianPrior | None = None
    jac: Callable[..., Any] | None = None
    vectorized: bool | str = "auto"
    n_jobs: int | None = None
    verbose: bool = False
