"""A fitted inverter's problem, stated again from what it stores."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from skinv._core.arguments import check_confidence
from skinv._core.data.arrays import flatten
from skinv._core.data.fitted_noise import NoiseFilter, NoiseShape
from skinv._core.data.observations import Data
from skinv._core.model.calling import Convention
from skinv._core.model.forward import ForwardModel
from skinv._core.model.parameters import ParameterSpace
from skinv._core.typing import Array
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.problem.statement import Statement

from .inverse import leverage_of
from .noise_check import NoiseDoubt, check_noise


def critical_value(tail: float, dof: Any) -> Any:
    """Student's t for a noise level estimated with `dof` degrees of freedom; inf if it is known."""
    distinct, places = np.unique(dof, return_inverse=True)
    values = np.where(
        np.isinf(distinct), stats.norm.isf(tail), stats.t.isf(tail, np.clip(distinct, 1e-9, 1e15))
    )
    return np.where(distinct > 0, values, np.inf)[places].reshape(np.shape(dof))[()]


class FittedAttributes:
    """What a fit of an inverter stores. Each estimator's docstring explains the public ones."""

    params_: Array
    param_names_: list[str]
    stderr_: Array
    covariance_: Array | None
    at_bound_: Array
    misfit_: float
    dof_: float
    alpha_: float
    converged_: bool
    trusted_: bool
    message_: str
    n_iter_: int
    history_: Array
    path_: Array
    n_evaluations_: int
    n_failures_: int
    vectorized_: bool
    evaluation_: str
    # The problem, as arrays and built-ins.
    _data_state: dict[str, Any]
    _space_state: dict[str, Any]
    _convention_state: dict[str, Any]
    _loss_scale: float
    _noise_known: bool
    _n_used: int
    _optimum: Array  # where the misfit is least; a sampler's `params_` is the mean instead
    # The fields of `Uncertainty`.
    _root: Array
    _null: Array
    _resolution: Array | None
    _dispersion: float
    _inflation: Array | float
    _noise_level: float
    _response_levels: Array | None
    # Where the noise was fitted: a `NoiseShape` as a table, and the fields of a `NoiseFilter`.
    _noise_shape: Array | None = None
    _noise_filter: dict[str, Array] | None = None


@dataclass
class StoredFit:
    """`state` is the estimator, read for its fitted attributes only."""

    statement: Statement
    state: FittedAttributes

    @cached_property
    def space(self) -> ParameterSpace:
        """With its start at the solution."""
        state: dict[str, Any] = self.state._space_state | {
            "start": self.state._optimum,
            "origin": None,
        }
        return ParameterSpace.from_state(state, self.statement.tied)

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
        levels = np.ones(flatten(self.data.y[:1]).size)
        if (found := self.state._response_levels) is not None:
            levels[: len(found)] = found
        return levels

    @property
    def noise_shape(self) -> NoiseShape:
        """That of new observations. White noise may still have a level for each response."""
        if self.state._noise_shape is not None:
            return NoiseShape.from_table(self.state._noise_shape)
        return replace(NoiseShape.white(1, self.data.width), levels=self.response_levels[None])

    def problem(self) -> Problem:
        with np.errstate(all="ignore"):
            problem = self.statement.assemble(self.data, self.convention, self.space)
        problem.loss_scale = self.state._loss_scale
        if self.state._noise_filter is not None:
            problem.noise_filter = NoiseFilter(**self.state._noise_filter)
        return problem

    @cached_property
    def noise_doubt(self) -> NoiseDoubt | None:
        """Whether the residuals refute the white noise that the fit assumed."""
        if not self.state.converged_ or self.state.covariance_ is None:
            return None
        problem = self.problem()
        if (response := self.data.response_of_value) is not None:
            problem = replace(problem, data=self.data.with_levels(self.response_levels[response]))
        return check_noise(problem)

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
        problem = self.problem()
        with np.errstate(all="ignore"):
            return leverage_of(problem.objective(), problem.start)[0]
