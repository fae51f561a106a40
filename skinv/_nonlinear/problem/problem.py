"""The whole statement of a nonlinear problem."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from skinv._core.data.arrays import flatten
from skinv._core.data.fitted_noise import WHITE, NoiseFilter
from skinv._core.data.observations import Data
from skinv._core.data.sigma import NoiseTerms
from skinv._core.losses import SQUARED, Loss
from skinv._core.losses.censored import Censored, CensoredAtUnknownLevel
from skinv._core.model.calling import Caller
from skinv._core.model.forward import ForwardModel
from skinv._core.model.parameters import ParameterSpace
from skinv._core.reductions import row_sum
from skinv._core.typing import Array
from skinv._linear.problem.matrices import (
    is_operator,
    read_operator,
    to_dense,
    whiten_kernel,
    with_real_rows,
)

from .calculus import Calculus
from .objective import Objective
from .prior import PriorRows
from .series import Positions


def _with_gaps_filled(target: Array, masked: Array) -> Array:
    """By the mean size of each set's data. Every loss is defined there, and it has their units."""
    size = row_sum(np.abs(target)) / np.maximum((~masked).sum(axis=1), 1)
    return np.where(masked, np.where(size > 0, size, 1.0)[:, None], target)


@dataclass
class Problem:
    """A model with its data, from which `objective` makes what solvers minimise.

    A `loss_scale` of None is still to be estimated from the residuals. A `transform` is applied
    to flat data and predictions alike before they are compared.
    """

    data: Data
    model: ForwardModel
    space: ParameterSpace
    loss: Loss = SQUARED
    loss_scale: float | None = 1.0
    prior: PriorRows | None = None
    jac: Callable[..., Any] | None = None
    linear_params: Any = None
    transform: Callable[[Array], Array] | None = None
    held: dict[int, Array] | None = None  # fixed parameters that have a value for each data set
    jac_sparsity: Any = None
    jac_error: float = 0.0  # relative, as its check found
    scale_is_estimated: bool = False  # `loss_scale` is, or will be, the noise level of a pilot fit
    is_pooled: bool = False  # its data sets are groups that share all parameters
    noise_kinds: tuple[int, ...] = (WHITE,)  # those that the fit may assume
    noise_filter: NoiseFilter | None = None  # once the noise has been fitted
    # Where each data set is a group: the whole X, and the row in it of each set's values.
    group_rows: tuple[Array, Array] | None = None

    def __post_init__(self) -> None:
        noise = self.data.noise
        # Weights multiply the terms of a loss, so there they must not scale the residuals.
        self._noise = noise if self.loss.weights_are_precisions else replace(noise, weight=None)
        if not self.loss.sets_noise:
            return
        if noise.known:
            raise ValueError(
                "This loss is a likelihood that sets its own noise, so sigma has no meaning with "
                "it, nor has theory_cov. Leave them out; sample_weight still weighs rows."
            )
        if self.data.y.dtype.kind == "c":
            raise ValueError("Complex data not supported with this loss. Use loss='squared'.")
        self.loss.check_data(self.data.values, self.data.row_of_value)

    @property
    def noise_is_known(self) -> bool:
        """Whether the cost is in the units of -2 log likelihood, and needs no noise level."""
        return self.data.noise.known or self.loss.sets_noise

    @property
    def estimates_level(self) -> bool:
        """Whether a noise level is estimated, from the residuals or by the loss itself."""
        return not self.noise_is_known or isinstance(self.loss, CensoredAtUnknownLevel)

    def completed(self, theta: Array) -> "Problem":
        """As least squares, with likely values under this fit in the place of censored data."""
        if not isinstance(self.loss, Censored):
            return self
        objective = self.objective()
        y = objective.target[:, : objective.n_data]
        f = objective.values(theta)[:, : objective.n_data]
        white = self.loss.completed(y, f, self.loss.scale_at(y, f, None, objective.scale))
        whole = self.data.y.flatten()
        whole[self._noise.select(np.arange(whole.size))] = self._noise.colour(white[0])
        data = replace(self.data, y=whole.reshape(self.data.y.shape), censored=None)
        return replace(self, data=data, loss=SQUARED)

    @property
    def fits_noise(self) -> bool:
        return self.noise_kinds != (WHITE,)

    def positions(self, sets: Array | None) -> Positions:
        X, rows = self.group_rows or (self.data.X, self.data.row_of_value[None])
        rows = rows if self.group_rows is None else rows[sets]
        return Positions(rows, X[rows])

    @property
    def chooses_alpha(self) -> bool:
        """Whether a rule is yet to choose the weight of the prior."""
        return self.prior is not None and self.prior.rule is not None

    @property
    def has_curve(self) -> bool:
        """With constant data, a callable loss is a likelihood of X alone, and nothing follows y."""
        return self.loss.is_deviance or (self.loss.takes_y and bool(np.ptp(self.data.values)))

    @property
    def has_constant_rival(self) -> bool:
        """Whether a fit that is worse than a constant must be wrong."""
        plain = self.transform is None and self.data.x_variance is None and self.prior is None
        return plain and self.loss.is_deviance and not self.is_pooled

    @property
    def start(self) -> Array:
        return self.space.to_theta(self.space.start[:, None])

    def standardise(self, flat: Array) -> Array:
        """From flat data or predictions to the values that count, in units of their noise."""
        return self._noise.whiten(flat if self.transform is None else self.transform(flat))

    @property
    def noise_factor(self) -> Array | None:
        """What `standardise` multiplies by, where the noise is independent."""
        return self._noise.factor

    def unit_values(self, objective: Objective) -> Array:
        """What the objective makes of a model that is 1 for every datum."""
        unit = self.standardise(np.ones((1, self.model.size)))
        if objective.factor is None:
            return unit
        padded = np.zeros(objective.target.shape)
        padded[:, : objective.n_data] = unit
        return objective.weigh(padded)[:, : objective.n_data]

    def standardise_rows(self, matrix: Any) -> Any:
        """The same, for a matrix in any form."""
        return whiten_kernel(matrix, self._noise)

    def log_determinant(self, theta: Array) -> float:
        """Of the covariance that `standardise` takes out. A likelihood needs it."""
        if self.data.censored is None:
            return self._noise.log_determinant(len(self.data.values))
        # A limit has a probability, which no unit changes, and not a density.
        exact = self._noise.restricted(self.data.censored.ravel() == 0)
        return 0.0 if exact is None else exact.log_determinant(np.size(np.asarray(exact.keep)))

    def standardise_transposed(self, score: Array) -> Array:
        """The transpose of `standardise`, for one vector."""
        return self._noise.whiten_adjoint(score, self.model.size)

    def penalty(self, params: Array) -> Array | float:
        if self.prior is None:
            return 0.0
        return np.sum(self.prior.residual(params) ** 2, axis=0)

    def params_of(self, theta: Array, sets: Array | None) -> Array:
        """All parameters, with each set's own fixed values."""
        if not self.held:
            return self.space.to_params(theta)
        return self.space.to_params(theta, {index: own[sets] for index, own in self.held.items()})

    def _curves(self, theta: Array, sets: Array | None = None) -> Array:
        params = self.params_of(theta, sets)
        return self._with_prior(self.standardise(self.model(params, sets)), params)

    def quick_curves(self, theta: Array, sets: Array | None) -> Array:
        params = self.params_of(theta, sets)
        return self._with_prior(self.standardise(self.model.compiled(params, sets)), params)

    def _batches(self, theta: Array) -> bool:
        if self.model.layout is None:
            self.model.probe(self.space.to_params(theta))
        return self.model.vectorized

    def _with_prior(self, values: Array, params: Array) -> Array:
        if self.prior is None:
            return values
        return np.hstack([values, (self.prior.matrix @ self.prior.view(params)).T])

    def _jacobian(self, theta: Array, sets: Array | None = None) -> Array:
        params = self.params_of(theta, sets)
        return self.finish_jacobian(self._given_columns(self.data.X, params), params)

    def call_jac(self, X: Array, params: Array) -> Any:
        """With a real row for each flat value, in the form that the user gave it."""
        assert self.jac is not None
        convention = self.model.convention
        try:
            output = Caller(self.jac, X, convention)(params)
        except IndexError:
            # Like the model, it may say x or X[:, 0].
            output = Caller(self.jac, X, replace(convention, x_form="table"))(params)
        dense = not (sparse.issparse(output) or is_operator(output))
        if dense:
            output = np.asarray(output, complex if convention.is_complex else float)
        expected = (*self.model.shape, len(params))
        flat = (math.prod(self.model.shape), len(params))
        if output.shape not in (flat, expected) and (*output.shape, 1) != expected:
            raise ValueError(
                f"jac returned shape {output.shape} where {expected} was expected: a row for "
                "each datum and a column for each parameter, fixed ones too."
            )
        matrix = output.reshape(flat) if dense else output
        if convention.is_complex:
            return with_real_rows(matrix)
        if is_operator(matrix):
            return read_operator("jac", matrix, test=False)
        return matrix if dense else sparse.csr_array(matrix, dtype=float, copy=True)

    def _given_columns(self, X: Array, params: Array) -> Array:
        """The user's Jacobian, of shape (n_params, n_problems, size)."""
        remedy = "NewtonInverter keeps a sparse or operator jac as it is."
        return np.stack([to_dense(self.call_jac(X, point), remedy).T for point in params.T], axis=1)

    def finish_jacobian(self, columns: Array, params: Array) -> Array:
        """From the model's derivatives by all parameters to the objective's by theta."""
        columns = self._noise.whiten(columns)
        if self.prior is not None:
            columns = np.concatenate([columns, self.prior.columns(params)], axis=2)
        return self.space.pull_back(columns, params)

    def objective(
        self, flat: Array | None = None, counts: Array | None = None, own: NoiseTerms | None = None
    ) -> Objective:
        """For the data, or for other data sets in the rows of `flat`.

        `counts` repeats the values of each set. `own` is independent noise that differs between
        the sets, for a problem that has none itself.
        """
        target = self.standardise(flatten(self.data.y)[None] if flat is None else flat)
        n_data = target.shape[1]
        is_resample = counts is not None
        factor = masked = None
        weight = None if self.loss.weights_are_precisions else self.data.noise.weight
        if own is not None:
            weight = own.weight
            if own.std is not None:
                factor = np.atleast_2d(1 / own.std)
            if own.used is not None:
                masked = np.atleast_2d(~own.used)
                counts = (1.0 if counts is None else counts) * ~masked
                target = np.where(masked, 0.0, target)
        weight = None if weight is None else np.atleast_2d(weight)
        if counts is not None:
            weight = counts if weight is None else counts * weight
            target = np.broadcast_to(target, (max(len(counts), len(target)), n_data))
        if weight is not None and self.loss.is_squared:
            # For squares, a weight is the same as a factor on the residual, which is cheaper.
            factor = np.sqrt(weight) if factor is None else factor * np.sqrt(weight)
            weight = None
        if factor is not None:
            target = target * factor
        if masked is not None and not self.loss.is_squared:
            target = _with_gaps_filled(target, masked)
        if self.prior is not None:
            vector = self.prior.vector
            target = np.hstack([target, np.broadcast_to(vector, (len(target), len(vector)))])
            if factor is not None:
                factor = np.hstack([factor, np.ones((len(factor), len(vector)))])
        # Under a loss with a corner, the scale is the rounding, which solvers set for themselves.
        scale = 0.0 if self.loss.has_corner else self.loss_scale or 0.0
        objective = Objective(
            self._curves,
            target,
            n_data,
            *self.space.box,
            precision=self.model.convention.precision,
            response=self.data.response_of_value,
            factor=factor,
            weight=weight,
            counts=counts,
            masked=masked,
            loss=self.loss,
            scale=np.array([[scale]]),
            sets=np.arange(len(target)) if self.held else None,
            jacobian=None if self.jac is None else self._jacobian,
            jac_error=self.jac_error,
            batches=self._batches,
            calculus=Calculus(self) if self.jac is None and self.transform is None else None,
            constraints=self.space.theta_constraints,
            n_own_constraints=self.space.n_own_constraints,
        )
        if is_resample and self.fits_noise:
            plain = self.objective(flat, None, own)
            objective.uncounted_target = plain.target
            objective.uncounted_factor = plain.factor
        return objective if self.noise_filter is None else objective.filtered(self.noise_filter)

    def check_start(self) -> None:
        """Blame the start, and not the data, if the misfit is not finite there."""
        objective = replace(self.objective(), scale=np.ones((1, 1)))
        values = objective.values(self.start)
        if objective.cost(values)[0] < np.inf:
            return
        bad = ~np.isfinite(values[0, : objective.n_data])
        if bad.any():
            what = f"The model is NaN or inf (first in row {self.data.row_of_value[bad.argmax()]})"
        else:
            what = "The misfit overflows, or the loss is undefined,"
        raise ValueError(
            f"{what} at the start, {self.space.describe(self.space.start)}. "
            "Pass a p0 at which it is finite, and bounds that keep it so."
            + f" {self.model.describe_failures()}".rstrip()
        )
