"""The fit that all nonlinear estimators share. A method supplies `_solve`."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self

import numpy as np
from sklearn.exceptions import DataConversionWarning

from .._base import Notice
from .._prior import GaussianPrior
from .._problem.data import read_data
from .._problem.losses import Absolute
from .._problem.problem import Problem
from .._progress import Progress
from .._solvers.fitting import robust_std
from .._solvers.result import Solution
from .._solvers.uncertainty import Uncertainty, assess
from .fitted import FittedCurve, describe_solution
from .statement import check_jacobian


@dataclass
class Outcome:
    """A method's solution, with any fitted attributes and warnings of its own."""

    solution: Solution
    fitted: dict[str, Any] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)


class CurveFit(FittedCurve):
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
        data = read_data(X, y, sample_weight, sigma, self.theory_cov)
        with np.errstate(all="ignore"):
            problem = self._problem(data)
            space = problem.space
            outcome, errors = problem.model.confirmed(
                lambda: self._run(problem),
                lambda run: np.hstack(
                    [space.to_params(run[0].solution.theta), space.start[:, None]]
                ),
            )
            self._store(X, y, problem, outcome, errors)
        return self

    def _run(self, problem: Problem) -> tuple[Outcome, Uncertainty]:
        with Progress(type(self).__name__, verbose=self.verbose) as progress:
            if problem.loss_scale is None:
                pilot = replace(problem, loss=Absolute(), loss_scale=1.0)
                theta = self._pilot(pilot, progress).theta
                problem.loss_scale = float(robust_std(pilot.objective(), theta)[0, 0])
                problem.space.start = problem.space.to_params(theta)[:, 0]
            outcome = self._solve(problem, progress)
        if problem.jac is not None and len(problem.start):
            # A wrong column can hide at the start, where an amplitude may be zero.
            check_jacobian(problem, outcome.solution.theta)
        return outcome, self._assess(problem, outcome)

    def _pilot(self, problem: Problem, progress: Progress) -> Solution:
        """A fit by least absolute deviations, which gives a robust loss its scale."""
        return self._solve(problem, progress).solution

    def _solve(self, problem: Problem, progress: Progress) -> Outcome:
        raise NotImplementedError

    def _assess(self, problem: Problem, outcome: Outcome) -> Uncertainty:
        return assess(problem.objective(), outcome.solution, problem.noise_is_known)

    def _store(
        self, X: Any, y: Any, problem: Problem, outcome: Outcome, errors: Uncertainty
    ) -> None:
        data, model = problem.data, problem.model
        fitted, notices = describe_solution(
            problem.space, outcome.solution, errors, problem.noise_is_known, len(data.values)
        )
        if outcome.notices:
            remarks = [message for message, _ in outcome.notices]
            fitted["message_"] = " ".join([fitted["message_"], *remarks])
        if getattr(y, "ndim", 1) > data.y.ndim:
            message = "A column-vector y was passed when a 1d array was expected; it is flattened."
            notices.append((message, DataConversionWarning))
        fitted.update(
            n_features_in_=data.X.shape[1],
            n_evaluations_=model.n_evaluations,
            vectorized_=model.vectorized,
            _data_state=data.to_state(),
            _convention_state=dict(vars(model.convention)),
            _loss_scale=problem.loss_scale,
        )
        self._commit(X, fitted | outcome.fitted, notices + outcome.notices)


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
