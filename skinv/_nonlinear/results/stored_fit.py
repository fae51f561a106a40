"""A fitted inverter's problem, stated again from what it stores."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from skinv._core.arguments import check_confidence
from skinv._core.data.arrays import flatten
from skinv._core.data.observations import Data
from skinv._core.model.calling import Convention
from skinv._core.model.forward import ForwardModel
from skinv._core.model.parameters import ParameterSpace
from skinv._core.model.ties import read_ties
from skinv._core.typing import Array
from skinv._nonlinear.local.differences import best_slopes
from skinv._nonlinear.local.local_model import LocalModel
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.problem.statement import Statement


def critical_value(tail: float, dof: Any) -> Any:
    """Student's t for a noise level estimated with `dof` degrees of freedom; inf if it is known."""
    distinct, places = np.unique(dof, return_inverse=True)
    values = np.where(
        np.isinf(distinct), stats.norm.isf(tail), stats.t.isf(tail, np.clip(distinct, 1e-9, 1e15))
    )
    return np.where(distinct > 0, values, np.inf)[places].reshape(np.shape(dof))[()]


@dataclass
class StoredFit:
    """`state` is the estimator, read for its fitted attributes only."""

    statement: Statement
    state: Any

    @cached_property
    def space(self) -> ParameterSpace:
        """With its start at the solution."""
        state = {**self.state._space_state, "start": self.state._optimum, "origin": None}
        return ParameterSpace(**state, ties=read_ties(self.statement.tied, state["names"]))

    @cached_property
    def data(self) -> Data:
        return Data.from_state(self.state._data_state)

    @property
    def convention(self) -> Convention:
        return Convention(**self.state._convention_state)

    @property
    def inflation(self) -> Array:
        """See `Uncertainty`."""
        return np.broadcast_to(self.state._inflation, len(self.space.free))

    @property
    def response_levels(self) -> Array:
        """The estimated noise of each real number in a row of y, relative to the pooled level."""
        levels, found = np.ones(flatten(self.data.y[0:1]).size), self.state._response_levels
        if found is not None:
            levels[: len(found)] = found
        return levels

    def problem(self) -> Problem:
        with np.errstate(all="ignore"):
            problem = self.statement.assemble(self.data, self.convention, self.space)
        problem.loss_scale = self.state._loss_scale
        return problem

    def critical(self, confidence_level: float) -> float:
        """How many standard errors an interval reaches."""
        return float(critical_value(check_confidence(confidence_level), self.error_dof))

    @property
    def error_dof(self) -> float:
        return np.inf if self.state._noise_known else self.state.dof_

    def model_at(self, table: Array) -> ForwardModel:
        given = self.statement
        return ForwardModel(given.function, table, self.convention, given.vectorized, given.n_jobs)

    def curves(self, table: Array, params: Array) -> Array:
        """Flat predictions, with a row for each row of `params`."""
        model = self.model_at(table)
        with np.errstate(all="ignore"):
            return model.confirmed(lambda: model(params.T), lambda _: params.T)

    def leverage(self) -> Array:
        """How much each fitted value follows its own datum."""
        problem = replace(self.problem(), loss=None)
        with np.errstate(all="ignore"):
            objective, theta = problem.objective(), problem.start
            if not len(theta):
                return np.zeros(objective.n_data)
            slopes = best_slopes(objective, theta, objective.values(theta))
            model = LocalModel.build(slopes.columns, 1.0, objective.target, slopes.error)
            root = model.factor(model.norm > 0).root[:, :, 0] * model.inverse_length
        return ((root.T @ slopes.columns[:, 0, : objective.n_data]) ** 2).sum(axis=0)
