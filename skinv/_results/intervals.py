"""What a fitted nonlinear estimator says of its parameters."""

from typing import Any

import numpy as np

from .._arguments import check_confidence, check_option
from .._base import critical_value
from .._data.observations import Data
from .._model.calling import Convention
from .._model.parameters import ParameterSpace
from .._newton.profile import profile_interval
from .._nonlinear.objective import Objective
from .._nonlinear.problem import Problem
from .._nonlinear.statement import Statement
from .._typing import Array
from .._warnings import warn
from .report import Summary, summarise


class FittedParameters(Statement):
    """Intervals and reports for the parameters. Stored state is arrays and built-ins only."""

    params_: Array
    _optimum: Array
    param_names_: list[str]
    covariance_: Array
    stderr_: Array
    dof_: float
    _space_state: dict[str, Any]
    _root: Array
    _null: Array
    _resolution: Array | None
    _dispersion: float
    _noise_known: bool
    _noise_level: float
    _data_state: dict[str, Any]
    _convention_state: dict[str, Any]
    _loss_scale: float
    _check_fitted: Any

    def _fitted_space(self) -> ParameterSpace:
        """The parameter space, with its start at the solution."""
        self._check_fitted()
        return self._stored_space()

    def _stored_space(self) -> ParameterSpace:
        return ParameterSpace(**{**self._space_state, "start": self._optimum})

    def _fitted_problem(self) -> Problem:
        space, data = self._stored_space(), Data.from_state(self._data_state)
        problem = self._assemble(data, Convention(**self._convention_state), space)
        problem.loss_scale = self._loss_scale
        return problem

    def _fitted_objective(self) -> Objective:
        return self._fitted_problem().objective()

    def _critical(self, confidence_level: float) -> float:
        tail = check_confidence(confidence_level)
        return critical_value(tail, None if self._noise_known else self.dof_)

    def conf_int(self, confidence_level: float = 0.95, method: str = "wald") -> Array:
        """Confidence intervals of the parameters.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The probability that an interval holds the truth.
        method : {"wald", "profile"}, default="wald"
            "wald" uses the standard errors (in log space for ``log_params``), cut at the bounds.
            "profile" refits the other parameters, and so follows a curved or lopsided misfit.

        Returns
        -------
        ndarray of shape (n_params, 2)
            The lower and upper ends.
        """
        check_option("method", method, ("wald", "profile"))
        space, critical = self._fitted_space(), self._critical(confidence_level)
        params = (self._optimum if method == "profile" else self.params_)[:, None]
        theta, rise = space.to_theta(params), critical**2 * self._dispersion
        with np.errstate(all="ignore"):
            width = critical * self.stderr_[space.free, None] / space.slopes(params)
            ends = np.clip(theta + width * [-1, 1], *space.box)
            if method == "profile" and 0 < rise < np.inf and len(theta):
                ends, lowest = profile_interval(self._fitted_objective(), theta, width[:, 0], rise)
                if lowest < -0.01 * self._dispersion:
                    warn(
                        "The profile found a lower misfit than the fit did, so the fit is not at "
                        "the minimum and these intervals do not hold. Try MultiStartInverter."
                    )
            return space.to_params(ends)

    def resolution_matrix(self) -> Array:
        """How the estimate responds to the true parameters, near the solution.

        Returns
        -------
        ndarray of shape (n_params, n_params)
            The identity if the data determine everything. With a prior, row i shows the
            average of true parameters that estimate i is. Fixed parameters have zeros.
        """
        self._check_fitted()
        if self._resolution is None:
            raise ValueError("This fit did not compute its errors. Fit again so that it does.")
        return self._resolution.copy()

    def summary(self) -> Summary:
        """The fit as a table, with its goodness, strong correlations and reasons for doubt.

        Returns
        -------
        str
            Print it, or let a notebook show it.
        """
        space = self._fitted_space()
        return summarise(self, space.lower < space.upper)
